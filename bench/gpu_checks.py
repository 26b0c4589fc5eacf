"""The steps of first_gpu.py. Each takes whether it is a rehearsal, and returns JSON with anything that is `wrong`."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import momenti_gpu as mg
from momenti_gpu.problem.arrays import Array

from .cases import background, plant

WINDOW = 60
DIMS = [0, 2]


def _recurring(rows: int) -> Array:
    """Walks in which one window comes five times in two dimensions, with a gap and a spike elsewhere."""
    values, random = background("walks", rows, 3), np.random.default_rng(1)
    shape = 8 * np.sin(np.linspace(0, 4, WINDOW)[:, None] ** 2 + DIMS) * np.hanning(WINDOW)[:, None]
    for start in rows // 6 * np.arange(1, 6):
        values[start : start + WINDOW, DIMS] = values[start, DIMS] + shape + 0.1 * random.standard_normal(shape.shape)
    values[rows // 12, 1], values[rows // 4, 1] = np.nan, 1e3
    return values


def _example(values: Array) -> Array:
    return values[len(values) // 6 :][:WINDOW]


def _motifs(method: str) -> Callable[..., Any]:
    def search(values: Array, **running: Any) -> Any:
        found = mg.find_motifs(values, WINDOW, k=3, n_dims=(1, 3), delta=1e-6, method=method, **running).motifs
        return [(*each.starts, each.distance) for each in found]

    return search


def _named_example(values: Array) -> dict[str, Any]:
    return {"a": mg.Series(_example(values)[:, DIMS], tuple(map(str, DIMS)))}


def _named(values: Array) -> mg.Series:
    return mg.Series(values, ("0", "1", "2"))


# Each gives numbers that all backends must agree on, and has its tolerance. For places, that is a few rows.
QUESTIONS: dict[str, tuple[Callable[..., Any], float]] = {
    "motifs by hashing": (_motifs("lsh"), 1e-6),
    "motifs by the sweep": (_motifs("exact"), 1e-6),
    "profile": (lambda values, **running: mg.matrix_profile(values, WINDOW, "all", **running).distances, 1e-5),
    "discords": (
        lambda values, **running: [each.distance for each in mg.find_discords(values, WINDOW, 3, **running).discords],
        1e-5,
    ),
    "occurrences": (
        lambda values, **running: [
            (each.start, each.distance) for each in mg.find_occurrences(values, _example(values), k=8, **running)
        ],
        1e-5,
    ),
    "patterns": (
        lambda values, **running: sorted(
            each.start for each in mg.find_patterns(values, WINDOW, 1, **running).patterns[0].occurrences
        ),
        3,
    ),
    "events": (
        lambda values, **running: [
            (each.start, each.end) for each in mg.find_events(_named(values), _named_example(values), **running).events
        ],
        3,
    ),
    "anomalies": (lambda values, **running: mg.find_anomalies(values, WINDOW, **running).scores, 0.05),
    "a running profile": (
        lambda values, **running: (
            mg.RunningProfile(WINDOW, past=values[:-300], **running).update(values[-300:]).distances
        ),
        1e-5,
    ),
}


def machine(is_small: bool) -> dict[str, Any]:
    """Says what the card and the driver are."""
    from momenti_gpu.backends.cuda import find_device
    from momenti_gpu.backends.cuda.device import gpu

    about = gpu.properties(find_device())
    facts = {key: about[key] for key in ("major", "minor", "multiProcessorCount", "totalGlobalMem", "l2CacheSize")}
    return {"card": about["name"].decode(), "driver": gpu.driver_version(), "version": mg.__version__} | facts


def kernels(value_type: str, is_small: bool) -> dict[str, Any]:
    """Holds every kernel against the numpy backend."""
    from momenti_gpu.backends.cuda import find_device
    from momenti_gpu.backends.cuda.device import launcher, source
    from momenti_gpu.backends.cuda.selftest import first_difference

    number, kind, started = find_device(), np.dtype(value_type).type, time.perf_counter()
    launcher.compile_files(number, kind, source.FILES)
    compiling = time.perf_counter() - started
    stages = {part: first_difference(number, kind, [part]) for part in source.PARTS}
    return {"compiling seconds": compiling, "wrong": {part: stage for part, stage in stages.items() if stage}}


def question(name: str, is_small: bool) -> dict[str, Any]:
    """Holds one question's answer against that of the numpy backend."""
    warnings.simplefilter("ignore", mg.MomentiWarning)
    (search, tolerance), values = QUESTIONS[name], _recurring(720 if is_small else 2400)
    ours, true = (np.array(search(values, backend=backend), float) for backend in ("cuda", "numpy"))
    is_right = true.size and ours.shape == true.shape and np.allclose(ours, true, 0, tolerance, equal_nan=True)
    return {"numbers": true.size, "wrong": None if is_right else f"cuda gave {ours}, and numpy {true}"}


def stages(is_small: bool) -> dict[str, Any]:
    """Times each kernel against the card's bandwidth, and measures the planner's unit costs."""
    from .gpu import measure_kernels

    rows, costs = measure_kernels(*((3000, 256) if is_small else (8_000_000, 262_144)))
    return {"kernels": rows, "unit_costs": costs}


def long_series(is_small: bool) -> dict[str, Any]:
    """Finds a planted motif in 25 million rows of 6 walks: from the host's array, with the copy included."""
    values = background("walks", 2000 if is_small else 25_000_000, 6)
    starts = plant(values, 200, [0, 2, 5], 0.07)
    mg.find_motifs(values[:1000], 200, n_dims=3, backend="cuda")
    result = mg.find_motifs(values, 200, n_dims=3, backend="cuda", time_limit=60)
    is_right = result.complete and np.abs(np.subtract(result.motifs[0].starts, starts)).max() < 20
    return {"rows": len(values), "stats": vars(result.stats), "wrong": None if is_right else str(result)}


def timed_questions(is_small: bool) -> dict[str, Any]:
    """Gives the seconds of each question but hashing by force, once its kernels are loaded."""
    warnings.simplefilter("ignore", mg.MomentiWarning)
    small, values, seconds = _recurring(720), _recurring(720 if is_small else 500_000), {}
    for name, (search, _) in list(QUESTIONS.items())[1:]:
        search(small, backend="cuda")
        started = time.perf_counter()
        search(values, backend="cuda")
        seconds[name] = time.perf_counter() - started
        print(name, seconds[name], flush=True)  # The log keeps it, should a later one run out of time.
    return {"rows": len(values), "each": seconds}
