"""From the buckets of a table to the pairs that may have a quorum, which candidates.py takes.

The naive loop offers every pair of every bucket. But a pair that reaches its quorum from this table on must agree in
t - 1 later dimensions, and few do. So the later keys of a stretch of members are copied side by side, and sixteen
members at once meet those 1, 2, 3 ... places further on. One comparison then does the work of sixteen, however short
the buckets are.

A thread reads the buckets and the keys, and writes to its own `Expansion` and its collector.
"""

from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.cpu.jit.compiler import helper, inlined, kernel
from momenti_gpu.backends.cpu.jit.records import by_reference
from momenti_gpu.backends.cpu.jit.simd import (
    LANES,
    Lanes,
    aligned,
    at,
    equal,
    first_lane,
    lane_numbers,
    lanes_at_least,
    load,
    prefetch,
    put,
    splat,
    unsigned_max,
)
from momenti_gpu.backends.cpu.pairs.collector import Collector
from momenti_gpu.backends.cpu.windows import Prepared
from momenti_gpu.backends.units import UNUSABLE_KEY, Round
from momenti_gpu.problem.arrays import Array

from .candidates import Hashed, take_pairs
from .tables import Buckets, Table

TILE_KEYS = 1 << 14  # So many half keys are copied at once.
QUEUE = 256
OFFSETS = 4  # So many distances between members are compared at once.
MARGIN = 2 * LANES  # So many columns of a tile may be read past its members.
AHEAD = 32  # Keys are asked for so many members ahead.


@by_reference
class Expansion(NamedTuple):
    """One thread's working space."""

    hashed: Hashed
    halt: Array
    whole_keys: Array  # Each item holds both halves.
    tile: Array  # (half keys, two stretches of members)
    queue: Array  # It holds pairs of starts.
    counts: Array  # They are the length of the queue, the candidates of this call, and how many it may find.


QUEUED, FOUND, ALLOWED = range(3)


def new_expansion(keys: Array, unit: Round, halt: Array) -> Expansion:
    """Makes the working space for (windows, D, m, 2) keys."""
    halves = keys[0].size
    side = max(LANES, min(1024, TILE_KEYS // halves & -LANES))
    return Expansion(
        Hashed(keys, np.array(unit.order), unit.plan.quorum, unit.quorum_room), halt, keys.view(np.uint32)[..., 0],
        aligned(halves * 2 * (side + MARGIN), np.uint16).reshape(halves, -1),
        aligned(2 * QUEUE, np.int64), aligned(3, np.int64),
    )  # fmt: skip


@helper
def _empty_queue(series: Prepared, collector: Collector, table: Table, own: Expansion) -> bool:
    """Returns whether to stop."""
    found = at(own.counts, FOUND) + take_pairs(series, collector, own.hashed, table, own.queue, at(own.counts, QUEUED))
    put(own.counts, FOUND, found)
    put(own.counts, QUEUED, 0)
    return at(own.halt, 0) != 0 or found > at(own.counts, ALLOWED)


@inlined
def _fills_queue(own: Expansion, buckets: Buckets, member: int, partner: int) -> bool:
    """Adds a pair, and returns whether that was the last that fits."""
    queued = at(own.counts, QUEUED)
    put(own.queue, 2 * queued, at(buckets.starts, member))
    put(own.queue, 2 * queued + 1, at(buckets.starts, partner))
    put(own.counts, QUEUED, queued + 1)
    return queued + 1 == QUEUE


@inlined
def _fetch_keys(keys: Array, later: int, starts: Array, member: int) -> None:
    """Asks for the first and the last of the half keys from `later` on."""
    halves = 2 * keys.shape[1] * keys.shape[2]
    own = at(starts, min(member, len(starts) - 1)) * halves
    prefetch(keys, own + later)
    prefetch(keys, own + halves - 1)


@helper
def _gather(keys: Array, later: int, starts: Array, first: int, last: int, tile: Array, column: int) -> None:
    """Copies these members' half keys, from `later` on. Without tensoring, one tag stands for both halves.

    An unusable key becomes the member's number. Tags that are equal by chance only send a pair on to `_agreements`.
    """
    halves, pitch = tile.shape
    for member in range(first, last):
        _fetch_keys(keys, later, starts, member + AHEAD)
        own, slot = at(starts, member) * halves, column + member - first
        if keys.shape[2] == 1:
            for half in range(own + later, own + halves, 2):
                left = np.int64(at(keys, half))
                put(tile, slot, member if left == UNUSABLE_KEY else left + 40_503 * at(keys, half + 1))
                slot += pitch
        else:
            for half in range(own + later, own + halves):
                put(tile, slot, member if at(keys, half) == UNUSABLE_KEY else at(keys, half))
                slot += pitch


@inlined
def _halves_agree(tile: Array, tensors: int, own: int, other: int) -> Lanes:
    """Sets the lanes in which some left half and some right half match, in the dimension at these places."""
    left = right = splat(np.uint16(0))
    for half in range(0, 2 * tensors * tile.shape[1], 2 * tile.shape[1]):
        left |= equal(load(tile, own + half), load(tile, other + half))
        right |= equal(load(tile, own + half + tile.shape[1]), load(tile, other + half + tile.shape[1]))
    return left & right


@inlined
def _next_quorate(
    tile: Array, dims: int, tensors: int, quorum: int, own: int, first: int, end: int
) -> tuple[int, int]:  # fmt: skip
    """Compares sixteen members with those from column `first`, then from the next, and so on.

    Returns the first OFFSETS columns in which some agree in t - 1 of so many dimensions, with a bit for each pair.
    """
    needed, size = splat(np.uint16(quorum - 1)), tile.shape[1] * (1 if tensors == 1 else 2 * tensors)
    for other in range(first, end, OFFSETS):
        one = two = three = four = splat(np.uint16(0))
        row = 0
        while row < dims * size:
            if tensors == 1:
                tags = load(tile, row + own)
                one -= equal(tags, load(tile, row + other))
                two -= equal(tags, load(tile, row + other + 1))
                three -= equal(tags, load(tile, row + other + 2))
                four -= equal(tags, load(tile, row + other + 3))
            else:
                one -= _halves_agree(tile, tensors, row + own, row + other)
                two -= _halves_agree(tile, tensors, row + own, row + other + 1)
                three -= _halves_agree(tile, tensors, row + own, row + other + 2)
                four -= _halves_agree(tile, tensors, row + own, row + other + 3)
            row += size
        if lanes_at_least(unsigned_max(unsigned_max(one, two), unsigned_max(three, four)), needed):
            lanes = lanes_at_least(one, needed) | lanes_at_least(two, needed) << LANES
            return other, lanes | (lanes_at_least(three, needed) | lanes_at_least(four, needed) << LANES) << 2 * LANES
    return end, 0


@inlined
def _colliding(buckets: Buckets, member: int, partner: int, first: int, end: int) -> int:
    """Gives a bit for each of sixteen members that collides with its own partner, if that lies from first to end."""
    partners = lane_numbers(np.int32(partner))
    lanes = lanes_at_least(partners, load(buckets.cursor, member)) & ~lanes_at_least(
        partners, load(buckets.end, member)
    )
    return lanes & lanes_at_least(partners, splat(np.int32(first))) & ~lanes_at_least(partners, splat(np.int32(end)))


@inlined
def _compare(
    series: Prepared, collector: Collector, table: Table, own: Expansion, buckets: Buckets, top: int, bottom: int
) -> bool:
    """Compares one stretch of earlier members with their partners, which take turns in the tile's second half."""
    keys, tile, (_, dims, tensors, _) = own.hashed.keys, own.tile, own.hashed.keys.shape
    side, later = tile.shape[1] // 2 - MARGIN, 2 * tensors * (table.position + 1)
    first, end, shift = top, bottom, -top
    while first < end and not at(own.halt, 0):
        _gather(keys, later, buckets.starts, first, end, tile, first + shift)
        for member in range(top, bottom, LANES):
            count, nearest, farthest = min(LANES, bottom - member), end, first
            for lane in range(count if first == top else 0):  # The next stretch arrives while this is compared.
                _fetch_keys(keys, later, buckets.starts, member + side + lane)
            for lane in range(count if at(buckets.end, member + count - 1) > first else 0):
                nearest = min(nearest, max(at(buckets.cursor, member + lane), first) - lane)
                farthest = max(farthest, min(at(buckets.end, member + lane), end) - lane)
            while nearest < farthest:
                column, lanes = _next_quorate(
                    tile,
                    dims - table.position - 1,
                    tensors,
                    own.hashed.quorum,
                    member - top,
                    nearest + shift,
                    farthest + shift,
                )
                nearest, counting = column - shift, 0
                for offset in range(OFFSETS if lanes else 0):
                    colliding = _colliding(buckets, member, nearest + offset, first, end) & (1 << count) - 1
                    counting |= colliding << offset * LANES
                lanes &= counting
                while lanes:
                    offset, lane = first_lane(lanes) // LANES, first_lane(lanes) % LANES
                    is_full = _fills_queue(own, buckets, member + lane, nearest + offset + lane)
                    if is_full and _empty_queue(series, collector, table, own):
                        return True
                    lanes &= lanes - 1
                nearest += OFFSETS
        first, end = end, min(end + side, at(buckets.end, bottom - 1))
        shift = side + MARGIN - first
    return False


@kernel
def expand(
    series: Prepared, collector: Collector, table: Table, own: Expansion, buckets: Buckets, are_quorate: bool,
    low: int, high: int, allowed: int,
) -> int:  # fmt: skip
    """Handles the collisions whose earlier member is in low to high. Returns the number of candidates.

    It stops soon after `allowed` of them. With `are_quorate`, every pair that collides here has its quorum already.
    """
    put(own.counts, FOUND, 0)
    put(own.counts, ALLOWED, allowed)
    side = own.tile.shape[1] // 2 - MARGIN
    for top in range(low, high, side):
        bottom = min(top + side, high)
        if not are_quorate and _compare(series, collector, table, own, buckets, top, bottom):
            return at(own.counts, FOUND)
        for member in range(top, bottom if are_quorate else top):
            for partner in range(at(buckets.cursor, member), at(buckets.end, member)):
                is_full = _fills_queue(own, buckets, member, np.int64(partner))
                if is_full and _empty_queue(series, collector, table, own):
                    return at(own.counts, FOUND)
        if at(own.halt, 0):
            break
    _empty_queue(series, collector, table, own)
    return at(own.counts, FOUND)
