"""The exact engine: cuts a tile into walks along groups of diagonals.

With a stride, a first walk over every stride-th diagonal marks the (group, chunk of rows) cells that the
triangle inequality cannot rule out, and only those are walked in full.
"""

import numpy as np

from ...job import Array, Job
from ..protocol import GROUP, Outcome, Tile
from ..rounding import correlation_margin
from .compiler import inlined, kernel
from .diagonals import CHUNK, STEPS_AHEAD, Walk, mark_chunks, walk_diagonals
from .simd import LANES, aligned, at
from .terms import STEP, Terms, make_strided, make_terms, terms_bytes
from .verify import Collector, merged, new_collector
from .windows import Prepared, first_partner
from .workers import Workers, spans

TASK_ROWS = 8192
TASK_CELLS = 1 << 24
OVERHANG = GROUP * GROUP + GROUP  # how far past its last pair a walk may read


class Sweeper:
    """Runs tiles. Keeps the whole series' terms when they fit, and otherwise makes each tile's anew."""

    def __init__(self, job: Job, series: Prepared, live: Array, workers: Workers, spare_bytes: int) -> None:
        self.job, self.series, self.workers, self.spare_bytes = job, series, workers, spare_bytes
        self.live_before = np.zeros(job.windows + 1, np.int32)
        np.cumsum(live, out=self.live_before[1:])
        self._whole: dict[int, Terms] = {}
        if series.normalize:  # compiles now what a later job's first stride would wait for
            make_strided(series, make_terms(series, 0, 1, workers), 1, 2, workers)

    def _terms(self, tile: Tile) -> tuple[Terms, Terms, Terms]:
        series, workers, end = self.series, self.workers, self.job.windows + OVERHANG
        if terms_bytes(series, self.job.windows, tile.stride) <= self.spare_bytes:
            self._whole = {stride: self._whole[stride] for stride in {1, tile.stride} & set(self._whole)}
            if 1 not in self._whole:
                self._whole[1] = make_terms(series, 0, end, workers)
            if tile.stride not in self._whole:
                self._whole[tile.stride] = make_strided(series, self._whole[1], end, tile.stride, workers)
            return self._whole[1], self._whole[1], self._whole[tile.stride]
        self._whole = {}
        end = min(end, tile.rows.stop + tile.diagonals.stop + OVERHANG)
        columns = make_terms(series, min(tile.rows.start + tile.diagonals.start, end - 1), end, workers)
        strided = make_strided(series, columns, end, tile.stride, workers) if tile.stride > 1 else columns
        return make_terms(series, tile.rows.start, tile.rows.stop, workers), columns, strided

    def run(self, tile: Tile) -> Outcome:
        job, terms, series = self.job, self._terms(tile), self.series
        end = min(tile.diagonals.stop, job.windows)
        groups = len(tile.diagonals) // GROUP + 1 + tile.stride if tile.stride > 1 else 0
        marks = np.zeros((groups, len(tile.rows) // CHUNK + 1), np.uint8)
        scratch = (GROUP, GROUP, GROUP, STEP * GROUP, STEPS_AHEAD * GROUP, LANES)
        collectors = [new_collector(series, tile.bar) for _ in range(self.workers.threads)]
        shared = (
            *terms,
            correlation_margin(job.window),
            tile.rows.start,
            tile.diagonals.start,
            end - 1,
            len(job.include),
        )
        walks = [
            Walk._make(
                (
                    *shared,
                    *(aligned(job.dims * size) for size in scratch),
                    aligned(len(tile.bar.n_dims)),
                    marks,
                    self.workers.halt,
                )
            )
            for _ in collectors
        ]

        def sweep_task(worker: int, task: tuple[int, ...]) -> int:
            return sweep(series, collectors[worker], walks[worker], self.live_before, *task)

        walked = sum(
            sum(self.workers.map(sweep_task, self._tasks(tile, stride))) for stride in sorted({tile.stride, 1})[::-1]
        )
        return Outcome(merged(collectors), walked)

    def _tasks(self, tile: Tile, stride: int) -> list[tuple[int, ...]]:
        """Rows, diagonals and stride of each: tall, to pay for the first product, and many, to share out evenly."""
        job, band = self.job, GROUP * stride
        height = max(TASK_ROWS, 8 * job.window) // CHUNK * CHUNK
        strips = spans(tile.rows.start, tile.rows.stop, height)
        cells = GROUP * min(height, len(tile.rows)) * job.dims
        bands = min(TASK_CELLS // cells, len(tile.diagonals) * len(strips) // (band * 16 * self.workers.threads))
        return [
            (*rows, *diagonals, stride)
            for rows in strips
            for diagonals in spans(
                tile.diagonals.start, min(tile.diagonals.stop, job.windows - rows[0]), band * max(1, bands)
            )
        ]


@inlined
def _has_pairs(series: Prepared, live_before: Array, low: int, high: int, diagonal: int, count: int) -> bool:
    first = max(low + diagonal, first_partner(series, low))
    last = min(high + diagonal + count - 1, series.windows)
    if first >= last:
        return False
    return at(live_before, high) > at(live_before, low) and at(live_before, last) > at(live_before, first)


@kernel
def sweep(
    series: Prepared,
    collector: Collector,
    walk: Walk,
    live_before: Array,
    top: int,
    bottom: int,
    low: int,
    high: int,
    stride: int,
) -> int:
    """Rows top to bottom of diagonals low to high. Returns the number of pairs walked."""
    bridge = series.window // (4 * CHUNK)  # walking a shorter gap is cheaper than restarting after it
    walked, everywhere = 0, stride > 1 or len(walk.marks) == 0
    for diagonal in range(low, high, GROUP * stride):
        end = min(bottom, series.windows - diagonal)
        marks = (diagonal - walk.first_diagonal) // GROUP * walk.marks.shape[1] + (top - walk.first_row) // CHUNK
        chunks, first, last = -((top - end) // CHUNK), -1, -1
        for chunk in range(chunks + 1):
            row = top + chunk * CHUNK
            is_marked = chunk < chunks and (everywhere or at(walk.marks, marks + chunk) != 0)
            if is_marked and _has_pairs(series, live_before, row, min(row + CHUNK, end), diagonal, GROUP * stride):
                first, last = first if first >= 0 else chunk, chunk
            elif first >= 0 and (chunk == chunks or chunk - last > bridge):
                begin, finish = top + first * CHUNK, min(top + (last + 1) * CHUNK, end)
                if stride > 1:
                    mark_chunks(series, collector, walk, begin, finish, diagonal + stride // 2)
                else:
                    walk_diagonals(series, collector, walk, begin, finish, diagonal)
                walked += (finish - begin) * GROUP
                first = -1
        if at(walk.halt, 0):
            break
    return walked
