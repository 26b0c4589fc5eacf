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
from .simd import LANES, aligned, at, put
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
        job, threads = self.job, self.workers.threads
        terms, height = self._terms(tile), min(max(TASK_ROWS, 8 * job.window), len(tile.rows))
        collectors = [new_collector(self.series, tile.bar) for _ in range(threads)]
        walks = [
            Walk(
                *terms, correlation_margin(job.window), min(tile.diagonals.stop, job.windows) - 1, len(job.include),
                *(aligned(job.dims * lanes) for lanes in (GROUP, GROUP, GROUP, STEP * GROUP, STEPS_AHEAD * GROUP, LANES)), aligned(len(tile.bar.n_dims)),
                np.empty((tile.stride, -(-height // CHUNK)), np.uint8), self.workers.halt,
            )
            for _ in range(threads)
        ]  # fmt: skip
        band, bands = GROUP * tile.stride, spans(tile.rows.start, tile.rows.stop, height)
        groups = min(
            TASK_CELLS // (GROUP * height * job.dims),
            len(tile.diagonals) * len(bands) // (band * 16 * threads),
        )
        tasks = [
            (*rows, *diagonals)
            for rows in bands
            for diagonals in spans(
                tile.diagonals.start, min(tile.diagonals.stop, job.windows - rows[0]), band * max(1, groups)
            )
        ]

        def sweep_task(worker: int, task: tuple[int, int, int, int]) -> int:
            return sweep(self.series, collectors[worker], walks[worker], self.live_before, *task)

        swept = sum(self.workers.map(sweep_task, tasks))
        return Outcome(merged(collectors), swept)


@inlined
def _has_pairs(series: Prepared, live_before: Array, low: int, high: int, diagonal: int, count: int) -> bool:
    first = max(low + diagonal, first_partner(series, low))
    last = min(high + diagonal + count - 1, series.windows)
    if first >= last:
        return False
    return at(live_before, high) > at(live_before, low) and at(live_before, last) > at(live_before, first)


@kernel
def sweep(
    series: Prepared, collector: Collector, walk: Walk, live_before: Array, top: int, bottom: int, low: int, high: int
) -> int:  # fmt: skip
    """Rows top to bottom of diagonals low to high. Returns the number of pairs walked."""
    stride, pitch = walk.marks.shape
    bridge = series.window // (4 * CHUNK)  # walking a shorter gap is cheaper than restarting after it
    walked = 0
    for band in range(low, high, GROUP * stride):
        for index in range(stride * pitch):
            put(walk.marks, index, stride == 1)
        for group in range(-1 if stride > 1 else 0, min(stride, -((band - high) // GROUP))):
            coarse = group < 0
            diagonal, count = (band, GROUP * stride) if coarse else (band + group * GROUP, GROUP)
            end = min(bottom, series.windows - diagonal)
            chunks = -((top - end) // CHUNK)
            first = last = -1
            for chunk in range(chunks + 1):
                row = top + chunk * CHUNK
                if (
                    chunk < chunks
                    and (coarse or at(walk.marks, group * pitch + chunk))
                    and _has_pairs(series, live_before, row, min(row + CHUNK, end), diagonal, count)
                ):
                    first, last = first if first >= 0 else chunk, chunk
                elif first >= 0 and (chunk == chunks or chunk - last > bridge):
                    begin, finish = top + first * CHUNK, min(top + (last + 1) * CHUNK, end)
                    if coarse:
                        mark_chunks(series, collector, walk, begin, finish, diagonal + stride // 2, top)
                    else:
                        walk_diagonals(series, collector, walk, begin, finish, diagonal)
                    walked += (finish - begin) * GROUP
                    first = -1
            if at(walk.halt, 0):
                return walked
    return walked
