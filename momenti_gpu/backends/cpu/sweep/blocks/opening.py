"""The sweep by bundles (see bundles.py): screening.py bounds their centres, and only promising ones are opened.

The naive loop bounds every later core. Here one earlier core meets the sixteen members of an opened bundle, one in each
lane, and the blocks that still fit go to runs.py. A thread writes to its own `Screen` and its collector.
"""

import math

import numpy as np

from momenti_gpu.backends.coding import Coding
from momenti_gpu.backends.cpu.jit.compiler import helper, inlined, kernel
from momenti_gpu.backends.cpu.jit.simd import (
    LANES,
    at,
    byte_products,
    count_lanes,
    equal,
    first_lane,
    lanes_zero,
    load,
    minus,
    plus,
    put,
    scaled,
    splat,
    sqrt,
    store,
    to_float,
    where_below,
)
from momenti_gpu.backends.cpu.pairs.best import worst_kept
from momenti_gpu.backends.cpu.pairs.collector import Collector, highest_threshold
from momenti_gpu.backends.cpu.pairs.ranking import fitting_lanes, lane_limit
from momenti_gpu.backends.cpu.sweep.refining.bounds import Runs
from momenti_gpu.backends.cpu.windows import Prepared
from momenti_gpu.problem.arrays import Array

from .bundles import Bundles
from .cores import ALLOWANCE, EARLIER_GROUP, ENERGY, KEPT, LATER_GROUP, SHARE, UNUSABLE, Cores
from .screening import (
    CELLS,
    TASK_GROUPS,
    Screen,
    gain_of,
    has_live,
    is_wanted,
    lacking,
    next_gaining,
    refine_block,
    set_earlier_limits,
    set_pivots,
)

PIECE_BYTES = 1 << 17  # So many bytes of members stay in cache while all earlier groups meet them.


@inlined
def _gains_enough(screen: Screen, earlier: Array, members: Array, group: int, lane: int, bundle: int) -> bool:
    """Says whether any member gains enough against one earlier core. Leaves their squares in screen.members."""
    (_, dims, fields, _), pivot, gains = earlier.shape, splat(at(screen.pivots, lane)), splat(np.uint16(0))
    for dim in range(dims):
        own, other = (group * dims + dim) * fields * EARLIER_GROUP + lane, (bundle * dims + dim) * (fields + 2) * LANES
        square = splat(np.uint16(0))
        for _ in range(fields - 2):
            square += byte_products(splat(at(earlier, own)), load(members, other))
            own, other = own + EARLIER_GROUP, other + LANES
        square += splat(at(earlier, own + ENERGY * EARLIER_GROUP)) + load(members, other + ENERGY * LANES)
        square = scaled(minus(square, load(members, other + ALLOWANCE * LANES)), load(members, other + KEPT * LANES))
        share = plus(splat(at(earlier, own + SHARE * EARLIER_GROUP)), load(members, other + SHARE * LANES))
        square = scaled(scaled(square, share), share) | equal(share, splat(np.uint16(UNUSABLE)))
        store(screen.members, dim * LANES, square)
        gains = gain_of(gains, pivot, square)
    return lanes_zero(minus(splat(at(screen.pivots, EARLIER_GROUP + lane)), gains)) != 0


@inlined
def _fitting(series: Prepared, collector: Collector, squares: Array, first: int, pitch: int) -> int:
    """Ranks the dimensions of sixteen blocks, against collector.lane_limits."""
    for dim in range(len(series.values)):
        square = to_float(load(squares, first + dim * pitch))
        distance = where_below(square, splat(np.float32(UNUSABLE)), sqrt(square), splat(np.float32(math.inf)))
        store(collector.lane_bounds, dim * LANES, distance)
    return fitting_lanes(series, collector)


@inlined
def _fitting_centres(series: Prepared, collector: Collector, screen: Screen, cell: int) -> int:
    """Gives a bit for each of sixteen earlier cores that must open this bundle. With one dimension the gains decide."""
    lanes = lanes_zero(lacking(screen, cell))
    if not lanes or len(series.values) == 1:
        return lanes
    for index in range(len(collector.n_dims)):
        store(collector.lane_limits, index * LANES, load(screen.earlier, index * EARLIER_GROUP + (cell & LANES)))
    return lanes & _fitting(series, collector, screen.squares, cell, np.int64(CELLS))


@helper
def _refine_members(
    series: Prepared, coding: Coding, collector: Collector, runs: Runs, screen: Screen, bundles: Bundles, bundle: int,
    own: int, lane: int,
) -> int:  # fmt: skip
    """Refines the members that fit against the core of this lane, which begins at `own`. Returns the runs refined."""
    unit, refined = coding.unit * math.sqrt(2), 0
    for index in range(len(collector.n_dims)):
        limit = lane_limit(collector, worst_kept(collector.best, index), unit)
        limit = min(limit, at(screen.earlier, index * EARLIER_GROUP + lane))
        store(collector.lane_limits, index * LANES, splat(np.float32(limit)))
    members = _fitting(series, collector, screen.members, np.int64(0), np.int64(LANES))
    for slot in range(0, len(screen.standing), LANES):
        store(screen.standing, slot, load(collector.lane_bounds, slot))
    while members:
        member, members = first_lane(members), members & members - 1
        other = at(bundles.starts, bundle * LANES + member)
        refined += refine_block(series, coding, collector, runs, screen, own, other, member, unit)
    return refined


@inlined
def _screen_piece(
    series: Prepared, coding: Coding, collector: Collector, runs: Runs, screen: Screen, earlier: Cores,
    bundles: Bundles, group: int, first: int, end: int,
) -> tuple[int, int]:  # fmt: skip
    """Meets one earlier group with these groups of centres. Returns the bundles opened, and the runs refined."""
    low, opened, refined, reaching = at(bundles.batches, first * LATER_GROUP * LANES // bundles.batch), 0, 0, 0
    for lane in range(EARLIER_GROUP):
        own = at(earlier.starts, group * EARLIER_GROUP + lane)
        reaching |= (low - screen.end_diagonal < own < low + bundles.batch - screen.first_diagonal) << lane
    centres = next_gaining(screen, np.int64(1), earlier.data, bundles.centres, group, first, end)
    while centres < end and not at(screen.halt, 0):
        for entry in range(LATER_GROUP):
            bundle, lanes = centres * LATER_GROUP + entry, 0
            for lane in range(0, EARLIER_GROUP, LANES):
                lanes |= _fitting_centres(series, collector, screen, entry * EARLIER_GROUP + lane) << lane & reaching
            opened += count_lanes(lanes)
            while lanes and not screen.trial:
                lane, lanes = first_lane(lanes), lanes & lanes - 1
                if _gains_enough(screen, earlier.data, bundles.members, group, lane, bundle):
                    own = at(earlier.starts, group * EARLIER_GROUP + lane)
                    refined += _refine_members(series, coding, collector, runs, screen, bundles, bundle, own, lane)
        centres = next_gaining(screen, np.int64(1), earlier.data, bundles.centres, group, centres + 1, end)
    return opened, refined


@kernel
def screen_bundles(
    series: Prepared, coding: Coding, collector: Collector, runs: Runs, screen: Screen, earlier: Cores,
    bundles: Bundles, first_group: int, end_group: int, batch: int,
) -> tuple[int, int]:  # fmt: skip
    """Meets these earlier groups with one batch. Returns the bundles opened, and the runs that they left.

    A trial only counts the bundles. A matrix profile has none.
    """
    unit, across, opened, refined = coding.unit * math.sqrt(2), bundles.batch // (LANES * LATER_GROUP), 0, 0
    low, high = at(bundles.batches, batch) - coding.rows + 1, at(bundles.batches, batch) + bundles.batch
    for index in range(len(collector.n_dims)):
        threshold = highest_threshold(collector, index, low, high, np.int64(1)) if has_live(screen, low, high) else -1.0
        put(screen.stretches, index * TASK_GROUPS, lane_limit(collector, threshold, unit))
    group_bytes = 2 * LATER_GROUP * LANES * bundles.members.shape[1] * bundles.members.shape[2]
    piece = PIECE_BYTES // group_bytes + 1
    for first in range(batch * across, (batch + 1) * across, piece):
        end = min(first + piece, (batch + 1) * across)
        for group in range(first_group, end_group):
            set_earlier_limits(collector, screen, coding, earlier, group, unit)
            if is_wanted(collector, screen, np.int64(0)):
                set_pivots(collector, screen, unit, np.int64(0))
                counts = _screen_piece(series, coding, collector, runs, screen, earlier, bundles, group, first, end)
                opened, refined = opened + counts[0], refined + counts[1]
    return opened, refined
