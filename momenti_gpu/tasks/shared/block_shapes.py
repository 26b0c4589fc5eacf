"""Chooses the shape of the sweep's blocks, by trying shapes on a sample. The choice changes speed and never an answer.

Large blocks are few but their bound is loose, so many are left standing and must be looked into. How many depends on
the data and the threshold, and is counted on a sample. The rest of the cost is known beforehand (block_costs.py).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from momenti_gpu.backends.protocol import Backend, Traits
from momenti_gpu.backends.units import (
    BATCH_VALUES,
    MOST_MEANS,
    MOST_STRIDE,
    TRIED_CORES,
    Blocks,
    Goal,
    NearestPartners,
    tile_side,
)
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job

from .block_costs import TRIED_BATCH, TRIED_PLACES, BlockCosts

SAMPLE_STREAM = 1 << 41  # No round has this number.
SAMPLE_STARTS = (64, 2048)  # A trial has between so many starts on each side.
TRIAL_BYTES = 6_000_000
TRIAL_SHARE, TRIALS_SHARE = 0.002, 0.04  # One trial, and all of one choice, may take this share of the sweep's cost.
NEIGHBOUR_RATIO = 1.5  # A neighbouring shape differs by this factor in one of its sizes.
FEWEST_MEANS = 4
BATCH_SIZES = (2048, 32_768)  # A larger batch makes tighter bundles, but more of it lies outside a tile.
FEW_OPENED = 0.15  # Bundles are tried only if they would win with this share of them opened.
MOST_OPENED = 0.3  # With more opened, only neighbours in time are alike, and a larger batch would not help.
LOYALTY = 1.06  # The samples are noisy, so another shape must be this much better than the one in use.
SAME_THRESHOLD = 0.85  # A threshold that has moved by less than this ratio is not worth new cores.
# Each rung is the means, the rows as a share of a window, and the stride as a share of a pool. They go from the loosest
# bound to the tightest, because a climb from a shape that rules nothing out would find no slope.
LADDER = ((16, 0.22, 0.35), (20, 0.22, 0.1), (32, 0.14, 0.15), (64, 0.08, 0.1), (128, 0.04, 0.05))
BUNDLED_LADDER = ((24, 0.14), (48, 0.2))  # Bundles have a stride of 1, and cost much the same with more means.


@dataclass
class _Contest:
    """One choice while it is being made. The first four fields are arguments of `cheapest`."""

    goal: Goal
    dim_threshold: float
    left: float
    stakes: float
    cost: float  # The best so far would take this much for all tiles.
    best: Blocks | None = None
    spent: float = 0.0
    tried: set[Blocks] = field(default_factory=set)

    @property
    def budget(self) -> float:
        """Says what all of its trials may cost."""
        return TRIALS_SHARE * min(self.cost * self.left, self.stakes)


class BlockChooser:
    """It remembers its last choice, whose cores are made already."""

    def __init__(self, job: Job, backend: Backend, traits: Traits) -> None:
        self.job, self.backend, self.traits, self.costs = job, backend, traits, BlockCosts(job, backend, traits)
        self._last: Blocks | None = None
        self._last_threshold = math.inf
        self._samples: dict[int, list[Array]] = {}
        self._opened_share, self._opened_threshold = 1.0, math.inf  # These are from the last trial of bundles.

    def cheapest(
        self, goal: Goal, dim_threshold: float, walking: float, left: float, stakes: float
    ) -> tuple[float, Blocks | None]:
        """Returns the least cost of all tiles, and its blocks: None if no shape beats `walking`.

        `dim_threshold` is what a pair must beat in an average dimension, and `left` the share of the tiles that remain.
        Trials take a small share of their cost, or of `stakes` if that is less.
        """
        least = 8 * self.traits.costs.unit + self.traits.costs.loading
        if not self.traits.has_blocks or walking < least or self.backend.summary.live < 2:
            return walking, None
        contest, last = _Contest(goal, dim_threshold, left, stakes, walking), self._last
        if last and last.batch:
            self._count_opened(contest, last)
        keeps_last = last and 0.6 < dim_threshold / last.tight_at < 8 and self._try(contest, last)
        if keeps_last and dim_threshold > 1.3 * self._last_threshold:
            return contest.cost, contest.best  # A threshold that has leapt is a first guess, and will soon fall.
        if not contest.best or dim_threshold < 0.8 * contest.best.tight_at:
            for means, rows, stride in LADDER:
                pool = (1 - rows) * self.job.window / means
                self._try(contest, self._rounded(pool, rows * self.job.window, stride * pool, dim_threshold))
        self._climb(contest)
        if contest.best and not contest.best.batch and self._try_bundles(contest):
            contest.spent /= 2
            self._climb(contest)
        self._last, self._last_threshold = contest.best, dim_threshold
        return contest.cost, contest.best

    def _try(self, contest: _Contest, blocks: Blocks | None) -> bool:
        """Counts on a sample what this shape leaves standing. Returns whether it is the new best."""
        last = self._last
        if blocks and last and _are_near(contest.dim_threshold, last.tight_at):
            blocks = last if blocks._replace(tight_at=last.tight_at) == last else blocks
        if not blocks or blocks in contest.tried:
            return False
        if (known := self._known_cost(blocks, contest.left)) > 0.95 * contest.cost:
            return False
        size = self._sample_size(blocks, min(min(contest.cost, 4 * known) * contest.left, contest.stakes))
        standing = self.backend.try_blocks(blocks._replace(batch=0), contest.goal, *self._sample(size))
        contest.tried.add(blocks)
        contest.spent += self.costs.trial(blocks, size)
        cost = known + self.costs.refining(blocks, contest.goal, standing + 0.5 / size**2)
        is_against_last = contest.best and contest.best == last and contest.left < 1
        if is_better := cost * (LOYALTY if is_against_last else 1) < contest.cost:
            contest.cost, contest.best = cost, blocks
        return is_better

    def _climb(self, contest: _Contest) -> None:
        """Moves to a better neighbour of the best shape, for as long as there is one and the budget lasts."""
        while contest.best and contest.spent < contest.budget:
            is_loose = contest.cost > 1.4 * self._known_cost(contest.best, contest.left)
            neighbours = self._neighbours(contest.best, contest.dim_threshold, is_loose)
            if not any(self._try(contest, blocks) for blocks in neighbours):
                break

    def _try_bundles(self, contest: _Contest) -> bool:
        """Tries shapes with bundles, if few of those would be opened. Returns whether one is the new best."""
        if isinstance(contest.goal, NearestPartners) or not (
            self.traits.has_bundles and self.backend.traits.has_bundles
        ):
            return False
        window, rounded = self.job.window, partial(self._rounded, tight_at=contest.dim_threshold, bundled=True)
        ladder = [
            *filter(None, (rounded((1 - rows) * window / means, rows * window, 1) for means, rows in BUNDLED_LADDER))
        ]
        if not (ladder and self._count_opened(contest, ladder[0]) and self._opened_share < MOST_OPENED):
            return False
        return sum(self._try(contest, blocks) for blocks in ladder) > 0

    def _count_opened(self, contest: _Contest, blocks: Blocks) -> bool:
        """Brings the share of opened bundles up to date, if that is worth a trial. Returns whether it is up to date.

        The share follows the threshold but depends little on the shape, so one trial serves all shapes.
        """
        if not _are_near(contest.dim_threshold, self._opened_threshold):
            is_dear = TRIED_CORES * self.costs.core(blocks) > contest.budget
            if is_dear or self._known_cost(blocks, contest.left, FEW_OPENED) > contest.cost:
                return False
            batches = (np.array(TRIED_PLACES) * self.job.windows).astype(np.int64)
            tried = blocks._replace(batch=TRIED_BATCH, tight_at=contest.dim_threshold)
            self._opened_share = self.backend.try_blocks(tried, contest.goal, self._sample(256)[0], batches)
            self._opened_threshold = contest.dim_threshold
        return True

    def _known_cost(self, blocks: Blocks, left: float, opened: float | None = None) -> float:
        """Prices all but the refining. New cores must be repaid by the tiles that are left."""
        cores = 2 * self.traits.costs.unit + self.job.windows * self.costs.core(blocks)
        return self.costs.bounding(blocks, opened or self._opened_share) + cores / left * (blocks != self._last)

    def _rounded(
        self, pool: float, rows: float, stride: float, tight_at: float, bundled: bool = False
    ) -> Blocks | None:
        """Gives the nearest shape that kernels can take, or None if the window is too short for it."""
        window = self.job.window
        length = window + 1 - max(2.0, min(rows, window / 2))
        pool = max(1, round(pool), math.ceil(0.8 * length / MOST_MEANS))
        means = min(2 * round(length / pool / 2), MOST_MEANS, (window - 1) // pool // 2 * 2)
        if means < FEWEST_MEANS:
            return None
        if not bundled:
            return Blocks(pool, means, max(1, min(round(stride), 2 * pool, MOST_STRIDE)), tight_at)
        most = min(tile_side(self.job), BATCH_VALUES / (self.job.dims * (means + 1) + 15))
        batch = min(2 ** math.floor(math.log2(most)), BATCH_SIZES[1])
        return Blocks(pool, means, 1, tight_at, batch) if batch >= BATCH_SIZES[0] else None

    def _neighbours(self, blocks: Blocks, tight_at: float, is_loose: bool) -> Iterator[Blocks | None]:
        """Yields the tighter ones first if this shape is loose, and otherwise the cheaper ones."""
        pool, rows, stride = blocks.pool, blocks.rows(self.job.window), blocks.stride
        rounded = partial(self._rounded, tight_at=tight_at, bundled=blocks.batch > 0)
        for move in (_shrunk, _grown) if is_loose else (_grown, _shrunk):
            for other in (
                rounded(pool, rows, move(stride, 1)),
                rounded(pool, move(rows, 2 * pool), stride),
                rounded(move(pool, 1), rows, stride),
                # With the most means already, fewer rows can be had only from longer pools.
                rounded(pool + 1, move(rows, 2), stride) if move is _shrunk and blocks.means == MOST_MEANS else None,
            ):
                if other and other[:3] != blocks[:3]:
                    yield other

    def _sample_size(self, blocks: Blocks, cost: float) -> int:
        """Gives the most starts that a sweep of this cost can afford for one trial."""
        most = min(SAMPLE_STARTS[1], TRIAL_BYTES // (6 * self.job.dims * (blocks.means + 16)))
        size, allowed = max(8, min(SAMPLE_STARTS[0], most)), TRIAL_SHARE * cost + self.traits.costs.unit / 4
        while 2 * size <= most and self.costs.trial(blocks, 2 * size) < allowed:
            size *= 2
        return size

    def _sample(self, size: int) -> list[Array]:
        """Draws starts for both sides, one from each of `size` equal stretches. Every shape is tried on the same."""
        if size not in self._samples:
            places = np.arange(size) + np.random.default_rng(SAMPLE_STREAM).random((2, size))
            self._samples[size] = list((places * (self.job.windows / size)).astype(np.int64))
        return self._samples[size]


def _are_near(one: float, other: float) -> bool:
    return SAME_THRESHOLD < one / other < 1 / SAME_THRESHOLD


def _grown(value: float, least_change: float) -> float:
    return max(value * NEIGHBOUR_RATIO, value + least_change)


def _shrunk(value: float, least_change: float) -> float:
    return min(value / NEIGHBOUR_RATIO, value - least_change)
