"""The sorted array of one table."""

import numpy as np

from ...job import Array
from ..protocol import UNUSABLE_KEY


def sorted_table(keys: Array, table: tuple[int, int, int]) -> Array:
    """key << 32 | start for the usable windows. A table is (position, left half, right half)."""
    position, left, right = table
    starts = np.flatnonzero(keys[:, position, 0, 0] != UNUSABLE_KEY)
    key = keys[starts, position, left, 0].astype(np.uint64) << 16 | keys[starts, position, right, 1]
    return np.sort(key << 32 | starts.astype(np.uint64))
