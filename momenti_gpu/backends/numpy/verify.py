"""Distances from the definition, and the best pairs that pass the thresholds."""

import numpy as np

from momenti_gpu.backends.units import PAIR, Round, Thresholds, lowest, make_pairs
from momenti_gpu.problem.arrays import Array

from .windows import Windows


def distances(windows: Windows, a: Array, b: Array) -> Array:
    """Implements `Backend.distances`."""
    each = np.empty((len(a), windows.job.dims))
    read = windows.compared if windows.job.normalize else lambda starts: windows.view[:, starts]
    for piece in windows.pieces(len(a)):
        each[piece] = np.linalg.norm(read(a[piece]) - read(b[piece]), axis=-1).T
    return np.where(((windows.std[:, a] > 0) & (windows.std[:, b] > 0)).T, each, np.inf)


class Collector:
    """One unit's best pairs, for each list."""

    def __init__(self, windows: Windows, thresholds: Thresholds) -> None:
        self.windows, self.thresholds = windows, thresholds
        self.found = [np.empty(0, PAIR) for _ in thresholds.n_dims]

    def worst_kept(self) -> Array:
        """Gives the worst distance of each list that is full, and infinity for the others."""
        lists = zip(self.found, self.thresholds.capacity, strict=True)
        return np.array([found["distance"][-1] if len(found) == room else np.inf for found, room in lists])

    def limits(self, a: Array, b: Array) -> Array:
        """Gives what each pair would have to beat to be kept, by (list, pair)."""
        return np.minimum(self.thresholds.limits(a, b), self.worst_kept()[:, None])

    def block_limits(self, rows: Array, columns: Array) -> Array:
        """Gives the farthest that the best dimension of a pair that passes can be, by (row, column)."""
        return np.minimum(self._best_limits(rows)[:, None], self._best_limits(columns))

    def _best_limits(self, starts: Array) -> Array:
        """A pair's best dimension is within its share of the distance."""
        return (self.limits(starts, starts).T / self.thresholds.n_dims).max(axis=1)

    def offer(self, a: Array, b: Array, agreed: Array | None = None, unit: Round | None = None) -> None:
        """Verifies these pairs, and keeps the best. In a round, `agreed` says where their keys agree."""
        each = distances(self.windows, a, b)
        limits = self.thresholds.limits(a, b)
        totals = self.windows.job.totals(each, self.thresholds.n_dims).T
        passes = totals < limits
        if agreed is not None and unit:
            nearest = np.sort(np.where(agreed, each, np.inf), axis=1)[:, : unit.plan.quorum]
            passes &= nearest.sum(axis=1) <= unit.quorum_room
        for index, (total, chosen) in enumerate(zip(totals, passes, strict=True)):
            new = make_pairs(total[chosen], a[chosen], b[chosen])
            self.found[index] = lowest(np.concatenate([self.found[index], new]), self.thresholds.capacity[index])
