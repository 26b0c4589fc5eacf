"""The sorted array of one table, by a radix sort that stays in cache.

The naive form is `sorted((key[start], start) for each usable start)`, whose runs of equal keys are the collisions.

`split_chunks` reads a chunk of rows of the keys, and splits it by the top bits of its mixed keys. `find_runs` then
gathers one partition from all chunks, sorts it on further bits, and writes the runs that collisions.py reads. An
entry is four bytes: those further bits, and the row in its chunk. A few low bits of the key go unsorted, which only
adds collisions; the quorum reads whole keys.
"""

from typing import Any, NamedTuple

import numpy as np

from momenti_gpu.backends.units import FOLD_MIX, UNUSABLE_KEY
from momenti_gpu.problem.arrays import Array

from .compiler import helper, inlined, kernel
from .records import by_reference
from .simd import LANES, at, prefetch, put, splat, store
from .windows import Prepared, first_partner

PARTITION_BITS = 12  # log2 of the entries in a partition, were the keys spread evenly
CHUNK_BITS = (12, 16)  # log2 of the rows in a chunk: least and most
DIGIT_BITS = 9
MARK_BITS = 15  # of a key, by which those that occur once are told


@by_reference
class Table(NamedTuple):
    """One table: the dimension's position and the two tensors that make its key, and its entries."""

    position: int
    left: int
    right: int
    entries: Array
    bounds: Array  # (chunks, partitions + 1), within each chunk
    chunk_bits: int
    partition_bits: int


@by_reference
class Runs(NamedTuple):
    """The windows that collide, by run. Member i pairs with members cursor[i] to end[i] - 1."""

    starts: Array
    cursor: Array
    end: Array


def empty_table(windows: int) -> Table:
    """With chunks and partitions sized for so many windows."""
    size = max(1, windows - 1).bit_length()
    chunk_bits = min(max(size - 6, CHUNK_BITS[0]), CHUNK_BITS[1])
    partition_bits = min(max(size - PARTITION_BITS, 1), 12)
    bounds = np.empty((-(-windows >> chunk_bits), (1 << partition_bits) + 1), np.int32)
    return Table(0, 0, 0, np.empty(windows, np.uint32), bounds, chunk_bits, partition_bits)


@kernel
def split_chunks(keys: Array, table: Table, joined: int, low: int, high: int, mixed: Array, sizes: Array) -> None:
    """Adds the size of each partition to `sizes`. `mixed` is scratch for one chunk."""
    windows, dims, tensors, _ = keys.shape
    bounds, entries, partitions = table.bounds, table.entries, 1 << table.partition_bits
    pitch, shift = 2 * dims * tensors, 32 - table.partition_bits
    left = 2 * (table.position * tensors + table.left)
    right = 2 * (table.position * tensors + table.right) + 1
    for chunk in range(low, high):
        first, counts = chunk << table.chunk_bits, chunk * (partitions + 1) + 1
        rows = min(1 << table.chunk_bits, windows - first)
        for partition in range(-1, partitions):
            put(bounds, counts + partition, 0)
        for row in range(rows):
            index = (first + row) * pitch
            prefetch(keys, index + 16 * pitch + left)
            key = np.int64(at(keys, index + left)) | np.int64(at(keys, index + right)) << 16
            usable = at(keys, index + left) != UNUSABLE_KEY
            for later in range(index + left + 2, index + pitch if table.position == joined else 0, 2):
                key = key * FOLD_MIX + (np.int64(at(keys, later)) | np.int64(at(keys, later + 1)) << 16)
                usable &= at(keys, later) != UNUSABLE_KEY
            value: Any = -1
            if usable:
                value = key * 0x2C9277B5 & 0xFFFFFFFF
                put(bounds, counts + (value >> shift), at(bounds, counts + (value >> shift)) + 1)
            put(mixed, row, value)
        filled = 0
        for partition in range(partitions):
            count = at(bounds, counts + partition)
            put(sizes, partition, at(sizes, partition) + count)
            put(bounds, counts + partition, filled)
            filled += count
        for row in range(rows):
            value = at(mixed, row)
            if value >= 0:
                slot = at(bounds, counts + (value >> shift))
                put(bounds, counts + (value >> shift), slot + 1)
                further = (value << table.partition_bits & 0xFFFFFFFF) >> table.chunk_bits
                put(entries, first + slot, further << table.chunk_bits | row)


@helper
def _radix_pass(items: Array, source: int, target: int, count: int, shift: int, counts: Array, digits: int) -> None:
    """One stable counting sort, on the digit at `shift`, from one part of `items` to another."""
    filled = 0
    for digit in range(digits, digits + (1 << DIGIT_BITS)):
        size = at(counts, digit)
        put(counts, digit, filled)
        filled += size
    for index in range(source, source + count):
        item = at(items, index)
        digit = digits + (item >> shift & ((1 << DIGIT_BITS) - 1))
        put(items, target + at(counts, digit), item)
        put(counts, digit, at(counts, digit) + 1)


@inlined
def _gather_partition(table: Table, partition: int, items: Array) -> int:
    """Leaves key << 32 | start at the front of `items`, and returns how many."""
    chunks, pitch = table.bounds.shape
    row_mask, dropped, count = (1 << table.chunk_bits) - 1, max(table.chunk_bits, 32 - 2 * DIGIT_BITS), 0
    for chunk in range(chunks):
        first, index = chunk << table.chunk_bits, chunk * pitch + partition
        if chunk + 4 < chunks:
            prefetch(table.entries, first + (4 << table.chunk_bits) + at(table.bounds, index + 4 * pitch))
        for slot in range(first + at(table.bounds, index), first + at(table.bounds, index + 1)):
            entry = np.int64(at(table.entries, slot))
            put(items, count, entry >> dropped << 32 | first + (entry & row_mask))
            count += 1
    return count


@inlined
def _drop_singles(items: Array, count: int, marks: Array) -> int:
    """Most keys collide with none, and need no sorting. Keeps the others in their order, and returns how many."""
    for slot in range(0, len(marks), LANES):
        store(marks, slot, splat(np.uint8(0)))
    for index in range(count):
        slot = at(items, index) >> 32 & (1 << MARK_BITS) - 1
        put(marks, slot, at(marks, slot) << 1 | 1)
    kept = 0
    for index in range(count):
        item = at(items, index)
        put(items, kept, item)
        kept += at(marks, item >> 32 & (1 << MARK_BITS) - 1) > 1
    return kept


@inlined
def _sort_partition(table: Table, partition: int, items: Array, counts: Array, marks: Array) -> int:
    """Leaves those that may collide at the front of `items`, sorted, and returns how many."""
    count, digit_mask = _drop_singles(items, _gather_partition(table, partition, items), marks), (1 << DIGIT_BITS) - 1
    for digit in range(2 << DIGIT_BITS):
        put(counts, digit, 0)
    for index in range(count):
        low, high = at(items, index) >> 32 & digit_mask, digit_mask + 1 + (at(items, index) >> 32 + DIGIT_BITS)
        put(counts, low, at(counts, low) + 1)
        put(counts, high, at(counts, high) + 1)
    for turn in range(2):
        source, shift = turn * count, 32 + turn * DIGIT_BITS
        _radix_pass(items, source, count - source, count, shift, counts, turn << DIGIT_BITS)
    return count


@kernel
def find_runs(
    series: Prepared, table: Table, low: int, high: int, items: Array, counts: Array, marks: Array, runs: Runs
) -> tuple[int, int]:
    """Sorts these partitions and keeps the runs with a pair that counts. Returns members and collisions."""
    members = collisions = 0
    for partition in range(low, high):
        count = _sort_partition(table, partition, items, counts, marks)
        first = 0
        for last in range(count):
            if last + 1 < count and at(items, last + 1) >> 32 == at(items, last) >> 32:
                continue
            if at(items, last) & 0xFFFFFFFF >= first_partner(series, at(items, first) & 0xFFFFFFFF):
                cursor, base = first, members - first
                for index in range(first, last + 1):
                    start = at(items, index) & 0xFFFFFFFF
                    partner = first_partner(series, start)
                    while cursor <= last and at(items, cursor) & 0xFFFFFFFF < partner:
                        cursor += 1
                    put(runs.starts, base + index, start)
                    put(runs.cursor, base + index, base + cursor)
                    put(runs.end, base + index, base + last + 1)
                    collisions += last + 1 - cursor
                members = base + last + 1
            first = last + 1
    return members, collisions
