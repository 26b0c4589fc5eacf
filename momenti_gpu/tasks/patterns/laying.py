"""Lays the sets that were learnt over the whole series, where they compete only in the dimensions that they share."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from momenti_gpu.problem.arrays import Array

from .bands import Learnt
from .cover import best_disjoint, best_few, claims_of, cover, total
from .sets import Set
from .showing import COVERED, LARGE, framed, is_cyclic, shared_rows, uncovered, united
from .significance import surprise
from .source import Source, moved
from .whole import Whole

PART = 0.7  # A set is part of a longer one that holds this share of its members, about one to each.
RECOGNISABLE = 0.7  # A cycle within a run needs only this correlation with the shape.


class Laid(NamedTuple):
    """A set that may become a pattern."""

    spans: Array  # They are as they will be reported, but need not lie within their stretches.
    dims: Array
    is_significant: bool


class Laying:
    """`sets` are the best so far, and each stands for what was learnt."""

    def __init__(self, wholes: dict[int, Whole], learnt: list[Learnt]) -> None:
        self.sets: dict[Set, Learnt] = {}
        for each in learnt:
            whole = wholes[each.band]
            if made := _made(whole, whole.inside(each.cores, 0.1 * (whole.job.stretch > 1)), each.free):
                self.sets[made] = each

    def run(self, passes: int) -> Iterator[None]:
        """Each pass finds the members of each set anew. Yields after each scan."""
        for _ in range(passes if self.sets else 0):
            sets = list(self.sets)
            for each in sorted(sets, key=lambda each: each.level):  # The series is prepared anew for each level.
                each.places(np.inf if each.source.job.size else 1.0)
                yield
            alone = {each: cover([each], True, {})[0] for each in sets}
            sets = [each for each in sets if not any(_is_part(each, other, alone) for other in sets)]
            laid = {}
            for each, spans in zip(sets, cover(sets, True, {}), strict=True):
                # A set that loses most of its members to others is one of them over again.
                if 2 * len(spans) > min(len(alone[each]), each.count) and (made := _made(each.source, spans, each.free)):
                    laid[made] = self.sets[each]
            self.sets = laid or _nearest(max(sets, key=lambda each: each.score), self.sets)

    def laid(self) -> list[Laid]:
        """Gives the significant first, and then the best. None lies on an earlier one in the same dimension."""
        groups: dict[tuple[int, int], list[Set]] = {}
        for each in sorted(self.sets, key=lambda each: -each.score):
            groups.setdefault(self.sets[each][:2], []).append(each)
        found = [
            Laid(united([framed(each.spans, self.sets[each].frame) for each in group]), group[0].dims,
                 any(surprise(each) > 0 for each in group))
            for group in groups.values()
        ]  # fmt: skip
        cores = list(groups.values())
        order = sorted(range(len(found)), key=lambda index: (not found[index].is_significant, -total(cores[index])))
        kept: list[Laid] = []
        for place, index in enumerate(order):
            each, job = found[index], cores[index][0].source.job
            rivals = [found[later] for later in order[place + 1 :] if 2 * len(found[later].spans) >= LARGE]
            spans = self._filled(each.spans, cores[index][0], [*kept, *rivals])
            for other in kept:
                spans = uncovered(spans, other.spans) if np.isin(each.dims, other.dims).any() else spans
            if len(spans) >= (job.size or max(2, len(each.spans) / 2)):
                kept.append(each._replace(spans=spans))
        return kept

    def _filled(self, own: Array, core: Set, rivals: list[Laid]) -> Array:
        """Lets runs of cycles go on through any that are still recognisable, and are no rival's."""
        if core.source.job.size or not core.source.job.normalize or not is_cyclic(own):
            return own
        spans, gains = core.places_by_shape(RECOGNISABLE)
        if not len(spans):
            return own
        spans = framed(spans, self.sets[core].frame)
        for taken in (own, *(other.spans for other in rivals if core.shares[other.dims].any())):
            gains = gains * (shared_rows(spans, taken) < COVERED * np.diff(spans)[:, 0])
        spans = np.vstack([own, spans[best_disjoint(moved(spans, (0.12, -0.12)), gains)]])
        order = np.argsort(spans[:, 0], kind="stable")
        runs = np.cumsum(np.append(0, np.diff(spans[order].mean(axis=1)) > 1.7 * np.diff(own).mean()))
        return spans[order][np.isin(runs, runs[order < len(own)])]


def _made(whole: Source, spans: Array, free: Array) -> Set | None:
    """Makes a set of any length."""
    return Set(whole, spans[np.argsort(spans[:, 0], kind="stable")], free) if len(spans) > 1 else None


def _is_part(found: Set, other: Set, alone: dict[Set, Array]) -> bool:
    """Says whether one set is only a piece of the other's events."""
    own, others = alone[found], alone[other]
    if other.length < 1.3 * found.length or not found.shares_dims(other) or not 1 < len(own) < 1.5 * len(others):
        return False
    return bool(np.mean(shared_rows(own, others) > 0.8 * np.diff(own)[:, 0]) > PART) and surprise(other) > 0


def _nearest(found: Set, learnt: dict[Set, Learnt]) -> dict[Set, Learnt]:
    """Gives a set that gains nowhere the windows that are most like it. So even noise has a best set."""
    job, (spans, gains) = found.source.job, found.places(np.inf)
    count = job.size or max(min(found.count, 64), job.min_recordings)
    made = _made(found.source, spans[best_few(found, spans, claims_of(found, spans), gains, count)], found.free)
    return {made: learnt[found]} if made else {}
