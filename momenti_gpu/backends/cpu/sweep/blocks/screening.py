"""The sweep by blocks: one short product of bytes bounds a core's rows on a stride of diagonals (see cores.py).

The naive loop ranks the D distances of every pair. Here hundreds of pairs cost about as much as two cells of the walk,
as all of the common path is in 16-bit lanes:

                   later strides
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

from momenti_gpu.backends.coding import Coding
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
    load_wide,
    maximum,
    minimum,
    minus,
    plus,
    put,
    quarter,
    scaled,
    splat,
    splat_wide,
    sqrt,
    store,
    to_float,
    to_short,
    unsigned_min,
    where_below,
)
from momenti_gpu.backends.cpu.pairs.best import worst_kept
from momenti_gpu.backends.cpu.pairs.collector import Collector, highest_threshold, is_profile, joint_limits
from momenti_gpu.backends.cpu.pairs.ranking import fitting_lanes, lane_limit
from momenti_gpu.backends.cpu.sweep.refining.bounds import Runs
from momenti_gpu.backends.cpu.sweep.refining.runs import refine_diagonal
from momenti_gpu.backends.cpu.windows import Prepared, count_up_to
from momenti_gpu.problem.arrays import Array

from .cores import ALLOWANCE, EARLIER_GROUP, ENERGY, KEPT, LATER_GROUP, SHARE, UNUSABLE, Cores

CELLS = EARLIER_GROUP * LATER_GROUP
PIVOT = 1.3  # The pivot is this multiple of the threshold for an average dimension.
TASK_GROUPS = 1024  # A task has at most so many later groups.
STRETCH = 16  # So many later groups share their pivots.


@by_reference
class Screen(NamedTuple):
    """A thread's view of one tile, and its scratch space. Squares are halved, and count byte units."""

    first_row: int
    end_row: int
    first_diagonal: int
    end_diagonal: int
    trial: bool  # A trial only counts the blocks that stand, of the odd entries. Each even one just begins its line.
    before: Array  # It holds the (D, EARLIER_GROUP) squares to the end of the last stride.
    squares: Array  # It holds the (D, CELLS) squared bounds.
    gains: Array  # Each of the CELLS blocks has its running sum here.
    pivots: Array  # Each earlier core has its squared pivot, and then the gain that a block needs.
    members: Array  # It holds the (D, 16) squared bounds of an opened bundle's members.
    earlier: Array  # It holds the (lists, EARLIER_GROUP) limits of the earlier cores, in byte units.
    stretches: Array  # It holds those of each STRETCH later groups, at the first of them.
    standing: Array  # Sixteen blocks' bounds wait here while the collector's own are in use.
    live_before: Array
    halt: Array


def new_screen(dims: int, lists: int, live_before: Array, halt: Array) -> Screen:
    """Makes the screen of a trial. A tile replaces the first five fields."""
    shorts = (aligned(size, np.uint16) for size in (dims * EARLIER_GROUP, dims * CELLS, CELLS, CELLS, dims * LANES))
    floats = map(aligned, (lists * EARLIER_GROUP, lists * TASK_GROUPS, dims * LANES))
    return Screen._make((0, 0, -1 << 40, 1 << 40, True, *shorts, *floats, live_before, halt))


@inlined
def gain_of(gains: Lanes, pivot: Lanes, square: Lanes) -> Lanes:
    """Adds one dimension's gain, p - √square, rounded up to two chords: of slopes -1 and -3, in units of 1 / 1.5p."""
    near = minus(quarter(pivot), square)
    return plus(plus(gains, minus(pivot, square)), near + near)


@inlined
def _bound_stride(screen: Screen, later: Array, entry: int, slot: int, cell: int, shares: Lanes, square: Lanes) -> None:
    """Bounds one stride, whose fields begin at later[entry], against the group, from the squares to its nearer end."""
    if at(later, entry + SHARE * LATER_GROUP) == UNUSABLE:
        store(screen.squares, slot + cell, splat_wide(np.uint16(UNUSABLE)))
        return
    share = shares + splat_wide(at(later, entry + SHARE * LATER_GROUP))
    square = minus(square, splat_wide(at(later, entry + ALLOWANCE * LATER_GROUP)))
    square = scaled(scaled(scaled(square, splat_wide(at(later, entry + KEPT * LATER_GROUP))), share), share)
    store(screen.squares, slot + cell, square)
    store(screen.gains, cell, gain_of(load_wide(screen.gains, cell), load_wide(screen.pivots, 0), square))


@inlined
def _bound_dimension(
    screen: Screen, earlier: Array, later: Array, own: int, other: int, dim: int, apart: Lanes
) -> None:
    """Bounds one group of each side in one dimension: the hot loop. `apart` is all ones where a stride is one core."""
    pairs = earlier.shape[2] - 2
    energy, owns = other + (pairs + ENERGY) * LATER_GROUP, load_wide(earlier, own + (pairs + ENERGY) * EARLIER_GROUP)
    first, second = owns + splat_wide(at(later, energy)), owns + splat_wide(at(later, energy + 1))
    third, fourth = owns + splat_wide(at(later, energy + 2)), owns + splat_wide(at(later, energy + 3))
    for _ in range(pairs):  # A sum that passes 16 bits wraps round to less, so it is still a bound.
        means = load_wide(earlier, own)
        first += byte_products(means, splat_wide(at(later, other)))
        second += byte_products(means, splat_wide(at(later, other + 1)))
        third += byte_products(means, splat_wide(at(later, other + 2)))
        fourth += byte_products(means, splat_wide(at(later, other + 3)))
        own, other = own + EARLIER_GROUP, other + LATER_GROUP
    slot, row = dim * CELLS, np.int64(EARLIER_GROUP)
    shares = unsigned_min(load_wide(earlier, own + SHARE * EARLIER_GROUP), splat_wide(np.uint16(UNUSABLE // 2)))
    before = load_wide(screen.before, dim * row)
    store(screen.before, dim * row, fourth)
    _bound_stride(screen, later, other, slot, 0 * row, shares, unsigned_min(before | apart, first))
    _bound_stride(screen, later, other + 1, slot, row, shares, unsigned_min(first | apart, second))
    _bound_stride(screen, later, other + 2, slot, 2 * row, shares, unsigned_min(second | apart, third))
    _bound_stride(screen, later, other + 3, slot, 3 * row, shares, unsigned_min(third | apart, fourth))


@inlined
def lacking(screen: Screen, cell: int) -> Lanes:
    """Says how far sixteen blocks are from gaining enough."""
    return minus(load(screen.pivots, EARLIER_GROUP + (cell & LANES)), load(screen.gains, cell))


@helper
def next_gaining(screen: Screen, stride: int, earlier: Array, later: Array, group: int, first: int, end: int) -> int:
    """Bounds the later groups from `first`, up to one in which some block gains enough. Returns it, or else `end`."""
    (_, dims, fields, _), apart = earlier.shape, splat_wide(np.uint16(UNUSABLE if stride == 1 else 0))
    for strides in range(first, end):
        for cell in range(0, CELLS, EARLIER_GROUP):
            store(screen.gains, cell, splat_wide(np.uint16(0)))
        for dim in range(dims):
            own, other = (
                (group * dims + dim) * fields * EARLIER_GROUP,
                (strides * dims + dim) * (fields + 2) * LATER_GROUP,
            )
            _bound_dimension(screen, earlier, later, own, other, dim, apart)
        least, needed = splat_wide(np.uint16(UNUSABLE)), load_wide(screen.pivots, EARLIER_GROUP)
        for cell in range(0, CELLS, EARLIER_GROUP):
            least = unsigned_min(minus(needed, load_wide(screen.gains, cell)), least)
        if lanes_zero(least):
            return strides
    return end


@inlined
def _limits(collector: Collector, screen: Screen, unit: float, index: int, later: float, lane: int) -> Lanes:
    """Gives one list's limits for sixteen earlier cores against strides of this threshold."""
    if not is_profile(collector):
        later = min(later, lane_limit(collector, worst_kept(collector.best, index), unit))
    return joint_limits(collector, load(screen.earlier, index * EARLIER_GROUP + lane), splat(np.float32(later)))


@helper
def set_pivots(collector: Collector, screen: Screen, unit: float, stretch: int) -> None:
    """Sets each pivot and the gain that it needs. With several lists, or d = 1, any gain at all is enough."""
    single, zero, most = len(collector.n_dims) == 1, splat(np.float32(0)), splat(np.float32(UNUSABLE))
    lift = PIVOT if single and at(collector.n_dims, 0) > 1 else 1.0
    needed = splat(np.float32(1.5 * at(collector.n_dims, 0) * (1 - 1 / lift)))
    for lane in range(0, EARLIER_GROUP, LANES):
        pivot = splat(np.float32(-1))
        for index in range(len(collector.n_dims)):
            share = splat(np.float32(lift / at(collector.n_dims, index)))
            threshold = at(screen.stretches, index * TASK_GROUPS + stretch)
            pivot = maximum(_limits(collector, screen, unit, index, threshold, lane) * share, pivot)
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
    """Refines the block whose cores begin at these rows, from a lane of `standing`. Returns the runs refined."""
    low, high, refined = max(own - coding.rows + 1, screen.first_row), min(own + 1, screen.end_row), 0
    for dim in range(len(runs.given)):
        put(runs.given, dim, at(screen.standing, dim * LANES + lane) * unit / collector.slop)
    for diagonal in range(
        max(other - own, screen.first_diagonal), min(other - own + coding.stride, screen.end_diagonal)
    ):
        refined += refine_diagonal(series, collector, runs, low, high, diagonal, screen.halt)
    return refined


@inlined
def _standing_lanes(
    series: Prepared, coding: Coding, collector: Collector, screen: Screen, earlier: Array, group: int, other: int,
    cell: int, unit: float,
) -> int:  # fmt: skip
    """Ranks the dimensions of sixteen cells, whose stride begins at `other`. Leaves their bounds in lane_bounds."""
    dims, fields, lane = earlier.shape[1], earlier.shape[2], cell % EARLIER_GROUP
    for index in range(len(collector.n_dims)):
        threshold = highest_threshold(collector, index, other - coding.rows + 1, other + coding.stride, np.int64(1))
        limits = _limits(collector, screen, unit, index, lane_limit(collector, threshold, unit), lane)
        store(collector.lane_limits, index * LANES, limits)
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
    """Says whether any of these windows is live. A trial does not ask."""
    last = len(screen.live_before) - 1
    return screen.trial or at(screen.live_before, min(max(high, 0), last)) > at(
        screen.live_before, min(max(low, 0), last)
    )


@inlined
def _set_later_limits(
    collector: Collector, screen: Screen, coding: Coding, later: Cores, first: int, end: int, unit: float
) -> None:
    """Sets the limit of each stretch of later groups. A trial's strides lie far apart, so each is read by itself."""
    for stretch in range(first, end, STRETCH):
        entries = min(STRETCH, end - stretch) * LATER_GROUP
        together = 1 if screen.trial else entries
        for index in range(len(collector.n_dims)):
            threshold = -1.0
            for entry in range(stretch * LATER_GROUP, stretch * LATER_GROUP + entries, together):
                low = at(later.starts, entry) - coding.rows + 1
                high = at(later.starts, entry + together - 1) + coding.stride
                if has_live(screen, low, high):
                    threshold = max(threshold, highest_threshold(collector, index, low, high, np.int64(1)))
            put(screen.stretches, index * TASK_GROUPS + stretch - first, lane_limit(collector, threshold, unit))


@helper
def set_earlier_limits(
    collector: Collector, screen: Screen, coding: Coding, earlier: Cores, group: int, unit: float
) -> None:
    """Sets the limits of each core of this group."""
    for lane in range(EARLIER_GROUP):
        start = at(earlier.starts, group * EARLIER_GROUP + lane)
        is_live = has_live(screen, start - coding.rows + 1, start + 1)
        for index in range(len(collector.n_dims)):
            threshold = highest_threshold(collector, index, start - coding.rows + 1, start + 1, np.int64(0))
            put(
                screen.earlier,
                index * EARLIER_GROUP + lane,
                lane_limit(collector, threshold if is_live else -1.0, unit),
            )


@inlined
def is_wanted(collector: Collector, screen: Screen, stretch: int) -> bool:
    """Says whether a pair from the earlier group and this stretch could pass at any distance."""
    zero, lanes = splat(np.float32(0)), 0
    for index in range(len(collector.n_dims)):
        earlier = maximum(
            load(screen.earlier, index * EARLIER_GROUP), load(screen.earlier, index * EARLIER_GROUP + LANES)
        )
        later = splat(at(screen.stretches, index * TASK_GROUPS + stretch))
        lanes |= lanes_at_most(zero, joint_limits(collector, earlier, later))
    return lanes != 0


@inlined
def _refine_group(
    series: Prepared, coding: Coding, collector: Collector, runs: Runs, screen: Screen, earlier: Cores, later: Cores,
    group: int, later_group: int,
) -> int:  # fmt: skip
    """Ranks the blocks of two groups that have gained enough, and refines those that still fit. Returns the runs."""
    unit, refined = coding.unit * math.sqrt(2), 0
    for cell in range(0, CELLS, LANES):
        if not lanes_zero(lacking(screen, cell)) or (screen.trial and not cell & EARLIER_GROUP):
            continue
        other = at(later.starts, later_group * LATER_GROUP + cell // EARLIER_GROUP)
        lanes = _standing_lanes(series, coding, collector, screen, earlier.data, group, other, cell, unit)
        for slot in range(0, len(screen.standing) if lanes else 0, LANES):  # Refining overwrites the collector's own.
            store(screen.standing, slot, load(collector.lane_bounds, slot))
        while lanes:
            lane, lanes = first_lane(lanes), lanes & lanes - 1
            own = at(earlier.starts, group * EARLIER_GROUP + (cell & LANES) + lane)
            if screen.trial:
                refined += abs(own - other) > series.exclusion or len(series.offsets) > 2
            else:
                refined += refine_block(series, coding, collector, runs, screen, own, other, lane, unit)
    return refined


@kernel
def screen_blocks(
    series: Prepared, coding: Coding, collector: Collector, runs: Runs, screen: Screen, earlier: Cores, later: Cores,
    first_group: int, end_group: int, first_later: int, end_later: int,
) -> tuple[int, int]:  # fmt: skip
    """Meets each earlier group with the later groups that the tile reaches. Returns the blocks and the runs looked at.

    `first_later` is at least 1, as the line of a stride begins in the group before it.
    """
    unit, bounded, refined = coding.unit * math.sqrt(2), 0, 0
    for group in range(first_group, end_group):
        if group == first_group or is_profile(collector):  # Only a profile's thresholds fall within a tile.
            _set_later_limits(collector, screen, coding, later, first_later, end_later, unit)
        set_earlier_limits(collector, screen, coding, earlier, group, unit)
        low = at(earlier.starts, group * EARLIER_GROUP) + screen.first_diagonal - coding.stride
        high = at(earlier.starts, (group + 1) * EARLIER_GROUP - 1) + screen.end_diagonal
        position = max(first_later, count_up_to(later.starts, low) // LATER_GROUP)
        end = min(end_later, -(-count_up_to(later.starts, high) // LATER_GROUP))
        pivots_limit, has_line_start = np.float32(math.nan), False  # The pivots were last set for this limit.
        while position < end and not at(screen.halt, 0):
            stretch = position - first_later & -STRETCH
            stretch_end = min(end, first_later + stretch + STRETCH)
            if not is_wanted(collector, screen, stretch):
                position, has_line_start = stretch_end, False
                continue
            if not has_line_start:  # Bounding the group before leaves its squares in screen.before.
                next_gaining(screen, coding.stride, earlier.data, later.data, group, position - 1, position)
                has_line_start = True
            if len(collector.n_dims) > 1 or at(screen.stretches, stretch) != pivots_limit:
                pivots_limit = at(screen.stretches, stretch)
                set_pivots(collector, screen, unit, stretch)
            gaining = next_gaining(screen, coding.stride, earlier.data, later.data, group, position, stretch_end)
            following = min(gaining + 1, stretch_end)
            bounded, position = bounded + (following - position) * CELLS, following
            if gaining < stretch_end:
                count = _refine_group(series, coding, collector, runs, screen, earlier, later, group, gaining)
                if count:  # A pair that was kept may have lowered the limits.
                    refined, pivots_limit = refined + count, np.float32(math.nan)
    return bounded, refined
