"""The windows most like some shapes.

The naive loop is

    for each shape, start and dimension:
        total[shape, start] += max(weight * worth(correlation(window at start, shape)) - toll, 0)

and this is that loop, as the windows are short. Sixteen neighbouring windows are normalised once, a window to a lane,
and then meet the shapes four at a time. A thread takes a slab of starts: `add_worth` reads the values and writes the
totals, and `best_of_blocks` reads those.
"""

import math
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.cpu.jit.compiler import inlined, kernel
from momenti_gpu.backends.cpu.jit.simd import (
    LANES,
    Lanes,
    aligned,
    at,
    load,
    maximum,
    minimum,
    narrow,
    put,
    splat,
    sqrt,
    store,
)
from momenti_gpu.backends.cpu.jit.workers import Workers, spans
from momenti_gpu.backends.cpu.windows import Prepared, padded
from momenti_gpu.backends.units import SOFTENING, Likeness, Shortlist
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job

TOGETHER = 4  # The sums of so many shapes stay in registers.
SLAB_CELLS = 1 << 17  # A thread takes so many shapes times starts at once.
BLOCK_BYTES = 40  # A block's best takes so many, with the copies that choosing among them makes.


class Shapes(NamedTuple):
    """Those of a unit, with the dimension first, and filled up to a multiple of TOGETHER."""

    values: Array  # (D, shapes, w) float32
    weights: Array  # (D, shapes) float32
    levels: Array  # (D, shapes) float64, as is the next
    scales: Array
    toll: float


def likeness(job: Job, series: Prepared, unit: Likeness, workers: Workers) -> Shortlist:
    """Runs one unit."""
    count = len(unit.shapes)

    def arranged(array: Array, dtype: type) -> Array:
        filled: Array = np.zeros((job.dims, count + -count % TOGETHER, *array.shape[2:]), dtype)
        filled[:, :count] = array.swapaxes(0, 1)
        return filled

    shapes = Shapes(
        arranged(unit.shapes, np.float32), arranged(unit.weights, np.float32), arranged(unit.levels, np.float64),
        arranged(unit.scales, np.float64), float(unit.toll),
    )  # fmt: skip
    best = Shortlist(np.empty((count, unit.blocks), np.float32), np.empty((count, unit.blocks), np.int32))
    dims = np.flatnonzero(unit.weights.any(axis=0))

    def run_slab(worker: int, span: tuple[int, int]) -> None:
        low, high = span
        totals = np.zeros((shapes.weights.shape[1], padded(high - low) | LANES), np.float32)
        add_worth(series, dims, low, high - low, shapes, aligned(LANES * job.window), totals)
        best_of_blocks(totals, low, high - low, unit.block, (low - unit.starts.start) // unit.block, best)

    slab = -(-min(SLAB_CELLS // count, len(unit.starts) // (2 * workers.threads) + 1) // unit.block) * unit.block
    workers.map(run_slab, spans(unit.starts.start, unit.starts.stop, max(slab, unit.block)))
    return best.best(unit.keep)


@inlined
def _add(
    series: Prepared, shapes: Shapes, shape: int, correlation: Lanes, mean: Lanes, std: Lanes, totals: Array, place: int
) -> None:
    """Adds what sixteen windows are worth to one shape. NaN, as of an unusable window, counts as 0."""
    zero, one = splat(np.float32(0)), splat(np.float32(1))
    if not series.normalize:
        scale = splat(at(shapes.scales, shape))
        ratio, gap = narrow(std / scale), narrow((mean - splat(at(shapes.levels, shape))) / scale)
        correlation = ((correlation + correlation) * ratio - gap * gap) / (one + ratio * ratio)
    correlation = minimum(maximum(correlation, zero), one)
    told = correlation * correlation * splat(np.float32(1 / (1 + SOFTENING)))
    rest = one - told
    weight = splat(np.float32(3) * at(shapes.weights, shape))
    gain = weight * told / (one + rest + splat(np.float32(4)) * sqrt(rest)) - splat(np.float32(shapes.toll))
    store(totals, place, load(totals, place) + maximum(gain, zero))


@kernel
def add_worth(
    series: Prepared, dims: Array, low: int, count: int, shapes: Shapes, scratch: Array, totals: Array
) -> None:
    """Adds up `totals`, which is (shapes, starts from `low`)."""
    window, (queries, pitch) = series.window, totals.shape
    for dim in dims:
        for first in range(0, count, LANES):
            origin = dim * series.values.shape[1] + low + first
            head, std, sums = load(series.values, origin), load(series.std, origin), splat(0.0)
            scale = std / std / (std * splat(math.sqrt(window)))  # It is NaN where unusable.
            for index in range(window):
                value = load(series.values, origin + index) - head
                sums += value
                store(scratch, index * LANES, narrow(value * scale))
            mean = head + sums / splat(np.float64(window))
            for query in range(0, queries, TOGETHER):
                shape, place = dim * queries + query, query * pitch + first
                weights, row = shapes.weights, shape * window
                if at(weights, shape) + at(weights, shape + 1) + at(weights, shape + 2) + at(weights, shape + 3) == 0:
                    continue
                a = b = c = d = splat(np.float32(0))
                for index in range(window):
                    lanes = load(scratch, index * LANES)
                    a += lanes * splat(at(shapes.values, row + index))
                    b += lanes * splat(at(shapes.values, row + window + index))
                    c += lanes * splat(at(shapes.values, row + 2 * window + index))
                    d += lanes * splat(at(shapes.values, row + 3 * window + index))
                _add(series, shapes, shape, a, mean, std, totals, place)
                _add(series, shapes, shape + 1, b, mean, std, totals, place + pitch)
                _add(series, shapes, shape + 2, c, mean, std, totals, place + 2 * pitch)
                _add(series, shapes, shape + 3, d, mean, std, totals, place + 3 * pitch)


@kernel
def best_of_blocks(totals: Array, low: int, count: int, block: int, first_block: int, out: Shortlist) -> None:
    """Writes the highest total of each block, and its start."""
    queries, blocks = out.worth.shape
    for query in range(queries):
        row, place = query * totals.shape[1], query * blocks + first_block
        for first in range(0, count, block):
            best, most = first, at(totals, row + first)
            for index in range(first + 1, min(first + block, count)):
                value = at(totals, row + index)
                best, most = (index if value > most else best), max(value, most)
            put(out.worth, place, most)
            put(out.starts, place, low + best)
            place += 1
