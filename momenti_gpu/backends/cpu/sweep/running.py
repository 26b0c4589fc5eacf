"""The nearest earlier partner of each new window, for rows that arrive a few at a time.

The naive loop is

    for each new window, earlier window and dimension:
        distance = |compared(new) - compared(earlier)|                          # O(w)

This keeps the covariance at each lag in float64, which one row changes in O(1), and a bound on its rounding. Those
only rule pairs out: any pair that could be the nearest is measured by the definition.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from momenti_gpu.backends.cpu.jit.compiler import helper, kernel
from momenti_gpu.backends.cpu.jit.simd import (
    LANES,
    at,
    first_lane,
    keep_first,
    lanes_at_most,
    load,
    put,
    splat,
    store,
    total,
)
from momenti_gpu.backends.rounding import EPS64
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job

ROOM = 8192  # After so many rows it begins afresh, so that rounding cannot build up.
VALUE, FILLED, MEAN, ENERGY, WEIGHT, HALF_STEP, SUMMED = range(7)
LARGEST_STEP, LARGEST_SUM, LARGEST_ENERGY, ERROR, CUT = range(5)


class Held(NamedTuple):
    """Window i is set against those from i - `lags` on. What lies before the first row is unusable."""

    terms: Array  # They are (D, 7, places). WEIGHT is NaN where a window is unusable, and else 1 / √ENERGY.
    covariances: Array  # They are (D, lags, padded): those of the last window, with the earliest partner first.
    bounds: Array  # They are (D, 5).
    floors: Array
    is_included: Array
    n_dims: Array
    each: Array  # This and the next are scratch, with a number for each dimension.
    totals: Array
    marks: Array  # Each sixteen lags have a bit each.
    last: Array  # Each list had this partner last.
    window: int
    lags: int
    exclusion: int
    min_changes: int
    normalize: bool
    tie: float


class Lags:
    """The state of a running profile, as far as it makes small updates quick."""

    def __init__(self, job: Job, rows: Array, lags: int) -> None:
        """Takes the last rows so far, which hold at least one window and at most `lags` + 1."""
        self.window, self.newest, self.lags = job.window, lags + 1, lags
        first, end = lags + 1 + job.window - len(rows), lags + 1 + job.window
        terms = np.zeros((job.dims, 7, end + ROOM + 2 * LANES))
        terms[:, VALUE, :first], terms[:, VALUE, first:end] = np.nan, rows.T
        for own in terms:  # A gap is filled with the value before it, so that it leaves no jump in the sums.
            known = np.flatnonzero(np.isfinite(own[VALUE, :end]))
            own[FILLED, :end] = (
                own[VALUE, known[(known.searchsorted(np.arange(end), "right") - 1).clip(0)]] if len(known) else 0
            )
        self.held = Held(
            terms, np.zeros((job.dims, lags + 2 * LANES)), np.zeros((job.dims, 5)), job.floors,
            np.isin(np.arange(job.dims), job.include), np.array(job.n_dims), np.empty(job.dims), np.empty(job.dims),
            np.zeros(lags // LANES + 1, np.int64), np.full(len(job.n_dims), -1),
            job.window, lags, min(job.exclusion, lags), job.min_changes, job.normalize,
            1e-9 * job.normalize,
        )  # fmt: skip
        begin(tuple(self.held))
        self._fields = tuple(self.held)  # Numba finds the type of a plain tuple far sooner.

    @property
    def room(self) -> int:
        """Says how many more rows it can take."""
        return self.lags + 1 + ROOM - self.newest

    def update(self, rows: Array, distances: Array, partners: Array, first: int) -> None:
        """Writes the (lists, rows) answers for the windows that these rows complete, the first of which is `first`."""
        advance(self._fields, rows, self.newest + 1, first - self.newest - 1, distances, partners)
        self.newest += len(rows)


@helper
def _describe(held: Held, dim: int, start: int) -> None:
    """Works out the terms of one window, from those of the one before."""
    terms, pitch, window = held.terms, held.terms.shape[2], held.window
    origin = dim * 7 * pitch + start
    head, sums, squares, gaps = at(terms, origin + FILLED * pitch), splat(0.0), splat(0.0), splat(0.0)
    for index in range(0, window, LANES):
        sums += keep_first(load(terms, origin + FILLED * pitch + index) - splat(head), window - index)
        gaps += keep_first(load(terms, origin + index) * splat(0.0), window - index)
    shift = total(sums) / window
    for index in range(0, window, LANES):
        apart = keep_first(load(terms, origin + FILLED * pitch + index) - splat(head) - splat(shift), window - index)
        squares += apart * apart
    energy, changes = total(squares), held.min_changes
    if changes > 1:
        changes = 0
        for index in range(1, window):
            changes += at(terms, origin + index) != at(terms, origin + index - 1)
    is_usable = total(gaps) == 0 and math.sqrt(energy / window) > held.floors[dim] and changes >= held.min_changes
    put(terms, origin + MEAN * pitch, shift)  # It is the mean less the first value, which keeps its digits.
    put(terms, origin + ENERGY * pitch, energy)
    put(terms, origin + WEIGHT * pitch, 1 / math.sqrt(energy) if is_usable else math.nan)
    held.bounds[dim, LARGEST_ENERGY] = max(held.bounds[dim, LARGEST_ENERGY], energy)
    if start:
        new, old = at(terms, origin + FILLED * pitch + window - 1), at(terms, origin + FILLED * pitch - 1)
        summed = new - head - shift - at(terms, origin + MEAN * pitch - 1)
        put(terms, origin + HALF_STEP * pitch, (new - old) / 2)
        put(terms, origin + SUMMED * pitch, summed)
        held.bounds[dim, LARGEST_STEP] = max(held.bounds[dim, LARGEST_STEP], abs(new - old) / 2)
        held.bounds[dim, LARGEST_SUM] = max(held.bounds[dim, LARGEST_SUM], abs(summed))


@helper
def _product(
    held: Held, dim: int, a: int, b: int, scale_a: float, scale_b: float, apart: float, is_squared: bool
) -> float:
    """Gives the product of two centred and scaled windows, or else their squared distance once set `apart`."""
    terms, pitch, summed = held.terms, held.terms.shape[2], splat(0.0)
    one, other = (dim * 7 + FILLED) * pitch + a, (dim * 7 + FILLED) * pitch + b
    for index in range(0, held.window, LANES):
        x = (load(terms, one + index) - splat(at(terms, one)) - splat(at(terms, one + pitch))) * splat(scale_a)
        y = (load(terms, other + index) - splat(at(terms, other)) - splat(at(terms, other + pitch))) * splat(scale_b)
        gap = x - y + splat(apart)
        summed += keep_first(gap * gap if is_squared else x * y, held.window - index)
    return total(summed)


@kernel
def begin(fields: tuple[Any, ...]) -> None:
    """Describes the windows so far, and computes the covariances of the last."""
    held = Held(*fields)
    for dim in range(len(held.floors)):
        for start in range(held.lags + 2):
            _describe(held, dim, start)
        for lag in range(held.lags):
            held.covariances[dim, lag] = _product(held, dim, held.lags + 1, lag + 1, 1.0, 1.0, 0.0, False)
        held.bounds[dim, ERROR] = 4 * EPS64 * held.window * held.bounds[dim, LARGEST_ENERGY]


@helper
def _summed(held: Held) -> None:
    """Sums the distances in `each` into `totals`: the included dimensions first, and then the nearest."""
    dims, count = len(held.each), 0
    for dim in range(dims):
        if held.is_included[dim]:
            held.totals[count] = held.each[dim]
            count += 1
    first = count
    for dim in range(dims):
        if not held.is_included[dim]:
            place = count
            while place > first and held.totals[place - 1] > held.each[dim]:
                held.totals[place] = held.totals[place - 1]
                place -= 1
            held.totals[place] = held.each[dim]
            count += 1
    for place in range(1, dims):
        held.totals[place] += held.totals[place - 1]


@helper
def _measure(held: Held, own: int, other: int, is_exact: bool) -> None:
    """Fills `totals` for one pair: by the definition, or else with lower bounds from its covariances."""
    terms, window = held.terms, held.window
    for dim in range(len(held.each)):
        a, b = terms[dim, WEIGHT, own], terms[dim, WEIGHT, other]
        apart = terms[dim, FILLED, own] - terms[dim, FILLED, other] + terms[dim, MEAN, own] - terms[dim, MEAN, other]
        product = held.covariances[dim, other - own + held.lags] + held.bounds[dim, ERROR]
        if math.isnan(a + b):
            square = math.inf
        elif is_exact and held.normalize:
            square = window * _product(held, dim, own, other, a, b, 0.0, True)
        elif is_exact:
            square = _product(held, dim, own, other, 1.0, 1.0, apart, True)
        elif held.normalize:
            square = 2 * window * (1 - product * a * b)
        else:
            square = terms[dim, ENERGY, own] + terms[dim, ENERGY, other] - 2 * product + window * apart * apart
        held.each[dim] = math.sqrt(max(square, 0.0))
    _summed(held)


@helper
def _offer(held: Held, own: int, other: int, distances: Array, column: int) -> None:
    """Takes a pair for each list in which it is the nearest so far, and lowers the cuts."""
    _measure(held, own, other, True)
    reach = 0.0  # A nearer pair is within this in at least one dimension.
    for row in range(len(held.n_dims)):
        if held.totals[held.n_dims[row] - 1] < distances[row, column]:
            distances[row, column], held.last[row] = held.totals[held.n_dims[row] - 1], other
        reach = max(reach, (distances[row, column] - held.tie) / held.n_dims[row])
    for dim in range(len(held.each)):
        held.bounds[dim, CUT] = reach * reach if reach > 0 else -math.inf


@helper
def _consider(held: Held, own: int, other: int, distances: Array, column: int) -> None:
    """Measures a pair, unless its bounds rule it out."""
    _measure(held, own, other, False)
    for row in range(len(held.n_dims)):
        if held.totals[held.n_dims[row] - 1] < distances[row, column] - held.tie:
            _offer(held, own, other, distances, column)
            return


@helper
def _step(held: Held, dim: int, own: int, marks: Array) -> None:
    """Moves one dimension's covariances on to a new window, and marks the lags that are within its cut."""
    terms, covariances, pitch, bounds = held.terms, held.covariances, held.terms.shape[2], held.bounds
    step, summed, weight = terms[dim, HALF_STEP, own], terms[dim, SUMMED, own], terms[dim, WEIGHT, own]
    sizes = abs(step) * bounds[dim, LARGEST_SUM] + abs(summed) * bounds[dim, LARGEST_STEP]
    bounds[dim, ERROR] += EPS64 * (8 * sizes + (8 + held.window / 2) * bounds[dim, LARGEST_ENERGY])
    origin, first = dim * 7 * pitch + own - held.lags, dim * covariances.shape[1]
    steps, sums, error = splat(step), splat(summed), splat(bounds[dim, ERROR])
    least = splat((1 - bounds[dim, CUT] / (2 * held.window)) / weight)
    most = splat(bounds[dim, CUT] - terms[dim, ENERGY, own] + 0 * weight)
    for lag in range(0, held.lags, LANES):
        place = origin + lag
        product = load(covariances, first + lag) + steps * load(terms, place + SUMMED * pitch)
        product += sums * load(terms, place + HALF_STEP * pitch)
        store(covariances, first + lag, product)
        if held.normalize:
            near = lanes_at_most(least, (product + error) * load(terms, place + WEIGHT * pitch))
        else:
            apart = load(terms, place + FILLED * pitch) - splat(terms[dim, FILLED, own])
            apart += load(terms, place + MEAN * pitch) - splat(terms[dim, MEAN, own])
            square = load(terms, place + ENERGY * pitch) - splat(2.0) * (product + error)
            near = lanes_at_most(square + splat(1.0 * held.window) * apart * apart, most)
        if near:
            marks[lag // LANES] |= near


@kernel
def advance(fields: tuple[Any, ...], rows: Array, first: int, shift: int, distances: Array, partners: Array) -> None:
    """Takes in some rows. The first completes the window `first`, and partners are numbered with this shift."""
    held = Held(*fields)
    terms, lists = held.terms, len(held.n_dims)
    for column in range(len(rows)):
        own = first + column
        for dim in range(len(held.each)):
            value, place = rows[column, dim], own + held.window - 1
            terms[dim, VALUE, place] = value
            terms[dim, FILLED, place] = value if math.isfinite(value) else terms[dim, FILLED, place - 1]
            _describe(held, dim, own)
            held.bounds[dim, CUT] = math.inf
        for row in range(lists):
            distances[row, column], partners[row, column], held.last[row] = math.inf, held.last[row], -1
        for row in range(lists):  # The window after the last partner is usually near, and sets a close cut.
            if partners[row, column] >= 0:
                _offer(held, own, partners[row, column] + 1, distances, column)
        for dim in range(len(held.each)):
            _step(held, dim, own, held.marks)
        for block in range(len(held.marks)):
            marks, held.marks[block] = held.marks[block], 0
            while marks:
                lag = block * LANES + first_lane(marks)
                marks &= marks - 1
                if lag < held.lags - held.exclusion:
                    _consider(held, own, own - held.lags + lag, distances, column)
        for row in range(lists):
            partners[row, column] = held.last[row] + shift if held.last[row] >= 0 else -1
