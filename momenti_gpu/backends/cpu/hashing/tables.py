"""The sorted array of one table, by a radix sort that stays in cache.

The naive form is `sorted((key[start], start) for each usable start)`, whose buckets of equal keys are the collisions.
Here two passes over the entries take the place of log n, and neither waits for main memory.

`split_chunks` reads a chunk of rows of the keys, and splits it by the top bits of its mixed keys. `find_buckets` then
gathers one partition from all chunks, groups it by further bits in one counting pass, and writes the buckets that
expansion.py reads. An entry is four bytes: those further bits, and the row in its chunk. A few low bits of the key go
unsorted, which only adds collisions; the quorum reads whole keys.
"""

from typing import Any, NamedTuple

import numpy as np

from momenti_gpu.backends.cpu.jit.compiler import helper, inlined, kernel
from momenti_gpu.backends.cpu.jit.records import by_reference
from momenti_gpu.backends.cpu.jit.simd import LANES, at, load, prefetch, put, splat, store
from momenti_gpu.backends.cpu.windows import Prepared, first_partner
from momenti_gpu.backends.units import FOLD_MIX, UNUSABLE_KEY
from momenti_gpu.problem.arrays import Array

PARTITION_BITS = 12  # Were the keys spread evenly, a partition would have two to this power of entries.
CHUNK_BITS = (12, 16)  # A chunk has between these powers of two of rows.
DIGIT_BITS = 15  # A partition is grouped by so many further bits.
UNUSABLE = UNUSABLE_KEY << 16 | UNUSABLE_KEY  # All 32 bits are set.


@by_reference
class Table(NamedTuple):
    """One table: the dimension's position and the two tensors that make its key, and its entries."""

    position: int
    left: int
    right: int
    entries: Array
    bounds: Array  # Each chunk has a row that says where its partitions begin.
    chunk_bits: int
    partition_bits: int


@by_reference
class Buckets(NamedTuple):
    """The windows that collide, by bucket. Member i pairs with members cursor[i] to end[i] - 1."""

    starts: Array
    cursor: Array
    end: Array


def empty_table(windows: int) -> Table:
    """Makes a table whose chunks and partitions are sized for so many windows."""
    size = max(1, windows - 1).bit_length()
    chunk_bits = min(max(size - 6, CHUNK_BITS[0]), CHUNK_BITS[1])
    partition_bits = min(max(size - PARTITION_BITS, 1), 12)
    bounds = np.empty((-(-windows >> chunk_bits), (1 << partition_bits) + 1), np.int32)
    return Table(0, 0, 0, np.empty(windows, np.uint32), bounds, chunk_bits, partition_bits)


@helper
def _mix_keys(keys: Array, table: Table, merged_from: int, first: int, rows: int, mixed: Array) -> None:
    """Mixes the keys of one chunk. 0 marks a window that enters no table."""
    _, dims, tensors = keys.shape
    pitch = dims * tensors
    left, apart = (first * dims + table.position) * tensors + table.left, table.right - table.left
    for row in range(rows):
        prefetch(keys, left + (row + 32) * pitch)
        put(mixed, row, at(keys, left + row * pitch) & 0xFFFF | at(keys, left + row * pitch + apart) & 0xFFFF0000)
    for later in range(1, dims - merged_from if table.position == merged_from else 0):
        for row in range(rows):
            key, other = at(mixed, row), at(keys, left + row * pitch + later)
            both = min((key * FOLD_MIX + other) & UNUSABLE, UNUSABLE - 1)
            put(mixed, row, UNUSABLE if max(key, other) == UNUSABLE else both)
    for row in range(0, rows, LANES):  # An odd factor maps only 0 to 0.
        store(mixed, row, (load(mixed, row) + splat(np.uint32(1))) * splat(np.uint32(0x2C9277B5)))


@kernel
def split_chunks(keys: Array, table: Table, merged_from: int, low: int, high: int, mixed: Array, sizes: Array) -> None:
    """Splits chunks into partitions, and adds their sizes to `sizes`. Each item of `keys` has both halves."""
    bounds, entries, partitions = table.bounds, table.entries, 1 << table.partition_bits
    shift, further = 32 - table.partition_bits, 32 - table.partition_bits - DIGIT_BITS
    for chunk in range(low, high):
        first, counts = chunk << table.chunk_bits, chunk * (partitions + 1) + 1
        rows = min(1 << table.chunk_bits, len(keys) - first)
        _mix_keys(keys, table, merged_from, first, rows, mixed)
        for partition in range(-1, partitions):
            put(bounds, counts + partition, 0)
        for stretch in range(0, rows, 16):
            prefetch(entries, first + stretch)  # The writes below are too scattered for the processor to foresee.
            for row in range(stretch, min(stretch + 16, rows)):
                value = np.int64(at(mixed, row))
                put(bounds, counts + (value >> shift), at(bounds, counts + (value >> shift)) + (value != 0))
        filled = 0
        for partition in range(partitions):
            count = at(bounds, counts + partition)
            put(sizes, partition, at(sizes, partition) + count)
            put(bounds, counts + partition, filled)
            filled += count
        for row in range(rows):
            value = np.int64(at(mixed, row))
            if value != 0:
                slot = at(bounds, counts + (value >> shift))
                put(bounds, counts + (value >> shift), slot + 1)
                put(entries, first + slot, value >> further << 32 - DIGIT_BITS | row)


@inlined
def _gather_partition(table: Table, partition: int, items: Array, marks: Array) -> int:
    """Leaves digit << 32 | start at the front of `items`, and returns how many. Counts each digit in `marks`."""
    (chunks, pitch), count = table.bounds.shape, 0
    for chunk in range(chunks):
        first, index = chunk << table.chunk_bits, chunk * pitch + partition
        if chunk + 4 < chunks:
            ahead = first + (4 << table.chunk_bits)
            for slot in range(at(table.bounds, index + 4 * pitch), at(table.bounds, index + 4 * pitch + 1), 16):
                prefetch(table.entries, ahead + slot)
        for slot in range(first + at(table.bounds, index), first + at(table.bounds, index + 1)):
            entry = np.int64(at(table.entries, slot))
            digit = entry >> 32 - DIGIT_BITS
            put(items, count, digit << 32 | first + (entry & (1 << 32 - DIGIT_BITS) - 1))
            put(marks, digit, at(marks, digit) + 1)
            count += 1
    return count


@inlined
def _group(items: Array, count: int, marks: Array) -> int:
    """Leaves the digits that occur twice or more at items[count:], each in one bucket. Returns how many items that is.

    A digit's mark is its count until it has a bucket. From then on it is one more than the bucket's next free place.
    The masks stand for branches, which would often be foreseen wrongly.
    """
    kept, filled = 0, count + 1
    for index in range(count):
        item = at(items, index)
        mark: Any = np.int64(at(marks, item >> 32))
        put(items, kept, item)
        put(marks, item >> 32, mark & (1 - mark >> 63))
        kept -= 1 - mark >> 63
    for index in range(kept):
        item = at(items, index)
        mark = np.int64(at(marks, item >> 32))
        is_new = mark - count - 1 >> 63
        place, filled = mark + (filled - mark & is_new), filled + (mark & is_new)
        put(marks, item >> 32, place + 1)
        put(items, place - 1, item)
    return kept


@kernel
def find_buckets(
    series: Prepared, table: Table, low: int, high: int, items: Array, marks: Array, buckets: Buckets
) -> tuple[int, int]:
    """Sorts these partitions and keeps the buckets with a pair that counts. Returns members and collisions.

    `marks` is all 0, before and after.
    """
    members = collisions = 0
    starts, cursors, ends = buckets.starts, buckets.cursor, buckets.end
    for partition in range(low, high):
        count = cursor = _gather_partition(table, partition, items, marks)
        counts = 0
        for index in range(count, count + _group(items, count, marks)):
            start, digit = at(items, index) & UNUSABLE, at(items, index) >> 32
            partner, end = first_partner(series, start), np.int64(at(marks, digit)) - 1
            cursor -= cursor - index - 1 >> 63
            cursor -= (cursor - end & (at(items, cursor) & UNUSABLE) - partner) >> 63
            while (cursor - end & (at(items, cursor) & UNUSABLE) - partner) < 0:  # Skip the trivial pairs.
                cursor += 1
            put(starts, members, start)
            put(cursors, members, members + cursor - index)
            put(ends, members, members + end - index)
            counts |= cursor - end >> 63  # Every bit is set throughout a bucket whose first member has a partner.
            members, collisions, goes_on = members - counts, collisions + end - cursor, index + 1 - end >> 63
            counts &= goes_on
            put(marks, digit, end + 1 & goes_on)
    return members, collisions
