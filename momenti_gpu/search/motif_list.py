"""One d's list: its candidates, its evidence, and what to look for next."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..backends.protocol import LARGE_CAPACITY, RANK_CAPACITY, Bar, Plan, Summary
from ..backends.rounding import hash_error
from ..job import Array, Job
from .guarantee import round_success
from .ledger import Ledger, Pruning, TileRecord, Weigher
from .tiling import touches
from .topk import Pair, TopK

TIE = 1e-9
# Units also look a little past the k-th distance, so that they stay evidence if it rises.
SPARE_RANKS = 2
SPARE_DISTANCE = 1.08
SMALL_CAPACITY = 96  # where an overflow costs little


def tie_distance(job: Job, summary: Summary) -> float:
    return TIE if job.normalize or not summary.live else TIE * summary.least_std


class Request(NamedTuple):
    """What one list asks of a unit. It is fixed before the unit draws anything."""

    pruning: Pruning
    capacity: int
    is_evidence: bool


class Standing(NamedTuple):
    """The motifs so far. The first `confirmed` of them are settled."""

    motifs: list[Pair]
    confirmed: int
    finished: bool
    shortfall: float  # the sum of -ln(1 - s) that the last rank still needs
    proved: float  # the sweep has seen everything up to this distance


class MotifList:
    def __init__(self, job: Job, summary: Summary, n_dims: int, tiles: list[tuple[range, range]]) -> None:
        self.job, self.summary, self.n_dims, self.tiles = job, summary, n_dims, tiles
        # Several comparisons can each give away one tie, so each uses a quarter of the promised one.
        self.tie = tie_distance(job, summary) / 4
        self.top, self.ledger = TopK(job.k, job.window, self.tie), Ledger()
        self.calm = False  # the last round returned all that it found, so the next may count as evidence
        self.crowded = False  # one that counted did not, so rounds mask the unconfirmed motifs too
        self.standing = self._assess()

    def add(self, found: Array) -> None:
        forgotten = self.top.add(found)
        if forgotten < math.inf:
            self.ledger.record_loss(forgotten)
            self.crowded = True

    def request(self, sweeping: bool) -> Request:
        motifs, confirmed, k = self.standing.motifs, self.standing.confirmed, self.job.k
        threshold = self.top.last_distance
        if confirmed == k - 1:  # only the best pair matters, so nothing that is dropped can be missed
            return Request(Pruning(threshold, tuple(motifs[:confirmed])), 1, True)
        spare = self.top.ranked[k - 1 + SPARE_RANKS :][:1]
        threshold = min([threshold * SPARE_DISTANCE, *(pair.distance for pair in spare)])
        if sweeping or not self.calm or threshold == math.inf:
            return Request(Pruning(threshold, tuple(motifs)), SMALL_CAPACITY + RANK_CAPACITY * k, sweeping)
        masked = motifs if self.crowded else motifs[:confirmed]
        return Request(Pruning(threshold, tuple(masked)), LARGE_CAPACITY + RANK_CAPACITY * k, True)

    def absorb(self, request: Request, source: Plan | int, found: Array) -> None:
        """Takes in a finished round (given by its plan) or tile (by its index)."""
        lost_from = float(found["distance"][-1]) if len(found) == request.capacity else math.inf
        if not isinstance(source, Plan):
            self.ledger.tiles[source] = TileRecord(request.pruning, lost_from)
        elif request.is_evidence:
            self.ledger.record_round(source, request.pruning, lost_from)
        self.add(found)
        if isinstance(source, Plan):
            self.calm = lost_from + self.tie >= self.top.last_distance
            self.crowded |= request.is_evidence and not self.calm

    def update(self) -> None:
        self.standing = self._assess()

    def tiles_to_sweep(self) -> list[int]:
        needed = self.top.last_distance
        return [index for index, reach in enumerate(self._tile_reaches()) if reach + self.tie < needed]

    def miss_probabilities(self) -> list[float]:
        """For each motif, the chance that it or an earlier one is not exact."""
        weigh, worst, chances = self._weigher(), 0.0, []
        for rank, motif in enumerate(self.standing.motifs, 1):
            if not self._certain(motif, self.standing.proved):
                worst = max(worst, weigh(motif.distance).risk)
            chances.append(min(1.0, rank * worst))
        return chances

    def _certain(self, motif: Pair, proved: float) -> bool:
        return motif.distance <= max(4 * self.tie, proved + self.tie)

    def _held(self) -> dict[int, float]:
        return {start: motif.distance for motif in self.top.motifs for start in (motif.a, motif.b)}

    def _weigher(self) -> Weigher:
        def success(plan: Plan, distance: float) -> float:
            return round_success(plan, self.n_dims, distance, hash_error(self.job, self.summary, plan.width))

        return self.ledger.weigher(self._held(), self.tie, success)

    def _tile_reaches(self) -> list[float]:
        held, reaches = self._held(), [-math.inf] * len(self.tiles)
        for index, (pruning, lost_from) in self.ledger.tiles.items():
            reaches[index] = min(lost_from, pruning.reach(held, partial(touches, self.tiles[index], self.job.window)))
        return reaches

    def _assess(self) -> Standing:
        motifs, weigh, target = self.top.motifs, self._weigher(), self.job.delta / self.job.k
        proved = min(self._tile_reaches(), default=math.inf) if len(self.ledger.tiles) == len(self.tiles) else -math.inf

        def shortfall(motif: Pair) -> float:
            if self._certain(motif, proved):
                return 0.0
            miss, share = weigh(motif.distance)
            return math.log(max(miss / (share * target), 1.0))

        confirmed = next((rank for rank, motif in enumerate(motifs) if shortfall(motif) > 0), len(motifs))
        finished = confirmed == self.job.k or (confirmed == len(motifs) and proved == math.inf)
        needed = shortfall(motifs[-1]) if confirmed < len(motifs) else 0.0
        return Standing(motifs, confirmed, finished, needed or -math.log(target), proved)


def make_bar(lists: list[MotifList], requests: list[Request]) -> Bar:
    window = lists[0].job.window
    zones = [
        [
            (start - window + 1, start + window, motif.distance)
            for motif in request.pruning.masked
            for start in motif[1:]
        ]
        for request in requests
    ]
    edges = np.unique(np.array([edge for masked in zones for zone in masked for edge in zone[:2]], np.int64))
    levels = np.empty((len(lists), len(edges) + 1))
    for row, motif_list, request, masked in zip(levels, lists, requests, zones, strict=True):
        row[:] = request.pruning.threshold
        for low, high, distance in masked:
            steps = slice(*np.searchsorted(edges, [low, high], "right"))
            row[steps] = np.minimum(row[steps], distance)
        row[:] = np.maximum(row - motif_list.tie, 0)
    n_dims = tuple(motif_list.n_dims for motif_list in lists)
    return Bar(n_dims, edges, levels, tuple(request.capacity for request in requests))
