"""The cover: which of the places that some sets propose are their occurrences, when they compete for the rows."""

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise

import numpy as np

from momenti_gpu.backends import Host
from momenti_gpu.problem.arrays import Array

from .sets import Set, Sets

OVERLAP = 0.08  # Two occurrences may share this much of the length of each.


def best_disjoint(host: Host, claims: Array, gains: Array) -> Array:
    """Says which of some (start, end) claims gain most together, where no two may overlap."""
    claims, count = np.ascontiguousarray(claims, np.float64), len(gains)
    order, chosen = claims[:, 1].argsort(kind="stable"), np.zeros(count, bool)
    host.compiled(schedule)(
        claims, np.array(gains, np.float64), order, np.empty(count + 1), np.empty_like(order), chosen
    )
    return chosen


def schedule(claims: Array, gains: Array, order: Array, totals: Array, earlier: Array, chosen: Array) -> None:
    """Marks them. By their ends, the first so many can gain `totals`, and each leaves room for `earlier` ones."""
    totals[0], before = 0.0, 0
    for rank in range(len(order)):
        start = claims[order[rank], 0]
        while before < rank and claims[order[before], 1] <= start:
            before += 1
        while before > 0 and claims[order[before - 1], 1] > start:
            before -= 1
        earlier[rank], totals[rank + 1] = before, max(totals[rank], totals[before] + gains[order[rank]])
    left = len(order)
    while left:
        if totals[left] > totals[left - 1]:
            chosen[order[left - 1]], left = True, earlier[left - 1]
        else:
            left -= 1


def claims_of(found: Set, spans: Array) -> Array:
    """Gives the part of each span that no rival may share."""
    job, claims = found.source.job, spans.astype(np.float64)
    if job.given_exclusion is None:
        shared = OVERLAP * (claims[:, 1] - claims[:, 0])
        claims[:, 0] += shared
        claims[:, 1] -= shared
        return claims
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
        proposed, gains = map(np.concatenate, zip(*places, strict=True))
        claims, edges = claims_of(rivals[0], proposed), [0, *accumulate(len(own.gains) for own in places)]
        taken = {other: np.sort(claims_of(other, theirs), axis=0) for other, theirs in spans.items()}
        for each, (low, high) in zip(rivals, pairwise(edges), strict=True):
            for other, theirs in taken.items():
                if not by_dimension or each.shares_dims(other):
                    gains[low:high] *= is_clear(claims[low:high], theirs)
        if size:
            (chosen,) = best_few(rivals[0], proposed, claims, gains, size).nonzero()
        else:
            (chosen,) = best_disjoint(rivals[0].source.host, claims, gains).nonzero()
        proposed, edges = proposed.take(chosen, axis=0), chosen.searchsorted(edges).tolist()
        spans |= {each: proposed[low:high] for each, (low, high) in zip(rivals, pairwise(edges), strict=True)}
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
        starts, ends = (each.spans.T >> level) + 1
        rent = each.score / max(1, (ends - starts).sum())
        np.add.at(changes, starts, rent)
        np.add.at(changes, ends, -rent)
    return np.cumsum(np.cumsum(changes))
