"""Where one shape gains.

The naive loop is

    for each start, length and dimension:
        total[start, length] += gain(window at start, shape at length)

and this is that loop, as the windows are short. Neighbouring starts take a lane each. Their windows are read once for
all lengths, whose sums go on from one to the next, and they meet the shapes four lengths at a time. A thread takes a
slab of starts, and writes the best gain and length of each of its blocks.
"""

from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.cpu.jit.compiler import helper, inlined, kernel
from momenti_gpu.backends.cpu.jit.floats import Floats
from momenti_gpu.backends.cpu.jit.records import by_reference
from momenti_gpu.backends.cpu.jit.simd import (
    LANES,
    PAIRED,
    Lanes,
    aligned,
    at,
    count_lanes,
    lanes_at_most,
    load,
    load_paired,
    maximum,
    minimum,
    narrow,
    put,
    splat,
    splat_paired,
    sqrt,
    store,
    unless_nan,
    where_below,
)
from momenti_gpu.backends.cpu.jit.workers import Workers, spans
from momenti_gpu.backends.units import FARTHEST, QUIET_POWER, Gains, Scan, Terms
from momenti_gpu.problem.arrays import Array

TOGETHER = 4  # The products at so many lengths stay in registers.
SLAB_VALUES = 1 << 16
SHARED_GAINS = 100_000  # Fewer gains than this take less time than waking a thread for them.
START_BYTES = 48  # A start's gain takes so many, with the copy that joining the slabs makes.
TERMS = len(Terms._fields)
CENTRE, FACTOR, LEAST_VARIANCE, CONSTANT, CORRELATION, PRODUCT, LEVEL, POWER, FLOOR = range(TERMS)
# The scratch has a vector for each of these at each length, and then one for each point of a window.
TOTAL, WHOLE, SUM, SQUARES, PRODUCTS, KINDS = range(6)


@by_reference
class Asked(NamedTuple):
    """A unit, with its series."""

    values: Floats
    dims: Array
    shapes: Array
    lengths: Array
    weights: Array
    costs: Array
    terms: Array  # They are (TERMS, dims).
    runs: Array
    block: int
    kept_level: float
    evens_sizes: bool
    fewest_dims: int


def scan(values: Array, unit: Scan, workers: Workers) -> Gains:
    """Runs one unit on (D, rows) values."""
    (dims, _, longest), block = unit.shapes.shape, int(unit.block)
    asked = Asked(
        values, np.array(unit.dims, np.int64), np.ascontiguousarray(unit.shapes, np.float32),
        np.array(unit.lengths, np.int64), np.array(unit.weights, np.float32), np.array(unit.costs, np.float32),
        np.array(unit.terms, np.float64), np.ascontiguousarray(unit.runs, np.int64), block, float(unit.kept_level),
        bool(unit.evens_sizes), int(unit.fewest_dims),
    )  # fmt: skip

    def run(_: int, span: tuple[int, int]) -> Gains:
        count = span[1] - span[0]
        scaled = np.empty((dims, count + longest + 2 * PAIRED), np.float32)
        scratch, blocks = aligned((KINDS * (len(unit.lengths) + TOGETHER) + longest) * PAIRED), -(-count // block)
        starts, lengths, gains = np.empty(blocks, np.int64), np.empty(blocks, np.int64), np.empty(blocks, np.float32)
        kept = best_lengths(asked, span[0], count, scaled, scratch, starts, lengths, gains)
        return Gains(starts[:kept].copy(), lengths[:kept].copy(), gains[:kept].copy())

    shares = min(workers.threads, len(unit.starts) * dims * (len(unit.lengths) + TOGETHER) // SHARED_GAINS)
    slab = -(-min(SLAB_VALUES // dims + 1, -(-len(unit.starts) // max(1, shares))) // block) * block
    if slab >= len(unit.starts):
        return run(0, (unit.starts.start, unit.starts.stop))
    return Gains.joined(workers.map(run, spans(unit.starts.start, unit.starts.stop, slab)))


@kernel
def best_lengths(
    asked: Asked, origin: int, count: int, scaled: Array, scratch: Array, starts: Array, lengths: Array, gains: Array
) -> int:
    """Tries so many starts from `origin` on. Fills the last three for the blocks that gain, and counts those."""
    runs, kept, block = asked.runs, 0, -1
    for run in range(len(runs)):
        low, high = max(at(runs, 3 * run) - origin, 0), min(at(runs, 3 * run + 1) - origin, count)
        if run + 1 < len(runs):
            high = min(high, at(runs, 3 * run + 3) - origin)
        if low >= high:
            continue
        _scale(asked, origin, low, high + asked.shapes.shape[2] + PAIRED, scaled)
        for first in range(low, high, PAIRED):
            if not _try_lengths(asked, scaled, first, at(runs, 3 * run + 2) - origin - first, scratch):
                continue
            for lane in range(min(PAIRED, high - first)):
                gain = at(scratch, lane)
                if gain > 0:
                    is_new = (first + lane) // asked.block > block
                    kept, block = kept + is_new, (first + lane) // asked.block
                    if is_new or gain > at(gains, kept - 1):
                        put(starts, kept - 1, origin + first + lane)
                        put(lengths, kept - 1, int(at(scratch, PAIRED + lane)))
                        put(gains, kept - 1, gain)
    return kept


@helper
def _scale(asked: Asked, first: int, low: int, high: int, scaled: Array) -> None:
    """Writes these values as the terms take them. Past the end of the series they are gaps."""
    values, dims, rows = asked.values, len(asked.dims), asked.values.shape[1]
    lowest, highest, end = splat(-FARTHEST), splat(FARTHEST), min(high, rows - first)
    for dim in range(dims):
        origin, target = at(asked.dims, dim) * rows + first, dim * scaled.shape[1]
        centre, factor = splat(at(asked.terms, CENTRE * dims + dim)), splat(at(asked.terms, FACTOR * dims + dim))
        index = low
        while index < high:
            is_vector = index + LANES <= end
            if is_vector:
                lanes = load(values, origin + index)
            else:
                lanes = splat(at(values, origin + index) if index < end else np.nan)
            store(scaled, target + index, narrow(minimum(highest, maximum(lowest, (lanes - centre) * factor))))
            index += LANES if is_vector else 1


@inlined
def _all(number: float) -> Lanes:
    """Puts a number in every lane."""
    return splat_paired(np.float32(number))


@helper
def _try_lengths(asked: Asked, scaled: Array, first: int, room: int, scratch: Array) -> bool:
    """Says whether any lane gains. Leaves the best gain of each in the first vector, and its length in the second."""
    lengths, dims, zero = asked.lengths, len(asked.dims), _all(0.0)
    for place in range(0, len(lengths) * KINDS * PAIRED, KINDS * PAIRED):
        store(scratch, place + TOTAL * PAIRED, zero)
        store(scratch, place + WHOLE * PAIRED, zero)
    for dim in range(dims):
        origin = dim * scaled.shape[1] + first
        if _read(asked, scaled, origin, scratch):
            _multiply(asked, dim, scratch)
        _add_gains(asked, dim, load_paired(scaled, origin), scratch)
    for lane in range(PAIRED):
        put(scratch, SUM * PAIRED + lane, room - lane)
    most, chosen, rooms = zero, zero, load_paired(scratch, SUM * PAIRED)
    for choice in range(len(lengths)):
        place, length = choice * KINDS * PAIRED, _all(float(at(lengths, choice)))
        whole = load_paired(scratch, place + WHOLE * PAIRED)
        total = splat_paired(at(asked.weights, choice) * np.float32(dims)) * load_paired(scratch, place) / whole
        total = where_below(whole, _all(float(asked.fewest_dims)), zero, total - splat_paired(at(asked.costs, choice)))
        total = where_below(rooms, length, zero, total)
        most, chosen = maximum(total, most), where_below(most, total, length, chosen)
    store(scratch, 0, most)
    store(scratch, PAIRED, chosen)
    return count_lanes(lanes_at_most(most, zero)) < PAIRED


@inlined
def _read(asked: Asked, scaled: Array, origin: int, scratch: Array) -> bool:
    """Writes the windows less their first values, and their sums at each length. Says whether any is not flat."""
    lengths, head, zero = asked.lengths, load_paired(scaled, origin), _all(0.0)
    steps, sums, squares, before = (len(lengths) + TOGETHER) * KINDS * PAIRED, zero, zero, 0
    for choice in range(len(lengths)):
        for index in range(before, at(lengths, choice)):
            step = load_paired(scaled, origin + index) - head
            sums += step
            squares += step * step
            # A gap must not spoil the lengths that end before it.
            store(scratch, steps + index * PAIRED, unless_nan(step, zero))
        before = at(lengths, choice)
        store(scratch, (choice * KINDS + SUM) * PAIRED, sums)
        store(scratch, (choice * KINDS + SQUARES) * PAIRED, squares)
    return count_lanes(lanes_at_most(squares, zero)) < PAIRED


@inlined
def _multiply(asked: Asked, dim: int, scratch: Array) -> None:
    """Writes the products of the windows with one dimension's shape at each length."""
    shapes, (_, count, longest) = asked.shapes, asked.shapes.shape
    steps = (count + TOGETHER) * KINDS * PAIRED
    for first in range(0, count, TOGETHER):
        row, last = (dim * count + first) * longest, min(TOGETHER, count - first) - 1
        second, third, fourth = row + min(1, last) * longest, row + min(2, last) * longest, row + last * longest
        a = b = c = d = _all(0.0)
        for index in range(at(asked.lengths, first + last)):
            lanes = load_paired(scratch, steps + index * PAIRED)
            a += lanes * splat_paired(at(shapes, row + index))
            b += lanes * splat_paired(at(shapes, second + index))
            c += lanes * splat_paired(at(shapes, third + index))
            d += lanes * splat_paired(at(shapes, fourth + index))
        place = (first * KINDS + PRODUCTS) * PAIRED
        store(scratch, place, a)
        store(scratch, place + KINDS * PAIRED, b)
        store(scratch, place + 2 * KINDS * PAIRED, c)
        store(scratch, place + 3 * KINDS * PAIRED, d)


@inlined
def _add_gains(asked: Asked, dim: int, head: Lanes, scratch: Array) -> None:
    """Adds what the windows gain in one dimension to their totals, and counts those that have no gap."""
    terms, dims, zero, one = asked.terms, len(asked.dims), _all(0.0), _all(1.0)
    least, floor = _all(at(terms, LEAST_VARIANCE * dims + dim)), _all(at(terms, FLOOR * dims + dim))
    constant, by_correlation = _all(at(terms, CONSTANT * dims + dim)), _all(at(terms, CORRELATION * dims + dim))
    by_product, by_level = _all(at(terms, PRODUCT * dims + dim)), _all(at(terms, LEVEL * dims + dim))
    by_power = _all(at(terms, POWER * dims + dim))
    for choice in range(len(asked.lengths)):
        place, share = choice * KINDS * PAIRED, _all(1 / at(asked.lengths, choice))
        mean, product = (
            load_paired(scratch, place + SUM * PAIRED) * share,
            load_paired(scratch, place + PRODUCTS * PAIRED),
        )
        variance = load_paired(scratch, place + SQUARES * PAIRED) * share - mean * mean
        level, gap = _all(asked.kept_level) * (head + mean), mean * zero  # The latter is NaN at a gap, and else 0.
        power, deviation = variance + level * level, sqrt(variance)
        root = sqrt(sqrt(power + _all(QUIET_POWER))) if asked.evens_sizes else one
        inverse = one / (root * deviation)  # One division serves for both.
        evening = inverse * deviation
        gain = constant + by_correlation * product * inverse * root
        gain += evening * (by_product * product + by_level * level - by_power * evening * power)
        gain = where_below(least, variance, maximum(gain, floor), floor)
        store(scratch, place, load_paired(scratch, place) + unless_nan(gain + gap, zero))
        store(
            scratch, place + WHOLE * PAIRED, load_paired(scratch, place + WHOLE * PAIRED) + unless_nan(one + gap, zero)
        )
