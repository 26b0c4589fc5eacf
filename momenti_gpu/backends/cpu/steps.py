"""One step of a walk: a few rows of a group of diagonals in one dimension.

The naive loop is `square[row, diagonal] = 1 - correlation(row, row + diagonal)`. Here each lane follows one diagonal
by the update in terms.py, and the margin for rounding is taken off, so that each square is a lower bound.

              columns b ...              Each row reads its own terms once for all lanes,
    row a       x x x x                  and the columns' terms as one vector,
    row a + 1     x x x x                which moves on by one with each row.
    row a + 2       x x x x

`quick_step` keeps only each diagonal's least square. `careful_step` keeps every row, and computes a sum afresh where a
restart has left it NaN. Both write to the thread's `Diagonals`, which diagonals.py reads.
"""

import math
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.rounding import MEAN_ERROR
from momenti_gpu.backends.units import GROUP
from momenti_gpu.problem.arrays import Array

from .compiler import helper, inlined
from .records import by_reference
from .simd import (
    LANES,
    Lanes,
    absolute,
    at,
    count_lanes,
    first_lane,
    is_float64,
    keep_first,
    lanes_nan,
    load,
    load_from,
    maximum,
    minimum,
    narrow,
    put,
    resize_like,
    splat,
    splat_like,
    store,
    total,
    unless_nan,
    where_below,
    widen,
)
from .terms import DF, DG, INVERSE, MEAN, MEAN_REST, NORM, SCALE, SHIFT, Terms

STEP = 16  # rows that the sweep bounds together
MANY_LANES = 3  # from so many, restarting all sixteen at once is the quicker
LANES_WINDOW = 2048  # up to here the rounding of such a restart is within the margin


@by_reference
class Diagonals(NamedTuple):
    """A thread's GROUP diagonals. Distances are in sqrt(2w), or else in spans."""

    rows: Terms
    columns: Terms
    normalize: bool
    takes_flat: bool
    margin: float
    products: Array  # (D, GROUP) centred sums of products, typed as the terms; NaN: to restart
    saved: Array  # the same, before this step
    least: Array  # (D, GROUP) squared distances, the least in this step
    squares: Array  # (D, STEP, GROUP) squared distances, row by row
    passing: Array  # (D, LANES) distances, of a row in which some diagonal may fit
    ahead: Array  # (D, GROUP, LANES) restarted sums of one later window with sixteen earlier ones,
    restarted: Array  # and (D, GROUP, 2) that window and the first of those
    scaled: Array  # two windows, with room for the lanes


@inlined
def _slot(terms: Terms, dim: int, field: int, start: int) -> int:
    """The flat index of one term of one window."""
    return (dim * terms.data.shape[1] + field) * terms.data.shape[2] + start - terms.origin


@inlined
def _centred(terms: Terms, dim: int, start: int) -> tuple[float, float, float]:
    """A value near the mean that the series' dtype can hold, the norm, and what remains of the mean, in norms."""
    first = at(terms.values, dim * terms.values.shape[1] + start)
    norm = math.sqrt(terms.window) * at(terms.std, dim * terms.std.shape[1] + start)
    shift = at(terms.data, _slot(terms, dim, SHIFT, start)) * norm
    centre = np.float64(np.float32(first + shift)) if terms.values.itemsize == 4 else first + shift
    return centre, norm, (first - centre + shift) / norm


@inlined
def _restart(rows: Terms, columns: Terms, dim: int, a: int, b: int) -> float:
    """The centred sum of products of one pair, from its values, in the scale of its terms."""
    window, left, right = rows.window, dim * rows.values.shape[1] + a, dim * columns.values.shape[1] + b
    centre_a, norm_a, rest_a = _centred(rows, dim, a)
    centre_b, norm_b, rest_b = _centred(columns, dim, b)
    sums = splat(np.float32(0))
    for index in range(0, window, LANES):
        product = load_from(rows.values, left + index, centre_a, 1 / norm_a)
        product *= load_from(rows.values, right + index, centre_b, 1 / norm_b)
        sums += product if window - index >= LANES else keep_first(product, window - index)
    inverses = at(rows.data, _slot(rows, dim, INVERSE, a)) * at(columns.data, _slot(columns, dim, INVERSE, b))
    return (total(sums) - window * rest_a * rest_b) / inverses


@helper
def _mean(values: Array, origin: int, window: int) -> float:
    """Of one window, less its first value."""
    first, sums = splat(at(values, origin)), splat(0.0)
    for index in range(0, window, LANES):
        sums += keep_first(load(values, origin + index) - first, window - index)
    return total(sums) / window


@helper
def _precise_restart(rows: Terms, columns: Terms, dim: int, a: int, b: int) -> float:
    """The same in float64. It cannot use the stored deviations, which may be float32."""
    values, window = rows.values, rows.window
    left, right = dim * values.shape[1] + a, dim * values.shape[1] + b
    first_a, mean_a = splat(at(values, left)), splat(_mean(values, left, window))
    first_b, mean_b = splat(at(values, right)), splat(_mean(values, right, window))
    scale, sums = splat(np.float64(at(rows.data, _slot(rows, dim, SCALE, a)))), splat(0.0)
    for index in range(0, window, LANES):
        own = (load(values, left + index) - first_a - mean_a) * scale
        sums += keep_first(own * (load(values, right + index) - first_b - mean_b), window - index)
    return total(sums) * at(columns.data, _slot(columns, dim, SCALE, b))


@helper
def _restart_lanes(rows: Terms, columns: Terms, dim: int, a: int, b: int, scaled: Array) -> Lanes:
    """The same for sixteen partners from b, one in each lane, all centred and scaled as the middle one.

    A lane is NaN where that would cost it digits, or either window is unusable or flat.
    """
    values, window, zero = rows.values, rows.window, splat(0.0)
    left, right = dim * values.shape[1] + a, dim * values.shape[1] + b
    centre_a, norm_a, rest_a = _centred(rows, dim, a)
    centre_b, norm_b, _ = _centred(columns, dim, b + LANES // 2)
    others = len(scaled) // 2
    for index in range(0, window + LANES - 1, LANES):
        store(scaled, index, load_from(values, left + index, centre_a, 1 / norm_a))
        store(scaled, others + index, load_from(values, right + index, centre_b, 1 / norm_b))
    one = two = three = four = splat(np.float32(0))
    for index in range(0, window - 3, 4):  # four sums gather less rounding, and none waits for another
        one += splat(at(scaled, index)) * load(scaled, others + index)
        two += splat(at(scaled, index + 1)) * load(scaled, others + index + 1)
        three += splat(at(scaled, index + 2)) * load(scaled, others + index + 2)
        four += splat(at(scaled, index + 3)) * load(scaled, others + index + 3)
    for index in range(window - window % 4, window):
        one += splat(at(scaled, index)) * load(scaled, others + index)
    sums = (one + two) + (three + four)
    root = splat(math.sqrt(window))
    norms = root * load(columns.std, right)
    offsets = (load(values, right) - splat(centre_b)) / norms + widen(load(columns.data, _slot(columns, dim, SHIFT, b)))
    inverses = widen(
        splat(at(rows.data, _slot(rows, dim, INVERSE, a))) * load(columns.data, _slot(columns, dim, INVERSE, b))
    )
    ratios = splat(norm_b) / norms
    product = (widen(sums) * ratios - splat(window * rest_a) * offsets) / inverses
    doubt = maximum(maximum(ratios, splat(1.0) / ratios) * splat(1e-6), absolute(offsets) * root)
    return where_below(doubt + zero / inverses, splat(2.0), product, splat(math.nan))


@inlined
def _has_lanes(walk: Diagonals, start: int) -> bool:
    """Whether `_restart_lanes` can take sixteen windows from here."""
    return start + LANES <= walk.rows.windows and walk.rows.window <= LANES_WINDOW


@inlined
def _restart_column(walk: Diagonals, dim: int, a: int, b: int) -> float:
    """The same where b marks the restart, or else NaN. Row after row will meet it, so sixteen are computed at once."""
    entry = dim * GROUP + b % GROUP
    first = at(walk.restarted, 2 * entry + 1)
    if at(walk.restarted, 2 * entry) != b or not first <= a < first + LANES:
        if not _has_lanes(walk, a) or not math.isnan(at(walk.columns.data, _slot(walk.columns, dim, DF, b))):
            return math.nan
        store(walk.ahead, entry * LANES, narrow(_restart_lanes(walk.columns, walk.rows, dim, b, a, walk.scaled)))
        put(walk.restarted, 2 * entry, b)
        put(walk.restarted, 2 * entry + 1, a)
        first = a
    return at(walk.ahead, entry * LANES + a - first)


@helper
def _restart_stale(walk: Diagonals, dim: int, a: int, b: int, slot: int) -> None:
    """Computes afresh each of the sixteen sums from walk.products[slot] that is NaN."""
    stale = lanes_nan(load(walk.products, slot))
    if not is_float64(walk.products) and count_lanes(stale) >= MANY_LANES and _has_lanes(walk, b):
        fresh = resize_like(walk.products, _restart_lanes(walk.rows, walk.columns, dim, a, b, walk.scaled))
        store(walk.products, slot, unless_nan(load(walk.products, slot), fresh))
        stale = lanes_nan(load(walk.products, slot))
    while stale:
        lane, stale = first_lane(stale), stale & stale - 1
        own, other = _slot(walk.rows, dim, INVERSE, a), _slot(walk.columns, dim, INVERSE, b + lane)
        if not at(walk.rows.data, own) * at(walk.columns.data, other) > 0:  # unusable, or flat
            put(walk.products, slot + lane, 0.0)
        elif is_float64(walk.products):
            put(walk.products, slot + lane, _precise_restart(walk.rows, walk.columns, dim, a, b + lane))
        else:
            product = _restart_column(walk, dim, a, b + lane)
            put(
                walk.products,
                slot + lane,
                _restart(walk.rows, walk.columns, dim, a, b + lane) if math.isnan(product) else product,
            )


@inlined
def _raw_square(walk: Diagonals, own: int, column: int, apart: Lanes) -> Lanes:
    """A lower bound on the squared distance of windows as they are, from 1 - correlation."""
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
    flat = where_below(inverse_a + inverse_b, tiny, zero, splat_like(rows, 0.5 - walk.margin))
    return where_below(inverse_a * inverse_b, tiny, flat, apart)


@inlined
def _advanced(walk: Diagonals, product: Lanes, own: int, column: int) -> Lanes:
    """The changes are summed first, so the large running sum is rounded only once a row."""
    rows, columns = walk.rows.data, walk.columns.data
    change = splat(at(rows, own + DF * rows.shape[2])) * load(columns, column + DG * columns.shape[2])
    return product + (
        change + splat(at(rows, own + DG * rows.shape[2])) * load(columns, column + DF * columns.shape[2])
    )


@inlined
def _correlation(walk: Diagonals, product: Lanes, own: int, column: int) -> Lanes:
    """From the running sums of products."""
    rows, columns = walk.rows.data, walk.columns.data
    return product * (
        splat(at(rows, own + INVERSE * rows.shape[2])) * load(columns, column + INVERSE * columns.shape[2])
    )


@inlined
def quick_step(walk: Diagonals, dim: int, a: int, b: int, count: int) -> bool:
    """The hot loop, from walk.saved to walk.products and walk.least. False if a diagonal met a restart."""
    own, column = _slot(walk.rows, dim, 0, a), _slot(walk.columns, dim, 0, b)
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
    return lanes_nan(low + high) == 0


@helper
def careful_step(walk: Diagonals, dim: int, a: int, b: int, count: int, lane: int) -> None:
    """The same for the sixteen diagonals from `lane`. It also restarts them, and keeps every row."""
    own, column, slot = _slot(walk.rows, dim, 0, a), _slot(walk.columns, dim, 0, b + lane), dim * GROUP + lane
    one, far = splat_like(walk.products, 1 - walk.margin), splat_like(walk.products, math.inf)
    product, least = load(walk.saved, slot), far
    for row in range(count):
        product = _advanced(walk, product, own + row, column + row)
        if lanes_nan(product):
            store(walk.products, slot, product)
            _restart_stale(walk, dim, a + row, b + row + lane, slot)
            product = load(walk.products, slot)
        square = one - _correlation(walk, product, own + row, column + row)
        if walk.takes_flat and walk.normalize:
            square = _flat_square(walk, own + row, column + row, square)
        if not walk.normalize:
            square = _raw_square(walk, own + row, column + row, square)
        store(walk.squares, (dim * STEP + row) * GROUP + lane, narrow(unless_nan(square, far)))
        least = minimum(square, least)
    store(walk.products, slot, product)
    store(walk.least, slot, narrow(least))
