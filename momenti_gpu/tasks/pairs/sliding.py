"""Slides new motifs to the bottom of their valleys, which lowers the threshold for almost nothing.

The naive search waits for a unit to meet a better pair. Trying a few dozen neighbours halves its time on smooth series.
"""

import numpy as np

from momenti_gpu.backends.protocol import Backend
from momenti_gpu.backends.units import make_pairs
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.resources import StopSignal

from . import sizes
from .motif_list import MotifList

PASSES = 6


class Slider:
    """Tries the neighbours of each new motif, along its diagonal and across it."""

    def __init__(self, job: Job, backend: Backend, signal: StopSignal) -> None:
        self.job, self.backend, self.signal = job, backend, signal
        self.visited: set[tuple[int, int]] = set()
        shifts = np.unique(np.geomspace(1, max(2, job.window / 2), 8).round().astype(int))
        along = [(shift, shift) for shift in shifts]
        across = [move for shift in shifts[:4] for move in ((0, shift), (shift, 0))]
        self.moves = np.concatenate([along, across, np.negative(along), np.negative(across)])

    def offer(self, lists: list[MotifList], a: Array, b: Array, each: Array, only_gains: bool = False) -> None:
        """Adds pairs, with their (pairs, D) distances, to each list's candidates; or only those that beat its k-th."""
        totals = self.job.totals(each, tuple(motif_list.n_dims for motif_list in lists))
        for motif_list, distances in zip(lists, totals.T, strict=True):
            kept = distances <= (motif_list.top.last_distance if only_gains else np.inf)
            if kept.any():
                motif_list.adopt(motif_list.top.plus(make_pairs(distances[kept], a[kept], b[kept]), self.signal))

    def slide(self, lists: list[MotifList]) -> int:
        """Returns the number of distances that it computed."""
        computed = 0
        for _ in range(PASSES):
            fresh = {
                (motif.a, motif.b)
                for motif_list in lists
                for motif in motif_list.top.motifs
                if motif.distance > 4 * motif_list.tie
            } - self.visited
            if not fresh:
                break
            self.visited |= fresh
            centres, at_once = (
                np.array(sorted(fresh)),
                max(1, sizes.PIECE_VALUES // (len(self.moves) * (self.job.dims + 8))),
            )
            for low in range(0, len(centres), at_once):
                self.signal.check()
                a, b = (centres[low : low + at_once, None] + self.moves).reshape(-1, 2).T
                inside = (np.minimum(a, b) >= 0) & (np.maximum(a, b) < self.job.windows)
                a, b = a[inside], b[inside]
                counts = b >= self.job.first_partner(a)
                self.offer(lists, a[counts], b[counts], self.backend.distances(a[counts], b[counts]), only_gains=True)
                computed += int(counts.sum())
        return computed
