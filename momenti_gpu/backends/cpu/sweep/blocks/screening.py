"""The sweep by blocks: one short product of bytes bounds a core's rows on a step of diagonals (see cores.py).

The naive loop ranks the D distances of every pair. Here all of the common path is in 16-bit lanes:

                   later steps
                   0   1   2   3        For each dimension, half of the squared distance between two cores' bytes is
    32 earlier     x   x   x   x        their two energies less their product. The allowances turn that into a bound
    cores          x   x   x   x        for the block.

For any pivot p, the d smallest distances sum to at least d·p - Σ max(0, p - distance). So each dimension adds its gain
to a running sum, and only the blocks that gain enough have their dimensions ranked. Those that still fit go to runs.py,
a diagonal at a time. A thread reads the cores, and writes to its own `Screen` and its collector.
"""

import math
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.cores import Coding
from momenti_gpu.backends.cpu.jit.compiler import helper, inlined, kernel
from momenti_gpu.backends.cpu.jit.records import by_reference
from momenti_gpu.backends.cpu.jit.simd import (
    LANES,
    Lanes,
    aligned,
    at,
    byte_products,
    first_lane,
    lanes_at_most,
    lanes_zero,
    load,
    maximum,
    minimum,
    minus,
    plus,
    put,
    scaled,
    splat,
    sqrt,
    store,
    to_float,
    to_short,
    unsigned_max,
    unsigned_min,
    where_below,
)
from momenti_gpu.backends.cpu.pairs.collector import Collector, highest_level, is_profile, joint_limits, worst_kept
from momenti_gpu.backends.cpu.pairs.ranking import fitting_lanes, lane_limit
from momenti_gpu.backends.cpu.sweep.refining.bounds import Runs
from momenti_gpu.backends.cpu.sweep.refining.runs import refine_diagonal
from momenti_gpu.backends.cpu.windows import Prepared, count_up_to
from momenti_gpu.problem.arrays import Array

from .cores import ALLOWANCE, EARLIER_GROUP, ENERGY, KEPT, LATER_GROUP, SHARE, UNUSABLE, Cores

CELLS = EARLIER_GROUP * LATER_GROUP
PIVOT = 1.3  # times a pair's mean distance in one dimension
TASK_GROUPS = 1024  # the most later groups in a task
STRETCH = 16  # later groups that share their pivots


@by_reference
class Screen(NamedTuple):
    """A thread's view of one tile, and its scratch space. Squares are halved, and count steps of a byte."""

    first_row: int
    end_row: int
    first_diagonal: int
    end_diagonal: int
    trial: bool  # only count the blocks that stand, of the odd entries; each even one just begins its line
    focus: Array  # as `Tile.focus`
    before: Array  # (D, EARLIER_GROUP) squares to the end of the last step
    squares: Array  # (D, CELLS) bounds
    gains: Array  # (CELLS,)
    pivots: Array  # (2, EARLIER_GROUP): the squared pivot, and the gain that a block needs
    ranked: Array  # (D, LANES) squares
    earlier: Array  # (lists, EARLIER_GROUP) levels, in steps
    stretches: Array  # (lists, TASK_GROUPS) the same for each STRETCH later groups, at the first of them
    standing: Array  # (D, LANES) bounds, while the collector's own are in use
    live_before: Array
    halt: Array


def new_screen(dims: int, lists: int, live_before: Array, halt: Array) -> Screen:
    """For a trial. A tile replaces the first six fields."""
    shorts = (aligned(size, np.uint16) for size in (dims * EARLIER_GROUP, dims * CELLS, CELLS, CELLS, dims * LANES))
    floats = map(aligned, (lists * EARLIER_GROUP, lists * TASK_GROUPS, dims * LANES))
    return Screen._make((0, 0, -1 << 40, 1 << 40, True, np.empty(0, np.int64), *shorts, *floats, live_before, halt))


@inlined
def gain_of(gains: Lanes, pivot: Lanes, square: Lanes) -> Lanes:
    """With one more dimension's. Two chords lie above p - √square: in units of 1 / (1.5 p), of slopes -1 and -3."""
    near = minus(pivot >> splat(np.uint16(2)), square)
    return plus(plus(gains, minus(pivot, square)), near + near)


@inlined
def _bound_lanes(screen: Screen, slot: int, lane: int, cell: int, square: Lanes, share: Lanes) -> None:
    """From squares, less their allowance, to sixteen blocks' bounds and gains."""
    square, pivot = scaled(scaled(square, share), share), load(screen.pivots, lane)
    store(screen.squares, slot + cell + lane, square)
    store(screen.gains, cell + lane, gain_of(load(screen.gains, cell + lane), pivot, square))


@inlined
def _bound_step(
    screen: Screen, later: Array, entry: int, slot: int, cell: int, shares: tuple[Lanes, Lanes], low: Lanes, high: Lanes
) -> None:
    """One step against the whole group, from the squares to its nearer end. Its fields begin at later[entry]."""
    if at(later, entry + SHARE * LATER_GROUP) == UNUSABLE:
        store(screen.squares, slot + cell, splat(np.uint16(UNUSABLE)))
        store(screen.squares, slot + cell + LANES, splat(np.uint16(UNUSABLE)))
        return
    share, kept = splat(at(later, entry + SHARE * LATER_GROUP)), splat(at(later, entry + KEPT * LATER_GROUP))
    allowance = splat(at(later, entry + ALLOWANCE * LATER_GROUP))
    _bound_lanes(screen, slot, np.int64(0), cell, scaled(minus(low, allowance), kept), shares[0] + share)
    _bound_lanes(screen, slot, np.int64(LANES), cell, scaled(minus(high, allowance), kept), shares[1] + share)


@inlined
def _bound_dimension(
    screen: Screen, earlier: Array, later: Array, own: int, other: int, dim: int, apart: Lanes
) -> None:
    """The hot loop: one group of each side in one dimension. `apart` is all ones where a step is one core."""
    pairs = earlier.shape[2] - 2
    energy = other + (pairs + ENERGY) * LATER_GROUP
    low = load(earlier, own + (pairs + ENERGY) * EARLIER_GROUP)
    high = load(earlier, own + (pairs + ENERGY) * EARLIER_GROUP + LANES)
    low0, high0 = low + splat(at(later, energy)), high + splat(at(later, energy))
    low1, high1 = low + splat(at(later, energy + 1)), high + splat(at(later, energy + 1))
    low2, high2 = low + splat(at(later, energy + 2)), high + splat(at(later, energy + 2))
    low3, high3 = low + splat(at(later, energy + 3)), high + splat(at(later, energy + 3))
    for _ in range(pairs):  # a sum that passes 16 bits wraps round to less, so it is still a bound
        low, high = load(earlier, own), load(earlier, own + LANES)
        both = splat(at(later, other))
        low0, high0 = low0 + byte_products(low, both), high0 + byte_products(high, both)
        both = splat(at(later, other + 1))
        low1, high1 = low1 + byte_products(low, both), high1 + byte_products(high, both)
        both = splat(at(later, other + 2))
        low2, high2 = low2 + byte_products(low, both), high2 + byte_products(high, both)
        both = splat(at(later, other + 3))
        low3, high3 = low3 + byte_products(low, both), high3 + byte_products(high, both)
        own, other = own + EARLIER_GROUP, other + LATER_GROUP
    whole, own, slot, row = (
        splat(np.uint16(UNUSABLE // 2)),
        own + SHARE * EARLIER_GROUP,
        dim * CELLS,
        np.int64(EARLIER_GROUP),
    )
    shares = unsigned_min(load(earlier, own), whole), unsigned_min(load(earlier, own + LANES), whole)
    low, high = load(screen.before, dim * row), load(screen.before, dim * row + LANES)
    store(screen.before, dim * row, low3)
    store(screen.before, dim * row + LANES, high3)
    low, high = unsigned_min(low | apart, low0), unsigned_min(high | apart, high0)
    _bound_step(screen, later, other, slot, 0 * row, shares, low, high)
    low, high = unsigned_min(low0 | apart, low1), unsigned_min(high0 | apart, high1)
    _bound_step(screen, later, other + 1, slot, row, shares, low, high)
    low, high = unsigned_min(low1 | apart, low2), unsigned_min(high1 | apart, high2)
    _bound_step(screen, later, other + 2, slot, 2 * row, shares, low, high)
    low, high = unsigned_min(low2 | apart, low3), unsigned_min(high2 | apart, high3)
    _bound_step(screen, later, other + 3, slot, 3 * row, shares, low, high)


@inlined
def lacking(screen: Screen, cell: int) -> Lanes:
    """How far sixteen blocks are from gaining enough."""
    return minus(load(screen.pivots, EARLIER_GROUP + (cell & LANES)), load(screen.gains, cell))


@helper
def next_gaining(screen: Screen, step: int, earlier: Array, later: Array, group: int, first: int, end: int) -> int:
    """Bounds the later groups from `first`, up to one in which some block gains enough. Returns it, or else `end`."""
    (_, dims, fields, _), apart = earlier.shape, splat(np.uint16(UNUSABLE if step == 1 else 0))
    for steps in range(first, end):
        for cell in range(0, CELLS, LANES):
            store(screen.gains, cell, splat(np.uint16(0)))
        for dim in range(dims):
            own, other = (
                (group * dims + dim) * fields * EARLIER_GROUP,
                (steps * dims + dim) * (fields + 2) * LATER_GROUP,
            )
            _bound_dimension(screen, earlier, later, own, other, dim, apart)
        least = splat(np.uint16(UNUSABLE))
        for cell in range(0, CELLS, LANES):
            least = unsigned_min(lacking(screen, cell), least)
        if lanes_zero(least):
            return steps
    return end


@inlined
def _limits(collector: Collector, screen: Screen, unit: float, index: int, later: float, lane: int) -> Lanes:
    """One list's, for sixteen earlier cores against steps of this level."""
    if not is_profile(collector):
        later = min(later, lane_limit(collector, worst_kept(collector, index), unit))
    return joint_limits(collector, load(screen.earlier, index * EARLIER_GROUP + lane), splat(np.float32(later)))


@helper
def set_pivots(collector: Collector, screen: Screen, unit: float, stretch: int) -> None:
    """With several lists, or one dimension, a block need only gain something: its best dimension is within τ / d."""
    single, zero, most = len(collector.n_dims) == 1, splat(np.float32(0)), splat(np.float32(UNUSABLE))
    lift = PIVOT if single and at(collector.n_dims, 0) > 1 else 1.0
    needed = splat(np.float32(1.5 * at(collector.n_dims, 0) * (1 - 1 / lift)))
    for lane in range(0, EARLIER_GROUP, LANES):
        pivot = splat(np.float32(-1))
        for index in range(len(collector.n_dims)):
            share = splat(np.float32(lift / at(collector.n_dims, index)))
            level = at(screen.stretches, index * TASK_GROUPS + stretch)
            pivot = maximum(_limits(collector, screen, unit, index, level, lane) * share, pivot)
        # The pivot is rounded up, which can only raise a gain. Past 16 bits it rules nothing out.
        square, room = pivot * pivot, splat(np.float32(8))
        store(screen.pivots, lane, to_short(where_below(pivot, zero, zero, minimum(square + room, most))))
        gain = minimum(maximum(square * needed, splat(np.float32(1))), most)
        store(screen.pivots, EARLIER_GROUP + lane, to_short(where_below(square + room, most, gain, zero)))


@helper
def refine_block(
    series: Prepared, coding: Coding, collector: Collector, runs: Runs, screen: Screen, own: int, other: int, lane: int,
    unit: float,
) -> int:  # fmt: skip
    """The block whose cores begin at these rows, with its bounds in a lane of `standing`. Returns the runs refined."""
    low, high, refined = max(own - coding.rows + 1, screen.first_row), min(own + 1, screen.end_row), 0
    for dim in range(len(runs.given)):
        put(runs.given, dim, at(screen.standing, dim * LANES + lane) * unit / collector.slop)
    for diagonal in range(max(other - own, screen.first_diagonal), min(other - own + coding.step, screen.end_diagonal)):
        refined += refine_diagonal(series, collector, runs, low, high, diagonal, screen.halt)
    return refined


@inlined
def _may_stand(collector: Collector, screen: Screen, cell: int) -> bool:
    """For one list of the d smallest dimensions: ranks sixteen cells' squares in 16 bits, which spares most roots."""
    count, ranked, sums = at(collector.n_dims, 0), screen.ranked, splat(np.float32(0))
    for rank in range(0, count * LANES, LANES):
        store(ranked, rank, splat(np.uint16(UNUSABLE)))
    for slot in range(cell, len(screen.squares), CELLS):
        square = load(screen.squares, slot)
        for rank in range(0, count * LANES, LANES):
            kept = load(ranked, rank)
            store(ranked, rank, unsigned_min(kept, square))
            square = unsigned_max(kept, square)
    for rank in range(0, count * LANES, LANES):
        sums += sqrt(to_float(load(ranked, rank)))
    return lanes_at_most(sums, load(collector.lane_limits, 0)) != 0


@inlined
def _standing_lanes(
    series: Prepared, coding: Coding, collector: Collector, screen: Screen, earlier: Array, group: int, other: int,
    cell: int, unit: float,
) -> int:  # fmt: skip
    """Ranks the dimensions of sixteen cells, whose step begins at `other`. Leaves their bounds in lane_bounds."""
    dims, fields, lane = earlier.shape[1], earlier.shape[2], cell % EARLIER_GROUP
    for index in range(len(collector.n_dims)):
        level = highest_level(collector, index, other - coding.rows + 1, other + coding.step, np.int64(1))
        limits = _limits(collector, screen, unit, index, lane_limit(collector, level, unit), lane)
        store(collector.lane_limits, index * LANES, limits)
    is_plain = len(collector.n_dims) == 1 and not series.largest and at(collector.n_dims, 0) < dims
    if is_plain and not _may_stand(collector, screen, cell):
        return 0
    for dim in range(dims):
        square = to_float(load(screen.squares, dim * CELLS + cell))
        share = to_float(load(earlier, ((group * dims + dim) * fields + fields - 2 + SHARE) * EARLIER_GROUP + lane))
        distance = where_below(
            maximum(square, share), splat(np.float32(UNUSABLE)), sqrt(square), splat(np.float32(math.inf))
        )
        store(collector.lane_bounds, dim * LANES, distance)
    return fitting_lanes(series, collector)


@inlined
def has_live(screen: Screen, low: int, high: int) -> bool:
    """Whether any of these windows is live. A trial does not ask."""
    last = len(screen.live_before) - 1
    return screen.trial or at(screen.live_before, min(max(high, 0), last)) > at(
        screen.live_before, min(max(low, 0), last)
    )


@inlined
def in_focus(screen: Screen, window: int, low: int, high: int) -> bool:
    """Whether any of these windows is. Without a focus, all are."""
    focus = screen.focus
    return len(focus) == 0 or count_up_to(focus, low - window) < count_up_to(focus, high + window - 2)


@inlined
def has_earlier_focus(screen: Screen, window: int, coding: Coding, earlier: Cores, group: int) -> bool:
    """Whether any window of this group of cores is in focus."""
    first, last = at(earlier.starts, group * EARLIER_GROUP), at(earlier.starts, (group + 1) * EARLIER_GROUP - 1)
    return in_focus(screen, window, first - coding.rows + 1, last + 1)


@inlined
def _set_levels(
    collector: Collector, screen: Screen, coding: Coding, later: Cores, first: int, end: int, unit: float
) -> None:
    """Of a task's stretches of later groups. A trial's steps lie far apart, so each is looked up by itself."""
    for stretch in range(first, end, STRETCH):
        entries = min(STRETCH, end - stretch) * LATER_GROUP
        together = 1 if screen.trial else entries
        for index in range(len(collector.n_dims)):
            level = -1.0
            for entry in range(stretch * LATER_GROUP, stretch * LATER_GROUP + entries, together):
                low = at(later.starts, entry) - coding.rows + 1
                high = at(later.starts, entry + together - 1) + coding.step
                if has_live(screen, low, high):
                    level = max(level, highest_level(collector, index, low, high, np.int64(1)))
            put(screen.stretches, index * TASK_GROUPS + stretch - first, lane_limit(collector, level, unit))


@helper
def set_earlier_levels(
    collector: Collector, screen: Screen, coding: Coding, earlier: Cores, group: int, unit: float
) -> None:
    """Of each core of this group."""
    for lane in range(EARLIER_GROUP):
        start = at(earlier.starts, group * EARLIER_GROUP + lane)
        is_live = has_live(screen, start - coding.rows + 1, start + 1)
        for index in range(len(collector.n_dims)):
            level = highest_level(collector, index, start - coding.rows + 1, start + 1, np.int64(0))
            put(screen.earlier, index * EARLIER_GROUP + lane, lane_limit(collector, level if is_live else -1.0, unit))


@inlined
def is_wanted(collector: Collector, screen: Screen, stretch: int) -> bool:
    """Whether a pair from the earlier group and this stretch could pass at any distance."""
    zero, lanes = splat(np.float32(0)), 0
    for index in range(len(collector.n_dims)):
        earlier = maximum(
            load(screen.earlier, index * EARLIER_GROUP), load(screen.earlier, index * EARLIER_GROUP + LANES)
        )
        later = splat(at(screen.stretches, index * TASK_GROUPS + stretch))
        lanes |= lanes_at_most(zero, joint_limits(collector, earlier, later))
    return lanes != 0


@kernel
def screen_blocks(
    series: Prepared, coding: Coding, collector: Collector, runs: Runs, screen: Screen, earlier: Cores, later: Cores,
    first_group: int, end_group: int, first_steps: int, end_steps: int,
) -> tuple[int, int]:  # fmt: skip
    """These groups of both sides, the later from 1. Returns the blocks bounded, and the runs that they left."""
    lists, unit, bounded, refined = len(collector.n_dims), coding.unit * math.sqrt(2), 0, 0
    for group in range(first_group, end_group):
        if group == first_group or is_profile(collector):
            _set_levels(collector, screen, coding, later, first_steps, end_steps, unit)
        set_earlier_levels(collector, screen, coding, earlier, group, unit)
        low = at(earlier.starts, group * EARLIER_GROUP) + screen.first_diagonal - coding.step
        high = at(earlier.starts, (group + 1) * EARLIER_GROUP - 1) + screen.end_diagonal
        steps = max(first_steps, count_up_to(later.starts, low) // LATER_GROUP) - 1
        end, level = min(end_steps, -(-count_up_to(later.starts, high) // LATER_GROUP)), np.float32(math.nan)
        has_ends, is_focused = False, has_earlier_focus(screen, series.window, coding, earlier, group)
        while steps + 1 < end and not at(screen.halt, 0):
            stretch = steps + 1 - first_steps & -STRETCH
            stop = min(end, first_steps + stretch + STRETCH)
            low = at(later.starts, (steps + 1) * LATER_GROUP) - coding.rows + 1
            high = at(later.starts, stop * LATER_GROUP - 1) + coding.step
            if not (
                is_wanted(collector, screen, stretch) and (is_focused or in_focus(screen, series.window, low, high))
            ):
                steps, has_ends = stop - 1, False
                continue
            if not has_ends:  # of the last step before these
                has_ends = next_gaining(screen, coding.step, earlier.data, later.data, group, steps, steps + 1) >= 0
            if lists > 1 or at(screen.stretches, stretch) != level:
                level = at(screen.stretches, stretch)
                set_pivots(collector, screen, unit, stretch)
            bounded -= steps * CELLS
            steps = next_gaining(screen, coding.step, earlier.data, later.data, group, steps + 1, stop)
            bounded += min(steps, stop - 1) * CELLS
            if steps == stop:
                steps -= 1
                continue
            for cell in range(0, CELLS, LANES):
                if not lanes_zero(lacking(screen, cell)) or (screen.trial and not cell & EARLIER_GROUP):
                    continue
                other = at(later.starts, steps * LATER_GROUP + cell // EARLIER_GROUP)
                lanes = _standing_lanes(series, coding, collector, screen, earlier.data, group, other, cell, unit)
                for slot in range(0, len(screen.standing) if lanes else 0, LANES):
                    store(screen.standing, slot, load(collector.lane_bounds, slot))
                while lanes:
                    lane, lanes, level = first_lane(lanes), lanes & lanes - 1, np.float32(math.nan)
                    own = at(earlier.starts, group * EARLIER_GROUP + (cell & LANES) + lane)
                    if screen.trial:
                        refined += abs(own - other) > series.exclusion or len(series.offsets) > 2
                    else:
                        refined += refine_block(series, coding, collector, runs, screen, own, other, lane, unit)
    return bounded, refined
