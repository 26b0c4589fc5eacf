"""The runs of pairs that a sweep leaves standing, and the stage that refines them."""

import numpy as np

from momenti_gpu.backends.cuda.device import gpu
from momenti_gpu.backends.cuda.device.launcher import WARP, Struct
from momenti_gpu.backends.cuda.device.pipeline import Stage, queue_length
from momenti_gpu.backends.cuda.pairs.collector import Collector
from momenti_gpu.backends.units import Follow, Outcome

PIECE_RUNS = 1 << 20  # So many are uploaded at once.


def make_runs(collector: Collector, piece: int, count: int, spread: int, rows: range, diagonals: range) -> Struct:
    """Fills a struct Runs, for a stage that queues pieces of this size; or with 0, for runs that the host gives."""
    shape = (queue_length(collector.warps, piece), collector.windows.job.dims) if piece else 1
    return Struct(
        bounds=gpu.empty(shape, np.float32), is_given=int(not piece), count=count, spread=spread,
        first_row=rows.start, last_row=rows.stop, first_diagonal=diagonals.start, last_diagonal=diagonals.stop,
    )  # fmt: skip


def refining(collector: Collector, runs: Struct, precise: bool = False) -> Stage:
    """Gives the stage that refines runs, and queues their pairs for verification."""
    return Stage("precise.precise_runs" if precise else "runs.refine_runs", collector.arguments | {"runs": runs}, WARP)


def follow(unit: Follow, collector: Collector) -> Outcome:
    """Refines the runs that the host gives, a piece at a time."""
    windows = collector.windows.job.windows
    runs = make_runs(collector, 0, unit.count, unit.spread, range(windows), range(1, windows))
    starts, at_once = (
        np.column_stack([unit.a, unit.b]).astype(np.int32).view(np.int64),
        min(PIECE_RUNS, 2**30 // unit.spread),
    )
    for low in range(0, len(starts), at_once):
        given = gpu.upload(starts[low : low + at_once], np.int64)
        for _ in collector.run(refining(collector, runs), collector.verifying, given=given):
            pass
    return Outcome(collector.result(), len(unit.a) * unit.spread)
