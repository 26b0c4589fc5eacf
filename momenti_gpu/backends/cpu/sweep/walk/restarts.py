"""Computes a diagonal's centred sum of products afresh, where terms.py has marked that its rounding would grow.

The naive loop is one product of two windows for each diagonal. But a window that marks a restart meets sixteen
neighbouring partners, all at once if it is the earlier and row after row if it is the later. So those share one loop,
and a profile of spiky data takes three quarters of the time.

A thread reads the values and the terms, and writes to its own `Restarts` and to the sums that strips.py gave it.
"""

import math
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.cpu.jit.compiler import helper, inlined
from momenti_gpu.backends.cpu.jit.records import by_reference
from momenti_gpu.backends.cpu.jit.simd import (
    LANES,
    Lanes,
    absolute,
    aligned,
    at,
    count_lanes,
    first_lane,
    is_float64,
    keep_first,
    lanes_nan,
    load,
    load_from,
    maximum,
    narrow,
    put,
    resize_like,
    splat,
    store,
    total,
    unless_nan,
    where_below,
    widen,
)
from momenti_gpu.backends.units import GROUP
from momenti_gpu.problem.arrays import Array

from .terms import DF, INVERSE, SCALE, SHIFT, Terms, term_slot

MANY_LANES = 3  # From so many, restarting all sixteen at once is the quicker.
LANES_WINDOW = 2048  # Up to here the rounding of such a restart is within the margin.


@by_reference
class Restarts(NamedTuple):
    """The terms of both sides, and a thread's scratch space."""

    rows: Terms
    columns: Terms
    ahead: Array  # It holds the restarted sums of one later window with sixteen earlier ones, for each diagonal.
    restarted: Array  # It says which later window that is, and the first of the earlier ones.
    scaled: Array  # It holds two windows, with room for the lanes.


def new_restarts(rows: Terms, columns: Terms) -> Restarts:
    """Makes the scratch space, with no sum computed ahead."""
    entries = len(rows.data) * GROUP
    return Restarts(
        rows, columns, aligned(entries * LANES), np.full(2 * entries, -1), aligned(2 * (LANES_WINDOW + 2 * LANES))
    )


@inlined
def _centred(terms: Terms, dim: int, start: int) -> tuple[float, float, float]:
    """Returns a value near the mean that the dtype can hold, the norm, and the rest of the mean in norms."""
    first = at(terms.values, dim * terms.values.shape[1] + start)
    norm = math.sqrt(terms.window) * at(terms.std, dim * terms.std.shape[1] + start)
    shift = at(terms.data, term_slot(terms, dim, SHIFT, start)) * norm
    centre = np.float64(np.float32(first + shift)) if terms.values.itemsize == 4 else first + shift
    return centre, norm, (first - centre + shift) / norm


@inlined
def _restart(rows: Terms, columns: Terms, dim: int, a: int, b: int) -> float:
    """Returns the centred sum of products of one pair, from its values, in the scale of its terms."""
    window, left, right = rows.window, dim * rows.values.shape[1] + a, dim * columns.values.shape[1] + b
    centre_a, norm_a, rest_a = _centred(rows, dim, a)
    centre_b, norm_b, rest_b = _centred(columns, dim, b)
    sums = splat(np.float32(0))
    for index in range(0, window, LANES):
        product = load_from(rows.values, left + index, centre_a, 1 / norm_a)
        product *= load_from(rows.values, right + index, centre_b, 1 / norm_b)
        sums += product if window - index >= LANES else keep_first(product, window - index)
    inverses = at(rows.data, term_slot(rows, dim, INVERSE, a)) * at(columns.data, term_slot(columns, dim, INVERSE, b))
    return (total(sums) - window * rest_a * rest_b) / inverses


@helper
def _mean(values: Array, origin: int, window: int) -> float:
    """Returns the mean of one window, less its first value."""
    first, sums = splat(at(values, origin)), splat(0.0)
    for index in range(0, window, LANES):
        sums += keep_first(load(values, origin + index) - first, window - index)
    return total(sums) / window


@helper
def _precise_restart(rows: Terms, columns: Terms, dim: int, a: int, b: int) -> float:
    """Restarts one pair in float64. It cannot use the stored deviations, which may be float32."""
    values, window = rows.values, rows.window
    left, right = dim * values.shape[1] + a, dim * values.shape[1] + b
    first_a, mean_a = splat(at(values, left)), splat(_mean(values, left, window))
    first_b, mean_b = splat(at(values, right)), splat(_mean(values, right, window))
    scale, sums = splat(np.float64(at(rows.data, term_slot(rows, dim, SCALE, a)))), splat(0.0)
    for index in range(0, window, LANES):
        own = (load(values, left + index) - first_a - mean_a) * scale
        sums += keep_first(own * (load(values, right + index) - first_b - mean_b), window - index)
    return total(sums) * at(columns.data, term_slot(columns, dim, SCALE, b))


@helper
def _restart_lanes(rows: Terms, columns: Terms, dim: int, a: int, b: int, scaled: Array) -> Lanes:
    """Restarts sixteen partners from b, one in each lane, all centred and scaled as the middle one.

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
    for index in range(0, window - 3, 4):  # Four sums gather less rounding, and none waits for another.
        one += splat(at(scaled, index)) * load(scaled, others + index)
        two += splat(at(scaled, index + 1)) * load(scaled, others + index + 1)
        three += splat(at(scaled, index + 2)) * load(scaled, others + index + 2)
        four += splat(at(scaled, index + 3)) * load(scaled, others + index + 3)
    for index in range(window - window % 4, window):
        one += splat(at(scaled, index)) * load(scaled, others + index)
    sums = (one + two) + (three + four)
    root = splat(math.sqrt(window))
    norms = root * load(columns.std, right)
    offsets = (load(values, right) - splat(centre_b)) / norms + widen(
        load(columns.data, term_slot(columns, dim, SHIFT, b))
    )
    inverses = widen(
        splat(at(rows.data, term_slot(rows, dim, INVERSE, a))) * load(columns.data, term_slot(columns, dim, INVERSE, b))
    )
    ratios = splat(norm_b) / norms
    product = (widen(sums) * ratios - splat(window * rest_a) * offsets) / inverses
    doubt = maximum(maximum(ratios, splat(1.0) / ratios) * splat(1e-6), absolute(offsets) * root)
    return where_below(doubt + zero / inverses, splat(2.0), product, splat(math.nan))


@inlined
def _has_lanes(own: Restarts, start: int) -> bool:
    """Says whether `_restart_lanes` can take sixteen windows from here."""
    return start + LANES <= own.rows.windows and own.rows.window <= LANES_WINDOW


@inlined
def _restart_column(own: Restarts, dim: int, a: int, b: int) -> float:
    """Restarts a pair whose b marks the restart, or gives NaN. Later rows will meet b too, so it computes sixteen."""
    entry = dim * GROUP + b % GROUP
    first = at(own.restarted, 2 * entry + 1)
    if at(own.restarted, 2 * entry) != b or not first <= a < first + LANES:
        if not _has_lanes(own, a) or not math.isnan(at(own.columns.data, term_slot(own.columns, dim, DF, b))):
            return math.nan
        store(own.ahead, entry * LANES, narrow(_restart_lanes(own.columns, own.rows, dim, b, a, own.scaled)))
        put(own.restarted, 2 * entry, b)
        put(own.restarted, 2 * entry + 1, a)
        first = a
    return at(own.ahead, entry * LANES + a - first)


@helper
def restart_stale(own: Restarts, dim: int, a: int, b: int, products: Array, slot: int) -> None:
    """Computes afresh each of the sixteen sums from products[slot] that is NaN. Its windows are usable."""
    stale = lanes_nan(load(products, slot))
    if not is_float64(products) and count_lanes(stale) >= MANY_LANES and _has_lanes(own, b):
        fresh = resize_like(products, _restart_lanes(own.rows, own.columns, dim, a, b, own.scaled))
        store(products, slot, unless_nan(load(products, slot), fresh))
        stale = lanes_nan(load(products, slot))
    while stale:
        lane, stale = first_lane(stale), stale & stale - 1
        if is_float64(products):
            put(products, slot + lane, _precise_restart(own.rows, own.columns, dim, a, b + lane))
        else:
            product = _restart_column(own, dim, a, b + lane)
            put(
                products,
                slot + lane,
                _restart(own.rows, own.columns, dim, a, b + lane) if math.isnan(product) else product,
            )
