"""One d's list: its candidates, its evidence, and what to look for next."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.protocol import Summary
from momenti_gpu.backends.rounding import hash_error
from momenti_gpu.backends.units import Plan, Thresholds
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import TIE, Job
from momenti_gpu.tasks.shared.tiling import touches

from . import sizes
from .guarantee import round_success
from .job import PairJob
from .ledger import Ledger, Pruning, TileRecord, Weigher
from .topk import SPARE_RANKS, Pair, TopK

# Units also look a little past the k-th distance, so that they stay evidence if it rises.
SPARE_DISTANCE = 1.08
# A motif that is past this share of the threshold early on will probably leave the list, and each tile that had masked
# it would be swept again. Its mask would spare little work anyway.
LASTING = 0.8
MANY_RANKS = 100  # With more, a round's chance is computed only at distances on a grid.
GRID_RATIO = 1.01
LONG_WINDOW = 512
FEW_PLACES = 64  # The series has room for so few windows that do not overlap.


def tie_distance(job: Job, summary: Summary) -> float:
    """Two distances that differ by no more than this are a tie."""
    return TIE if job.normalize or not summary.live else TIE * summary.least_std


class Request(NamedTuple):
    """What one list asks of a unit. It is fixed before the unit draws anything."""

    pruning: Pruning
    capacity: int
    is_evidence: bool


class ListStatus(NamedTuple):
    """The motifs so far. The first `confirmed` of them have all the evidence that delta asks for."""

    motifs: tuple[Pair, ...]
    confirmed: int
    finished: bool
    shortfall: float  # The last rank still needs this sum of -ln(1 - s).


class MotifList:
    """The search for one d. After adding to it, call `update` to bring its `status` up to date."""

    def __init__(self, job: PairJob, summary: Summary, n_dims: int, tiles: list[tuple[range, range]]) -> None:
        self.job, self.summary, self.n_dims, self.tiles = job, summary, n_dims, tiles
        # Several comparisons can each give away one tie, so each uses a quarter of the promised one.
        self.tie = tie_distance(job, summary) / 4
        self.top, self.ledger = TopK(job.k, job.window, self.tie, sizes.candidate_room(job)), Ledger()
        # A round that finds more pairs than it can return costs evidence. So a round is declared evidence only when
        # the last one fit. If such a round overflows all the same, later ones mask the unconfirmed motifs as well as
        # the confirmed, which leaves them fewer pairs to return.
        self.last_round_fit = False
        self.has_overflowed = False
        self.is_exhausted = not tiles  # The sweep has shown that no further motif exists.
        self.ceiling = math.inf  # A hopeful pass of the sweep, for a single motif, looks no farther.
        self._last_mask: tuple[Pair, ...] = ()
        self.status = self._assess()

    def adopt(self, top: TopK) -> None:
        """Takes what `self.top.plus` gave, and records what that had no room for."""
        self.top = top
        if top.forgotten_from < math.inf:
            self.ledger.record_loss(top.forgotten_from)
            self.has_overflowed = True

    def round_request(self) -> Request:
        """Says what the next round should look for."""
        k, confirmed, threshold = self.job.k, self.status.confirmed, self.top.last_distance
        if confirmed == k - 1:
            return self._request_for_one(k, threshold)
        if not self.last_round_fit or threshold == math.inf:
            # It will probably find more than it can return, so it only serves to lower the threshold.
            return Request(self._pruning(masked=k), sizes.capacity(self.job, large=False), is_evidence=False)
        pruning = self._pruning(masked=k if self.has_overflowed else confirmed)
        return Request(pruning, sizes.capacity(self.job, large=True), is_evidence=True)

    def sweep_request(self) -> Request:
        """Says what the sweep should look for in this pass."""
        rank, threshold = self._sought()
        if rank < self.job.k or self.status.confirmed == rank - 1:
            return self._request_for_one(rank, threshold)
        return Request(self._pruning(masked=rank), sizes.capacity(self.job, large=False), is_evidence=True)

    def _request_for_one(self, rank: int, threshold: float) -> Request:
        """Asks for the best pair that overlaps no earlier rank. Only that one matters, so no loss can hide another."""
        return Request(Pruning(threshold, self._mask(rank - 1)), capacity=1, is_evidence=True)

    def _pruning(self, masked: int) -> Pruning:
        """Looks a little past the k-th distance, and masks the first so many motifs."""
        spare = self.top.ranked[self.job.k - 1 + SPARE_RANKS :][:1]
        threshold = min([self.top.last_distance * SPARE_DISTANCE, *(pair.distance for pair in spare)])
        return Pruning(threshold, self._mask(masked))

    def tile_request(self, tile: tuple[range, range]) -> Request:
        """Gives the sweep's request for these rows and diagonals, with only the masks that reach into them."""
        request, inside = self.sweep_request(), partial(touches, tile, self.job.window)
        is_first_pass = request.capacity > 1 and len(self.ledger.tiles) < len(self.tiles)
        most = LASTING * request.pruning.threshold if is_first_pass else math.inf
        masked = tuple(
            motif for motif in request.pruning.masked if motif.distance <= most and (inside(motif.a) or inside(motif.b))
        )
        return request._replace(pruning=Pruning(request.pruning.threshold, masked))

    def absorb(self, request: Request, source: Plan | list[int], found: Array, top: TopK) -> None:
        """Takes in a finished round (given by its plan) or tiles (by their indices). `top` has its pairs added."""
        lost_from = float(found["distance"][-1]) if len(found) == request.capacity else math.inf
        if not isinstance(source, Plan):
            self.ledger.tiles |= dict.fromkeys(source, TileRecord(request.pruning, lost_from))
        elif request.is_evidence:
            self.ledger.record_round(source, request.pruning, lost_from)
        self.adopt(top)
        if isinstance(source, Plan):
            self.last_round_fit = lost_from + self.tie >= self.top.last_distance
            self.has_overflowed |= request.is_evidence and not self.last_round_fit

    def update(self) -> None:
        """Weighs the evidence again."""
        self.status = self._assess()

    def tiles_to_sweep(self) -> list[int]:
        """Lists the tiles that have not been searched as far as this pass must look."""
        needed = self.sought_distance
        return [index for index, proved in enumerate(self._tiles_proved()) if proved < needed]

    def settle(self) -> None:
        """Makes final the motifs that every tile vouches for."""
        proved, motifs = min(self._tiles_proved(), default=math.inf), self.top.motifs
        unproved = (
            rank for rank in range(len(self.top.settled), len(motifs)) if motifs[rank].distance > proved + self.tie
        )
        self.top = self.top.settling(next(unproved, len(motifs)))
        self.is_exhausted = proved == math.inf
        self.update()

    @property
    def ranks_to_settle(self) -> int:
        """Counts the ranks that are not final. It falls with every pass of the sweep, as docs/method.md argues."""
        return 0 if self.status.finished else self.job.k - len(self.top.settled)

    def miss_probabilities(self) -> list[float]:
        """Gives each motif the chance that it or an earlier one is not exact."""
        weigh, worst, chances = self._weigher(), 0.0, []
        for rank, motif in enumerate(self.status.motifs):
            if not self._is_certain(rank, motif):
                worst = max(worst, weigh(motif.distance).risk)
            chances.append(min(1.0, (rank + 1) * worst))
        return chances

    def _sought(self) -> tuple[int, float]:
        """Returns the ranks that this pass of the sweep is for, and the distance of the last of them so far.

        Where a few long windows fill the series, each motif takes away most of the next one's candidates. Looking for
        later ranks would then be dear and in vain, and a pass for one rank is cheap.
        """
        job, rank = self.job, len(self.top.settled) + 1
        if job.window < LONG_WINDOW or job.windows > job.window * min(FEW_PLACES, 8 * job.k) or rank >= job.k:
            return job.k, min(self.top.last_distance, self.ceiling)
        return rank, self.top.ranked[rank - 1].distance if len(self.top.ranked) >= rank else math.inf

    @property
    def sought_distance(self) -> float:
        """Says how far the sweep looks in this pass."""
        return self._sought()[1]

    def _mask(self, count: int) -> tuple[Pair, ...]:
        """Returns the first so many motifs, less the settled ones. While they stay the same, so does the tuple."""
        if (masked := self.status.motifs[len(self.top.settled) : count]) != self._last_mask:
            self._last_mask = masked
        return self._last_mask

    def _is_certain(self, rank: int, motif: Pair) -> bool:
        """Says whether it is settled, or ties with a distance of 0."""
        return rank < len(self.top.settled) or motif.distance <= 4 * self.tie

    def _held(self) -> dict[int, float]:
        """Returns the distance of the motif that each start belongs to."""
        return {start: motif.distance for motif in self.top.motifs for start in (motif.a, motif.b)}

    def _weigher(self) -> Weigher:
        """Says what the rounds so far prove about a distance."""

        def success(plan: Plan, distance: float) -> float:
            if self.job.k > MANY_RANKS:  # Rounding up only lowers the chance.
                distance = GRID_RATIO ** (math.floor(math.log(distance, GRID_RATIO)) + 1)
            return round_success(plan, self.n_dims, distance, hash_error(self.job, self.summary, plan.width))

        return self.ledger.weigher(self._held() if self.ledger.rounds else {}, self.tie, success)

    def _tiles_proved(self) -> list[float]:
        """Gives each tile the distance below which it holds no pair that matters and is unknown."""
        held, proved = self._held(), [-math.inf] * len(self.tiles)
        for index, (pruning, lost_from) in self.ledger.tiles.items():
            inside = partial(touches, self.tiles[index], self.job.window)
            proved[index] = min(lost_from, pruning.valid_up_to(held, inside))
        return proved

    def _assess(self) -> ListStatus:
        """Confirms each rank in turn, while its evidence suffices."""
        motifs, weigh, target = self.top.motifs, self._weigher(), self.job.delta / self.job.k

        def shortfall(rank: int) -> float:
            if self._is_certain(rank, motifs[rank]):
                return 0.0
            miss, share = weigh(motifs[rank].distance)
            return math.log(max(miss / (share * target), 1.0))

        confirmed = next((rank for rank in range(len(motifs)) if shortfall(rank) > 0), len(motifs))
        finished = confirmed == self.job.k or (confirmed == len(motifs) and self.is_exhausted)
        needed = shortfall(len(motifs) - 1) if confirmed < len(motifs) else 0.0
        return ListStatus(motifs, confirmed, finished, needed or -math.log(target))


def make_thresholds(lists: list[MotifList], requests: list[Request]) -> Thresholds:
    """Turns all lists' requests into what a unit reads.

    Around a masked motif's windows the threshold falls to its distance, and around a settled one's to 0.
    """
    window = lists[0].job.window
    masks = [
        np.array(
            [(start, motif.distance) for motif in request.pruning.masked for start in motif[1:]]
            + [(start, 0.0) for motif in motif_list.top.settled for start in motif[1:]]
        ).reshape(-1, 2)
        for motif_list, request in zip(lists, requests, strict=True)
    ]
    starts = np.concatenate(masks)[:, 0].astype(np.int64)
    edges = np.unique([starts - window + 1, starts + window])
    thresholds = np.empty((len(lists), len(edges) + 1))
    for row, motif_list, request, own in zip(thresholds, lists, requests, masks, strict=True):
        row[:] = request.pruning.threshold
        lows, highs = np.searchsorted(edges, [own[:, 0] - window + 1, own[:, 0] + window], "right")
        counts = highs - lows
        places = np.arange(counts.sum()) + np.repeat(highs - np.cumsum(counts), counts)
        np.minimum.at(row, places, np.repeat(own[:, 1], counts))
        row[:] = np.maximum(row - motif_list.tie, 0)
    n_dims = tuple(motif_list.n_dims for motif_list in lists)
    return Thresholds(n_dims, edges, thresholds, tuple(request.capacity for request in requests))
