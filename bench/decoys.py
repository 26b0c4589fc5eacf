"""Series on which a stopping rule that is too eager gives the wrong answer."""

import numpy as np

from momenti_gpu.job import Array

# The true pair's distances in its two dimensions, and the decoy's, which sum to a little more.
SPLITS = {"uneven": ((0.0, 1.99), (1.0, 1.0)), "even": ((0.995, 0.995), (0.0, 2.0))}


def decoyed(split: str, rows: int = 1500, window: int = 32) -> tuple[Array, int, tuple[int, int]]:
    """White noise, so that a pair's neighbours do not give it away. Returns it, the window and the true starts."""
    random = np.random.default_rng(0)
    values = random.standard_normal((rows, 2))
    places = (100, rows - 300), (400, rows - 100)
    for (a, b), distances in zip(places, SPLITS[split], strict=True):
        for dim, distance in enumerate(distances):
            # Two unit vectors at right angles to each other and to a constant.
            shape, aside = np.linalg.qr(np.column_stack([np.ones(window), *random.standard_normal((2, window))]))[0].T[
                1:
            ]
            cosine = 1 - distance**2 / (2 * window)
            values[a : a + window, dim] = shape * window**0.5
            values[b : b + window, dim] = (cosine * shape + (1 - cosine**2) ** 0.5 * aside) * window**0.5
    return values, window, places[0]
