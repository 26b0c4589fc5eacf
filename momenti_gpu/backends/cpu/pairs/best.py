"""The handler of a search for the closest pairs. A pair must beat the threshold at both of its windows.

Each thread keeps its best pairs in heaps of its own, and those are merged when the unit ends.
"""

import math
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.cpu.jit.compiler import helper, inlined
from momenti_gpu.backends.cpu.jit.records import by_reference
from momenti_gpu.backends.cpu.jit.simd import aligned, at, put
from momenti_gpu.backends.cpu.windows import count_up_to
from momenti_gpu.backends.units import Thresholds
from momenti_gpu.problem.arrays import Array


@by_reference
class Best(NamedTuple):
    """One thread's best pairs so far, with the fields of `Thresholds`."""

    edges: Array
    thresholds: Array
    capacity: Array
    sizes: Array
    heaps: Array  # Each list has a max-heap of (distance, a, b).


def new_best(thresholds: Thresholds) -> Best:
    """Makes empty heaps."""
    lists = len(thresholds.n_dims)
    heaps = np.empty((lists, max(thresholds.capacity), 3))
    return Best(thresholds.edges, thresholds.distances, np.array(thresholds.capacity), aligned(lists, np.int64), heaps)


@inlined
def worst_kept(best: Best, index: int) -> float:
    """Gives the distance that a pair must beat to enter a full list, or infinity while there is room."""
    full = at(best.sizes, index) == at(best.capacity, index)
    return at(best.heaps, index * best.heaps.shape[1] * 3) if full else math.inf


@inlined
def best_threshold(best: Best, index: int, low: int, high: int) -> float:
    """Gives the highest threshold of one list over the windows from low to high."""
    row, highest = index * best.thresholds.shape[1], 0.0
    for zone in range(count_up_to(best.edges, low), count_up_to(best.edges, high - 1) + 1):
        highest = max(highest, at(best.thresholds, row + zone))
    return highest


@inlined
def keep_best(best: Best, index: int, distance: float, a: int, b: int) -> None:
    """Adds a pair to one list, if it is closer than the threshold at both of its windows."""
    if distance < min(best_threshold(best, index, a, a + 1), best_threshold(best, index, b, b + 1)):
        size, capacity = at(best.sizes, index), at(best.capacity, index)
        _push(best.heaps, index * best.heaps.shape[1], size, capacity, distance, a, b)
        put(best.sizes, index, min(size + 1, capacity))


@helper
def _above(heaps: Array, slot: int, distance: float, a: float, b: float) -> bool:
    """Says whether the pair in this slot comes after the given one, in the order of (distance, a, b)."""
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
