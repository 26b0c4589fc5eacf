"""What each finished unit of work proves about one list."""

import bisect
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from momenti_gpu.backends.units import Plan

from .topk import Pair

# Evidence that follows a loss of candidates is a second attempt, so the first may not spend all of delta.
FIRST_SHARE = 0.95


class Pruning(NamedTuple):
    """What a unit did not look for: pairs from `threshold` up, and those that overlap a closer masked motif."""

    threshold: float
    masked: tuple[Pair, ...] = ()

    def valid_up_to(self, held: dict[int, float], touches: Callable[[int], bool] = lambda start: True) -> float:
        """Says up to where the unit is evidence. `held` maps the starts of today's motifs to their distances.

        A pair under a mask overlaps the masked motif, so it could not make the list anyway. That holds only while
        the motif stays in the list. Once it has left, the unit proves nothing beyond that motif's distance.
        """
        departed = (
            motif.distance
            for motif in self.masked
            if any(held.get(start, math.inf) > motif.distance and touches(start) for start in (motif.a, motif.b))
        )
        return min([self.threshold, *departed])


class RoundRecord(NamedTuple):
    """One round that is evidence, or several alike in a row."""

    plan: Plan | None  # None records a loss of candidates alone.
    pruning: Pruning
    lost_from: float  # Candidates from this distance up were dropped.
    repeats: int = 1


class TileRecord(NamedTuple):
    """The last sweep of one tile."""

    pruning: Pruning
    lost_from: float


class Evidence(NamedTuple):
    """What the rounds prove about one rank."""

    miss: float  # It is the product of 1 - s.
    share: float  # This attempt may spend this share of the rank's delta.

    @property
    def risk(self) -> float:
        """Gives the chance of a miss, charged for any earlier attempts."""
        return self.miss if self.share == FIRST_SHARE else self.miss / self.share


Weigher = Callable[[float], Evidence]


@dataclass
class Ledger:
    """The records of one list: its rounds in the order of issue, and its tiles by index."""

    rounds: list[RoundRecord] = field(default_factory=list)
    tiles: dict[int, TileRecord] = field(default_factory=dict)

    def record_round(self, plan: Plan, pruning: Pruning, lost_from: float) -> None:
        """Adds one, as a repeat of the last where it is alike."""
        if self.rounds and lost_from == math.inf and self.rounds[-1][:3] == (plan, pruning, math.inf):
            self.rounds[-1] = self.rounds[-1]._replace(repeats=self.rounds[-1].repeats + 1)
        else:
            self.rounds.append(RoundRecord(plan, pruning, lost_from))

    def record_loss(self, distance: float) -> None:
        """The top-k forgot its candidates from this distance up, which caps all evidence so far."""
        if self.rounds:
            self.rounds.append(RoundRecord(None, Pruning(0.0), distance))
        self.tiles = {
            index: TileRecord(pruning, min(lost_from, distance)) for index, (pruning, lost_from) in self.tiles.items()
        }

    def weigher(self, held: dict[int, float], tie: float, success: Callable[[Plan, float], float]) -> Weigher:
        """Returns a function from a rank's distance to what the rounds prove about it."""
        masks = {id(record.pruning.masked): record.pruning.masked for record in self.rounds}
        mask_ends = {identity: Pruning(math.inf, masked).valid_up_to(held) for identity, masked in masks.items()}
        ends = [min(record.pruning.threshold, mask_ends[id(record.pruning.masked)]) + tie for record in self.rounds]
        # The same rounds count for all distances between two of these, which spares a long list most of its work.
        breaks = sorted({*ends, *(record.lost_from + tie for record in self.rounds)})
        known: dict[int, tuple[Counter[Plan], int]] = {}

        def count(distance: float) -> tuple[Counter[Plan], int]:
            counted: Counter[Plan] = Counter()
            losses = 0
            for record, end in zip(self.rounds, ends, strict=True):
                if record.lost_from + tie < distance:
                    losses += 1
                    counted.clear()
                elif record.plan and distance <= end:
                    counted[record.plan] += record.repeats
            return counted, losses

        def weigh(distance: float) -> Evidence:
            if (interval := bisect.bisect_left(breaks, distance)) not in known:
                known[interval] = count(distance)
            counted, losses = known[interval]
            miss = math.prod((1 - success(plan, distance)) ** repeats for plan, repeats in counted.items())
            return Evidence(miss, (1 - FIRST_SHARE) / (losses * (losses + 1)) if losses else FIRST_SHARE)

        return weigh
