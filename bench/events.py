"""Events, beside `stumpy.match` and a plain matched filter."""

import time
from typing import Any

import numpy as np
from scipy.signal import fftconvolve, find_peaks

from momenti_gpu import find_events
from momenti_gpu.problem.arrays import Array

from .measure import Rows, Settings

WINDOW = 200


def matched_filter(values: Array, shape: Array) -> Any:
    """Normalised correlation by FFT, averaged over the dimensions, and its peaks."""
    total, window = np.zeros(len(values) - len(shape) + 1), len(shape)
    for column, own in zip(values.T, shape.T, strict=True):
        sums, squares = _moving(column, window), _moving(column**2, window)
        products = fftconvolve(column, ((own - own.mean()) / own.std())[::-1], "valid")
        total += products / np.sqrt(window * squares - sums**2)
    return find_peaks(total / values.shape[1], 0.5, distance=window // 2)[0]


def _moving(values: Array, window: int) -> Array:
    sums = np.append(0, values.cumsum())
    return sums[window:] - sums[:-window]


def events(settings: Settings) -> Rows:
    """Noise in 3 dimensions with 100 copies of a shape of 200 rows, on one thread: the best of three runs, in turns."""
    import numba
    import stumpy

    numba.set_num_threads(1)
    random, results = np.random.default_rng(0), []
    shapes = {
        "smooth": random.standard_normal((WINDOW, 3)).cumsum(axis=0),
        "rough": random.standard_normal((WINDOW, 3)),
    }
    for kind, rows in [("smooth", 200_000)] + [("smooth", 2_000_000), ("smooth", 8_000_000), ("rough", 2_000_000)] * (
        not settings.quick
    ):
        shape, values = (
            (shapes[kind] - shapes[kind].mean(axis=0)) / shapes[kind].std(axis=0),
            0.5 * random.standard_normal((rows, 3)),
        )
        for start in range(1000, rows - WINDOW, rows // 100):
            values[start : start + WINDOW] += shape
        searches: dict[str, Any] = {
            "stretch=1": lambda x, s: find_events(x, {"a": s}, 1, backend=settings.backend, threads=1).events,
            "stretch=2": lambda x, s: find_events(x, {"a": s}, 2, backend=settings.backend, threads=1).events,
            "matched filter": matched_filter,
            "stumpy.match": lambda x, s: stumpy.match(s.T, x.T, max_distance=WINDOW**0.5),
        }
        seconds = dict.fromkeys(searches, np.inf)
        for _ in range(3):
            for name, search in searches.items():
                started = time.perf_counter()
                if len(search(values, shape)) != 100:
                    raise RuntimeError(f"{name} does not find the 100 copies.")
                seconds[name] = min(seconds[name], time.perf_counter() - started)
        ratio = min(seconds["matched filter"], seconds["stumpy.match"]) / seconds["stretch=1"]
        results.append(
            {"shape": kind, "rows": rows}
            | {f"{name}, s": own for name, own in seconds.items()}
            | {"times as fast": ratio}
        )
    return results
