"""From lower bounds in each dimension to whether a pair may fit a list.

The naive form sorts the D distances and sums the first d. These keep only the best d, by insertion: for one pair, or
for sixteen at once. Where a job sums the largest distances, they rank the negatives.
"""

import math

import numpy as np

from momenti_gpu.backends.cpu.jit.compiler import helper, inlined
from momenti_gpu.backends.cpu.jit.simd import (
    LANES,
    Lanes,
    at,
    greatest_of,
    lanes_at_most,
    least_of,
    lesser,
    load,
    maximum,
    minimum,
    narrow,
    put,
    splat,
    store,
    where_below,
)
from momenti_gpu.backends.cpu.windows import Prepared
from momenti_gpu.problem.arrays import Array

from .collector import Collector

SHORT_RANKING = 256  # Up to so many comparisons, making them all is quicker than guessing wrong at branches.
FARTHEST = 1e15  # A limit for sixteen pairs is never more, so an infinite bound always fails.


@inlined
def insert(ranked: Array, low: int, count: int, most: int, value: float) -> int:
    """Keeps ranked[low:most] as the smallest values seen, ascending. Returns the new count."""
    if count == most and (most == low or value >= at(ranked, most - 1)):
        return count
    slot = min(count, most - 1)
    while slot > low and at(ranked, slot - 1) > value:
        put(ranked, slot, at(ranked, slot - 1))
        slot -= 1
    put(ranked, slot, value)
    return min(count + 1, most)


@helper
def may_pass(series: Prepared, each: Array, n_dims: Array, limits: Array, ranked: Array) -> bool:
    """Says whether these distances fit any list.

    Leaves the sum of d in ranked[d - 1], and in ranked[D] the bound up to which a dimension may be a chosen one.
    """
    most, low, sign = at(n_dims, len(n_dims) - 1), series.included_count, -1.0 if series.largest else 1.0
    count, included, is_short = low, 0, (most - low) * len(each) <= SHORT_RANKING
    for rank in range(low, most if is_short else 0):
        put(ranked, rank, math.inf)
    for dim in range(len(each)):
        if at(series.included, dim):
            put(ranked, included, sign * at(each, dim))
            included += 1
        elif is_short:
            value = sign * at(each, dim)
            for rank in range(low, most):
                kept = at(ranked, rank)
                put(ranked, rank, least_of(kept, value))
                value = greatest_of(kept, value)
        else:
            count = insert(ranked, low, count, most, sign * at(each, dim))
    put(ranked, len(each), -1.0 if most == low else math.inf if series.largest else at(ranked, most - 1))
    distance = 0.0
    for index in range(most):
        distance += sign * at(ranked, index)
        put(ranked, index, distance)
    for index in range(len(n_dims)):
        distance = at(ranked, at(n_dims, index) - 1)
        if distance <= at(limits, index) and distance < math.inf:
            return True
    return False


@inlined
def lane_limit(collector: Collector, limit: float, unit: float) -> float:
    """Turns a limit into one for float32 bounds that are counted in this unit."""
    return min(limit * (collector.slop / unit) + 1e-18, FARTHEST) if limit >= 0 else -1.0


@inlined
def nearest_limits(collector: Collector, distances: Lanes, unit: float) -> Lanes:
    """Does the same for sixteen distances of a matrix profile."""
    limits = (distances - splat(collector.nearest.tie)) * splat(collector.slop / unit) + splat(1e-18)
    raised = limits * splat(collector.nearest.flat_factor)
    limits = where_below(splat(collector.nearest.past_flat), distances, raised, limits)
    return narrow(where_below(splat(collector.nearest.floor), distances, minimum(limits, splat(FARTHEST)), splat(-1.0)))


@helper
def fitting_lanes(series: Prepared, collector: Collector) -> int:
    """Returns a bit for each of sixteen pairs that fits some list, by collector.lane_bounds and lane_limits."""
    n_dims, ranked, sums = collector.n_dims, collector.lane_ranked, splat(np.float32(0))
    free, filled = at(n_dims, len(n_dims) - 1) - series.included_count, 0
    everything = len(n_dims) == 1 and at(n_dims, 0) == len(series.values)
    sign = splat(np.float32(-1 if series.largest else 1))
    for dim in range(len(series.values)):
        distance = load(collector.lane_bounds, dim * LANES)
        if everything or at(series.included, dim):
            sums += distance
            continue
        distance = distance * sign
        for rank in range(filled):
            kept = load(ranked, rank * LANES)
            store(ranked, rank * LANES, lesser(kept, distance))
            distance = maximum(kept, distance)
        if filled < free:
            store(ranked, filled * LANES, distance)
            filled += 1
    lanes = rank = 0
    for index in range(len(n_dims)):
        while rank < min(at(n_dims, index) - series.included_count, filled):
            sums += load(ranked, rank * LANES) * sign
            rank += 1
        lanes |= lanes_at_most(sums, load(collector.lane_limits, index * LANES))
    return lanes
