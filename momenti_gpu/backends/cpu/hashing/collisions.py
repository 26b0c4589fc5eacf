"""The second half of a round: shares the sorting of its tables, and the expanding of their buckets, among the threads.

The naive loop is

    for each table, each bucket of equal keys in it, and each pair (a, b) of the bucket that is not trivial:
        if this is the first table in which a and b collide, and their keys agree in t dimensions:
            verify(a, b)

A task sorts some partitions of a table (tables.py), finds the pairs of their buckets that may have a quorum
(expansion.py), and verifies those that do (candidates.py).
"""

import numpy as np

from momenti_gpu.backends.cpu.jit.simd import LANES
from momenti_gpu.backends.cpu.jit.workers import Workers, spans
from momenti_gpu.backends.cpu.pairs.collector import merged, new_collector
from momenti_gpu.backends.cpu.windows import Prepared
from momenti_gpu.backends.units import Outcome, Round
from momenti_gpu.problem.arrays import Array

from . import tables
from .expansion import expand, new_expansion
from .tables import Buckets, Table, empty_table, find_buckets, split_chunks

TASK_ENTRIES = 1 << 16
BATCH_ENTRIES = 1 << 22  # Small tables are built several at a time, to give every thread work.
SHARED_COLLISIONS = 1 << 24  # A task with more is shared among all threads.
BYTES_PER_MEMBER = 28


class _Abandon(Exception):
    """The round would pass its budget of work or of memory."""


class _Scratch:
    """One thread's working space and counts."""

    def __init__(self, series: Prepared, keys: Array, unit: Round, halt: Array) -> None:
        self.collector = new_collector(series, unit.thresholds)
        self.mixed = np.empty(1 << tables.CHUNK_BITS[1], np.uint32)
        self.marks = np.zeros(1 << tables.DIGIT_BITS, np.uint32)
        self.expansion = new_expansion(keys, unit, halt)
        self.collisions = self.candidates = 0


class Collider:
    """Runs one round on its keys. `tables` last from round to round, as fresh memory costs as much as sorting."""

    def __init__(
        self, series: Prepared, keys: Array, unit: Round, workers: Workers, tables: list[Table], spare_bytes: int
    ) -> None:
        self.series, self.keys, self.unit, self.workers, self.tables = series, keys, unit, workers, tables
        self.most_members = spare_bytes // BYTES_PER_MEMBER
        self.scratch = [_Scratch(series, keys, unit, workers.halt) for _ in range(workers.threads)]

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
            return Outcome(merged([scratch.collector for scratch in self.scratch]), *self._counts())
        except _Abandon:
            return Outcome.abandon(self.unit)

    def _counts(self) -> tuple[int, int]:
        """Returns the candidates and collisions so far. Abandons the round if either is over its budget."""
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
            keys, mixed = self.scratch[worker].expansion.whole_keys, self.scratch[worker].mixed
            split_chunks(keys, batch[index], self.unit.merged_from, low, high, mixed, sizes[index, worker])

        # Tables vary fastest, so that a chunk's keys are still in cache for the next table.
        at_once = max(1, share >> batch[0].chunk_bits)
        workers.map(split, [(index, *span) for span in spans(0, chunks, at_once) for index in range(len(batch))])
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

    def _buckets(self, scratch: _Scratch, table: Table, low: int, high: int, sizes: Array) -> tuple[Buckets, int]:
        """Returns the buckets of these partitions, and how many collisions they hold."""
        buckets = np.empty((3, sizes.sum() + LANES), np.int32)
        items = np.empty(2 * sizes.max() + 1, np.int64)
        members, collisions = find_buckets(self.series, table, low, high, items, scratch.marks, Buckets(*buckets))
        return Buckets(*(column[:members] for column in buckets)), collisions

    def _collide_alone(self, worker: int, group: tuple[Table, int, int, Array]) -> bool:
        """Returns True, having done nothing, if the group is too much for one thread."""
        if group[3].sum() > 4 * TASK_ENTRIES:
            return True
        buckets, collisions = self._buckets(self.scratch[worker], *group)
        if collisions > SHARED_COLLISIONS:
            return True
        self.scratch[worker].collisions += collisions
        self._expand(worker, group[0], buckets, 0, len(buckets.starts))
        return False

    def _collide_together(self, table: Table, low: int, high: int, sizes: Array) -> None:
        """Shares one large group's collisions among all threads."""
        if sizes.sum() > max(self.most_members, 4 * TASK_ENTRIES):
            raise _Abandon
        [(buckets, collisions)] = self.workers.map(
            lambda worker, _: self._buckets(self.scratch[worker], table, low, high, sizes), [None]
        )
        self.scratch[0].collisions += collisions
        at_once = max(LANES, min(1024, len(buckets.starts) // (8 * self.workers.threads)))
        self.workers.map(
            lambda worker, span: self._expand(worker, table, buckets, *span),
            spans(0, len(buckets.starts), at_once),
        )

    def _expand(self, worker: int, table: Table, buckets: Buckets, low: int, high: int) -> None:
        """Expands the collisions of the members from low to high."""
        own, allowed = self.scratch[worker], int(min(self.unit.max_candidates - self._counts()[0], 1 << 62))
        are_quorate = self.unit.plan.quorum == 1 or table.position == self.unit.merged_from
        own.candidates += expand(
            self.series, own.collector, table, own.expansion, buckets, are_quorate, low, high, allowed
        )
