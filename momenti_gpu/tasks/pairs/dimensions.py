"""How many dimensions take part in a motif.

While d is within a real motif, one more dimension costs about as much as the last. Past it, the next has
to match by chance, and the cost jumps. Without a real motif the cost creeps up smoothly.
"""

import math

import numpy as np

from .contrast import weighted_median
from .result import DimensionStep
from .search import Search

# A step is sharp when it multiplies the cost this much (the sign in smooth signals, where chance matches
# are close), or covers this share of the way from the motif's best dimension to a typical distance (the
# sign in noisy ones).
SHARP_RATIO = 2.1
SHARP_SHARE = 0.6
# One dimension gives chance the most pairs to choose from. At the top of the range, the next cost is that
# of one pair and not of the best. Both make chance steps larger.
CAUTION = 1.6
MOST_SCORE = 100.0


def dimension_curve(search: Search) -> list[DimensionStep]:
    """Says, for the top motif of each d, how sharply the cost of a dimension rises after it."""
    job, survey = search.job, search.survey
    tops = {each.n_dims: each.status.motifs[0] for each in search.lists if each.status.motifs}
    if survey is None or not tops:
        return []
    typical = weighted_median(survey.each.ravel(), np.repeat(survey.weights, job.dims))
    if not typical:
        return []
    _, a, b = zip(*tops.values(), strict=True)
    curve = []
    for (n_dims, top), each in zip(tops.items(), search.backend.distances(np.array(a), np.array(b)), strict=True):
        costs = np.diff(job.totals(each, tuple(range(1, n_dims + 1))), prepend=0)
        rest = np.sort(np.delete(each, job.include))[n_dims - len(job.include) :]
        worst, searched = float(costs.max()), n_dims + 1 in tops
        next_cost = tops[n_dims + 1].distance - top.distance if searched else float(rest[0]) if len(rest) else math.inf
        last_cost = top.distance - tops[n_dims - 1].distance if n_dims - 1 in tops else 0.0
        before, after = max(worst, last_cost, 1e-6 * typical), max(min(next_cost, typical), 1e-6 * typical)
        score = math.log(after / before) / math.log(SHARP_RATIO)
        if searched and before < 0.8 * typical:
            score = max(score, (after - before) / (typical - float(costs.min())) / SHARP_SHARE)
        score /= CAUTION ** ((n_dims == 1) + (not searched) + (not len(rest)))
        score = min(max(score, 0.0), MOST_SCORE)
        curve.append(DimensionStep(n_dims, top.distance, worst, next_cost if math.isfinite(next_cost) else None, score))
    return curve


def suggest_n_dims(curve: list[DimensionStep]) -> int | None:
    """Returns the d with the sharpest step, if that is sharp enough."""
    best = max(curve, key=lambda step: step.score, default=None)
    return best.n_dims if best and best.score >= 1 else None
