"""From the runs of a table to the pairs that may have a quorum, which candidates.py takes.

The naive loop offers every pair of every run. But a pair that reaches its quorum from this table on needs t - 1 later
dimensions, and there are two quick ways to find those that have them:

- *Comparing.* The later keys of a stretch of members are copied side by side, and sixteen members at once meet those
  1, 2, 3 ... places further on. That keeps the lanes full however short the runs are.
- *Looking up.* Where one later key is enough, each member enters its keys in a small hash table, and its partners
  look theirs up. That costs the same for each member however long the runs are.

A thread reads the runs and the keys, and writes to its own `Expansion` and its pile.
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
    store,
    unsigned_max,
)
from momenti_gpu.backends.cpu.pairs.collector import Collector
from momenti_gpu.backends.cpu.windows import Prepared
from momenti_gpu.backends.units import FOLD_MIX, UNUSABLE_KEY, Round
from momenti_gpu.problem.arrays import Array

from .candidates import Pile, take_pairs, verify_pile
from .tables import UNUSABLE, Runs, Table

TILE_KEYS = 1 << 14  # half keys that are copied at once
ENTERED_KEYS = 1 << 15  # keys that are in the hash table at once
SLOT_BITS = 16
QUEUE = 256
OFFSETS = 4  # that are compared at once
MARGIN = 2 * LANES  # columns of a tile that may be read past its members
AHEAD = 32  # members whose keys are on their way from memory
EVERY_PAIR, COMPARING, LOOKING_UP, EMPTYING = range(4)  # what `expand` does. The last is for the end of a round
LONG_RUNS = 48  # collisions for each member, from which looking up is the quicker


@by_reference
class Expansion(NamedTuple):
    """One thread's working space."""

    whole_keys: Array  # with both halves in one item
    tile: Array  # (half keys, two stretches of members)
    slots: Array  # of the hash table: the last entry, counted from 1
    links: Array  # for each entry, the one that had its slot before
    queue: Array  # pairs of starts
    counts: Array  # the length of the queue, the candidates of this call, and how many it may find


QUEUED, FOUND, ALLOWED = range(3)


def new_expansion(keys: Array) -> Expansion:
    """For (windows, D, m, 2) keys."""
    halves = keys[0].size
    side = max(LANES, min(1024, TILE_KEYS // halves & -LANES))
    return Expansion(
        keys.view(np.uint32)[..., 0], aligned(halves * 2 * (side + MARGIN), np.uint16).reshape(halves, -1),
        aligned(1 << SLOT_BITS, np.uint16), aligned(ENTERED_KEYS + 1, np.uint16), aligned(2 * QUEUE, np.int64),
        aligned(3, np.int64),
    )  # fmt: skip


def way_to_expand(unit: Round, table: Table, members: int, collisions: int) -> int:
    """For runs of so many members and collisions."""
    if unit.plan.quorum == 1 or table.position == unit.joined:
        return EVERY_PAIR
    can_look_up = unit.plan.quorum == 2 and unit.plan.tensoring == 1 and len(unit.order) <= ENTERED_KEYS
    return LOOKING_UP if can_look_up and collisions >= LONG_RUNS * members else COMPARING


@helper
def _empty_queue(series: Prepared, collector: Collector, pile: Pile, table: Table, own: Expansion) -> bool:
    """Returns whether to stop."""
    found = at(own.counts, FOUND) + take_pairs(series, collector, pile, table, own.queue, at(own.counts, QUEUED))
    put(own.counts, FOUND, found)
    put(own.counts, QUEUED, 0)
    return at(pile.halt, 0) != 0 or found > at(own.counts, ALLOWED)


@inlined
def _fills_queue(own: Expansion, runs: Runs, member: int, partner: int) -> bool:
    """Adds a pair, and returns whether that was the last that fits."""
    queued = at(own.counts, QUEUED)
    put(own.queue, 2 * queued, at(runs.starts, member))
    put(own.queue, 2 * queued + 1, at(runs.starts, partner))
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
    """All ones where some left half and some right half match, in the dimension whose keys begin at these places."""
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
def _colliding(runs: Runs, member: int, partner: int, first: int, end: int) -> int:
    """A bit for each of sixteen members that collides with its own of sixteen partners, if that is in first to end."""
    partners = lane_numbers(np.int32(partner))
    lanes = lanes_at_least(partners, load(runs.cursor, member)) & ~lanes_at_least(partners, load(runs.end, member))
    return lanes & lanes_at_least(partners, splat(np.int32(first))) & ~lanes_at_least(partners, splat(np.int32(end)))


@inlined
def _compare(
    series: Prepared, collector: Collector, pile: Pile, table: Table, own: Expansion, runs: Runs, top: int, bottom: int
) -> bool:  # fmt: skip
    """For one stretch of earlier members. Their partners lie in the tile too, or else in its second half, in turns."""
    keys, tile, (_, dims, tensors, _) = pile.keys, own.tile, pile.keys.shape
    side, later = tile.shape[1] // 2 - MARGIN, 2 * tensors * (table.position + 1)
    first, end, shift = top, bottom, -top
    while first < end and not at(pile.halt, 0):
        _gather(keys, later, runs.starts, first, end, tile, first + shift)
        for member in range(top, bottom, LANES):
            count, nearest, farthest = min(LANES, bottom - member), end, first
            for lane in range(count if first == top else 0):  # the next stretch arrives while this is compared
                _fetch_keys(keys, later, runs.starts, member + side + lane)
            for lane in range(count if at(runs.end, member + count - 1) > first else 0):
                nearest = min(nearest, max(at(runs.cursor, member + lane), first) - lane)
                farthest = max(farthest, min(at(runs.end, member + lane), end) - lane)
            while nearest < farthest:
                column, lanes = _next_quorate(
                    tile,
                    dims - table.position - 1,
                    tensors,
                    pile.quorum,
                    member - top,
                    nearest + shift,
                    farthest + shift,
                )
                nearest, counting = column - shift, 0
                for offset in range(OFFSETS if lanes else 0):
                    colliding = _colliding(runs, member, nearest + offset, first, end) & (1 << count) - 1
                    counting |= colliding << offset * LANES
                lanes &= counting
                while lanes:
                    offset, lane = first_lane(lanes) // LANES, first_lane(lanes) % LANES
                    is_full = _fills_queue(own, runs, member + lane, nearest + offset + lane)
                    if is_full and _empty_queue(series, collector, pile, table, own):
                        return True
                    lanes &= lanes - 1
                nearest += OFFSETS
        first, end = end, min(end + side, at(runs.end, bottom - 1))
        shift = side + MARGIN - first
    return False


@inlined
def _slot(key: int, later: int, member: int) -> int:
    """In the hash table. Unusable keys are scattered, as they would all share one."""
    return (((member if key == UNUSABLE else key & UNUSABLE) + (later << 20)) * FOLD_MIX & UNUSABLE) >> 32 - SLOT_BITS


@inlined
def _first_agreement(keys: Array, left: int, right: int, count: int) -> int:
    """Among so many whole keys from these two places; `count` if there is none."""
    for later in range(count):
        if at(keys, left + later) == at(keys, right + later) != UNUSABLE:
            return later
    return count


@inlined
def _look_up(
    series: Prepared, collector: Collector, pile: Pile, table: Table, own: Expansion, runs: Runs, top: int, bottom: int
) -> bool:  # fmt: skip
    """The same by the hash table. A member enters it only when its trivial partners are past."""
    keys, slots, links, starts, dims = own.whole_keys, own.slots, own.links, runs.starts, own.whole_keys.shape[1]
    count, entered, run_end, stale = dims - table.position - 1, top, top, 0
    for slot in range(0, len(slots), LANES):
        store(slots, slot, splat(np.uint16(0)))
    for partner in range(top, at(runs.end, bottom - 1)):
        _fetch_keys(pile.keys, 2 * table.position + 2, starts, partner + AHEAD)
        if partner == run_end:  # the entries of earlier runs stay, and end a chain
            entered, run_end, stale = partner, at(runs.end, partner), (partner - top) * count
        while entered < bottom and at(runs.cursor, entered) <= partner:
            left = (at(starts, entered) + 1) * dims - count
            for later in range(count):
                slot, entry = _slot(at(keys, left + later), later, entered), (entered - top) * count + later + 1
                put(links, entry, at(slots, slot))
                put(slots, slot, entry)
            entered += 1
        right = (at(starts, partner) + 1) * dims - count
        for later in range(count):
            entry = np.int64(at(slots, _slot(at(keys, right + later), later, partner)))
            while entry > stale:
                place = np.int64(np.uint32(entry - 1) // np.uint32(count))
                left = (at(starts, top + place) + 1) * dims - count
                if entry - 1 == place * count + later and _first_agreement(keys, left, right, later + 1) == later:
                    is_full = _fills_queue(own, runs, top + place, partner)
                    if is_full and _empty_queue(series, collector, pile, table, own):
                        return True
                entry = np.int64(at(links, entry))
    return False


@kernel
def expand(
    series: Prepared, collector: Collector, pile: Pile, table: Table, own: Expansion, runs: Runs, way: int,
    low: int, high: int, allowed: int,
) -> int:  # fmt: skip
    """Handles the collisions whose earlier member is in low to high. Returns the number of candidates.

    It stops soon after `allowed` of them. Emptying the pile is no kernel of its own, as that would compile twice.
    """
    put(own.counts, FOUND, 0)
    put(own.counts, ALLOWED, allowed)
    later = max(1, pile.keys.shape[1] - table.position - 1)
    side = (len(own.links) - 1) // later if way == LOOKING_UP else own.tile.shape[1] // 2 - MARGIN
    for top in range(low, high, side):
        bottom = min(top + side, high)
        if way == COMPARING and _compare(series, collector, pile, table, own, runs, top, bottom):
            return at(own.counts, FOUND)
        if way == LOOKING_UP and _look_up(series, collector, pile, table, own, runs, top, bottom):
            return at(own.counts, FOUND)
        for member in range(top, bottom if way == EVERY_PAIR else top):
            for partner in range(at(runs.cursor, member), at(runs.end, member)):
                is_full = _fills_queue(own, runs, member, np.int64(partner))
                if is_full and _empty_queue(series, collector, pile, table, own):
                    return at(own.counts, FOUND)
        if at(pile.halt, 0):
            break
    _empty_queue(series, collector, pile, table, own)
    if way == EMPTYING:
        verify_pile(series, collector, pile)
    return at(own.counts, FOUND)
