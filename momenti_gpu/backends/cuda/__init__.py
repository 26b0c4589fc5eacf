"""Opens the CUDA backend, or says in one sentence why it cannot be used."""

import ctypes
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from momenti_gpu.backends.protocol import Backend, BackendUnavailable, Needs
from momenti_gpu.problem.arrays import cupy_installed, float_type, on_device
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.resources import DoesNotFit, Resources, Stopped, StopSignal
from momenti_gpu.system.extras import install_command

OLDEST_CUPY = (14, 2)
NO_DRIVER = "No NVIDIA driver was found: install one (in a container, run with --gpus all), or use the cpu backend."

log = logging.getLogger(__name__)


@contextmanager
def _needing(cause: str, cure: str) -> Iterator[None]:
    """CuPy reports missing parts late, and by many kinds of exception."""
    try:
        yield
    except (BackendUnavailable, DoesNotFit, Stopped):
        raise
    except Exception as error:
        detail = next((line.strip() for line in str(error).splitlines() if any(map(str.isalpha, line))), "")
        raise BackendUnavailable(f"{cause} ({detail[:160] or type(error).__name__}): {cure}.") from error


def _install(driver: int = 0) -> str:
    """The cure for a missing part, for this driver's version if it is known."""
    if driver:
        return f"run {install_command('cuda13' if driver >= 13000 else 'cuda12')}"
    return f"run {install_command('cuda13')}, or use the cuda12 extra with a driver older than 580"


def _driver_loads() -> bool:
    """Whether NVIDIA's driver is installed."""
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def find_device() -> int:
    """The current device's number."""
    if "cupy" not in sys.modules and cupy_installed() and not _driver_loads():  # spares the import, of about a second
        raise BackendUnavailable(NO_DRIVER)
    with _needing("The cuda backend needs CuPy", _install()):
        import cupy

        from . import device
    if tuple(int(part) for part in cupy.__version__.split(".")[:2]) < OLDEST_CUPY:
        raise BackendUnavailable(f"CuPy {cupy.__version__} is older than 14.2: {_install()}.")
    with _needing("The CUDA runtime cannot be loaded", _install()):
        driver = device.driver_version()
    if driver == 0:
        raise BackendUnavailable(NO_DRIVER)
    cure = f"check nvidia-smi and CUDA_VISIBLE_DEVICES; if the driver is the older, update it or {_install(driver)}"
    with _needing("No GPU can be used", cure):
        device.free_memory()
        return device.current_device()


@cache
def trust_device(number: int, value_type: Any) -> None:
    """Passes once for each device and type, or raises."""
    from . import device, source
    from .selftest import first_difference

    cure = _install(device.driver_version())
    log.info("Compiling and testing the GPU kernels.")
    with _needing("NVRTC cannot compile for this GPU", cure):
        for stage in source.STAGES:
            device.Launcher(value_type, StopSignal()).compile(stage)
    with _needing("cuFFT does not work", cure):
        device.download(device.transform(device.zeros((2, 32), np.complex64)))
    report = "use the cpu backend, and report the output of `momenti doctor`"
    with _needing("The GPU failed its self-test", report):
        wrong = first_difference(value_type)
    if wrong:
        raise BackendUnavailable(f"The GPU failed its self-test, with wrong results in {wrong}: {report}.")


def open_cuda(job: Job, needs: Needs, parts: list[Any], resources: Resources) -> Backend:
    """Prepares the series on the current device, once that has passed its self-test."""
    number = find_device()
    if others := {part.device.id for part in parts if on_device(part)} - {number}:
        raise ValueError(
            f"The series is on GPU {min(others)}, but GPU {number} is current: "
            f"call inside `with cupy.cuda.Device({min(others)}):`."
        )
    from .backend import CudaBackend

    trust_device(number, float_type(part.dtype for part in parts))
    try:
        backend = CudaBackend(job, needs, parts, resources)
    except MemoryError as error:
        raise DoesNotFit("The GPU ran out of memory: stop whatever else uses it, or use the cpu backend.") from error
    trust_device(number, backend.windows.launcher.value_type)  # extreme values may have widened it
    return backend
