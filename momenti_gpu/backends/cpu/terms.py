"""What the sweep reads for each window: the terms of the O(1) update, and how far its neighbours lie."""

import math
from typing import NamedTuple

import numpy as np

from ...job import Array
from ..protocol import GROUP
from ..rounding import EPS32, EPS64, drift_limit
from .compiler import kernel
from .simd import at, put
from .windows import Prepared, moments
from .workers import Workers, spans

# Between restarts a dimension is scaled to its size at the last one, so float32 never runs out of range.
# DF is NaN at a restart, and INVERSE (1 / norm) where the window is unusable.
DF, DG, INVERSE = 0, 1, 2
SHIFT = 3  # (mean - first value) / norm
NORM, MEAN, MEAN_REST = 4, 5, 6  # in spans, when not normalised
SLACK = 3  # in strided terms: the farthest neighbour of this window or the next STEP - 1, over sqrt(2w)
FAR = 4.0  # slack that no distance exceeds
MAX_GROWTH = 1e6
SEGMENT = 1 << 14
STEP = 16  # rows that the sweep bounds together


class Terms(NamedTuple):
    """`data` is (D, fields, stride, length): window origin + p lies at [p % stride, p // stride]."""

    data: Array
    origin: int


def terms_bytes(series: Prepared, windows: int, stride: int) -> int:
    fields = (4 if series.normalize else 7) + (4 if stride > 1 else 0)
    return 4 * fields * len(series.values) * (windows + 2 * GROUP * GROUP)


def make_terms(series: Prepared, low: int, high: int, workers: Workers) -> Terms:
    """For windows low to high, which may reach past the last window."""
    terms = Terms(np.empty((len(series.values), 4 if series.normalize else 7, 1, (high - low) | 16), np.float32), low)
    limit = drift_limit(series.window)

    def fill(worker: int, task: tuple[int, int, int]) -> None:
        fill_terms(series, *task, limit, np.empty((2, task[2] - task[1])), terms)

    workers.map(fill, _tasks(series, low, high))
    return terms


def make_strided(series: Prepared, terms: Terms, high: int, stride: int, workers: Workers) -> Terms:
    """The same windows, laid out so that every stride-th one is adjacent, with their slack."""
    length = -(-(high - terms.origin) // stride) | 16
    strided = Terms(np.empty((len(series.values), 4, stride, length), np.float32), terms.origin)

    def fill(worker: int, task: tuple[int, int, int]) -> None:
        count = task[2] - task[1] + STEP
        fill_strided(series, *task, terms, np.empty((2, count + stride)), np.zeros(count), strided)

    workers.map(fill, _tasks(series, terms.origin, high))
    return strided


def _tasks(series: Prepared, low: int, high: int) -> list[tuple[int, int, int]]:
    segments = spans(low, high, max(SEGMENT, 16 * series.window))
    return [(dim, *span) for dim in range(len(series.values)) for span in segments]


@kernel
def fill_terms(series: Prepared, dim: int, low: int, high: int, limit: float, scratch: Array, terms: Terms) -> None:
    values, window, data = series.values, series.window, terms.data
    origin, pitch = dim * values.shape[1], data.shape[3]
    moments(values, origin + low, max(0, min(high, series.windows) - low), window, np.int64(0), scratch)
    scale, drift, previous = 0.0, math.inf, 0.0
    for start in range(low, high):
        slot = dim * data.shape[1] * pitch + start - terms.origin
        if start >= series.windows or at(series.std, origin + start) == 0:
            for field in range(data.shape[1]):
                put(data, slot + field * pitch, math.nan if field == INVERSE else 0.0)
            drift = math.inf
            continue
        shift, norm = at(scratch, start - low), math.sqrt(at(scratch, high - low + start - low))
        first, last = (
            np.float64(at(values, origin + start)),
            np.float64(at(values, origin + start + window - 1)),
        )
        df = dg = 0.0
        if drift < math.inf:
            df = (last - at(values, origin + start - 1)) / 2 * scale
            dg = (last - first - shift - previous) * scale
            drift += (norm * scale) ** 2 + 8 * max(df * df, dg * dg)
        if not (drift <= limit * (norm * scale) ** 2 and norm * scale < MAX_GROWTH):
            scale, drift, df, dg = 1 / norm, 1.0, math.nan, 0.0
        previous = shift
        put(data, slot + DF * pitch, df)
        put(data, slot + DG * pitch, dg)
        put(data, slot + INVERSE * pitch, 1 / (norm * scale))
        put(data, slot + SHIFT * pitch, shift / norm)
        if not series.normalize:
            mean = (first - at(series.centres, dim) + shift) * math.sqrt(window) / series.span
            put(data, slot + NORM * pitch, norm / series.span)
            put(data, slot + MEAN * pitch, mean)
            put(data, slot + MEAN_REST * pitch, mean - np.float32(mean))


@kernel
def fill_strided(
    series: Prepared,
    dim: int,
    low: int,
    high: int,
    terms: Terms,
    scratch: Array,
    slack: Array,
    strided: Terms,
) -> None:
    """Window p stands for p - stride / 2 to p + stride / 2 - 1."""
    std, window, stride = series.std, series.window, strided.data.shape[2]
    origin = dim * std.shape[1]
    end = min(high + STEP, series.windows)
    for lag in range(1, stride // 2 + 1):
        first = max(low - lag, 0)
        moments(
            series.values,
            origin + first,
            max(0, min(end, series.windows - lag) - first),
            window,
            lag,
            scratch,
        )
        for start in range(first, end):
            near = np.float64(at(std, origin + start))
            far = np.float64(at(std, origin + start + lag)) if start + lag < series.windows else 0.0
            squared = FAR * FAR if near + far > 0 else 0.0
            if near > 0 and far > 0:
                # |z - z'|² / 2w, from the variance of the difference of the two windows.
                variance = at(scratch, scratch.shape[1] + start - first) / window
                gap = max(abs(near - far) - EPS32 * (near + far), 0.0)
                squared = (variance * (1 + EPS64 * window * window) - gap * gap) / near / (2 * far)
            if start >= low and far > 0 and 2 * lag < stride:
                put(slack, start - low, max(at(slack, start - low), squared))
            if low <= start + lag < high + STEP and near > 0:
                put(slack, start + lag - low, max(at(slack, start + lag - low), squared))
    data, pitch, length = strided.data, terms.data.shape[3], strided.data.shape[3]
    for start in range(low, high):
        offset = start - terms.origin
        source = dim * terms.data.shape[1] * pitch + offset
        slot = (4 * dim * stride + offset % stride) * length + offset // stride
        inverse, squared = at(terms.data, source + INVERSE * pitch), 0.0
        for ahead in range(STEP):
            squared = max(squared, at(slack, start - low + ahead))
        put(data, slot + DF * stride * length, at(terms.data, source + DF * pitch))
        put(data, slot + DG * stride * length, at(terms.data, source + DG * pitch))
        # An unusable window must not hide its usable neighbours.
        put(
            data,
            slot + INVERSE * stride * length,
            0.0 if math.isnan(inverse) and at(slack, start - low) > 0 else inverse,
        )
        put(data, slot + SLACK * stride * length, min(math.sqrt(squared) * (1 + 1e-5), FAR))
