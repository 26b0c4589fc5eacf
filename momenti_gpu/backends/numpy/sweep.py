"""The exact engine: every pair of a tile, a block of products at a time."""

import numpy as np

from ...job import Array
from ..protocol import Tile
from ..rounding import EPS64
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
            row, column = np.nonzero(counts & (columns >= job.first_partner(rows)[:, None]))
            each = _lower_bounds(compared, windows.compared(columns))[:, row, column].T
            _offer_nearest_first(collector, rows[row], columns[column], job.totals(each, tile.bar.n_dims).T)
            swept += len(row)
    return swept


def _lower_bounds(left: Array, right: Array) -> Array:
    """(D, left, right) distances, less their rounding error."""
    energy = np.square(left).sum(axis=-1)[:, :, None] + np.square(right).sum(axis=-1)[:, None, :]
    squared = energy * (1 - 4 * EPS64 * (left.shape[-1] + 8)) - 2 * left @ right.swapaxes(1, 2)
    return np.where(np.isnan(squared), np.inf, np.sqrt(np.maximum(squared, 0)))


def _offer_nearest_first(collector: Collector, a: Array, b: Array, bounds: Array) -> None:
    """The nearest pairs fill the lists, which spares most of the others their verification."""
    waiting, step = np.argsort(bounds[0]), max(collector.bar.capacity)
    while len(waiting):
        fits = np.isfinite(bounds[:, waiting]) & (
            bounds[:, waiting] <= collector.limits(a[waiting], b[waiting])
        )
        waiting = waiting[fits.any(axis=0)]
        collector.offer(a[waiting[:step]], b[waiting[:step]])
        waiting, step = waiting[step:], 2 * step
