"""The exact engine: cuts a tile into walks along groups of diagonals.

The naive loop is `for a in rows: for diagonal in diagonals: verify(a, a + diagonal)`. Here a task takes a strip of rows
and a band of diagonals, skips the chunks that hold no live pair, and walks the rest (diagonals.py).

With a pool, a first walk over the pooled series (pooling.py) writes a mark for each diagonal that it cannot rule out
in each chunk of rows. The full walk reads the marks, and covers only those.
"""

from functools import partial

import numpy as np

from momenti_gpu.backends.rounding import correlation_margin, sum_slop
from momenti_gpu.backends.units import GROUP, Outcome, Tile
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job

from .compiler import inlined, kernel
from .diagonals import CHUNK, Walk, pending_room, verify_pending, walk_diagonals
from .pooling import OVERHANG, make_pooled, pooled_bytes
from .simd import LANES, aligned, at
from .steps import STEP, Diagonals
from .terms import Terms, make_terms, term_fields
from .verify import Collector, merged, new_collector
from .windows import Prepared, first_partner
from .workers import Workers, spans

TASK_ROWS = 8192
TASK_CELLS = 1 << 24
ALL_DIAGONALS = (1 << GROUP) - 1
_compiled: set[np.dtype] = set()


class Sweeper:
    """Runs tiles. Keeps the whole series' terms when they fit, and otherwise makes each tile's anew."""

    def __init__(self, job: Job, series: Prepared, live: Array, workers: Workers, spare_bytes: int) -> None:
        self.job, self.series, self.workers, self.spare_bytes = job, series, workers, spare_bytes
        self.live_before = np.zeros(job.windows + 1, np.int32)
        np.cumsum(live, out=self.live_before[1:])
        self._whole: dict[tuple[int, bool], Terms] = {}  # by pool and precision
        self._scratch = [
            [aligned(job.dims * size) for size in (GROUP, STEP * GROUP, LANES, LANES)] for _ in range(workers.threads)
        ]
        if series.normalize and job.window > 4 and series.values.dtype not in _compiled:
            _compiled.add(series.values.dtype)
            make_pooled(series, 0, 1, 2, workers)  # on one window, so that all compiling happens at once

    def _made(self, low: int, high: int, pool: int, precise: bool) -> Terms:
        """New terms for windows low to high."""
        high = min(high, self.job.windows)
        if pool > 1:
            return make_pooled(self.series, low, high, pool, self.workers)
        return make_terms(self.series, low, high + OVERHANG, self.workers, precise=precise)

    def _terms(self, tile: Tile, pool: int, precise: bool) -> tuple[Terms, Terms]:
        """Of the tile's rows and of its columns."""
        job, series = self.job, self.series
        needed = (8 if tile.precise else 4) * term_fields(series) * job.dims * (job.windows + 2 * OVERHANG)
        if tile.pool > 1:
            needed += pooled_bytes(series, job.windows, tile.pool) + marks_bytes(len(tile.rows), len(tile.diagonals))
        if needed > self.spare_bytes:
            self._whole = {}
            first, last = tile.rows.start + tile.diagonals.start, tile.rows.stop + tile.diagonals.stop
            return self._made(tile.rows.start, tile.rows.stop, pool, precise), self._made(first, last, pool, precise)
        in_use = {(1, tile.precise), (tile.pool, tile.precise and tile.pool == 1)}
        self._whole = {kind: self._whole[kind] for kind in in_use & set(self._whole)}
        if (pool, precise) not in self._whole:
            self._whole[pool, precise] = self._made(0, job.windows, pool, precise)
        return self._whole[pool, precise], self._whole[pool, precise]

    def run(self, tile: Tile) -> Outcome:
        """The pooled walk if there is one, and then the full walk over what that left."""
        groups = -(-len(tile.diagonals) // GROUP) if tile.pool > 1 else 0
        marks = np.zeros((groups, -(-len(tile.rows) // CHUNK)), np.uint32)
        collectors = [new_collector(self.series, tile.thresholds) for _ in self._scratch]
        last = min(tile.diagonals.stop, self.job.windows) - 1
        shared = (tile.rows.start, tile.diagonals.start, last, len(self.job.include), sum_slop(self.job.dims))
        walks = []
        for scratch in self._scratch:
            pending = np.empty((pending_room(self.job.dims, self.job.window), 2 + self.job.dims))
            own = aligned(len(tile.thresholds.n_dims)), pending, aligned(1, np.int64)
            walks.append(Walk._make((*shared, *scratch[2:], *own, marks, self.workers.halt)))
        walked = self._walk(tile, tile.pool, collectors, walks)
        if marks.any():
            walked += self._walk(tile, 1, collectors, walks)
        return Outcome(merged(collectors), walked)

    def _walk(self, tile: Tile, pool: int, collectors: list[Collector], walks: list[Walk]) -> int:
        """Walks the tile once, at this pool. Returns the pairs walked."""
        precise = tile.precise and pool == 1
        rows, columns = self._terms(tile, pool, precise)
        shared = (rows, columns, pool, self.job.normalize, correlation_margin(rows.window, precise))
        sums = partial(aligned, self.job.dims * GROUP, rows.data.dtype.type)
        groups = [Diagonals._make((*shared, sums(), sums(), *scratch[:2])) for scratch in self._scratch]

        def run_task(worker: int, task: tuple[int, ...]) -> int:
            return sweep(self.series, collectors[worker], walks[worker], groups[worker], self.live_before, *task)

        return sum(self.workers.map(run_task, self._tasks(tile, pool, walks[0].marks)))

    def _tasks(self, tile: Tile, pool: int, marks: Array) -> list[tuple[int, ...]]:
        """Rows, diagonals and phases of each: tall, to pay for the first product, and many, to share out evenly."""
        job, band, first = self.job, GROUP * pool, tile.diagonals.start
        height = max(TASK_ROWS * min(pool, 8), 8 * job.window) // (CHUNK * pool) * CHUNK * pool or CHUNK * pool
        strips = spans(tile.rows.start, tile.rows.stop, height)
        marked = np.asarray(marks.any(axis=1)) if pool < tile.pool else np.ones(-(-len(tile.diagonals) // GROUP), bool)
        cells = max(1, GROUP * min(height, len(tile.rows)) * job.dims // tile.pool)
        groups = int(marked.sum()) * len(strips) // (8 * self.workers.threads)
        groups = max(1, min(TASK_CELLS // cells, max(groups, TASK_CELLS // (32 * cells) * (pool == tile.pool))))
        # Neighbouring bands of one phase read the same terms, so a task takes few phases and many bands.
        bands = min(groups, -(-len(tile.diagonals) // band))
        return [
            (*rows, low, high, *phases)
            for rows in strips
            for low, high in spans(first, min(tile.diagonals.stop, job.windows - rows[0]), band * bands)
            if pool == tile.pool or marked[(low - first) // GROUP :][:bands].any()
            for phases in spans(0, pool, groups // bands)
        ]


def marks_bytes(rows: int, diagonals: int) -> int:
    """What the pooled walk's marks take, for a tile of this size."""
    return 4 * (rows // CHUNK + 1) * (diagonals // GROUP + 1)


@inlined
def _has_pairs(series: Prepared, live_before: Array, low: int, high: int, diagonal: int, count: int) -> bool:
    """Whether rows low to high of `count` diagonals can hold a pair of live windows that counts."""
    first = max(low + diagonal, first_partner(series, low))
    last = min(high + diagonal + count - 1, series.windows)
    if first >= last:
        return False
    return at(live_before, high) > at(live_before, low) and at(live_before, last) > at(live_before, first)


@kernel
def sweep(
    series: Prepared, collector: Collector, walk: Walk, group: Diagonals, live_before: Array,
    top: int, bottom: int, low: int, high: int, first_phase: int, last_phase: int,
) -> int:  # fmt: skip
    """Rows top to bottom of diagonals low to high, in these phases of the pool. Returns the pairs walked."""
    pool, walked = group.pool, 0
    height, everywhere = CHUNK * pool, pool > 1 or len(walk.marks) == 0
    bridge = group.rows.window // (4 * CHUNK)  # walking a shorter gap is cheaper than restarting after it
    for phase in range(first_phase, last_phase):
        for diagonal in range(low + phase, high, GROUP * pool):
            end = min(bottom, series.windows - diagonal)
            marks = (diagonal - walk.first_diagonal) // GROUP * walk.marks.shape[1] + (top - walk.first_row) // CHUNK
            chunks, first, last, wanted = -((top - end) // height), 0, 0, 0
            for chunk in range(chunks + 1):
                row, marked = top + chunk * height, 0
                if chunk < chunks:
                    marked = ALL_DIAGONALS if everywhere else int(at(walk.marks, marks + chunk))
                if marked and _has_pairs(series, live_before, row, min(row + height, end), diagonal, GROUP * pool):
                    first, last, wanted = first if wanted else chunk, chunk, wanted | marked
                elif wanted and (chunk == chunks or chunk - last > bridge):
                    begin, finish = top + first * height, min(top + (last + 1) * height, end)
                    walk_diagonals(series, collector, walk, group, begin, finish, diagonal, wanted)
                    walked += (finish - begin) * GROUP // pool
                    wanted = 0
            if at(walk.halt, 0):
                return walked
    verify_pending(series, collector, walk)
    return walked
