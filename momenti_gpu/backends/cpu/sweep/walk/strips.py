"""One strip of a walk: a few rows of a group of diagonals in one dimension.

The naive loop is `square[row, diagonal] = 1 - correlation(row, row + diagonal)`. Here each lane follows one diagonal
by the update in terms.py, and the margin for rounding is taken off, so that each square is a lower bound. A cell
then costs five operations, and not O(w).

              columns b ...              Each row reads its own terms once for all lanes,
    row a       x x x x                  and the columns' terms as one vector,
    row a + 1     x x x x                which moves on by one with each row.
    row a + 2       x x x x

`quick_strip` keeps only each diagonal's least square. `careful_strip` keeps every row, and computes a sum afresh where
a restart has left it NaN. Both write to the thread's `Diagonals`, which diagonals.py reads.
"""

import math
from typing import NamedTuple

from momenti_gpu.backends.cpu.jit.compiler import helper, inlined
from momenti_gpu.backends.cpu.jit.records import by_reference
from momenti_gpu.backends.cpu.jit.simd import (
    LANES,
    Lanes,
    absolute,
    at,
    lanes_nan,
    load,
    maximum,
    minimum,
    narrow,
    splat,
    splat_like,
    store,
    unless_nan,
    where_below,
)
from momenti_gpu.backends.rounding import MEAN_ERROR
from momenti_gpu.backends.units import GROUP
from momenti_gpu.problem.arrays import Array

from .restarts import Restarts, restart_stale
from .terms import DF, DG, INVERSE, MEAN, MEAN_REST, NORM, Terms, term_slot

STRIP = 16  # The walk bounds so many rows together.


@by_reference
class Diagonals(NamedTuple):
    """A thread's GROUP diagonals. Distances are in sqrt(2w), or else in spans."""

    rows: Terms
    columns: Terms
    normalize: bool
    takes_flat: bool
    margin: float
    flat_square: float  # A flat window is taken to be so far from any other.
    products: Array  # These (D, GROUP) centred sums of products have the type of the terms. NaN asks for a restart.
    saved: Array  # They are the same, before this strip.
    least: Array  # Each diagonal has its least squared distance in this strip here, for each dimension.
    squares: Array  # These are the (D, STRIP, GROUP) squared distances of every row.
    passing: Array  # These are the (D, LANES) distances of a row in which some diagonal may fit.
    restarts: Restarts


@inlined
def _raw_square(walk: Diagonals, own: int, column: int, apart: Lanes) -> Lanes:
    """Returns a lower bound on the squared distance of windows as they are, from 1 - correlation."""
    rows, columns = walk.rows.data, walk.columns.data
    pitch_a, pitch_b = rows.shape[2], columns.shape[2]
    norm_a, norm_b = splat(at(rows, own + NORM * pitch_a)), load(columns, column + NORM * pitch_b)
    gap = splat(at(rows, own + MEAN * pitch_a)) - load(columns, column + MEAN * pitch_b)
    gap += splat(at(rows, own + MEAN_REST * pitch_a)) - load(columns, column + MEAN_REST * pitch_b)
    error = splat_like(rows, MEAN_ERROR * math.sqrt(walk.rows.window))
    gap = maximum(absolute(gap) - error, splat_like(rows, 0))
    return gap * gap + (norm_a - norm_b) * (norm_a - norm_b) + (norm_a + norm_a) * norm_b * apart


@inlined
def _flat_square(walk: Diagonals, own: int, column: int, apart: Lanes) -> Lanes:
    """A flat window normalises to zeros: √w from any other, and 0 from another flat one."""
    rows, columns = walk.rows.data, walk.columns.data
    inverse_a, inverse_b = (
        splat(at(rows, own + INVERSE * rows.shape[2])),
        load(columns, column + INVERSE * columns.shape[2]),
    )
    zero, tiny = splat_like(rows, 0), splat_like(rows, 1e-30)
    flat = where_below(inverse_a + inverse_b, tiny, zero, splat_like(rows, walk.flat_square))
    return where_below(inverse_a * inverse_b, tiny, flat, apart)


@inlined
def _advanced(walk: Diagonals, product: Lanes, own: int, column: int) -> Lanes:
    """Moves the sums on by one row. The changes are summed first, so the large sum is rounded only once a row."""
    rows, columns = walk.rows.data, walk.columns.data
    change = splat(at(rows, own + DF * rows.shape[2])) * load(columns, column + DG * columns.shape[2])
    return product + (
        change + splat(at(rows, own + DG * rows.shape[2])) * load(columns, column + DF * columns.shape[2])
    )


@inlined
def _correlation(walk: Diagonals, product: Lanes, own: int, column: int) -> Lanes:
    """Gives the correlations from the running sums of products."""
    rows, columns = walk.rows.data, walk.columns.data
    return product * (
        splat(at(rows, own + INVERSE * rows.shape[2])) * load(columns, column + INVERSE * columns.shape[2])
    )


@inlined
def quick_strip(walk: Diagonals, dim: int, a: int, b: int, count: int) -> int:
    """Advances walk.saved to walk.products and fills walk.least: the hot loop. Returns a bit for each restart."""
    own, column = term_slot(walk.rows, dim, 0, a), term_slot(walk.columns, dim, 0, b)
    low, high = load(walk.saved, dim * GROUP), load(walk.saved, dim * GROUP + LANES)
    best_low = best_high = splat_like(walk.products, -math.inf)
    for row in range(count):
        low = _advanced(walk, low, own + row, column + row)
        high = _advanced(walk, high, own + row, column + row + LANES)
        best_low = maximum(_correlation(walk, low, own + row, column + row), best_low)
        best_high = maximum(_correlation(walk, high, own + row, column + row + LANES), best_high)
    one = splat_like(walk.products, 1 - walk.margin)
    least_low, least_high = one - best_low, one - best_high
    store(walk.products, dim * GROUP, low)
    store(walk.products, dim * GROUP + LANES, high)
    store(walk.least, dim * GROUP, narrow(least_low))
    store(walk.least, dim * GROUP + LANES, narrow(least_high))
    return lanes_nan(low) | lanes_nan(high) << LANES


@helper
def careful_strip(walk: Diagonals, dim: int, a: int, b: int, count: int, lane: int) -> None:
    """Does the same for the sixteen diagonals from `lane`. It also restarts them, and keeps every row."""
    own, column, slot = term_slot(walk.rows, dim, 0, a), term_slot(walk.columns, dim, 0, b + lane), dim * GROUP + lane
    one, far = splat_like(walk.products, 1 - walk.margin), splat_like(walk.products, math.inf)
    product, least, zero = load(walk.saved, slot), far, splat_like(walk.products, 0)
    for row in range(count):
        product = _advanced(walk, product, own + row, column + row)
        if lanes_nan(product):
            # A pair with a flat or an unusable window needs no sum.
            product = where_below(zero, _correlation(walk, one, own + row, column + row), product, zero)
            if lanes_nan(product):
                store(walk.products, slot, product)
                restart_stale(walk.restarts, dim, a + row, b + row + lane, walk.products, slot)
                product = load(walk.products, slot)
        square = one - _correlation(walk, product, own + row, column + row)
        if walk.takes_flat and walk.normalize:
            square = _flat_square(walk, own + row, column + row, square)
        if not walk.normalize:
            square = _raw_square(walk, own + row, column + row, square)
        store(walk.squares, (dim * STRIP + row) * GROUP + lane, narrow(unless_nan(square, far)))
        least = minimum(square, least)
    store(walk.products, slot, product)
    store(walk.least, slot, narrow(least))
