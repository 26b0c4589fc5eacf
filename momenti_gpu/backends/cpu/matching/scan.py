"""Where one shape gains.

The naive loop is

    for each start, length and dimension:
        total[start, length] += gain(window at start, shape at length)

and this is that loop, as the windows are short. Sixteen neighbouring starts take a lane each. Their windows are read
once for all lengths, whose sums go on from one to the next, and they meet the shapes four lengths at a time. A thread
takes a slab of starts, and writes the best gain and length of each.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.cpu.jit.compiler import inlined, kernel
from momenti_gpu.backends.cpu.jit.simd import (
    LANES,
    Lanes,
    at,
    load,
    maximum,
    splat,
    sqrt,
    store,
    unless_nan,
    where_below,
)
from momenti_gpu.backends.cpu.jit.workers import Workers, spans
from momenti_gpu.backends.units import QUIET_POWER, Gains, Scan, Terms
from momenti_gpu.problem.arrays import Array

TOGETHER = 4  # The products at so many lengths stay in registers.
SLAB_VALUES = 1 << 16
START_BYTES = 48  # A start's gain takes so many, with the copy that joining the slabs makes.
TERMS = len(Terms._fields)
LEAST_VARIANCE, CONSTANT, CORRELATION, PRODUCT, LEVEL, POWER, FLOOR = range(2, TERMS)


class Asked(NamedTuple):
    """A unit, in float32."""

    shapes: Array  # They are (dims, lengths, longest).
    lengths: Array
    weights: Array
    costs: Array
    terms: Array  # They are (dims, TERMS).
    kept_level: np.float32
    evens_sizes: bool
    too_few: np.float32  # More than this share of the dimensions must have no gap.


def scan(values: Array, unit: Scan) -> Gains:
    """Runs one unit on (D, rows) values, in the caller's thread."""
    count, longest = len(unit.starts), int(unit.lengths[-1])
    padded = count + unit.block + LANES
    asked = Asked(
        np.ascontiguousarray(unit.shapes, np.float32), unit.lengths.astype(np.int64), unit.weights.astype(np.float32),
        unit.costs.astype(np.float32), np.array(unit.terms, np.float32).T.copy(), np.float32(unit.kept_level),
        unit.evens_sizes, np.float32((unit.fewest_dims - 0.5) / len(unit.dims)),
    )  # fmt: skip
    rooms, best, choices = np.zeros((3, padded), np.float32)
    rooms[:count] = unit.rooms()
    steps, sums = np.empty(LANES * longest, np.float32), np.empty((3, len(unit.lengths) + TOGETHER, LANES), np.float32)
    best_lengths(unit.scaled(values, padded + longest), count, asked, rooms, steps, *sums, best, choices)
    return Gains.of_blocks(unit, best[: count + -count % unit.block], choices)


def scan_in_slabs(values: Array, unit: Scan, workers: Workers) -> Gains:
    """Runs one unit on the threads."""
    slab = -(-SLAB_VALUES // (len(unit.dims) * unit.block)) * unit.block
    slabs = [replace(unit, starts=range(*span)) for span in spans(unit.starts.start, unit.starts.stop, slab)]
    return Gains.joined(workers.map(lambda _, own: scan(values, own), slabs))


@inlined
def _gain(asked: Asked, dim: int, product: Lanes, variance: Lanes, mean: Lanes) -> Lanes:
    """Gives what sixteen windows gain in one dimension."""
    terms, own, one = asked.terms, dim * TERMS, splat(np.float32(1))
    level = splat(asked.kept_level) * mean
    power = variance + level * level
    squared = one / sqrt(power + splat(np.float32(QUIET_POWER))) if asked.evens_sizes else one
    gain = splat(at(terms, own + CONSTANT)) + splat(at(terms, own + CORRELATION)) * product / sqrt(variance)
    gain += sqrt(squared) * (splat(at(terms, own + PRODUCT)) * product + splat(at(terms, own + LEVEL)) * level)
    gain -= splat(at(terms, own + POWER)) * squared * power
    floor = splat(at(terms, own + FLOOR))
    return where_below(splat(at(terms, own + LEAST_VARIANCE)), variance, maximum(gain, floor), floor)


@inlined
def _multiply(asked: Asked, dim: int, steps: Array, products: Array) -> None:
    """Writes the products of sixteen windows with one dimension's shape at each length."""
    shapes, (_, count, longest) = asked.shapes, asked.shapes.shape
    for first in range(0, count, TOGETHER):
        row, last = (dim * count + first) * longest, min(TOGETHER, count - first) - 1
        second, third, fourth = row + min(1, last) * longest, row + min(2, last) * longest, row + last * longest
        a = b = c = d = splat(np.float32(0))
        for index in range(at(asked.lengths, first + last)):
            lanes = load(steps, index * LANES)
            a += lanes * splat(at(shapes, row + index))
            b += lanes * splat(at(shapes, second + index))
            c += lanes * splat(at(shapes, third + index))
            d += lanes * splat(at(shapes, fourth + index))
        store(products, first * LANES, a)
        store(products, (first + 1) * LANES, b)
        store(products, (first + 2) * LANES, c)
        store(products, (first + 3) * LANES, d)


@kernel
def best_lengths(
    values: Array, count: int, asked: Asked, rooms: Array, steps: Array, products: Array, totals: Array, whole: Array,
    best: Array, choices: Array,
) -> None:  # fmt: skip
    """Writes the best gain at each start, and the index of its length. `steps` to `whole` are scratch."""
    (dims, pitch), lengths, zero = values.shape, asked.lengths, splat(np.float32(0))
    for first in range(0, count, LANES):
        for choice in range(len(lengths)):
            store(totals, choice * LANES, zero)
            store(whole, choice * LANES, zero)
        for dim in range(dims):
            origin = dim * pitch + first
            head, sums, squares, before = load(values, origin), zero, zero, 0
            for index in range(at(lengths, len(lengths) - 1)):  # A gap must not spoil the lengths that end before it.
                store(steps, index * LANES, unless_nan(load(values, origin + index) - head, zero))
            _multiply(asked, dim, steps, products)
            for choice in range(len(lengths)):
                length, place = at(lengths, choice), choice * LANES
                for index in range(before, length):
                    step = load(values, origin + index) - head
                    sums += step
                    squares += step * step
                before, share = length, splat(np.float32(1 / length))
                mean, gap = sums * share, sums * zero  # The latter is NaN where there is a gap, and else 0.
                gain = _gain(asked, dim, load(products, place), squares * share - mean * mean, head + mean)
                store(totals, place, load(totals, place) + unless_nan(gain + gap, zero))
                store(whole, place, load(whole, place) + unless_nan(splat(np.float32(1)) + gap, zero))
        most, chosen, room = zero, zero, load(rooms, first)
        for choice in range(len(lengths)):
            share = load(whole, choice * LANES) / splat(np.float32(dims))
            total = splat(at(asked.weights, choice)) * load(totals, choice * LANES) / share
            total = where_below(splat(asked.too_few), share, total - splat(at(asked.costs, choice)), zero)
            total = where_below(room, splat(np.float32(at(lengths, choice))), zero, total)
            most, chosen = maximum(total, most), where_below(most, total, splat(np.float32(choice)), chosen)
        store(best, first, most)
        store(choices, first, chosen)
