"""Reads the members of sets, and sums what they have in common. backends/numpy/members.py has the definitions.

A search measures thousands of small sets, so the time would go into calling NumPy. Here one dimension's windows are
laid out by point, with a member in each lane. Each wavelet is then four running sums, whatever its length.
"""

import math
from typing import Any

import numpy as np

from momenti_gpu.backends.cpu.jit.compiler import helper, kernel
from momenti_gpu.backends.cpu.jit.simd import (
    LANES,
    absolute,
    at,
    least_lane,
    load,
    minimum,
    put,
    splat,
    sqrt,
    store,
    total,
    unless_nan,
    where_below,
)
from momenti_gpu.backends.cpu.windows import count_up_to, padded
from momenti_gpu.backends.members import FLAT, Common, wavelets
from momenti_gpu.backends.units import QUIET_POWER
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Pooling

MEANS, VARIANCES, WHOLE, SCALES, EVENING = range(5)  # Each member has these, in the rows of `each`.


def resampled(values: Array, pooling: Pooling, spans: Array, points: int, dims: Array) -> Array:
    """Implements `Host.resampled`."""
    out = np.empty((len(spans), len(dims), points), np.float32)
    resample(values, pooling.edges, pooling.points, pooling.rows, np.array(spans, np.float64, order="C"), dims, out)
    return out


@kernel
def resample(values: Array, stretches: Array, edges: Array, rows: int, spans: Array, dims: Array, out: Array) -> None:
    """Fills `out`. The stretches begin at these rows, and at these edges among the values."""
    count, dim_count, points = out.shape
    for span in range(count):
        start, end = at(spans, 2 * span), at(spans, 2 * span + 1)
        owner = min(max(count_up_to(stretches, (start + end) / 2) - 1, 0), len(stretches) - 2)
        step, low, high = (end - start) / rows / points, float(at(edges, owner)), float(at(edges, owner + 1) - 1)
        first = low + (start - at(stretches, owner)) / rows - 0.5
        for point in range(points):
            place = min(max(first + step * (point + 0.5), low), high)
            before = int(place)
            share = np.float32(place - before)
            for index in range(dim_count):
                origin = at(dims, index) * values.shape[1] + before
                value = at(values, origin)
                value += share * (at(values, origin + (share > 0)) - value)
                put(out, (span * dim_count + index) * points + point, value)


def common(windows: Array, least_variance: Array, kept_level: float, normalize: bool) -> Common:
    """Implements `Host.common`."""
    sets, members, dims, points = windows.shape
    found, scratch = Common.empty(sets, dims, points), np.empty((points + EVENING + 3, padded(members)), np.float32)
    add_up(
        np.ascontiguousarray(windows), least_variance, np.float32(kept_level), normalize, wavelets(points).places,
        scratch[: EVENING + 1], scratch[EVENING + 1 :], *found,
    )  # fmt: skip
    return found


@kernel
def add_up(
    windows: Array, least_variance: Array, kept_level: np.float32, normalize: bool, places: Array, each: Array,
    lanes: Array, sums: Array, octaves: Array, shapes: Array,
) -> None:  # fmt: skip
    """Fills the last three. `each` and `lanes` are scratch, with a column for each member."""
    (sets, members, dims, points), pitch = windows.shape, lanes.shape[1]
    for number in range(sets):
        for dim in range(dims):
            for member in range(pitch):
                origin = ((number * members + member) * dims + dim) * points
                for point in range(points):
                    value = at(windows, origin + point) if member < members else np.float32(np.nan)
                    put(lanes, (point + 1) * pitch + member, value)
            own, first = sums[number, dim], (number * dims + dim) * points
            _centre(lanes, points, np.float32(at(least_variance, dim)), each, own)
            _weigh(each, points, kept_level, normalize, own)
            _add_shapes(lanes, points, each, own, shapes, first)
            _describe(shapes, first, points, own)
            _add_octaves(lanes, points, places, own, octaves, (number, dim))


@helper
def _centre(lanes: Array, points: int, least_variance: np.float32, each: Array, own: Any) -> None:
    """Takes its mean from each member, and makes zeros of one that has a gap."""
    pitch, zero, share = lanes.shape[1], splat(np.float32(0)), splat(np.float32(1 / points))
    wholes = variances = zero
    for member in range(0, pitch, LANES):
        head, shift, squares = load(lanes, pitch + member), zero, zero
        for place in range(pitch + member, (points + 1) * pitch, pitch):
            shift += load(lanes, place) - head
        shift *= share
        for place in range(pitch + member, (points + 1) * pitch, pitch):
            centred = unless_nan(load(lanes, place) - head - shift, zero)
            store(lanes, place, centred)
            squares += centred * centred
        mean, whole = unless_nan(head + shift, zero), unless_nan(shift * zero + splat(np.float32(1)), zero)
        least = splat(least_variance) + splat(np.float32(FLAT)) * mean * mean
        variance = where_below(least, squares * share, squares * share, zero)
        store(each, MEANS * pitch + member, mean)
        store(each, VARIANCES * pitch + member, variance)
        store(each, WHOLE * pitch + member, whole)
        wholes, variances = wholes + whole, variances + variance
    own.whole = total(wholes)
    own.size = total(variances) / max(own.whole, 2.0) + 1e-30


@helper
def _weigh(each: Array, points: int, kept_level: np.float32, normalize: bool, own: Any) -> None:
    """Notes the factors that make a unit shape and an outline of each member."""
    pitch, members, usual = each.shape[1], max(own.whole, 2.0), 0.0
    for member in range(pitch):
        usual += at(each, MEANS * pitch + member) / members
    zero, one = splat(np.float32(0)), splat(np.float32(1))
    aparts = levels = powers = evenings = zero
    for member in range(0, pitch, LANES):
        mean, variance = load(each, MEANS * pitch + member), load(each, VARIANCES * pitch + member)
        whole, level = load(each, WHOLE * pitch + member), splat(kept_level) * mean
        power, apart = variance + level * level, (mean - splat(np.float32(usual))) * whole
        evening = whole / sqrt(sqrt(power + splat(np.float32(QUIET_POWER)))) if normalize else whole
        size = (variance if normalize else splat(np.float32(own.size))) * splat(np.float32(points))
        store(each, SCALES * pitch + member, where_below(zero, variance, one / sqrt(size), zero))
        store(each, EVENING * pitch + member, evening)
        aparts, levels = aparts + apart * apart, levels + evening * level
        powers, evenings = powers + evening * evening * power, evenings + evening * evening
    own.apart, own.level = total(aparts), total(levels) / members
    own.power, own.evening = total(powers) / members, total(evenings) / members


@helper
def _add_shapes(lanes: Array, points: int, each: Array, own: Any, shapes: Array, first: int) -> None:
    """Writes the mean outline. Leaves the unit shapes' running sums in `lanes`, and then their products with a line."""
    pitch, zero = lanes.shape[1], splat(np.float32(0))
    for member in range(0, pitch, LANES):
        store(lanes, member, zero)
        store(lanes, (points + 1) * pitch + member, zero)
    energy, central, squares = 0.0, 0.0, zero
    for point in range(points):
        outline, summed, slope = zero, zero, splat(np.float32(point - (points - 1) / 2))
        for member in range(0, pitch, LANES):
            place, line = (point + 1) * pitch + member, (points + 1) * pitch + member
            unit = load(lanes, place) * load(each, SCALES * pitch + member)
            outline += load(lanes, place) * load(each, EVENING * pitch + member)
            summed, squares = summed + unit, squares + unit * unit
            store(lanes, place, load(lanes, place - pitch) + unit)
            store(lanes, line, load(lanes, line) + slope * unit)
        put(shapes, first + point, total(outline) / max(own.whole, 2.0))
        square = float(total(summed)) ** 2
        energy += square
        central += square * (points // 10 <= point < points - points // 10)
    own.energy, own.central, own.own_energy = energy, central, total(squares)


@helper
def _describe(shapes: Array, first: int, points: int, own: Any) -> None:
    """Notes what the mean outline is like. No point has a lower sum of distances to the others than the median."""
    energy, roughness, least = 0.0, 0.0, splat(np.float32(math.inf))
    for point in range(first, first + points):
        energy += float(at(shapes, point)) ** 2
        roughness += float(at(shapes, point) - at(shapes, max(first, point - 1))) ** 2
    for low in range(first, first + points, LANES if points >= LANES else 1):
        tried = load(shapes, min(low, first + points - LANES)) if points >= LANES else splat(at(shapes, low))
        distances = splat(np.float32(0))
        for point in range(first, first + points):
            distances += absolute(splat(at(shapes, point)) - tried)
        least = minimum(least, distances)
    own.variance, own.roughness, own.away = energy / points, roughness, least_lane(least)


@helper
def _add_octaves(lanes: Array, points: int, places: Array, own: Any, octaves: Array, where: tuple[int, int]) -> None:
    """Adds each wavelet to its octave, the straight line last."""
    pitch, three = lanes.shape[1], splat(np.float32(3))
    for index in range(len(places) + 1):
        summed = squares = splat(np.float32(0))
        is_line, row = index == len(places), 3 * min(index, len(places) - 1)
        first, side = at(places, row + 1) * pitch, at(places, row + 2) * pitch
        for member in range(0, pitch, LANES):
            place = first + member
            product = load(lanes, place) - load(lanes, place + 3 * side)
            product += three * (load(lanes, place + 2 * side) - load(lanes, place + side))
            product = load(lanes, (points + 1) * pitch + member) if is_line else product
            summed, squares = summed + product, squares + product * product
        scale = 12 / (points * (points * points - 1)) if is_line else 1 / (6 * at(places, row + 2))
        octave, energy = octaves[where[0], where[1], 0 if is_line else at(places, row)], scale * total(summed) ** 2
        octave.own_energy += scale * total(squares)
        octave.energy += energy
        octave.squares += energy * energy
        own.straight = energy
