"""Gathers later cores that are alike into bundles of sixteen, so that one product can rule out all of them.

The naive sweep by blocks meets the later cores in the order of time. But where a series repeats itself, as an ECG does,
most cores have close likes a few periods away. So a batch of consecutive cores is halved again and again, each time
across the line between two groups that a sample of them falls into. Each bundle that is left gets a *centre*: a core
whose allowance takes in how far its members lie from it, and whose share is the least of theirs. On a long
ECG the whole search then takes about 0.7 of the time.

A task makes one batch. Any grouping would give a true bound, so the halving changes only the speed.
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
    greatest_lane,
    least_lane,
    load,
    nearest,
    put,
    splat,
    sqrt,
    store,
    to_float,
    total,
    where_below,
)
from momenti_gpu.backends.cpu.jit.workers import Workers
from momenti_gpu.backends.cpu.windows import Prepared, padded
from momenti_gpu.backends.units import BATCH_VALUES, BUNDLE
from momenti_gpu.problem.arrays import Array

from .cores import ALLOWANCE, ENERGY, KEPT, LATER_GROUP, SHARE, UNUSABLE, Cores, allowances, later_energy, make_cores

assert BUNDLE == LANES, "a bundle fills one vector"

SAMPLE = 64  # At most so many of a part's cores say where to cut it.
BATCH_BYTES = 3 * BATCH_VALUES  # A thread holds so many while it makes a batch.
PLACE_BITS = 20  # So many bits of a number to sort by hold the core's place in its batch.


@by_reference
class Bundles(NamedTuple):
    """Whole batches of later cores. Member i of bundle b is the core at starts[b * LANES + i]."""

    centres: Array  # They are laid out as `Cores.data`, with an entry for each bundle.
    members: Array  # (bundles, D, means / 2 + fields, LANES) uint16
    starts: Array
    batches: Array  # Each batch has its first start here.
    batch: int  # Each has so many cores.


@by_reference
class _Halving(NamedTuple):
    """A task's working space."""

    points: Array  # Each core has a row: its bytes, lifted by 128, and its shares, in all dimensions.
    order: Array  # The cores are sorted by these numbers.
    line: Array  # (width,)
    along: Array  # It says where each core of the sample lies on the line.


def make_bundles(series: Prepared, coding: Coding, firsts: Array, batch: int, workers: Workers) -> Bundles:
    """Sorts the batches of cores that begin at these rows into bundles."""
    dims, fields, count = len(series.values), coding.means // 2 + 4, len(firsts) * batch // LANES
    bundles = Bundles(
        np.empty((count // LATER_GROUP, dims, fields, LATER_GROUP), np.uint16),
        aligned(count * dims * fields * LANES, np.uint16).reshape(count, dims, fields, LANES),
        np.empty(count * LANES, np.int64), firsts, batch,
    )  # fmt: skip
    width, scratch = padded(dims * (coding.means + 1)), {}

    def fill(worker: int, index: int) -> None:
        if worker not in scratch:
            points = aligned(batch * width, np.uint8).reshape(batch, width)
            scratch[worker] = _Halving(points, np.empty(batch, np.int64), aligned(width), aligned(SAMPLE))
        halving = scratch[worker]
        cores = make_cores(series, coding, firsts[index] + np.arange(batch), True, batch // LANES, None)
        size = batch
        while size > LANES:
            order_parts(cores, halving, size)
            halving.order.reshape(-1, size).partition(size := size // 2)
        fill_batch(coding, cores, halving, bundles, index)

    workers.map(fill, range(len(firsts)))
    return bundles


@inlined
def _slot(cores: Cores, entry: int, dim: int) -> int:
    """Returns the index of an entry's first field. The next is LATER_GROUP further on."""
    _, dims, fields, _ = cores.data.shape
    return ((entry & -LATER_GROUP) * dims + dim * LATER_GROUP) * fields + (entry & LATER_GROUP - 1)


@inlined
def _place(halving: _Halving, rank: int) -> int:
    """Returns the place in its batch of the core that has this rank so far."""
    return at(halving.order, rank) & (1 << PLACE_BITS) - 1


@inlined
def _unpack(cores: Cores, halving: _Halving) -> None:
    """Fills `points`, and puts the cores in the order of time. An unusable core has twice the greatest share."""
    (batch, width), dims, pairs = halving.points.shape, cores.data.shape[1], cores.data.shape[2] - 4
    for entry in range(batch):
        put(halving.order, entry, entry)
        for dim in range(dims):
            slot, place = _slot(cores, entry, dim), entry * width + dim * (2 * pairs + 1)
            for pair in range(pairs):
                both = at(cores.data, slot + pair * LATER_GROUP)
                put(halving.points, place + 2 * pair, both & 255 ^ 128)
                put(halving.points, place + 2 * pair + 1, both >> 8 ^ 128)
            share = at(cores.data, slot + (pairs + SHARE) * LATER_GROUP)
            put(halving.points, place + 2 * pairs, share >> 8)


@inlined
def _along(halving: _Halving, rank: int) -> float:
    """Returns a core's product with the line."""
    origin, sums = _place(halving, rank) * len(halving.line), splat(np.float32(0))
    for index in range(0, len(halving.line), LANES):
        sums += to_float(load(halving.points, origin + index)) * load(halving.line, index)
    return total(sums)


@helper
def _turn_line(halving: _Halving, first: int, spacing: int, count: int) -> None:
    """Turns the line to run between the two groups of a sample that lie either side of the mean of `along`."""
    mean = share = 0.0
    for member in range(count):
        mean += at(halving.along, member) / count
    for member in range(count):
        share += (at(halving.along, member) < mean) / count
    for index in range(0, len(halving.line), LANES):
        sums = splat(np.float32(0))
        for member in range(count):
            origin = _place(halving, first + member * spacing) * len(halving.line)
            weight = np.float32((at(halving.along, member) < mean) - share)
            sums += to_float(load(halving.points, origin + index)) * splat(weight)
        store(halving.line, index, sums)
    for member in range(count):
        put(halving.along, member, _along(halving, first + member * spacing))


@kernel
def order_parts(cores: Cores, halving: _Halving, size: int) -> None:
    """Gives each core a number by which its part, of so many, is to be halved. The first part is the whole batch."""
    if size == len(halving.order):
        _unpack(cores, halving)
    count = min(max(size // 4, LANES), SAMPLE)
    for first in range(0, len(halving.order), size):
        for member in range(count):
            put(halving.along, member, member == 0)
        for _ in range(3):
            _turn_line(halving, first, size // count, count)
        for rank in range(first, first + size):
            put(halving.order, rank, np.int64(_along(halving, rank)) << PLACE_BITS | _place(halving, rank))


@inlined
def _signed(byte: Lanes) -> Lanes:
    """Reads 0 to 255 in 16-bit lanes as -128 to 127 in float32."""
    value = to_float(byte)
    return where_below(value, splat(np.float32(128)), value, value - splat(np.float32(256)))


@inlined
def _fill_centre(coding: Coding, bundles: Bundles, origin: int, slot: int) -> None:
    """Fills this slot of the centres from the members' fields in one dimension."""
    members, pairs, zero = bundles.members, coding.means // 2, splat(np.float32(0))
    rest, most_short = origin + pairs * LANES, splat(np.float32(UNUSABLE))
    shares = to_float(load(members, rest + SHARE * LANES))
    usable = where_below(shares, most_short, splat(np.float32(1)), zero)
    weights, apart, squares, summed = usable * splat(np.float32(1 / max(total(usable), 1))), zero, zero, zero
    for pair in range(pairs):
        both = load(members, origin + pair * LANES)
        low, high = _signed(both & splat(np.uint16(255))), _signed(both >> splat(np.uint16(8)))
        one, two = nearest(splat(total(low * weights))), nearest(splat(total(high * weights)))
        apart += (low - one) * (low - one) + (high - two) * (high - two)
        squares, summed = squares + one * one + two * two, summed - one - two
        put(bundles.centres, slot + pair * LATER_GROUP, int(least_lane(one)) & 255 | (int(least_lane(two)) & 255) << 8)
    # A member's own slack follows from what was made of it: see `allowances`. The largest allowance bounds nothing.
    allowance, kept = to_float(load(members, rest + ALLOWANCE * LANES)), to_float(load(members, rest + KEPT * LANES))
    own = sqrt((allowance + allowance) * (most_short - kept + splat(np.float32(1))) / most_short)
    slack = splat(greatest_lane((where_below(allowance, most_short, own, most_short) + sqrt(apart)) * usable))
    share = least_lane(shares)
    allowance, kept = allowances(coding, slack + splat(np.float32(0.01)), zero, splat(np.float64(share) / 32767))
    slot += pairs * LATER_GROUP
    put(bundles.centres, slot + ENERGY * LATER_GROUP, math.floor(least_lane(later_energy(squares, summed)) + 0.5))
    put(bundles.centres, slot + SHARE * LATER_GROUP, int(share))
    put(bundles.centres, slot + ALLOWANCE * LATER_GROUP, int(least_lane(allowance)))
    put(bundles.centres, slot + KEPT * LATER_GROUP, int(least_lane(kept)))


@kernel
def fill_batch(coding: Coding, cores: Cores, halving: _Halving, bundles: Bundles, index: int) -> None:
    """Makes each sixteen cores, in their order now, a bundle of this batch."""
    _, dims, fields, _ = cores.data.shape
    for first in range(0, bundles.batch, LANES):
        bundle = (index * bundles.batch + first) // LANES
        for lane in range(LANES):
            entry = _place(halving, first + lane)
            put(bundles.starts, bundle * LANES + lane, at(cores.starts, entry))
            slot, origin = _slot(cores, entry, 0), bundle * dims * fields * LANES + lane
            for field in range(dims * fields):
                put(bundles.members, origin + field * LANES, at(cores.data, slot + field * LATER_GROUP))
        for dim in range(dims):
            _fill_centre(coding, bundles, (bundle * dims + dim) * fields * LANES, _slot(cores, bundle, dim))
