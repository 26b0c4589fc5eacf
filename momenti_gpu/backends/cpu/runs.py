"""Looks closely at a run of consecutive pairs on one diagonal, which a coarser bound has left standing.

The naive loop verifies each pair, at O(w) each. But the run's windows share a core, so its sums are made once:

    values      ... h h h C C C C C C t t t ...
    first window    h h h C C C C C C             `_core_bound` reads C alone, in float32, and bounds the whole run.
    last window           C C C C C C t t t       `_walk` adds each window's own h and t, in float64, outward from C.

As in verify.py, only the dimensions that would be chosen are looked at more closely, for as long as the run may pass.
Both kinds of sweep end here. A thread reads the values and deviations, and writes to its own `Runs` and its collector.
"""

import math
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.rounding import run_margin
from momenti_gpu.problem.arrays import Array

from .collector import Collector, is_profile, set_limits
from .compiler import helper, inlined, kernel
from .floats import Floats
from .means import mean_error, mean_slot
from .ranking import fitting_lanes, key_limits, lane_limit, may_pass
from .records import by_reference
from .simd import (
    LANES,
    Lanes,
    aligned,
    at,
    first_lane,
    greatest_lane,
    keep_first,
    least_lane,
    load,
    load_from,
    load_gap,
    maximum,
    minimum,
    narrow,
    put,
    splat,
    sqrt,
    store,
    total,
    unless_nan,
    where_below,
)
from .verify import BOUNDED, EXACT, SCREENED, verify
from .windows import Prepared, count_up_to, first_partner, padded

# How well a dimension's distances are known: coarsely, closely but for the whole run, and row by row in two ways.
UNSEEN, WHOLE, CORE, WALKED = range(4)
RUN_VALUES = 1 << 15  # the most rows of a run, times the dimensions
ENERGY_A, ENERGY_B, CROSS, SCALE_A, SCALE_B, ERROR, FACTS = range(7)  # of two cores
SUMS = 5  # of a, b, a², b² and ab


@by_reference
class Runs(NamedTuple):
    """A thread's scratch space."""

    bounds: Array  # for each dimension, over the whole run; the caller fills it
    given: Array  # the same, for `refine_diagonal`
    states: Array
    cores: Array  # (D, FACTS)
    distances: Array  # (D, rows) where they were walked
    sums: Array  # (SUMS, rows)
    passing: Array  # rows
    margin: float
    # From this distance up a walked one is within a tie of the definition's, and a profile takes it as it is.
    trusted: float
    means: Floats  # as means.py makes them
    pool: int  # 1 where there are none


def new_runs(series: Prepared) -> Runs:
    """For runs of as many rows as share a core, and as stay in cache."""
    dims, margin = len(series.values), run_margin(series.window)
    rows = padded(min(series.window, max(4 * LANES, RUN_VALUES // dims)))
    return Runs(
        aligned(dims, np.float64), aligned(dims, np.float64), np.zeros(dims + 16, np.int64)[8:-8],
        aligned(dims * FACTS, np.float64), np.zeros((dims, rows)), np.zeros((SUMS, rows)), np.zeros(rows, np.int64),
        margin, 1e8 * margin * series.window * series.normalize, series.values, 1,
    )  # fmt: skip


@helper
def least_deviation(std: Array, origin: int, count: int) -> float:
    """Of the usable windows among so many; infinite if there is none."""
    zero, least = splat(0.0), splat(math.inf)
    for index in range(0, count, LANES):
        own = keep_first(load(std, origin + index), count - index)
        least = minimum(where_below(zero, own, own, least), least)
    return np.float64(least_lane(least))


@inlined
def _unit(series: Prepared, origin: int, count: int) -> float:
    """For a core's values. Any usable window's deviation will do, unless float32 could not square their ratios."""
    ends = min(at(series.std, origin), at(series.std, origin + count - 1))
    return ends if ends > 0 and series.has_like_deviations else least_deviation(series.std, origin, count)


@inlined
def _core_bound(series: Prepared, runs: Runs, dim: int, a: int, b: int, count: int) -> float:
    """A lower bound on one dimension's distances. Where it is finite and normalised, it fills runs.cores too.

    Taking each core's own mean off can only bring two windows closer, and so can reading the means of short stretches
    for its values. The rest follows from the windows' deviations.
    """
    values, length = series.values, series.window - count + 1
    a, b = dim * values.shape[1] + a, dim * values.shape[1] + b
    least_a, least_b = _unit(series, a, count), _unit(series, b, count)
    if least_a == math.inf or least_b == math.inf:
        return math.inf
    left, right = a + count - 1, b + count - 1
    sum_a = sum_b = square_a = square_b = product = splat(np.float32(0))
    weight, error = 1.0, 0.0
    if runs.pool > 1 and length >= LANES * runs.pool:
        origin = dim * values.shape[1]
        left, right = (
            mean_slot(runs.means, runs.pool, dim, left - origin),
            mean_slot(runs.means, runs.pool, dim, right - origin),
        )
        values, length, weight = runs.means, length // runs.pool, float(runs.pool)
        error = mean_error(series, dim, runs.pool)
    if not series.normalize:
        for index in range(0, length, LANES):
            gap = keep_first(load_gap(values, left + index, right - left, 1 / series.span), length - index)
            square_a += gap * gap
        energy = max(total(square_a) * (1 - series.relative_margin) - 1e-30, 0.0)
        return max(math.sqrt(weight * energy) * series.span - 2 * error, 0.0)
    first_a, first_b, scale_a, scale_b = at(values, left), at(values, right), 1 / least_a, 1 / least_b
    for index in range(0, length, LANES):
        x = load_from(values, left + index, first_a, scale_a)
        y = load_from(values, right + index, first_b, scale_b)
        if length - index < LANES:
            x, y = keep_first(x, length - index), keep_first(y, length - index)
        sum_a, sum_b = sum_a + x, sum_b + y
        square_a, square_b, product = square_a + x * x, square_b + y * y, product + x * y
    total_a, total_b, kept = np.float64(total(sum_a)), np.float64(total(sum_b)), 1 - 4 * series.relative_margin
    facts, first = runs.cores, dim * FACTS
    put(facts, first + ENERGY_A, weight * (kept * total(square_a) - total_a * total_a / length))
    put(facts, first + ENERGY_B, weight * (kept * total(square_b) - total_b * total_b / length))
    put(facts, first + CROSS, 2 * weight * (total(product) - total_a * total_b / length))
    put(facts, first + SCALE_A, scale_a)
    put(facts, first + SCALE_B, scale_b)
    put(facts, first + ERROR, error)
    least, most = splat(np.float32(math.inf)), splat(np.float32(0))
    for index in range(0, count, LANES):
        squares, errors = _core_squares(series, runs, dim, a + index, b + index, count - index)
        least, most = minimum(squares, least), maximum(errors, most)
    return max(math.sqrt(max(np.float64(least_lane(least)), 0.0)) - greatest_lane(most), 0.0)


@inlined
def _core_squares(series: Prepared, runs: Runs, dim: int, a: int, b: int, count: int) -> tuple[Lanes, Lanes]:
    """For up to sixteen rows from these flat indices: squared bounds, and their roots' error. NaN where unusable."""
    facts, first, one = runs.cores, dim * FACTS, splat(np.float32(1))
    scale_a, scale_b, error = at(facts, first + SCALE_A), at(facts, first + SCALE_B), at(facts, first + ERROR)
    own = load_from(series.std, a, 0.0, scale_a)
    x, y = one / (own if count >= LANES else keep_first(own, count)), one / load_from(series.std, b, 0.0, scale_b)
    unusable = (x + y) * splat(np.float32(0))
    left = x * splat(np.float32(at(facts, first + ENERGY_A))) - y * splat(np.float32(at(facts, first + CROSS)))
    squares = x * left + y * y * splat(np.float32(at(facts, first + ENERGY_B))) + (unusable - splat(np.float32(1e-15)))
    return squares, x * splat(np.float32(error * scale_a)) + (y * splat(np.float32(error * scale_b)) + unusable)


@helper
def _walk(series: Prepared, runs: Runs, dim: int, a: int, b: int, count: int) -> float:
    """Fills one dimension's distances, less their rounding error. Returns the least."""
    values, window, sums, pitch = series.values, series.window, runs.sums, runs.sums.shape[1]
    left, right = dim * values.shape[1] + a, dim * values.shape[1] + b
    # Unnormalised, x is the difference of the two windows, and only the sum of its squares is used.
    first_a = at(values, left + count - 1) if series.normalize else 0.0
    first_b = at(values, right + count - 1) if series.normalize else 0.0
    mixed = 0.0 if series.normalize else 1.0
    lanes_a = lanes_b = lanes_aa = lanes_bb = lanes_ab = splat(0.0)
    for index in range(count - 1, window, LANES):
        y = keep_first(load(values, right + index) - splat(first_b), window - index)
        x = keep_first(load(values, left + index) - splat(first_a), window - index) - splat(mixed) * y
        lanes_a, lanes_b = lanes_a + x, lanes_b + y
        lanes_aa, lanes_bb, lanes_ab = lanes_aa + x * x, lanes_bb + y * y, lanes_ab + x * y
    sum_a, sum_b = total(lanes_a), total(lanes_b)
    sum_aa, sum_bb, sum_ab = total(lanes_aa), total(lanes_bb), total(lanes_ab)
    for later in range(2):  # the heads, leftward from the core, and then the tails
        for turn in range(count):
            row = turn if later else count - 1 - turn
            if turn:
                other = at(values, right + row + later * (window - 1)) - first_b
                own = at(values, left + row + later * (window - 1)) - first_a - mixed * other
                sum_a, sum_b = sum_a + own, sum_b + other
                sum_aa, sum_bb, sum_ab = sum_aa + own * own, sum_bb + other * other, sum_ab + own * other
            put(sums, row, sum_a + (at(sums, row) if later else 0.0))
            put(sums, pitch + row, sum_b + (at(sums, pitch + row) if later else 0.0))
            put(sums, 2 * pitch + row, sum_aa + (at(sums, 2 * pitch + row) if later else 0.0))
            put(sums, 3 * pitch + row, sum_bb + (at(sums, 3 * pitch + row) if later else 0.0))
            put(sums, 4 * pitch + row, sum_ab + (at(sums, 4 * pitch + row) if later else 0.0))
        sum_a = sum_b = sum_aa = sum_bb = sum_ab = 0.0
    zero, far, share = splat(0.0), splat(math.inf), splat(1 / window)
    least = far
    for row in range(0, count, LANES):
        square = raw_a = load(sums, 2 * pitch + row)
        if series.normalize:
            x, y, raw_b = load(sums, row), load(sums, pitch + row), load(sums, 3 * pitch + row)
            # The floor leaves a flat window at a norm of 0, where others have 1.
            energy_a, energy_b = raw_a - x * share * x, raw_b - y * share * y
            scale_a = splat(1.0) / sqrt(maximum(energy_a, splat(1e-305)))
            scale_b = splat(1.0) / sqrt(maximum(energy_b, splat(1e-305)))
            square = (energy_a - splat(runs.margin) * raw_a) * scale_a * scale_a
            square += (energy_b - splat(runs.margin) * raw_b) * scale_b * scale_b
            square -= (load(sums, 4 * pitch + row) - x * share * y) * scale_a * (scale_b + scale_b)
            square = square * splat(np.float64(window))
        usable = zero / (minimum(keep_first(load(series.std, left + row), count - row), load(series.std, right + row)))
        distance = unless_nan(sqrt(maximum(square * splat(1 - runs.margin), zero)) + usable, far)
        store(runs.distances, dim * pitch + row, distance)
        least = minimum(distance, least)
    return least_lane(least)


@helper
def _narrow_down(series: Prepared, collector: Collector, runs: Runs, a: int, b: int, count: int, goal: int) -> bool:
    """Raises runs.bounds until the run fails, or each dimension that would be chosen is known as well as `goal`."""
    bounds, states, dims = runs.bounds, runs.states, len(runs.bounds)
    set_limits(collector, a, a + count, b, b + count)
    while may_pass(series, bounds, collector.n_dims, collector.limits, collector.ranked):
        worst_chosen, least, room = at(collector.ranked, dims), WALKED, 0.0
        for dim in range(dims):
            if at(series.included, dim) or at(bounds, dim) <= worst_chosen:
                least = min(least, at(states, dim))
        if least >= goal:
            return True
        for index in range(len(collector.n_dims)):
            room = max(room, at(collector.limits, index) - at(collector.ranked, at(collector.n_dims, index) - 1))
        for dim in range(dims):
            known = at(bounds, dim)
            if at(states, dim) == least and (at(series.included, dim) or known <= worst_chosen):
                if least == UNSEEN:
                    bound = _core_bound(series, runs, dim, a, b, count)
                    put(states, dim, CORE if series.normalize and bound < math.inf else WHOLE)
                else:
                    bound = _walk(series, runs, dim, a, b, count)
                    put(states, dim, WALKED)
                put(bounds, dim, max(bound, known))
                room -= at(bounds, dim) - known
                if room < 0:
                    break
    return False


@helper
def _passing_rows(series: Prepared, collector: Collector, runs: Runs, a: int, b: int, count: int) -> int:
    """Lists in runs.passing the rows that may fit by what is known of each, and returns how many."""
    (dims, pitch), nearest = runs.distances.shape, collector.nearest
    unit, passing = 1.0 if series.normalize else series.span, 0
    for first in range(0, count, LANES):
        for dim in range(dims):
            bounds = splat(at(runs.bounds, dim))
            if at(runs.states, dim) == WALKED:
                bounds = maximum(load(runs.distances, dim * pitch + first), bounds)
            narrowed, origin = narrow(bounds * splat(1 / unit)), dim * series.std.shape[1] + first
            if at(runs.states, dim) == CORE:
                squares, errors = _core_squares(series, runs, dim, origin + a, origin + b, count - first)
                own = sqrt(maximum(splat(np.float32(0)), squares)) - errors
                narrowed = maximum(unless_nan(own, splat(np.float32(math.inf))), narrowed)
            store(collector.lane_bounds, dim * LANES, narrowed)
        if not is_profile(collector):
            set_limits(collector, a + first, a + first + LANES, b + first, b + first + LANES)
        for index in range(len(collector.limits)):
            limits = splat(np.float32(lane_limit(collector, at(collector.limits, index), unit)))
            if is_profile(collector):
                row = index * nearest.levels.shape[1] + first
                keys = maximum(load(nearest.levels, row + a), load(nearest.levels, row + nearest.later_offset + b))
                limits = key_limits(collector, keys, unit)
            store(collector.lane_limits, index * LANES, limits)
        lanes = fitting_lanes(series, collector) & ((1 << min(count - first, LANES)) - 1)
        while lanes:
            put(runs.passing, passing, first + first_lane(lanes))
            lanes &= lanes - 1
            passing += 1
    return passing


@helper
def refine(
    series: Prepared, collector: Collector, runs: Runs, a: int, b: int, count: int, seen: int, halt: Array
) -> None:
    """Keeps each of the `count` pairs from (a, b) that passes. They all count, and fit in runs.distances.

    `seen` says what runs.bounds are as good as already.
    """
    dims, pitch = runs.distances.shape
    while True:
        has_core = seen == UNSEEN and 2 * count <= series.window
        for dim in range(dims):
            put(runs.states, dim, UNSEEN if has_core else WHOLE)
        if not has_core:
            break
        if not _narrow_down(series, collector, runs, a, b, count, np.int64(WHOLE)):
            return
        passing = _passing_rows(series, collector, runs, a, b, count)
        if passing == 0:
            return
        # The rows that are left share a longer core. It is worth reading if they are far fewer.
        first, left = at(runs.passing, 0), at(runs.passing, passing - 1) - at(runs.passing, 0) + 1
        a, b, count, seen = a + first, b + first, left, UNSEEN if 2 * left < count else WHOLE
    if not _narrow_down(series, collector, runs, a, b, count, np.int64(WALKED)):
        return
    passing = _passing_rows(series, collector, runs, a, b, count)
    # A run down into a valley meets a better pair in every row, and each would cost O(w). Out of order, a good one
    # comes early, and the others then fail by their bounds alone.
    room = 1
    while room < passing:
        room *= 2
    for turn in range(room):
        index = turn * (int(room * 0.618) | 1) & (room - 1)
        if index < passing and not at(halt, 0):
            row = at(runs.passing, index)
            for dim in range(dims):
                bound, state = at(runs.bounds, dim), BOUNDED
                if at(runs.states, dim) == WALKED:
                    bound = at(runs.distances, dim * pitch + row)
                    state = EXACT if is_profile(collector) and bound >= runs.trusted else SCREENED
                put(collector.each, dim, bound)
                put(collector.states, dim, state)
            verify(series, collector, a + row, b + row)


@helper
def refine_diagonal(
    series: Prepared, collector: Collector, runs: Runs, low: int, high: int, diagonal: int, halt: Array
) -> int:
    """The pairs that count among rows low to high, whose bounds are in runs.given. Returns the runs that they made."""
    a, end, refined = max(low, 0), min(high, series.windows - diagonal), 0
    while a < end and not at(halt, 0):
        # Within one recording the pairs of a diagonal that count are the last ones.
        boundary = at(series.offsets, count_up_to(series.offsets, a))
        if a + diagonal < first_partner(series, a):
            a = max(a + 1, boundary - diagonal)
            continue
        count = min(min(end, boundary) - a, min(runs.distances.shape[1], series.window))
        for dim in range(len(runs.bounds)):
            put(runs.bounds, dim, at(runs.given, dim))
        refine(series, collector, runs, a, a + diagonal, count, np.int64(UNSEEN), halt)
        a, refined = a + count, refined + 1
    return refined


@kernel
def follow_runs(
    series: Prepared, collector: Collector, runs: Runs, a: Array, b: Array, spread: int, count: int,
    low: int, high: int, halt: Array,
) -> None:  # fmt: skip
    """Items low to high of a `Follow`. An item is one shift of one run."""
    for dim in range(len(runs.given)):
        put(runs.given, dim, 0.0)
    for item in range(low, high):
        one, other = at(a, item // spread), at(b, item // spread) + item % spread
        refine_diagonal(series, collector, runs, min(one, other), min(one, other) + count, abs(one - other), halt)
