"""How far a motif stands out from the other pairs, estimated from the search's weighted sample of them."""

from typing import NamedTuple

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job

from .planning.survey import Survey


def weighted_median(values: Array, weights: Array) -> float | None:
    """Returns the weighted median of the finite values."""
    order = np.argsort(values)[: np.isfinite(values).sum()]
    reached = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(reached, reached[-1] / 2)]]) if len(order) else None


class Background(NamedTuple):
    """What the pairs that are no motifs look like, for one d."""

    typical: float | None
    nth_worst: float | None  # It is the worst chosen dimension's distance in the n-th closest pair.

    @classmethod
    def of(cls, job: Job, survey: Survey | None, n_dims: int, windows: int) -> "Background":
        """Takes it from the survey, if the search got so far."""
        if survey is None:
            return cls(None, None)
        totals = job.totals(survey.each, (n_dims,))[:, 0]
        order = np.argsort(totals)[: np.isfinite(totals).sum()]
        if not len(order):
            return cls(None, None)
        nth = min(int(np.searchsorted(np.cumsum(survey.weights[order]), windows)), len(order) - 1)
        # The sample is sparse this far out, so the pairs on either side steady the estimate.
        around = survey.each[order[max(0, nth - 2) : nth + 3]]
        rest = np.sort(np.delete(around, job.include, axis=1))[:, : n_dims - len(job.include)]
        worst = np.hstack([around[:, list(job.include)], rest]).max(axis=1)
        return cls(weighted_median(totals, survey.weights), float(np.median(worst)))

    def contrast(self, worst: float, tie: float) -> float | None:
        """Gives that of a motif with this distance in its worst dimension, or None where that is 0."""
        return None if self.nth_worst is None or worst <= tie else self.nth_worst / worst
