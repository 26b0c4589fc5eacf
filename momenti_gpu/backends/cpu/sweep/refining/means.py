"""The means of short stretches, with which run_bounds.py bounds a long window in a fraction of the reads.

The naive form is `values[dim, row : row + pool].mean()`. The means that one window needs are `pool` rows apart, so they
are stored side by side: row r is at [r % pool, r // pool].
"""

import math

import numpy as np

from momenti_gpu.backends.cpu.jit.compiler import inlined
from momenti_gpu.backends.cpu.jit.simd import LANES, at
from momenti_gpu.backends.cpu.jit.workers import Workers, spans
from momenti_gpu.backends.cpu.windows import Prepared
from momenti_gpu.backends.rounding import EPS32, EPS64
from momenti_gpu.problem.arrays import Array

WINDOW_MEANS = 160  # a few times as many as a core of the blocks has, or they would rule out little more
LEAST_POOL = 4
TASK_ROWS = 1 << 16


def pool_of(window: int) -> int:
    """1 for a window that is read as quickly as its means."""
    return pool if (pool := window // WINDOW_MEANS) >= LEAST_POOL else 1


def make_means(series: Prepared, workers: Workers) -> Array:
    """(D * pool, length), in the dtype of the values. A mean with a gap in it is NaN."""
    pool, (dims, pitch) = pool_of(series.window), series.values.shape
    means = np.zeros((dims, pool, pitch // pool + LANES), series.values.dtype)

    def fill(worker: int, task: tuple[int, int, int]) -> None:
        dim, low, high = task
        # Each mean joins a sum to the end of one stretch with a sum from the start of the next, so none loses digits.
        values, own = np.full((high + 1 - low) * pool, np.nan), series.values[dim, low * pool : (high + 1) * pool]
        values[: len(own)] = own
        stretches = values.reshape(-1, pool).T / pool
        sums = stretches[::-1, :-1].cumsum(axis=0)[::-1]
        sums[1:] += stretches[:-1, 1:].cumsum(axis=0)
        means[dim, :, low:high] = sums

    pieces = spans(0, pitch // pool, max(1, TASK_ROWS // pool))
    workers.map(fill, [(dim, *piece) for dim in range(dims) for piece in pieces])
    return means.reshape(dims * pool, -1)


@inlined
def mean_slot(means: Array, pool: int, dim: int, row: int) -> int:
    """The flat index of the mean from this row."""
    return (dim * pool + np.uint32(row) % np.uint32(pool)) * means.shape[1] + np.uint32(row) // np.uint32(pool)


@inlined
def mean_error(series: Prepared, dim: int, pool: int) -> float:
    """How far the rounding of the means can move a window, in the units of the values."""
    stored = EPS32 if series.values.itemsize == 4 else EPS64
    largest = abs(at(series.centres, dim)) + series.span / 2
    return 1.01 * (stored + (pool + 2) * EPS64) * largest * math.sqrt(series.window)
