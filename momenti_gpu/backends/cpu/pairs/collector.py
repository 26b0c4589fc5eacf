"""What a pair must beat, and where it is kept.

A search for the closest pairs has a threshold for each list, which is lower near some windows, and a pair must beat it
at both of its windows. Each thread keeps its best pairs in heaps of its own. A matrix profile has a threshold for each
window, the distance to its nearest partner so far, and a pair need beat only one of its two. All threads share those.
"""

import math
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.cpu.jit.compiler import helper, inlined
from momenti_gpu.backends.cpu.jit.records import by_reference
from momenti_gpu.backends.cpu.jit.simd import (
    LANES,
    Lanes,
    aligned,
    at,
    bits_of,
    greatest_lane,
    keep_first,
    load,
    lower_item,
    maximum,
    minimum,
    put,
    splat,
)
from momenti_gpu.backends.cpu.windows import Prepared, count_up_to
from momenti_gpu.backends.nearest import HostNearest
from momenti_gpu.backends.rounding import sum_slop
from momenti_gpu.backends.units import Thresholds, lowest, make_pairs
from momenti_gpu.problem.arrays import Array


@by_reference
class Nearest(NamedTuple):
    """A matrix profile so far, as backends/nearest.py describes it. Empty in a search for the closest pairs."""

    keys: Array = np.empty((0, 0), np.int64)  # (lists, sides * places)
    levels: Array = np.empty((0, 0))  # the same bytes
    partner_mask: int = 0
    later_offset: int = 0  # from a pair's later window to its place
    windows: int = 0
    tie: float = 0.0
    floor: float = 0.0  # at least the tie


@by_reference
class Collector(NamedTuple):
    """One thread's best pairs, as a max-heap for each list, with its scratch space."""

    n_dims: Array
    edges: Array
    levels: Array
    capacity: Array
    sizes: Array
    heaps: Array  # (lists, capacity, 3): distance, a, b
    nearest: Nearest
    slop: float  # see rounding.sum_slop
    limits: Array  # for each list
    each: Array  # a lower bound for each dimension
    states: Array
    agreed: Array
    ranked: Array
    scratch: Array
    lane_limits: Array  # (lists, LANES), as `limits` for sixteen pairs at once
    lane_bounds: Array  # (D, LANES), as is the next
    lane_ranked: Array


def nearest_of(held: HostNearest, floor: float) -> Nearest:
    """For one unit."""
    keys, (_, sides, places) = held.keys.reshape(len(held.keys), -1), held.keys.shape
    return Nearest(
        keys, keys.view(np.float64), held.layout.mask, (sides - 1) * places, held.layout.job.windows, held.tie,
        max(float(floor), held.tie),
    )  # fmt: skip


def new_collector(series: Prepared, thresholds: Thresholds, nearest: Nearest | None = None) -> Collector:
    """An empty one."""
    dims, lists = len(series.values), len(thresholds.n_dims)
    # Each is cut from the middle of an array, so that it shares no cache line with another thread's.
    floats, lanes = np.zeros(3 * dims + lists + 17)[8:], aligned(LANES * (2 * dims + lists))
    whole = np.zeros(2 * dims + lists + 16, np.int64)[8:]
    return Collector(
        n_dims=np.array(thresholds.n_dims), edges=thresholds.edges, levels=thresholds.levels,
        capacity=np.array(thresholds.capacity), sizes=whole[2 * dims :][:lists],
        heaps=np.empty((lists, max(thresholds.capacity), 3)), nearest=nearest or Nearest(), slop=sum_slop(dims),
        limits=floats[3 * dims + 1 :][:lists], each=floats[:dims], states=whole[:dims], agreed=whole[dims : 2 * dims],
        ranked=floats[2 * dims : 3 * dims + 1], scratch=floats[dims : 2 * dims], lane_limits=lanes[2 * dims * LANES :],
        lane_bounds=lanes[: dims * LANES], lane_ranked=lanes[dims * LANES : 2 * dims * LANES],
    )  # fmt: skip


def merged(collectors: list[Collector]) -> tuple[Array, ...]:
    """The best pairs of all threads, for each list."""
    return tuple(
        lowest(make_pairs(*np.concatenate([c.heaps[index, : c.sizes[index]] for c in collectors]).T), capacity)
        for index, capacity in enumerate(collectors[0].capacity)
    )


@inlined
def is_profile(collector: Collector) -> bool:
    """Whether each window has a threshold of its own."""
    return collector.nearest.partner_mask != 0


@inlined
def worst_kept(collector: Collector, index: int) -> float:
    """The distance that a pair must beat to enter a full list; infinite while there is room."""
    full = at(collector.sizes, index) == at(collector.capacity, index)
    return at(collector.heaps, index * collector.heaps.shape[1] * 3) if full else math.inf


@helper
def highest_level(collector: Collector, index: int, low: int, high: int, later: int) -> float:
    """Of one list, over the windows low to high, which are the later ones of their pairs or not. -1: none can pass."""
    level = 0.0
    if is_profile(collector):
        nearest = collector.nearest
        first, highest = index * nearest.keys.shape[1] + later * nearest.later_offset + max(low, 0), splat(0.0)
        count = min(high, nearest.windows) - max(low, 0)
        for slot in range(0, count if count > 1 else 0, LANES):
            highest = maximum(keep_first(load(nearest.levels, first + slot), count - slot), highest)
        level = at(nearest.levels, first) if count == 1 else greatest_lane(highest)
        level = level - nearest.tie if level > nearest.floor else 0.0
    else:
        row = index * collector.levels.shape[1]
        for step in range(count_up_to(collector.edges, low), count_up_to(collector.edges, high - 1) + 1):
            level = max(level, at(collector.levels, row + step))
    return level if level > 0 else -1.0


@inlined
def joint_limits(collector: Collector, earlier: Lanes, later: Lanes) -> Lanes:
    """From the levels of pairs' two windows to what the pairs must beat."""
    return maximum(earlier, later) if is_profile(collector) else minimum(earlier, later)


@helper
def set_limits(collector: Collector, first_a: int, end_a: int, first_b: int, end_b: int) -> None:
    """Leaves in `limits` the most that any pair from these two ranges of starts has to beat."""
    for index in range(len(collector.limits)):
        earlier = highest_level(collector, index, first_a, end_a, np.int64(0))
        later = highest_level(collector, index, first_b, end_b, np.int64(1))
        limit = max(earlier, later) if is_profile(collector) else min(min(earlier, later), worst_kept(collector, index))
        put(collector.limits, index, limit)


@helper
def keep(collector: Collector, a: int, b: int) -> None:
    """Adds a verified pair to each list that it fits, from the sums in `ranked`."""
    for index in range(len(collector.n_dims)):
        distance, nearest = at(collector.ranked, at(collector.n_dims, index) - 1), collector.nearest
        if not distance <= at(collector.limits, index) or distance == math.inf:
            continue
        if is_profile(collector):
            row, key = index * nearest.keys.shape[1], bits_of(distance) & ~nearest.partner_mask
            lower_item(nearest.keys, row + a, key | b + 1)
            lower_item(nearest.keys, row + nearest.later_offset + b, key | a + 1)
            continue
        row = index * collector.levels.shape[1]
        level_a = at(collector.levels, row + count_up_to(collector.edges, a))
        if distance < min(level_a, at(collector.levels, row + count_up_to(collector.edges, b))):
            size, capacity = at(collector.sizes, index), at(collector.capacity, index)
            _push(collector.heaps, index * collector.heaps.shape[1], size, capacity, distance, a, b)
            put(collector.sizes, index, min(size + 1, capacity))


@helper
def _above(heaps: Array, slot: int, distance: float, a: float, b: float) -> bool:
    """Whether the pair in this slot comes after the given one, in the order of (distance, a, b)."""
    if at(heaps, 3 * slot) != distance:
        return at(heaps, 3 * slot) > distance
    return at(heaps, 3 * slot + 1) > a or (at(heaps, 3 * slot + 1) == a and at(heaps, 3 * slot + 2) > b)


@helper
def _push(heaps: Array, root: int, size: int, capacity: int, distance: float, start: int, partner: int) -> None:
    """Adds a pair to a max-heap. In a full one it replaces the worst, if it is better."""
    a, b = float(start), float(partner)
    growing = size < capacity
    if not growing and not _above(heaps, root, distance, a, b):
        return
    hole = size if growing else 0
    while True:
        if growing:
            other = (hole - 1) >> 1
            if hole == 0 or _above(heaps, root + other, distance, a, b):
                break
        else:
            other = 2 * hole + 1
            left = 3 * (root + other)
            if other + 1 < size:
                other += _above(heaps, root + other + 1, at(heaps, left), at(heaps, left + 1), at(heaps, left + 2))
            if other >= size or not _above(heaps, root + other, distance, a, b):
                break
        for field in range(3):
            put(heaps, 3 * (root + hole) + field, at(heaps, 3 * (root + other) + field))
        hole = other
    put(heaps, 3 * (root + hole), distance)
    put(heaps, 3 * (root + hole) + 1, a)
    put(heaps, 3 * (root + hole) + 2, b)
