"""The radius that the data suggests: it lies in the last wide gap before the matches that chance would give."""

import math
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.protocol import Backend
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job
from momenti_gpu.tasks.shared.chance import GOLDEN, READ_VALUES, dot
from momenti_gpu.tasks.shared.noise import RECOGNISABLE, Noise, beyond_chance, nats_of, unit_shapes

ITSELF = 1e-6  # A match within this share of a typical distance is the query itself.
RIVALS = 256  # So many windows stand for the series.
MOST_POINTS = 1024  # A longer window is judged by so many means.
HEAD, TAIL = 64, 128  # The closest so many matches are read, and so many that each stand for those around them.
CYCLE = 0.85  # Matches with this correlation belong if they fill half of the series, however plain their shape.
WIDE = 0.5  # A gap is wide if it has this share of the widest.
LESSER = 0.5  # It ends the list if the matches beyond it have under this share of the rarity of those before.


class Reach(NamedTuple):
    """Which matches belong with a query."""

    radius: float
    strays: list[int]  # These starts are within the radius, but only by chance.
    is_chance: bool  # None belongs, so the radius takes in only the closest.


def default_reach(backend: Backend, job: Job, query: Array, nearest: Array, typical: float) -> Reach:
    """Chooses a radius for a (d, w) query, from all separate matches that beat a typical window, closest first."""
    if not len(nearest) or typical == 0:
        return Reach(0.0, [], False)
    distances = np.maximum(np.append(nearest["distance"], typical), ITSELF * typical)
    own = int(distances[0] == ITSELF * typical)  # The query's own window is no evidence.
    starts, distances, itself = nearest["start"][own:], distances[own:], distances[0]
    nats, is_rare = _rarities(backend, job, query, starts) if len(starts) else (distances[:0], np.zeros(0, bool))
    if not len(rare := np.flatnonzero(is_rare)):
        return Reach(math.sqrt((itself if own else distances[0]) * distances[1 - own]), [], not own)
    gaps = np.diff(distances[[*rare, rare[-1] + 1]])
    cut = int(np.flatnonzero(gaps >= WIDE * gaps.max())[-1]) + 1
    is_lesser = cut < len(rare) and np.median(nats[rare[cut:]]) < LESSER * np.median(nats[rare[:cut]])
    last = rare[cut - 1 if is_lesser else -1]
    strays = starts[np.flatnonzero(~is_rare[: min(last, HEAD)])].tolist()
    return Reach(math.sqrt(distances[last] * max(distances[last : last + 2])), strays, False)


def _rarities(backend: Backend, job: Job, query: Array, starts: Array) -> tuple[Array, Array]:
    """Gives the nats of some matches, and says which of them noise like this series would not give."""
    live, pool = backend.summary.live, -(-job.window // MOST_POINTS)

    def shapes(windows: Array) -> Array:
        return unit_shapes(
            np.add.reduceat(windows[..., : job.window // pool * pool], np.arange(0, job.window - pool + 1, pool), -1)
        )

    def read(chosen: Array) -> Array:
        pieces = np.array_split(chosen, min(len(chosen), -(-len(chosen) * job.dims * job.window // READ_VALUES)))
        return np.concatenate([shapes(backend.read(piece)).astype(np.float32) for piece in pieces])

    count = max(16, min(RIVALS, 4 * READ_VALUES * pool // (job.dims * job.window)))
    rivals = read(backend.live_starts(np.sort((np.arange(count) * GOLDEN % 1 * live).astype(np.int64))))
    ranks = np.unique([*range(min(HEAD, len(starts))), *np.linspace(0, len(starts) - 1, min(TAIL, count)).astype(int)])
    matches, shape, each = read(starts[ranks]), shapes(query), []
    # Likeness shows in the values of some shapes, and in the changes of those that ride on a drift.
    for order in range(2 if job.window > 4 else 1):
        own, usual, found = (unit_shapes(np.diff(windows, order)) for windows in (shape, rivals, matches))
        noise, alike = Noise(usual), dot(found, own)
        each.append(nats_of(noise.table(own), alike) * (alike.mean(axis=1) >= RECOGNISABLE * noise.is_spiky()))
    nats, alike = (
        np.interp(np.arange(len(starts)), ranks, own)
        for own in (np.max(each, axis=0), dot(matches, shape).mean(axis=1))
    )
    is_cycle = alike > CYCLE
    return nats, beyond_chance(nats, live / pool) | (is_cycle & (2 * (is_cycle.sum() + 1) * job.window > live))
