"""Chooses a set's window: the stretch over which its members agree, be that longer or shorter than where it began."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from momenti_gpu.problem.arrays import Array
from momenti_gpu.tasks.chance import Shapes, agreement

from .sets import Candidate, sample_of
from .view import View

REACH = 2  # windows on either side that are looked at
LOCAL = 4  # agreement is measured over a window's length divided by this
ENOUGH = 0.3  # share of the agreement within the window, above which a place belongs to the event
REGULAR = 0.3  # spread of the spacings over their median, under which the occurrences are cycles
FILLS = 0.7  # share of a cycle that must agree for the whole cycle to be the window


def framed(view: View, candidate: Candidate) -> Candidate:
    """With its new window, and its rows moved to match."""
    asked, pool, points = view.asked, view.pooling.rows, view.points
    local = _local_agreement(view, view.pooling.holding(sample_of(candidate.rows, 16)), candidate.dims)
    core = local[REACH * points : (REACH + 1) * points]
    gains = np.append(0, np.cumsum(np.nan_to_num(local / max(np.nansum(core) / points, 0.05) - ENOUGH, nan=-0.05)))
    rows = np.sort(candidate.rows)
    spacings = np.diff(rows)[np.diff(asked.recording(rows)) == 0]
    low, median, high = np.quantile(spacings, [0.25, 0.5, 0.75]) if len(spacings) else (np.inf,) * 3
    first, length = _best_stretch(gains, points, points // 2, min(low / pool, asked.longest / pool))
    window = length * pool
    if len(spacings) >= 3 and high - low < REGULAR * median and FILLS * median <= window and median <= asked.longest:
        window = round(median)
    window = int(np.clip(window, asked.window, asked.longest))
    shift = (first - REACH * points) * pool + (length * pool - window) // 2
    ends = np.array(asked.stretches)
    owners = np.searchsorted(ends, candidate.rows, "right")
    moved = np.clip(candidate.rows + shift, ends[owners - 1], np.maximum(ends[owners] - window, ends[owners - 1]))
    return candidate._replace(window=window, rows=moved)


def _local_agreement(view: View, starts: Array, dims: Array) -> Array:
    """Of the members around each point, from REACH windows before their starts to as many after their ends.

    It is NaN where nearly all are flat, and 0 where they have run out of the series.
    """
    points, span = view.points, max(4, view.points // LOCAL)
    wanted = starts[:, None] + np.arange(-REACH * points, (REACH + 1) * points)
    firsts = np.clip(wanted[:, ::points], 0, view.job.windows - 1)
    offsets = np.clip(wanted - np.repeat(firsts, points, axis=1), 0, points - 1)
    read = view.backend.read(firsts.ravel())[:, dims].reshape(*firsts.shape, len(dims), points)
    values = read[np.arange(len(starts))[:, None], np.arange(wanted.shape[1]) // points, :, offsets]
    values[view.stretch(wanted) != view.stretch(starts)[:, None]] = np.nan
    values = np.pad(values, ((0, 0), (span // 2, (span - 1) // 2), (0, 0)), "edge")
    pieces = sliding_window_view(values, span, axis=1)
    shapes, present = Shapes.of(pieces), ~np.isnan(pieces).any(axis=-1)
    moving = (shapes.scale > 0).sum(axis=0)
    alike = agreement(shapes.shape.sum(axis=0), moving) * moving / len(starts)
    return np.where(((moving < 2) & (present.sum(axis=0) > 1)).all(axis=1), np.nan, alike.mean(axis=1))


def _best_stretch(gains: Array, points: int, shortest: int, longest: float) -> tuple[int, int]:
    """(first, length) with the most gain, among those that meet the old window. `gains` is a running sum."""
    first, end = np.ogrid[: len(gains), : len(gains)]
    allowed = (end - first >= shortest) & (end - first <= max(shortest, longest))
    allowed &= (first < (REACH + 1) * points - shortest // 2) & (end > REACH * points + shortest // 2)
    low, high = np.unravel_index(np.where(allowed, gains[end] - gains[first], -np.inf).argmax(), allowed.shape)
    return int(low), int(high - low)
