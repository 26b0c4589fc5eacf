"""What the sweep reads for each window: the terms of the O(1) update.

The naive centred sum of products of windows i and j costs O(w). With μ the mean of a window,

    df[i] = (x[i + w - 1] - x[i - 1]) / 2
    dg[i] = (x[i + w - 1] - μ[i]) + (x[i - 1] - μ[i - 1])
    sum[i, j] = sum[i - 1, j - 1] + df[i] dg[j] + df[j] dg[i]

and the correlation is sum[i, j] over both norms. Rounding gathers along a diagonal. So `fill_terms` tracks a bound on
it (the drift), and marks a restart at each window where that would grow large against the window's own norm.

A task reads the values of a segment of one dimension, and writes its terms, which strips.py reads.
"""

import math
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.cpu.jit.compiler import inlined, kernel
from momenti_gpu.backends.cpu.jit.floats import Floats
from momenti_gpu.backends.cpu.jit.records import by_reference
from momenti_gpu.backends.cpu.jit.simd import at, is_float64, put
from momenti_gpu.backends.cpu.jit.workers import Workers, spans
from momenti_gpu.backends.cpu.windows import Prepared, moments
from momenti_gpu.backends.rounding import drift_limit
from momenti_gpu.problem.arrays import Array

# Between restarts a dimension is scaled to its size at the last one, so float32 never runs out of range.
# DF is NaN at a restart, and INVERSE (1 / norm) where the window is unusable. It is 0 where it is flat.
DF, DG, INVERSE = 0, 1, 2
SHIFT = 3  # This is (mean - first value) / norm.
SCALE = 3  # In float64 terms, that place holds what the values were multiplied by.
NORM, MEAN, MEAN_REST = 4, 5, 6  # These exist only when not normalised, and count spans.
MAX_GROWTH = 1e6
SEGMENT = 1 << 14


@by_reference
class Terms(NamedTuple):
    """`data` is (D, fields, windows from `origin`), for the series whose arrays are `values` and `std`."""

    data: Array
    origin: int
    values: Floats
    std: Floats
    window: int
    windows: int


@inlined
def term_slot(terms: Terms, dim: int, field: int, start: int) -> int:
    """Returns the flat index of one term of one window."""
    return (dim * terms.data.shape[1] + field) * terms.data.shape[2] + start - terms.origin


def term_fields(series: Prepared) -> int:
    """Says how many terms each window has."""
    return 4 if series.normalize else 7


def make_terms(series: Prepared, low: int, high: int, workers: Workers, precise: bool) -> Terms:
    """Makes the terms of the windows from low to high, which may reach past the last window."""
    shape = len(series.values), term_fields(series), (high - low) | 16
    data = np.empty(shape, np.float64 if precise else np.float32)
    terms, limit = (
        Terms(data, low, series.values, series.std, series.window, series.windows),
        drift_limit(series.window, precise),
    )

    def fill(worker: int, task: tuple[int, int, int]) -> None:
        fill_terms(series, *task, limit, np.empty((2, task[2] - task[1])), terms)

    segments = spans(low, high, max(SEGMENT, 16 * series.window))
    workers.map(fill, [(dim, *span) for dim in range(len(data)) for span in segments])
    return terms


@kernel
def fill_terms(series: Prepared, dim: int, low: int, high: int, limit: float, scratch: Array, terms: Terms) -> None:
    """Fills one dimension's terms for these windows. It marks a restart wherever the drift would pass `limit`."""
    values, window, data = series.values, series.window, terms.data
    origin, pitch = dim * values.shape[1], data.shape[2]
    moments(values, origin + low, max(0, min(high, series.windows) - low), window, scratch)
    scale, drift, previous = 0.0, math.inf, 0.0
    for start in range(low, high):
        slot = dim * data.shape[1] * pitch + start - terms.origin
        if start >= series.windows or at(series.std, origin + start) == 0:
            for field in range(data.shape[1]):
                put(data, slot + field * pitch, math.nan if field == INVERSE else 0.0)
            drift = math.inf
            continue
        if (
            at(scratch, high - low + start - low) <= 0
        ):  # A job may take flat windows, which `careful_strip` knows by this.
            level = (at(values, origin + start) - at(series.centres, dim)) * math.sqrt(window) / series.span
            for field in range(data.shape[1]):
                put(data, slot + field * pitch, math.nan if field == DF else level if field == MEAN else 0.0)
            if not series.normalize:
                put(data, slot + MEAN_REST * pitch, level - at(data, slot + MEAN * pitch))
            drift = math.inf
            continue
        shift, norm = at(scratch, start - low), math.sqrt(at(scratch, high - low + start - low))
        first, last = (
            at(values, origin + start),
            at(values, origin + start + window - 1),
        )
        df = dg = 0.0
        if drift < math.inf:
            df = (last - at(values, origin + start - 1)) / 2 * scale
            dg = (last - first - shift - previous) * scale
            drift += (norm * scale) ** 2 + 8 * max(df * df, dg * dg)
        if not (drift <= limit * (norm * scale) ** 2 and norm * scale < MAX_GROWTH):
            scale, drift, df, dg = 1 / norm, 1.0, math.nan, 0.0
        previous = shift
        put(data, slot + DF * pitch, df)
        put(data, slot + DG * pitch, dg)
        put(data, slot + INVERSE * pitch, 1 / (norm * scale))
        put(data, slot + SHIFT * pitch, scale if is_float64(data) else shift / norm)
        if not series.normalize:
            mean = (first - at(series.centres, dim) + shift) * math.sqrt(window) / series.span
            put(data, slot + NORM * pitch, norm / series.span)
            put(data, slot + MEAN * pitch, mean)
            put(data, slot + MEAN_REST * pitch, mean - at(data, slot + MEAN * pitch))
