"""Chooses each round's plan, and when to sweep instead. It counts work and never reads a clock."""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.rounding import HASH_ERROR
from momenti_gpu.backends.units import Outcome, Plan
from momenti_gpu.problem.arrays import Array
from momenti_gpu.tasks.pairs.guarantee import agreement, at_least
from momenti_gpu.tasks.pairs.motif_list import MotifList, make_thresholds
from momenti_gpu.tasks.shared.tiling import Waiting

from .costs import CostModel, quick_matches
from .sweeps import SweepModel, WalkChoice

MAX_ROUNDS = 4000
WIDTH_STEPS = 4  # grid widths in each doubling
WIDTH_RANGE = (2.0, 16.0)  # times the motif's distance in one dimension
SCOUTING_SHARE = 0.08  # of the sweep's cost, risked on finding a threshold at which hashing wins
# An early threshold is poor, and makes the sweep look dear. So only this share of its predicted cost counts at once.
EARLY_SHARE = 0.25
FIRST_ROUNDS, FIRST_ROUNDS_SHARE = 2, 0.2
SECOND_THOUGHTS = 0.9  # hashing that has lost is weighed again when a threshold falls to this share of itself
USUAL_ROUNDS = 16  # while hashing may win, choosing how to sweep is worth no more than it would be for so many
PATIENCE = 8  # rounds without a gain, after which no better threshold is expected
GAIN = 0.97  # a threshold must fall to this share of itself to count as a gain
LOOSENESS, MOST_LOOSENESS = 0.005, 0.1  # the proved chance is that of a distance so much longer, for each dimension
REPLAN = 0.99
SWEEP_REPLAN = 0.93
JOINED_UNITS = 40  # quick tiles are joined, until they take as long as the overhead of this many units
PLANNING_UNITS = 50  # planning takes about as long as the overhead of this many units


@dataclass
class Experience:
    """What the rounds so far have shown."""

    rounds: int = 0
    spent: float = 0.0  # in swept cells, which means the same on every backend
    stalled: int = 0
    collisions: tuple[float, float] = (0.0, 0.0)  # counted, predicted
    candidates: tuple[float, float] = (0.0, 0.0)
    sweeping: bool = False  # the last unit was a tile
    hashing_ended: bool = False


class Choice(NamedTuple):
    """The next round, with the work that is predicted for it."""

    plan: Plan
    order: tuple[int, ...]
    fixed_cost: float
    collisions: float
    collision_cost: float  # of each
    candidates: float
    candidate_cost: float
    budget: float  # the cost at which the round is abandoned
    rounds_left: float


class _Options(NamedTuple):
    """Every plan of the grid, indexed [width, K, m, t], at given thresholds."""

    thresholds: dict[int, float]
    widths: Array
    work: Array  # (4, ...) as CostModel.round_work
    gains: Array  # (lists, ...) -ln(1 - s)


class _Sweep(NamedTuple):
    """The last choice of a sweep, with the thresholds and the stakes at which it was made."""

    thresholds: dict[int, float]
    stakes: float
    walk: WalkChoice


class Planner:
    """One search's choices. It corrects its model by what each round really did."""

    def __init__(self, model: CostModel, experience: Experience) -> None:
        self.model, self.job, self.experience = model, model.job, experience
        self.max_rounds = MAX_ROUNDS if self.job.tuning.max_rounds is None else self.job.tuning.max_rounds
        self._sweeps = SweepModel(model.job, model.backend, model.traits, model.survey)
        self._options: _Options | None = None
        self._sweep: _Sweep | None = None
        self._swept = 0.0  # the predicted cost of the tiles so far
        self._lost: tuple[dict[int, float], float] | None = None  # thresholds, and the cost of a round to scout with

    def choose(self, lists: list[MotifList], left: float) -> Choice | None:
        """The next round, or None for a tile. `left` is the share of the tiles that wait."""
        past, model, automatic = self.experience, self.model, self.job.method == "auto"
        if self.job.method == "exact" or past.hashing_ended or past.rounds >= self.max_rounds:
            return None
        base = float(model.fixed_cost(8, 1, min(2, self.job.n_dims[0])))
        sweep = left * self._walk(lists, left, USUAL_ROUNDS * base).cost if automatic else math.inf
        spent, scouting = past.spent * model.unit.cell, SCOUTING_SHARE * (EARLY_SHARE * sweep + self._swept)
        least = base if past.rounds else 8 * base + PLANNING_UNITS * model.unit.unit  # that is worth planning for
        if sweep < least or spent > 2 * (sweep + self._swept):
            return None
        if past.rounds < FIRST_ROUNDS:  # they find a motif that stands out, and may spare the whole sweep
            scouting = max(scouting, FIRST_ROUNDS_SHARE * sweep)
        has_lost = self._lost and not _moved(self._lost[0], self._targets(lists), SECOND_THOUGHTS)
        if self._lost and has_lost and spent + self._lost[1] > scouting:
            return None
        options = self._options_at(lists)
        fixed = model.fixed_costs
        scales = [
            (counted + self.job.windows) / (predicted + self.job.windows)
            for counted, predicted in (past.collisions, past.candidates)
        ]
        costs = fixed + scales[0] * options.work[1] + scales[1] * options.work[3]
        needs = np.array([motif_list.status.shortfall for motif_list in lists]).reshape(-1, 1, 1, 1, 1)
        rounds = np.ceil(needs / np.maximum(options.gains, 1e-30))
        alone = np.where(rounds <= self.max_rounds - past.rounds, rounds * costs, np.inf)
        alone = alone.min(axis=(1, 2, 3, 4), keepdims=True)
        complete = all(math.isfinite(motif_list.top.last_distance) for motif_list in lists)

        # One round serves all lists. Its worth is the sum, over them, of the share of a list's remaining work that it
        # does, priced at what that work would cost by the list's own best plan.
        prices = np.minimum(alone, 1e30)
        worth = (prices / rounds).sum(axis=0) / costs
        worth[rounds.min(axis=0) > self.max_rounds - past.rounds] *= 1e-9
        remaining = max(float(alone.max()), float(prices.sum() / worth.max())) if complete else math.inf
        hopeless = remaining > sweep if automatic else remaining == math.inf
        if hopeless or past.stalled == 0:
            # While the threshold may still fall, cheap rounds are the better bet.
            cheap = costs <= max(3 * base, costs.min())
            worth = (prices / needs * options.gains).sum(axis=0) / costs * cheap - ~cheap
        index = np.unravel_index(np.where(model.possible[..., None], worth, -np.inf).argmax(), worth.shape)
        if hopeless:
            has_stalled = past.stalled >= PATIENCE * (1 if automatic else 4)
            if has_stalled or spent + costs[index] > scouting:
                self._lost = options.thresholds, math.inf if has_stalled else float(costs[index])
                past.hashing_ended = not automatic
                return None
        self._lost = None
        width, key, tensor, quorum = index
        plan = Plan(
            int(model.key_bytes[key]),
            float(options.widths[width]),
            int(model.quorums[quorum]),
            int(model.tensoring[tensor]),
            bool(model.lattice[key]),
        )
        collisions, expanding, candidates, verifying = (float(part[index]) for part in options.work)
        budget = (SCOUTING_SHARE if hopeless else 0.25) * sweep + 4 * float(costs[index]) * (not hopeless)
        return Choice(
            plan,
            tuple(model.counts(self._counted_width(plan.width)).order[key].tolist()),
            float(fixed[index[1:]]),
            collisions,
            expanding / collisions
            if collisions > self.job.windows
            else model.unit.collision + model.unit.compare * self.job.dims,
            candidates,
            verifying / candidates if candidates > 100 else model.whole_candidate,
            budget if automatic else math.inf,
            min(remaining, sweep) / float(costs[index]),
        )

    def learn(self, choice: Choice, outcome: Outcome, before: list[float], after: list[float]) -> None:
        """`before` and `after` are the lists' thresholds around the round."""
        past = self.experience
        cost = (
            choice.fixed_cost + outcome.collisions * choice.collision_cost + outcome.distances * choice.candidate_cost
        )
        past.rounds += 1
        past.spent += cost / self.model.unit.cell
        gained = any(new < GAIN * old for old, new in zip(before, after, strict=True))
        past.stalled = 0 if gained else past.stalled + 1
        past.collisions = (
            0.9 * past.collisions[0] + outcome.collisions,
            0.9 * past.collisions[1] + choice.collisions,
        )
        past.candidates = (
            0.9 * past.candidates[0] + outcome.distances,
            0.9 * past.candidates[1] + choice.candidates,
        )

    def walk_tiles(self, lists: list[MotifList], waiting: Waiting) -> tuple[list[int], WalkChoice]:
        """Takes the next tiles, and says how to sweep them."""
        tiles, left = len(waiting.tiles), len(waiting) / len(waiting.tiles)
        # The first tiles lower the thresholds so quickly that no choice lasts for more than a few of them.
        lasting = self._sweep.walk.cost * min(left, 4 * (1 - left) + 4 / tiles) if self._sweep else math.inf
        walk = self._walk(lists, left, lasting)
        worth = min(JOINED_UNITS * self.model.unit.unit * tiles / walk.cost, waiting.taken / 3 + 1)
        if walk.blocks and all(each.lapsed_masks([waiting.first]) is not None for each in lists):
            worth = tiles  # little of each will be swept
        indices = waiting.take(min(int(worth), self.model.traits.joined_tiles))
        self._swept += walk.cost / tiles * len(indices)
        return indices, walk

    def _walk(self, lists: list[MotifList], left: float, stakes: float) -> WalkChoice:
        """How the sweep should go at today's thresholds. The more is at stake, the more care is taken."""
        thresholds = {each.n_dims: min(each.horizon, self._target(each)) for each in lists}
        if (
            self._sweep is None
            or _moved(self._sweep.thresholds, thresholds, SWEEP_REPLAN)
            or self._deserves_more(left, stakes)
        ):
            wanted = make_thresholds(lists, [motif_list.request(sweeping=True) for motif_list in lists])
            reach = max(lists[0].tie, *(distance / n_dims for n_dims, distance in thresholds.items()))
            walk = self._sweeps.cheapest(wanted, reach, left, stakes)
            self._sweep = _Sweep(thresholds, min(stakes, walk.cost * left), walk)
        return self._sweep.walk

    def _deserves_more(self, left: float, stakes: float) -> bool:
        """Whether much more hangs on the choice of a sweep than when it was made."""
        return bool(self._sweep and min(stakes, left * self._sweep.walk.cost) > 4 * self._sweep.stakes)

    def _targets(self, lists: list[MotifList]) -> dict[int, float]:
        """For each d."""
        return {motif_list.n_dims: self._target(motif_list) for motif_list in lists}

    def _target(self, motif_list: MotifList) -> float:
        """The distance to plan for. While the list is short, a little past its last motif."""
        motifs = motif_list.status.motifs
        if len(motifs) == self.job.k:
            return motifs[-1].distance
        unit = 1.0 if self.job.normalize else self.model.backend.summary.most_std
        return max([motif_list.n_dims * unit * self.job.window**0.5 / 2, *(1.2 * pair.distance for pair in motifs)])

    def _options_at(self, lists: list[MotifList]) -> _Options:
        """Every plan's work and gain, computed again only when a threshold has moved."""
        thresholds = self._targets(lists)
        if self._options is None or _moved(self._options.thresholds, thresholds, REPLAN):
            means = [distance / n_dims for n_dims, distance in thresholds.items()]
            # Narrower buckets would send most windows past the float32 transform, to direct products.
            floor = self.job.window**0.5 / 64 * (1 if self.job.normalize else self.model.backend.summary.least_std)
            low, high = max(WIDTH_RANGE[0] * min(means), floor), max(WIDTH_RANGE[1] * max(means), 4 * floor)
            steps = np.arange(WIDTH_STEPS * round(math.log2(low)), WIDTH_STEPS * round(math.log2(high)) + 1)
            widths = np.array([self.job.tuning.width] if self.job.tuning.width else 2 ** (steps / WIDTH_STEPS))
            work = self._work_at(widths, thresholds)
            gains = np.array([self._gains(d, mean / widths) for d, mean in zip(thresholds, means, strict=True)])
            self._options = _Options(thresholds, widths, work, gains)
        return self._options

    def _counted_width(self, width: float) -> float:
        """The widest at or below this one at which work is predicted from the survey."""
        return self.job.tuning.width or 2.0 ** math.floor(math.log2(width) + 1e-9)

    def _work_at(self, widths: Array, thresholds: dict[int, float]) -> Array:
        """(4, widths, ...). Work grows smoothly, so between two powers of two it is interpolated."""
        work_at = cache(lambda width: np.log(np.maximum(self.model.round_work(width, thresholds), 1e-3)))
        logs = []
        for width in widths.tolist():
            share = math.log2(width / (below := self._counted_width(width)))
            logs.append(work_at(below) if share < 1e-6 else (1 - share) * work_at(below) + share * work_at(2 * below))
        return np.exp(np.stack(logs, 1))

    def _gains(self, n_dims: int, ratios: Array) -> Array:
        """About what guarantee.round_success gives, for the whole grid at once.

        The worst split of a distance is nearly always even, but for fewer than t dimensions that are at 0.
        """
        model = self.model
        model.signal.check()
        zeros = np.arange(min(model.quorums[-1], n_dims))
        stretch = n_dims / (n_dims - zeros) * (1 + min(LOOSENESS * (n_dims - 1), MOST_LOOSENESS))
        plain, lattice = quick_matches(ratios[:, None, None, None] * stretch).astype(np.float64)
        byte = np.where(model.lattice[:, None, None], lattice * (1 - 5 * HASH_ERROR), plain - 2 * HASH_ERROR)
        agrees = agreement(np.maximum(byte, 1e-9), model.key_bytes[:, None, None], model.tensoring[:, None])
        success = np.zeros((*agrees.shape[:3], len(model.quorums)))
        for index, quorum in enumerate(model.quorums.tolist()):
            if quorum <= n_dims:
                chances = [at_least(quorum - zero, n_dims - zero, agrees[..., zero]) for zero in range(quorum)]
                success[..., index] = np.min(chances, axis=0)
        return -np.log1p(-np.minimum(success, 1 - 1e-12)) * model.possible[..., None]


def _moved(old: dict[int, float], new: dict[int, float], ratio: float) -> bool:
    """Whether any list has come, gone, or changed its threshold by more than this ratio."""
    return old.keys() != new.keys() or any(not ratio * old[d] <= new[d] <= old[d] / ratio for d in old)
