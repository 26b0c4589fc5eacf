"""The exact engine: every pair of a tile, a block of products at a time."""

import numpy as np

from momenti_gpu.backends.rounding import EPS64
from momenti_gpu.backends.units import Tile
from momenti_gpu.problem.arrays import Array

from .verify import Collector
from .windows import PIECE_VALUES, Windows


def sweep(windows: Windows, tile: Tile, collector: Collector) -> int:
    """Offers each pair that may pass, and returns how many pairs it looked at."""
    job, swept = windows.job, 0
    side = max(1, min(256, int((PIECE_VALUES / job.dims) ** 0.5), PIECE_VALUES // (job.dims * job.window)))
    for low in range(tile.rows.start, tile.rows.stop, side):
        rows = np.arange(low, min(low + side, tile.rows.stop))
        compared = windows.compared(rows)
        end = min(rows[-1] + tile.diagonals.stop, job.windows)
        for first in range(low + tile.diagonals.start, end, side):
            windows.signal.check()
            columns = np.arange(first, min(first + side, end))
            diagonal = columns - rows[:, None]
            counts = (diagonal >= tile.diagonals.start) & (diagonal < tile.diagonals.stop)
            counts &= columns >= job.first_partner(rows)[:, None]
            swept += int(counts.sum())
            squares = _least_squares(compared, windows.compared(columns))
            best_limit = collector.block_limits(rows, columns)
            row, column = np.nonzero(counts & (np.fmin.reduce(squares) <= best_limit**2))
            each = np.sqrt(np.maximum(np.nan_to_num(squares[:, row, column].T, nan=np.inf, posinf=np.inf), 0))
            _offer_nearest_first(collector, rows[row], columns[column], job.totals(each, tile.goal.n_dims).T)
    return swept


def _least_squares(left: Array, right: Array) -> Array:
    """Returns (D, left, right) squared distances, less their rounding error; NaN where a window is unusable."""
    kept = 1 - 4 * EPS64 * (left.shape[-1] + 8)
    squares = -2 * left @ right.swapaxes(1, 2)
    squares += kept * np.square(left).sum(axis=-1)[:, :, None]
    squares += kept * np.square(right).sum(axis=-1)[:, None, :]
    return squares


def _offer_nearest_first(collector: Collector, a: Array, b: Array, bounds: Array) -> None:
    """The nearest pairs fill the lists, which spares most of the others their verification."""
    waiting, at_once = np.argsort(bounds[0]), max(collector.thresholds.capacity)
    while len(waiting):
        fits = np.isfinite(bounds[:, waiting]) & (bounds[:, waiting] <= collector.limits(a[waiting], b[waiting]))
        waiting = waiting[fits.any(axis=0)]
        collector.offer(a[waiting[:at_once]], b[waiting[:at_once]])
        waiting, at_once = waiting[at_once:], 2 * at_once
