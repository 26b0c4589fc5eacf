"""Thins matches out, so that each event is counted once."""

from collections.abc import Iterator

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.resources import StopSignal

SCAN = 4096


def closest_first(job: Job, matches: Array, tie: float, signal: StopSignal) -> Iterator[int]:
    """Yields the closest match, then the closest more than `exclusion` from those taken, and so on.

    `matches` are MATCH records by start. Yields their indices.
    """
    starts, offsets = matches["start"].copy(), np.array(job.offsets)
    order, passed = np.argsort(np.floor(matches["distance"] / tie), kind="stable"), np.zeros(len(matches), bool)
    for low in range(0, len(order), SCAN):
        signal.check()
        block = order[low : low + SCAN]
        block = block[~passed[block]]
        owners = job.recording(starts[block])
        firsts = np.searchsorted(starts, np.maximum(offsets[owners], starts[block] - job.exclusion))
        lasts = np.searchsorted(starts, np.minimum(offsets[owners + 1], starts[block] + job.exclusion + 1))
        for index, first, last in zip(block.tolist(), firsts.tolist(), lasts.tolist(), strict=True):
            if not passed[index]:
                passed[first:last] = True
                yield index
