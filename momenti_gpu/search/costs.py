"""Predicts what a round or a sweep would cost, from the survey and the backend's unit costs."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..backends.draws import block_length
from ..backends.protocol import GROUP, Backend, Bar, tile_side
from ..job import Array, Job
from .guarantee import byte_match
from .survey import Survey

KEY_BYTES = (2, 4, 6, 8, 10, 12, 16, 20, 28)
TENSORING = (1, 2, 3, 4)
QUORUMS = (1, 2, 3, 4)
STRIDE_PAIRS = 192
_LOG_RATIOS = np.linspace(-9, 9, 721)
_BYTE_MATCH = byte_match(np.exp(_LOG_RATIOS))


def quick_byte_match(ratio: Array) -> Array:
    """P from a table: good enough to plan with."""
    return np.interp(np.log(np.maximum(ratio, 1e-9)), _LOG_RATIOS, _BYTE_MATCH, right=0.0)


class Counts(NamedTuple):
    """Expected work at one bucket width."""

    order: Array  # (K, D) dimensions, least crowded first
    collisions: Array  # (K, D) in one table of each, in that order
    candidates: Array  # (K, m, t, pairs) chance that each surveyed pair becomes one


class CostModel:
    """Plans lie on a grid, indexed [K, m, t] for each width."""

    def __init__(self, job: Job, backend: Backend, survey: Survey) -> None:
        self.job, self.backend, self.survey, self.unit = job, backend, survey, backend.costs
        pinned = job.tuning
        self.key_bytes = np.array([pinned.key_bytes] if pinned.key_bytes else KEY_BYTES)
        self.tensoring = np.array(
            [pinned.tensoring] if pinned.tensoring else [m for m in TENSORING if m <= max(1, backend.max_tensoring)]
        )
        self.quorums = np.array([pinned.quorum] if pinned.quorum else [t for t in QUORUMS if t <= job.n_dims[-1]])
        self.ascending = np.sort(survey.each, axis=1)
        # One that is read in every dimension, as those are that the survey did not foresee.
        self.whole_candidate = self.unit.candidate + job.dims * (job.window * self.unit.value + self.unit.candidate)
        self._counts: dict[float, Counts] = {}

    def counts(self, width: float) -> Counts:
        if width not in self._counts:
            byte = quick_byte_match(self.survey.each.T / width).astype(np.float32)
            # The floor keeps float32 clear of denormals, which are slow.
            exponents = np.log(np.maximum(byte, 1e-9)) * (self.key_bytes // 2).astype(np.float32)[:, None, None]
            half = np.exp(np.maximum(exponents, -12))
            collisions = np.einsum("kdp,p->kd", half * half * (exponents > -12), self.survey.weights)
            half_miss = np.log1p(-np.minimum(half, 1 - 1e-6))[:, :, None]
            tensoring = self.tensoring.astype(np.float32)[:, None]
            # reached[t] is the chance of agreeing in at least t of the dimensions so far.
            shape = (self.quorums[-1] + 1, len(self.key_bytes), len(self.tensoring), byte.shape[1])
            reached = np.full(shape, 1e-20, np.float32)
            reached[0] = 1
            for dim in range(self.job.dims):
                agrees = np.square(1 - np.exp(half_miss[:, dim] * tensoring))
                reached[1:] += (reached[:-1] - reached[1:]) * agrees
            order = np.argsort(collisions, axis=1, kind="stable")
            candidates = np.moveaxis(reached[self.quorums], 0, 2).astype(np.float32)
            self._counts[width] = Counts(order, np.take_along_axis(collisions, order, 1), candidates)
        return self._counts[width]

    def fixed_cost(self, key_bytes: Array | int, tensoring: Array | int, quorum: Array | int) -> Array:
        """Hashing and sorting, which the data cannot change."""
        job, length = self.job, block_length(self.job)
        # Blocks are transformed sixteen at a time, and drawing a vector costs about as much as eight more.
        transformed = (16 * math.ceil(job.windows / (length - job.window + 1) / 16) + 8) * length
        hashing = self.unit.hash * transformed * job.dims * (key_bytes * tensoring + tensoring + 4)
        sorting = self.unit.key * job.windows * (job.dims - quorum + 1) * tensoring**2
        # Overhead alone would justify one round that verifies every pair of a small series, which is no hashing.
        overhead = min(self.unit.unit, job.windows * job.dims * (12 * self.unit.hash + self.unit.key))
        return np.asarray(overhead + hashing + sorting)

    def round_work(self, width: float, threshold: float) -> tuple[Array, Array, Array, Array]:
        """[K, m, t] collisions and their cost, and candidates and theirs."""
        job, unit, counts = self.job, self.unit, self.counts(width)
        tensoring, quorums = self.tensoring[:, None, None], self.quorums[:, None]
        position = np.arange(job.dims)
        tables = tensoring**2 * (position <= job.dims - quorums)
        halves = 2 * tensoring * (job.dims - 1 - position) * (quorums > 1)
        collisions = counts.collisions[:, None, None]
        members = job.windows * collisions / (collisions + 2 * job.windows)
        expanding = collisions * (unit.collision + unit.compare * halves)
        expanding += members * (unit.key + unit.gather * halves)
        # A candidate is screened in the dimensions that agree, and in all only if those fit the threshold.
        fits = threshold >= np.cumsum(self.ascending, axis=1)[:, self.quorums - 1].T
        read = job.window * unit.value + unit.candidate / 3
        each = unit.candidate + job.dims * unit.gather + read * (np.minimum(quorums, 2) + fits * job.dims)
        weights = self.survey.weights
        return (
            (tables * collisions).sum(axis=-1),
            (tables * expanding).sum(axis=-1),
            np.einsum("kmtp,p->kmt", counts.candidates, weights.astype(np.float32)),
            np.einsum("kmtp,tp->kmt", counts.candidates, (each * weights).astype(np.float32)),
        )

    def sweep_cost(self, bar: Bar) -> tuple[float, int]:
        """The cost of a whole sweep at its best stride, and that stride."""
        job, unit = self.job, self.unit
        live_share = min(1.0, 1.3 * self.backend.summary.live / job.windows)
        side = tile_side(job)
        walk = job.pairs * live_share**2 * job.dims * unit.cell * (1 + 0.7 * job.window / side)
        overhead = unit.unit * (1 + (job.windows / side) ** 2 / 2) / 2
        limits = bar.limits(self.survey.a, self.survey.b).T
        choosing = 0.15 + bar.n_dims[-1] / 25  # ranking the dimensions at every step, in plain walks
        choices = [(walk * (1 + self._second_look(limits / bar.n_dims) * choosing), 1)]
        if self.backend.max_stride > 1 and len(self.survey.a) and walk > 50 * unit.unit:
            weights = self.survey.weights[self._stride_sample]
            for stride, slack in self._slacks.items():
                with np.errstate(invalid="ignore"):
                    bounds = np.fmax(self.survey.each[self._stride_sample] - slack, 0)
                passes = (job.totals(bounds, bar.n_dims) < limits[self._stride_sample]).any(axis=1)
                # One pair that passes drags a whole group of diagonals and a chunk of rows with it.
                walked = min(1.0, 3 * np.average(passes, weights=weights))
                coarse = 1.0 + choosing
                preparing = job.windows * job.dims * stride * 10 * unit.cell
                choices.append((walk * (coarse / stride + 2 * walked) + preparing, stride))
        cost, stride = min(choices)
        return cost + overhead, stride

    def _second_look(self, reaches: Array) -> float:
        """The share of steps that their best dimension does not rule out."""
        if not len(reaches):
            return 0.0
        return min(1.0, 10 * float(np.average(self.ascending[:, 0] < reaches.max(axis=1), weights=self.survey.weights)))

    @cached_property
    def _stride_sample(self) -> Array:
        return np.arange(0, len(self.survey.a), max(1, len(self.survey.a) // STRIDE_PAIRS))

    @cached_property
    def _slacks(self) -> dict[int, Array]:
        """For each stride, roughly how far a surveyed window lies from the neighbours that it stands for."""
        b, slacks = self.survey.b[self._stride_sample], {}
        for stride in (4, 8, 16, GROUP):
            if stride <= self.backend.max_stride:
                slacks[stride] = 1.1 * self.backend.distances(np.maximum(b - stride // 2, 0), b)
                slacks[stride][~np.isfinite(self.survey.each[self._stride_sample])] = 0
        return slacks
