"""Predicts what a round would cost, from the survey and the backend's unit costs."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.draws import block_length
from momenti_gpu.backends.lattice import fits_lattice
from momenti_gpu.backends.protocol import Backend, Traits
from momenti_gpu.backends.units import quorum_share
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.resources import StopSignal
from momenti_gpu.tasks.pairs import sizes
from momenti_gpu.tasks.pairs.guarantee import as_bytes, byte_match
from momenti_gpu.tasks.pairs.job import PairJob

from .survey import Survey

KEY_BYTES = (2, 4, 6, 8, 10, 12, 16, 20, 28)
TENSORING = (1, 2, 3, 4)
QUORUMS = (1, 2, 3, 4)
LATTICE_COST = 0.25  # It adds this share of a hash for each byte.
_LOG_RATIOS = np.linspace(-8, 6, 2801)
_MATCHES = byte_match([np.exp(_LOG_RATIOS), as_bytes(np.exp(_LOG_RATIOS))]).astype(np.float32)
_MATCHES[:, -1] = 1e-9


def quick_matches(ratio: Array) -> Array:
    """Looks P up for plain bytes and for the lattice, as (2, ...). The table is good enough to plan with."""
    places = np.rint((np.log(np.maximum(ratio, 1e-9)) - _LOG_RATIOS[0]) / (_LOG_RATIOS[1] - _LOG_RATIOS[0]))
    return _MATCHES.take(np.clip(places, 0, len(_LOG_RATIOS) - 1).astype(np.intp), axis=1)


class Counts(NamedTuple):
    """Expected work at one bucket width."""

    order: Array  # For each K, the dimensions with the fewest collisions come first.
    collisions: Array  # For each K, one table of each dimension has so many, in that order.
    merged: Array  # For each K and t, the last table has so many without tensoring.
    candidates: Array  # For each K, m and t, each surveyed pair becomes one with this chance.


class CostModel:
    """Plans lie on a grid, indexed [K, m, t] for each width."""

    def __init__(self, job: PairJob, backend: Backend, traits: Traits, survey: Survey, signal: StopSignal) -> None:
        self.job, self.backend, self.traits, self.survey, self.signal = job, backend, traits, survey, signal
        self.unit = traits.costs
        pinned = job.tuning
        self.key_bytes = np.array([pinned.key_bytes] if pinned.key_bytes else KEY_BYTES)
        self.tensoring = np.array(
            [pinned.tensoring] if pinned.tensoring else [m for m in TENSORING if m <= max(1, traits.max_tensoring)]
        )
        self.quorums = np.array([pinned.quorum] if pinned.quorum else [t for t in QUORUMS if t <= job.n_dims[-1]])
        # A pinned width is that of plain bytes. A K that takes the lattice has only the m that fit it.
        self.lattice = fits_lattice(self.key_bytes, self.tensoring[0]) & (pinned.width is None)
        self.possible = ~self.lattice[:, None] | fits_lattice(self.key_bytes[:, None], self.tensoring)  # [K, m]
        self.ascending = np.sort(survey.each, axis=1)
        # The cost of a candidate that is read in every dimension: what to expect of those that the survey missed.
        self.whole_candidate = self.unit.candidate + job.dims * (job.window * self.unit.value + self.unit.candidate)
        self._counts: dict[float, Counts] = {}
        self._counts_bytes = 4 * len(self.key_bytes) * len(self.tensoring) * len(self.quorums) * len(survey.a)

    def counts(self, width: float) -> Counts:
        """Returns the work that rounds of this bucket width would meet."""
        if width not in self._counts:
            if len(self._counts) * self._counts_bytes > sizes.PLANNING_BYTES / 2:
                self._counts.pop(max(self._counts))  # Thresholds fall, and widths with them.
            logs = np.log(quick_matches(self.survey.each.T / width))[self.lattice.astype(np.intp)]
            # The floor keeps float32 clear of denormals, which are slow.
            exponents = logs * (self.key_bytes // 2).astype(np.float32)[:, None, None]
            half = np.exp(np.maximum(exponents, -12))
            collisions = np.einsum("kdp,p->kd", half * half * (exponents > -12), self.survey.weights)
            half_miss = np.log1p(-np.minimum(half, 1 - 1e-6))[:, :, None]
            tensoring = self.tensoring.astype(np.float32)[:, None]
            # reached[t] is the chance of agreeing in at least t of the dimensions so far.
            shape = (self.quorums[-1] + 1, len(self.key_bytes), len(self.tensoring), logs.shape[2])
            reached = np.full(shape, 1e-20, np.float32)
            reached[0] = 1
            for dim in range(self.job.dims):
                self.signal.check()
                agrees = np.square(1 - np.exp(half_miss[:, dim] * tensoring))
                reached[1:] += (reached[:-1] - reached[1:]) * agrees
            order = np.argsort(collisions, axis=1, kind="stable")
            last = np.take_along_axis(exponents, order[:, : -self.quorums[-1] - 1 : -1, None], 1).cumsum(axis=1)
            merged = (
                np.exp(np.maximum(2 * last[:, np.minimum(self.quorums, self.job.dims) - 1], -40)) @ self.survey.weights
            )
            candidates = np.moveaxis(reached[self.quorums], 0, 2).astype(np.float32)
            self._counts[width] = Counts(order, np.take_along_axis(collisions, order, 1), merged, candidates)
        return self._counts[width]

    @cached_property
    def fixed_costs(self) -> Array:
        """Holds those of every plan, by [K, m, t]."""
        hashed = self.key_bytes * (1 + LATTICE_COST * self.lattice)
        return self.fixed_cost(hashed[:, None, None], self.tensoring[:, None], self.quorums)

    def fixed_cost(self, key_bytes: Array | int, tensoring: Array | int, quorum: Array | int) -> Array:
        """Prices hashing and sorting, which the data cannot change."""
        job, length = self.job, block_length(self.job)
        # Blocks are transformed sixteen at a time, and drawing a vector costs about as much as eight more.
        transformed = (16 * math.ceil(job.windows / (length - job.window + 1) / 16) + 8) * length
        hashing = self.unit.hash * transformed * job.dims * (key_bytes * tensoring + tensoring + 4)
        # A table reads one key of each window, and the wider a window's keys, the less of that is in cache.
        key = self.unit.key + self.unit.gather * np.minimum(job.dims * tensoring / 8, 12)
        sorting = key * job.windows * (job.dims - quorum + 1) * tensoring**2
        # On a small series the fixed overhead is capped. Otherwise the cheapest plan would be a single round with
        # buckets so wide that every pair collides.
        overhead = min(self.unit.unit, job.windows * job.dims * (12 * self.unit.hash + self.unit.key))
        return np.asarray(overhead + hashing + sorting)

    def round_work(self, width: float, thresholds: dict[int, float]) -> tuple[Array, Array, Array, Array]:
        """Predicts the collisions and their cost, and the candidates and theirs, each by [K, m, t]."""
        job, unit, counts = self.job, self.unit, self.counts(width)
        tensoring, quorums = self.tensoring[:, None, None], self.quorums[:, None]
        position = np.arange(job.dims)
        tables = tensoring**2 * (position <= job.dims - quorums)
        is_merged = (tensoring == 1) & (position == job.dims - quorums)
        halves = 2 * tensoring * (job.dims - 1 - position) * (quorums > 1) * ~is_merged
        collisions = np.where(is_merged, counts.merged[:, None, :, None], counts.collisions[:, None, None])
        members = job.windows * collisions / (collisions + 2 * job.windows)
        expanding = collisions * (unit.collision + unit.compare * halves * np.where(tensoring == 1, unit.tagging, 1))
        expanding += members * (unit.key + unit.gather * halves)
        # A candidate is screened in the dimensions that agree, and in all only if those fit their room.
        rooms = [
            [max(threshold * quorum_share(t, d) for d, threshold in thresholds.items())] for t in self.quorums.tolist()
        ]
        fits = np.array(rooms) >= np.cumsum(self.ascending, axis=1)[:, self.quorums - 1].T
        read = job.window * unit.value + unit.candidate / 3
        each = unit.candidate + 8 * job.dims * unit.gather + read * (np.minimum(quorums, 1.4) + fits * job.dims)
        weights = self.survey.weights
        return (
            (tables * collisions).sum(axis=-1),
            (tables * expanding).sum(axis=-1),
            np.einsum("kmtp,p->kmt", counts.candidates, weights.astype(np.float32)),
            np.einsum("kmtp,tp->kmt", counts.candidates, (each * weights).astype(np.float32)),
        )
