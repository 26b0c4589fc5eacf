"""momenti doctor"""

import platform
from collections.abc import Iterator

import typer

from momenti_gpu.system.version import __version__

from .output import FAILED, show

PACKAGES = ("numpy", "numba", "scipy", "polars", "cupy-cuda12x", "cupy-cuda13x", "distributed")
FEATURES = ("AVX2", "FMA3", "AVX512F", "ASIMD", "SVE")
# Each backend gets a job of its own size, so that each takes about a second.
TIMED_ROWS = {"numpy": 2_000, "cpu": 20_000, "cuda": 20_000}


def machine_facts() -> Iterator[tuple[str, str]]:
    """Returns (name, value) lines about the software, the CPU and the memory."""
    from importlib import metadata

    from numpy._core._multiarray_umath import __cpu_features__

    from momenti_gpu.problem.resources import format_bytes, free_memory, usable_cores

    versions = {each.name.lower(): each.version for each in metadata.distributions() if each.name}
    yield "momenti-gpu", __version__
    yield "python", f"{platform.python_version()} on {platform.system()} {platform.machine()}"
    yield "packages", ", ".join(f"{name} {versions[name]}" for name in PACKAGES if name in versions)
    yield (
        "cpu",
        f"{usable_cores()} cores, "
        f"{' '.join(name for name in FEATURES if __cpu_features__.get(name)) or 'no wide vectors'}",
    )
    yield "free memory", format_bytes(free_memory())


def gpu_facts() -> Iterator[tuple[str, str]]:
    """Raises BackendUnavailable where there is none to describe."""
    from momenti_gpu.backends.cuda import find_device
    from momenti_gpu.problem.resources import format_bytes

    number = find_device()
    from momenti_gpu.backends.cuda.device import gpu
    from momenti_gpu.backends.cuda.device.failures import naming_failures

    with naming_failures():
        about, driver = gpu.properties(number), gpu.driver_version()
    yield "driver", f"CUDA {driver // 1000}.{driver % 1000 // 10}"
    yield (
        "gpu",
        f"{about['name'].decode()}, sm_{about['major']}{about['minor']}, "
        f"{about['multiProcessorCount']} multiprocessors",
    )
    with naming_failures():
        free = gpu.free_memory()
    yield "gpu memory", f"{format_bytes(free)} free of {format_bytes(about['totalGlobalMem'])}"


def _timing(backend: str) -> str:
    """Runs both engines on a small job, and says whether they agree and how long they took."""
    from momenti_gpu.api.motifs import find_motifs

    from .demo import SPANNED, WINDOW, plant

    rows = max(TIMED_ROWS[backend], 10 * WINDOW)
    series, answers, seconds = plant(rows, 0)[0], set(), []
    for method in ("lsh", "exact"):
        if backend == "cpu":  # This compiles.
            find_motifs(series.values[: 4 * WINDOW], WINDOW, method=method, backend=backend)
        result = find_motifs(series, WINDOW, n_dims=SPANNED, method=method, backend=backend, delta=1e-6)
        answers.add(result.motifs[0].starts)
        seconds.append(f"{method} {result.stats.seconds:.2f} s")
    return f"{'ok' if len(answers) == 1 else 'FAILED: the engines disagree'} ({rows:,} rows: {', '.join(seconds)})"


def doctor() -> None:
    """Show this machine, test each backend, and print a block for a bug report."""
    import numpy as np

    from momenti_gpu.backends.cuda import find_device, trust_device
    from momenti_gpu.backends.protocol import BackendUnavailable
    from momenti_gpu.problem.resources import DoesNotFit

    facts, backends = dict(machine_facts()), ["numpy", "cpu"]
    try:
        facts.update(gpu_facts())  # This keeps what came before an error.
        for value_type in (np.float32, np.float64):
            trust_device(find_device(), value_type)
        facts["gpu self-test"] = "passed"
        backends.append("cuda")
    except BackendUnavailable as error:
        facts["cuda backend"] = f"{'FAILED' if 'gpu' in facts else 'not available'}: {error}"
    for backend in backends:
        try:
            facts[f"{backend} backend"] = _timing(backend)
        except (BackendUnavailable, DoesNotFit) as error:
            facts[f"{backend} backend"] = f"{'FAILED' if backend == 'cuda' else 'not available'}: {error}"
    for line in ("```", *(f"{name + ':':15} {value}" for name, value in facts.items()), "```"):
        show(line)
    raise typer.Exit(FAILED if any(value.startswith("FAILED") for value in facts.values()) else 0)
