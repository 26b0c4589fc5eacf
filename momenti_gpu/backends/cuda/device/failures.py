"""Says why a GPU cannot be used, or stopped working, and what would cure it."""

from collections.abc import Iterator
from contextlib import contextmanager

from momenti_gpu.backends.protocol import BackendUnavailable, DeviceFailed
from momenti_gpu.problem.resources import DoesNotFit, Stopped
from momenti_gpu.system.extras import install_command

NO_DRIVER = "No NVIDIA driver was found: install one (in a container, run with --gpus all), or use the cpu backend."
REPORT = "use the cpu backend, and report the output of `momenti doctor`"
WHEELS = {"cuda12": "cupy-cuda12x", "cuda13": "cupy-cuda13x"}
OLDEST_FOR_CUDA13 = 75  # This is a compute capability.
FULL = "The GPU ran out of memory", "stop whatever else uses it, or set memory_limit to this job's share"
# By the ends of the driver's, the runtime's and cuFFT's names for an error, without case or underscores.
KNOWN = {
    ("memoryallocation", "outofmemory", "allocfailed"): FULL,
    ("launchtimeout",): (
        "The display's driver ended a kernel that ran too long",
        "use a GPU that drives no display, and report this with the output of `momenti doctor`",
    ),
    ("initializationerror", "notinitialized"): (
        "CUDA cannot start, as happens in a process that was forked after its parent had used CUDA",
        'start processes with multiprocessing.get_context("spawn")',
    ),
    ("devicesunavailable", "deviceunavailable", "devicealreadyinuse"): (
        "Another process has the GPU to itself",
        "wait for it, or choose another GPU with CUDA_VISIBLE_DEVICES",
    ),
    ("eccuncorrectable",): ("The GPU's memory is faulty", "reset it with nvidia-smi, or use another"),
}


def installed_wheels() -> list[str]:
    """Lists the builds of CuPy that are installed."""
    from importlib import metadata

    names = {(each.name or "").lower().replace("_", "-") for each in metadata.distributions()}
    return [wheel for wheel in WHEELS.values() if wheel in names]


def install(driver: int = 0, capability: int = OLDEST_FOR_CUDA13) -> str:
    """Returns the cure for a missing part, for this driver and card as far as they are known."""
    extra = "cuda12" if 0 < driver < 13000 or capability < OLDEST_FOR_CUDA13 else "cuda13"
    wheels, cure = installed_wheels(), f"run {install_command(extra)}"
    if set(wheels) - {WHEELS[extra]}:  # The two share their files, so neither is whole once one is removed.
        cure = f"run pip uninstall -y {' '.join(wheels)}, and then {install_command(extra)}"
    return cure if driver else f"{cure}, or use the cuda12 extra with a driver older than 580 or a GPU before Turing"


def _explained(error: Exception, cause: str, cure: str) -> str:
    """Explains an error in one sentence. What is known of it comes before the caller's guess."""
    detail = next((line.strip() for line in str(error).splitlines() if any(map(str.isalpha, line))), "")
    plain = "outofmemory" if isinstance(error, MemoryError) else detail.lower().replace("_", "")
    cause, cure = next((told for names, told in KNOWN.items() if any(map(plain.__contains__, names))), (cause, cure))
    return f"{cause} ({detail[:160] or type(error).__name__}): {cure}."


@contextmanager
def needing(cause: str, cure: "str | tuple[int, ...]") -> Iterator[None]:
    """CuPy reports missing parts late, and by many kinds of exception. Numbers for a cure are those of `install`."""
    try:
        yield
    except (BackendUnavailable, DoesNotFit, Stopped):
        raise
    except Exception as error:
        raise BackendUnavailable(_explained(error, cause, cure if isinstance(cure, str) else install(*cure))) from error


@contextmanager
def naming_failures() -> Iterator[None]:
    """Turns an error of the device into DeviceFailed. The sort's are plain RuntimeErrors."""
    try:
        yield
    except Exception as error:
        is_cupys = any(kind.__module__.startswith("cupy") for kind in type(error).__mro__)
        if is_cupys or isinstance(error, MemoryError) or (type(error) is RuntimeError and "cuda" in str(error).lower()):
            raise DeviceFailed(_explained(error, "The GPU failed", REPORT)) from error
        raise
