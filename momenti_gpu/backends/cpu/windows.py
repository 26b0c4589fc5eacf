"""The prepared series: values by dimension, and each window's deviation.

The naive loop is `std[dim, start] = values[dim, start : start + w].std()`, which costs O(w) a window. A running sum
costs O(1), but a spike that it adds and later takes out leaves its rounding behind for good. So `moments` joins two
sums that only grow, outward from a value that w windows share:

    values     ... a b c P d e f ...
    window 0       a b c P                the sums leftward from P: P, cP, bcP, abcP
    window 2           c P d e            and rightward from it: d, de, def

Each task reads a span of rows in all dimensions, and writes the same span of `std`. Every other stage reads both.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from momenti_gpu.backends.loading import chosen_columns, pieces
from momenti_gpu.backends.protocol import Summary
from momenti_gpu.backends.rounding import screen_margins
from momenti_gpu.problem.allowed import Allowed
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import FLAT_STD, Job

from .jit.compiler import helper, inlined, kernel
from .jit.floats import Floats
from .jit.records import by_reference
from .jit.simd import LANES, at, keep_first, load, put, splat, store, total
from .jit.workers import Workers, spans

PIECE_VALUES = 1 << 18


@by_reference
class Prepared(NamedTuple):
    """Both arrays are (D, pitch). `std` is 0 wherever a window cannot be part of a motif."""

    values: Floats  # Gaps and padding are NaN.
    std: Floats
    offsets: Array  # They are those of `Job.side_offsets`.
    included: Array
    centres: Array
    window: int
    windows: int
    exclusion: int
    normalize: bool
    largest: bool
    has_like_deviations: bool  # They are within a factor of 1e8 of each other.
    included_count: int
    span: float
    relative_margin: float
    absolute_margin: float


@by_reference
class _Measured(NamedTuple):
    """Its two arrays, before the rest is known."""

    values: Floats
    std: Floats


def load_values(job: Job, parts: list[Array], dtype: Any, workers: Workers) -> tuple[Array, Array, Array]:
    """Copies the series into (D, pitch) values. Returns those, and the least and the greatest of each dimension."""
    pitch = (job.rows + 2 * LANES) | LANES  # A power of two would crowd one cache set.
    values = np.empty((job.dims, pitch), dtype)
    values[:, job.rows :] = np.nan

    def copy(worker: int, task: tuple[int, Array]) -> tuple[Array, Array]:
        offset, source = task
        target = values[:, offset : offset + len(source)]
        target[...] = chosen_columns(job, source)
        target[np.isinf(target)] = np.nan
        return np.fmin.reduce(target, axis=1), np.fmax.reduce(target, axis=1)

    lows, highs = zip(*workers.map(copy, list(pieces(parts, max(1024, PIECE_VALUES // job.dims)))), strict=True)
    low, high = np.nan_to_num([np.fmin.reduce(lows), np.fmax.reduce(highs)]).astype(np.float64)
    return values, low, high


def prepare(
    job: Job, values: Array, low: Array, high: Array, allowed: Allowed, workers: Workers
) -> tuple[Prepared, Array, Summary]:
    """Measures the allowed windows. Returns the series, which of its windows are live, and its summary."""
    std, live = np.zeros(values.shape, values.dtype), np.zeros(job.windows, np.bool_)
    floors = job.floors
    included = np.isin(np.arange(job.dims), job.include)

    def measure(worker: int, span: tuple[int, int]) -> tuple[Array, float, float]:
        low, high = span
        scratch, usable = np.empty((2, high - low)), np.zeros(job.dims, np.int64)
        extremes = deviations(_Measured(values, std), low, high, job.window, job.min_changes, floors, scratch, usable)
        flags = std[:, low:high] > 0
        live[low:high] = (flags.sum(axis=0) >= job.n_dims[0]) & flags[included].all(axis=0)
        if not live[low:high].all():
            std[:, low:high] *= live[low:high]
        return usable, extremes[0], extremes[1]

    size = max(1024, PIECE_VALUES // job.dims, 2 * job.window)
    inside = [span for first, end in allowed.edges(job).reshape(-1, 2).tolist() for span in spans(first, end, size)]
    usable, least, most = zip(*workers.map(measure, inside or [(0, 0)]), strict=True)
    summary = Summary(
        live=int(np.count_nonzero(live)),
        usable=np.sum(usable, axis=0),
        low=low,
        high=high,
        least_std=min(least),
        most_std=max(most),
    ).checked(job)
    exclusion = job.rows if job.across else min(job.exclusion, job.rows)
    series = Prepared(
        values,
        std,
        np.array(job.side_offsets),
        included.astype(np.uint8),
        summary.centres,
        job.window,
        job.windows,
        exclusion,
        job.normalize,
        job.largest,
        summary.most_std < 1e8 * summary.least_std,
        len(job.include),
        summary.span,
        *screen_margins(job.window),
    )
    return series, live, summary


@inlined
def count_up_to(ascending: Array, value: int) -> int:
    """Says how many of the items are at most `value`."""
    low, high = 0, len(ascending)
    while low < high:
        middle = (low + high) >> 1
        if at(ascending, middle) <= value:
            low = middle + 1
        else:
            high = middle
    return low


@inlined
def first_partner(series: Prepared, start: int) -> int:
    """Implements `Job.first_partner`, for one start."""
    offsets = series.offsets
    end = at(offsets, 1) if len(offsets) == 2 else at(offsets, count_up_to(offsets, start))
    return min(start + series.exclusion + 1, end)


@helper
def moments(values: Array, origin: int, count: int, window: int, out: Array) -> None:
    """Fills out[0] with each window's mean less its first value, and out[1] with its squared deviations.

    Each group of w windows shares one value, the pivot: the last of its first window. Sums run outward from it
    and are centred on it. No value is ever taken out of a sum again, so a spike or a gap leaves no trace in the
    windows that do not hold it.
    """
    pitch = out.shape[1]
    for first in range(0, count, window):
        pivot = first + window - 1
        centre = at(values, origin + pivot)
        sums = squares = 0.0
        for index in range(pivot, first - 1, -1):
            value = at(values, origin + index) - centre
            sums += value
            squares += value * value
            if index < count:
                put(out, index, sums)
                put(out, pitch + index, squares)
        sums = squares = 0.0
        for index in range(first, min(first + window, count)):
            value = at(values, origin + index + window - 1) - centre
            sums += value
            squares += value * value
            whole = at(out, index) + sums
            mean = whole / window  # Dividing first keeps the square of a long sum within range.
            put(out, index, mean - (at(values, origin + index) - centre))
            put(out, pitch + index, at(out, pitch + index) + squares - whole * mean)


@kernel
def deviations(
    arrays: _Measured, low: int, high: int, window: int, min_changes: int, floors: Array, scratch: Array, usable: Array
) -> tuple[float, float]:  # fmt: skip
    """Fills `std` for the usable windows low to high, and counts them. Returns the least and the most."""
    values, std, least, most = arrays.values, arrays.std, math.inf, 0.0
    for dim in range(len(values)):
        origin = dim * values.shape[1] + low
        moments(values, origin, high - low, window, scratch)
        changes = 0
        for index in range(origin, origin + window - 2):
            changes += at(values, index) != at(values, index + 1)
        for index in range(origin, origin + high - low):
            changes += at(values, index + window - 2) != at(values, index + window - 1)
            deviation = math.sqrt(at(scratch, scratch.shape[1] + index - origin) / window)
            if deviation > at(floors, dim) and changes >= min_changes:
                deviation = deviation or FLAT_STD
                put(std, index, deviation)
                put(usable, dim, at(usable, dim) + 1)
                least, most = min(least, deviation), max(most, deviation)
            changes -= at(values, index) != at(values, index + 1)
    return least, most


@helper
def compared(series: Prepared, dim: int, start: int, out: Array, offset: int) -> None:
    """Writes a usable window as it is compared, in float64, padded with zeros to whole vectors."""
    values, window = series.values, series.window
    origin = dim * values.shape[1] + start
    first = splat(at(values, origin) if series.normalize else at(series.centres, dim))
    sums = splat(0.0)
    for index in range(0, window, LANES):
        value = keep_first(load(values, origin + index) - first, window - index)
        store(out, offset + index, value)
        sums += value
    if series.normalize:
        mean, squares = splat(total(sums) / window), splat(0.0)
        for index in range(0, window, LANES):
            value = keep_first(load(out, offset + index) - mean, window - index)
            store(out, offset + index, value)
            squares += value * value
        scale = splat(1 / math.sqrt(total(squares) / window))
        for index in range(0, window, LANES):
            store(out, offset + index, load(out, offset + index) * scale)


def padded(window: int) -> int:
    """Rounds a length up to whole vectors."""
    return -(-window // LANES) * LANES


@inlined
def dot(left: Array, right: Array, offset: int, low: int, high: int) -> float:
    """Multiplies left[low:high] by `right` from offset + low. Both are float64 and padded."""
    sums = splat(0.0)
    for index in range(low, high, LANES):
        sums += load(left, index) * load(right, offset + index)
    return total(sums)


@kernel
def sketch(series: Prepared, starts: Array, vectors: Array, extents: Array, scratch: Array, out: Array) -> None:
    """Projects windows on vectors, which are 0 outside `extents`. `out` keeps its NaN where a window is unusable."""
    dims, pitch = series.values.shape
    for index in range(len(starts)):
        for dim in range(dims):
            if at(series.std, dim * pitch + at(starts, index)) > 0:
                compared(series, dim, at(starts, index), scratch, np.int64(0))
                for vector in range(len(vectors)):
                    product = dot(
                        scratch, vectors, vector * len(scratch), at(extents, 2 * vector), at(extents, 2 * vector + 1)
                    )
                    put(out, (index * dims + dim) * len(vectors) + vector, product)


@inlined
def has_pairs(series: Prepared, live_before: Array, low: int, high: int, diagonal: int, count: int) -> bool:
    """Says whether rows low to high of `count` diagonals can hold a pair of live windows that counts."""
    first = max(low + diagonal, first_partner(series, low))
    last = min(high + diagonal + count - 1, series.windows)
    if first >= last:
        return False
    return at(live_before, high) > at(live_before, low) and at(live_before, last) > at(live_before, first)
