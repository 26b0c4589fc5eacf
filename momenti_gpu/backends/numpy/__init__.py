"""The reference backend: each stage stated briefly, in float64."""

import numpy as np

from momenti_gpu.backends.coding import make_coding
from momenti_gpu.backends.fingerprint import fingerprint
from momenti_gpu.backends.nearest import HostNearest, ProfileLayout
from momenti_gpu.backends.protocol import Needs, Traits, UnitCosts
from momenti_gpu.backends.sampling import Drawn, Sample, draw_pairs
from momenti_gpu.backends.units import (
    PAIR,
    BackendUnit,
    Blocks,
    Follow,
    Gains,
    Goal,
    Match,
    Matches,
    Nearest,
    NearestPartners,
    Outcome,
    Round,
    Scan,
)
from momenti_gpu.problem.allowed import EVERYWHERE, Allowed
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.resources import Resources, free_memory

from .blocks import block_bounds, cover_strides, make_cores
from .collisions import candidates
from .hashing import half_keys
from .nearest import NearestCollector, follow
from .profiles import profiles
from .references import nearest
from .scan import scan
from .sweep import sweep
from .tables import sorted_table
from .verify import Collector, distances
from .windows import Windows

SCRATCH_BYTES = 100_000_000
TABLE_BYTES = 80  # Each row takes so many: for the table, its buckets and their prefix sums.


def cell_cost(window: int) -> float:
    """Prices one pair in one dimension, in nanoseconds."""
    return 12 + 0.1 * window


class NumpyBackend:
    """Implements `Backend`, which documents its methods."""

    def __init__(
        self, job: Job, needs: Needs, parts: list[Array], resources: Resources, allowed: Allowed = EVERYWHERE
    ) -> None:
        cells = job.rows * job.dims
        found = 4 * PAIR.itemsize * len(job.n_dims) * needs.capacity + 32 * needs.profile_cells
        found += needs.scan_starts * (64 + 20 * job.dims)
        layout = ProfileLayout(job, needs.profile_directions)
        fixed = (
            layout.bytes
            + 16 * cells * (1 + bool(needs.longest_query))
            + TABLE_BYTES * job.rows
            + SCRATCH_BYTES
            + found
            + needs.host_bytes
        )
        allowance = resources.allowance(fixed + 4 * cells * needs.tensoring, free_memory())
        self.job, self.signal = job, resources.signal
        self.windows = Windows(job, parts, allowed, self.signal)
        self.summary = self.windows.summary
        if needs.profile_directions:
            self.nearest = HostNearest(layout, self.windows.std, self.summary)
        cell = cell_cost(job.window)
        costs = UnitCosts(
            hash=60, key=150, gather=0, collision=80, compare=12, candidate=500 + 25 * job.dims * job.window,
            value=0, cell=cell, precise_cell=cell, block=0, mean=0, core=0, run=0, unit=1e7,
        )  # fmt: skip
        self.traits = Traits("numpy", costs, (allowance - fixed) // (4 * cells), has_blocks=False)

    def live_starts(self, ranks: Array) -> Array:
        return np.flatnonzero(self.windows.std.any(axis=0))[ranks]

    def sketch(self, starts: Array, vectors: Array) -> Array:
        pieces = [starts[piece] for piece in self.windows.pieces(len(starts))]
        return np.concatenate([self.windows.compared(piece) @ vectors.T for piece in pieces], axis=1)

    def draw_pairs(self, sample: Sample, random: np.random.Generator) -> Drawn:
        return draw_pairs(sample, random, self.signal)

    def distances(self, a: Array, b: Array) -> Array:
        return distances(self.windows, a, b)

    def try_blocks(self, shape: Blocks, goal: Goal, a: Array, b: Array) -> float:
        coding = make_coding(self.job, self.summary, shape)
        own, other = a + coding.rows // 2, b + coding.rows // 2
        cores, cover = make_cores(self.windows, coding, own), cover_strides(self.windows, coding, other)
        totals = self.job.totals(np.moveaxis(block_bounds(coding, cores, cover), 0, -1), goal.n_dims)
        limits = self._collector(goal).limits(np.repeat(a, len(b)), np.tile(b, len(a))).T.reshape(totals.shape)
        return float(((totals <= limits).any(axis=-1) & (abs(a[:, None] - b) >= self.job.nearest_diagonal)).mean())

    def read(self, starts: Array, dims: Array | None = None) -> Array:
        return self.windows.view[np.arange(self.job.dims) if dims is None else dims, starts[:, None]]

    def fingerprint(self) -> int:
        return fingerprint(self.windows.values, self.signal)

    def run(self, unit: BackendUnit) -> Outcome | Matches | Gains | Array:
        if isinstance(unit, Nearest):
            return nearest(unit)
        if isinstance(unit, Scan):
            return scan(self.windows.values, unit)
        if isinstance(unit, Match):
            return profiles(self.windows.at_length(unit.queries.shape[-1]), unit)
        if isinstance(unit, Round):
            return self.collide(unit, self.half_keys(unit))
        collector = self._collector(unit.goal)
        if isinstance(unit, Follow):
            swept = follow(self.windows, unit, collector)
        else:
            swept = sweep(self.windows, unit, collector)
        return Outcome(tuple(collector.found), swept)

    def _collector(self, goal: Goal) -> Collector:
        """Makes an empty collector of the kind that this goal needs."""
        if isinstance(goal, NearestPartners):
            return NearestCollector(self.windows, goal, self.nearest)
        return Collector(self.windows, goal)

    def half_keys(self, unit: Round) -> Array:
        """Does the first half of a round, and returns (windows, D, m, 2) keys."""
        return half_keys(self.windows, unit)

    def collide(self, unit: Round, keys: Array) -> Outcome:
        """Does the second half: sorts each table, and verifies the pairs that collide."""
        collector = Collector(self.windows, unit.thresholds)
        collisions = verified = 0
        tensors = range(unit.plan.tensoring)
        for table in ((p, i, j) for p in range(unit.sorted_dims) for i in tensors for j in tensors):
            entries = sorted_table(keys, table, table[0] == unit.merged_from)
            for count, a, b, agreed in candidates(self.job, keys, entries, table, unit):
                self.signal.check()
                collisions, verified = collisions + count, verified + len(a)
                if collisions > unit.max_collisions or verified > unit.max_candidates:
                    return Outcome.abandon(unit)
                collector.offer(a, b, agreed, unit)
        return Outcome(tuple(collector.found), verified, collisions)

    def close(self) -> None:
        """Nothing is held but arrays."""
