"""Where one shape gains. Only the blocks that do come back from the device."""

import numpy as np

from momenti_gpu.backends.cuda.device import gpu
from momenti_gpu.backends.cuda.device.launcher import WARP, Struct
from momenti_gpu.backends.cuda.windows import Windows
from momenti_gpu.backends.units import FARTHEST, QUIET_POWER, Gains, Scan
from momenti_gpu.problem.job import Job

SHAPE_BYTES = 16_384  # One dimension's shape takes at most so many, at all its lengths.


def bytes_for(job: Job, starts: int) -> int:
    """Counts the most that a unit of so many starts takes."""
    return starts and 32 * starts + SHAPE_BYTES * job.dims


def scan(windows: Windows, unit: Scan) -> Gains:
    """Runs one unit."""
    launcher, count = windows.launcher, len(unit.starts)
    blocks, (dims, lengths, longest) = -(-count // unit.block), unit.shapes.shape
    asked = Struct(
        dims=gpu.upload(unit.dims, np.int32), shapes=gpu.upload(unit.shapes, np.float32),
        lengths=gpu.upload(unit.lengths, np.int32), weights=gpu.upload(unit.weights, np.float32),
        costs=gpu.upload(unit.costs, np.float32), terms=gpu.upload(np.array(unit.terms).T, np.float64),
        runs=gpu.upload(unit.runs.T, np.int32), dim_count=dims, length_count=lengths, longest=longest,
        run_count=len(unit.runs), fewest_dims=unit.fewest_dims, evens_sizes=int(unit.evens_sizes),
        kept_level=unit.kept_level, quiet_power=QUIET_POWER, farthest=FARTHEST,
    )  # fmt: skip
    gains, choices = gpu.empty((count,), np.float32), gpu.empty((count,), np.int32)
    launcher.launch_items(
        "scan.best_lengths", -(-count // WARP), 4 * WARP * dims * lengths * longest, series=windows.series,
        asked=asked, first_start=unit.starts.start, count=count, gains=gains, choices=choices,
    )  # fmt: skip
    found, kept = gpu.empty((blocks, 3), np.int32), gpu.zeros(1, np.uint64)
    launcher.launch(
        "scan.keep_blocks", blocks, count, gains=gains, choices=choices, count=count, block=unit.block, found=found,
        kept=kept,
    )  # fmt: skip
    best = gpu.download(found[: int(gpu.download(kept)[0])])
    best = best[np.argsort(best[:, 0])]
    return Gains(best[:, 0].astype(np.int64) + unit.starts.start, unit.lengths[best[:, 1]], best[:, 2].view(np.float32))
