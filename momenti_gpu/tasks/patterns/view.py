"""The series as windows of one length see it: pooled to a few dozen points a window."""

from collections.abc import Generator
from typing import TypeAlias, TypeVar

import numpy as np

from momenti_gpu.backends.protocol import Needs
from momenti_gpu.backends.units import Likeness, Shortlist
from momenti_gpu.engine.workspace import Workspace
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import SMALLEST_STD, Job, Pooling
from momenti_gpu.tasks.shared.chance import GOLDEN, MOST_POINTS, Chance, Shapes, count_places, dot, pool_for

from .job import PatternJob

Returned = TypeVar("Returned")
Steps: TypeAlias = Generator[None, None, Returned]  # yields after each unit, and then returns

UNIT_BLOCKS = 1 << 19  # queries times blocks in one unit
UNIT_QUERIES = 256
LISTED = 1 << 22  # blocks that are kept for all the sets that grow together
SAMPLE_WINDOWS = (256, 2048)  # the least and the most that chance is measured on
PAIR_CAPACITY = 256  # that a round returns for one list
HOST_VALUES = 1 << 20  # that are read and worked on at once
HELD_VALUES = 1 << 21  # a series whose windows have no more is read once
CELLS_PER_VALUE = 3000  # the work on one pooled value costs about as much as so many swept cells
COVERED = 0.4  # share of a window that an earlier pattern must cover to claim it
LEAST_CENTRAL = 0.3  # of a pattern's energy lies in the middle four fifths of its window
LEAST_BENT = 0.03  # of it is left once the best straight line is taken out


class View:
    """It holds the workspace until the next one is opened. Starts count points, unless they are called rows."""

    def __init__(
        self, asked: PatternJob, window: int, workspace: Workspace, hashes: bool, is_rough: bool = False
    ) -> None:
        self.asked, self.window, self.workspace, self.signal = asked, window, workspace, workspace.signal
        self.pooling = pooling = Pooling(pool_for(window * (1 + is_rough)), tuple(asked.stretches))
        self.points = points = -(-window // pooling.rows)
        self.job = job = Job(
            offsets=tuple(pooling.points[np.searchsorted(asked.stretches, asked.offsets)].tolist()), dims=asked.dims,
            window=points, n_dims=asked.n_dims[:1], exclusion=asked.exclusion_for(window) // pooling.rows,
            min_std=asked.min_std, min_changes=max(1, asked.min_changes // pooling.rows), include=asked.include,
            normalize=asked.normalize, across=False, breaks=tuple(pooling.points[1:-1].tolist()),
            pooling=pooling if pooling.rows > 1 else None,
        )  # fmt: skip
        self.all_dims = np.arange(job.dims)
        self.block = min(job.exclusion // 2 + 1, max(1, points // 4))
        self._all: Shapes | None = None
        self._taken: list[tuple[Array, Array]] = []
        self.live = self.compared = self.rounds = self.units = 0
        if not job.windows:
            return
        self.backend = workspace.open(job, needs_of(asked, job.windows, hashes))
        self.live = self.backend.summary.live
        workspace.traits()
        self.places = count_places(self.live, points)
        if self.live and job.windows * job.dims * points <= HELD_VALUES:  # the last stands for those outside
            self._all = self.read(np.arange(job.windows + 1))
        if self.live:
            self.chance = Chance(
                self.read(self.spread(int(np.clip(HELD_VALUES // (job.dims * points), *SAMPLE_WINDOWS))))
            )

    def spread(self, count: int) -> Array:
        """The starts of up to so many live windows, spread evenly but at no fixed step, which a period could match."""
        edges = np.linspace(0, self.live, min(count, self.live) + 1).astype(np.int64)
        shares = (np.arange(len(edges) - 1) + self.asked.seed % 2**20) * GOLDEN % 1
        return self.backend.live_starts(edges[:-1] + (shares * np.diff(edges)).astype(np.int64))

    def read(self, starts: Array) -> Shapes:
        """The windows at an array of starts. Those outside the series, or over the end of a stretch, are unusable."""
        self.signal.check()
        if self._all is not None:
            return self._all.at(np.minimum(np.maximum(starts, -1), self.job.windows))
        distinct, places = np.unique(starts, return_inverse=True)
        inside = np.clip(distinct, 0, self.job.windows - 1)
        values = self.backend.read(inside)
        values[(inside != distinct) | (self.stretch(inside) != self.stretch(inside + self.points - 1))] = np.nan
        return Shapes.of(values, np.maximum(self.job.min_std, SMALLEST_STD)).at(places.reshape(starts.shape))

    def take(self, starts: Array, dims: Array) -> None:
        """Marks these windows as a pattern's, so that the search moves on to others."""
        self._taken.append((np.concatenate([[-2 * self.points], np.sort(starts), [2**62]]), dims))

    def taken(self, starts: Array) -> Array:
        """(..., D) whether a pattern already covers much of each window."""
        flags = np.zeros((*starts.shape, self.job.dims), bool)
        for own, dims in self._taken:
            after = np.searchsorted(own, starts).clip(1)
            shared = np.maximum(self.points - np.abs(own[np.array([after - 1, after])] - starts), 0).sum(axis=0)
            flags[..., dims] |= (shared > COVERED * self.points)[..., None]
        return flags

    def stretch(self, starts: Array) -> Array:
        """Which unbroken stretch each point lies in."""
        return np.searchsorted(self.pooling.points, starts, "right")

    def likeness(self, left: Shapes, right: Shapes) -> Array:
        """Their correlation in each dimension, as the unit `Likeness` defines it."""
        correlation = dot(left.shape, right.shape)
        if self.job.normalize:
            return correlation
        energies = np.where(left.scale * right.scale > 0, left.scale**2 + right.scale**2, np.inf)
        return (2 * correlation * left.scale * right.scale - (left.level - right.level) ** 2) / energies

    def weights(self, shapes: Array, dims: Array) -> Array:
        """The degrees of freedom of (..., dims, points) shapes, and 0 for those that frame no event."""
        line, edge = np.arange(self.points) - (self.points - 1) / 2, self.points // 10
        central = shapes[..., edge : self.points - edge]
        is_event = (dot(central, central) > LEAST_CENTRAL) & ((shapes @ line) ** 2 < (1 - LEAST_BENT) * (line @ line))
        return self.chance.freedom(shapes, dims) * is_event

    def shortlists(self, queries: Shapes, weights: Array, toll: float, keep: int) -> Steps[list[Shortlist]]:
        """For each query, the best window of each of the best `keep` blocks of the series."""
        windows, batch = self.job.windows, min(UNIT_QUERIES, len(weights))
        step = max(1, UNIT_BLOCKS // batch) * self.block
        units = [
            Likeness(*queries.at(slice(first, first + batch)), weights[first : first + batch], toll,
                     range(low, min(low + step, windows)), self.block, keep)
            for first in range(0, len(weights), batch)
            for low in range(0, windows, step)
        ]  # fmt: skip
        lists: list[Shortlist] = []
        for outcome, unit in zip(self.workspace.outcomes(units), units, strict=True):
            self.compared += len(unit.shapes) * len(unit.starts)
            if unit.starts.start:
                outcome = Shortlist(*map(np.hstack, zip(lists.pop(), outcome, strict=True))).best(keep)
            lists.append(outcome)
            self.units += 1
            yield
        return [Shortlist(*row) for each in lists for row in zip(*each, strict=True)]


def needs_of(job: PatternJob, windows: int, hashes: bool) -> Needs:
    """For a view with so many windows."""
    return Needs(
        CELLS_PER_VALUE * job.rows * job.dims * len(job.lengths), tensoring=int(hashes), capacity=PAIR_CAPACITY,
        likeness_blocks=min(UNIT_BLOCKS, UNIT_QUERIES * windows), host_bytes=_host_bytes(job),
    )  # fmt: skip


def _host_bytes(job: PatternJob) -> int:
    """The most that the search itself holds."""
    windows = (
        48 * max(HOST_VALUES, SAMPLE_WINDOWS[0] * job.dims * MOST_POINTS, job.dims * job.longest) + 24 * HELD_VALUES
    )
    chance = job.dims * 48 * MOST_POINTS**2 + 32 * job.dims**2
    return windows + chance + 32 * min(LISTED, 12 * job.rows) + (16 * job.dims + 40) * job.rows
