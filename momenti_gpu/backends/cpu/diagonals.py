"""Walks a group of diagonals with the O(1) update, and hands the rare survivors to verification.

A step covers a few rows. For each dimension it keeps only each diagonal's least distance, in registers.
Those bound every pair of the step, so the choice among dimensions is made once a step and not once a pair.
"""

import math
from typing import NamedTuple

import numpy as np

from ...job import Array
from ..protocol import GROUP
from ..rounding import MEAN_ERROR, SUM_SLOP
from .compiler import helper, inlined
from .simd import (
    LANES,
    Lanes,
    absolute,
    at,
    first_lane,
    keep_first,
    lanes_at_most,
    lanes_nan,
    load,
    maximum,
    minimum,
    put,
    splat,
    splat_like,
    sqrt,
    store,
    total,
    unless_nan,
)
from .terms import DF, DG, INVERSE, MEAN, MEAN_REST, NORM, SHIFT, SLACK, STEP, Terms
from .verify import Collector, verify, worst_kept
from .windows import Prepared, count_up_to, first_partner

CHUNK = 4 * STEP  # rows that are marked or skipped together
STEPS_AHEAD = 16


class Walk(NamedTuple):
    """A thread's view of one tile, and its scratch space. Distances are in sqrt(2w), or else in spans."""

    rows: Terms
    columns: Terms
    strided: Terms
    margin: float
    first_row: int
    first_diagonal: int
    last_diagonal: int
    included: int
    products: Array  # (D, GROUP) centred sums of products
    saved: Array  # the same, before this step
    least: Array  # (D, GROUP) squared distances, the least in this step
    squares: Array  # (D, STEP, GROUP) squared distances, row by row
    bounds: Array  # (steps, 2, D, LANES) distances
    ranked: Array  # (D, LANES)
    limits: Array  # for each list
    marks: Array  # (groups, chunks) of the tile, shared by the threads; empty without a stride
    halt: Array


@inlined
def _restart(series: Prepared, walk: Walk, dim: int, a: int, b: int) -> float:
    """The centred sum of products of one pair, from its values, in the scale of its terms."""
    values, window, rows, columns = series.values, series.window, walk.rows.data, walk.columns.data
    left, right = dim * values.shape[1] + a, dim * values.shape[1] + b
    if b >= series.windows or at(series.std, left) == 0 or at(series.std, right) == 0:
        return 0.0
    pitch_a, pitch_b = rows.shape[3], columns.shape[3]
    a += dim * rows.shape[1] * pitch_a - walk.rows.origin
    b += dim * columns.shape[1] * pitch_b - walk.columns.origin
    norm_a, norm_b = math.sqrt(window) * at(series.std, left), math.sqrt(window) * at(series.std, right)
    shift_a, shift_b = at(rows, a + SHIFT * pitch_a) * norm_a, at(columns, b + SHIFT * pitch_b) * norm_b
    # Centre on the stored value nearest the mean. What remains of the mean is at most one deviation.
    centre_a, centre_b = (
        values.dtype.type(at(values, left) + shift_a),
        values.dtype.type(at(values, right) + shift_b),
    )
    rest_a = (np.float64(at(values, left)) - centre_a + shift_a) / norm_a
    rest_b = (np.float64(at(values, right)) - centre_b + shift_b) / norm_b
    scale, sums, whole = splat_like(values, 1 / norm_a), splat_like(values, 0), window - window % LANES
    for index in range(0, whole, LANES):
        sums += (load(values, left + index) - splat(centre_a)) * scale * (load(values, right + index) - splat(centre_b))
    last = (load(values, left + whole) - splat(centre_a)) * scale * (load(values, right + whole) - splat(centre_b))
    correlation = total(sums + keep_first(last, window - whole)) / norm_b - window * rest_a * rest_b
    return correlation / (at(rows, a + INVERSE * pitch_a) * at(columns, b + INVERSE * pitch_b))


@inlined
def _raw_square(series: Prepared, walk: Walk, own: int, column: int, apart: Lanes) -> Lanes:
    """A lower bound on the squared distance of windows as they are, from 1 - correlation."""
    rows, columns = walk.rows.data, walk.columns.data
    pitch_a, pitch_b = rows.shape[3], columns.shape[3]
    norm_a, norm_b = splat(at(rows, own + NORM * pitch_a)), load(columns, column + NORM * pitch_b)
    gap = splat(at(rows, own + MEAN * pitch_a)) - load(columns, column + MEAN * pitch_b)
    gap += splat(at(rows, own + MEAN_REST * pitch_a)) - load(columns, column + MEAN_REST * pitch_b)
    error = splat(np.float32(MEAN_ERROR * math.sqrt(series.window)))
    gap = maximum(absolute(gap) - error, splat(np.float32(0)))
    return gap * gap + (norm_a - norm_b) * (norm_a - norm_b) + (norm_a + norm_a) * norm_b * apart


@inlined
def _quick_step(walk: Walk, terms: Array, dim: int, own: int, column: int, phase: int, count: int) -> bool:
    """The hot loop. False if a diagonal met a restart, which leaves its sum NaN."""
    rows, stride, length = walk.rows.data, terms.shape[2], terms.shape[3]
    pitch_a, pitch_b = rows.shape[3], stride * length
    own += dim * rows.shape[1] * pitch_a
    column += dim * terms.shape[1] * pitch_b
    low, high = load(walk.saved, dim * GROUP), load(walk.saved, dim * GROUP + LANES)
    best_low = best_high = splat(np.float32(-math.inf))
    for row in range(own, own + count):
        df, dg = splat(at(rows, row + DF * pitch_a)), splat(at(rows, row + DG * pitch_a))
        scale = splat(at(rows, row + INVERSE * pitch_a))
        # The changes are summed first, so the large running sum is rounded only once a row.
        low += df * load(terms, column + DG * pitch_b) + dg * load(terms, column + DF * pitch_b)
        high += df * load(terms, column + DG * pitch_b + LANES) + dg * load(terms, column + DF * pitch_b + LANES)
        best_low = maximum(low * (scale * load(terms, column + INVERSE * pitch_b)), best_low)
        best_high = maximum(high * (scale * load(terms, column + INVERSE * pitch_b + LANES)), best_high)
        phase += 1
        column += length if phase < stride else 1 + length - pitch_b
        phase &= stride - 1
    one = splat(np.float32(1 - walk.margin))
    store(walk.products, dim * GROUP, low)
    store(walk.products, dim * GROUP + LANES, high)
    store(walk.least, dim * GROUP, one - best_low)
    store(walk.least, dim * GROUP + LANES, one - best_high)
    return lanes_nan(low + high) == 0


@helper
def _careful_step(
    series: Prepared, walk: Walk, terms: Array, dim: int, a: int, b: int, column: int, phase: int, count: int
) -> None:
    """The same step, which also restarts diagonals and keeps every row."""
    rows, stride, length = walk.rows.data, terms.shape[2], terms.shape[3]
    pitch_a, pitch_b = rows.shape[3], stride * length
    one, far = splat(np.float32(1 - walk.margin)), splat(np.float32(math.inf))
    for lane in range(0, GROUP, LANES):
        own, slot = a - walk.rows.origin + dim * rows.shape[1] * pitch_a, dim * GROUP + lane
        place, turn = column + dim * terms.shape[1] * pitch_b + lane, phase
        product, least = load(walk.saved, slot), far
        for row in range(count):
            change = splat(at(rows, own + row + DF * pitch_a)) * load(terms, place + DG * pitch_b)
            product += change + splat(at(rows, own + row + DG * pitch_a)) * load(terms, place + DF * pitch_b)
            stale = lanes_nan(product)
            if stale:
                store(walk.products, slot, product)
                while stale:
                    offset = first_lane(stale)
                    stale &= stale - 1
                    put(
                        walk.products,
                        slot + offset,
                        _restart(series, walk, dim, a + row, b + row + (lane + offset) * stride),
                    )
                product = load(walk.products, slot)
            scale = splat(at(rows, own + row + INVERSE * pitch_a))
            square = one - product * (scale * load(terms, place + INVERSE * pitch_b))
            if not series.normalize:
                square = _raw_square(series, walk, own + row, place, square)
            store(walk.squares, (dim * STEP + row) * GROUP + lane, unless_nan(square, far))
            least = minimum(square, least)
            turn += 1
            place += length if turn < stride else 1 + length - pitch_b
            turn &= stride - 1
        store(walk.products, slot, product)
        store(walk.least, slot, least)


@inlined
def _may_fit(squares: Array, first: int, pitch: int, dims: int, reach: float) -> bool:
    """Whether any of sixteen lanes has a dimension within `reach`, as the best one of a motif must be."""
    best = splat(np.float32(math.inf))
    for dim in range(dims):
        best = minimum(load(squares, first + dim * pitch), best)
    return lanes_at_most(best, splat(np.float32(reach * reach))) != 0


@inlined
def _survivors(series: Prepared, n_dims: Array, walk: Walk, first: int) -> int:
    """The lanes that fit some list, of the (D, LANES) distances from walk.bounds[first]."""
    ranked, sums, included = walk.ranked, splat(np.float32(0)), walk.included
    free, filled = at(n_dims, len(n_dims) - 1) - included, 0
    everything = len(n_dims) == 1 and at(n_dims, 0) == len(series.values)
    for dim in range(len(series.values)):
        distance = load(walk.bounds, first + dim * LANES)
        if everything or at(series.included, dim):
            sums += distance
            continue
        for rank in range(filled):
            kept = load(ranked, rank * LANES)
            store(ranked, rank * LANES, minimum(kept, distance))
            distance = maximum(kept, distance)
        if filled < free:
            store(ranked, filled * LANES, distance)
            filled += 1
    lanes = rank = 0
    for index in range(len(n_dims)):
        while rank < min(at(n_dims, index) - included, filled):
            sums += load(ranked, rank * LANES)
            rank += 1
        lanes |= lanes_at_most(sums, splat(at(walk.limits, index)))
    return lanes


@inlined
def _highest_level(collector: Collector, index: int, low: int, high: int) -> float:
    """Of one list, over the windows low to high."""
    row, level = index * collector.levels.shape[1], 0.0
    for step in range(count_up_to(collector.edges, low), count_up_to(collector.edges, high) + 1):
        level = max(level, at(collector.levels, row + step))
    return level


@inlined
def _set_limits(collector: Collector, walk: Walk, unit: float, a: int, b: int, width: int, tighten: bool) -> float:
    """For one step of `width` diagonals from (a, b). Returns the farthest that a pair's best dimension can be."""
    reach = 0.0
    for index in range(len(walk.limits)):
        level = min(at(collector.thresholds, index), worst_kept(collector, index) if tighten else math.inf)
        if len(collector.edges):
            level = min(level, _highest_level(collector, index, a, a + STEP))
            level = min(level, _highest_level(collector, index, b, b + STEP + width))
        limit = min(level * (SUM_SLOP / unit) + 1e-18, 1e15)
        put(walk.limits, index, limit)
        reach = max(reach, limit / at(collector.n_dims, index))
    return reach


@inlined
def _step(series: Prepared, walk: Walk, terms: Terms, dim: int, a: int, b: int, count: int, keep_rows: bool) -> int:
    """From walk.saved to walk.products and walk.least. Returns where the terms of b lie."""
    stride, length = terms.data.shape[2], terms.data.shape[3]
    phase = (b - terms.origin) & (stride - 1)
    column = phase * length + ((b - terms.origin) >> first_lane(stride))
    if keep_rows or not _quick_step(walk, terms.data, dim, a - walk.rows.origin, column, phase, count):
        _careful_step(series, walk, terms.data, dim, a, b, column, phase, count)
    return column


@inlined
def _save(walk: Walk, dim: int) -> None:
    store(walk.saved, dim * GROUP, load(walk.products, dim * GROUP))
    store(walk.saved, dim * GROUP + LANES, load(walk.products, dim * GROUP + LANES))


@helper
def mark_chunks(series: Prepared, collector: Collector, walk: Walk, low: int, high: int, diagonal: int) -> None:
    """The coarse walk of rows low to high, over GROUP diagonals a stride apart."""
    terms, dims, zero = walk.strided.data, len(series.values), splat(np.float32(0))
    stride, pitch = terms.shape[2], terms.shape[2] * terms.shape[3]
    unit = math.sqrt(2 * series.window)
    for index in range(dims * GROUP):
        put(walk.products, index, math.nan)
    # Strided terms lie far apart, so each dimension takes many steps while its own are in cache.
    for first in range(low, high, STEPS_AHEAD * STEP):
        steps = min(STEPS_AHEAD, -((first - high) // STEP))
        for dim in range(dims):
            for step in range(steps):
                a = first + step * STEP
                _save(walk, dim)
                column = _step(series, walk, walk.strided, dim, a, a + diagonal, min(STEP, high - a), False)
                for lane in range(0, GROUP, LANES):
                    distance = sqrt(maximum(load(walk.least, dim * GROUP + lane), zero))
                    distance -= load(terms, (4 * dim + SLACK) * pitch + column + lane)
                    store(walk.bounds, (step * GROUP + lane) * dims + dim * LANES, maximum(distance, zero))
        for step in range(steps):
            a = first + step * STEP
            _set_limits(collector, walk, unit, a, a + diagonal - stride // 2, GROUP * stride, False)
            for lane in range(0, GROUP, LANES):
                lanes = _survivors(series, collector.n_dims, walk, (step * GROUP + lane) * dims)
                while lanes:
                    group = (diagonal - walk.first_diagonal + (lane + first_lane(lanes)) * stride) // GROUP
                    put(walk.marks, group * walk.marks.shape[1] + (a - walk.first_row) // CHUNK, 1)
                    lanes &= lanes - 1
        if at(walk.halt, 0):
            return


@helper
def walk_diagonals(series: Prepared, collector: Collector, walk: Walk, low: int, high: int, diagonal: int) -> None:
    """Rows low to high of GROUP adjacent diagonals."""
    dims, zero = len(series.values), splat(np.float32(0))
    unit = math.sqrt(2 * series.window) if series.normalize else series.span
    for index in range(dims * GROUP):
        put(walk.products, index, math.nan)
    for a in range(low, high, STEP):
        reach = _set_limits(collector, walk, unit, a, a + diagonal, GROUP, True)
        count, rows_kept = min(STEP, high - a), not series.normalize
        for dim in range(dims):
            _save(walk, dim)
            _step(series, walk, walk.columns, dim, a, a + diagonal, count, rows_kept)
        for lane in range(0, GROUP, LANES):
            # Row -1 stands for the whole step. Only if that may fit are its rows looked at one by one.
            for row in range(-1, count):
                squares, pitch = (walk.least, GROUP) if row < 0 else (walk.squares, STEP * GROUP)
                first, lanes = max(row, 0) * GROUP + lane, 0
                if _may_fit(squares, first, pitch, dims, reach):
                    for dim in range(dims):
                        store(walk.bounds, dim * LANES, sqrt(maximum(load(squares, first + dim * pitch), zero)))
                    lanes = _survivors(series, collector.n_dims, walk, 0)
                if row < 0:
                    if not lanes:
                        break
                    for dim in range(0 if rows_kept else dims):
                        _step(series, walk, walk.columns, dim, a, a + diagonal, count, True)
                    rows_kept, lanes = True, 0
                while lanes and not at(walk.halt, 0):
                    offset = first_lane(lanes)
                    lanes &= lanes - 1
                    partner = a + row + diagonal + lane + offset
                    if first_partner(series, a + row) <= partner <= a + row + walk.last_diagonal:
                        for dim in range(dims):
                            put(collector.each, dim, at(walk.bounds, dim * LANES + offset) * unit / SUM_SLOP)
                        verify(series, collector, a + row, partner)
        if at(walk.halt, 0):
            return
