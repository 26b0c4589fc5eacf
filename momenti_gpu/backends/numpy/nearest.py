"""The collector of a matrix profile, and the unit that follows given diagonals."""

import numpy as np

from momenti_gpu.backends.nearest import HostNearest
from momenti_gpu.backends.units import Follow, NearestPartners, Round
from momenti_gpu.problem.arrays import Array

from .verify import Collector, distances
from .windows import PIECE_VALUES, Windows


class NearestCollector(Collector):
    """A pair passes if it is the nearest so far for either of its windows."""

    def __init__(self, windows: Windows, goal: NearestPartners, nearest: HostNearest) -> None:
        super().__init__(windows, goal.as_thresholds)
        self.nearest, self.floor = nearest, max(goal.floor, nearest.tie)

    def limits(self, a: Array, b: Array) -> Array:
        entries = np.maximum(self.nearest.entries[:, 0, a], self.nearest.entries[:, -1, b]).view(np.float64)
        return np.where(entries > self.floor, entries - self.nearest.tie, -1.0)

    def block_limits(self, rows: Array, columns: Array) -> Array:
        return np.maximum(self._best_limits(rows)[:, None], self._best_limits(columns))

    def offer(self, a: Array, b: Array, agreed: Array | None = None, unit: Round | None = None) -> None:
        totals = self.windows.job.totals(distances(self.windows, a, b), self.thresholds.n_dims).T
        for entries, total in zip(self.nearest.entries, totals, strict=True):
            for direction, own, other in ((0, a, b), (-1, b, a)):
                found = np.isfinite(total)
                np.minimum.at(
                    entries[direction], own[found], self.nearest.layout.entries_of(total[found], other[found])
                )


def follow(windows: Windows, unit: Follow, collector: Collector) -> int:
    """Offers each pair of the unit that counts, and returns how many."""
    job, offered = windows.job, 0
    pairs = len(unit.a) * unit.spread * unit.count
    for low in range(0, pairs, at_once := max(1, PIECE_VALUES // (job.dims * job.window))):
        run, shift, row = np.unravel_index(
            np.arange(low, min(low + at_once, pairs)), (len(unit.a), unit.spread, unit.count)
        )
        a, b = np.sort([unit.a[run] + row, unit.b[run] + shift + row], axis=0)
        a, b = a[inside := (a >= 0) & (b < job.windows)], b[inside]
        counts = (b >= job.first_partner(a)) & (collector.limits(a, b) >= 0).any(axis=0)
        collector.offer(a[counts], b[counts])
        offered += int(counts.sum())
    return offered
