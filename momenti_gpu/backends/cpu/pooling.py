"""The pooled series: means of q rows, whose windows bound the distances of q pairs at once.

The naive sweep visits each of the pairs (a, b) to (a + q - 1, b + q - 1). But the q windows from a start share a core,
and the core's means are a projection of each. If that keeps at least the shares g and h of two windows' norms,

    1 - their correlation >= g h (1 - the cores' correlation).

There is one stretch of means for each phase (the start modulo q), laid end to end. `fill_means` reads the values, the
usual kernels make terms of the means, and `fill_shares` adds the shares. steps.py reads the result like any terms.
"""

import math

import numpy as np

from momenti_gpu.backends.rounding import POOL_DISCOUNT, POOL_LEAST_SHARE, pool_floor, pool_noise
from momenti_gpu.backends.units import GROUP, pooled_window
from momenti_gpu.problem.arrays import Array

from .compiler import kernel
from .simd import at, put
from .terms import INVERSE, SHARE, Terms, make_terms
from .windows import PIECE_VALUES, Prepared, deviations
from .workers import Workers, spans

OVERHANG = 2 * GROUP  # how far past its last pair a walk may read


def pooled_bytes(series: Prepared, windows: int, pool: int) -> int:
    """What `make_pooled` allocates for so many windows."""
    return (20 + 2 * series.values.itemsize) * len(series.values) * (windows + series.window + pool * (OVERHANG + 3))


def make_pooled(series: Prepared, low: int, high: int, pool: int, workers: Workers) -> Terms:
    """The terms that stand for windows low to high."""
    dims, dtype, window = len(series.values), series.values.dtype, pooled_window(series.window, pool)
    count = -(-(high - low) // pool)
    stretch = count + window + OVERHANG
    values = np.full((dims, (pool * stretch + OVERHANG) | 16), np.nan, dtype)
    pooled = series._replace(
        values=values, std=np.zeros_like(values), window=window, windows=pool * stretch - window + 1
    )
    step = max(1, PIECE_VALUES // (8 * pool))
    workers.map(
        lambda _, task: fill_means(series, *task, low, stretch, np.empty(pool), values),
        [(dim, *span) for dim in range(dims) for span in spans(0, count + window - 1, step)],
    )
    floors = np.full(dims, pool_floor(dtype))
    workers.map(
        lambda _, span: deviations(
            values, pooled.std, *span, window, 1, floors, np.empty((2, span[1] - span[0])), np.zeros(dims, np.int64)
        ),
        spans(0, pooled.windows, max(4 * window, PIECE_VALUES // (8 * dims))),
    )
    terms = make_terms(pooled, 0, pool * stretch, workers, SHARE + 1)._replace(first=low, stretch=stretch)
    workers.map(
        lambda _, task: fill_shares(series, *task, pool_noise(dtype, pool), np.empty(pool), terms),
        [(dim, *span) for dim in range(dims) for span in spans(0, stretch, step)],
    )
    return terms


@kernel
def fill_means(
    series: Prepared, dim: int, low: int, high: int, first: int, stretch: int, tails: Array, out: Array
) -> None:
    """Each mean joins the tail of one run of rows and the head of the next, so nothing is subtracted."""
    values, pool, centre = series.values, len(tails), at(series.centres, dim)
    origin, last = dim * values.shape[1], values.shape[1] - 1
    for index in range(low, high):
        row, tail, head = first + (index + 1) * pool - 1, 0.0, 0.0
        for phase in range(pool - 1, -1, -1):
            tail += at(values, origin + min(row + phase, last)) - centre
            put(tails, phase, tail)
        for phase in range(pool):
            put(out, dim * out.shape[1] + phase * stretch + index, (at(tails, phase) + head) / pool)
            head += at(values, origin + min(row + pool + phase, last)) - centre


@kernel
def fill_shares(series: Prepared, dim: int, low: int, high: int, noise: float, tails: Array, terms: Terms) -> None:
    """A share is NaN where none of its windows is usable, and 0 where its core says nothing of them."""
    std, pool, data, pitch = series.std, len(tails), terms.data, terms.data.shape[2]
    origin, last = dim * std.shape[1], std.shape[1] - 1
    covered, peak = POOL_DISCOUNT * math.sqrt(pool * terms.window / series.window), 1 + math.sqrt(terms.window)
    for index in range(low, high):
        start, tail, head = terms.first + index * pool, 0.0, 0.0
        for phase in range(pool - 1, -1, -1):
            tail = max(tail, np.float64(at(std, origin + min(start + phase, last))))
            put(tails, phase, tail)
        for phase in range(pool):
            own = phase * terms.stretch + index
            core, largest = at(terms.std, dim * terms.std.shape[1] + own), max(at(tails, phase), head)
            share = covered * core / largest
            size = abs(at(terms.values, dim * terms.std.shape[1] + own)) + peak * core
            if not (share >= POOL_LEAST_SHARE and core > noise * size):
                share = 0.0
            put(data, (dim * data.shape[1] + SHARE) * pitch + own, share if largest > 0 else math.nan)
            if core == 0:
                put(data, (dim * data.shape[1] + INVERSE) * pitch + own, 0.0)
            head = max(head, np.float64(at(std, origin + min(start + pool + phase, last))))
