"""The cover: which of the places that some sets propose are their occurrences, when they compete for the rows."""

import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence

import numpy as np

from momenti_gpu.problem.arrays import Array

from .sets import Set, Sets

OVERLAP = 0.08  # Two occurrences may share this much of the length of each.


def best_disjoint(claims: Array, gains: Array) -> Array:
    """Says which of some (start, end) claims gain most together, where no two may overlap."""
    order = np.argsort(claims[:, 1], kind="stable")
    earlier = claims[order, 1].searchsorted(claims[order, 0], "right").tolist()
    totals, best = [0.0], 0.0  # The first so many by their ends can gain this much.
    for before, gain in zip(earlier, gains[order].tolist(), strict=True):
        if (total := totals[before] + gain) > best:
            best = total
        totals.append(best)
    chosen, left = np.zeros(len(gains), bool), len(gains)
    while left := bisect_left(totals, totals[left], 0, left):
        chosen[order[left - 1]], left = True, earlier[left - 1]
    return chosen


def claims_of(found: Set, spans: Array) -> Array:
    """Gives the part of each span that no rival may share."""
    job, lengths = found.source.job, (spans[:, 1] - spans[:, 0])[:, None]
    if job.given_exclusion is None:
        return spans + lengths * (OVERLAP, -OVERLAP)
    apart = min(job.given_exclusion, job.rows) + 1  # It holds only within a recording, so each is moved clear.
    offsets = found.source.recordings[found.source.stretch_of(spans)] * apart
    return (spans.mean(axis=1) + offsets)[:, None] + (-apart / 2, apart / 2)


def is_clear(claims: Array, taken: Array) -> Array:
    """Says which claims overlap none of some ascending ones."""
    return taken[:, 0].searchsorted(claims[:, 1]) <= taken[:, 1].searchsorted(claims[:, 0], "right")


def cover(
    sets: Sequence[Set], by_dimension: bool, leeways: Mapping[Set, float], first: Sequence[Set] = ()
) -> list[Array]:
    """Gives the spans of each set. They compete for whole rows, or only where they share a dimension.

    Those that are `first` choose before the others.
    """
    spans: dict[Set, Array] = {}
    taken: dict[Set, Array] = {}
    while left := [each for each in sets if each not in spans]:
        left = [each for each in left if each in first] or left
        size = left[0].source.job.size
        if size:
            rivals = [max(left, key=lambda each: each.score)]
        elif by_dimension:  # Those of one dimension all compete, so their best cover can be found exactly.
            dim = np.sum([max(each.score, 1) * (each.shares > 0) for each in left], axis=0).argmax()
            rivals = [each for each in left if each.shares[dim]]
        else:
            rivals = left
        places = [each.places(math.inf if size else leeways.get(each, 1.0)) for each in rivals]
        claims = [claims_of(each, own.spans) for each, own in zip(rivals, places, strict=True)]
        gains = [own.gains for own in places]
        for index, each in enumerate(rivals):
            for other, theirs in taken.items():
                if not by_dimension or each.shares_dims(other):
                    gains[index] = gains[index] * is_clear(claims[index], theirs)
        if size:
            chosen = best_few(rivals[0], places[0].spans, claims[0], gains[0], size)
        else:
            chosen = best_disjoint(np.concatenate(claims), np.concatenate(gains))
        for each, own, claimed in zip(rivals, places, claims, strict=True):
            spans[each], taken[each] = (
                own.spans[chosen[: len(claimed)]],
                np.sort(claimed[chosen[: len(claimed)]], axis=0),
            )
            chosen = chosen[len(claimed) :]
    return [spans[each] for each in sets]


def best_few(found: Set, spans: Array, claims: Array, gains: Array, count: int) -> Array:
    """Says which so many claims gain most, each clear of the better ones. It says none, if there are too few."""
    source, chosen, gains = found.source, np.zeros(len(gains), bool), gains.copy()
    owners, unused = source.recordings[source.stretch_of(spans)], np.ones(len(gains), bool)
    for number in range(count):
        source.signal.check()
        wanted = gains * unused if number < source.min_recordings else gains
        if not len(wanted) or wanted[best := int(wanted.argmax())] <= 0:
            return np.zeros(len(gains), bool)
        chosen[best] = True
        gains[(claims[:, 0] < claims[best, 1]) & (claims[:, 1] > claims[best, 0])] = 0
        unused &= owners != owners[best]
    return chosen


def total(sets: Sequence[Set]) -> float:
    """Gives their score together."""
    return sum(each.score for each in sets)


def settled(maker: Sets, sets: Sequence[Set | None], passes: int, last_leeway: float = 1.0) -> list[Set]:
    """Covers the rows and measures each set on its new members, so many times. Those that save nothing are dropped."""
    kept = [each for each in sets if each]
    for _ in range(passes):
        leeways, last_leeway = dict.fromkeys(kept[-1:], last_leeway), 1.0
        before, kept = kept, [each for each in map(maker.of, cover(kept, False, leeways)) if each and each.score > 0]
        if before == kept:
            break
    return kept


def rents(sets: Sequence[Set], rows: int, level: int) -> Array:
    """Gives the running sum of what these sets save, at each 2 ** level rows. A newcomer must make up for that."""
    changes = np.zeros((rows >> level) + 2)
    for each in sets:
        starts, ends = (np.bincount(side + 1, minlength=len(changes)) for side in each.spans.T >> level)
        changes += (starts - ends) * (each.score / max(1, np.diff(each.spans >> level).sum()))
    return np.cumsum(np.cumsum(changes))
