"""Takes pairs that collide, and verifies those that have a quorum.

This is the naive loop itself. Its pairs come in the order of their keys, so both windows lie at random places, and it
asks for their keys a few pairs ahead. A thread reads the keys and the series, and writes to its own collector.
"""

from typing import NamedTuple

from momenti_gpu.backends.cpu.jit.compiler import helper, inlined
from momenti_gpu.backends.cpu.jit.records import by_reference
from momenti_gpu.backends.cpu.jit.simd import at, prefetch, put
from momenti_gpu.backends.cpu.pairs.collector import Collector
from momenti_gpu.backends.cpu.pairs.verify import agreeing_fit, verify
from momenti_gpu.backends.cpu.windows import Prepared
from momenti_gpu.backends.units import UNUSABLE_KEY
from momenti_gpu.problem.arrays import Array

from .tables import Table

KEYS_AHEAD = 12  # Keys are asked for so many pairs ahead.


@by_reference
class Hashed(NamedTuple):
    """A round's keys, with what makes a pair a candidate."""

    keys: Array
    order: Array
    quorum: int
    room: float  # The distances of a quorum may sum to this.


@inlined
def _agreements(keys: Array, order: Array, table: Table, a: int, b: int, agreed: Array) -> int:
    """Lists the dimensions in which the pair agrees, and counts them; 0 unless this is its first table."""
    _, dims, tensors, _ = keys.shape
    count = 0
    for position in range(dims):
        own, other = 2 * tensors * (a * dims + position), 2 * tensors * (b * dims + position)
        left = right = -1
        for tensor in range(tensors - 1, -1, -1):
            if at(keys, own + 2 * tensor) == at(keys, other + 2 * tensor):
                left = tensor
            if at(keys, own + 2 * tensor + 1) == at(keys, other + 2 * tensor + 1):
                right = tensor
        agrees = (left >= 0) & (right >= 0) & (at(keys, own) != UNUSABLE_KEY)
        if position < table.position and agrees:
            return 0
        if position == table.position and (left != table.left or right != table.right):
            return 0
        put(agreed, count, at(order, position))
        count += agrees
    return count


@helper
def take_pairs(series: Prepared, collector: Collector, hashed: Hashed, table: Table, queue: Array, count: int) -> int:
    """Verifies the candidates among so many pairs that collide in this table, and returns how many they are."""
    keys, candidates = hashed.keys, 0
    halves = keys.shape[1] * keys.shape[2] * 2
    for index in range(-KEYS_AHEAD, count):
        for slot in range(2 * (index + KEYS_AHEAD), 2 * min(index + KEYS_AHEAD + 1, count)):
            prefetch(keys, at(queue, slot) * halves)
            prefetch(keys, at(queue, slot) * halves + halves // 2)
            prefetch(keys, at(queue, slot) * halves + halves - 1)
        if index < 0:
            continue
        a, b = at(queue, 2 * index), at(queue, 2 * index + 1)
        agreeing = _agreements(keys, hashed.order, table, a, b, collector.agreed)
        if agreeing < hashed.quorum:
            continue
        candidates += 1
        if agreeing_fit(series, collector, a, b, agreeing, hashed.quorum, hashed.room):
            for row in range(0, series.std.size, series.std.shape[1]):
                for start in (row + a, row + b):
                    prefetch(series.std, start)
                    prefetch(series.values, start)
            verify(series, collector, a, b)
    return candidates
