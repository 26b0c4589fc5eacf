"""Picks the best candidates, so that no event is listed twice."""

from collections.abc import Sequence

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.resources import StopSignal
from momenti_gpu.tasks.shared.chance import pool_for

from .job import PatternJob
from .sets import Candidate
from .view import COVERED

CLAIMED = 0.5  # share of a candidate's members, past which it is that pattern again
IN_STEP = 0.1  # of the shorter window, within which two patterns in different dimensions keep step
LOCKSTEP = 0.02  # the same for two parts of one event, which
MOSTLY = 0.8  # this share of the members must keep


def distinct(
    job: PatternJob, candidates: list[Candidate], count: int, signal: StopSignal, earlier: Sequence[Candidate] = ()
) -> list[Candidate]:
    """The best, then the best of what that leaves, and so on."""
    waiting = [(candidate, np.ones(len(candidate.rows), bool)) for candidate in candidates]
    for pattern in earlier:
        waiting = _left_by(job, pattern, waiting)
    chosen: list[Candidate] = []
    while waiting and len(chosen) < count:
        signal.check()
        waiting.sort(key=lambda item: _score_left(*item))
        best, free = waiting.pop()
        chosen.append(best if job.size else best._replace(score=_score_left(best, free), rows=best.rows[free]))
        waiting = _left_by(job, chosen[-1], waiting)
    return chosen


def _left_by(
    job: PatternJob, pattern: Candidate, waiting: list[tuple[Candidate, Array]]
) -> list[tuple[Candidate, Array]]:
    """The candidates that outlast this pattern, each with the flags of its members that are still free."""
    waiting = [(other, free & ~_claimed(pattern, other)) for other, free in waiting]
    return [(other, free) for other, free in waiting if _is_left(job, other, free)]


def _score_left(candidate: Candidate, free: Array) -> float:
    """In proportion to the members that are not claimed."""
    return min(candidate.score, candidate.score * (int(free.sum()) - 1) / (len(free) - 1))


def _is_left(job: PatternJob, candidate: Candidate, free: Array) -> bool:
    """Whether enough of its members are its own."""
    count = int(free.sum())
    if count < 2 or count <= (1 - CLAIMED) * len(free):
        return False
    return job.min_recordings == 1 or len(np.unique(job.recording(candidate.rows[free]))) >= job.min_recordings


def _claimed(pattern: Candidate, other: Candidate) -> Array:
    """Which of the other's members are occurrences of the pattern over again.

    Where the two share a dimension, those are the ones that it covers or that cover it, and those that adjoin it in
    lockstep. Where they share none, they may be different events at the same time, unless they keep step.
    """
    rows, (shorter, longer) = np.sort(pattern.rows), sorted([pattern.window, other.window])
    after = np.searchsorted(rows, other.rows + (other.window - pattern.window) / 2)
    lags = rows[np.clip([after - 1, after], 0, len(rows) - 1)] - other.rows
    shared = np.minimum(lags + pattern.window, other.window) - np.maximum(lags, 0)  # below 0, the gap between them
    lag, most = np.take_along_axis(lags, shared.argmax(axis=0)[None], 0)[0], shared.max(axis=0)
    drift = np.abs(lag - np.median(lag))
    if set(pattern.dims.tolist()) & set(other.dims.tolist()):
        adjoins = (most > -COVERED * longer) & (drift <= LOCKSTEP * shorter + pool_for(longer))
        return (shared.clip(0).sum(axis=0) > COVERED * shorter) | (adjoins & (adjoins.mean() > MOSTLY))
    in_step = (most > COVERED * shorter) & (drift <= IN_STEP * shorter)
    return in_step & (in_step.mean() > CLAIMED)
