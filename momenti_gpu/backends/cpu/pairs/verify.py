"""Verification: a float32 screen that abandons early, then the definition in float64.

The naive form computes a pair's D distances, sums the d smallest, and compares that with the threshold. Here each
dimension holds a lower bound, at first 0 or what the sweep knows. While the sum of the d smallest bounds is within the
threshold, those dimensions are looked at more closely: screened, and at last computed exactly. So most pairs fail after
a part of a few windows, and one that passes has exact distances in the dimensions that count.

Rounds and tiles both end here. A thread reads the values and deviations, and writes only to its own `Collector`.
"""

import math

import numpy as np

from momenti_gpu.backends.cpu.jit.compiler import helper, inlined, kernel
from momenti_gpu.backends.cpu.jit.simd import LANES, Lanes, at, keep_first, load, load_from, load_gap, put, splat, total
from momenti_gpu.backends.cpu.windows import Prepared
from momenti_gpu.problem.arrays import Array

from .collector import Collector, keep, set_limits
from .ranking import insert, may_pass

BOUNDED, SCREENED, EXACT = range(3)  # They say how well a dimension's distance is known.
PASSES = 4
LONG_WINDOW = 512  # Below this, looking whether to stop costs more than reading on.


@inlined
def _mean_and_energy(values: Array, origin: int, window: int) -> tuple[float, float]:
    """Returns the mean less the first value, and the sum of squared deviations."""
    first, sums, squares = splat(at(values, origin)), splat(0.0), splat(0.0)
    for index in range(0, window, LANES):
        value = load(values, origin + index) - first
        if window - index < LANES:
            value = keep_first(value, window - index)
        sums += value
        squares += value * value
    mean = total(sums) / window
    return mean, total(squares) - mean * (mean * window)


@helper
def exact(series: Prepared, dim: int, a: int, b: int) -> float:
    """Returns one dimension's distance by the definition, in float64; infinite where either window is unusable."""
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
        if energy_a == 0 or energy_b == 0:  # A job may take flat windows, which normalise to zeros.
            return math.sqrt(window * (energy_a != energy_b))
        first_a, first_b = at(values, a), at(values, b)
        ratio, scale = math.sqrt(energy_a) / math.sqrt(energy_b), math.sqrt(window / energy_a)
    squares = splat(0.0)
    for index in range(0, window, LANES):
        left = load(values, a + index) - splat(first_a) - splat(mean_a)
        gap = left - (load(values, b + index) - splat(first_b) - splat(mean_b)) * splat(ratio)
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
def _gap(series: Prepared, a: int, b: int, firsts: tuple[float, float], scales: tuple[float, float]) -> Lanes:
    """Returns the difference of sixteen scaled values of two windows."""
    if series.normalize:
        return load_from(series.values, a, firsts[0], scales[0]) - load_from(series.values, b, firsts[1], scales[1])
    return load_gap(series.values, a, b - a, scales[0])


@helper
def screen(series: Prepared, dim: int, a: int, b: int, enough: float, likely_far: bool) -> tuple[float, bool]:
    """Returns a lower bound on one dimension's distance, and whether it read the whole window.

    Needs no means: the variance of the difference over any part of the window bounds that over all of it.
    Long windows are read in interleaved passes, since the start of a smooth one says little about the rest.
    """
    values, window = series.values, series.window
    a += dim * values.shape[1]
    b += dim * values.shape[1]
    std_a, std_b = at(series.std, a), at(series.std, b)
    if std_a == 0 or std_b == 0:
        return math.inf, True
    firsts, scales = (at(values, a), at(values, b)), (1 / (std_a if series.normalize else series.span), 1 / std_b)
    read = window % LANES
    whole, skip = window - read, PASSES * LANES if window >= LONG_WINDOW or likely_far else LANES
    sums = keep_first(_gap(series, a + whole, b + whole, firsts, scales), read)
    squares, first = sums * sums, 0
    while True:
        index = first
        while index < whole:
            gap = _gap(series, a + index, b + index, firsts, scales)
            sums += gap
            squares += gap * gap
            index += skip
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
def agreeing_fit(
    series: Prepared, collector: Collector, a: int, b: int, agreeing: int, quorum: int, room: float
) -> bool:  # fmt: skip
    """Says whether t of the dimensions in collector.agreed fit `Round.quorum_room`. If so, leaves bounds in `each`."""
    count, ranked, bound = np.int64(0), collector.ranked, 0.0
    for index in range(agreeing):
        likely_far = 1.5 * room < bound and series.window >= 2 * PASSES * LANES
        bound = screen(series, at(collector.agreed, index), a, b, room, likely_far)[0]
        put(collector.scratch, index, bound)
        if agreeing == quorum:
            room -= bound
            if room < 0:
                return False
        else:
            count = insert(ranked, np.int64(0), count, quorum, bound)
    for index in range(count):
        room -= at(ranked, index)
    if room < 0:
        return False
    for dim in range(len(collector.each)):
        put(collector.each, dim, 0.0)
        put(collector.states, dim, BOUNDED)
    for index in range(agreeing):
        put(collector.each, at(collector.agreed, index), at(collector.scratch, index))
    return True


@helper
def verify(series: Prepared, collector: Collector, a: int, b: int) -> None:
    """Keeps the pair in each list whose threshold it passes, given lower bounds in `each`, and their `states`."""
    each, states, limits, n_dims = collector.each, collector.states, collector.limits, collector.n_dims
    set_limits(collector, a, a + 1, b, b + 1)
    enough = 0.0
    for index in range(len(n_dims)):
        enough = max(enough, 1.25 * at(limits, index) / at(n_dims, index))
    # Only the dimensions that would be chosen are looked at more closely, for as long as the pair may pass.
    while may_pass(series, each, n_dims, limits, collector.ranked):
        worst_chosen, least = at(collector.ranked, len(each)), EXACT
        for dim in range(len(each)):
            if at(series.included, dim) or at(each, dim) <= worst_chosen:
                least = min(least, at(states, dim))
        if least == EXACT:
            keep(collector, a, b)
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
                if room < 0 < known and series.window >= LONG_WINDOW:  # Ranking again is cheaper than reading on.
                    break
