"""The runs of pairs that a sweep leaves standing, and the station that refines them."""

import numpy as np

from momenti_gpu.backends.cuda.device import gpu
from momenti_gpu.backends.cuda.device.launcher import WARP, Struct
from momenti_gpu.backends.cuda.device.pipeline import Station, queue_length
from momenti_gpu.backends.cuda.pairs.collector import Collector


def make_runs(collector: Collector, piece: int, count: int, spread: int, rows: range, diagonals: range) -> Struct:
    """Struct Runs, for a station that queues pieces of this size; or with 0, for runs that the host gives."""
    shape = (queue_length(collector.warps, piece), collector.windows.job.dims) if piece else 1
    return Struct(
        bounds=gpu.empty(shape, np.float32), is_given=int(not piece), count=count, spread=spread,
        first_row=rows.start, last_row=rows.stop, first_diagonal=diagonals.start, last_diagonal=diagonals.stop,
    )  # fmt: skip


def refining(collector: Collector, runs: Struct, precise: bool = False) -> Station:
    """It queues pairs for verification."""
    return Station(
        "precise.precise_runs" if precise else "runs.refine_runs", collector.arguments | {"runs": runs}, WARP
    )
