"""The views of a window. Each puts it in a few numbers, so that windows of any length cost the same."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from momenti_gpu.backends.units import NEAREST_POINTS, Summaries
from momenti_gpu.problem.arrays import Array

VIEWS = SHAPE, LEVEL, ROUGHNESS = range(3)
FARTHEST = 1e4  # A value is kept within so many deviations, beyond which running sums would lose their digits.


class Signal:
    """One dimension, less its normal mean and over its normal deviation, ready to give any of its windows."""

    def __init__(self, values: Array, centre: float, scale: float) -> None:
        is_gap = ~np.isfinite(values)
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = np.where(is_gap, 0, ((values - centre) / scale).clip(-FARTHEST, FARTHEST))
        self.rows, self._scaled = len(values), scaled
        self._sums, self._gaps = (np.append(0, np.cumsum(each)) for each in (scaled, is_gap))

    @cached_property
    def _bends(self) -> Array:
        """Holds the running sums of the squared bends. One beside a gap or a jump lies in no usable window."""
        return np.append(0, np.cumsum(np.abs(np.diff(self._scaled, 2)).clip(max=10) ** 2))

    def is_whole(self, starts: Array, length: int) -> Array:
        """Says which windows have no gap."""
        return self._gaps[starts + length] == self._gaps[starts]

    def summaries(self, starts: Array, length: int, quiet: float = 0.0) -> Summaries:
        """Describes the windows at these ascending starts, in equal parts."""
        edges = np.unique(np.linspace(0, length, NEAREST_POINTS + 1).round().astype(np.int64))
        return Summaries(self._sums[starts[0] : starts[-1] + length + 1], starts - starts[0], edges, quiet)

    def roughness(self, starts: Array, length: int) -> Array:
        """Gives the root mean square of each window's second differences."""
        return np.sqrt((self._bends[starts + length - 2] - self._bends[starts]).clip(0) / (length - 2))


def peaks_of(values: Array, size: int) -> Array:
    """Gives the separate peaks of some values, the highest first: of each so many, those above their neighbours."""
    tops = np.maximum.reduceat(values, np.arange(0, len(values), size))
    beside = np.pad(tops, 1, constant_values=-np.inf)
    return np.sort(tops[(tops >= beside[:-2]) & (tops >= beside[2:])])[::-1]


def batches(count: int, size: int) -> list[slice]:
    """Cuts so many items into nearly equal batches of at most this size."""
    return [slice(*ends) for ends in pairwise(np.linspace(0, count, -(-count // size) + 1).astype(int).tolist())]
