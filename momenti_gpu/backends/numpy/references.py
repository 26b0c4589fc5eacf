"""How near some queries are to some references, by the definition."""

import numpy as np

from momenti_gpu.backends.units import NEAREST_GROUPS, Nearest, Summaries
from momenti_gpu.problem.arrays import Array

PAIRS = 1 << 18  # So many are compared at once.


def nearest(unit: Nearest) -> Array:
    """Gives the (queries, groups) least squared distances."""
    found = np.empty((len(unit.queries), NEAREST_GROUPS), np.float32)
    own, references = (
        (side.points() if isinstance(side, Summaries) else side).astype(np.float64)
        for side in (unit.queries, unit.references)
    )
    energies, step = np.square(references).sum(axis=1), max(1, PAIRS // len(references))
    for low in range(0, len(found), step):
        queries = own[low : low + step]
        squares = np.square(queries).sum(axis=1, keepdims=True) - 2 * queries @ references.T + energies
        squares[np.abs(unit.places[low : low + step, None] - unit.their_places) < unit.apart] = np.inf
        found[low : low + step] = squares.reshape(len(queries), NEAREST_GROUPS, -1).min(axis=2).clip(0)
    return found
