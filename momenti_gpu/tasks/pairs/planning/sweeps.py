"""Predicts what the sweep would cost, and how it is best done: by walking every diagonal, or by blocks."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.protocol import Backend, Traits
from momenti_gpu.backends.rounding import correlation_margin
from momenti_gpu.backends.units import Blocks, Thresholds, tile_side
from momenti_gpu.problem.arrays import Array
from momenti_gpu.tasks.pairs.job import PairJob
from momenti_gpu.tasks.shared.block_shapes import BlockChooser

from .survey import Survey

SPREAD_VECTORS = 4
PRECISE_UNITS = 5  # Making float64 terms costs about as much as the overhead of this many units.


class WalkChoice(NamedTuple):
    """How to sweep, and what all tiles would cost so."""

    cost: float
    blocks: Blocks | None
    precise: bool


class SweepModel:
    """One search's choices of a sweep."""

    def __init__(self, job: PairJob, backend: Backend, traits: Traits, survey: Survey) -> None:
        self.job, self.backend, self.unit, self.survey = job, backend, traits.costs, survey
        self._chooser = BlockChooser(job, backend, traits)

    def cheapest(self, thresholds: Thresholds, dim_threshold: float, left: float, stakes: float) -> WalkChoice:
        """Chooses the best blocks or the better of the two walks. `BlockChooser.cheapest` explains the arguments."""
        overhead = self.unit.unit * (1 + (self.job.windows / tile_side(self.job)) ** 2 / 2) / 2
        cost, precise = self._walking(thresholds)
        cost, blocks = self._chooser.cheapest(thresholds, dim_threshold, cost, left, stakes)
        return WalkChoice(overhead + cost, blocks, precise and not blocks)

    def _walking(self, thresholds: Thresholds) -> tuple[float, bool]:
        """Returns the cost of walking every diagonal, and whether that is in float64."""
        job, unit = self.job, self.unit
        limits = thresholds.limits(self.survey.a, self.survey.b).T
        walk = self._chooser.costs.walked_pairs * job.dims * (1 + 0.7 * job.window / tile_side(job))
        walk *= 1.075 + thresholds.n_dims[-1] / 50  # Ranking the dimensions adds this much.
        verifying = unit.candidate + thresholds.n_dims[-1] * job.window * unit.value / 8
        doubts = self._within_margin(thresholds.n_dims, limits, False) * verifying
        choices = [(walk * unit.cell + doubts, False)]
        if doubts > PRECISE_UNITS * unit.unit:
            doubts = self._within_margin(thresholds.n_dims, limits, True) * verifying
            choices.append((walk * unit.precise_cell + doubts + PRECISE_UNITS * unit.unit, True))
        return min(choices)

    def _within_margin(self, n_dims: tuple[int, ...], limits: Array, precise: bool) -> float:
        """Says how many pairs the sweep would verify only because its margin for rounding lets them through.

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
        """Estimates the (pairs, D) squared deviations of each surveyed pair's first window, in spans."""
        vectors = np.random.default_rng(0).standard_normal((SPREAD_VECTORS, self.job.window))
        if not len(self.survey.a):
            return self.survey.each
        sketch = self.backend.sketch(self.survey.a, vectors - vectors.mean(axis=1, keepdims=True))
        return np.nan_to_num(np.square(sketch / self.backend.summary.span).mean(axis=2).T)
