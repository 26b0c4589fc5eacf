"""Expands runs, applies the quorum, and verifies the candidates.

The naive loop is

    for each table, each run of equal keys in it, and each pair (a, b) of the run that is not trivial:
        if this is the first table in which a and b collide, and their keys agree in t dimensions:
            verify(a, b)

A pair that reaches its quorum from this table on needs t - 1 later dimensions. So `expand` copies a stretch of a
run's later keys side by side, and compares one window with sixteen partners at once. Only those that pass are queued.
A task reads the runs of some partitions (tables.py) and the keys, and writes to its own thread's collector.
"""

import numpy as np

from momenti_gpu.backends.units import UNUSABLE_KEY, Outcome, Round, Thresholds
from momenti_gpu.problem.arrays import Array

from . import tables
from .collector import Collector, merged, new_collector
from .compiler import helper, inlined, kernel
from .simd import LANES, aligned, at, equal, first_lane, lanes_at_least, load, prefetch, put, splat
from .tables import Runs, Table, empty_table, find_runs, split_chunks
from .verify import agreeing_fit, verify
from .windows import Prepared, count_up_to
from .workers import Workers, spans

TASK_ENTRIES = 1 << 16
BATCH_ENTRIES = 1 << 22  # small tables are built several at a time, to give every thread work
TILE_KEYS = 1 << 14  # half keys of the partners that are gathered at once
SHARED_COLLISIONS = 1 << 23  # a task with more is shared among all threads
BYTES_PER_MEMBER = 28
QUEUE = 256


class _Abandon(Exception):
    """The round would pass its budget of work or of memory."""


class _Scratch:
    """One thread's working space and counts."""

    def __init__(self, series: Prepared, keys: Array, thresholds: Thresholds) -> None:
        self.collector = new_collector(series, thresholds)
        self.mixed = np.empty(1 << tables.CHUNK_BITS[1], np.int64)
        self.counts = np.empty(2 << tables.DIGIT_BITS, np.int32)
        self.marks = np.empty(1 << tables.MARK_BITS, np.uint8)
        side = max(LANES, min(1024, TILE_KEYS // keys[0].size))
        self.tile = np.zeros((keys[0].size, side + LANES), np.uint16)
        self.tags = aligned(keys.shape[1], np.uint16)
        self.queue = np.empty(2 * QUEUE, np.int64)
        self.collisions = self.candidates = 0


class Collider:
    """Runs one round on its keys."""

    def __init__(self, series: Prepared, keys: Array, unit: Round, workers: Workers, spare_bytes: int) -> None:
        self.series, self.keys, self.unit, self.workers = series, keys, unit, workers
        self.most_members = spare_bytes // BYTES_PER_MEMBER
        self.scratch = [_Scratch(series, keys, unit.thresholds) for _ in range(workers.threads)]

    def run(self) -> Outcome:
        """Builds and expands the tables, a batch at a time."""
        tensors = range(self.unit.plan.tensoring)
        wanted = [(p, i, j) for p in range(self.unit.sorted_dims) for i in tensors for j in tensors]
        slots = [empty_table(len(self.keys)) for _ in wanted[: max(1, BATCH_ENTRIES // len(self.keys))]]
        try:
            for low, high in spans(0, len(wanted), len(slots)):
                self._collide(
                    [Table._make((*ids, *slot[3:])) for ids, slot in zip(wanted[low:high], slots, strict=False)]
                )
            return Outcome(merged([scratch.collector for scratch in self.scratch]), *self._counts())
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

        def split(worker: int, task: tuple[int, int, int]) -> None:
            index, low, high = task
            mixed = self.scratch[worker].mixed
            split_chunks(self.keys, batch[index], self.unit.joined, low, high, mixed, sizes[index, worker])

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
        runs = np.empty((3, sizes.sum()), np.int32)
        items = np.empty(2 * sizes.max(), np.int64)
        members, collisions = find_runs(
            self.series, table, low, high, items, scratch.counts, scratch.marks, Runs(*runs)
        )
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
            lambda worker, span: self._expand(worker, table, runs, *span),
            spans(0, len(runs.starts), step)[::-1],
        )

    def _expand(self, worker: int, table: Table, runs: Runs, low: int, high: int) -> None:
        """Verifies the collisions of members low to high."""
        scratch = self.scratch[worker]
        allowed = float(self.unit.max_candidates - self._counts()[0])
        scratch.candidates += expand(
            self.series, scratch.collector, self.keys, np.array(self.unit.order), table, self.unit.plan.quorum,
            table.position == self.unit.joined, runs, low, high, scratch.tile, scratch.tags, scratch.queue,
            allowed, self.workers.halt,
        )  # fmt: skip


@inlined
def _quorate_lanes(keys: Array, own: int, position: int, quorum: int, tile: Array, column: int) -> int:
    """Which of sixteen partners agree in t - 1 later dimensions. Earlier ones would make this a repeat."""
    _, dims, tensors, _ = keys.shape
    pitch = tile.shape[1]
    none = splat(np.uint16(0))
    agreements = none
    for later in range(position + 1, dims):
        half = 2 * tensors * later
        if at(keys, own + half) != UNUSABLE_KEY:
            left = equal(load(tile, half * pitch + column), splat(at(keys, own + half)))
            right = equal(load(tile, (half + 1) * pitch + column), splat(at(keys, own + half + 1)))
            if tensors > 1:
                for other in range(half + 2, half + 2 * tensors, 2):
                    left |= equal(load(tile, other * pitch + column), splat(at(keys, own + other)))
                    right |= equal(load(tile, (other + 1) * pitch + column), splat(at(keys, own + other + 1)))
            agreements -= left & right
    return lanes_at_least(agreements, splat(np.uint16(quorum - 1)))


@inlined
def _tag(keys: Array, half: int, unusable: int) -> int:
    """Both halves of a key in 16 bits. Tags that are equal by chance only send a pair on to `_agreements`."""
    return unusable if at(keys, half) == UNUSABLE_KEY else at(keys, half) + 40_503 * at(keys, half + 1)


@inlined
def _tagged_lanes(tags: Array, count: int, quorum: int, tile: Array, column: int) -> int:
    """The same without tensoring, where each of so many later dimensions has one tag."""
    agreements = splat(np.uint16(0))
    for later in range(count):
        agreements -= equal(load(tile, later * tile.shape[1] + column), splat(at(tags, later)))
    return lanes_at_least(agreements, splat(np.uint16(quorum - 1)))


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
def _verify_queue(
    series: Prepared,
    collector: Collector,
    keys: Array,
    order: Array,
    table: Table,
    quorum: int,
    queue: Array,
    count: int,
) -> int:
    """Returns how many of the queued pairs were candidates. Looking ahead lets their cache misses overlap."""
    candidates, origin = 0, at(order, table.position) * series.values.shape[1]
    for index in range(count):
        for start in (at(queue, 2 * min(index + 6, count - 1)), at(queue, 2 * min(index + 6, count - 1) + 1)):
            prefetch(keys, start * keys.shape[1] * keys.shape[2] * 2)
            prefetch(series.std, origin + start)
            prefetch(series.values, origin + start)
            prefetch(series.values, origin + start + series.window - 1)
        a, b = at(queue, 2 * index), at(queue, 2 * index + 1)
        agreeing = _agreements(keys, order, table, a, b, collector.agreed)
        if agreeing >= quorum:
            candidates += 1
            if agreeing_fit(series, collector, a, b, agreeing, quorum):
                for row in range(0, series.std.size, series.std.shape[1]):
                    for start in (row + a, row + b):
                        prefetch(series.std, start)
                        prefetch(series.values, start)
                verify(series, collector, a, b)
    return candidates


@kernel
def expand(
    series: Prepared, collector: Collector, keys: Array, order: Array, table: Table, quorum: int, joined: bool,
    runs: Runs, low: int, high: int, tile: Array, tags: Array, queue: Array, allowed: float, halt: Array,
) -> int:  # fmt: skip
    """Handles the collisions whose later member is in low to high. Returns the number of candidates."""
    halves, pitch = tile.shape
    starts, later, candidates = runs.starts, 2 * keys.shape[2] * (table.position + 1), 0
    queued, gathers = np.int64(0), quorum > 1 and not joined
    tagged = (halves - later) // 2 if gathers and keys.shape[2] == 1 else 0
    for first in range(low, high, pitch - LANES):
        last = min(first + pitch - LANES, high)
        if gathers:
            for member in range(first, last):
                ahead = at(starts, min(member + 12, len(starts) - 1)) * halves
                for half in range(halves - 1, later - 1, -32):
                    prefetch(keys, ahead + half)
                own = at(starts, member) * halves
                for index in range(tagged):
                    put(tile, index * pitch + member - first, _tag(keys, own + later + 2 * index, np.int64(0)))
                for half in range(halves if tagged else later, halves):
                    put(tile, half * pitch + member - first, at(keys, own + half))
        for member in range(count_up_to(runs.end, first), last):
            a, end = np.int64(at(starts, member)), min(at(runs.end, member), last)
            begin = max(at(runs.cursor, member), first)
            for index in range(tagged if begin < end else 0):
                put(tags, index, _tag(keys, a * halves + later + 2 * index, np.int64(1)))
            for partner in range(begin, end, LANES):
                lanes = 0xFFFF
                if tagged:
                    lanes = _tagged_lanes(tags, tagged, quorum, tile, partner - first)
                elif gathers:
                    lanes = _quorate_lanes(keys, a * halves, table.position, quorum, tile, partner - first)
                if not lanes:
                    continue
                lanes &= (1 << min(end - partner, LANES)) - 1
                while lanes:
                    put(queue, 2 * queued, a)
                    put(queue, 2 * queued + 1, at(starts, partner + first_lane(lanes)))
                    lanes &= lanes - 1
                    queued += 1
                if queued >= QUEUE - LANES:
                    candidates += _verify_queue(series, collector, keys, order, table, quorum, queue, queued)
                    queued = np.int64(0)
                    if at(halt, 0) or candidates > allowed:
                        return candidates
        if at(halt, 0):
            break
    return candidates + _verify_queue(series, collector, keys, order, table, quorum, queue, queued)
