"""A checksum of the values that is the same on every backend, so that checkpoints travel between them."""

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.resources import StopSignal

PIECE = 1 << 15
GAP = np.uint64(0x7FF8000000000000)
PLACE_FACTOR = np.uint64(0x9E3779B97F4A7C15)
MIX = np.uint64(0xBF58476D1CE4E5B9)


def fingerprint(values: Array, signal: StopSignal) -> int:
    """Returns the sum modulo 2^64 of each float64 value's bits, mixed with its place in the (D, rows) array."""
    total = 0
    for dim, row in enumerate(values):
        for low in range(0, len(row), PIECE):
            signal.check()
            piece = row[low : low + PIECE].astype(np.float64)
            place = np.arange(len(piece), dtype=np.uint64) + np.uint64(dim * len(row) + low)
            bits = np.where(np.isnan(piece), GAP, piece.view(np.uint64)) + place * PLACE_FACTOR
            bits = (bits ^ bits >> 32) * MIX
            bits = (bits ^ bits >> 29) * MIX
            total += int((bits ^ bits >> 32).sum())
    return total % 2**64
