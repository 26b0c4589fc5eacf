"""What the sweep by blocks reads: for each core, its means as bytes, and what the bound must allow for.

The naive sweep compares whole windows. But `rows` consecutive windows share a core, and the core's means are a
projection of each. If that keeps at least the shares g and h of two normalised windows' norms,

    their distance >= √w · (g + h) / 2 · (the distance between the cores' means, each scaled to norm 1).

On the earlier side of a pair there is one core for each `rows` windows. On the later side there is one at every start,
and only each `stride`-th is kept. The cores between two kept ones lie near the line that joins them, so their distance
from any point is at least that of the nearer end, less an allowance for the line's length and for how far they stray.

A task takes sixteen spans of consecutive entries, one in each lane. It reads their values and deviations, and writes
the `Cores` that screening.py reads.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.coding import LARGEST_BYTE, SPAN_STARTS, Coding
from momenti_gpu.backends.cpu.jit.compiler import helper, inlined, kernel
from momenti_gpu.backends.cpu.jit.records import by_reference
from momenti_gpu.backends.cpu.jit.simd import (
    LANES,
    WIDE,
    Lanes,
    absolute,
    aligned,
    at,
    floor,
    greatest_lane,
    keep_first,
    least_lane,
    load,
    maximum,
    minimum,
    narrow,
    nearest,
    put,
    splat,
    sqrt,
    store,
    turn_square,
    unless_nan,
    where_below,
    widen,
)
from momenti_gpu.backends.cpu.jit.workers import Workers, spans
from momenti_gpu.backends.cpu.windows import Prepared, padded
from momenti_gpu.backends.rounding import EPS32, EPS64, FLAT_CORE, SHARE_DISCOUNT
from momenti_gpu.backends.units import MOST_MEANS, MOST_STRIDE
from momenti_gpu.problem.arrays import Array

# After a core's bytes, in pairs, come these fields. The last two exist on the later side only.
ENERGY, SHARE, ALLOWANCE, KEPT = range(4)
UNUSABLE = 0xFFFF  # An unusable core has this as its share.
UNUSABLE_ENERGY = 32_000  # This puts an earlier core far from all others.
EARLIER_GROUP, LATER_GROUP = WIDE, 4  # screening.py takes so many cores at once.
TASK_VALUES = 1 << 20

by_reference(Coding)


@by_reference
class Cores(NamedTuple):
    """One side's cores. On the later side an entry stands for a stride of cores, and has the bytes of the last."""

    data: Array  # (groups, D, means / 2 + fields, cores of a group) uint16
    starts: Array  # Each core, or the first core of each stride, begins at this row.


def cores_bytes(dims: int, coding: Coding, windows: int) -> int:
    """Says what both sides take, for so many windows."""
    return (dims * (coding.means + 8) + 8) * (windows // coding.rows + (windows + coding.rows) // coding.stride + 64)


@by_reference
class _Scratch(NamedTuple):
    """A task's working space. The last axis of each is the lanes."""

    sums: Array  # They are the running sums of each span's values, less its first.
    facts: Array  # Its five rows are named below.
    means: Array
    pooled: Array  # They are float32 sums of `pool` values, in units of the LARGEST running sum.
    points: Array  # They are a stride's cores, then the last end, then the line to this one.
    fields: Array  # It holds one entry of each lane.


LEVEL, NOISE, LEAST, MOST, LARGEST = range(0, 5 * LANES, LANES)


def scratch_bytes(window: int) -> int:
    """Returns the most that a thread holds while it makes cores."""
    return LANES * (12 * (2 * window + SPAN_STARTS) + 4 * (MOST_STRIDE + 4) * MOST_MEANS)


def make_cores(
    series: Prepared, coding: Coding, starts: Array, later: bool, span: int, workers: Workers | None
) -> Cores:
    """Makes the cores, or strides, that begin at these rows. Each `span` of them must follow each other with no gap.

    With no workers, or too few cores to be worth waking one, the caller's thread makes them all.
    """
    dims, group, stride = len(series.values), LATER_GROUP if later else EARLIER_GROUP, coding.stride if later else 1
    starts = np.concatenate([starts, np.full(-len(starts) % group, series.windows + coding.rows)])
    shape = len(starts) // group, dims, coding.means // 2 + 2 + 2 * later, group
    cores = Cores(aligned(math.prod(shape), np.uint16).reshape(shape), starts)
    rows = padded(span * stride + coding.pool * coding.means)
    items, each = -(-len(starts) // (span * LANES)) * dims, LANES * (rows + span * stride * coding.means)

    @cache
    def scratch(worker: int) -> _Scratch:
        doubles = (aligned(size * LANES, np.float64) for size in (rows, 5, max(LANES, coding.means)))
        floats = (aligned(size * LANES) for size in (rows * later, (stride + 2) * coding.means))
        return _Scratch._make((*doubles, *floats, aligned(cores.data.shape[2] * LANES, np.int32)))

    def fill(worker: int, task: tuple[int, int]) -> None:
        fill_cores(series, coding, cores, later, span, *task, scratch(worker))

    if workers and items * each > TASK_VALUES:
        together = min(16 * TASK_VALUES // each, max(TASK_VALUES // each, items // (4 * workers.threads)))
        workers.map(fill, spans(0, items, max(1, together)))
    else:
        fill(0, (0, items))
    return cores


@helper
def _copy_spans(series: Prepared, dim: int, starts: Array, first: int, span: int, scratch: _Scratch) -> None:
    """Copies each lane's values, from the start of its first entry. Rows outside the series repeat its ends."""
    values, square, origin = series.values, scratch.means, dim * series.values.shape[1]
    for row in range(0, len(scratch.sums) // LANES, LANES):
        for lane in range(LANES):
            low = at(starts, min(first + lane * span, len(starts) - 1)) + row
            if 0 <= low <= values.shape[1] - LANES:
                store(square, lane * LANES, load(values, origin + low))
            else:
                for index in range(LANES):
                    put(
                        square, lane * LANES + index, at(values, origin + min(max(low + index, 0), values.shape[1] - 1))
                    )
        for corner in range(4):
            down, across = 8 * (corner >> 1), 8 * (corner & 1)
            turn_square(square, down * LANES + across, LANES, scratch.sums, (row + across) * LANES + down, LANES)


@inlined
def _running_sums(series: Prepared, dim: int, scratch: _Scratch) -> None:
    """Turns the values into their sums, less each lane's first; a gap adds 0. Notes their level and their error."""
    centre, zero = splat(math.nan), splat(0.0)
    running = largest = zero
    for slot in range(0, len(scratch.sums), LANES):
        value, largest = load(scratch.sums, slot), maximum(absolute(running), largest)
        store(scratch.sums, slot, running)
        centre = unless_nan(centre, value)
        running += unless_nan(value - centre, zero)
    store(scratch.facts, LEVEL, unless_nan(centre - splat(at(series.centres, dim)), zero))
    store(scratch.facts, NOISE, largest * splat(4 * EPS64 * math.sqrt(series.window)))
    store(scratch.facts, LARGEST, maximum(largest, splat(1e-290)))


@inlined
def _pool_sums(coding: Coding, scratch: _Scratch) -> None:
    """Fills `pooled`."""
    sums, pitch, scale = scratch.sums, coding.pool * LANES, splat(1.0) / load(scratch.facts, LARGEST)
    for slot in range(0, len(sums) - pitch, LANES):
        store(scratch.pooled, slot, narrow((load(sums, slot + pitch) - load(sums, slot)) * scale))


@inlined
def _mean_sum(coding: Coding, scratch: _Scratch, row: int) -> Lanes:
    """Returns the mean of the sums of `pool` values, in the cores at this row."""
    whole = load(scratch.sums, (row + coding.means * coding.pool) * LANES) - load(scratch.sums, row * LANES)
    return whole * splat(1 / coding.means)


@inlined
def _deviations(series: Prepared, dim: int, low: int, high: int, lane: int, facts: Array) -> None:
    """Notes the least and the greatest among the usable windows low to high."""
    origin, count = dim * series.std.shape[1] + max(low, 0), min(high, series.windows) - max(low, 0)
    zero, least, most = splat(0.0), splat(math.inf), splat(0.0)
    for index in range(0, count, LANES):
        own = keep_first(load(series.std, origin + index), count - index)
        least, most = minimum(where_below(zero, own, own, least), least), maximum(own, most)
    put(facts, LEAST + lane, least_lane(least))
    put(facts, MOST + lane, greatest_lane(most))


@inlined
def _point(series: Prepared, coding: Coding, scratch: _Scratch, row: int, flat: Lanes, shift: int) -> Lanes:
    """Writes the scaled and folded means of the cores at this row. Returns their norm, or 0 if at most `flat`."""
    sums, pitch, count, zero = scratch.sums, coding.pool * LANES, coding.means, splat(0.0)
    before, shrink, squares = load(sums, row * LANES), splat(1 / math.sqrt(coding.pool)), zero
    offset = zero - load(scratch.facts, LEVEL) * splat(float(coding.pool))
    if series.normalize:
        offset = _mean_sum(coding, scratch, row)
    for index in range(count):
        after = load(sums, row * LANES + (index + 1) * pitch)
        mean, before = (after - before - offset) * shrink, after
        store(scratch.means, index * LANES, mean)
        squares += mean * mean
    norm, scale = where_below(flat, sqrt(squares), sqrt(squares), zero), splat(coding.zoom)
    if series.normalize:
        scale = where_below(zero, norm, scale / norm, zero)
    for index in range(count):
        fold = at(coding.folds, index)
        value = load(scratch.means, index * LANES) * scale + splat(fold)
        value -= splat(4 * fold) * nearest(value * splat(0.25 / fold))
        store(scratch.points, (shift * count + index) * LANES, narrow(absolute(value) - splat(fold)))
    return norm


@inlined
def _quick_point(coding: Coding, scratch: _Scratch, row: int, flat: Lanes, shift: int) -> Lanes:
    """Does the same in float32, for normalised cores on the later side, which has nearly all of them."""
    pooled, pitch, largest = scratch.pooled, coding.pool * LANES, load(scratch.facts, LARGEST)
    offset, even = narrow(_mean_sum(coding, scratch, row) / largest), splat(np.float32(0))
    none = odd = even
    for index in range(0, coding.means, 2):
        one, two = (
            load(pooled, row * LANES + index * pitch) - offset,
            load(pooled, row * LANES + (index + 1) * pitch) - offset,
        )
        even, odd = even + one * one, odd + two * two
    length = sqrt(even + odd)
    norm = widen(length) * largest * splat(1 / math.sqrt(coding.pool))
    norm, length = where_below(flat, norm, norm, splat(0.0)), narrow(where_below(flat, norm, widen(length), splat(0.0)))
    scale, fold = (
        where_below(none, length, splat(np.float32(coding.zoom)) / length, none),
        splat(np.float32(LARGEST_BYTE)),
    )
    for index in range(coding.means):
        value = (load(pooled, row * LANES + index * pitch) - offset) * scale
        inside = minimum(maximum(value, none - fold), fold)  # At norm 1, a mean is folded once at most.
        store(scratch.points, (shift * coding.means + index) * LANES, inside + (inside - value))
    return norm


@inlined
def _straying(points: Array, width: int, stride: int, is_first: bool) -> tuple[Lanes, Lanes]:
    """Returns the squared length of the line between a stride's rounded ends, and how far its cores lie from it.

    The first stride of a span does not know the end before it, and its line is just its own end.
    """
    length = farthest = splat(np.float32(0))
    for index in range(0, width, LANES):
        last = nearest(load(points, (stride - 1) * width + index))
        line = last - (last if is_first or stride == 1 else load(points, stride * width + index))
        store(points, stride * width + index, last)
        store(points, (stride + 1) * width + index, line)
        length += line * line
    for shift in range(stride):
        squares, back = splat(np.float32(0)), splat(np.float32((stride - 1 - shift) / stride))
        for index in range(0, width, LANES):
            gap = load(points, shift * width + index) - load(points, stride * width + index)
            gap += back * load(points, (stride + 1) * width + index)
            squares += gap * gap
        farthest = maximum(squares, farthest)
    return length, sqrt(farthest)


@inlined
def _pack_bytes(scratch: _Scratch, origin: int, pairs: int, later: bool) -> Lanes:
    """Packs points[origin:] into the first fields. Returns the cores' energy, which begins the screen's sum."""
    squares = summed = splat(np.float32(0))
    sign, lift = splat(np.float32(-1 if later else 1)), splat(np.float32(0 if later else LARGEST_BYTE))
    for pair in range(pairs):
        low = load(scratch.points, origin + 2 * pair * LANES)
        high = load(scratch.points, origin + (2 * pair + 1) * LANES)
        squares, summed = squares + low * low + high * high, summed + low + high
        packed = floor(low * sign + lift) & splat(np.int32(255)) | floor(high * sign + lift) << splat(np.int32(8))
        store(scratch.fields, pair * LANES, packed)
    return later_energy(squares, summed) if later else squares * splat(np.float32(0.5))


@inlined
def later_energy(squares: Lanes, summed: Lanes) -> Lanes:
    """Gives a later core's energy from the sums of its squares and its means. It undoes the other side's lift."""
    return squares * splat(np.float32(0.5)) + splat(np.float32(LARGEST_BYTE)) * summed


@inlined
def allowances(coding: Coding, slack: Lanes, line: Lanes, share: Lanes) -> tuple[Lanes, Lanes]:
    """Gives ALLOWANCE and KEPT for a slack e, as (t - e)² >= (1 - f)(t² - e² / f) for any f. See numpy/blocks.py."""
    tightest, most_short = (
        slack + narrow(splat(coding.tight_at) / maximum(share, splat(0.3))),
        splat(np.float32(UNUSABLE)),
    )
    allowance = line * splat(np.float32(1 / 8)) + slack * tightest * splat(np.float32(0.5)) + splat(np.float32(2))
    return minimum(allowance, most_short), most_short * ((tightest - slack) / tightest)


@inlined
def _describe(series: Prepared, coding: Coding, scratch: _Scratch, later: bool, row: int) -> None:
    """Fills the fields of the entries that begin at this row of their spans."""
    stride, width, zero = coding.stride if later else 1, coding.means * LANES, splat(0.0)
    noise, most, root = load(scratch.facts, NOISE), load(scratch.facts, MOST), splat(math.sqrt(series.window))
    is_quick, level = later and series.normalize, zero
    for shift in range(stride if is_quick else 0):
        level = maximum(absolute(_mean_sum(coding, scratch, row + shift)), level)
    noise += level * splat(3 * EPS32 * math.sqrt(coding.means / coding.pool))  # The sums were rounded to float32.
    flat = where_below(zero, most, maximum(splat(FLAT_CORE) * root * load(scratch.facts, LEAST) - noise, zero), zero)
    norm, error = splat(math.inf), zero
    for shift in range(stride):
        if is_quick:
            own = _quick_point(coding, scratch, row + shift, flat, shift)
        else:
            own = _point(series, coding, scratch, row + shift, flat, shift)
        norm, doubt = minimum(own, norm), (noise + noise) / (own + splat(1e-300))
        error = maximum(where_below(own, flat, zero, doubt), error)  # A core that is surely flat is exact.
    share = minimum(splat(SHARE_DISCOUNT) * maximum(norm - noise, zero) / (root * most), splat(1.0))
    if not series.normalize:
        share, error = splat(1.0), noise
    line, straying = _straying(scratch.points, width, stride, row == 0)
    energy, first = _pack_bytes(scratch, stride * width, coding.means // 2, later), width // 2
    usable, none = narrow(where_below(zero, most, splat(1.0), zero)), splat(np.float32(0))
    if not later:
        energy = where_below(none, usable, energy, splat(np.float32(UNUSABLE_ENERGY)))
    # Halves are rounded up. A sum that fell below 0 would wrap round to the farthest distance of all.
    store(scratch.fields, first + ENERGY * LANES, floor(energy + splat(np.float32(0.5))))
    stored = where_below(zero, most, share * splat(32767.0), splat(float(UNUSABLE)))
    store(scratch.fields, first + SHARE * LANES, floor(stored))
    if later:
        slack = straying + narrow(splat(coding.rounding) + minimum(error * splat(coding.zoom), splat(1e6)))
        allowance, kept = allowances(coding, slack, line, share)
        store(scratch.fields, first + ALLOWANCE * LANES, floor(allowance))
        store(scratch.fields, first + KEPT * LANES, floor(kept))


@kernel
def fill_cores(
    series: Prepared, coding: Coding, cores: Cores, later: bool, span: int, low: int, high: int, scratch: _Scratch
) -> None:
    """Items low to high. An item is sixteen spans of one dimension."""
    _, dims, fields, group = cores.data.shape
    stride, last = coding.stride if later else 1, len(cores.starts) - 1
    shared = max(1, min(span, coding.rows // (16 * stride)))  # So many entries have nearly the same windows.
    for item in range(low, high):
        dim, first = item % dims, item // dims * LANES * span
        _copy_spans(series, dim, cores.starts, first, span, scratch)
        _running_sums(series, dim, scratch)
        if later and series.normalize:
            _pool_sums(coding, scratch)
        for place in range(min(span, last + 1 - first)):
            lanes = min(LANES, (last - first - place) // span + 1)
            for lane in range(0 if place % shared else lanes):
                start = at(cores.starts, first + lane * span + place)
                _deviations(series, dim, start - coding.rows + 1, start + shared * stride, lane, scratch.facts)
            _describe(series, coding, scratch, later, place * stride)
            for lane in range(lanes):
                entry = first + lane * span + place
                slot = ((entry & -group) * dims + dim * group) * fields + (entry & group - 1)
                for field in range(fields):
                    put(cores.data, slot + field * group, at(scratch.fields, field * LANES + lane))
