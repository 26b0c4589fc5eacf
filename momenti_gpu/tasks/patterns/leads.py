"""Finds by hashing the rare sets that a sample of a long series would pass over."""

import math
from collections.abc import Iterator

import numpy as np

from momenti_gpu.backends.units import Plan, Round, Thresholds
from momenti_gpu.problem.arrays import Array
from momenti_gpu.tasks.shared.chance import GOLDEN

from . import score
from .cover import best_disjoint, claims_of
from .job import HOST_VALUES
from .sets import Set, Sets
from .showing import shared_rows
from .source import EVERY, level_of
from .whole import PAIR_CAPACITY, Whole, open_level

ROUNDS = 3  # Each quorum has so many, in each of the two views of the series.
KEY_BYTES = 8
WIDEST = 1.0  # A bucket begins this wide, in norms of a window.
COLLISIONS = 60  # A round may look at so many for each value,
CANDIDATES = 0.5  # and may verify so many pairs for each window.
LEADS = 3  # So many pairs of each length are grown into sets.
FIRST_COUNTS = (3, 4, 6, 9, 13, 20)
HASHED_POINTS = 32  # Where the length is open, a hashed window has so many.


class Leads:
    """Gathers sets from the whole series, for a sketch to take in."""

    def __init__(self, whole: Whole, lengths: tuple[float, float], hashed: dict[int, list[Array]]) -> None:
        """`hashed` keeps the close pairs of each length, as two bands share some lengths."""
        self.whole, self.lengths, self.hashed = whole, lengths, hashed
        whole.min_recordings = 1  # A pair may yet grow into enough of them.
        self.sets: list[Set] = []
        self.rounds = 0

    def hashed_lengths(self) -> list[int]:
        """Gives lengths of which one fits within any event, and is at least half as long."""
        low, high = self.lengths
        ladder = [HASHED_POINTS << level for level in range(30) if 1.3 * low < HASHED_POINTS << level <= high / 2]
        return ladder if ladder and low < HASHED_POINTS + 8 << self.whole.background.level else [round(low), *ladder]

    def run(self) -> Iterator[None]:
        """Yields after each round."""
        for length in self.hashed_lengths():
            level, pairs = level_of(length), list[Array]()
            if length not in self.hashed:
                yield from self._hash(length, level, False, pairs)
                # In a drifting series the closest windows are plain slopes, so its changes are hashed too. They show
                # best at a finer level, which is taken here where no shorter length will.
                is_shortest = length < 2 * self.whole.job.shortest
                yield from self._hash(length, max(0, level - is_shortest), True, pairs)
            if pairs := self.hashed.setdefault(length, pairs):
                self._grow(self._best(np.concatenate(pairs), length, level), length)
            yield

    def _hash(self, length: int, level: int, of_changes: bool, pairs: list[Array]) -> Iterator[None]:
        """Adds (count, 2) starts of close pairs. Each quorum narrows its buckets until its rounds fit their budget."""
        asked, workspace, points = self.whole.job, self.whole.workspace, max(3, length >> level)
        if points >= self.whole.pooling(level).points[-1]:
            return
        job, backend = open_level(asked, workspace, level, points, of_changes)
        if not (live := backend.summary.live):
            return
        norm = math.sqrt(points)
        if not job.normalize:
            ranks = np.sort(np.arange(64) * GOLDEN % 1 * live).astype(np.int64)
            deviations = backend.read(backend.live_starts(ranks)).std(axis=-1)
            norm *= float(np.median(deviations[deviations > 0]))
        quorums = sorted({min(quorum, asked.n_dims[-1]) for quorum in (1, 2, 3)})
        widths = {quorum: WIDEST * norm / 2 ** (3 - quorum - of_changes) for quorum in quorums}
        random, budgets = np.random.default_rng(asked.seed), (COLLISIONS * job.dims * live, CANDIDATES * live)
        for number in range(ROUNDS * 3 // len(quorums)):
            units = []
            for quorum, width in widths.items():
                spanned = max(quorum, job.n_dims[0])
                limits = Thresholds((spanned,), np.empty(0, np.int64), np.array([[spanned * norm]]), (PAIR_CAPACITY,))
                order, seed = tuple(random.permutation(job.dims).tolist()), (asked.seed, 4 * number + quorum)
                units.append(Round(Plan(KEY_BYTES, width, quorum, 1), order, seed, limits, *budgets))
            for outcome, unit in zip(workspace.outcomes(units), units, strict=True):
                starts = np.column_stack([outcome.found[0]["a"], outcome.found[0]["b"]])
                pairs += [self.whole.pooling(level).first_rows(starts)] * bool(len(starts))
                self.rounds, self.whole.compared = self.rounds + 1, self.whole.compared + outcome.distances
                used = max(outcome.collisions / budgets[0], outcome.distances / budgets[1])
                factor = 0.6 if outcome.abandoned else 1.3 if used < 0.1 else 1
                widths[unit.plan.quorum] = min(unit.plan.width * factor, 2 * WIDEST * norm)
                yield

    def _best(self, pairs: Array, length: int, level: int) -> Array:
        """Gives the (count, 2, 2) spans of the pairs, those that save most first."""
        whole, points = self.whole, max(3, round(length / 2**level))
        pairs = pairs[np.sort(np.unique(pairs // (length // 2), axis=0, return_index=True)[1])]
        spans, saved = pairs[..., None] + (0, length), []
        for some in np.array_split(spans, -(-len(spans) * 32 * points * whole.job.dims // HOST_VALUES)):
            whole.signal.check()
            windows, lengths = whole.read(some, points, level), np.full(len(some), float(length))
            nats = score.measure(whole, windows, lengths, 2, level, EVERY).each["nats"]
            saved.append((nats * score.chosen_dims(whole, nats, 2, level)).sum(axis=1))
        return spans[np.argsort(-np.concatenate(saved), kind="stable")]

    def _grow(self, pairs: Array, length: int) -> None:
        """Looks for the shapes of the best few all over the series, and keeps the sets that save something."""
        maker = Sets(self.whole, np.ones(self.whole.job.dims, bool), (length / 2, length * 2))
        for _ in range(LEADS):
            for each in self.sets:
                pairs = pairs[shared_rows(pairs[:, 0], each.spans) < length / 2]
            if not len(pairs):
                break
            best, pairs = maker.of(self.whole.inside(pairs[0], 0.1)), pairs[1:]
            for _ in range(2 * bool(best)):
                assert best
                grown = _grown(maker, best)
                if not grown or grown.score <= best.score:
                    break
                best = grown
            if best and best.score > 0:
                self.sets.append(best)


def _grown(maker: Sets, found: Set) -> Set | None:
    """Gives the set of the windows that gain by its shape.

    A few members tell too little of a shape for any further one to repay its place. So where they save nothing, it
    takes the best set among its closest windows.
    """
    spans, gains = found.places(2.0 if found.score > 0 else math.inf)
    if found.score > 0:
        return maker.of(spans[best_disjoint(found.source.host, claims_of(found, spans), gains)])
    closest = np.argsort(-gains)[: 8 * max(FIRST_COUNTS)]
    closest = closest[best_disjoint(found.source.host, claims_of(found, spans[closest]), gains[closest])]
    sets = filter(None, (maker.of(spans[closest[:count]]) for count in FIRST_COUNTS))
    return max(sets, key=lambda each: each.score, default=None)
