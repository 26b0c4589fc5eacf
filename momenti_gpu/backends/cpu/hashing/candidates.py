"""Takes pairs that collide, keeps those with a quorum, and verifies them in an order that suits the cache.

The naive loop verifies each candidate as it comes. They come in the order of their keys, so both windows lie at random
places, and reading them takes several times as long as comparing them. Here candidates wait in a pile, which is sorted
by the stretch of the earlier window and then by that of the later one.

A thread reads the keys and the series, and writes to its own `Pile` and its collector.
"""

from typing import Any, NamedTuple

import numpy as np

from momenti_gpu.backends.cpu.jit.compiler import helper, inlined
from momenti_gpu.backends.cpu.jit.records import by_reference
from momenti_gpu.backends.cpu.jit.simd import LANES, at, equal, first_lane, lanes_at_least, load, prefetch, put, splat
from momenti_gpu.backends.cpu.pairs.collector import Collector
from momenti_gpu.backends.cpu.pairs.verify import agreeing_fit, verify
from momenti_gpu.backends.cpu.windows import Prepared
from momenti_gpu.backends.units import UNUSABLE_KEY, Round
from momenti_gpu.problem.arrays import Array

from .tables import Table

PILE = 1 << 17  # candidates
STRETCH_BYTES = 1 << 18  # of the earlier windows, which then stay in a core's own cache
MOST_DIMS, DIM_BITS = 4, 15  # of the agreeing dimensions that are kept with a candidate
LINE_VALUES = 16
KEYS_AHEAD, VALUES_AHEAD = 12, 3  # pairs whose reads are on their way from memory


@by_reference
class Pile(NamedTuple):
    """One thread's waiting candidates, with what it must know of the round."""

    keys: Array
    order: Array
    quorum: int
    room: float  # for the sum of a quorum's distances
    stretch_bits: int  # log2 of the earlier windows in a stretch
    waiting: Array  # (2, candidates, 2): as they came, and sorted. Each is a << 32 | b, and its dimensions
    counts: Array  # the length of the pile, and then scratch space for sorting it
    halt: Array


def pile_space(windows: int) -> Array:
    """For `Pile.waiting`."""
    return np.empty((2, min(PILE, windows), 2), np.int64)


def new_pile(series: Prepared, keys: Array, unit: Round, halt: Array, waiting: Array) -> Pile:
    """An empty one."""
    size, rows = waiting.shape[1], STRETCH_BYTES // (series.values.itemsize * len(series.values))
    stretch_bits = max(rows.bit_length() - 1, len(keys).bit_length() - 10, 0)
    counts = np.zeros(2 + max(size // 2, 4 * (len(keys) >> stretch_bits) + 4), np.int32)
    return Pile(keys, np.array(unit.order), unit.plan.quorum, unit.quorum_room, stretch_bits, waiting, counts, halt)


@inlined
def _agreements(keys: Array, order: Array, table: Table, a: int, b: int, agreed: Array) -> int:
    """Lists the dimensions in which the pair agrees, and counts them; 0 unless this is its first table."""
    _, dims, tensors, _ = keys.shape
    count = position = 0
    while position < dims:
        own, other = 2 * tensors * (a * dims + position), 2 * tensors * (b * dims + position)
        if 2 * tensors * (dims - position) >= LANES:  # most dimensions have no equal half at all
            lanes = lanes_at_least(splat(np.uint16(0xFFFF)), equal(load(keys, own), load(keys, other)))
            unlike: Any = np.uint32(first_lane(lanes | 1 << LANES)) // np.uint32(2 * tensors)
            if position <= table.position < position + unlike:
                return 0
            if unlike:
                position += unlike
                continue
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
        count, position = count + agrees, position + 1
    return count


@helper
def _verify_one(series: Prepared, collector: Collector, pile: Pile, a: int, b: int, agreeing: int) -> None:
    """Its dimensions are in collector.agreed."""
    if agreeing_fit(series, collector, a, b, agreeing, pile.quorum, pile.room):
        for row in range(0, series.std.size, series.std.shape[1]):
            for start in (row + a, row + b):
                prefetch(series.std, start)
                prefetch(series.values, start)
        verify(series, collector, a, b)


@inlined
def _sort(pile: Pile, count: int) -> None:
    """One counting sort, from the first half of `waiting` to the second, with about two candidates to a place."""
    waiting, counts, windows = pile.waiting, pile.counts, len(pile.keys)
    stretches, bits = (windows >> pile.stretch_bits) + 1, 0
    while windows >> bits and stretches * ((windows >> bits) + 1) > min(count, len(counts) - 2):
        bits += 1
    across = (windows >> bits) + 1
    for place in range(stretches * across + 2):
        put(counts, place, 0)
    for turn in range(2):
        for index in range(count):
            pair = at(waiting, 2 * index)
            place = 2 - turn + (pair >> 32 + pile.stretch_bits) * across + ((pair & 0xFFFFFFFF) >> bits)
            slot = at(counts, place)
            put(counts, place, slot + 1)
            if turn:
                put(waiting, 2 * (waiting.shape[1] + slot), pair)
                put(waiting, 2 * (waiting.shape[1] + slot) + 1, at(waiting, 2 * index + 1))
        for place in range(2, 0 if turn else stretches * across + 2):
            put(counts, place, at(counts, place) + at(counts, place - 1))


@helper
def verify_pile(series: Prepared, collector: Collector, pile: Pile) -> None:
    """Verifies the waiting candidates, and empties the pile."""
    count, waiting, pitch = np.int64(at(pile.counts, 0)), pile.waiting, series.values.shape[1]
    _sort(pile, count)
    first, end = 2 * waiting.shape[1], 2 * (waiting.shape[1] + count)
    for slot in range(first, end, 2):
        ahead = min(slot + 2 * VALUES_AHEAD, end - 2)
        origin = ((at(waiting, ahead + 1) & (1 << DIM_BITS) - 1) - 1) * pitch
        prefetch(series.std, origin + (at(waiting, ahead) >> 32))
        origin += at(waiting, ahead) & 0xFFFFFFFF
        prefetch(series.std, origin)
        for index in range(origin, origin + min(series.window, 24 * LINE_VALUES), LINE_VALUES):
            prefetch(series.values, index)
        dims, agreeing = at(waiting, slot + 1), np.int64(0)
        while dims:
            put(collector.agreed, agreeing, (dims & (1 << DIM_BITS) - 1) - 1)
            dims, agreeing = dims >> DIM_BITS, agreeing + 1
        _verify_one(series, collector, pile, at(waiting, slot) >> 32, at(waiting, slot) & 0xFFFFFFFF, agreeing)
        if at(pile.halt, 0):
            break


@helper
def take_pairs(series: Prepared, collector: Collector, pile: Pile, table: Table, queue: Array, count: int) -> int:
    """Of so many pairs that collide in this table, returns how many are candidates."""
    keys, candidates = pile.keys, 0
    halves = keys.shape[1] * keys.shape[2] * 2
    for index in range(-KEYS_AHEAD, count):
        for slot in range(2 * (index + KEYS_AHEAD), 2 * min(index + KEYS_AHEAD + 1, count)):
            prefetch(keys, at(queue, slot) * halves)
            prefetch(keys, at(queue, slot) * halves + halves // 2)
            prefetch(keys, at(queue, slot) * halves + halves - 1)
        if index < 0:
            continue
        a, b = at(queue, 2 * index), at(queue, 2 * index + 1)
        agreeing = _agreements(keys, pile.order, table, a, b, collector.agreed)
        if agreeing < pile.quorum:
            continue
        candidates += 1
        if agreeing > MOST_DIMS or keys.shape[1] >> DIM_BITS:
            _verify_one(series, collector, pile, a, b, agreeing)
            continue
        dims, size = 0, at(pile.counts, 0)
        for rank in range(agreeing):
            dims |= at(collector.agreed, rank) + 1 << rank * DIM_BITS
        put(pile.waiting, 2 * size, a << 32 | b)
        put(pile.waiting, 2 * size + 1, dims)
        put(pile.counts, 0, size + 1)
        if size + 1 == pile.waiting.shape[1]:
            verify_pile(series, collector, pile)
    return candidates
