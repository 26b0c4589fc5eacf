"""Chooses the shape of the sweep's blocks, by trying shapes on a sample. The choice changes speed and never an answer.

Large blocks are few but their bound is loose, so many are left standing and must be looked into. How many depends on
the data and the threshold, and is counted on a sample. The rest of the cost is known beforehand.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from momenti_gpu.backends.protocol import Backend, Traits
from momenti_gpu.backends.units import (
    BUNDLE,
    CRATE_VALUES,
    MOST_MEANS,
    MOST_STEP,
    TRIED_CORES,
    Blocks,
    Thresholds,
    tile_side,
)
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job

SAMPLE_STREAM = 1 << 41  # no round has this number
SAMPLE_STARTS = (64, 2048)  # least and most on each side
TRIAL_BYTES = 6_000_000  # of the cores of a trial
TRIAL_SHARE = 0.002  # of the sweep's cost, for one trial,
TRIALS_SHARE = 0.04  # and for all of one choice
STRIDE = 1.5  # from a shape to its neighbours
WALKED_ROW = 30  # one row of a run costs about as much as reading so many values
FEWEST_MEANS = 4
CRATE_SIZES = (2048, 32_768)  # a larger crate has closer likes, but more of it lies outside a tile
CRATE_GAIN = 0.4  # the share of bundles to open falls as the crate's size to this power
TRIED_PLACES = (0.2, 0.4, 0.6, 0.8)
TRIED_CRATE = TRIED_CORES // len(TRIED_PLACES)
FEW_OPENED = 0.15  # of the bundles of such a crate. Unless that would win, no trial is made
MOST_OPENED = 0.3  # with more, likes are only neighbours in time, and a larger crate would hold no closer ones
BUNDLING = 150  # sorting one start into a bundle costs as much as describing so many means
OPENING = 4  # each member of an opened bundle costs so many blocks more than a plain core
LOYALTY = 1.06  # the samples are noisy, so another shape must be this much better than the one in use
SAME_REACH = 0.85  # within this ratio, cores are not worth making again for the reach alone
STRETCH_PROBE = 16  # live windows, among which a break is looked for
STRETCH_ROWS = 96  # that a walk takes in around a stretch of live windows
# Means, rows as a share of a window, and step as a share of a pool: from the loosest bound to the tightest. A climb
# from a shape that rules nothing out would find no slope.
LADDER = ((16, 0.22, 0.35), (20, 0.22, 0.1), (32, 0.14, 0.15), (64, 0.08, 0.1), (128, 0.04, 0.05))
BUNDLED_LADDER = ((24, 0.14), (48, 0.2))  # means and rows. Opening a bundle costs much the same with more means


class BlockChooser:
    """It remembers its last choice, whose cores are made already."""

    def __init__(self, job: Job, backend: Backend, traits: Traits) -> None:
        self.job, self.backend, self.traits, self.unit = job, backend, traits, traits.costs
        self.live_pairs = job.pairs * min(1.0, _walked_windows(job, backend) / job.windows) ** 2
        self._last: Blocks | None = None
        self._reach = math.inf
        self._samples: dict[int, list[Array]] = {}
        self._opened = (math.inf, 1.0)  # at this reach, this share of the bundles had to be opened

    def cheapest(
        self, thresholds: Thresholds, reach: float, walking: float, left: float, stakes: float
    ) -> tuple[float, Blocks | None]:
        """The least cost of all tiles, and its blocks: None if no shape beats `walking`.

        `left` of the tiles remain. Trials take a small share of their cost, or of `stakes` if that is less.
        """
        if not self.traits.has_blocks or walking < 8 * self.unit.unit or self.backend.summary.live < 2:
            return walking, None
        least, best, tried, spent = walking, None, set(), 0.0

        def attempt(blocks: Blocks | None) -> bool:
            nonlocal least, best, spent
            if blocks and (last := self._last) and SAME_REACH < reach / last.reach < 1 / SAME_REACH:
                blocks = last if blocks._replace(reach=last.reach) == last else blocks
            if blocks is None or blocks in tried or (known := self._known_cost(blocks, left)) > 0.95 * least:
                return False
            tried.add(blocks)
            size = self._sample_size(blocks, min(min(least, 4 * known) * left, stakes))
            standing = self.backend.try_blocks(blocks._replace(crate=0), thresholds, *self._sample(size))
            standing += 0.5 / size**2
            spent += self._trial_cost(blocks, size)
            cost = known + standing * self._count(blocks) * self._standing_cost(blocks, thresholds, standing)
            if is_better := cost * (LOYALTY if best and best == self._last and left < 1 else 1) < least:
                least, best = cost, blocks
            return is_better

        def climb() -> None:
            while best and spent < TRIALS_SHARE * min(least * left, stakes):
                if not any(map(attempt, self._neighbours(best, reach, least > 1.4 * self._known_cost(best, left)))):
                    break

        if self._last and self._last.crate:  # the share that is opened follows the threshold
            self._count_opened(self._last, thresholds, reach, walking, left, stakes)
        if self._last and 0.6 < reach / self._last.reach < 8 and attempt(self._last) and reach > 1.3 * self._reach:
            return least, best  # a threshold that has leapt is a first guess at a new rank, and will soon fall
        self._reach = reach
        for means, rows, step in LADDER if not best or reach < 0.8 * best.reach else ():
            pool = (1 - rows) * self.job.window / means
            attempt(self._rounded(pool, rows * self.job.window, step * pool, reach))
        climb()
        if best and not best.crate and sum(map(attempt, self._bundled_ladder(thresholds, reach, least, left, stakes))):
            spent /= 2
            climb()
        self._last = best
        return least, best

    def _bundled_ladder(
        self, thresholds: Thresholds, reach: float, cost: float, left: float, stakes: float
    ) -> list[Blocks]:
        """Shapes to set against plain ones of this cost, if few of their bundles would be opened."""
        window = self.job.window
        if thresholds.floor is not None or not (self.traits.has_bundles and self.backend.traits.has_bundles):
            return []
        shapes = (
            self._rounded((1 - rows) * window / means, rows * window, 1, reach, True) for means, rows in BUNDLED_LADDER
        )
        ladder = [blocks for blocks in shapes if blocks]
        is_known = bool(ladder) and self._count_opened(ladder[0], thresholds, reach, cost, left, stakes)
        return ladder if is_known and self._opened[1] < MOST_OPENED else []

    def _count_opened(
        self, blocks: Blocks, thresholds: Thresholds, reach: float, cost: float, left: float, stakes: float
    ) -> bool:
        """Brings `_opened` up to date, unless a sweep of this cost is not worth the trial. Returns whether it is.

        That share depends little on the shape, so one trial serves all.
        """
        if not SAME_REACH < reach / self._opened[0] < 1 / SAME_REACH:
            trial = TRIED_CORES * self._core_cost(blocks)
            if trial > TRIALS_SHARE * min(cost * left, stakes) or self._known_cost(blocks, left, FEW_OPENED) > cost:
                return False
            crates = (np.array(TRIED_PLACES) * self.job.windows).astype(np.int64)
            tried = blocks._replace(crate=TRIED_CRATE, reach=reach)
            self._opened = reach, self.backend.try_blocks(tried, thresholds, self._sample(256)[0], crates)
        return True

    def _rounded(self, pool: float, rows: float, step: float, reach: float, bundled: bool = False) -> Blocks | None:
        """The nearest blocks, if the window is long enough for any."""
        window = self.job.window
        length = window + 1 - max(2.0, min(rows, window / 2))
        pool = max(1, round(pool), math.ceil(0.8 * length / MOST_MEANS))
        means = min(2 * round(length / pool / 2), MOST_MEANS, (window - 1) // pool // 2 * 2)
        blocks = Blocks(pool, means, max(1, min(round(step), 2 * pool, MOST_STEP)), reach)
        if bundled:
            most = min(tile_side(self.job), CRATE_VALUES / (self.job.dims * (means + 1) + 15))
            crate = min(2 ** math.floor(math.log2(most)), CRATE_SIZES[1])
            return blocks._replace(step=1, crate=crate) if means >= FEWEST_MEANS and crate >= CRATE_SIZES[0] else None
        return blocks if means >= FEWEST_MEANS else None

    def _neighbours(self, blocks: Blocks, reach: float, is_loose: bool) -> Iterator[Blocks | None]:
        """The tighter ones first if these are loose, and otherwise the cheaper."""
        pool, rows, step = blocks.pool, blocks.rows(self.job.window), blocks.step
        rounded = partial(self._rounded, reach=reach, bundled=blocks.crate > 0)
        for move in (_shrunk, _grown) if is_loose else (_grown, _shrunk):
            for other in (
                rounded(pool, rows, move(step, 1)),
                rounded(pool, move(rows, 2 * pool), step),
                rounded(move(pool, 1), rows, step),
                # With the most means already, fewer rows can be had only from longer pools.
                rounded(pool + 1, move(rows, 2), step) if move is _shrunk and blocks.means == MOST_MEANS else None,
            ):
                if other and other[:3] != blocks[:3]:
                    yield other

    def _count(self, blocks: Blocks) -> float:
        """Of all tiles together."""
        return self.job.pairs / (blocks.rows(self.job.window) * blocks.step)

    def _known_cost(self, blocks: Blocks, left: float, opened: float | None = None) -> float:
        """Bounding every block, and making the cores, which only the tiles that are left can repay."""
        job, unit = self.job, self.unit
        cores = 2 * unit.unit + job.windows * self._core_cost(blocks)
        each = whole = unit.block + job.dims * (unit.block + blocks.means * unit.mean)
        each *= self.live_pairs / job.pairs  # stretches with no live window are passed over
        if blocks.crate:
            opened = (opened or self._opened[1]) * (TRIED_CRATE / blocks.crate) ** CRATE_GAIN
            each = each / BUNDLE + opened * (whole + OPENING * unit.block)
            each *= 1 + blocks.crate / tile_side(job) / self.traits.joined_tiles**0.7
        return self._count(blocks) * each + cores / left * (blocks != self._last)

    def _core_cost(self, blocks: Blocks) -> float:
        """For each start, in all dimensions."""
        means = self.job.dims * (blocks.means + 48 / blocks.step + 24)
        return (means + BUNDLING * (blocks.crate > 0)) * self.unit.core

    def _standing_cost(self, blocks: Blocks, thresholds: Thresholds, standing: float) -> float:
        """Of looking into one block. The more are left standing, the more dimensions each must read."""
        read, n_dims = self.unit.run + self.job.window * self.unit.value, thresholds.n_dims[-1]
        if thresholds.floor is not None:  # in a profile, many runs come near enough to be walked row by row
            read += WALKED_ROW * blocks.rows(self.job.window) * self.unit.value
        return blocks.step * (
            self.job.dims * self.unit.run / 2 + read * (0.6 + 0.4 * n_dims + standing * self.job.dims)
        )

    def _trial_cost(self, blocks: Blocks, size: int) -> float:
        """With so many starts on each side."""
        unit, job = self.unit, self.job
        cores = (3 * job.window + 2 * blocks.step * (blocks.means + 16)) * unit.core
        return unit.unit / 8 + size * job.dims * (cores + 4 * size * (unit.block + blocks.means * unit.mean))

    def _sample_size(self, blocks: Blocks, cost: float) -> int:
        """The most starts that a sweep of this cost can afford."""
        most = min(SAMPLE_STARTS[1], TRIAL_BYTES // (6 * self.job.dims * (blocks.means + 16)))
        size = max(8, min(SAMPLE_STARTS[0], most))
        while 2 * size <= most and self._trial_cost(blocks, 2 * size) < TRIAL_SHARE * cost + self.unit.unit / 4:
            size *= 2
        return size

    def _sample(self, size: int) -> list[Array]:
        """Starts for both sides, one from each of `size` equal stretches. Every shape is tried on the same."""
        if size not in self._samples:
            places = np.arange(size) + np.random.default_rng(SAMPLE_STREAM).random((2, size))
            self._samples[size] = list((places * (self.job.windows / size)).astype(np.int64))
        return self._samples[size]


def _walked_windows(job: Job, backend: Backend) -> float:
    """The live windows, and the rows that beginning each unbroken stretch of them costs as much as."""
    if (live := backend.summary.live) == job.windows or live <= STRETCH_PROBE:
        return live
    ranks = np.linspace(0, live - STRETCH_PROBE - 1, SAMPLE_STARTS[1]).astype(np.int64)
    is_broken = backend.live_starts(ranks + STRETCH_PROBE) - backend.live_starts(ranks) > STRETCH_PROBE
    return live * (1 + float(is_broken.mean()) / STRETCH_PROBE * (job.window + STRETCH_ROWS))


def _grown(value: float, least: float) -> float:
    """By a stride, and at least by so much."""
    return max(value * STRIDE, value + least)


def _shrunk(value: float, least: float) -> float:
    """The reverse."""
    return min(value / STRIDE, value - least)
