"""Verification: a float32 screen that abandons early, then the definition in float64.

The naive form computes a pair's D distances, sums the d smallest, and compares that with the threshold. Here each
dimension holds a lower bound, at first 0 or what the sweep knows. While the sum of the d smallest bounds is within the
threshold, those dimensions are looked at more closely: screened, and at last computed exactly. So most pairs fail after
a part of a few windows, and one that passes has exact distances in the dimensions that count.

Rounds and tiles both end here. A thread reads the values and deviations, and writes only to its own `Collector`.
"""

import math
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.units import Thresholds, lowest, make_pairs
from momenti_gpu.problem.arrays import Array

from .compiler import helper, inlined, kernel
from .simd import LANES, Lanes, at, keep_first, load, narrow, put, splat, splat_like, total, widen
from .windows import Prepared, count_up_to

BOUNDED, SCREENED, EXACT = range(3)  # how well a dimension's distance is known
PASSES = 4
LONG_WINDOW = 512  # below this, looking whether to stop costs more than reading on


class Collector(NamedTuple):
    """One thread's best pairs, as a max-heap for each list, with its scratch space."""

    n_dims: Array
    edges: Array
    levels: Array
    highest: Array
    widest: float
    capacity: Array
    sizes: Array
    heaps: Array  # (lists, capacity, 3): distance, a, b
    limits: Array
    each: Array
    states: Array
    agreed: Array
    ranked: Array
    scratch: Array


def new_collector(series: Prepared, thresholds: Thresholds) -> Collector:
    """An empty one."""
    dims, lists = len(series.values), len(thresholds.n_dims)

    def own(count: int, dtype: type = np.float64) -> Array:
        return np.zeros(count + 128, dtype)[64 : 64 + count]  # shares no cache line with another thread's

    return Collector(
        np.array(thresholds.n_dims),
        thresholds.edges,
        thresholds.levels,
        thresholds.highest,
        float(thresholds.highest.max()),
        np.array(thresholds.capacity),
        own(lists, np.int64),
        np.empty((lists, max(thresholds.capacity), 3)),
        own(lists),
        own(dims),
        own(dims, np.uint8),
        own(dims, np.int32),
        own(dims + 1),
        own(dims),
    )


def merged(collectors: list[Collector]) -> tuple[Array, ...]:
    """The best pairs of all threads, for each list."""
    return tuple(
        lowest(make_pairs(*np.concatenate([c.heaps[index, : c.sizes[index]] for c in collectors]).T), capacity)
        for index, capacity in enumerate(collectors[0].capacity)
    )


@inlined
def _mean_and_energy(values: Array, origin: int, window: int) -> tuple[float, float]:
    """The mean less the first value, and the sum of squared deviations."""
    first, sums, squares = splat(np.float64(at(values, origin))), splat(0.0), splat(0.0)
    for index in range(0, window, LANES):
        value = widen(load(values, origin + index)) - first
        if window - index < LANES:
            value = keep_first(value, window - index)
        sums += value
        squares += value * value
    mean = total(sums) / window
    return mean, total(squares) - mean * (mean * window)


@helper
def exact(series: Prepared, dim: int, a: int, b: int) -> float:
    """One dimension's distance by the definition, in float64; infinite where either window is unusable."""
    values, window = series.values, series.window
    a += dim * values.shape[1]
    b += dim * values.shape[1]
    if at(series.std, a) == 0 or at(series.std, b) == 0:
        return math.inf
    # Scaling one window to the other, and not both to 1, leaves equal windows at exactly 0.
    first_a = first_b = mean_a = mean_b = 0.0
    ratio = scale = 1.0
    if series.normalize:
        mean_a, energy_a = _mean_and_energy(values, a, window)
        mean_b, energy_b = _mean_and_energy(values, b, window)
        first_a, first_b = np.float64(at(values, a)), np.float64(at(values, b))
        ratio, scale = math.sqrt(energy_a) / math.sqrt(energy_b), math.sqrt(window / energy_a)
    squares = splat(0.0)
    for index in range(0, window, LANES):
        left = widen(load(values, a + index)) - splat(first_a) - splat(mean_a)
        gap = left - (widen(load(values, b + index)) - splat(first_b) - splat(mean_b)) * splat(ratio)
        if window - index < LANES:
            gap = keep_first(gap, window - index)
        squares += gap * gap
    return math.sqrt(total(squares)) * scale


@kernel
def distances(series: Prepared, a: Array, b: Array, out: Array) -> None:
    """Fills `out`, which is (pairs, D)."""
    dims = len(series.values)
    for pair in range(len(a)):
        for dim in range(dims):
            put(out, pair * dims + dim, exact(series, dim, at(a, pair), at(b, pair)))


@inlined
def _gap(series: Prepared, a: int, b: int, firsts: tuple[Lanes, Lanes], scales: tuple[Lanes, Lanes]) -> Lanes:
    """The difference of sixteen scaled values of two windows."""
    left, right = load(series.values, a), load(series.values, b)
    if series.normalize:
        return narrow((left - firsts[0]) * scales[0] - (right - firsts[1]) * scales[1])
    return narrow((left - right) * scales[0])


@inlined
def screen(series: Prepared, dim: int, a: int, b: int, enough: float, likely_far: bool) -> tuple[float, bool]:
    """A lower bound on one dimension's distance, and whether it read the whole window.

    Needs no means: the variance of the difference over any part of the window bounds that over all of it.
    Long windows are read in interleaved passes, since the start of a smooth one says little about the rest.
    """
    values, window = series.values, series.window
    a += dim * values.shape[1]
    b += dim * values.shape[1]
    std_a, std_b = at(series.std, a), at(series.std, b)
    if std_a == 0 or std_b == 0:
        return math.inf, True
    firsts = splat(at(values, a)), splat(at(values, b))
    scales = (
        splat_like(values, 1 / std_a if series.normalize else 1 / series.span),
        splat_like(values, 1 / std_b),
    )
    read = window % LANES
    whole, step = window - read, PASSES * LANES if window >= LONG_WINDOW or likely_far else LANES
    sums = keep_first(_gap(series, a + whole, b + whole, firsts, scales), read)
    squares, first = sums * sums, 0
    while True:
        index = first
        while index < whole:
            gap = _gap(series, a + index, b + index, firsts, scales)
            sums += gap
            squares += gap * gap
            index += step
            read += LANES
        energy = total(squares) * (1 - series.relative_margin)
        if series.normalize:
            drift = np.float64(total(sums))
            bound = math.sqrt(max(energy - drift * drift / read, 0.0)) - series.absolute_margin
        else:
            bound = math.sqrt(max(energy - 1e-30, 0.0)) * series.span
        if bound > enough or read == window:
            return max(bound, 0.0), read == window
        first += LANES


@inlined
def _insert(ranked: Array, low: int, count: int, most: int, value: float) -> int:
    """Keeps ranked[low:most] as the smallest values seen, ascending. Returns the new count."""
    if count == most and (most == low or value >= at(ranked, most - 1)):
        return count
    slot = min(count, most - 1)
    while slot > low and at(ranked, slot - 1) > value:
        put(ranked, slot, at(ranked, slot - 1))
        slot -= 1
    put(ranked, slot, value)
    return min(count + 1, most)


@helper
def may_pass(included: Array, each: Array, n_dims: Array, limits: Array, ranked: Array) -> bool:
    """Whether these distances fit any list. Leaves the sum of d in ranked[d - 1], and the last chosen in ranked[D]."""
    most, low = at(n_dims, len(n_dims) - 1), 0
    for dim in range(len(each)):
        if at(included, dim):
            put(ranked, low, at(each, dim))
            low += 1
    count = low
    for dim in range(len(each)):
        if not at(included, dim):
            count = _insert(ranked, low, count, most, at(each, dim))
    put(ranked, len(each), at(ranked, most - 1) if most > low else -1.0)
    for index in range(1, most):
        put(ranked, index, at(ranked, index - 1) + at(ranked, index))
    for index in range(len(n_dims)):
        distance = at(ranked, at(n_dims, index) - 1)
        if distance <= at(limits, index) and distance < math.inf:
            return True
    return False


@inlined
def worst_kept(collector: Collector, index: int) -> float:
    """The distance that a pair must beat to enter a full list; infinite while there is room."""
    full = at(collector.sizes, index) == at(collector.capacity, index)
    return at(collector.heaps, index * collector.heaps.shape[1] * 3) if full else math.inf


@inlined
def _level(collector: Collector, index: int, step_a: int, step_b: int) -> float:
    """One list's threshold for a pair whose windows lie at these steps."""
    row = index * collector.levels.shape[1]
    return min(at(collector.levels, row + step_a), at(collector.levels, row + step_b))


@inlined
def agreeing_fit(series: Prepared, collector: Collector, a: int, b: int, agreeing: int, quorum: int) -> bool:
    """Whether t of the dimensions in collector.agreed fit the threshold. If so, leaves bounds in `each`.

    The guarantee counts only agreement within a pair's own dimensions, so no other pair is owed more.
    """
    room, count, ranked, bound = collector.widest, 0, collector.ranked, 0.0
    for index in range(agreeing):
        likely_far = 1.5 * room < bound and series.window >= 2 * PASSES * LANES
        bound = screen(series, at(collector.agreed, index), a, b, room, likely_far)[0]
        put(collector.scratch, index, bound)
        if agreeing == quorum:
            room -= bound
            if room < 0:
                return False
        else:
            count = _insert(ranked, 0, count, quorum, bound)
    for index in range(count):
        room -= at(ranked, index)
    if room < 0:
        return False
    for dim in range(len(collector.each)):
        put(collector.each, dim, 0.0)
    for index in range(agreeing):
        put(collector.each, at(collector.agreed, index), at(collector.scratch, index))
    return True


@helper
def verify(series: Prepared, collector: Collector, a: int, b: int) -> None:
    """Keeps the pair in each list whose threshold it passes, given lower bounds in `each`."""
    each, states, limits, n_dims = collector.each, collector.states, collector.limits, collector.n_dims
    step_a, step_b = count_up_to(collector.edges, a), count_up_to(collector.edges, b)
    enough = 0.0
    for index in range(len(n_dims)):
        level = _level(collector, index, step_a, step_b)
        put(limits, index, min(level, worst_kept(collector, index)) if level > 0 else -1.0)
        enough = max(enough, 1.25 * at(limits, index) / at(n_dims, index))
    for dim in range(len(each)):
        put(states, dim, BOUNDED)
    # Only the dimensions that would be chosen are looked at more closely, for as long as the pair may pass.
    while may_pass(series.included, each, n_dims, limits, collector.ranked):
        worst_chosen, least = at(collector.ranked, len(each)), EXACT
        for dim in range(len(each)):
            if at(series.included, dim) or at(each, dim) <= worst_chosen:
                least = min(least, at(states, dim))
        if least == EXACT:
            _keep(collector, a, b, step_a, step_b)
            return
        room = 0.0
        for index in range(len(n_dims)):
            room = max(room, at(limits, index) - at(collector.ranked, at(n_dims, index) - 1))
        for dim in range(len(each)):
            known = at(each, dim)
            if at(states, dim) == least and (at(series.included, dim) or known <= worst_chosen):
                if least == SCREENED:
                    put(each, dim, exact(series, dim, a, b))
                    put(states, dim, EXACT)
                else:
                    likely_far = known == 0 and series.window > 4 * max(PASSES * LANES // 2, enough * enough)
                    bound, done = screen(series, dim, a, b, max(enough, 2 * known), likely_far)
                    put(each, dim, max(bound, known))
                    put(states, dim, SCREENED if done else BOUNDED)
                room -= at(each, dim) - known
                if room < 0 < known and series.window >= LONG_WINDOW:  # ranking again is cheaper than reading on
                    break


@inlined
def _keep(collector: Collector, a: int, b: int, step_a: int, step_b: int) -> None:
    """Adds a verified pair to each list that it fits, from the sums in `ranked`."""
    for index in range(len(collector.n_dims)):
        distance = at(collector.ranked, at(collector.n_dims, index) - 1)
        if distance < _level(collector, index, step_a, step_b):
            size, capacity = at(collector.sizes, index), at(collector.capacity, index)
            _push(collector.heaps, index * collector.heaps.shape[1], size, capacity, distance, a, b)
            put(collector.sizes, index, min(size + 1, capacity))


@helper
def _above(heaps: Array, slot: int, distance: float, a: float, b: float) -> bool:
    """Whether the pair in this slot comes after the given one, in the order of (distance, a, b)."""
    if at(heaps, 3 * slot) != distance:
        return at(heaps, 3 * slot) > distance
    return at(heaps, 3 * slot + 1) > a or (at(heaps, 3 * slot + 1) == a and at(heaps, 3 * slot + 2) > b)


@helper
def _push(heaps: Array, root: int, size: int, capacity: int, distance: float, start: int, partner: int) -> None:
    """Adds a pair to a max-heap. In a full one it replaces the worst, if it is better."""
    a, b = float(start), float(partner)
    growing = size < capacity
    if not growing and not _above(heaps, root, distance, a, b):
        return
    hole = size if growing else 0
    while True:
        if growing:
            other = (hole - 1) >> 1
            if hole == 0 or _above(heaps, root + other, distance, a, b):
                break
        else:
            other = 2 * hole + 1
            left = 3 * (root + other)
            if other + 1 < size:
                other += _above(heaps, root + other + 1, at(heaps, left), at(heaps, left + 1), at(heaps, left + 2))
            if other >= size or not _above(heaps, root + other, distance, a, b):
                break
        for field in range(3):
            put(heaps, 3 * (root + hole) + field, at(heaps, 3 * (root + other) + field))
        hole = other
    put(heaps, 3 * (root + hole), distance)
    put(heaps, 3 * (root + hole) + 1, a)
    put(heaps, 3 * (root + hole) + 2, b)
