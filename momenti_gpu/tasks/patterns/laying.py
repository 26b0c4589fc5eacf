"""Lays the sets that were learnt over the whole series, where they compete only in the dimensions that they share."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.tasks.shared.noise import RECOGNISABLE

from .bands import Learnt
from .bursts import bursts_of, resting
from .cover import best_disjoint, best_few, claims_of, cover, total
from .sets import Set
from .showing import COVERED, LARGE, REGULAR, TIGHT, framed, is_cyclic, shared_rows, spacing, uncovered, united
from .significance import is_significant
from .source import Source, moved
from .whole import Whole

PART = 0.7  # A set is part of a longer one that holds this share of its members, about one to each.
AS_MANY = 1.5  # Two counts are about the same within this factor.
SHRUNK = 3  # A set keeps its score if it is reported at one part in so many of its core's length, or more.
LONGER = 1.4  # A set is of another kind if it is so many times longer.
SURE = 0.92  # A window with this correlation is an occurrence, even if a lesser set has it too.


class Laid(NamedTuple):
    """A set that may become a pattern."""

    spans: Array  # They are as they will be reported, but need not lie within their stretches.
    dims: Array
    is_significant: bool


class Laying:
    """`sets` are the best so far, and each stands for what was learnt."""

    def __init__(self, wholes: dict[int, Whole], learnt: list[Learnt]) -> None:
        self.wholes = wholes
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
            events = self._events(alone)
            sets = [each for each in sets if not any(self._is_part(each, other, alone, events) for other in sets)]
            laid, first = {}, [*filter(is_significant, sets)]
            for each, spans in zip(sets, cover(sets, True, {}, first), strict=True):
                # A set that loses most of its members to others is one of them over again.
                if 2 * len(spans) > min(len(alone[each]), each.count) and (
                    made := _made(each.source, spans, each.free)
                ):
                    laid[made if made.score > each.score / 2 or each.score <= 0 else each] = self.sets[each]
            self.sets = laid or _nearest(max(sets, key=lambda each: each.score), self.sets)

    def _groups(self) -> list[list[Set]]:
        """Gives the cores of each pattern, the best first."""
        groups: dict[tuple[int, int], list[Set]] = {}
        for core in sorted(self.sets, key=lambda each: -each.score):
            groups.setdefault(self.sets[core][:2], []).append(core)
        return [*groups.values()]

    def _events(self, alone: dict[Set, Array]) -> dict[Set, Array]:
        """Gives each set the events of its whole pattern, where its cores each find these spans alone."""
        events = dict(alone)
        for group in self._groups():
            if cores := [core for core in group if len(alone[core])]:
                events |= dict.fromkeys(cores, united([framed(alone[core], self.sets[core].frame) for core in cores]))
        return events

    def _is_part(self, found: Set, other: Set, alone: dict[Set, Array], events: dict[Set, Array]) -> bool:
        """Says whether one set is only a piece of a longer one's events.

        Sets of two bands have never been compared. So there all the cores of the other's pattern count together, or a
        piece that all its events share would outbid each. And the set may show the same events over again.
        """
        is_apart = self.sets[found].band != self.sets[other].band
        own, others = alone[found], (events if is_apart else alone)[other]
        if other.length <= found.length or not found.shares_dims(other) or not 1 < len(own) < AS_MANY * len(others):
            return False
        if other.length < 1.3 * found.length and not (is_apart and AS_MANY * len(own) > len(others)):
            return False
        return bool(np.mean(shared_rows(own, others) > 0.8 * np.diff(own)[:, 0]) > PART) and is_significant(other)

    def laid(self) -> list[Laid]:
        """Gives the significant first, and then the best. None lies on an earlier one in the same dimension."""
        groups = self._groups()
        found = [
            Laid(united([framed(each.spans, self.sets[each].frame) for each in group]), group[0].dims,
                 any(is_significant(each) for each in group))
            for group in groups
        ]  # fmt: skip
        order = sorted(
            zip(found, groups, strict=True),
            key=lambda each: (not each[0].is_significant, -total(each[1]) * _distinctness(each[1][0])),
        )
        kept: list[Laid] = []
        scores: list[float] = []
        for place, (each, own) in enumerate(order):
            core = own[0]
            rivals = [other for other, cores in order[place + 1 :] if _holds_its_own(other, cores[0], each)]
            spans = complete = self._completed(each.spans, core, kept, rivals)
            for other in kept:
                spans = uncovered(spans, other.spans) if core.shares[other.dims].any() else spans
            if len(spans) >= (core.source.job.size or max(2, len(complete) / 2)):
                kept.append(each._replace(spans=spans))
                # A set that shrinks to a short burst owed most of its score to what lay around that.
                share = min(1, SHRUNK * np.diff(spans).mean() / core.length)
                scores.append(min(total(own), share * total(own)) * _distinctness(core))
        return [
            kept[index] for index in sorted(range(len(kept)), key=lambda at: (not kept[at].is_significant, -scores[at]))
        ]

    def _completed(self, own: Array, core: Set, better: list[Laid], rivals: list[Laid]) -> Array:
        """Adds the occurrences that are only just recognisable, where their place shows that they are the same event.

        Those are the cycles within a run, and the bursts on a signal that is otherwise at rest.
        """
        whole, job = self.wholes[self.sets[core].band], core.source.job
        if job.size or not job.normalize:
            return own
        rest = resting(whole, own, core.dims[np.argsort(-core.weights)])
        if not rest and not (is_cyclic(own) and spacing(own)[1] < REGULAR):
            return own
        spans, gains = core.places_by_shape(RECOGNISABLE)
        is_sure = gains > (SURE - RECOGNISABLE) * np.diff(spans)[:, 0] / core.length
        spans = framed(spans, self.sets[core].frame) if len(spans) else spans
        for other in (Laid(own, core.dims, True), *better, *rivals):
            if core.shares[other.dims].any():
                is_free = shared_rows(spans, other.spans) < COVERED * np.diff(spans)[:, 0]
                gains = gains * (is_free | (is_sure & any(other is each for each in rivals)))
        added = spans[best_disjoint(whole.host, moved(spans, (0.12, -0.12)), gains)]
        if rest and (found := bursts_of(whole, rest, own, added, core.length)):
            typical = np.median(np.diff(found[0]))
            is_asked_for = job.stretch > 1 and (job.is_open or job.shortest / 1.2 <= typical <= job.longest * 1.2)
            return found[0 if is_asked_for else 1]
        if not is_cyclic(own):
            return own
        spans = np.vstack([own, added])
        order = np.argsort(spans[:, 0], kind="stable")
        runs = np.cumsum(np.append(0, np.diff(spans[order].mean(axis=1)) > 1.7 * np.diff(own).mean()))
        spans = spans[order][np.isin(runs, runs[order < len(own)])]
        usual = 0 if job.has_one_length else spacing(spans)[0]
        return moved(spans, ((1 - usual) / 2, (usual - 1) / 2)) if 0.8 < usual < 1.25 else spans


def _distinctness(found: Set) -> float:
    """Where a size is asked for, gives less than 1 to a set that is just so many out of more that are as good."""
    if not (size := found.source.job.size) or found.score <= 0:
        return 1.0
    spans, gains = found.places(3.0)
    best = np.sort(gains[best_disjoint(found.source.host, claims_of(found, spans), gains)])[::-1]
    return 1.0 if len(best) <= size else float(1.05 - best[size] / best[:size].mean())


def _holds_its_own(laid: Laid, core: Set, better: Laid) -> bool:
    """Says whether a set is a kind of its own, and not just the poor occurrences of a better one."""
    if len(uncovered(laid.spans, better.spans)) < PART * len(laid.spans):  # It is the same event at another phase.
        return False
    if np.diff(laid.spans).mean() > LONGER * np.diff(better.spans).mean() and core.score > 0:
        return True
    is_tight = core.agreement[core.dims] @ core.weights > TIGHT
    return 2 * len(laid.spans) >= LARGE and (is_cyclic(laid.spans) or bool(is_tight and laid.is_significant))


def _made(whole: Source, spans: Array, free: Array) -> Set | None:
    """Makes a set of any length."""
    return Set(whole, spans[np.argsort(spans[:, 0], kind="stable")], free) if len(spans) > 1 else None


def _nearest(found: Set, learnt: dict[Set, Learnt]) -> dict[Set, Learnt]:
    """Gives a set that gains nowhere the windows that are most like it. So even noise has a best set."""
    job, (spans, gains) = found.source.job, found.places(np.inf)
    count = job.size or max(min(found.count, 64), job.min_recordings)
    made = _made(found.source, spans[best_few(found, spans, claims_of(found, spans), gains, count)], found.free)
    return {made: learnt[found]} if made else {}
