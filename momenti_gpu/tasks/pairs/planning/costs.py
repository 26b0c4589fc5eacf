"""Predicts what a round or a sweep would cost, from the survey and the backend's unit costs."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.draws import block_length
from momenti_gpu.backends.protocol import Backend, Traits
from momenti_gpu.backends.rounding import correlation_margin
from momenti_gpu.backends.units import Thresholds, pooled_window, tile_side
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.resources import StopSignal
from momenti_gpu.tasks.pairs import sizes
from momenti_gpu.tasks.pairs.guarantee import byte_match
from momenti_gpu.tasks.pairs.job import PairJob

from .survey import Survey

KEY_BYTES = (2, 4, 6, 8, 10, 12, 16, 20, 28)
TENSORING = (1, 2, 3, 4)
QUORUMS = (1, 2, 3, 4)
POOL_SAMPLE = 256  # surveyed pairs on which the pools are tried
SPREAD_VECTORS = 4
POOL_STEPS = (1, 2, 3, 4, 6, 8, 12)  # times the finest pool
PRECISE_UNITS = 5  # making float64 terms costs about as much as the overhead of this many units
FEWEST_MEANS = 8  # in a pooled window
_LOG_RATIOS = np.linspace(-9, 9, 721)
_BYTE_MATCH = byte_match(np.exp(_LOG_RATIOS))


def quick_byte_match(ratio: Array) -> Array:
    """P from a table: good enough to plan with."""
    return np.interp(np.log(np.maximum(ratio, 1e-9)), _LOG_RATIOS, _BYTE_MATCH, right=0.0)


class Counts(NamedTuple):
    """Expected work at one bucket width."""

    order: Array  # (K, D) dimensions, those with the fewest collisions first
    collisions: Array  # (K, D) in one table of each, in that order
    joined: Array  # (K, t) in the last table, without tensoring
    candidates: Array  # (K, m, t, pairs) chance that each surveyed pair becomes one


class WalkChoice(NamedTuple):
    """How to walk the tiles, and what a whole sweep would then cost."""

    cost: float
    pool: int
    precise: bool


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
        self.ascending = np.sort(survey.each, axis=1)
        # The cost of a candidate that is read in every dimension: what to expect of those that the survey missed.
        self.whole_candidate = self.unit.candidate + job.dims * (job.window * self.unit.value + self.unit.candidate)
        self._counts: dict[float, Counts] = {}
        self._counts_bytes = 4 * len(self.key_bytes) * len(self.tensoring) * len(self.quorums) * len(survey.a)

    def counts(self, width: float) -> Counts:
        """The work that rounds of this bucket width would meet."""
        if width not in self._counts:
            if len(self._counts) * self._counts_bytes > sizes.PLANNING_BYTES / 2:
                self._counts.pop(max(self._counts))  # thresholds fall, and widths with them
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
                self.signal.check()
                agrees = np.square(1 - np.exp(half_miss[:, dim] * tensoring))
                reached[1:] += (reached[:-1] - reached[1:]) * agrees
            order = np.argsort(collisions, axis=1, kind="stable")
            last = np.take_along_axis(exponents, order[:, : -self.quorums[-1] - 1 : -1, None], 1).cumsum(axis=1)
            joined = (
                np.exp(np.maximum(2 * last[:, np.minimum(self.quorums, self.job.dims) - 1], -40)) @ self.survey.weights
            )
            candidates = np.moveaxis(reached[self.quorums], 0, 2).astype(np.float32)
            self._counts[width] = Counts(order, np.take_along_axis(collisions, order, 1), joined, candidates)
        return self._counts[width]

    def fixed_cost(self, key_bytes: Array | int, tensoring: Array | int, quorum: Array | int) -> Array:
        """Hashing and sorting, which the data cannot change."""
        job, length = self.job, block_length(self.job)
        # Blocks are transformed sixteen at a time, and drawing a vector costs about as much as eight more.
        transformed = (16 * math.ceil(job.windows / (length - job.window + 1) / 16) + 8) * length
        hashing = self.unit.hash * transformed * job.dims * (key_bytes * tensoring + tensoring + 4)
        sorting = self.unit.key * job.windows * (job.dims - quorum + 1) * tensoring**2
        # On a small series the fixed overhead is capped. Otherwise the cheapest plan would be a single round with
        # buckets so wide that every pair collides.
        overhead = min(self.unit.unit, job.windows * job.dims * (12 * self.unit.hash + self.unit.key))
        return np.asarray(overhead + hashing + sorting)

    def round_work(self, width: float, threshold: float) -> tuple[Array, Array, Array, Array]:
        """[K, m, t] collisions and their cost, and candidates and theirs."""
        job, unit, counts = self.job, self.unit, self.counts(width)
        tensoring, quorums = self.tensoring[:, None, None], self.quorums[:, None]
        position = np.arange(job.dims)
        tables = tensoring**2 * (position <= job.dims - quorums)
        is_joined = (tensoring == 1) & (position == job.dims - quorums)
        halves = 2 * tensoring * (job.dims - 1 - position) * (quorums > 1) * ~is_joined
        collisions = np.where(is_joined, counts.joined[:, None, :, None], counts.collisions[:, None, None])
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

    def sweep_cost(self, thresholds: Thresholds) -> WalkChoice:
        """The cheapest way to sweep at these thresholds."""
        job, unit, side = self.job, self.unit, tile_side(self.job)
        live_share = min(1.0, 1.3 * self.backend.summary.live / job.windows)
        walk = job.pairs * live_share**2 * job.dims * unit.cell
        overhead = unit.unit * (1 + (job.windows / side) ** 2 / 2) / 2
        limits = thresholds.limits(self.survey.a, self.survey.b).T
        choosing = 0.15 + thresholds.n_dims[-1] / 25  # ranking the dimensions at every step, in plain walks
        ranking = 1 + self._second_look(limits / thresholds.n_dims) * choosing
        walks = {1: (0.0, walk * ranking * (1 + 0.7 * job.window / side))}  # the pooled walk's cost, and the full one's
        if self.traits.can_pool and len(self.survey.a) and walk > 50 * unit.unit:
            weights, preparing = self.survey.weights[self._pool_sample], job.windows * job.dims * 100 * unit.cell
            for pool, bounds in self._pooled_bounds.items():
                totals, limit = job.totals(bounds, thresholds.n_dims), limits[self._pool_sample]
                passing, near = (
                    np.average((totals < level).any(axis=1), weights=weights) for level in (limit, 1.25 * limit)
                )
                coarse = (1.2 * ranking + min(2.0, 300 * near)) * (1 + (job.window / 2 + 32 * pool) / side) / pool
                # One pair that passes brings a group of diagonals, a chunk of rows and a restart with it.
                fine = min(1.5, passing * (20 + job.window / (4 * pool)))
                walks[pool] = walk * coarse + preparing, walk * fine
        verifying = unit.candidate + thresholds.n_dims[-1] * job.window * unit.value
        choices = []
        for precise in (False, True):
            slowing = unit.precise_cell / unit.cell if precise else 1
            doubts = self._within_margin(thresholds.n_dims, limits, precise) * verifying
            choices += [
                WalkChoice(
                    overhead + coarse + fine * slowing + doubts + PRECISE_UNITS * unit.unit * precise, pool, precise
                )
                for pool, (coarse, fine) in walks.items()
            ]
            if doubts < PRECISE_UNITS * unit.unit:
                break
        return min(choices)

    def _within_margin(self, n_dims: tuple[int, ...], limits: Array, precise: bool) -> float:
        """How many pairs the sweep would verify only because its margin for rounding lets them through.

        Where all windows are nearly alike, as in a meter's readings, that is every pair in float32.
        """
        job, survey = self.job, self.survey
        totals = job.totals(survey.each, n_dims)
        # A tile keeps only its best few pairs, so it soon prunes at about the best that the survey saw.
        limits = np.minimum(limits, totals.min(axis=0, where=totals < limits, initial=np.inf))
        scale = 1.0 if job.normalize else self.backend.summary.span
        slack = 2 * correlation_margin(job.window, precise) * (job.window if job.normalize else self._energies)
        bounds = job.totals(scale * np.sqrt(np.maximum(np.square(survey.each / scale) - slack, 0)), n_dims)
        # The survey is too sparse to see the best pair's own neighbours. In a walk, a shift of s rows costs about
        # s / w in correlation, so a square of them lies within the margin.
        neighbours = (4 * correlation_margin(job.window, precise) * job.window) ** 2
        return neighbours + float(survey.weights[((bounds < limits) & (totals > limits)).any(axis=1)].sum())

    @cached_property
    def _energies(self) -> Array:
        """(pairs, D) about the squared deviations of each surveyed pair's first window, in spans."""
        vectors = np.random.default_rng(0).standard_normal((SPREAD_VECTORS, self.job.window))
        if not len(self.survey.a):
            return self.survey.each
        sketch = self.backend.sketch(self.survey.a, vectors - vectors.mean(axis=1, keepdims=True))
        return np.nan_to_num(np.square(sketch / self.backend.summary.span).mean(axis=2).T)

    def _second_look(self, best_limits: Array) -> float:
        """The share of steps that their best dimension does not rule out."""
        if not len(best_limits):
            return 0.0
        passing = self.ascending[:, 0] < best_limits.max(axis=1)
        return min(1.0, 10 * float(np.average(passing, weights=self.survey.weights)))

    @cached_property
    def _pool_sample(self) -> Array:
        """The surveyed pairs on which the pools are tried."""
        return np.arange(0, len(self.survey.a), -(-len(self.survey.a) // POOL_SAMPLE))

    @cached_property
    def _pooled_bounds(self) -> dict[int, Array]:
        """For each pool, about what its walk would know of the surveyed pairs' distances."""
        window, finest = self.job.window, max(2, self.job.window // 80)
        pools = [finest * step for step in POOL_STEPS if pooled_window(window, finest * step) >= FEWEST_MEANS]
        if not pools:
            return {}
        runs = (np.arange(window) // finest == np.arange(window // finest)[:, None]).astype(float)
        bounds = {pool: np.empty((len(self._pool_sample), self.job.dims)) for pool in pools}
        step = max(1, sizes.PIECE_VALUES // (len(runs) * self.job.dims))
        for low in range(0, len(self._pool_sample), step):
            self.signal.check()
            chosen = self._pool_sample[low : low + step]
            starts = np.concatenate([self.survey.a[chosen], self.survey.b[chosen]])
            sums = self.backend.sketch(starts, runs).T.astype(np.float32, copy=False)
            for pool in pools:
                bounds[pool][low : low + step] = _pooled_bound(sums, window, pool, pool // finest)
        return bounds


def _pooled_bound(sums: Array, window: int, pool: int, runs: int) -> Array:
    """(pairs, D) from the (short runs, all a and then all b, D) sums of their windows. A pool has so many runs."""
    count = pooled_window(window, pool)
    core = (
        sums[(len(sums) - runs * count) // 2 :][: runs * count].reshape(count, runs, 2, -1, sums.shape[2]).sum(axis=1)
    )
    core -= core.mean(axis=0)
    norms = np.sqrt(np.einsum("mspd,mspd->spd", core, core)).prod(axis=0)
    apart = norms * (1 - correlation_margin(count)) - np.einsum("mpd,mpd->pd", core[:, 0], core[:, 1])
    # A pool answers for the largest of its windows, and the sample has seen only one of them.
    squares = 2 * apart / pool * (1 - pool / window)
    return np.sqrt(np.where(np.isnan(squares), np.inf, np.maximum(squares, 0)))
