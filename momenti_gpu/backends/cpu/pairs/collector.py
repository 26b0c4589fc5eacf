"""What a pair must beat, and where it is kept.

There are two kinds of goal, and each has its handler: best.py for the closest pairs, and nearest.py for a matrix
profile. One record serves both, and chooses between them as it runs, so that each kernel is compiled once.
"""

import math
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.cpu.jit.compiler import helper, inlined
from momenti_gpu.backends.cpu.jit.records import by_reference
from momenti_gpu.backends.cpu.jit.simd import LANES, Lanes, aligned, at, maximum, minimum, put
from momenti_gpu.backends.cpu.windows import Prepared
from momenti_gpu.backends.nearest import HostNearest
from momenti_gpu.backends.rounding import sum_slop
from momenti_gpu.backends.units import Goal, NearestPartners, Thresholds, lowest, make_pairs
from momenti_gpu.problem.arrays import Array

from .best import Best, best_threshold, keep_best, new_best, worst_kept
from .nearest import Nearest, keep_nearest, nearest_of, nearest_threshold


@by_reference
class Collector(NamedTuple):
    """One thread's handlers, and its scratch space for verifying."""

    n_dims: Array
    best: Best
    nearest: Nearest
    slop: float  # This factor covers the rounding of a float32 sum of distances.
    limits: Array  # It holds what the pair in hand must beat, in each list.
    each: Array  # It holds a lower bound on that pair's distance in each dimension.
    states: Array
    agreed: Array
    ranked: Array
    scratch: Array
    lane_limits: Array  # These three are the same for sixteen pairs at once, with the lanes as their last axis.
    lane_bounds: Array
    lane_ranked: Array


def new_collector(series: Prepared, goal: Goal, held: HostNearest | None = None) -> Collector:
    """Makes an empty one. For nearest partners it needs the profile that the backend holds."""
    dims, lists = len(series.values), len(goal.n_dims)
    best = new_best(goal if isinstance(goal, Thresholds) else goal.as_thresholds)
    nearest = nearest_of(held, goal) if held and isinstance(goal, NearestPartners) else Nearest()
    # They are cut from a few arrays, as making each by itself would take longer than a small tile.
    floats, whole = aligned(3 * dims + lists + 1, np.float64), aligned(2 * dims, np.int64)
    lanes = aligned(LANES * (2 * dims + lists))
    return Collector(
        n_dims=np.array(goal.n_dims), best=best, nearest=nearest, slop=sum_slop(dims),
        limits=floats[3 * dims + 1 :], each=floats[:dims], states=whole[:dims], agreed=whole[dims:],
        ranked=floats[2 * dims : 3 * dims + 1], scratch=floats[dims : 2 * dims], lane_limits=lanes[2 * dims * LANES :],
        lane_bounds=lanes[: dims * LANES], lane_ranked=lanes[dims * LANES : 2 * dims * LANES],
    )  # fmt: skip


def merged(collectors: list[Collector]) -> tuple[Array, ...]:
    """Gives the best pairs of all threads, for each list."""
    handlers = [collector.best for collector in collectors]
    return tuple(
        lowest(make_pairs(*np.concatenate([best.heaps[index, : best.sizes[index]] for best in handlers]).T), capacity)
        for index, capacity in enumerate(handlers[0].capacity)
    )


@inlined
def is_profile(collector: Collector) -> bool:
    """Says whether each window has a threshold of its own."""
    return collector.nearest.partner_mask != 0


@helper
def highest_threshold(collector: Collector, index: int, low: int, high: int, later: int) -> float:
    """Gives that of one list over the windows from low to high, or -1 if no pair of theirs can pass."""
    if is_profile(collector):
        threshold = nearest_threshold(collector.nearest, index, low, high, later)
    else:
        threshold = best_threshold(collector.best, index, low, high)
    return threshold if threshold > 0 else -1.0


@inlined
def joint_limits(collector: Collector, earlier: Lanes, later: Lanes) -> Lanes:
    """Gives what pairs must beat, from the thresholds of their two windows."""
    return maximum(earlier, later) if is_profile(collector) else minimum(earlier, later)


@helper
def set_limits(collector: Collector, first_a: int, end_a: int, first_b: int, end_b: int) -> None:
    """Leaves in `limits` the most that any pair from these two ranges of starts has to beat."""
    for index in range(len(collector.limits)):
        earlier = highest_threshold(collector, index, first_a, end_a, np.int64(0))
        later = highest_threshold(collector, index, first_b, end_b, np.int64(1))
        limit = max(earlier, later) if is_profile(collector) else min(earlier, later)
        put(collector.limits, index, min(limit, worst_kept(collector.best, index)))


@helper
def keep(collector: Collector, a: int, b: int) -> None:
    """Hands a verified pair to the handler for each list that it fits. Its distances are in `ranked`."""
    for index in range(len(collector.n_dims)):
        distance = at(collector.ranked, at(collector.n_dims, index) - 1)
        if distance <= at(collector.limits, index) and distance < math.inf:
            if is_profile(collector):
                keep_nearest(collector.nearest, index, distance, a, b)
            else:
                keep_best(collector.best, index, distance, a, b)
