"""The candidates of one list, and the greedy choice among them."""

import bisect
import heapq
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.units import PAIR, lowest
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.resources import StopSignal

SPARE_RANKS = 2  # The greedy list is always carried on so far past k.
SCAN = 64  # Pairs in the first block that the greedy choice looks at; later blocks grow.


class Pair(NamedTuple):
    """Two starts, the earlier first."""

    distance: float
    a: int
    b: int


def clear_of(pairs: Array, taken: Sequence[int], window: int) -> Array:
    """Keeps the pairs that overlap none of the windows at these ascending starts."""
    edges = np.array([*taken, 1 << 62])
    for side in ("a", "b") if taken else ():
        pairs = pairs.compress(edges[edges.searchsorted(pairs[side] - window, "right")] >= pairs[side] + window)
    return pairs


def greedy(
    pairs: Array, count: int, window: int, tie: float, signal: StopSignal, earlier: Sequence[Pair] = ()
) -> list[Pair]:
    """Picks up to `count` of these sorted pairs: the closest, then the closest that overlaps none taken, and so on.

    Among those that tie with the closest free pair, the lowest (a, b) wins. They wait in a heap, so that even when
    all pairs tie, each is looked at once. The `earlier` ones are taken from the start.
    """
    chosen: list[Pair] = []
    taken = [*sorted(start for pair in earlier for start in pair[1:]), 1 << 62]

    def is_free(a: int, b: int) -> bool:
        after_a, after_b = bisect.bisect(taken, a - window), bisect.bisect(taken, b - window)
        return taken[after_a] >= a + window and taken[after_b] >= b + window

    low, at_once = 0, SCAN
    while len(chosen) < count and low < len(pairs):
        signal.check()
        # A block takes in all that ties with its last pair, as a tie may go to a later one.
        last = pairs["distance"][min(low + at_once, len(pairs)) - 1]
        high, end = np.searchsorted(pairs["distance"], [last, last + tie], "right")
        waiting = (clear_of(pairs[low:end], taken, window) if len(taken) > 1 else pairs[low:end]).tolist()
        tied: list[tuple[int, int, float]] = []
        entered = 0
        for index, (distance, a, b) in enumerate(waiting):
            if distance > last or len(chosen) == count:
                break
            if not is_free(a, b):
                continue
            entered = max(entered, index)
            while entered < len(waiting) and waiting[entered][0] <= distance + tie:
                heapq.heappush(tied, (*waiting[entered][1:], waiting[entered][0]))
                entered += 1
            while len(chosen) < count and is_free(a, b):
                first, second, own = heapq.heappop(tied)
                if is_free(first, second):
                    signal.check()
                    chosen.append(Pair(own, first, second))
                    bisect.insort(taken, first)
                    bisect.insort(taken, second)
        low, at_once = high, min(4 * at_once, 16 * SCAN)
    return chosen


@dataclass(frozen=True)
class TopK:
    """Every candidate that could still matter: one better pair can knock out four chosen ones.

    It never changes. Adding pairs makes a new one, so a search that is stopped meanwhile keeps the old.
    """

    k: int
    window: int
    tie: float
    room: int  # It keeps at most so many candidates.
    settled: tuple[Pair, ...] = ()  # The sweep has proved these first motifs, and they are final.
    pairs: Array = field(default_factory=lambda: np.empty(0, PAIR))  # They are sorted, and clear of the settled ones.
    ranked: tuple[Pair, ...] = ()  # They are the settled ones, and then the greedy list of the rest, carried on past k.
    forgotten_from: float = math.inf  # In making this one, candidates from here up were dropped for lack of room.
    safe_threshold: float = math.inf  # No pair beyond this can ever be among the k.
    weeded: int = 0  # The last ranking far past k left so many pairs, counted up to half of the room.

    @property
    def motifs(self) -> tuple[Pair, ...]:
        """Gives the best k so far."""
        return self.ranked[: self.k]

    @cached_property
    def last_distance(self) -> float:
        """Gives the k-th distance so far, which is infinite while there are fewer."""
        return max(self.motifs).distance if len(self.ranked) >= self.k else math.inf

    def plus(self, found: Array, signal: StopSignal) -> "TopK":
        """Returns the top k with these candidates too."""
        found = found.compress(found["distance"] <= min(self.safe_threshold, sys.float_info.max))
        found = clear_of(found, self._settled_starts, self.window)
        if not len(found):
            return self if self.forgotten_from == math.inf else replace(self, forgotten_from=math.inf)
        pairs = lowest(np.concatenate([self.pairs, found]))
        starts = pairs["a"] << 32 | pairs["b"]
        pairs = pairs.compress(np.append(True, starts[1:] != starts[:-1]))
        top, forgotten_from = self, math.inf
        # Ranking far past k only serves to drop candidates, which can wait until there are many more.
        if len(pairs) > min(2 * self.weeded, self.room):
            top = self._ranking(pairs, found, self._spare_count, signal)
            if len(top.ranked) == len(self.settled) + self._spare_count:
                top = replace(top, safe_threshold=min(self.safe_threshold, max(top.ranked).distance + self.tie))
            pairs = pairs[: np.searchsorted(pairs["distance"], top.safe_threshold, "right")]
            top = replace(top, weeded=min(len(pairs), self.room // 2))
        else:
            top = self._ranking(pairs, found, min(self._spare_count, self.k + SPARE_RANKS - len(self.settled)), signal)
        if len(pairs) > self.room:
            kept, forgotten_from = pairs[: self.room // 2], float(pairs["distance"][self.room // 2])
            beyond = np.array(list(top.ranked[len(self.settled) :]), PAIR)
            beyond = beyond[~np.isin(beyond["a"] << 32 | beyond["b"], kept["a"] << 32 | kept["b"])]
            pairs = lowest(np.concatenate([kept, beyond]))
        return replace(top, pairs=pairs.copy(), forgotten_from=forgotten_from)

    def settling(self, count: int) -> "TopK":
        """Makes the first `count` motifs final. What overlaps them can never matter again, and is dropped."""
        top = replace(self, settled=self.ranked[:count])
        ranked = top.ranked[: count + top._spare_count]
        return replace(top, ranked=ranked, pairs=clear_of(self.pairs, top._settled_starts, self.window))

    @cached_property
    def _settled_starts(self) -> list[int]:
        """Lists the starts of the settled motifs, ascending."""
        return sorted(start for pair in self.settled for start in pair[1:])

    @property
    def _spare_count(self) -> int:
        """A motif overlaps at most four pairs that do not overlap each other. So of 4r - 3, one outlasts r - 1."""
        return max(0, 4 * (self.k - len(self.settled)) - 3)

    def _ranking(self, pairs: Array, found: Array, count: int, signal: StopSignal) -> "TopK":
        """Ranks up to so many unsettled motifs from these pairs, among which those `found` are new."""
        unsettled = self.ranked[len(self.settled) :][:count]
        known = {pair: pair for pair in unsettled}  # The ledger holds these, and copies would pile up there.
        closest = min(found["distance"].min(), unsettled[-1].distance if unsettled else 0) - 2 * self.tie
        stand = [*takewhile(lambda pair: pair.distance < closest, unsettled)]  # These choices are not affected.
        rest = pairs[np.searchsorted(pairs["distance"], closest - 2 * self.tie) :]
        chosen = greedy(rest, count - len(stand), self.window, self.tie, signal, stand)
        return replace(self, ranked=(*self.settled, *stand, *(known.get(pair, pair) for pair in chosen)))
