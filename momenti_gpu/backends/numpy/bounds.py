"""The other shortcuts of the fast backends, each in one dimension and without its margin for rounding.

The numpy backend needs none of them to run. They are here to be read, and the tests hold each against the definition.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from momenti_gpu.problem.arrays import Array


def walk_diagonal(left: Array, right: Array, window: int, normalize: bool) -> Array:
    """Gives the distances of left[i : i + w] from right[i : i + w], each in O(1) from the one before."""

    def terms(values: Array) -> tuple[Array, Array, Array, Array]:
        view = sliding_window_view(values, window)
        means, entering, leaving = view.mean(axis=1), values[window:], values[:-window]
        return means, view.std(axis=1), (entering - leaving) / 2, (entering - means[1:]) + (leaving - means[:-1])

    (mean_a, std_a, df_a, dg_a), (mean_b, std_b, df_b, dg_b) = terms(left), terms(right)
    first = (left[:window] - mean_a[0]) @ (right[:window] - mean_b[0])
    products = np.cumsum([first, *(df_a * dg_b + df_b * dg_a)])
    if normalize:
        return np.sqrt(np.maximum(2 * (window - products / (std_a * std_b)), 0))
    return np.sqrt(np.maximum(window * (std_a**2 + std_b**2 + (mean_a - mean_b) ** 2) - 2 * products, 0))


def part_bound(left: Array, right: Array, scales: tuple[float, float] | None) -> float:
    """Bounds a pair's distance by the same rows of both windows, so that verifying can give up early.

    `scales` are the whole windows' deviations, or None where they are not normalised. No mean is needed, as taking
    off the part's own mean can only shorten the difference.
    """
    if scales is None:
        return float(np.linalg.norm(left - right))
    difference = left / scales[0] - right / scales[1]
    return float(np.linalg.norm(difference - difference.mean()))


def means_bound(left: Array, right: Array, scales: tuple[float, float] | None, pool: int) -> float:
    """Bounds it by the means of `pool` rows at a time, which are a projection. A GPU reads those first."""
    left, right = (own[: len(own) // pool * pool].reshape(-1, pool).mean(axis=1) for own in (left, right))
    return pool**0.5 * part_bound(left, right, scales)


def run_bounds(left: Array, right: Array, window: int, normalize: bool) -> list[float]:
    """Bounds each pair of a run by the rows that all of its windows hold. Kernels sum those rows only once."""
    shared = slice(len(left) - window, window)
    deviations = zip(*(sliding_window_view(own, window).std(axis=1) for own in (left, right)), strict=True)
    return [part_bound(left[shared], right[shared], scales if normalize else None) for scales in deviations]


def pivot_bound(each: Array, n_dims: int, pivot: float) -> float:
    """Bounds the sum of the d smallest distances, for any pivot and with no sorting."""
    return n_dims * pivot - float(np.maximum(pivot - each, 0).sum())
