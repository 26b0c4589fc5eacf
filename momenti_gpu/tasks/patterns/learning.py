"""Learns the sets that together save most in a sketch. A change is kept only where their total score rises."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.tasks.shared.chance import unit

from .cover import rents, settled, total
from .framing import RENT, better_frames, whole
from .seeds import Seeds, best_seeds, find_seeds, folded, seed_lengths
from .sets import Set, Sets
from .showing import is_cyclic, uncovered
from .sketch import Sketch

MEASURED = 12  # So many seeds are measured in a round,
TRIES = 4  # and the best so many of all that are left are grown.
FAILURES = 3  # The search ends at the third round that adds nothing (the sixth, at a single length),
SPARE_ROUNDS = 7  # or after so many more rounds than patterns were asked for,
ROUGH_ROUNDS = 2  # or so many more in a rough search.
ELSEWHERE = 3  # Rows that a set has then cost a seed so many times their rent.
LEAST_GAIN = 0.5


class Learning:
    """The search in one sketch, in some of its dimensions. `sets` are always the best so far."""

    def __init__(self, sketch: Sketch, free: Array, lengths: tuple[float, float]) -> None:
        self.sketch, self.maker = sketch, Sets(sketch, free, lengths)
        self.sets: list[Set] = []
        self._tried: list[Set] = []
        self._peeled: set[bytes] = set()

    def run(self, leads: list[Array]) -> Iterator[None]:
        """Begins with the spans of any sets that were found by other means. Yields after each step."""
        sketch, maker = self.sketch, self.maker
        seeds: list[Seeds] = []
        for length in seed_lengths(maker.lengths):
            seeds += filter(None, [find_seeds(sketch, length, maker.free)])
            yield
        waiting: list[Set] = []
        for spans in leads:
            self._add([maker.of(spans)], waiting)
        if sketch.job.has_one_length and not sketch.job.size:
            self._add([*map(maker.of, folded(sketch, round(maker.lengths[0])))], waiting)
        failures, is_stuck = 0, False
        for number in range(sketch.job.k + (ROUGH_ROUNDS if sketch.job.is_rough else SPARE_ROUNDS)):
            # Precise sets come first. A common one would else take their rows, and be hard to dislodge.
            by_member = number % 2 == 0
            # After a round that added nothing it looks elsewhere, as variants of a strong set outshine a weak one.
            rent = rents(self.sets, sketch.rows, sketch.background.level) * (ELSEWHERE if is_stuck else 1)
            waiting += filter(None, map(maker.of, best_seeds(sketch, seeds, rent, MEASURED, by_member)))
            waiting = [*dict.fromkeys(each for each in waiting if each not in self.sets)]
            waiting.sort(key=lambda each: -_promise(each, rent) / each.count**by_member)
            tried, waiting = waiting[:TRIES], waiting[TRIES:]
            is_stuck = not self._add(tried, waiting)
            failures += is_stuck
            yield
            if failures == FAILURES * (1 + sketch.job.has_one_length):
                break
        for _ in range(min(len(self.sets), 6)):
            self.sets = self._polished([*self.sets[1:], *self.sets[:1]], 2)
        self._tidy()
        self.sets.sort(key=lambda each: -each.score)

    def filled_up(self, count: int) -> list[Set]:
        """Gives its sets, and then the best seeds that lie elsewhere, up to so many. So even noise has a best set."""
        sets = list(self.sets)
        for seed in sorted(self._tried, key=lambda each: -each.nats):
            if len(sets) < count and all(len(uncovered(seed.spans, each.spans)) == seed.count for each in sets):
                sets.append(seed)
        return sets

    def _keep(self, sets: list[Set]) -> bool:
        """Takes these in place of its own, if they are better."""
        if is_better := total(sets) > total(self.sets) + LEAST_GAIN:
            self.sets = sets
        return is_better

    def _add(self, seeds: Sequence[Set | None], waiting: list[Set]) -> bool:
        """Grows the seed that adds most for each of its members. Others that add go on `waiting`.

        Returns whether that was a gain.
        """
        made, before = [whole(self.maker, each) for each in seeds], total(self.sets)
        self._tried += filter(None, made)
        grown = [*filter(None, (settled(self.maker, [*self.sets, each], 3) for each in made if each))]
        # A faint cycle saves only as a whole. Its windows would not be chosen one by one.
        grown += [[each] for each in made if each and each.score > 0 and not self.sets and is_cyclic(each.spans)]
        best = max(grown, key=lambda sets: (total(sets) - before) / sets[-1].count, default=[])
        waiting += [sets[-1] for sets in grown if sets is not best and total(sets) > before + LEAST_GAIN]
        if is_better := self._keep(self._polished(best, 3)):
            self._tidy()
        return is_better

    def _polished(self, sets: list[Set], passes: int) -> list[Set]:
        """Tries other frames for the last set, and a looser and a tighter choice of its members."""
        maker = self.maker
        for _ in range(passes if sets else 0):
            *others, last = sets
            if (made := whole(maker, last)) is not last:
                sets = settled(maker, [*others, made], 2)
                if not (made and sets):
                    break
                continue
            frames = (whole(maker, maker.of(last.reframed(ends))) for ends in better_frames(maker, last, others))
            tried = [settled(maker, [*others, each], 2) for each in frames if each and each is not last]
            tried += [settled(maker, sets, 2, leeway) for leeway in (2.0, 0.5) if not self.sketch.job.size]
            if total(best := max(tried, key=total, default=[])) <= total(sets) + LEAST_GAIN:
                break
            sets = best
        return sets

    def _without(self, *dropped: Set) -> list[Set]:
        """Gives its other sets."""
        return [each for each in self.sets if each not in dropped]

    def _tidy(self) -> None:
        """Tries to drop each set, to join those that follow one another, and to split each."""
        maker, job = self.maker, self.sketch.job
        if job.is_rough:
            return
        for index in reversed(range(len(self.sets))):
            if index < len(self.sets) > 1:
                self._keep(settled(maker, self._without(self.sets[index]), 3))
        for pair, spans in [] if job.has_one_length else self._neighbours():
            self._keep(settled(maker, [*self._without(*pair), whole(maker, maker.of(spans))], 3))
        for each in [] if job.size else self.sets:
            if len(each.sample) >= 4 and each in self.sets:
                shapes = each.centred(each.sample).reshape(len(each.sample), -1)
                shapes -= shapes.mean(axis=0)
                side = np.linalg.eigh(shapes @ shapes.T)[1][:, -1] > 0
                if 2 <= side.sum() <= len(side) - 2:
                    halves = [maker.of(each.sample[flags == side[0]]) for flags in (side, ~side)]
                    self._keep(settled(maker, [*self._without(each), *halves], 3))
        for each in [] if job.size else self.sets:
            if len(each.sample) >= 4 and each in self.sets and each.spans.tobytes() not in self._peeled:
                self._peeled.add(each.spans.tobytes())
                for spans in _tightest(each):
                    self._keep(self._polished(settled(maker, [*self.sets, maker.of(spans)], 3), 1))

    def _neighbours(self) -> list[tuple[tuple[Set, Set], Array]]:
        """Gives the three pairs of sets that most often follow one another closely, with their joined spans."""
        placed = sorted((*span, index) for index, each in enumerate(self.sets) for span in each.spans.tolist())
        joined = defaultdict(list)
        for (start, end, one), (later, last, other) in pairwise(placed):
            if one != other and end < last and later - end < (end - start + last - later) / 2:
                joined[self.sets[one], self.sets[other]].append((start, last))
        commonest = sorted(joined.items(), key=lambda item: -len(item[1]))[:3]
        return [(pair, self.sketch.inside(np.array(spans), 0)) for pair, spans in commonest if len(spans) > 1]


def _promise(found: Set, rent: Array) -> float:
    """Gives what a seed would add to the sets that have this rent."""
    return found.score - RENT * float(np.diff(rent[found.spans >> found.source.background.level]).sum())


def _tightest(found: Set) -> list[Array]:
    """Gives the three smallest groups of its members that are most alike. Each may be a kind of its own."""
    shapes = unit(found.centred(found.sample).reshape(len(found.sample), -1))
    alike = shapes @ shapes.T
    nearest, seen, groups = np.argsort(-alike, axis=1), set[int](), list[Array]()
    for member in np.argsort(-np.take_along_axis(alike, nearest[:, 1:3], axis=1).sum(axis=1)).tolist():
        if member not in seen and len(groups) < 3:
            seen.update(nearest[member, :4].tolist())
            groups.append(found.sample[nearest[member, : 3 if len(shapes) > 5 else 2]])
    return groups
