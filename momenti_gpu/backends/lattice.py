"""Hashing by the lattice E8: eight dot products are rounded together, to the nearest of its points.

Rounding each by itself cuts space into cubes. A cell of E8 has the same volume and 29% less surface, so it parts close
pairs less often, and holds far ones about as seldom. Its points have eight whole coordinates, or eight halves of odd
numbers, with an even sum. This is the definition that the kernels follow; docs/guarantee.md has the chances.
"""

import numpy as np

from momenti_gpu.problem.arrays import Array

COORDINATES = 8
FRACTION_BITS = 12  # A projection has 16 bits. The other four count whole widths, and wrap round.
ONE, HALF = 1 << FRACTION_BITS, 1 << FRACTION_BITS - 1
# The rounding, in widths, is half of the last bit. The other half is the same for all windows, and joins their offset.
PROJECTION_ERROR = 0.5 / ONE
POINT_FACTOR = 0xCD73  # Folded with this in 16 bits, no two points within two widths of each other are equal.


def fits_lattice(key_bytes: Array | int, tensoring: Array | int) -> Array:
    """Says whether each half key can have a point of its own or, where halves are never mixed, both can share one."""
    return np.asarray((key_bytes == 2 * COORDINATES) | (key_bytes == COORDINATES) & (tensoring == 1))


def nearest_points(projections: Array) -> tuple[Array, Array]:
    """Rounds (..., 8) projections to a point. Returns its coordinates' whole parts, and whether it has halves."""
    fixed = np.floor(projections * ONE).astype(np.int64)
    gaps = np.abs((fixed + HALF) % ONE - HALF)  # Each is the way to the nearest whole number.
    most, least = gaps.max(axis=-1, keepdims=True), gaps.min(axis=-1, keepdims=True)
    # Where rounding leaves an odd sum, the coordinate that was rounded furthest goes the other way.
    whole_is_odd, halves_are_odd = (((fixed + up) // ONE).sum(axis=-1, keepdims=True) % 2 for up in (HALF, 0))
    # Both squared distances, less the squares of the gaps.
    to_whole = whole_is_odd * (ONE - 2 * most)
    to_halves = 2 * ONE - gaps.sum(axis=-1, keepdims=True) + halves_are_odd * 2 * least
    has_halves = to_halves < to_whole
    turns = (gaps == np.where(has_halves, least, most)) * np.where(has_halves, halves_are_odd, whole_is_odd)
    fixed += HALF * ~has_halves
    return fixed // ONE + turns * np.where(fixed & HALF, 1, -1), has_halves[..., 0]


def fold_points(projections: Array) -> Array:
    """Folds (..., K) projections into (..., 2) halves: the left from the first K / 2, and the right from the rest."""
    whole, has_halves = nearest_points(projections.reshape(*projections.shape[:-1], -1, COORDINATES))
    folded = np.broadcast_to(has_halves, (*projections.shape[:-1], 2)).astype(np.int64)
    for coordinate in np.moveaxis(whole.reshape(*projections.shape[:-1], 2, -1), -1, 0):
        folded = folded * POINT_FACTOR + (coordinate & 0xFFFF >> FRACTION_BITS) & 0xFFFF
    return folded
