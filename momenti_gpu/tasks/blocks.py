"""Chooses the shape of the sweep's blocks, by trying shapes on a sample. The choice changes speed and never an answer.

Large blocks are few but their bound is loose, so many are left standing and must be looked into. How many depends on
the data and the threshold, and is counted on a sample. The rest of the cost is known beforehand.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.protocol import Backend, Traits
from momenti_gpu.backends.units import MOST_MEANS, Blocks, Thresholds
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job

SAMPLE_STREAM = 1 << 41  # no round has this number
SAMPLE_STARTS = (64, 2048)  # least and most on each side
TRIAL_BYTES = 6_000_000  # of the cores of a trial
TRIAL_SHARE = 0.002  # of the sweep's cost, for one trial,
TRIALS_SHARE = 0.04  # and for all of one choice
STRIDE = 1.45  # from a shape to its neighbours
FEWEST_MEANS = 4


class _Shape(NamedTuple):
    """Blocks before rounding: their means, and their rows and step as shares of a window and of a pool."""

    means: float
    rows: float
    step: float


# From the loosest to the tightest. A climb from a shape that rules nothing out would find no slope.
LADDER = (_Shape(16, 0.2, 0.35), _Shape(32, 0.12, 0.2), _Shape(64, 0.06, 0.1), _Shape(128, 0.03, 0.05))


class BlockChooser:
    """It remembers its last choice, whose cores are made already."""

    def __init__(self, job: Job, backend: Backend, traits: Traits) -> None:
        self.job, self.backend, self.traits, self.unit = job, backend, traits, traits.costs
        self.live_pairs = job.pairs * min(1.0, 1.3 * backend.summary.live / job.windows) ** 2
        self._last: tuple[_Shape, Blocks] | None = None
        self._samples: dict[int, list[Array]] = {}

    def cheapest(
        self, thresholds: Thresholds, reach: float, walking: float, left: float, stakes: float
    ) -> tuple[float, Blocks | None]:
        """The least cost of all tiles, and its blocks: None if no shape beats `walking`.

        `left` of the tiles remain. Trials take a small share of their cost, or of `stakes` if that is less.
        """
        if not self.traits.has_blocks or walking < 4 * self.unit.unit or self.backend.summary.live < 2:
            return walking, None
        best: tuple[float, _Shape | None, Blocks | None] = (walking, None, None)
        tried, spent = set(), 0.0

        def attempt(shape: _Shape) -> bool:
            nonlocal best, spent
            blocks = self._rounded(shape, reach)
            if blocks is None or blocks in tried or (known := self._known_cost(blocks, left)) > 0.95 * best[0]:
                return False
            tried.add(blocks)
            size = self._sample_size(blocks, min(min(best[0], 4 * known) * left, stakes))
            standing = self.backend.try_blocks(blocks, thresholds, *self._sample(size)) + 0.5 / size**2
            spent += self._trial_cost(blocks, size)
            cost = known + standing * self._count(blocks) * self._standing_cost(blocks, thresholds.n_dims[-1], standing)
            if cost >= best[0]:
                return False
            best = cost, shape, blocks
            return True

        for shape in (*(self._last or ())[:1], *LADDER):
            attempt(shape)
            if self._last and best[1]:
                break
        while best[1] and best[2] and spent < TRIALS_SHARE * min(best[0] * left, stakes):
            is_loose = best[0] > 1.4 * self._known_cost(best[2], left)
            if not any(map(attempt, _neighbours(best[1], is_loose))):
                break
        self._last = (best[1], best[2]) if best[1] and best[2] else None
        return best[0], best[2]

    def _rounded(self, shape: _Shape, reach: float) -> Blocks | None:
        """The nearest blocks, if the window is long enough for any."""
        length = self.job.window + 1 - max(2.0, min(shape.rows, 0.5) * self.job.window)
        pool = max(1, round(length / shape.means), math.ceil(length / MOST_MEANS))
        means = int(min(length / pool + 0.7, (self.job.window - 1) / pool)) // 2 * 2
        if means < FEWEST_MEANS:
            return None
        blocks = Blocks(pool, min(means, MOST_MEANS), max(1, round(min(shape.step, 1.5) * pool)), reach)
        kept = self._last and self._last[1]
        return kept if kept and kept[:3] == blocks[:3] and 0.6 < reach / kept.reach < 1.6 else blocks

    def _count(self, blocks: Blocks) -> float:
        """Of all tiles together."""
        return self.job.pairs / (blocks.rows(self.job.window) * blocks.step)

    def _known_cost(self, blocks: Blocks, left: float) -> float:
        """Bounding every block, and making the cores, which only the tiles that are left can repay."""
        job, unit = self.job, self.unit
        cores = (
            0
            if self._last and blocks == self._last[1]
            else job.windows * (blocks.means + 48 / blocks.step + 32) * unit.core / left
        )
        return (
            self._count(blocks) * (unit.block + job.dims * (unit.block + blocks.means * unit.mean)) + job.dims * cores
        )

    def _standing_cost(self, blocks: Blocks, n_dims: int, standing: float) -> float:
        """Of looking into one block. The more are left standing, the less their bounds say of which dimensions to read."""
        read = self.unit.run + self.job.window * self.unit.value
        return blocks.step * (
            self.job.dims * self.unit.run / 2 + read * (0.6 + 0.4 * n_dims + standing * self.job.dims)
        )

    def _trial_cost(self, blocks: Blocks, size: int) -> float:
        """With so many starts on each side."""
        unit, job = self.unit, self.job
        cores = (6 * job.window + 2 * blocks.step * (blocks.means + 16)) * unit.core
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


def _neighbours(shape: _Shape, is_loose: bool) -> Iterator[_Shape]:
    """The tighter ones first if this one is loose, and otherwise the cheaper."""
    for factor in (1 / STRIDE, STRIDE) if is_loose else (STRIDE, 1 / STRIDE):
        yield shape._replace(step=shape.step * factor**1.5)
        yield shape._replace(rows=shape.rows * factor)
        yield _Shape(shape.means / factor, shape.rows, shape.step / factor)
