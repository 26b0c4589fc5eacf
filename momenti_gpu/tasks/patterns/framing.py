"""Chooses a set's window: the stretch over which its members agree, be that longer or shorter than where it began."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from momenti_gpu.problem.arrays import Array
from momenti_gpu.tasks.shared.chance import Shapes, agreement

from .sets import Candidate, sample_of
from .view import View

REACH = 2  # windows on either side that are looked at
LOCAL = 4  # agreement is measured over a window's length divided by this
ENOUGH = 0.3  # share of the agreement within the window, above which a place belongs to the event
NEARLY = 0.8  # the same, for a set that is final
FAINT = 0.05  # the least agreement to divide by, and what a flat point costs
BLUR = 0.1  # of a window
REGULAR = 0.3  # spread of the spacings over their median, under which the occurrences are cycles
FILLS = 0.7  # share of a cycle that must agree for the whole cycle to be the window


def framed(view: View, candidate: Candidate) -> Candidate:
    """With its new window, and its rows moved to match."""
    asked, pool, points = view.asked, view.pooling.rows, view.points
    spacings = _spacings(view, candidate)
    low, median, high = np.quantile(spacings, [0.25, 0.5, 0.75]) if len(spacings) else (np.inf,) * 3
    longest = min(low, asked.longest) / pool
    first, length = _best_stretch(_gains(view, candidate, ENOUGH), points, points // 2, longest, points // 4)
    is_cycle = len(spacings) >= 3 and high - low < REGULAR * median and FILLS * median <= length * pool
    # Local agreement is blurred, so it reaches a little past each end of the event.
    window = round(median if is_cycle and median <= asked.longest else length * pool - BLUR * view.window)
    window = int(np.clip(window, asked.window, asked.longest))
    return _moved(view, candidate, (first - REACH * points) * pool + (length * pool - window) // 2, window)


def widened(view: View, candidate: Candidate) -> Candidate:
    """Over whatever lies beside it and agrees nearly as well. Among precise copies the best score goes to a part."""
    pool, points, room = view.pooling.rows, view.points, _spacings(view, candidate).min(initial=view.asked.longest)
    first, length = _best_stretch(_gains(view, candidate, NEARLY), points, points, room / pool, points)
    window = candidate.window + (length - points) * pool
    return _moved(view, candidate, (first - REACH * points) * pool, min(window, view.asked.longest))


def _spacings(view: View, candidate: Candidate) -> Array:
    """From each member to the next in its recording, in rows."""
    rows = np.sort(candidate.rows)
    return np.diff(rows)[np.diff(view.asked.recording(rows)) == 0]


def _moved(view: View, candidate: Candidate, shift: int, window: int) -> Candidate:
    """By so many rows, as far as each member's stretch allows."""
    ends = np.array(view.asked.stretches)
    owners = np.searchsorted(ends, candidate.rows, "right")
    moved = np.clip(candidate.rows + shift, ends[owners - 1], np.maximum(ends[owners] - window, ends[owners - 1]))
    return candidate._replace(window=window, rows=moved)


def _gains(view: View, candidate: Candidate, enough: float) -> Array:
    """The running sum of how far the local agreement exceeds this share of its mean within the window."""
    local = _local_agreement(view, view.pooling.holding(sample_of(candidate.rows, 16)), candidate.dims)
    inside = max(np.nansum(local[REACH * view.points : (REACH + 1) * view.points]) / view.points, FAINT)
    return np.append(0, np.cumsum(np.nan_to_num(local / inside - enough, nan=-FAINT)))


def _local_agreement(view: View, starts: Array, dims: Array) -> Array:
    """Of the members around each point, from REACH windows before their starts to as many after their ends.

    It is NaN where nearly all are flat, and 0 where they have run out of the series.
    """
    points, span = view.points, max(4, view.points // LOCAL)
    wanted = starts[:, None] + np.arange(-REACH * points, (REACH + 1) * points)
    firsts = np.clip(wanted[:, ::points], 0, view.job.windows - 1)
    offsets = np.clip(wanted - np.repeat(firsts, points, axis=1), 0, points - 1)
    read = view.backend.read(firsts.ravel(), np.asarray(dims)).reshape(*firsts.shape, len(dims), points)
    values = read[np.arange(len(starts))[:, None], np.arange(wanted.shape[1]) // points, :, offsets]
    values[view.stretch(wanted) != view.stretch(starts)[:, None]] = np.nan
    values = np.pad(values, ((0, 0), (span // 2, (span - 1) // 2), (0, 0)), "edge")
    pieces = sliding_window_view(values, span, axis=1)
    shapes, present = Shapes.of(pieces), ~np.isnan(pieces).any(axis=-1)
    moving = (shapes.scale > 0).sum(axis=0)
    alike = agreement(shapes.shape.sum(axis=0), moving) * moving / len(starts)
    return np.where(((moving < 2) & (present.sum(axis=0) > 1)).all(axis=1), np.nan, alike.mean(axis=1))


def _best_stretch(gains: Array, points: int, shortest: int, longest: float, shared: int) -> tuple[int, int]:
    """(first, length) with the most gain, among those that share so many points with the old window."""
    first, end = np.ogrid[: len(gains), : len(gains)]
    allowed = (end - first >= shortest) & (end - first <= max(shortest, longest))
    allowed &= (first <= (REACH + 1) * points - shared) & (end >= REACH * points + shared)
    low, high = np.unravel_index(np.where(allowed, gains[end] - gains[first], -np.inf).argmax(), allowed.shape)
    return int(low), int(high - low)
