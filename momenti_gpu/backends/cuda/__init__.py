"""Opens the CUDA backend, or says in one sentence why it cannot be used."""

import ctypes
import logging
import os
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from momenti_gpu.backends.protocol import Backend, BackendUnavailable, Needs
from momenti_gpu.problem.allowed import EVERYWHERE, Allowed
from momenti_gpu.problem.arrays import cupy_installed, float_type, on_device
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.resources import Resources

from .device import source
from .device.failures import NO_DRIVER, REPORT, install, installed_wheels, needing

OLDEST_CUPY = (14, 2)

log = logging.getLogger(__name__)
_trusted: set[tuple[int, Any, str]] = set()  # Each is a device, a type of values, and a part.


def _driver_loads() -> bool:
    """Says whether NVIDIA's driver is installed."""
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def _provide_cache() -> None:
    """CuPy cannot be imported unless it can write its cache. Where it cannot, it keeps kernels in memory."""
    folder = Path(os.environ.get("CUPY_CACHE_DIR") or os.path.expanduser("~/.cupy/kernel_cache"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        if not os.environ.get("CUPY_CACHE_IN_MEMORY"):
            log.info("%s cannot be written, so GPU kernels are compiled in every run: set CUPY_CACHE_DIR.", folder)
        os.environ["CUPY_CACHE_IN_MEMORY"] = "1"
        if not folder.is_dir():
            os.environ["CUPY_CACHE_DIR"] = sys.prefix  # Any folder will do, since nothing is written.


def count_devices() -> int:
    """Counts the GPUs that this process can see. It takes none of them."""
    if "cupy" not in sys.modules and cupy_installed():
        if not _driver_loads():  # This spares the import, of about a second.
            raise BackendUnavailable(NO_DRIVER)
        if len(installed_wheels()) > 1:
            raise BackendUnavailable(f"Two builds of CuPy are installed, and overwrite each other: {install()}.")
    if cupy_installed():
        _provide_cache()
    with needing("The cuda backend needs CuPy", ()):
        import cupy

        from .device import gpu
    if tuple(int(part) for part in cupy.__version__.split(".")[:2]) < OLDEST_CUPY:
        raise BackendUnavailable(f"CuPy {cupy.__version__} is older than 14.2: {install()}.")
    with needing("The CUDA runtime cannot be loaded", ()):
        driver = gpu.driver_version()
    if driver == 0:
        raise BackendUnavailable(NO_DRIVER)
    try:
        with needing("No GPU can be used", "check nvidia-smi and CUDA_VISIBLE_DEVICES"):
            return gpu.device_count()
    except BackendUnavailable as error:
        if "InsufficientDriver" not in str(error):
            raise
        raise BackendUnavailable(
            f"The NVIDIA driver is older than CuPy's CUDA: update it, or {install(driver)}."
        ) from error


def find_device(parts: Iterable[Any] = ()) -> int:
    """Returns the GPU that holds the series, or else the current one."""
    count_devices()
    from .device import gpu

    with needing("No GPU can be used", "check nvidia-smi and CUDA_VISIBLE_DEVICES"):
        return next((int(part.device.id) for part in parts if on_device(part)), gpu.current_device())


def trust_device(number: int, value_type: Any, parts: Iterable[str] = source.PARTS) -> None:
    """Compiles and tests each part once for each device and type, or raises."""
    from .device import gpu
    from .device.launcher import compile_files
    from .selftest import first_difference, try_transform

    if not (new := [part for part in parts if (number, value_type, part) not in _trusted]):
        return
    log.info("Compiling and testing the GPU kernels.")
    with needing("No GPU can be used", "check nvidia-smi and CUDA_VISIBLE_DEVICES"):
        about, card = gpu.properties(number), gpu.Card(number)
        with card.current():
            gpu.free_memory()
    machine = gpu.driver_version(), 10 * about["major"] + about["minor"]
    with card.current():
        with needing(f"NVRTC cannot compile for this GPU, an sm_{machine[1]}", machine):
            compile_files(number, value_type, [file for part in new for file in source.PARTS[part]])
        if "rounds" in new:
            with needing("cuFFT does not work", machine):
                try_transform()
        card.release()
    with needing("The GPU failed its self-test", REPORT):
        wrong = first_difference(number, value_type, new)
    if wrong:
        raise BackendUnavailable(f"The GPU failed its self-test, with wrong results in {wrong}: {REPORT}.")
    _trusted.update((number, value_type, part) for part in new)


def open_cuda(job: Job, needs: Needs, parts: list[Any], resources: Resources, allowed: Allowed = EVERYWHERE) -> Backend:
    """Prepares the series on a device, once that has passed its self-test."""
    number = find_device(parts)
    from .backend import CudaBackend

    uses = {
        "base": True, "rounds": needs.tensoring, "sweep": needs.sweeps, "profiles": needs.profile_cells,
        "scan": needs.scan_starts, "references": needs.nearest_rows, "pooling": job.pooling,
    }  # fmt: skip
    wanted = [part for part, is_used in uses.items() if is_used]
    trust_device(number, float_type(part.dtype for part in parts), wanted)
    backend = CudaBackend(number, job, needs, parts, resources, allowed)
    try:
        trust_device(number, backend.windows.launcher.value_type, wanted)  # Extreme values may have widened it.
    except BaseException:
        backend.close()
        raise
    return backend
