"""Looks closely at a run of consecutive pairs on one diagonal, which a coarser bound has left standing.

The naive loop verifies each pair, at O(w) each. Here bounds.py bounds them all at little more than the cost of one.
As in verify.py, only the dimensions that would be chosen are looked at more closely, for as long as the run may pass.
Both kinds of sweep end here. A thread writes to its own `Runs` and its collector.
"""

import math

import numpy as np

from momenti_gpu.backends.cpu.jit.compiler import helper, kernel
from momenti_gpu.backends.cpu.jit.simd import (
    LANES,
    at,
    first_lane,
    load,
    maximum,
    narrow,
    put,
    splat,
    sqrt,
    store,
    unless_nan,
)
from momenti_gpu.backends.cpu.pairs.collector import Collector, is_profile, set_limits
from momenti_gpu.backends.cpu.pairs.nearest import nearest_distances
from momenti_gpu.backends.cpu.pairs.ranking import fitting_lanes, lane_limit, may_pass, nearest_limits
from momenti_gpu.backends.cpu.pairs.verify import BOUNDED, EXACT, SCREENED, verify
from momenti_gpu.backends.cpu.windows import Prepared, count_up_to, first_partner
from momenti_gpu.problem.arrays import Array

from .bounds import Runs, core_bound, core_squares, walk_rows

# How well a dimension's distances are known: coarsely, closely but for the whole run, and row by row in two ways.
UNSEEN, WHOLE, CORE, WALKED = range(4)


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
        # A sum of the largest grows only by what a dimension has beyond those in it.
        most = at(collector.n_dims, len(collector.n_dims) - 1)
        usual = at(collector.ranked, most - 1) / most if series.largest else 0.0
        for dim in range(dims):
            known = at(bounds, dim)
            if at(states, dim) == least and (at(series.included, dim) or known <= worst_chosen):
                if least == UNSEEN:
                    bound = core_bound(series, runs, dim, a, b, count)
                    put(states, dim, CORE if series.normalize and bound < math.inf else WHOLE)
                else:
                    bound = walk_rows(series, runs, dim, a, b, count)
                    put(states, dim, WALKED)
                put(bounds, dim, max(bound, known))
                room -= max(at(bounds, dim) - max(known, usual), 0.0)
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
                squares = core_squares(series, runs, dim, origin + a, origin + b, count - first)
                own = sqrt(maximum(splat(np.float32(0)), squares))
                narrowed = maximum(unless_nan(own, splat(np.float32(math.inf))), narrowed)
            store(collector.lane_bounds, dim * LANES, narrowed)
        if not is_profile(collector):
            set_limits(collector, a + first, a + first + LANES, b + first, b + first + LANES)
        for index in range(len(collector.limits)):
            limits = splat(np.float32(lane_limit(collector, at(collector.limits, index), unit)))
            if is_profile(collector):
                earlier = nearest_distances(nearest, index, a + first, np.int64(0))
                later = nearest_distances(nearest, index, b + first, np.int64(1))
                limits = nearest_limits(collector, maximum(earlier, later), unit)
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
    """Refines the pairs that count among these rows, whose bounds are in runs.given. Returns how many runs."""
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
