"""Expands runs into the pairs that may have a quorum, for candidates.py.

The naive loop is

    for each table, each run of equal keys in it, and each pair (a, b) of the run that is not trivial:
        if this is the first table in which a and b collide, and their keys agree in t dimensions:
            verify(a, b)

A pair that reaches its quorum from this table on needs t - 1 later dimensions. So `expand` copies the later keys of a
stretch of members side by side, and compares sixteen members at once with those 1, 2, 3 ... places further on. That
keeps the lanes full however short the runs are. Only the pairs that pass are queued.
A task reads the runs of some partitions (tables.py) and the keys, and writes to its own thread's pile.
"""

import numpy as np

from momenti_gpu.backends.units import UNUSABLE_KEY, Outcome, Round
from momenti_gpu.problem.arrays import Array

from . import tables
from .candidates import Pile, new_pile, pile_space, take_pairs, verify_pile
from .collector import Collector, merged, new_collector
from .compiler import helper, inlined, kernel
from .simd import (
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
from .tables import Runs, Table, empty_table, find_runs, split_chunks
from .windows import Prepared
from .workers import Workers, spans

TASK_ENTRIES = 1 << 16
BATCH_ENTRIES = 1 << 22  # small tables are built several at a time, to give every thread work
TILE_KEYS = 1 << 14  # half keys of the partners that are gathered at once
SHARED_COLLISIONS = 1 << 23  # a task with more is shared among all threads
BYTES_PER_MEMBER = 28
QUEUE = 256
OFFSETS = 4  # that are compared at once
MARGIN = 2 * LANES  # columns of a tile that may be read past its members
AHEAD = 48  # members whose keys are on their way from memory


class _Abandon(Exception):
    """The round would pass its budget of work or of memory."""


class _Scratch:
    """One thread's working space and counts."""

    def __init__(self, series: Prepared, keys: Array, unit: Round, halt: Array, waiting: Array) -> None:
        self.collector = new_collector(series, unit.thresholds)
        self.pile = new_pile(series, keys, unit, halt, waiting)
        self.mixed = np.empty(1 << tables.CHUNK_BITS[1], np.uint32)
        self.marks = np.zeros(1 << tables.DIGIT_BITS, np.uint32)
        side = max(LANES, min(1024, TILE_KEYS // keys[0].size & -LANES))
        self.tile = aligned(keys[0].size * 2 * (side + MARGIN), np.uint16).reshape(keys[0].size, -1)
        self.queue = np.empty(2 * (QUEUE + OFFSETS * LANES), np.int64)
        self.collisions = self.candidates = 0


class Room:
    """The large arrays, which last from round to round. Touching fresh memory can cost as much as sorting in it."""

    def __init__(self, windows: int, threads: int) -> None:
        self.tables: list[Table] = []
        self.waiting = [pile_space(windows) for _ in range(threads)]


class Collider:
    """Runs one round on its keys."""

    def __init__(
        self, series: Prepared, keys: Array, unit: Round, workers: Workers, room: Room, spare_bytes: int
    ) -> None:
        self.series, self.keys, self.unit, self.workers, self.tables = series, keys, unit, workers, room.tables
        self.most_members = spare_bytes // BYTES_PER_MEMBER
        self.scratch = [_Scratch(series, keys, unit, workers.halt, waiting) for waiting in room.waiting]

    def run(self) -> Outcome:
        """Builds and expands the tables, a batch at a time."""
        tensors = range(self.unit.plan.tensoring)
        wanted = [(p, i, j) for p in range(self.unit.sorted_dims) for i in tensors for j in tensors]
        slots, together = self.tables, max(1, BATCH_ENTRIES // len(self.keys))
        slots += [empty_table(len(self.keys)) for _ in wanted[len(slots) : together]]
        try:
            for low, high in spans(0, len(wanted), len(slots)):
                self._collide(
                    [Table._make((*ids, *slot[3:])) for ids, slot in zip(wanted[low:high], slots, strict=False)]
                )
            counts, nothing = self._counts(), Runs(*np.empty((3, 0), np.int32))
            self.workers.map(lambda _, owner: self._expand(owner, slots[0], nothing, 0, -1), range(len(self.scratch)))
            return Outcome(merged([scratch.collector for scratch in self.scratch]), *counts)
        except _Abandon:
            return Outcome.abandon(self.unit)

    def _counts(self) -> tuple[int, int]:
        """The candidates and collisions so far. Abandons the round if either is over its budget."""
        candidates = sum(scratch.candidates for scratch in self.scratch)
        collisions = sum(scratch.collisions for scratch in self.scratch)
        if candidates > self.unit.max_candidates or collisions > self.unit.max_collisions:
            raise _Abandon
        return candidates, collisions

    def _collide(self, batch: list[Table]) -> None:
        """Sorts these tables in partitions, and expands each group of partitions as one task."""
        workers, (chunks, pitch) = self.workers, batch[0].bounds.shape
        share = max(1, min(TASK_ENTRIES, len(batch) * len(self.keys) // (8 * workers.threads)))
        sizes = np.zeros((len(batch), workers.threads, pitch - 1), np.int64)
        whole_keys = self.keys.view(np.uint32)[..., 0]

        def split(worker: int, task: tuple[int, int, int]) -> None:
            index, low, high = task
            mixed = self.scratch[worker].mixed
            split_chunks(whole_keys, batch[index], self.unit.joined, low, high, mixed, sizes[index, worker])

        # Tables vary fastest, so that a chunk's keys are still in cache for the next table.
        step = max(1, share >> batch[0].chunk_bits)
        workers.map(split, [(index, *span) for span in spans(0, chunks, step) for index in range(len(batch))])
        groups = []
        for table, size in zip(batch, sizes.sum(axis=1), strict=True):
            firsts = np.flatnonzero(np.diff(np.cumsum(size) // share, prepend=-1))
            groups += [
                (table, low, high, size[low:high])
                for low, high in zip(firsts.tolist(), [*firsts[1:].tolist(), pitch - 1], strict=True)
            ]
        heavy = workers.map(self._collide_alone, groups)
        for group in (group for group, deferred in zip(groups, heavy, strict=True) if deferred):
            self._collide_together(*group)

    def _runs(self, scratch: _Scratch, table: Table, low: int, high: int, sizes: Array) -> tuple[Runs, int]:
        """The runs of these partitions, and how many collisions they hold."""
        runs = np.empty((3, sizes.sum() + LANES), np.int32)
        items = np.empty(2 * sizes.max() + 1, np.int64)
        members, collisions = find_runs(self.series, table, low, high, items, scratch.marks, Runs(*runs))
        return Runs(*(column[:members] for column in runs)), collisions

    def _collide_alone(self, worker: int, group: tuple[Table, int, int, Array]) -> bool:
        """Returns True, having done nothing, if the group is too much for one thread."""
        if group[3].sum() > 4 * TASK_ENTRIES:
            return True
        runs, collisions = self._runs(self.scratch[worker], *group)
        if collisions > SHARED_COLLISIONS:
            return True
        self.scratch[worker].collisions += collisions
        self._expand(worker, group[0], runs, 0, len(runs.starts))
        return False

    def _collide_together(self, table: Table, low: int, high: int, sizes: Array) -> None:
        """Shares one large group's collisions among all threads."""
        if sizes.sum() > max(self.most_members, 4 * TASK_ENTRIES):
            raise _Abandon
        [(runs, collisions)] = self.workers.map(
            lambda worker, _: self._runs(self.scratch[worker], table, low, high, sizes), [None]
        )
        self.scratch[0].collisions += collisions
        step = max(LANES, min(1024, len(runs.starts) // (8 * self.workers.threads)))
        self.workers.map(
            lambda worker, span: self._expand(worker, table, runs, *span), spans(0, len(runs.starts), step)
        )

    def _expand(self, worker: int, table: Table, runs: Runs, low: int, high: int) -> None:
        """Verifies the collisions of members low to high."""
        scratch = self.scratch[worker]
        allowed = float(self.unit.max_candidates - self._counts()[0])
        scratch.candidates += expand(
            self.series, scratch.collector, scratch.pile, table, table.position == self.unit.joined, runs, low, high,
            scratch.tile, scratch.queue, allowed,
        )  # fmt: skip


@inlined
def _fetch_keys(keys: Array, later: int, starts: Array, member: int) -> None:
    """Asks for the first and the last of the half keys that `_gather` will read."""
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
def _queue_pair(queue: Array, queued: int, runs: Runs, member: int, partner: int) -> int:
    """Returns the new length."""
    put(queue, 2 * queued, at(runs.starts, member))
    put(queue, 2 * queued + 1, at(runs.starts, partner))
    return queued + 1


@kernel
def expand(
    series: Prepared, collector: Collector, pile: Pile, table: Table, joined: bool, runs: Runs, low: int, high: int,
    tile: Array, queue: Array, allowed: float,
) -> int:  # fmt: skip
    """Handles the collisions whose earlier member is in low to high. Returns the number of candidates.

    With `high` below `low` it empties the pile. A kernel of its own for that would compile verification twice.
    """
    if high < low:
        verify_pile(series, collector, pile)
    keys, quorum, halt, (_, dims, tensors, _) = pile.keys, pile.quorum, pile.halt, pile.keys.shape
    side, later, candidates, queued = tile.shape[1] // 2 - MARGIN, 2 * tensors * (table.position + 1), 0, np.int64(0)
    if quorum == 1 or joined:
        for member in range(low, high):
            for partner in range(at(runs.cursor, member), at(runs.end, member)):
                queued = _queue_pair(queue, queued, runs, member, np.int64(partner))
                if queued >= QUEUE:
                    candidates += take_pairs(series, collector, pile, table, queue, queued)
                    queued = np.int64(0)
                    if at(halt, 0) or candidates > allowed:
                        return candidates
        low = high
    for top in range(low, high, side):
        # The tile holds a stretch of members. Their partners lie there too, or else in its second half, in turns.
        bottom = end = min(top + side, high)
        _gather(keys, later, runs.starts, top, bottom, tile, np.int64(0))
        first, shift = top, -top
        while True:
            for member in range(top, bottom, LANES):
                count, nearest, farthest = min(LANES, bottom - member), end, first
                for lane in range(count if first == top else 0):  # the next stretch arrives while this is compared
                    _fetch_keys(keys, later, runs.starts, member + side + lane)
                for lane in range(count if at(runs.end, member + count - 1) > first else 0):
                    nearest = min(nearest, max(at(runs.cursor, member + lane), first) - lane)
                    farthest = max(farthest, min(at(runs.end, member + lane), end) - lane)
                while nearest < farthest:
                    nearest, lanes = _next_quorate(
                        tile, dims - table.position - 1, tensors, quorum, member - top, nearest + shift,
                        farthest + shift,
                    )  # fmt: skip
                    nearest -= shift
                    counting = 0
                    for offset in range(OFFSETS if lanes else 0):
                        own = _colliding(runs, member, nearest + offset, first, end) & (1 << count) - 1
                        counting |= own << offset * LANES
                    lanes &= counting
                    while lanes:
                        offset, lane = first_lane(lanes) // LANES, first_lane(lanes) % LANES
                        queued = _queue_pair(queue, queued, runs, member + lane, nearest + offset + lane)
                        lanes &= lanes - 1
                    if queued >= QUEUE:
                        candidates += take_pairs(series, collector, pile, table, queue, queued)
                        queued = np.int64(0)
                        if at(halt, 0) or candidates > allowed:
                            return candidates
                    nearest += OFFSETS
            first, end = end, min(end + side, at(runs.end, bottom - 1))
            if first >= end or at(halt, 0):
                break
            _gather(keys, later, runs.starts, first, end, tile, side + MARGIN)
            shift = side + MARGIN - first
        if at(halt, 0):
            break
    return candidates + take_pairs(series, collector, pile, table, queue, queued)
