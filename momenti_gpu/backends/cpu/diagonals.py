"""Walks a group of diagonals, and hands the rare survivors to verification or, when pooled, marks them.

For each dimension a step keeps only each diagonal's least distance, in registers. Those bound every pair
of the step, so the choice among dimensions is made once a step and not once a pair.
"""

import math
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.rounding import SUM_SLOP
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
from .verify import Collector, verify, worst_kept
from .windows import Prepared, count_up_to, first_partner

CHUNK = 4 * STEP  # rows that are marked or skipped together


class Walk(NamedTuple):
    """A thread's view of one tile, and its scratch space."""

    first_row: int
    first_diagonal: int
    last_diagonal: int
    included: int
    bounds: Array  # (D, LANES) distances
    ranked: Array  # (D, LANES)
    limits: Array  # for each list
    marks: Array  # (groups, chunks) with a bit for each diagonal, shared by the threads; empty without a pool
    halt: Array


@inlined
def _may_fit(squares: Array, first: int, pitch: int, dims: int, reach: float) -> bool:
    """Whether any of sixteen lanes has a dimension within `reach`, as the best one of a motif must be."""
    best = splat(np.float32(math.inf))
    for dim in range(dims):
        best = minimum(load(squares, first + dim * pitch), best)
    return lanes_at_most(best, splat(np.float32(reach * reach))) != 0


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
    reach = 0.0
    for index in range(len(walk.limits)):
        level = min(at(collector.highest, index), worst_kept(collector, index))
        if len(collector.edges):
            level = min(level, _highest_level(collector, index, a, a + STEP * pool))
            level = min(level, _highest_level(collector, index, b, b + (STEP + GROUP) * pool))
        limit = min(level * (SUM_SLOP / unit) + 1e-18, 1e15)
        put(walk.limits, index, limit)
        reach = max(reach, limit / at(collector.n_dims, index))
    return reach


@inlined
def _mark(walk: Walk, a: int, diagonal: int, pool: int) -> None:
    group, lane = divmod(diagonal - walk.first_diagonal, GROUP)
    chunks, row = walk.marks.shape[1], a - walk.first_row
    for chunk in range(row // CHUNK, min((row + pool - 1) // CHUNK + 1, chunks)):
        set_bits(walk.marks, group * chunks + chunk, 1 << lane)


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
        reach = _set_limits(collector, walk, unit, a, a + diagonal, pool)
        rows_kept = done == 0 or not series.normalize
        for dim in range(dims):
            store(group.saved, dim * GROUP, load(group.products, dim * GROUP))
            store(group.saved, dim * GROUP + LANES, load(group.products, dim * GROUP + LANES))
            if rows_kept or not quick_step(group, dim, own, column, count):
                for lane in range(0, GROUP, LANES):
                    careful_step(group, dim, own, column, count, lane, wanted)
        for lane in range(0, GROUP, LANES):
            # Row -1 stands for the whole step. Only if that may fit are its rows looked at one by one.
            for row in range(-1, count):
                squares, pitch = (group.least, GROUP) if row < 0 else (group.squares, STEP * GROUP)
                first, lanes = max(row, 0) * GROUP + lane, 0
                if _may_fit(squares, first, pitch, dims, reach):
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
                        for dim in range(dims):
                            put(collector.each, dim, at(walk.bounds, dim * LANES + offset) * unit / SUM_SLOP)
                        verify(series, collector, start, start + apart)
        if at(walk.halt, 0):
            return
