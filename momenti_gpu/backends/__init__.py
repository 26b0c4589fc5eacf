"""Chooses a backend. Each is imported only when chosen, so the CPU path never touches CUDA."""

import sys
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

from ..job import Job
from ..resources import DoesNotFit, Resources
from .protocol import Backend

BACKENDS = ("auto", "cuda", "cpu", "numpy")
# Starting CUDA takes about a second, in which a CPU sweeps about this many cells.
GPU_WORTH_CELLS = 1e10


class BackendUnavailable(ValueError):
    """The backend cannot run here. The message names the cause and the cure."""


def on_device(array: Any) -> bool:
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(array, cupy.ndarray)


def to_host(array: Any) -> Any:
    return array.get() if on_device(array) else array


def cupy_installed() -> bool:
    return sys.modules.get("cupy") is not None or ("cupy" not in sys.modules and find_spec("cupy") is not None)


def open_backend(name: str, job: Job, parts: list[Any], resources: Resources, warn: Callable[[str], None]) -> Backend:
    """Besides BACKENDS, the name may be "host": the best that needs no GPU."""
    gains = job.pairs * job.dims >= GPU_WORTH_CELLS or any(map(on_device, parts))
    if name == "cuda" or (name == "auto" and gains and cupy_installed()):
        try:
            from .cuda import open_cuda

            return open_cuda(job, parts, resources)
        except (BackendUnavailable, DoesNotFit) as error:
            if name == "cuda":
                raise
            warn(f"The search ran on the CPU. {error}")
    parts = [to_host(part) for part in parts]
    if name != "numpy":
        try:
            from .cpu import CpuBackend
        except (ImportError, OSError) as error:
            message = f"Numba cannot be imported ({error}): repair it with `pip install --upgrade numba`"
            if name == "cpu":
                raise BackendUnavailable(f"{message}, or choose the backend 'numpy'.") from error
            warn(f"The search ran on the slow numpy backend. {message}.")
        else:
            return CpuBackend(job, parts, resources)
    from .numpy import NumpyBackend

    return NumpyBackend(job, parts, resources)
