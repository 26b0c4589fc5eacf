"""Walks a group of diagonals, and hands the rare survivors to verification or, when pooled, marks them.

The naive loop sorts the D distances of every pair, and sums the d smallest. Two bounds spare nearly all of that:

- A diagonal's least distance in a step, in each dimension, bounds all of the step's pairs. So the dimensions are
  ranked once a step, and only a step that may fit is walked again, row by row.
- A pair within τ has its best dimension within τ / d. Most steps fail that, and need no ranking at all.

A thread reads what steps.py wrote for it. It writes to its own collector, or to the marks that all threads share.
"""

import math
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.units import GROUP
from momenti_gpu.problem.arrays import Array

from .compiler import helper, inlined
from .simd import (
    LANES,
    at,
    first_lane,
    lanes_at_most,
    lesser,
    load,
    maximum,
    minimum,
    put,
    set_bits,
    splat,
    sqrt,
    store,
)
from .steps import STEP, Diagonals, careful_step, quick_step
from .terms import place
from .verify import LONG_WINDOW, Collector, verify, worst_kept
from .windows import Prepared, count_up_to, first_partner

CHUNK = 4 * STEP  # rows that are marked or skipped together
PENDING_VALUES = 1 << 16


class Walk(NamedTuple):
    """A thread's view of one tile, and its scratch space."""

    first_row: int
    first_diagonal: int
    last_diagonal: int
    included: int
    slop: float  # see rounding.sum_slop
    bounds: Array  # (D, LANES) distances
    ranked: Array  # (D, LANES)
    limits: Array  # for each list
    pending: Array  # (room, 2 + D) pairs that wait for verification: a, b, and their bounds
    waiting: Array  # (1,) how many
    marks: Array  # (groups, chunks) with a bit for each diagonal, shared by the threads; empty without a pool
    halt: Array


@inlined
def _may_fit(squares: Array, first: int, pitch: int, dims: int, best_limit: float) -> bool:
    """Whether any of sixteen lanes has a dimension within `best_limit`, as the best one of a motif must be."""
    best = splat(np.float32(math.inf))
    for dim in range(dims):
        best = minimum(load(squares, first + dim * pitch), best)
    return lanes_at_most(best, splat(np.float32(best_limit * best_limit))) != 0


@inlined
def _survivors(series: Prepared, n_dims: Array, walk: Walk) -> int:
    """The lanes that fit some list, by the distances in walk.bounds."""
    ranked, sums, included = walk.ranked, splat(np.float32(0)), walk.included
    free, filled = at(n_dims, len(n_dims) - 1) - included, 0
    everything = len(n_dims) == 1 and at(n_dims, 0) == len(series.values)
    for dim in range(len(series.values)):
        distance = load(walk.bounds, dim * LANES)
        if everything or at(series.included, dim):
            sums += distance
            continue
        for rank in range(filled):
            kept = load(ranked, rank * LANES)
            store(ranked, rank * LANES, lesser(kept, distance))
            distance = maximum(kept, distance)
        if filled < free:
            store(ranked, filled * LANES, distance)
            filled += 1
    lanes = rank = 0
    for index in range(len(n_dims)):
        while rank < min(at(n_dims, index) - included, filled):
            sums += load(ranked, rank * LANES)
            rank += 1
        lanes |= lanes_at_most(sums, splat(at(walk.limits, index)))
    return lanes


@inlined
def _highest_level(collector: Collector, index: int, low: int, high: int) -> float:
    """Of one list, over the windows low to high."""
    row, level = index * collector.levels.shape[1], 0.0
    for step in range(count_up_to(collector.edges, low), count_up_to(collector.edges, high) + 1):
        level = max(level, at(collector.levels, row + step))
    return level


@inlined
def _set_limits(collector: Collector, walk: Walk, unit: float, a: int, b: int, pool: int) -> float:
    """For one step from (a, b). Returns the farthest that a pair's best dimension can be."""
    best_limit = 0.0
    for index in range(len(walk.limits)):
        level = min(at(collector.highest, index), worst_kept(collector, index))
        if len(collector.edges):
            level = min(level, _highest_level(collector, index, a, a + STEP * pool))
            level = min(level, _highest_level(collector, index, b, b + (STEP + GROUP) * pool))
        limit = min(level * (walk.slop / unit) + 1e-18, 1e15)
        put(walk.limits, index, limit)
        best_limit = max(best_limit, limit / at(collector.n_dims, index))
    return best_limit


@inlined
def _mark(walk: Walk, a: int, diagonal: int, pool: int) -> None:
    """Asks the full walk to visit the pairs that one pooled cell stands for."""
    group, lane = divmod(diagonal - walk.first_diagonal, GROUP)
    chunks, row = walk.marks.shape[1], a - walk.first_row
    for chunk in range(row // CHUNK, min((row + pool - 1) // CHUNK + 1, chunks)):
        set_bits(walk.marks, group * chunks + chunk, 1 << lane)


@inlined
def _defer(walk: Walk, a: int, b: int, lane: int, unit: float) -> None:
    """Adds a pair to those that wait, with its bounds from this lane."""
    width = walk.pending.shape[1]
    slot = at(walk.waiting, 0) * width
    put(walk.pending, slot, a)
    put(walk.pending, slot + 1, b)
    for dim in range(width - 2):
        put(walk.pending, slot + 2 + dim, at(walk.bounds, dim * LANES + lane) * unit / walk.slop)
    put(walk.waiting, 0, at(walk.waiting, 0) + 1)


@helper
def verify_pending(series: Prepared, collector: Collector, walk: Walk) -> None:
    """Verifies the pairs that wait, in a scrambled order.

    A walk that runs down into a valley meets a better pair in every row, and each would cost O(w). Out of order, a
    good one comes early, and the others then fail by their bounds alone.
    """
    room, width = walk.pending.shape
    stride = int(room * 0.618) | 1  # odd, and the room is a power of two, so each comes once
    for turn in range(room):
        index = turn * stride & (room - 1)
        if index < at(walk.waiting, 0) and not at(walk.halt, 0):
            for dim in range(width - 2):
                put(collector.each, dim, at(walk.pending, index * width + 2 + dim))
            verify(series, collector, int(at(walk.pending, index * width)), int(at(walk.pending, index * width + 1)))
    put(walk.waiting, 0, 0)


def pending_room(dims: int, window: int) -> int:
    """How many pairs may wait. A short window is verified at once."""
    return 1 if window < LONG_WINDOW else 1 << (max(1, PENDING_VALUES // (dims + 2)).bit_length() - 1)


@helper
def walk_diagonals(
    series: Prepared,
    collector: Collector,
    walk: Walk,
    group: Diagonals,
    low: int,
    high: int,
    diagonal: int,
    wanted: int,
) -> None:
    """Rows low to high of the wanted ones among GROUP diagonals, which lie a pool apart."""
    dims, pool, zero = len(series.values), group.pool, splat(np.float32(0))
    unit = math.sqrt(2 * series.window) if series.normalize else series.span
    for dim in range(dims):
        for lane in range(GROUP):
            put(group.products, dim * GROUP + lane, math.nan if wanted >> lane & 1 else -math.inf)
    first_own, first_column = place(group.rows, pool, low), place(group.columns, pool, low + diagonal)
    rows = -((low - high) // pool)
    for done in range(0, rows, STEP):
        a, own, column, count = low + done * pool, first_own + done, first_column + done, min(STEP, rows - done)
        best_limit = _set_limits(collector, walk, unit, a, a + diagonal, pool)
        rows_kept = done == 0 or not series.normalize
        for dim in range(dims):
            store(group.saved, dim * GROUP, load(group.products, dim * GROUP))
            store(group.saved, dim * GROUP + LANES, load(group.products, dim * GROUP + LANES))
            if rows_kept or not quick_step(group, dim, own, column, count):
                for lane in range(0, GROUP, LANES):
                    careful_step(group, dim, own, column, count, lane, wanted)
        for lane in range(0, GROUP, LANES):
            # The first turn (row -1) tests the least distances of the whole step. Only if those may fit a list
            # is the step walked again, keeping its rows, which the later turns then test one by one.
            for row in range(-1, count):
                squares, pitch = (group.least, GROUP) if row < 0 else (group.squares, STEP * GROUP)
                first, lanes = max(row, 0) * GROUP + lane, 0
                if _may_fit(squares, first, pitch, dims, best_limit):
                    for dim in range(dims):
                        store(walk.bounds, dim * LANES, sqrt(maximum(load(squares, first + dim * pitch), zero)))
                    lanes = _survivors(series, collector.n_dims, walk)
                if row < 0:
                    if not lanes:
                        break
                    for dim in range(0 if rows_kept else dims):
                        careful_step(group, dim, own, column, count, lane, wanted)
                    lanes = 0
                while lanes and not at(walk.halt, 0):
                    offset = first_lane(lanes)
                    lanes &= lanes - 1
                    start, apart = a + row * pool, diagonal + (lane + offset) * pool
                    if apart > walk.last_diagonal:
                        break
                    if pool > 1:
                        _mark(walk, start, apart, pool)
                    elif start + apart >= first_partner(series, start):
                        _defer(walk, start, start + apart, offset, unit)
                        if at(walk.waiting, 0) == len(walk.pending):
                            verify_pending(series, collector, walk)
        if at(walk.halt, 0):
            return
