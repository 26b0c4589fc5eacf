"""Joins the surprises of all views, lengths and dimensions into one score for each row, and finds its hills."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from momenti_gpu.problem.arrays import Array

from .views import ROUGHNESS, VIEWS

LONG = 128  # A longer window counts less, as a series has few of them to learn from.
ROUGH_WEIGHT = 0.4
HILL = 0.3  # A hill reaches down to this share of its height, and on while it falls.


class Layer(NamedTuple):
    """The windows of one length. Surprises are (views, D, windows), and NaN where a window is unusable."""

    length: int
    stride: int
    surprises: Array  # They say what is significant,
    ranked: Array  # and these what is strangest.


def row_scores(layers: list[Layer], rows: int) -> Array:
    """Gives each row the root mean square, over the views and lengths, of the windows around it."""
    total, is_seen = np.zeros(rows), np.zeros(rows + 1, np.int64)
    for length, stride, _, ranked in layers:
        starts, size = np.arange(ranked.shape[2]) * stride, max(1, length // stride)
        for view in VIEWS:
            weight = min(1, (LONG / length) ** 0.5) * (ROUGH_WEIGHT if view == ROUGHNESS else 1)
            summed = np.zeros(len(starts))
            for own in ranked[view]:  # The logarithm keeps one wild view from drowning what several agree on.
                summed += np.square(np.log1p(np.logaddexp(0, weight * np.nan_to_num(own, nan=-1e9) / 2 + 1)))
            means = np.convolve(np.pad(np.sqrt(summed), size, "edge"), np.full(size, 1 / size), "same")[size:-size]
            total += np.square(np.interp(np.arange(rows), starts + length / 2 - stride / 2 * (1 - size % 2), means))
        usable = starts[~np.isnan(ranked[0]).all(axis=0)]
        is_seen += np.bincount(usable, minlength=rows + 1) - np.bincount(
            np.minimum(usable + length + stride - 1, rows), minlength=rows + 1
        )
    return np.where(np.cumsum(is_seen)[:-1] > 0, np.sqrt(total / max(1, len(layers) * len(VIEWS))), np.nan)


def hills(scores: Array, stretches: list[int]) -> Iterator[tuple[int, int, int]]:
    """Yields the peak, the first row and the end of each hill, the highest first. None spans two stretches."""
    known = ~np.isnan(scores)
    left, base = np.where(known, scores, -np.inf), float(np.median(scores[known])) if known.any() else 0.0
    while left[peak := int(left.argmax())] > -np.inf:
        index, reaches = int(np.searchsorted(stretches, peak, "right")), []
        for side in (left[stretches[index - 1] : peak + 1][::-1], left[peak : stretches[index]]):
            ends = (side[1:] == -np.inf) | ((side[:-1] < base + HILL * (left[peak] - base)) & (side[1:] >= side[:-1]))
            reaches.append(int(np.append(ends, True).argmax()))
        first, end = peak - reaches[0], peak + reaches[1] + 1
        left[first:end] = -np.inf
        yield peak, first, end


class Seen(NamedTuple):
    """An anomaly, as the view that shows it best has it."""

    start: int
    end: int
    view: int
    surprises: Array  # Each dimension has its highest.


def seen_in(layers: list[Layer], first: int, end: int, alarm: float, earlier: list[Seen]) -> Seen | None:
    """Frames what is strange on a hill, by the shortest windows that show it clearly.

    Windows that reach into an earlier anomaly are explained by that. It gives None if no other lies on the hill.
    """
    parts = []
    for length, stride, surprises, _ in layers:
        low, high = (max(0, -(-(row - length // 2) // stride)) for row in (first, end))
        own = surprises[:, :, low:high].copy()
        starts = (low + np.arange(own.shape[2])) * stride
        for each in earlier:
            own[:, :, (starts < each.end) & (starts + length > each.start)] = np.nan
        if not np.isnan(own).all():
            parts.append((length, stride, low, np.nan_to_num(own, nan=-np.inf)))
    if not parts:
        return None
    highest = np.max([own.max(axis=(0, 2)) for *_, own in parts], axis=0)
    most = highest.max()
    enough = min(most, max(alarm, most / 3) if most > alarm else most - 1)
    length, stride, low, own = next(part for part in parts if part[3].max() >= enough)
    view, dim, _ = np.unravel_index(own.argmax(), own.shape)
    top = own[view, dim].max()
    strange = (low + np.flatnonzero(own[:, dim].max(axis=0) >= min(top - 1, max(top / 3, 0)))) * stride
    start, stop = max(first, int(strange[0]) + length // 4), min(end, int(strange[-1]) + length - length // 4)
    return Seen(start, stop, int(view), highest)
