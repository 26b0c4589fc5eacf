"""Sixteen Fourier transforms at once, one in each lane.

The naive loop is y[k] = Σ x[j] exp(2πi jk / length). This is the usual recurrence, in which four transforms of a
quarter of the length make one, run from bit-reversed order.

A library transform spends most of its time moving short rows in and out of its vectors. Here the blocks stay in their
lanes from cutting to quantising, which makes a hash about three times cheaper. Only keys.py reads and writes them.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.cpu.jit.compiler import helper, inlined
from momenti_gpu.backends.cpu.jit.records import by_reference
from momenti_gpu.backends.cpu.jit.simd import LANES, Lanes, at, load, splat, store
from momenti_gpu.problem.arrays import Array

POINT = 2 * LANES  # A point has so many floats: the real parts, then the imaginary ones.
CACHED_POINTS = 128  # The early stages finish this many points while they are in the first cache.


@by_reference
class Transform(NamedTuple):
    """The tables that a transform of one length reads."""

    reversed: Array  # Each point has its bit-reversed index here.
    roots: Array  # These are the (length, 2) roots of unity.
    ones: Array  # This filter changes nothing, and has the axes of a round's filters.


@lru_cache(maxsize=2)
def plan_transform(length: int) -> Transform:
    """Prepares the transform for a length that is a power of two."""
    order = np.zeros(1, np.int32)
    while len(order) < length:
        order = np.concatenate([2 * order, 2 * order + 1])
    roots = np.exp(2j * np.pi * np.arange(length) / length).astype(np.complex64)
    return Transform(order, roots.view(np.float32), np.ones((1, 1, length), np.complex64).view(np.float32))


@inlined
def times(data: Array, slot: int, factors: Array, index: int) -> tuple[Lanes, Lanes]:
    """Multiplies the point at `slot` by the complex number factors[index]."""
    x, y = load(data, slot), load(data, slot + LANES)
    u, v = splat(at(factors, 2 * index)), splat(at(factors, 2 * index + 1))
    return x * u - y * v, x * v + y * u


@inlined
def _merge_four(data: Array, low: int, high: int, size: int, roots: Array, turn: int) -> None:
    """Joins each four transforms of `size` points. Bit reversal leaves them in the order 0, 2, 1, 3."""
    gap, first = size * POINT, low
    while first < high:
        for index in range(size):
            slot = (first + index) * POINT
            x1, y1 = times(data, slot + 2 * gap, roots, index * turn)
            x3, y3 = times(data, slot + 3 * gap, roots, 3 * index * turn)
            odd_x, odd_y, turned_x, turned_y = x1 + x3, y1 + y3, y3 - y1, x1 - x3
            x2, y2 = times(data, slot + gap, roots, 2 * index * turn)
            x0 = load(data, slot)
            even, apart = x0 + x2, x0 - x2
            store(data, slot, even + odd_x)
            store(data, slot + gap, apart + turned_x)
            store(data, slot + 2 * gap, even - odd_x)
            store(data, slot + 3 * gap, apart - turned_x)
            slot += LANES
            y0 = load(data, slot)
            even, apart = y0 + y2, y0 - y2
            store(data, slot, even + odd_y)
            store(data, slot + gap, apart + turned_y)
            store(data, slot + 2 * gap, even - odd_y)
            store(data, slot + 3 * gap, apart - turned_y)
        first += 4 * size


@inlined
def _first_stage(data: Array, slot: int, spectra: Array, filters: Array, point: int, is_pair: bool) -> None:
    """Multiplies two points, or four, by the filter's, and joins them. This stage turns nothing by a root."""
    x0, y0 = times(spectra, slot, filters, point)
    x1, y1 = times(spectra, slot + POINT, filters, point + 1)
    x0, x1, y0, y1 = x0 + x1, x0 - x1, y0 + y1, y0 - y1
    if not is_pair:
        x2, y2 = times(spectra, slot + 2 * POINT, filters, point + 2)
        x3, y3 = times(spectra, slot + 3 * POINT, filters, point + 3)
        x2, y2, x3, y3 = x2 + x3, y2 + y3, y3 - y2, x2 - x3
        store(data, slot + 2 * POINT, x0 - x2)
        store(data, slot + 2 * POINT + LANES, y0 - y2)
        store(data, slot + 3 * POINT, x1 - x3)
        store(data, slot + 3 * POINT + LANES, y1 - y3)
        x0, y0, x1, y1 = x0 + x2, y0 + y2, x1 + x3, y1 + y3
    store(data, slot, x0)
    store(data, slot + LANES, y0)
    store(data, slot + POINT, x1)
    store(data, slot + POINT + LANES, y1)


@helper
def transform(points: Array, filters: Array, first: int, plan: Transform, out: Array) -> None:
    """Computes y[k] = Σ x[j] f[j] exp(2πi jk / length), with f from filters[first]. Both are in bit-reversed order."""
    length = len(plan.reversed)
    smallest = 4 if length & 0x55555555 else 2
    block = min(length, CACHED_POINTS * 2 // smallest)
    for high in range(block, length + 1, block):
        for point in range(high - block, high, smallest):
            _first_stage(out, point * POINT, points, filters, first + point, smallest == 2)
        # Each stage runs as soon as its points are ready, and so while they are still in some cache.
        size, turn = smallest, length // (4 * smallest)
        while high & (4 * size - 1) == 0:
            _merge_four(out, high - max(block, 4 * size), high, size, plan.roots, turn)
            size, turn = 4 * size, turn >> 2


@helper
def make_spectra(values: Array, plan: Transform, scratch: Array, spectra: Array) -> None:
    """Turns (length, LANES) real values into what `transform` takes, with a filter, to give their products with it."""
    length = len(plan.reversed)
    for point in range(length):
        store(spectra, point * POINT, load(values, at(plan.reversed, point) * LANES))
        store(spectra, point * POINT + LANES, splat(np.float32(0)))
    transform(spectra, plan.ones, np.int64(0), plan, scratch)
    for point in range(length):  # Both transforms turn one way, so the spectrum is mirrored.
        mirrored = (-at(plan.reversed, point) & length - 1) * POINT
        store(spectra, point * POINT, load(scratch, mirrored))
        store(spectra, point * POINT + LANES, load(scratch, mirrored + LANES))
