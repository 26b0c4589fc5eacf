"""Distance profiles, by the definition."""

import numpy as np

from momenti_gpu.backends.units import Match, Matches, make_matches
from momenti_gpu.problem.arrays import Array

from .windows import Windows


def profiles(windows: Windows, unit: Match) -> Matches:
    """Compares every query with every window of the unit."""
    job, starts = windows.job, np.array(unit.starts)
    totals = np.empty((len(unit.queries), len(starts)))
    for piece in windows.pieces(len(starts)):
        compared = windows.compared(starts[piece]) if job.normalize else windows.view[:, starts[piece]]
        usable = windows.std[:, starts[piece]] > 0
        for total, query, weights in zip(totals, unit.queries, unit.weights, strict=True):
            each = np.where(usable, np.linalg.norm(compared - query[:, None], axis=-1), np.inf)
            total[piece] = weights[weights > 0] @ each[weights > 0]
    return Matches(tuple(_closest_of_blocks(total, unit) for total in totals), totals[:, unit.sampled].copy())


def _closest_of_blocks(total: Array, unit: Match) -> Array:
    """Returns the best window of each block, where it is within the bound."""
    blocks = np.pad(total, (0, -len(total) % unit.block), constant_values=np.inf).reshape(-1, unit.block)
    best = blocks.argmin(axis=1) + np.arange(len(blocks)) * unit.block
    best = best[np.isfinite(total[best]) & (total[best] <= unit.bound)]
    return make_matches(total[best], best + unit.starts.start)
