"""The search at one window length, and the choice of the lengths."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from momenti_gpu.problem.resources import StopSignal

from .anchors import Anchors, find_anchors, seeds
from .distinct import distinct
from .framing import framed
from .job import PatternJob
from .sets import Candidate, Group, grown, judged
from .view import Steps, View

SCOUT_SEEDS = 10
SCOUT_PASSES = 2
SCOUTED = 3  # sets that each length puts forward
FIRST_SEEDS = 24
LATER_SEEDS = 12
SEEDS_PER_SET = 3
PASSES = 4
WAVE = 0.6  # share of a wave's best score, with which another set is taken in the same wave
VERSIONS = 3  # of each event, that are searched again at their own lengths
SAME_LENGTH = 0.1
FRESH_LENGTHS = 2  # at the best so many, anchors are tried too


class Visit(NamedTuple):
    """One length to search at."""

    window: int
    leads: list[Candidate]  # sets to grow, from other lengths
    uses_anchors: bool


def _groups(view: View, anchors: Anchors, count: int, each_set: int) -> list[Group]:
    """The best anchors, each with its partners."""
    return [Group(np.append(seed.start, seed.partners), seed.dims) for seed in seeds(view, anchors, count, each_set)]


def scouted_sets(view: View) -> Steps[list[Candidate]]:
    """A quick look. Its best sets come back framed anew, and the first as it is too."""
    anchors = yield from find_anchors(view)
    groups = yield from grown(view, _groups(view, anchors, SCOUT_SEEDS, 1), SCOUT_PASSES)
    best = distinct(view.asked, [judged(view, group) for group in groups], SCOUTED, view.signal)
    return [framed(view, each) for each in best] + best[:1]


def planned_visits(job: PatternJob, scouted: list[Candidate], signal: StopSignal) -> list[Visit]:
    """The lengths of the best scouted sets, the best first."""
    visits: list[Visit] = []
    for _ in range(VERSIONS):
        best = distinct(job, scouted, job.k, signal)
        scouted = [
            each
            for each in scouted
            if all((each.window, each.surprise) != (other.window, other.surprise) for other in best)
        ]
        for lead in best:
            if near := [visit for visit in visits if abs(math.log(visit.window / lead.window)) < SAME_LENGTH]:
                near[0].leads.append(lead)
            else:
                visits.append(Visit(lead.window, [lead], len(visits) < FRESH_LENGTHS))
    return visits


def best_sets(view: View, visit: Visit, chosen: list[Candidate]) -> Steps[None]:
    """Adds to `chosen`, in waves. Each takes the best sets that it finds, and the next looks elsewhere."""
    anchors, asked = (yield from find_anchors(view)) if visit.uses_anchors else None, view.asked
    leads: Sequence[Candidate] = visit.leads
    while len(chosen) < asked.k:
        groups = [Group(view.pooling.holding(lead.rows), lead.dims) for lead in leads]
        if anchors:
            groups += _groups(view, anchors, LATER_SEEDS if chosen else FIRST_SEEDS, SEEDS_PER_SET)
        candidates = [judged(view, group) for group in (yield from grown(view, groups, PASSES))]
        if not (wave := distinct(asked, candidates, asked.k - len(chosen), view.signal, chosen)):
            break
        count = max(1, sum(each.score > WAVE * wave[0].score or wave[0].score < 0 for each in wave))
        for each in wave[:count]:
            chosen.append(each)
            view.take(view.pooling.holding(each.rows), each.dims)
        leads = wave[count:]
