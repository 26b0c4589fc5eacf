"""The candidates of one list, and the greedy choice among them."""

import bisect
import math
import sys
from typing import NamedTuple

import numpy as np

from ..backends.protocol import PAIR, lowest
from ..job import Array

POOL_PAIRS = 50_000
SCAN = 64


class Pair(NamedTuple):
    distance: float
    a: int
    b: int


def greedy(pairs: Array, count: int, window: int, tie: float) -> list[Pair]:
    """Up to `count` of these sorted pairs: the closest, then the closest that overlaps none taken, ..."""
    chosen: list[Pair] = []
    taken = [1 << 62]

    def is_free(pair: tuple[float, int, int]) -> bool:
        after_a, after_b = bisect.bisect(taken, pair[1] - window), bisect.bisect(taken, pair[2] - window)
        return taken[after_a] >= pair[1] + window and taken[after_b] >= pair[2] + window

    low, step = 0, SCAN
    while len(chosen) < count and low < len(pairs):
        # A block takes in all that ties with its last pair, as a tie may go to a later one.
        reach = pairs["distance"][min(low + step, len(pairs)) - 1]
        high, end = np.searchsorted(pairs["distance"], [reach, reach + tie], "right")
        block, edges = pairs[low:end], np.array(taken)
        for field in ("a", "b") if chosen else ():
            block = block.compress(edges[edges.searchsorted(block[field] - window, "right")] >= block[field] + window)
        waiting = block.tolist()
        for index, pair in enumerate(waiting):
            if pair[0] <= reach and len(chosen) < count and is_free(pair):
                tied = waiting[index : bisect.bisect(waiting, (pair[0] + tie, math.inf))]
                for best in sorted(tied, key=lambda other: other[1:]):
                    if len(chosen) < count and is_free(pair) and is_free(best):
                        chosen.append(Pair(*best))
                        bisect.insort(taken, best[1])
                        bisect.insort(taken, best[2])
        low, step = high, min(4 * step, 64 * SCAN)
    return chosen


class TopK:
    """Keeps every candidate that could still matter: one better pair can knock out four chosen ones."""

    def __init__(self, k: int, window: int, tie: float) -> None:
        self.k, self.window, self.tie = k, window, tie
        self.pairs = np.empty(0, PAIR)
        self.ranked: list[Pair] = []  # the greedy list, carried on past k

    @property
    def motifs(self) -> list[Pair]:
        return self.ranked[: self.k]

    @property
    def last_distance(self) -> float:
        return max(self.motifs).distance if len(self.ranked) >= self.k else math.inf

    def add(self, found: Array) -> float:
        """Returns the distance from which candidates were forgotten for lack of room, or inf."""
        found = found.compress(found["distance"] <= min(self._safe_threshold(), sys.float_info.max))
        if not len(found):
            return math.inf
        pairs = lowest(np.concatenate([self.pairs, found]))
        starts = pairs["a"] << 32 | pairs["b"]
        pairs = pairs.compress(np.append(True, starts[1:] != starts[:-1]))
        if not self._outranks(found):
            self.ranked = greedy(pairs, 4 * self.k - 3, self.window, self.tie)
        pairs = pairs[: np.searchsorted(pairs["distance"], self._safe_threshold(), "right")]
        room, forgotten = POOL_PAIRS + 8 * self.k, math.inf
        if len(pairs) > room:
            forgotten = float(pairs["distance"][room // 2])
            beyond = np.array(self.ranked, PAIR)
            beyond = beyond[~np.isin(beyond, pairs[: room // 2])]
            pairs = lowest(np.concatenate([pairs[: room // 2], beyond]))
        self.pairs = pairs
        return forgotten

    def _outranks(self, found: Array) -> bool:
        """Whether each overlaps a ranked pair that is clearly closer, so that the ranking stands."""
        if not self.ranked:
            return False
        taken = np.array(sorted((start, pair.distance) for pair in self.ranked for start in pair[1:]))
        starts = np.stack([found["a"], found["b"]])
        after = np.searchsorted(taken[:, 0], starts)
        near = taken[np.stack([np.maximum(after - 1, 0), np.minimum(after, len(taken) - 1)])]
        beaten = (np.abs(near[..., 0] - starts) < self.window) & (near[..., 1] + 2 * self.tie < found["distance"])
        return bool(beaten.any(axis=(0, 1)).all())

    def _safe_threshold(self) -> float:
        """A motif overlaps at most four of 4k - 3 pairs that do not overlap each other, so one is left."""
        if len(self.ranked) < 4 * self.k - 3:
            return math.inf
        return max(pair.distance for pair in self.ranked) + self.tie
