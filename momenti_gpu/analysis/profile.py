"""The distance from one pattern to every window, in time close to linear."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..backends.rounding import EPS64, FFT_ERROR
from ..job import SMALLEST_STD, Array, Job

SLAB_ROWS = 1 << 17
PIECE_VALUES = 1 << 20


def exact_distances(values: Array, starts: Array, pattern: Array, normalize: bool) -> Array:
    """From the definition, for usable windows of one dimension."""

    def compared(windows: Array) -> Array:
        if not normalize:
            return windows
        shifted = windows - windows[..., :1]
        return (shifted - shifted.mean(axis=-1, keepdims=True)) / shifted.std(axis=-1, keepdims=True)

    view, step = sliding_window_view(values, len(pattern)), max(1, PIECE_VALUES // len(pattern))
    distances = np.empty(len(starts))
    for low in range(0, len(starts), step):
        windows = view[starts[low : low + step]].astype(np.float64)
        distances[low : low + step] = np.linalg.norm(compared(windows) - compared(pattern), axis=-1)
    return distances


def _moments(values: Array, window: int) -> tuple[Array, Array]:
    """Each window's mean less its first value, and its squared deviations.

    Sums run outward from a value that w windows share, so a spike or a gap touches only its own windows.
    """
    count = len(values) - window + 1
    rows = np.pad(values, (0, -count % window + 1), "edge").reshape(-1, window)
    centres = rows[:-1, -1:]
    before, after = rows[:-1] - centres, rows[1:] - centres

    def sums(power: int) -> Array:
        whole = np.cumsum(before[:, ::-1] ** power, axis=1)[:, ::-1]
        whole[:, 1:] += np.cumsum(after[:, :-1] ** power, axis=1)
        return whole.ravel()[:count]

    first = sums(1)
    return first / window - before.ravel()[:count], (window * sums(2) - first * first) / window


def _products(values: Array, pattern: Array) -> tuple[Array, Array]:
    """With a pattern of mean zero, by overlap-save, and a bound on each one's error."""
    window, count = len(pattern), len(values) - len(pattern) + 1
    length = 1 << max(8, (4 * window).bit_length())
    step = length - window + 1
    blocks = sliding_window_view(np.pad(values, (0, -count % step), "edge"), length)[::step]
    present = ~np.isnan(blocks)
    centres = np.nansum(blocks, axis=1, keepdims=True) / np.maximum(present.sum(axis=1, keepdims=True), 1)
    blocks = np.where(present, blocks - centres, 0)
    products = np.fft.irfft(np.fft.rfft(blocks) * np.fft.rfft(pattern, length).conj())[:, :step]
    errors = FFT_ERROR * EPS64 * np.linalg.norm(blocks, axis=1) * pattern.std()
    return products.ravel()[:count], np.repeat(errors, step)[:count]


def _slabs(job: Job, column: Array, dim: int) -> Iterator[tuple[int, Array, Array, Array, Array]]:
    """Yields the first start, the values, their windows' moments, and which of those are usable."""
    window, step = job.window, max(SLAB_ROWS, 8 * job.window)
    for low in range(0, len(column) - window + 1, step):
        values = column[low : low + step + window - 1].astype(np.float64)
        values[np.isinf(values)] = np.nan
        with np.errstate(all="ignore"):
            shifts, energy = _moments(values, window)
            usable = np.sqrt(energy / window) > max(job.min_std[dim], SMALLEST_STD)
        changes = np.cumsum(np.concatenate([[0], values[1:] != values[:-1]]))
        yield (
            low,
            values,
            shifts,
            energy,
            usable & (changes[window - 1 :] - changes[: len(energy)] >= job.min_changes),
        )


def usable_count(job: Job, column: Array, dim: int) -> int:
    """In one dimension of a job with one recording."""
    stretches = (column[low:high] for low, high in pairwise(job.stretches))
    return sum(int(slab[-1].sum()) for stretch in stretches for slab in _slabs(job, stretch, dim))


def add_profile(totals: Array, job: Job, column: Array, dim: int, pattern: Array, tolerance: float) -> None:
    """Adds one dimension's distances to `totals`, each within `tolerance`, and inf where a window is unusable."""
    window, shifted = len(pattern), pattern - pattern[0]
    centred = shifted - shifted.mean()
    own, normalize = float(centred @ centred), job.normalize
    for low, values, shifts, energy, usable in _slabs(job, column, dim):
        with np.errstate(all="ignore"):
            products, errors = _products(values, centred)
            drift = 8 * EPS64 * (window**0.5 + 8) * (1 + window * shifts**2 / energy)
            if normalize:
                scale = 2 * window / np.sqrt(energy) / own**0.5
                squares, errors = 2 * window - scale * products, scale * errors + window * drift
            else:
                means = values[: len(energy)] - pattern[0] + shifts - shifted.mean()
                squares, errors = (
                    energy + own - 2 * products + window * means**2,
                    2 * errors + (energy + own) * drift,
                )
            distances = np.sqrt(np.maximum(squares, 0))
            doubtful = np.flatnonzero(usable & ~(errors <= tolerance * distances))
        distances[doubtful] = exact_distances(values, doubtful, pattern, normalize)
        totals[low : low + len(usable)] += np.where(usable, distances, np.inf)
