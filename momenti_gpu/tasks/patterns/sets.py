"""Grows anchors into sets. The members' mean is compared with all windows, which gives better members, and so on."""

from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.units import Shortlist, make_matches, worth
from momenti_gpu.problem.arrays import Array
from momenti_gpu.tasks.occurrences.separate import closest_first
from momenti_gpu.tasks.shared.chance import HEAD, Shapes, ladder_ends, unit

from . import scoring
from .anchors import choose_dims
from .view import LISTED, Steps, View

SAMPLE = 32  # members that a mean or a score is taken from
WEAKEST = 0.15  # share of the third best window's worth, under which none is looked at
LEAST_MERIT = 0.15  # share of the best dimension's, that another needs
LEAST_EVIDENCE = 4.0


class Group(NamedTuple):
    """A set of windows in a view."""

    starts: Array  # the best first
    dims: Array


class Candidate(NamedTuple):
    """A set that may become a pattern."""

    score: float
    surprise: float  # above 0, it is beyond chance
    window: int
    dims: Array
    rows: Array  # where each member starts, the best first


def sample_of(starts: Array, most: int = SAMPLE) -> Array:
    """Spread evenly from the first to the last."""
    return starts if len(starts) <= most else starts[np.linspace(0, len(starts) - 1, most).astype(int)]


def grown(view: View, groups: list[Group], passes: int) -> Steps[list[Group]]:
    """Each group after a few passes. Those that come to nothing, or to the same as another, are left out."""
    settled: list[Group] = []
    seen: set[tuple[bytes, bytes]] = set()
    for number in range(passes):
        if not groups:
            break
        means = [
            scoring.mean_shape(view, scoring.vectors(view, view.read(sample_of(g.starts))).mean(axis=0), 1)
            for g in groups
        ]
        queries, weights = Shapes(*map(np.array, zip(*means, strict=True))), np.zeros((len(groups), view.job.dims))
        for row, mean, (_, dims) in zip(weights, means, groups, strict=True):
            row[dims] = view.weights(mean.shape[dims], dims)
        keep = (
            8 * (view.asked.size + HEAD)
            if view.asked.size and view.asked.min_recordings == 1
            else LISTED // len(groups)
        )
        lists = yield from view.shortlists(queries, weights, 0, keep)
        before, groups = groups, []
        for old, listed in zip(before, lists, strict=True):
            if (group := _regrouped(view, old, listed)) is None:
                continue
            if number < passes - 1:
                group = _shifted(view, group)
            if number and _key(group) == _key(old):
                settled.append(group)
            elif _key(group) not in seen or number == passes - 1:
                groups.append(group)
            seen.add(_key(group))
    return list({_key(group): group for group in (*settled, *groups)}.values())


def _key(group: Group) -> tuple[bytes, bytes]:
    """The same for two groups with the same members and dimensions."""
    return np.sort(group.starts).astype(np.int64).tobytes(), group.dims.tobytes()


def _ranked(view: View, listed: Shortlist, dims: Array) -> Array:
    """The starts that are worth a look, the best first, each clear of the better ones."""
    asked, worths = view.asked, listed.worth
    bound = not asked.size and asked.min_recordings == 1
    kept = np.flatnonzero(worths > WEAKEST * bound * worths[min(8, len(worths) - 1)])
    kept = kept[~view.taken(listed.starts[kept])[:, dims].any(axis=1)]
    kept = kept[np.argsort(listed.starts[kept])]
    matches = make_matches(-worths[kept], listed.starts[kept])
    return matches["start"][list(closest_first(view.job, matches, 1e-6, view.signal))]


def _regrouped(view: View, old: Group, listed: Shortlist) -> Group | None:
    """Chooses the members among the windows that are like the old group, and then the dimensions."""
    asked, starts, dims = view.asked, _ranked(view, listed, old.dims), old.dims
    if asked.min_recordings > 1:  # the best of each of so many recordings comes first
        firsts = np.sort(np.unique(view.job.recording(starts), return_index=True)[1])[: asked.min_recordings]
        if len(firsts) < asked.min_recordings:
            return None
        starts = np.concatenate([starts[firsts], np.delete(starts, firsts)])
    fewest = asked.size or max(2, asked.min_recordings)
    ends = ladder_ends(len(starts))
    if len(starts) < fewest:
        return None
    windows, counts = view.read(starts[ends]), np.diff(ends, prepend=-1)
    order, count = np.flatnonzero((windows.scale[:, dims] > 0).all(axis=1)), len(old.starts)
    if len(order) < 2:
        return None

    def standing_for(count: int) -> int:
        """How many of those that were read stand for so many."""
        return max(2, int(np.searchsorted(np.cumsum(counts[order]), count, "right")))

    for _ in range(2):
        ranked, taken = windows.at(order).within(dims), standing_for(count)
        weights, worths = view.weights(unit(ranked.shape[:taken].sum(axis=0)), dims), _worths(view, ranked, taken)
        if asked.min_recordings == 1:
            head = int((order < HEAD).sum())
            better = np.append(np.argsort(-worths[:head] @ weights, kind="stable"), np.arange(head, len(order)))
            order, ranked, worths = order[better], ranked.at(better), worths[better]
        weights = weights * view.chance.shares(dims)
        count = asked.size or max(fewest, scoring.best_count(view, ranked, counts[order], weights, worths))
        dims = _dims(view, windows.at(sample_of(order[: standing_for(count)])))
    members = np.concatenate([starts[order[order < HEAD]], starts[HEAD:]])[:count]
    return Group(members, dims) if len(members) >= fewest else None


def _worths(view: View, ranked: Shapes, taken: int) -> Array:
    """(windows, dims) against the mean of the first so many. A window is left out of the mean that it is judged by."""
    each = scoring.vectors(view, ranked)
    sums = each[:taken].sum(axis=0)
    inside = view.likeness(ranked.at(slice(taken)), scoring.mean_shape(view, sums - each[:taken], taken - 1))
    outside = view.likeness(ranked.at(slice(taken, None)), scoring.mean_shape(view, sums, taken))
    return worth(np.vstack([inside, outside]))


def _dims(view: View, members: Shapes) -> Array:
    """Those in which the members are alike, by much more than luck would have it."""
    merits = scoring.merits(view, members, view.all_dims) * (members.scale > 0).all(axis=0)
    enough = max(LEAST_MERIT * merits.max(), LEAST_EVIDENCE / (len(members.scale) - 1))
    return np.flatnonzero(choose_dims(view, merits, enough))


def _shifted(view: View, group: Group) -> Group:
    """Moved as one to where its members agree most."""
    shifts = np.array([0, -1, 1, -2, 2, -4, 4]) * max(1, view.points // 16)
    members = view.read(shifts[:, None] + sample_of(group.starts, SAMPLE // 2)).within(group.dims)
    return group._replace(starts=group.starts + shifts[scoring.merits(view, members, group.dims).sum(axis=1).argmax()])


def judged(view: View, group: Group) -> Candidate:
    """With its score. Where it must span several recordings, it is judged by its best member in each."""
    counted = group.starts
    if view.asked.min_recordings > 1:
        counted = counted[np.sort(np.unique(view.job.recording(counted), return_index=True)[1])]
    members = view.read(sample_of(counted)).within(group.dims)
    share = len(members.scale) / len(counted)
    surprise = (
        view.chance.surprise(
            view.chance.evidence(members.shape, group.dims),
            group.dims,
            len(members.scale),
            view.places * share,
            view.job.dims,
        )
        / share
    )
    score = scoring.score(view, members, group.dims, len(counted), surprise > 0)
    score *= scoring.framing(view, sample_of(counted), group.dims) if score > 0 else 1
    return Candidate(score, surprise, view.window, group.dims, view.pooling.first_rows(group.starts))
