"""The views of a window. Each puts it in a few numbers, so that windows of any length cost the same."""

from itertools import pairwise

import numpy as np

from momenti_gpu.backends.units import NEAREST_POINTS
from momenti_gpu.problem.arrays import Array

VIEWS = SHAPE, LEVEL, ROUGHNESS = range(3)
FARTHEST = 1e4  # A value is kept within so many deviations, beyond which running sums would lose their digits.


class Signal:
    """One dimension, less its normal mean and over its normal deviation, ready to give any of its windows."""

    def __init__(self, values: Array, centre: float, scale: float) -> None:
        is_gap = ~np.isfinite(values)
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = np.where(is_gap, 0, ((values - centre) / scale).clip(-FARTHEST, FARTHEST))
        self.rows = len(values)
        self._sums, self._gaps = (np.append(0, np.cumsum(each)) for each in (scaled, is_gap))
        # A bend beside a gap or a jump lies in no usable window.
        self._bends = np.append(0, np.cumsum(np.abs(np.diff(scaled, 2)).clip(max=10) ** 2))

    def is_whole(self, starts: Array, length: int) -> Array:
        """Says which windows have no gap."""
        return self._gaps[starts + length] == self._gaps[starts]

    def means(self, starts: Array, length: int) -> Array:
        """Gives the (count, points) means of equal parts of each window."""
        edges = np.unique(np.linspace(0, length, NEAREST_POINTS + 1).round().astype(np.int64))
        sums = self._sums.take(edges[:, None] + starts)  # NumPy is quickest along the longer side.
        return (np.diff(sums, axis=0) / np.diff(edges)[:, None]).T

    def roughness(self, starts: Array, length: int) -> Array:
        """Gives the root mean square of each window's second differences."""
        return np.sqrt((self._bends[starts + length - 2] - self._bends[starts]).clip(0) / (length - 2))


def features(means: Array, view: int, quiet: float) -> Array:
    """Gives the points by which windows are compared. A shape of less variance than `quiet` is not raised in full."""
    if view == SHAPE:
        means = means - means.mean(axis=1, keepdims=True)
        means = means / np.sqrt(np.square(means).mean(axis=1, keepdims=True) + quiet)
    points = np.zeros((len(means), NEAREST_POINTS), np.float32)
    points[:, : means.shape[1]] = means
    return points


def peaks_of(values: Array, size: int) -> Array:
    """Gives the separate peaks of some values, the highest first: of each so many, those above their neighbours."""
    tops = np.maximum.reduceat(values, np.arange(0, len(values), size))
    beside = np.pad(tops, 1, constant_values=-np.inf)
    return np.sort(tops[(tops >= beside[:-2]) & (tops >= beside[2:])])[::-1]


def batches(count: int, size: int) -> list[slice]:
    """Cuts so many items into nearly equal batches of at most this size."""
    return [slice(*ends) for ends in pairwise(np.linspace(0, count, -(-count // size) + 1).astype(int).tolist())]
