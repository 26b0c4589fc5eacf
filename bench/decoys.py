"""Series on which a stopping rule that is too eager gives the wrong answer."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from momenti_gpu.problem.arrays import Array

# The true pair's distances in its two dimensions, and the decoy's, which sum to a little more.
SPLITS = {"uneven": ((0.0, 1.99), (1.0, 1.0)), "even": ((0.995, 0.995), (0.0, 2.0))}


def decoyed(split: str, rows: int = 1500, window: int = 32) -> tuple[Array, int, tuple[int, int]]:
    """White noise, so that a pair's neighbours do not give it away. Returns it, the window and the true starts."""
    random = np.random.default_rng(0)
    values = random.standard_normal((rows, 2))
    places = (100, rows - 300), (400, rows - 100)
    for starts, distances in zip(places, SPLITS[split], strict=True):
        _plant(values, window, starts, distances, random)
    return values, window, places[0]


def decoyed_ranks(k: int, window: int = 32) -> tuple[Array, int, list[tuple[int, int]]]:
    """The same with k true motifs. Each has a decoy that shares a window with it, so finding one hides the other."""
    random = np.random.default_rng(0)
    values, truth = random.standard_normal((300 * k + 100, 2)), []
    for rank in range(k):
        a, distance = 50 + 300 * rank, 0.95 + 0.02 * rank
        _plant(values, window, (a, a + 100), (distance, distance), random)
        _plant(values, window, (a, a + 200), (0.0, 2.01 * distance), random)
        truth.append((a, a + 100))
    return values, window, truth


def _plant(values: Array, window: int, starts: tuple[int, int], distances: Sequence[float], random: Any) -> None:
    """Makes the second window lie at these distances from the first, one for each dimension."""
    a, b = starts
    for dim, distance in enumerate(distances):
        # Two unit vectors at right angles to each other and to a constant, the first along the window at a.
        basis = np.column_stack([np.ones(window), values[a : a + window, dim], random.standard_normal(window)])
        shape, aside = np.linalg.qr(basis)[0].T[1:]
        shape, cosine = shape * np.sign(shape @ basis[:, 1]), 1 - distance**2 / (2 * window)
        values[b : b + window, dim] = (cosine * shape + (1 - cosine**2) ** 0.5 * aside) * window**0.5
