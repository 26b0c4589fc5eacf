"""How many dimensions take part in a motif.

While d is within a real motif, one more dimension costs about as much as the last. Past it, the next has
to match by chance, and the cost jumps. Without a real motif the cost creeps up smoothly.
"""

import math

import numpy as np

from ..result import DimensionStep
from ..search.driver import Search
from .contrast import weighted_median

# A step is sharp when it multiplies the cost this much (the sign in smooth signals, where chance matches
# are close), or covers this share of the way to a typical distance (the sign in noisy ones).
SHARP_RATIO = 1.7
SHARP_SHARE = 0.62
# One dimension gives chance the most pairs to choose from. At the top of the range, the next cost is that
# of one pair and not of the best. Both make chance steps larger.
CAUTION = 1.5
MOST_SCORE = 100.0


def dimension_curve(search: Search) -> list[DimensionStep]:
    job, survey = search.job, search.survey
    tops = {each.n_dims: each.standing.motifs[0] for each in search.lists if each.standing.motifs}
    if survey is None or not tops:
        return []
    typical = weighted_median(survey.each.ravel(), np.repeat(survey.weights, job.dims))
    if typical is None:
        return []
    _, a, b = zip(*tops.values(), strict=True)
    curve = []
    for (n_dims, top), each in zip(
        tops.items(), search.backend.distances(np.array(a), np.array(b)), strict=True
    ):
        costs = np.diff(job.totals(each, tuple(range(1, n_dims + 1))), prepend=0)
        rest = np.sort(np.delete(each, job.include))[n_dims - len(job.include) :]
        worst, searched = float(costs.max()), n_dims + 1 in tops
        next_cost = (
            tops[n_dims + 1].distance - top.distance
            if searched
            else float(rest[0])
            if len(rest)
            else math.inf
        )
        step = min(next_cost, typical)
        score = math.log(max(step, 1e-9 * typical, 1e-300) / max(worst, 1e-6 * typical, 1e-300)) / math.log(
            SHARP_RATIO
        )
        if searched and worst < 0.8 * typical:
            score = max(score, (step - worst) / (typical - worst) / SHARP_SHARE)
        score /= CAUTION ** ((n_dims == 1) + (not searched) + (not len(rest)))
        score = min(max(score, 0.0), MOST_SCORE)
        curve.append(
            DimensionStep(n_dims, top.distance, worst, next_cost if math.isfinite(next_cost) else None, score)
        )
    return curve


def suggest_n_dims(curve: list[DimensionStep]) -> int | None:
    best = max(curve, key=lambda step: step.score, default=None)
    return best.n_dims if best and best.score >= 1 else None
