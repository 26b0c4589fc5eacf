"""Chooses a backend. Each is imported only when chosen, so the CPU path never touches CUDA."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

from momenti_gpu.problem.allowed import EVERYWHERE, Allowed
from momenti_gpu.problem.arrays import Array, cupy_installed, on_device, to_host
from momenti_gpu.problem.job import Job, Pooling
from momenti_gpu.problem.resources import DoesNotFit, Resources

from .loading import pooled
from .members import Common
from .protocol import Backend, BackendUnavailable, Needs
from .units import Gains, Nearest, Scan

BACKENDS = ("auto", "cuda", "cpu", "numpy")
# Starting CUDA takes about a second, in which a CPU sweeps about this many cells.
GPU_WORTH_CELLS = 1e10
COMPILING_COST = 6e9  # In nanoseconds, this is well under what compiling takes.


def open_backend(
    name: str,
    job: Job,
    needs: Needs,
    parts: list[Any],
    resources: Resources,
    warn: Callable[[str], None],
    allowed: Allowed = EVERYWHERE,
) -> Backend:
    """Prepares the series for a job. Besides BACKENDS, the name may be "host": the best that needs no GPU."""
    gains = needs.cells >= GPU_WORTH_CELLS or any(map(on_device, parts))
    if name == "cuda" or (name == "auto" and gains and cupy_installed()):
        try:
            from .cuda import open_cuda

            return open_cuda(job, needs, parts, resources, allowed)
        except (BackendUnavailable, DoesNotFit) as error:
            if name == "cuda":
                raise
            warn(f"The search ran on the CPU. {error}")
    parts = pooled(job, [to_host(part) for part in parts], resources.signal)
    if name != "numpy":
        if not (obstacle := _numba_obstacle()):
            from .cpu import CpuBackend, warming

            if needs.sweeps and warming.is_cold():
                warming.warm_up(resources)
            return CpuBackend(job, needs, parts, resources, allowed)
        if name == "cpu":
            raise BackendUnavailable(f"{obstacle}, or choose the backend 'numpy'.")
        warn(f"The search ran on the slow numpy backend. {obstacle}.")
    from .numpy import NumpyBackend

    return NumpyBackend(job, needs, parts, resources, allowed)


class Host(NamedTuple):
    """Small work on values that the host holds. The numpy backend's functions define it."""

    scan: Callable[[Array, Scan], Gains]
    resampled: Callable[[Array, Pooling, Array, int, Array], Array]
    common: Callable[[Array, Array, float, bool], Common]
    compiled: Callable[[Any], Any]  # It takes a function of plain loops that allocates nothing, and may speed it up.
    close: Callable[[], None]


def host_beside(name: str, resources: Resources) -> Host:
    """Gives the functions that go with the backend of this name."""
    if name == "numpy" or _numba_obstacle():
        from .numpy.members import common, resampled
        from .numpy.scan import scan

        return Host(scan, resampled, common, lambda function: function, lambda: None)
    from .cpu.jit.compiler import compiled
    from .cpu.jit.workers import Workers
    from .cpu.matching import scan as scans
    from .cpu.matching.members import common, resampled

    workers = Workers(resources.threads, resources.signal, brief_tasks=True)
    return Host(partial(scans.scan, workers=workers), resampled, common, compiled, workers.close)


def answers_sooner_without_compiling(rows: int, dims: int, window: int) -> bool:
    """Says whether the numpy backend would finish this search before the cpu backend had compiled its kernels."""
    from .numpy import cell_cost

    if rows**2 / 2 * dims * cell_cost(window) > COMPILING_COST or _numba_obstacle():
        return False
    from .cpu.warming import is_cold

    return is_cold()


def _numba_obstacle() -> str | None:
    """Says why the cpu backend cannot run, with the cure."""
    try:
        import numba

        if numba.config.DISABLE_JIT:
            return "NUMBA_DISABLE_JIT is set, and the kernels run only when compiled: unset it"
        import_module(".cpu", __name__)  # This extends Numba, which a version that differs too much may refuse.
    except Exception as error:
        return f"Numba cannot be imported ({error}): repair it with `pip install --upgrade numba`"
    return None


def has_cpu(name: str) -> bool:
    """Says whether work on the host may use the kernels of the cpu backend, where the caller chose this one."""
    return name in ("auto", "cpu") and not _numba_obstacle()


def host_nearest(name: str) -> Callable[[Nearest], Any]:
    """Gives what runs a `Nearest` in the caller's thread."""
    return import_module(".cpu.matching.references" if has_cpu(name) else ".numpy.references", __name__).nearest
