"""The windows most like some shapes. They are ranked on the device, and only those that are kept come back."""

import numpy as np

from momenti_gpu.backends.cuda.device import gpu
from momenti_gpu.backends.cuda.device.launcher import WARP, Struct
from momenti_gpu.backends.cuda.windows import Windows
from momenti_gpu.backends.units import SOFTENING, Likeness, Shortlist
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job

TOGETHER = 8  # likeness.cu has the same number.
WORTH_MASK = 2**31 - 1


def block_bytes(job: Job) -> int:
    """Counts one block of one shape: its totals, for up to a quarter of a window, and its rank with the sort's copy."""
    return job.window + 28


def likeness(windows: Windows, unit: Likeness) -> Shortlist:
    """Runs one unit."""
    job, launcher, queries, count = windows.job, windows.launcher, len(unit.shapes), len(unit.starts)
    filled, index_bits = queries + -queries % TOGETHER, (count - 1).bit_length()
    assert (queries - 1).bit_length() + 31 + index_bits <= 64, "a key cannot hold so many shapes and starts"

    def arranged(array: Array, dtype: type) -> gpu.DeviceArray:
        spare = np.zeros((filled - queries, *array.shape[1:]))
        return gpu.upload(np.moveaxis(np.concatenate([array, spare]), 0, -1), dtype)

    shapes = Struct(
        values=arranged(unit.shapes, np.float32), weights=arranged(unit.weights, np.float32),
        levels=arranged(unit.levels, np.float64), scales=arranged(unit.scales, np.float64), count=filled,
        toll=unit.toll, softening=SOFTENING,
    )  # fmt: skip
    totals, packed = gpu.empty((filled, count), np.float32), gpu.empty((queries, unit.blocks), np.uint64)
    launcher.launch_items(
        "likeness.add_worth", filled // TOGETHER * -(-count // WARP), 2 * TOGETHER * WARP * job.dims * job.window,
        series=windows.series, shapes=shapes, first_start=unit.starts.start, count=count, totals=totals,
    )  # fmt: skip
    launcher.launch(
        "likeness.rank_blocks", queries * unit.blocks, queries * count, totals=totals, queries=queries, count=count,
        block=unit.block, index_bits=index_bits, packed=packed,
    )  # fmt: skip
    gpu.radix_sort(packed.reshape(-1))
    best = gpu.download(packed[:, : unit.keep])
    worth = (~(best >> index_bits) & WORTH_MASK).astype(np.uint32).view(np.float32)
    return Shortlist(worth, (best & (1 << index_bits) - 1).astype(np.int64) + unit.starts.start)
