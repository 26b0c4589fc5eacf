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
from typing import Any, NamedTuple

import numpy as np

from momenti_gpu.backends.rounding import MEAN_ERROR
from momenti_gpu.backends.units import GROUP
from momenti_gpu.problem.arrays import Array

from .compiler import helper, inlined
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
    widen,
)
from .terms import DF, DG, INVERSE, MEAN, MEAN_REST, NORM, SCALE, SHARE, SHIFT, Terms

STEP = 16  # rows that the sweep bounds together
SHORT_WINDOW = 256  # up to here one running sum is exact enough for a restart


class Diagonals(NamedTuple):
    """A thread's GROUP diagonals. Distances are in sqrt(2w), or else in spans."""

    rows: Terms
    columns: Terms
    pool: int
    normalize: bool
    margin: float
    products: Array  # (D, GROUP) centred sums of products, typed as the terms; -inf: left out, NaN: to restart
    saved: Array  # the same, before this step
    least: Array  # (D, GROUP) squared distances, the least in this step
    squares: Array  # (D, STEP, GROUP) squared distances, row by row


@inlined
def _slot(terms: Terms, dim: int, field: int, start: int) -> int:
    """The flat index of one term of one window."""
    return (dim * terms.data.shape[1] + field) * terms.data.shape[2] + start - terms.origin


@inlined
def _centred(terms: Terms, dim: int, start: int) -> tuple[Any, float, float]:
    """The stored value nearest the mean, the norm, and what remains of the mean, in norms."""
    first = at(terms.values, dim * terms.values.shape[1] + start)
    norm = math.sqrt(terms.window) * at(terms.std, dim * terms.std.shape[1] + start)
    shift = at(terms.data, _slot(terms, dim, SHIFT, start)) * norm
    centre = terms.values.dtype.type(first + shift)
    return centre, norm, (np.float64(first) - centre + shift) / norm


@inlined
def _restart(rows: Terms, columns: Terms, dim: int, a: int, b: int) -> float:
    """The centred sum of products of one pair, from its values, in the scale of its terms."""
    window, left, right = rows.window, dim * rows.values.shape[1] + a, dim * columns.values.shape[1] + b
    if at(rows.std, left) == 0 or at(columns.std, right) == 0:
        return 0.0
    centre_a, norm_a, rest_a = _centred(rows, dim, a)
    centre_b, norm_b, rest_b = _centred(columns, dim, b)
    scale, sums, whole = splat_like(rows.values, 1 / norm_a), splat_like(rows.values, 0), window - window % LANES
    for index in range(0, whole, LANES):
        own = (load(rows.values, left + index) - splat(centre_a)) * scale
        sums += own * (load(columns.values, right + index) - splat(centre_b))
    own = (load(rows.values, left + whole) - splat(centre_a)) * scale
    sums += keep_first(own * (load(columns.values, right + whole) - splat(centre_b)), window - whole)
    inverses = at(rows.data, _slot(rows, dim, INVERSE, a)) * at(columns.data, _slot(columns, dim, INVERSE, b))
    return (total(sums) / norm_b - window * rest_a * rest_b) / inverses


@helper
def _mean(values: Array, origin: int, window: int) -> float:
    """Of one window, less its first value."""
    first, sums = splat(np.float64(at(values, origin))), splat(0.0)
    for index in range(0, window, LANES):
        sums += keep_first(widen(load(values, origin + index)) - first, window - index)
    return total(sums) / window


@helper
def _precise_restart(rows: Terms, columns: Terms, dim: int, a: int, b: int) -> float:
    """The same in float64. It cannot use the stored deviations, which may be float32."""
    values, window = rows.values, rows.window
    left, right = dim * values.shape[1] + a, dim * values.shape[1] + b
    if at(rows.std, left) == 0 or at(rows.std, right) == 0:
        return 0.0
    first_a, mean_a = splat(np.float64(at(values, left))), splat(_mean(values, left, window))
    first_b, mean_b = splat(np.float64(at(values, right))), splat(_mean(values, right, window))
    scale, sums = splat(np.float64(at(rows.data, _slot(rows, dim, SCALE, a)))), splat(0.0)
    for index in range(0, window, LANES):
        own = (widen(load(values, left + index)) - first_a - mean_a) * scale
        sums += keep_first(own * (widen(load(values, right + index)) - first_b - mean_b), window - index)
    return total(sums) * at(columns.data, _slot(columns, dim, SCALE, b))


@inlined
def _restart_lanes(rows: Terms, columns: Terms, dim: int, a: int, b: int) -> Lanes:
    """The same for sixteen partners from b, one in each lane."""
    values, window, zero = columns.values, rows.window, splat_like(rows.data, 0)
    left, right = dim * rows.values.shape[1] + a, dim * values.shape[1] + b
    if at(rows.std, left) == 0:
        return zero
    centre_a, norm_a, rest_a = _centred(rows, dim, a)
    first, norm_b = load(values, right), splat_like(values, math.sqrt(window)) * load(columns.std, right)
    shift = resize_like(values, load(columns.data, _slot(columns, dim, SHIFT, b))) * norm_b
    centre_b, scale, sums = first + shift, values.dtype.type(1 / norm_a), splat_like(values, 0)
    for index in range(window):
        sums += splat((at(rows.values, left + index) - centre_a) * scale) * (load(values, right + index) - centre_b)
    sums -= splat_like(values, window * rest_a) * (first - centre_b + shift)
    inverses = splat(at(rows.data, _slot(rows, dim, INVERSE, a))) * load(columns.data, _slot(columns, dim, INVERSE, b))
    product = resize_like(rows.data, sums / norm_b) / inverses
    return unless_nan(product + product * zero, zero)  # an unusable partner gives NaN or infinity


@inlined
def _restarted(walk: Diagonals, dim: int, a: int, b: int, slot: int, product: Lanes, wanted: int) -> Lanes:
    """The sums with each NaN lane computed afresh, or set to -inf where its diagonal is not wanted."""
    stale, precise = lanes_nan(product), is_float64(walk.products)
    if not precise and walk.rows.window <= SHORT_WINDOW and count_lanes(stale & wanted) > walk.rows.window // 24:
        product = unless_nan(product, _restart_lanes(walk.rows, walk.columns, dim, a, b))
        stale &= ~wanted
    if not stale:
        return product
    store(walk.products, slot, product)
    while stale:
        lane = first_lane(stale)
        stale &= stale - 1
        if not wanted >> lane & 1:
            fresh = -math.inf
        elif precise:
            fresh = _precise_restart(walk.rows, walk.columns, dim, a, b + lane)
        else:
            fresh = _restart(walk.rows, walk.columns, dim, a, b + lane)
        put(walk.products, slot + lane, fresh)
    return load(walk.products, slot)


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
def _pooled_square(walk: Diagonals, product: Lanes, own: int, column: int) -> Lanes:
    """The lower bound that pooling.py derives: both shares times (1 - the cores' correlation)."""
    rows, columns = walk.rows.data, walk.columns.data
    share = at(rows, own + SHARE * rows.shape[2])
    scale = splat(share * at(rows, own + INVERSE * rows.shape[2])) * load(columns, column + INVERSE * columns.shape[2])
    return (splat(share * np.float32(1 - walk.margin)) - product * scale) * load(
        columns, column + SHARE * columns.shape[2]
    )


@inlined
def quick_step(walk: Diagonals, dim: int, a: int, b: int, count: int) -> bool:
    """The hot loop, from walk.saved to walk.products and walk.least. False if a diagonal met a restart."""
    own, column = _slot(walk.rows, dim, 0, a), _slot(walk.columns, dim, 0, b)
    low, high = load(walk.saved, dim * GROUP), load(walk.saved, dim * GROUP + LANES)
    if walk.pool > 1:
        least_low = least_high = splat_like(walk.products, math.inf)
        for row in range(count):
            low, high = (
                _advanced(walk, low, own + row, column + row),
                _advanced(walk, high, own + row, column + row + LANES),
            )
            least_low = minimum(_pooled_square(walk, low, own + row, column + row), least_low)
            least_high = minimum(_pooled_square(walk, high, own + row, column + row + LANES), least_high)
    else:
        best_low = best_high = splat_like(walk.products, -math.inf)
        for row in range(count):
            low, high = (
                _advanced(walk, low, own + row, column + row),
                _advanced(walk, high, own + row, column + row + LANES),
            )
            best_low = maximum(_correlation(walk, low, own + row, column + row), best_low)
            best_high = maximum(_correlation(walk, high, own + row, column + row + LANES), best_high)
        one = splat_like(walk.products, 1 - walk.margin)
        least_low, least_high = one - best_low, one - best_high
    store(walk.products, dim * GROUP, low)
    store(walk.products, dim * GROUP + LANES, high)
    store(walk.least, dim * GROUP, narrow(least_low))
    store(walk.least, dim * GROUP + LANES, narrow(least_high))
    return lanes_nan(low + high) == 0


@inlined
def careful_step(walk: Diagonals, dim: int, a: int, b: int, count: int, lane: int, wanted: int) -> None:
    """The same for the sixteen diagonals from `lane`. It also restarts the wanted ones, and keeps every row."""
    own, column, slot = _slot(walk.rows, dim, 0, a), _slot(walk.columns, dim, 0, b + lane), dim * GROUP + lane
    one, far = splat_like(walk.products, 1 - walk.margin), splat_like(walk.products, math.inf)
    product, least = load(walk.saved, slot), far
    for row in range(count):
        product = _advanced(walk, product, own + row, column + row)
        if lanes_nan(product):
            product = _restarted(walk, dim, a + row, b + row + lane, slot, product, wanted >> lane)
        if walk.pool > 1:
            square = _pooled_square(walk, product, own + row, column + row)
        else:
            square = one - _correlation(walk, product, own + row, column + row)
        if not walk.normalize:
            square = _raw_square(walk, own + row, column + row, square)
        store(walk.squares, (dim * STEP + row) * GROUP + lane, narrow(unless_nan(square, far)))
        least = minimum(square, least)
    store(walk.products, slot, product)
    store(walk.least, slot, narrow(least))
