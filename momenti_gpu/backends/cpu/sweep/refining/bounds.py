"""Lower bounds, in one dimension, for a run of consecutive pairs on one diagonal.

The naive loop computes each pair's distance, at O(w). But the run's windows share a core, so its sums are made once:

    values      ... h h h C C C C C C t t t ...
    first window    h h h C C C C C C             `core_bound` reads C alone, in float32, and bounds the whole run.
    last window           C C C C C C t t t       `walk_rows` adds each one's own h and t, in float64, outward from C.

A thread reads the values and the deviations, and writes to its own `Runs`, which runs.py reads.
"""

import math
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.cpu.jit.compiler import helper, inlined
from momenti_gpu.backends.cpu.jit.records import by_reference
from momenti_gpu.backends.cpu.jit.simd import (
    LANES,
    Lanes,
    absolute,
    aligned,
    at,
    keep_first,
    least_lane,
    load,
    load_from,
    load_gap,
    maximum,
    minimum,
    put,
    splat,
    sqrt,
    store,
    total,
    unless_nan,
    where_below,
)
from momenti_gpu.backends.cpu.windows import Prepared, padded
from momenti_gpu.backends.rounding import run_margin
from momenti_gpu.problem.arrays import Array

RUN_VALUES = 1 << 15  # A run's rows times the dimensions are at most so many.
ENERGY_A, ENERGY_B, CROSS, SCALE_A, SCALE_B, FACTS = range(6)  # They describe two cores.
SUMS = 5  # They are those of a, b, a², b² and ab.
BLURRED = 100  # A squared distance of under so many times its rounding is computed again, from differences.


@by_reference
class Runs(NamedTuple):
    """A thread's scratch space."""

    bounds: Array  # Each dimension has its bound over the whole run here. The caller fills it.
    given: Array  # `refine_diagonal` takes its bounds from here.
    states: Array
    cores: Array  # (D, FACTS)
    distances: Array  # Each dimension that was walked has a distance for each row here.
    sums: Array  # (SUMS, rows)
    passing: Array  # It lists the rows that may fit.
    margin: float
    # From this distance up a walked one is within a tie of the definition's, and a profile takes it as it is.
    trusted: float


def new_runs(series: Prepared) -> Runs:
    """Makes room for runs of as many rows as share a core, and as stay in cache."""
    dims, margin = len(series.values), run_margin(series.window)
    rows = padded(min(series.window, max(4 * LANES, RUN_VALUES // dims)))
    return Runs(
        aligned(dims, np.float64), aligned(dims, np.float64), np.zeros(dims + 16, np.int64)[8:-8],
        aligned(dims * FACTS, np.float64), np.zeros((dims, rows)), np.zeros((SUMS, rows)), np.zeros(rows, np.int64),
        margin, 1e8 * margin * series.window * series.normalize,
    )  # fmt: skip


@helper
def least_deviation(std: Array, origin: int, count: int) -> float:
    """Returns the least deviation of the usable windows among so many, or infinity if there is none."""
    zero, least = splat(0.0), splat(math.inf)
    for index in range(0, count, LANES):
        own = keep_first(load(std, origin + index), count - index)
        least = minimum(where_below(zero, own, own, least), least)
    return np.float64(least_lane(least))


@inlined
def _unit(series: Prepared, origin: int, count: int) -> float:
    """Picks a unit for a core's values: any usable window's deviation, unless float32 could not square the ratios."""
    ends = min(at(series.std, origin), at(series.std, origin + count - 1))
    return ends if ends > 0 and series.has_like_deviations else least_deviation(series.std, origin, count)


@inlined
def core_bound(series: Prepared, runs: Runs, dim: int, a: int, b: int, count: int) -> float:
    """Returns a lower bound on one dimension's distances. Where it is finite and normalised, it fills runs.cores too.

    Taking each core's own mean off can only bring two windows closer. The rest follows from the windows' deviations.
    """
    values, length = series.values, series.window - count + 1
    a, b = dim * values.shape[1] + a, dim * values.shape[1] + b
    least_a, least_b = _unit(series, a, count), _unit(series, b, count)
    if least_a == math.inf or least_b == math.inf:
        return math.inf
    left, right = a + count - 1, b + count - 1
    sum_a = sum_b = square_a = square_b = product = splat(np.float32(0))
    if not series.normalize:
        for index in range(0, length, LANES):
            gap = keep_first(load_gap(values, left + index, right - left, 1 / series.span), length - index)
            square_a += gap * gap
        energy = max(total(square_a) * (1 - series.relative_margin) - 1e-30, 0.0)
        return math.sqrt(energy) * series.span
    first_a, first_b, scale_a, scale_b = at(values, left), at(values, right), 1 / least_a, 1 / least_b
    for index in range(0, length, LANES):
        x = load_from(values, left + index, first_a, scale_a)
        y = load_from(values, right + index, first_b, scale_b)
        if length - index < LANES:
            x, y = keep_first(x, length - index), keep_first(y, length - index)
        sum_a, sum_b = sum_a + x, sum_b + y
        square_a, square_b, product = square_a + x * x, square_b + y * y, product + x * y
    total_a, total_b, kept = np.float64(total(sum_a)), np.float64(total(sum_b)), 1 - 4 * series.relative_margin
    facts, first = runs.cores, dim * FACTS
    put(facts, first + ENERGY_A, kept * total(square_a) - total_a * total_a / length)
    put(facts, first + ENERGY_B, kept * total(square_b) - total_b * total_b / length)
    put(facts, first + CROSS, 2 * (total(product) - total_a * total_b / length))
    put(facts, first + SCALE_A, scale_a)
    put(facts, first + SCALE_B, scale_b)
    least = splat(np.float32(math.inf))
    for index in range(0, count, LANES):
        least = minimum(core_squares(series, runs, dim, a + index, b + index, count - index), least)
    return math.sqrt(max(np.float64(least_lane(least)), 0.0))


@inlined
def core_squares(series: Prepared, runs: Runs, dim: int, a: int, b: int, count: int) -> Lanes:
    """Gives the squared bounds of up to sixteen pairs from these flat indices, with NaN where unusable."""
    facts, first, one = runs.cores, dim * FACTS, splat(np.float32(1))
    scale_a, scale_b = at(facts, first + SCALE_A), at(facts, first + SCALE_B)
    own = load_from(series.std, a, 0.0, scale_a)
    x, y = one / (own if count >= LANES else keep_first(own, count)), one / load_from(series.std, b, 0.0, scale_b)
    unusable = (x + y) * splat(np.float32(0))
    left = x * splat(np.float32(at(facts, first + ENERGY_A))) - y * splat(np.float32(at(facts, first + CROSS)))
    return x * left + y * y * splat(np.float32(at(facts, first + ENERGY_B))) + (unusable - splat(np.float32(1e-15)))


@helper
def walk_rows(series: Prepared, runs: Runs, dim: int, a: int, b: int, count: int) -> float:
    """Fills one dimension's distances, less their rounding error. Returns the least."""
    values, window, sums, pitch = series.values, series.window, runs.sums, runs.sums.shape[1]
    left, right = dim * values.shape[1] + a, dim * values.shape[1] + b
    # Unnormalised, x is the difference of the two windows, and only the sum of its squares is used.
    first_a = at(values, left + count - 1) if series.normalize else 0.0
    first_b = at(values, right + count - 1) if series.normalize else 0.0
    mixed = 0.0 if series.normalize else 1.0
    lanes_a = lanes_b = lanes_aa = lanes_bb = lanes_ab = splat(0.0)
    for index in range(count - 1, window, LANES):
        y = keep_first(load(values, right + index) - splat(first_b), window - index)
        x = keep_first(load(values, left + index) - splat(first_a), window - index) - splat(mixed) * y
        lanes_a, lanes_b = lanes_a + x, lanes_b + y
        lanes_aa, lanes_bb, lanes_ab = lanes_aa + x * x, lanes_bb + y * y, lanes_ab + x * y
    sum_a, sum_b = total(lanes_a), total(lanes_b)
    sum_aa, sum_bb, sum_ab = total(lanes_aa), total(lanes_bb), total(lanes_ab)
    for later in range(2):  # The heads come first, leftward from the core, and then the tails.
        for turn in range(count):
            row = turn if later else count - 1 - turn
            if turn:
                other = at(values, right + row + later * (window - 1)) - first_b
                own = at(values, left + row + later * (window - 1)) - first_a - mixed * other
                sum_a, sum_b = sum_a + own, sum_b + other
                sum_aa, sum_bb, sum_ab = sum_aa + own * own, sum_bb + other * other, sum_ab + own * other
            put(sums, row, sum_a + (at(sums, row) if later else 0.0))
            put(sums, pitch + row, sum_b + (at(sums, pitch + row) if later else 0.0))
            put(sums, 2 * pitch + row, sum_aa + (at(sums, 2 * pitch + row) if later else 0.0))
            put(sums, 3 * pitch + row, sum_bb + (at(sums, 3 * pitch + row) if later else 0.0))
            put(sums, 4 * pitch + row, sum_ab + (at(sums, 4 * pitch + row) if later else 0.0))
        sum_a = sum_b = sum_aa = sum_bb = sum_ab = 0.0
    zero, far, share = splat(0.0), splat(math.inf), splat(1 / window)
    least = far
    for row in range(0, count, LANES):
        square = raw_a = load(sums, 2 * pitch + row)
        if series.normalize:
            x, y, raw_b = load(sums, row), load(sums, pitch + row), load(sums, 3 * pitch + row)
            # The floor leaves a flat window at a norm of 0, where others have 1.
            energy_a, energy_b = raw_a - x * share * x, raw_b - y * share * y
            scale_a = splat(1.0) / sqrt(maximum(energy_a, splat(1e-305)))
            scale_b = splat(1.0) / sqrt(maximum(energy_b, splat(1e-305)))
            square = (energy_a - splat(runs.margin) * raw_a) * scale_a * scale_a
            square += (energy_b - splat(runs.margin) * raw_b) * scale_b * scale_b
            square -= (load(sums, 4 * pitch + row) - x * share * y) * scale_a * (scale_b + scale_b)
            square = square * splat(np.float64(window))
        usable = zero / (minimum(keep_first(load(series.std, left + row), count - row), load(series.std, right + row)))
        distance = unless_nan(sqrt(maximum(square * splat(1 - runs.margin), zero)) + usable, far)
        store(runs.distances, dim * pitch + row, distance)
        least = minimum(distance, least)
    if series.normalize and least_lane(least) ** 2 < BLURRED * runs.margin * window:
        return _tell_apart(series, runs, dim, left, right, count)
    return least_lane(least)


@helper
def _tell_apart(series: Prepared, runs: Runs, dim: int, left: int, right: int, count: int) -> float:
    """Raises the distances of `walk_rows` for windows that differ by little more than rounding, as on a straight line.

    With b scaled to about the size of a, distance² = w (|a - b|² - (|a| - |b|)²) / (|a| |b|), all centred. No large
    terms cancel in that.
    """
    values, window, sums, pitch = series.values, series.window, runs.sums, runs.sums.shape[1]
    first_a, first_b = at(values, left + count - 1), at(values, right + count - 1)
    ratio = math.sqrt(
        (at(sums, 2 * pitch) - at(sums, 0) ** 2 / window) / (at(sums, 3 * pitch) - at(sums, pitch) ** 2 / window)
    )
    lanes = zero = splat(0.0)
    for index in range(count - 1, window, LANES):
        gaps = (
            load(values, left + index) - splat(first_a) - splat(ratio) * (load(values, right + index) - splat(first_b))
        )
        lanes += keep_first(gaps * gaps, window - index)
    summed = total(lanes)
    for later in range(2):  # These sums take the place of those of ab.
        for turn in range(count):
            row = turn if later else count - 1 - turn
            if turn:
                index = row + later * (window - 1)
                summed += (at(values, left + index) - first_a - ratio * (at(values, right + index) - first_b)) ** 2
            put(sums, 4 * pitch + row, summed + (at(sums, 4 * pitch + row) if later else 0.0))
        summed = 0.0
    least, share = splat(math.inf), splat(1 / window)
    for row in range(0, count, LANES):
        x, y = load(sums, row), splat(ratio) * load(sums, pitch + row)
        raw_a, raw_b = load(sums, 2 * pitch + row), splat(ratio * ratio) * load(sums, 3 * pitch + row)
        norm_a, norm_b = sqrt(raw_a - x * share * x), sqrt(raw_b - y * share * y)
        error = splat(4 * runs.margin) * (raw_a / norm_a + raw_b / norm_b)  # It bounds that of each of the next three.
        apart = maximum(sqrt(load(sums, 4 * pitch + row)) - error, zero)
        in_mean, in_size = absolute(x - y) * sqrt(share) + error, absolute(norm_a - norm_b) + error
        fine = sqrt((apart * apart - in_mean * in_mean - in_size * in_size) / (share * norm_a * norm_b))
        known = load(runs.distances, dim * pitch + row)
        distance = where_below(known, fine, fine, known)  # A flat window gives NaN, and keeps what it had.
        store(runs.distances, dim * pitch + row, distance)
        least = minimum(distance, least)
    return least_lane(least)
