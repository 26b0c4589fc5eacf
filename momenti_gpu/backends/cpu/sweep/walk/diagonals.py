"""The plain sweep: walks every diagonal of a tile, and hands the rare runs that may fit to runs.py.

The naive loop sorts the D distances of every pair, and sums the d smallest. But a diagonal's least distance in
a strip, in each dimension, bounds all of the strip's pairs. So the dimensions are ranked once in sixteen rows, and only
a strip that may fit is walked again, row by row.

A thread reads what strips.py wrote for it, and writes to its own `Walk` and its collector.
"""

import math
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.cpu.jit.compiler import helper, inlined, kernel
from momenti_gpu.backends.cpu.jit.records import by_reference
from momenti_gpu.backends.cpu.jit.simd import (
    LANES,
    at,
    first_lane,
    greatest_lane,
    load,
    maximum,
    put,
    splat,
    sqrt,
    store,
)
from momenti_gpu.backends.cpu.pairs.best import worst_kept
from momenti_gpu.backends.cpu.pairs.collector import Collector, highest_threshold, is_profile, joint_limits
from momenti_gpu.backends.cpu.pairs.nearest import nearest_distances
from momenti_gpu.backends.cpu.pairs.ranking import fitting_lanes, lane_limit, nearest_limits
from momenti_gpu.backends.cpu.sweep.refining.bounds import Runs
from momenti_gpu.backends.cpu.sweep.refining.runs import WHOLE, refine
from momenti_gpu.backends.cpu.windows import Prepared, first_partner, has_pairs
from momenti_gpu.backends.units import GROUP
from momenti_gpu.problem.arrays import Array

from .strips import STRIP, Diagonals, careful_strip, quick_strip

CHUNK = 4 * STRIP  # So many rows are skipped together where they hold no live pair.
WIDTH = CHUNK + GROUP


@by_reference
class Walk(NamedTuple):
    """A thread's view of one tile, and the run that each of its diagonals is gathering."""

    last_diagonal: int
    firsts: Array  # Each diagonal's run has its first row here, and its end next. None is open where they are equal.
    ends: Array
    bounds: Array  # Each run has its least bound in each dimension here.
    limits: Array  # It holds the (lists, 3, WIDTH) limits of a chunk's earlier windows, later ones, and later strips.
    wanted_before: Array  # It is empty where there is no floor.
    halt: Array


def new_walk(series: Prepared, lists: int, last_diagonal: int, wanted_before: Array, halt: Array) -> Walk:
    """Makes a walk with no run open."""
    rows, limits = np.zeros((4, GROUP), np.int64), np.zeros((lists, 3, WIDTH), np.float32)
    return Walk(last_diagonal, rows[1], rows[2], np.empty((GROUP, len(series.values))), limits, wanted_before, halt)


@inlined
def _set_chunk_limits(collector: Collector, walk: Walk, unit: float, a: int, b: int) -> bool:
    """Sets the limits of the chunk from the pair (a, b). Returns whether any pair of it could pass."""
    nearest, highest = collector.nearest, splat(np.float32(-1))
    for index in range(len(walk.limits)):
        for later in range(2):
            first, origin = b if later else a, (3 * index + later) * WIDTH
            if not is_profile(collector):
                threshold = highest_threshold(collector, index, first, first + CHUNK + later * GROUP, np.int64(later))
                for slot in range(0, WIDTH, LANES):
                    store(walk.limits, origin + slot, splat(np.float32(lane_limit(collector, threshold, unit))))
                continue
            for slot in range(0, CHUNK + later * GROUP, LANES):
                limits = nearest_limits(collector, nearest_distances(nearest, index, first + slot, later), unit)
                store(walk.limits, origin + slot, limits)
                highest = maximum(limits, highest)
        for slot in range(0, WIDTH - STRIP if is_profile(collector) else 0, LANES):
            origin = (3 * index + 1) * WIDTH + slot
            limits = load(walk.limits, origin)
            for shift in range(1, STRIP):
                limits = maximum(load(walk.limits, origin + shift), limits)
            store(walk.limits, origin + WIDTH, limits)
    return not is_profile(collector) or greatest_lane(highest) >= 0


@inlined
def _set_limits(collector: Collector, walk: Walk, unit: float, row: int, lane: int, count: int) -> None:
    """Sets the limits of so many rows of the chunk, on sixteen diagonals from `lane`. `count` is a strip, or 1."""
    for index in range(len(walk.limits)):
        own, other = 3 * index * WIDTH + row, (3 * index + 1) * WIDTH + row + lane
        earlier, later = at(walk.limits, own), load(walk.limits, other)
        if not is_profile(collector):
            earlier = min(earlier, np.float32(lane_limit(collector, worst_kept(collector.best, index), unit)))
        elif count > 1:
            earlier, later = greatest_lane(load(walk.limits, own)), load(walk.limits, other + WIDTH)
        store(collector.lane_limits, index * LANES, joint_limits(collector, splat(earlier), later))


@helper
def _close_run(series: Prepared, collector: Collector, runs: Runs, walk: Walk, lane: int, diagonal: int) -> None:
    """Refines the run of this lane, if one is open."""
    first, dims = at(walk.firsts, lane), len(runs.bounds)
    if first < at(walk.ends, lane):
        for dim in range(dims):
            put(runs.bounds, dim, at(walk.bounds, lane * dims + dim))
        refine(
            series,
            collector,
            runs,
            first,
            first + diagonal + lane,
            at(walk.ends, lane) - first,
            np.int64(WHOLE),
            walk.halt,
        )
        put(walk.ends, lane, first)


@helper
def _gather(
    series: Prepared, collector: Collector, runs: Runs, walk: Walk, a: int, diagonal: int, lane: int, unit: float,
    bounds: Array,
) -> None:  # fmt: skip
    """Adds a pair to its diagonal's run, with its bounds. A run bridges short gaps, as each new one costs O(w)."""
    first, end, dims = at(walk.firsts, lane), at(walk.ends, lane), len(runs.bounds)
    if a - first >= runs.distances.shape[1] or a - first >= series.window or 8 * (a - end) > series.window:
        _close_run(series, collector, runs, walk, lane, diagonal)
    if a + diagonal + lane < first_partner(series, a) or diagonal + lane > walk.last_diagonal:
        _close_run(series, collector, runs, walk, lane, diagonal)
        return
    fresh = first == at(walk.ends, lane)
    for dim in range(dims):
        bound = at(bounds, dim * LANES + lane % LANES) * unit / (collector.slop * collector.nearest.flat_factor)
        put(walk.bounds, lane * dims + dim, bound if fresh else min(bound, at(walk.bounds, lane * dims + dim)))
    put(walk.firsts, lane, a if fresh else first)
    put(walk.ends, lane, a + 1)


@inlined
def _walk_chunk(
    series: Prepared,
    collector: Collector,
    runs: Runs,
    walk: Walk,
    group: Diagonals,
    low: int,
    high: int,
    diagonal: int,
    unit: float,
) -> None:
    """Walks the rows from low to high of GROUP diagonals."""
    dims, zero = len(series.values), splat(np.float32(0))
    for a in range(low, high, STRIP):
        count, rows_kept = min(STRIP, high - a), not series.normalize
        for dim in range(dims):
            store(group.saved, dim * GROUP, load(group.products, dim * GROUP))
            store(group.saved, dim * GROUP + LANES, load(group.products, dim * GROUP + LANES))
            stale = -1 if rows_kept else quick_strip(group, dim, a, a + diagonal, count)
            for lane in range(0, GROUP if stale else 0, LANES):
                if stale >> lane & (1 << LANES) - 1:
                    careful_strip(group, dim, a, a + diagonal, count, lane)
        for lane in range(0, GROUP, LANES):
            if lane == 0 or is_profile(collector):
                _set_limits(collector, walk, unit, a - low, lane, np.int64(STRIP))
            # The first turn (row -1) tests the least distances of the whole strip. Only if those may fit a list
            # is the strip walked again, keeping its rows, which the later turns then test one by one.
            for row in range(-1, count):
                squares, pitch = (group.least, GROUP) if row < 0 else (group.squares, STRIP * GROUP)
                first = max(row, 0) * GROUP + lane
                if row >= 0 and is_profile(collector):
                    _set_limits(collector, walk, unit, a - low + row, lane, np.int64(1))
                for dim in range(dims):
                    store(collector.lane_bounds, dim * LANES, sqrt(maximum(load(squares, first + dim * pitch), zero)))
                lanes = fitting_lanes(series, collector)
                if row < 0:
                    if not lanes:
                        break
                    for dim in range(0 if rows_kept else dims):
                        careful_strip(group, dim, a, a + diagonal, count, lane)
                elif lanes:
                    for slot in range(0, dims * LANES, LANES):  # Refining a run overwrites the collector's own.
                        store(group.passing, slot, load(collector.lane_bounds, slot))
                    while lanes:
                        own, lanes = lane + first_lane(lanes), lanes & lanes - 1
                        _gather(series, collector, runs, walk, a + row, diagonal, own, unit, group.passing)
                    _set_limits(collector, walk, unit, a - low, lane, np.int64(STRIP))


@inlined
def _holds_wanted(walk: Walk, low: int, high: int, diagonal: int) -> bool:
    """Says whether rows low to high of a group have a window, on either side, that began the tile above the floor."""
    before, last = walk.wanted_before, len(walk.wanted_before) - 1
    if last < 0 or low >= high:
        return last < 0
    return at(before, high) > at(before, low) or at(before, min(high + diagonal + GROUP, last)) > at(
        before, low + diagonal
    )


@kernel
def walk_diagonals(
    series: Prepared, collector: Collector, runs: Runs, walk: Walk, group: Diagonals, live_before: Array,
    top: int, bottom: int, low: int, high: int,
) -> int:  # fmt: skip
    """Walks the rows from top to bottom of the diagonals from low to high. Returns the pairs walked."""
    walked, unit = 0, math.sqrt(2 * series.window) if series.normalize else series.span
    for diagonal in range(low, high, GROUP):
        end, reached = min(bottom, series.windows - diagonal), -1
        for row in range(top, end if _holds_wanted(walk, top, end, diagonal) else top, CHUNK):
            last = min(row + CHUNK, end)
            # Walking a short gap is cheaper than restarting after it.
            ahead = min(last + series.window // 4, end) if reached == row else last
            if (
                not _holds_wanted(walk, row, last, diagonal)
                or at(walk.halt, 0)
                or not has_pairs(series, live_before, row, ahead, diagonal, GROUP)
            ):
                continue
            if not _set_chunk_limits(collector, walk, unit, row, row + diagonal):
                continue
            for slot in range(0 if reached == row else len(group.products)):
                put(group.products, slot, math.nan)
            _walk_chunk(series, collector, runs, walk, group, row, last, diagonal, unit)
            walked, reached = walked + (last - row) * GROUP, last
        for lane in range(GROUP):
            _close_run(series, collector, runs, walk, lane, diagonal)
    return walked
