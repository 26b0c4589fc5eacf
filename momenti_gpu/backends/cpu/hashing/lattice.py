"""Rounds sixteen windows' projections to their points of E8 at once, in 16-bit lanes.

The naive loop, which rounds one window at a time, is in backends/lattice.py.
"""

import numpy as np

from momenti_gpu.backends.cpu.jit.compiler import helper
from momenti_gpu.backends.cpu.jit.simd import (
    LANES,
    equal,
    load,
    minus,
    splat,
    store,
    to_int,
    unsigned_max,
    unsigned_min,
)
from momenti_gpu.backends.lattice import COORDINATES, FRACTION_BITS, HALF, ONE, POINT_FACTOR
from momenti_gpu.problem.arrays import Array


@helper
def fold_points(projections: Array, rows: int, shared: bool, folded: Array, side: int) -> None:
    """Folds each row's point into this side of `folded`, or into both if it is `shared`.

    `projections` is (COORDINATES, any, LANES), and `folded` (any, 2, LANES).
    """
    pitch, shift, factor = (
        len(projections) // COORDINATES,
        splat(np.uint16(FRACTION_BITS)),
        splat(np.uint16(POINT_FACTOR)),
    )
    zero, half, one, fraction = (
        splat(np.uint16(0)), splat(np.uint16(HALF)), splat(np.uint16(ONE)), splat(np.uint16(ONE - 1)),
    )  # fmt: skip
    for row in range(0, rows * LANES, LANES):
        gaps, most, least, whole_sum, halves_sum = zero, zero, one, zero, zero
        for coordinate in range(COORDINATES):
            projection = load(projections, coordinate * pitch + row)
            gap = unsigned_min(projection & fraction, zero - projection & fraction)
            gaps, most, least = gaps + gap, unsigned_max(most, gap), unsigned_min(least, gap)
            whole_sum, halves_sum = whole_sum ^ projection + half, halves_sum ^ projection
        whole_is_odd, halves_are_odd = equal(whole_sum & one, one), equal(halves_sum & one, one)
        # Both are raised by the gaps, so that neither is below 0.
        to_whole, to_halves = gaps + (one - most - most & whole_is_odd), one + one + (least + least & halves_are_odd)
        is_whole = equal(minus(to_whole, to_halves), zero)
        turning, is_odd = least ^ (least ^ most) & is_whole, halves_are_odd ^ (halves_are_odd ^ whole_is_odd) & is_whole
        up, turn, has_halves = half & is_whole, one & is_odd, is_whole + splat(np.uint16(1))
        key = has_halves
        for coordinate in range(COORDINATES):
            if shared and coordinate == COORDINATES // 2:
                store(folded, 2 * row, to_int(key))
                key = has_halves
            projection = load(projections, coordinate * pitch + row)
            moved = turn & equal(unsigned_min(projection & fraction, zero - projection & fraction), turning)
            is_down = equal(projection + up & half, zero)
            key = key * factor + (projection + up + ((moved ^ is_down) - is_down) >> shift)
        store(folded, 2 * row + (LANES if shared else side * LANES), to_int(key))
