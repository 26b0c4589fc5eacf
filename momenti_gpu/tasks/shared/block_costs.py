"""Predicts what a sweep by blocks of a given shape would cost, from counted work and the backend's unit costs."""

import numpy as np

from momenti_gpu.backends.protocol import Backend, Traits
from momenti_gpu.backends.units import BUNDLE, TRIED_CORES, Blocks, Goal, NearestPartners, tile_side
from momenti_gpu.problem.job import Job

TRIED_PLACES = (0.2, 0.4, 0.6, 0.8)  # A trial of bundles sorts one batch at each of these shares of the series.
TRIED_BATCH = TRIED_CORES // len(TRIED_PLACES)
BATCH_GAIN = 0.4  # The share of bundles to open falls as the size of a batch to this power.
BUNDLING = 150  # Sorting one start into a bundle costs as much as describing so many means.
OPENING = 4  # Each member of an opened bundle costs so many blocks more than a plain core.
WALKED_ROW = 30  # One row of a run costs about as much as reading so many values.
STRETCH_PROBES, STRETCH_PROBE = 2048, 16  # In so many places, a break is looked for among so many live windows.
STRETCH_ROWS = 96  # A walk takes in so many rows around a stretch of live windows.
RESTARTING = 2.5  # Where those are very short, beginning each makes a walk so much dearer than if all were live.


class BlockCosts:
    """Each method gives nanoseconds, unless it says otherwise."""

    def __init__(self, job: Job, backend: Backend, traits: Traits) -> None:
        self.job, self.traits, self.unit = job, traits, traits.costs
        # A sweep takes the recordings end to end, so it also passes the windows that span two of them.
        self.pairs = job.pairs * (job.windows / max(1, np.maximum(np.diff(job.offsets) - job.window + 1, 0).sum())) ** 2
        share = (_walked_windows(job, backend) / job.windows) ** 2
        self.live_pairs, self.walked_pairs = self.pairs * min(1.0, share), self.pairs * min(RESTARTING, share)

    def count(self, blocks: Blocks) -> float:
        """Counts the blocks of all tiles together."""
        return self.pairs / (blocks.rows(self.job.window) * blocks.stride)

    def bounding(self, blocks: Blocks, opened: float) -> float:
        """Prices the bounds of all blocks. `opened` is the share of the bundles that a trial had to open."""
        job, unit = self.job, self.unit
        each = whole = unit.block + job.dims * (unit.block + blocks.means * unit.mean)
        each *= self.live_pairs / self.pairs  # Stretches with no live window are passed over.
        if blocks.batch:
            opened *= (TRIED_BATCH / blocks.batch) ** BATCH_GAIN
            each = each / BUNDLE + opened * (whole + OPENING * unit.block)
            each *= 1 + blocks.batch / tile_side(job) / self.traits.joined_tiles**0.7
        return self.count(blocks) * each

    def core(self, blocks: Blocks) -> float:
        """Prices the core at one start, in all dimensions."""
        means = self.job.dims * (blocks.means + 48 / blocks.stride + 24)
        return (means + BUNDLING * (blocks.batch > 0)) * self.unit.core

    def refining(self, blocks: Blocks, goal: Goal, standing: float) -> float:
        """Prices looking into this share of all blocks. The more they are, the more dimensions each must read."""
        job, read = self.job, self.unit.run + self.job.window * self.unit.value
        if isinstance(goal, NearestPartners):  # In a profile, many runs come near enough to be walked row by row.
            read += WALKED_ROW * blocks.rows(job.window) * self.unit.value
        each_run = job.dims * self.unit.run / 2 + read * (0.6 + 0.4 * goal.n_dims[-1] + standing * job.dims)
        return standing * self.count(blocks) * blocks.stride * each_run

    def trial(self, blocks: Blocks, size: int) -> float:
        """Prices a trial with so many starts on each side."""
        unit, job = self.unit, self.job
        cores = (3 * job.window + 2 * blocks.stride * (blocks.means + 16)) * unit.core
        return unit.unit / 8 + size * job.dims * (cores + 4 * size * (unit.block + blocks.means * unit.mean))


def _walked_windows(job: Job, backend: Backend) -> float:
    """Counts the live windows, and adds as many as it costs to begin each unbroken stretch of them."""
    if (live := backend.summary.live) == job.windows or live <= STRETCH_PROBE:
        return live
    ranks = np.linspace(0, live - STRETCH_PROBE - 1, STRETCH_PROBES).astype(np.int64)
    is_broken = backend.live_starts(ranks + STRETCH_PROBE) - backend.live_starts(ranks) > STRETCH_PROBE
    return live * (1 + float(is_broken.mean()) / STRETCH_PROBE * (job.window + STRETCH_ROWS))
