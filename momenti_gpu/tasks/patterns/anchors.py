"""Windows to grow sets from.

An even grid meets whatever is frequent. In a series too long for the grid to be dense, hashing adds the close pairs
that it would pass over. Each anchor is compared with all windows, and the few that promise most are kept.
"""

import math
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.units import Plan, Round, Thresholds, worth
from momenti_gpu.problem.arrays import Array
from momenti_gpu.tasks.shared.chance import dot

from .view import HOST_VALUES, PAIR_CAPACITY, Steps, View

GRID_PER_WINDOW = 8
GRID_ANCHORS = (128, 1024)  # the least and the most that the work allows
GRID_WORK = 3e8  # anchors times values
HASHED_ANCHORS = 64
PARTNERS = 24  # that an anchor is judged by
LEAST_DIM = 0.2  # shares of the best one's worth, that another dimension or partner needs
LEAST_PARTNER = 0.5
TOLL = 1.0  # what a dimension must be worth to count at all, so that many idle ones do not add up

ROUNDS = 5  # for each quorum
KEY_BYTES = 8
WIDEST = 1.0  # of a bucket, in norms of a window
COLLISIONS = 60  # that a round may look at for each value, and
CANDIDATES = 0.5  # the pairs that it may verify for each window


class Seed(NamedTuple):
    """An anchor, and what it promises."""

    promise: float
    start: int
    dims: Array
    partners: Array  # their starts


def grid_size(values: int) -> int:
    """How many anchors a pooled series of so many values can afford."""
    return int(np.clip(GRID_WORK / values, *GRID_ANCHORS))


def needs_hashing(windows: int, points: int, dims: int) -> bool:
    """Whether the grid leaves gaps of over a quarter of a window."""
    return grid_size(max(1, windows) * dims) < 4 * windows / points


class Anchors(NamedTuple):
    """Each with the windows that are most like it."""

    starts: Array
    partners: Array  # (anchors, partners) starts, the best first; -1 where there are too few
    worths: Array  # (anchors, partners, D)


def find_anchors(view: View) -> Steps[Anchors]:
    """Chooses them, and compares each with the whole series."""
    job = view.job
    starts = view.spread(min(grid_size(job.windows * job.dims), math.ceil(GRID_PER_WINDOW * view.live / view.points)))
    if needs_hashing(job.windows, view.points, job.dims):
        starts = np.union1d(starts, (yield from _hashed(view)))
    anchors = view.read(starts)
    weights = view.weights(anchors.shape, view.all_dims)
    wanted = max(PARTNERS, min(view.asked.min_recordings, 4 * PARTNERS))
    lists = yield from view.shortlists(anchors, weights, TOLL, 4 * wanted)
    partners = _thinned(view, starts, np.array([each.starts for each in lists]), wanted)
    worths, step = (
        np.empty((*partners.shape, job.dims), np.float32),
        max(1, HOST_VALUES // (wanted * job.dims * view.points)),
    )
    for piece in (slice(low, low + step) for low in range(0, len(starts), step)):
        likeness = view.likeness(view.read(partners[piece]), anchors.at((piece, None)))
        worths[piece] = worth(likeness) * weights[piece, None]
    return Anchors(starts, partners, worths)


def seeds(view: View, anchors: Anchors, count: int, each_set: int) -> list[Seed]:
    """The anchors worth growing, the best first. Windows that are taken count for nothing."""
    free = ~view.taken(anchors.partners) & ~view.taken(anchors.starts)[:, None]
    found = _judged(view, anchors.starts, anchors.partners, anchors.worths * free)
    return _varied(view, sorted(found, key=lambda seed: -seed.promise), count, each_set)


def _hashed(view: View) -> Steps[Array]:
    """Starts of close pairs, from a few rounds. Each quorum narrows its buckets until its rounds fit their budget."""
    job, fewest = view.job, view.job.n_dims[0]
    quorums = sorted({min(quorum, view.asked.n_dims[-1]) for quorum in (1, 2, 3)})
    norm = math.sqrt(view.points) * (1 if job.normalize else _usual_scale(view))
    widths, found = {quorum: WIDEST * norm / 2 ** (3 - quorum) for quorum in quorums}, []
    random, budgets = (
        np.random.default_rng(view.asked.seed),
        (COLLISIONS * job.dims * view.live, CANDIDATES * view.live),
    )
    for number in range(ROUNDS):
        units = []
        for quorum, width in widths.items():
            spanned = max(quorum, fewest)
            thresholds = Thresholds((spanned,), np.empty(0, np.int64), np.array([[spanned * norm]]), (PAIR_CAPACITY,))
            order, seed = tuple(random.permutation(job.dims).tolist()), (view.asked.seed, 4 * number + quorum)
            units.append(Round(Plan(KEY_BYTES, width, quorum, 1), order, seed, thresholds, *budgets))
        for outcome, unit in zip(view.workspace.outcomes(units), units, strict=True):
            found.append(outcome.found[0])
            view.compared += outcome.distances
            view.rounds, view.units = view.rounds + 1, view.units + 1
            used = max(outcome.collisions / budgets[0], outcome.distances / budgets[1])
            factor = 0.6 if outcome.abandoned else 1.3 if used < 0.1 else 1
            widths[unit.plan.quorum] = min(unit.plan.width * factor, 2 * WIDEST * norm)
            yield
    return _most_detailed(view, np.concatenate(found))


def _usual_scale(view: View) -> float:
    """The median deviation of a window."""
    scales = view.read(view.spread(64)).scale
    return float(np.median(scales[scales > 0])) if scales.any() else 1.0


def _most_detailed(view: View, pairs: Array) -> Array:
    """The closest pairs are mostly plain ones, such as two slopes. These are the starts of those that share most."""
    cells = np.stack([pairs["a"], pairs["b"]], axis=1) // (view.points // 2)
    pairs = pairs[np.unique(cells, axis=0, return_index=True)[1]]
    shared, step = np.empty(len(pairs)), max(1, HOST_VALUES // (view.job.dims * view.points))
    for low in range(0, len(pairs), step):
        first, second = (view.read(pairs[side][low : low + step]).shape for side in "ab")
        detail = dot(view.chance.whitened(first, view.all_dims), view.chance.whitened(second, view.all_dims))
        shared[low : low + step] = np.maximum(view.weights(first, view.all_dims) * worth(detail) - TOLL, 0).sum(axis=1)
    return pairs["a"][np.argsort(-shared, kind="stable")[:HASHED_ANCHORS]]


def _thinned(view: View, anchors: Array, listed: Array, count: int) -> Array:
    """(anchors, count) of the listed starts, each clear of the anchor and of the better ones; -1 where too few are."""
    starts = np.column_stack([anchors, listed])
    exclusion = min(view.job.exclusion, view.job.rows)
    places, free = starts + view.job.recording(starts) * exclusion, np.ones(starts.shape, bool)
    for column in range(starts.shape[1] - 1):
        free[:, column + 1 :] &= ~free[:, column, None] | (
            np.abs(places[:, column + 1 :] - places[:, column, None]) > exclusion
        )
    order = np.argsort(~free[:, 1:], axis=1, kind="stable")[:, :count]
    return np.take_along_axis(np.where(free[:, 1:], listed, -1), order, axis=1)


def _judged(view: View, anchors: Array, partners: Array, worths: Array) -> list[Seed]:
    """Chooses each anchor's dimensions and partners in turn, from (anchors, partners, D) worths."""
    asked, cost = view.asked, math.log(view.places)
    if asked.min_recordings > 1:  # only the first from each other recording counts
        owners = view.job.recording(np.column_stack([anchors, partners]))
        worths = worths * ~np.tril(owners[:, :, None] == owners[:, None, :], -1).any(axis=2)[:, 1:, None]
    fewest = asked.size - 1 if asked.size else max(1, asked.min_recordings - 1)
    members = np.argsort(np.argsort(-np.maximum(worths - TOLL, 0).sum(axis=2), axis=1, kind="stable"), axis=1) < fewest
    for _ in range(3):
        each = np.einsum("apd,ap->ad", worths, members) / members.sum(axis=1, keepdims=True)
        dims = choose_dims(view, each, np.maximum(each.max(axis=1, keepdims=True) * LEAST_DIM, TOLL))
        totals = np.einsum("apd,ad->ap", worths, dims)
        members = np.argsort(np.argsort(-totals, axis=1, kind="stable"), axis=1) < fewest
        members |= (totals > np.maximum(cost, totals.max(axis=1, keepdims=True) * LEAST_PARTNER)) & (not asked.size)
    promises = ((totals - cost) * members).sum(axis=1) / np.sqrt(members.sum(axis=1))
    return [
        Seed(float(promise), int(anchor), np.flatnonzero(own_dims), starts[own])
        for promise, anchor, own_dims, starts, own, best in zip(
            promises, anchors, dims, partners, members & (totals > 0), totals.max(axis=1), strict=True
        )
        if best > 0
    ]


def choose_dims(view: View, merits: Array, enough: Array | float) -> Array:
    """Flags along the last axis: those included, then the best, as long as they have enough and `n_dims` allows."""
    merits = merits.astype(np.float64)
    merits[..., list(view.asked.include)] = np.inf
    ranks = np.argsort(np.argsort(-merits, axis=-1, kind="stable"), axis=-1)
    return (ranks < view.asked.n_dims[0]) | ((merits >= enough) & (ranks < view.asked.n_dims[-1]))


def _varied(view: View, ranked: list[Seed], count: int, each_set: int) -> list[Seed]:
    """The best, less those that lie on windows which several better ones have as partners in the same dimensions."""
    kept: list[Seed] = []
    places, owners, dims = np.empty(0, np.int64), np.empty(0, np.int64), np.zeros((0, view.job.dims), bool)
    for seed in ranked:
        near = owners[np.abs(places - seed.start) < view.points // 2]
        if len(set(near[dims[near][:, seed.dims].any(axis=1)].tolist())) < each_set:
            places = np.concatenate([places, [seed.start], seed.partners])
            owners = np.append(owners, [len(kept)] * (1 + len(seed.partners)))
            dims = np.vstack([dims, np.isin(view.all_dims, seed.dims)])
            kept.append(seed)
            if len(kept) == count:
                break
    return kept
