"""The sorted array of one table."""

import numpy as np

from momenti_gpu.backends.units import FOLD_MIX, UNUSABLE_KEY
from momenti_gpu.problem.arrays import Array


def sorted_table(keys: Array, table: tuple[int, int, int], is_merged: bool) -> Array:
    """Sorts key << 32 | start for the usable windows. A table is (position, left half, right half)."""
    position, left, right = table
    halves = keys[:, position : None if is_merged else position + 1].astype(np.uint32)
    starts = np.flatnonzero((halves[:, :, 0, 0] != UNUSABLE_KEY).all(axis=1))
    key = np.zeros(len(starts), np.uint32)
    for own in halves[starts].swapaxes(0, 1):
        key = key * np.uint32(FOLD_MIX) + (own[:, left, 0] | own[:, right, 1] << 16)
    return np.sort(np.minimum(key, 0xFFFFFFFE).astype(np.uint64) << 32 | starts.astype(np.uint64))
