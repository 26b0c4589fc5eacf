"""Expands the buckets of a sorted table, and applies the quorum."""

from collections.abc import Iterator

import numpy as np

from momenti_gpu.backends.units import UNUSABLE_KEY, Round
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job

PIECE_KEYS = 1 << 21


def candidates(
    job: Job, keys: Array, entries: Array, table: tuple[int, int, int], unit: Round
) -> Iterator[tuple[int, Array, Array, Array]]:
    """Yields (collisions, a, b, the dimensions in which each pair agrees), a piece at a time."""
    starts = (entries & 0xFFFFFFFF).astype(np.int64)
    key = entries >> 32 << 32
    cursor = np.searchsorted(entries, key | job.first_partner(starts).astype(np.uint64))
    counts = np.searchsorted(entries, key | 0xFFFFFFFF) - cursor
    ends = np.cumsum(counts)
    total, at_once = int(counts.sum()), max(1, PIECE_KEYS // keys[0].size)
    position, left, right = table
    for low in range(0, total, at_once):
        pair = np.arange(low, min(low + at_once, total))
        entry = np.searchsorted(ends, pair, "right")
        a, b = starts[entry], starts[cursor[entry] + pair - (ends[entry] - counts[entry])]
        match = (keys[a] == keys[b]) & (keys[a] != UNUSABLE_KEY)
        agrees = match.any(axis=2).all(axis=2)
        first_table = (agrees.argmax(axis=1) == position) & (match[:, position].argmax(axis=1) == (left, right)).all(
            axis=1
        )
        chosen = first_table & (agrees.sum(axis=1) >= unit.plan.quorum)
        yield len(pair), a[chosen], b[chosen], agrees[chosen][:, np.argsort(unit.order)]
