"""The radius that the data suggests. It cuts the list of matches where a search for patterns would."""

import math
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.protocol import Backend
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job
from momenti_gpu.tasks.shared import chance
from momenti_gpu.tasks.shared.chance import HEAD, Shapes, dot, information

ITSELF = 1e-6  # A match within this share of a typical distance is the query itself.
CLEARLY = 2  # A match must tell so many times its cost, on average.
DIMENSION_LUCK = 0.5  # Each further dimension adds so many nats to that.
CYCLE_AGREEMENT = 0.75  # The matches of a cycle need not, if their mean correlation is so high.
STRAY = 0.5  # A match under this share of the usual worth of those that belong is close only by chance.


class Reach(NamedTuple):
    """Which matches belong with a query."""

    radius: float
    strays: list[int]  # These starts are within the radius, but do not belong.


def default_reach(backend: Backend, job: Job, query: Array, nearest: Array, typical: float) -> Reach:
    """Chooses a radius for a (d, w) query, from all separate matches that beat a typical window, closest first.

    The radius lies between the last match that belongs and the next. Where none does, it takes in the closest.
    """
    if not len(nearest) or typical == 0:
        return Reach(0.0, [])
    distances = np.maximum(np.append(nearest["distance"], typical), ITSELF * typical)
    own = int(distances[0] == ITSELF * typical)  # The query's own window is no evidence.
    last, strays, ends = 0, np.empty(0, np.int64), chance.ladder_ends(len(nearest) - own)
    if len(ends):
        belongs, strays = _belonging(backend, job, query, nearest["start"][own + ends], ends)
        last = own + int(ends[belongs].max()) if len(belongs) else 0
        strays = own + strays[own + strays < last]
    return Reach(math.sqrt(distances[last] * max(distances[last : last + 2])), nearest["start"][strays].tolist())


def _belonging(backend: Backend, job: Job, query: Array, starts: Array, ends: Array) -> tuple[Array, Array]:
    """Gives the indices of the matches that belong, and of those that clearly do not. `ends` is from `ladder_ends`."""
    dims = np.arange(job.dims)
    usual, shape = chance.sampled_chance(backend, job, dims), Shapes.of(chance.pooled(query)).shape
    windows, shares = chance.read_pooled(backend, job, starts, dims).shape, usual.shares(dims)
    # Likeness shows in the outline of some shapes, and in the detail of others.
    details = usual.whitened(shape, dims)
    queries, matches = np.array([[shape], [details]]), np.array([windows, usual.whitened(windows, dims)])
    alike = dot(matches, queries)
    freedom = np.array([[usual.freedom(shape, dims)], [usual.freedom(details, dims, whitened=True)]])
    worths = (freedom * information(alike, 2)).max(axis=0) @ shares
    # Unnormalised, only the distance knows about levels, so its order stands.
    head = min(HEAD, len(ends)) * job.normalize
    order = np.append(np.argsort(-worths[:head], kind="stable"), np.arange(head, len(ends)))
    # Chance matches are like the query, as they were chosen to be, but far less like each other.
    sizes, counts = (ends + 2)[:, None], np.diff(ends, prepend=-1)[:, None, None]
    sums = queries + np.cumsum(matches[:, order] * counts, axis=1)
    squares = 1 + np.cumsum(counts[..., 0] ** 2, axis=0)
    agreement = (dot(sums, sums) - squares) / (sizes**2 - squares)
    told = (freedom * information(agreement, sizes) / (sizes - 1)).max(axis=0) @ shares
    places = chance.count_places(backend.summary.live, job.window)
    luck = DIMENSION_LUCK * (shares.sum() - 1)
    # A long series holds a crowd of windows that only just repay their cost. A cycle's fill most of the series.
    is_cycle = (2 * (ends + 2) * job.window > backend.summary.live) & (agreement[0].mean(axis=1) > CYCLE_AGREEMENT)
    told = np.where(is_cycle | (told > CLEARLY * chance.place_cost(places, ends + 2) + luck), told, 0)
    cut, margin = chance.clearest_count(told, worths[order], ends + 2, places)
    kept = order[: (cut + 1) * (margin > 0)]
    return kept, np.flatnonzero(worths[:head] < min(worths[kept].min(initial=np.inf), STRAY * told[cut]))
