"""The radius that the data suggests."""

import math

import numpy as np

from momenti_gpu.problem.arrays import Array

LEAST_GAP = 1.15  # the ratio of two successive distances
LEAST_SURPRISE = 2.0
SAME_SHARE = 0.02  # of a typical distance: closer matches are not told apart


def default_radius(nearest: Array, typical: float) -> float:
    """From the distances of all separate matches that beat a typical window, closest first.

    Real occurrences are followed by a gap, before the chance matches begin. By chance, the relative gap
    after the i-th match shrinks as 1 / i, so each gap is weighed by its rank.
    """
    if not len(nearest) or typical == 0:
        return 0.0
    ladder = np.maximum(np.append(nearest, typical), SAME_SHARE * typical)
    ratios = ladder[1:] / ladder[:-1]
    surprise = np.arange(1, len(ladder)) * np.log(ratios) * (ratios >= LEAST_GAP)
    is_itself = nearest[0] <= 1e-6 * typical and len(nearest) > 1
    surprise[0] *= not is_itself
    rank = int(surprise.argmax())
    is_common = np.median(nearest) < typical / 3  # most of the series is this shape, as with heartbeats
    if surprise[rank] >= LEAST_SURPRISE and not (is_common and rank < len(nearest) / 100):
        return math.sqrt(ladder[rank] * ladder[rank + 1])
    return typical / 2 if is_common else min(typical / 2, LEAST_GAP * float(ladder[int(is_itself)]))
