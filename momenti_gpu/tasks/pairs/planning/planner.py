"""Chooses each round's plan, and when to sweep instead. It counts work and never reads a clock."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from momenti_gpu.backends.rounding import HASH_ERROR
from momenti_gpu.backends.units import Outcome, Plan
from momenti_gpu.problem.arrays import Array
from momenti_gpu.tasks.pairs.guarantee import agreement, at_least
from momenti_gpu.tasks.pairs.ledger import Pruning
from momenti_gpu.tasks.pairs.motif_list import MotifList, Request, make_thresholds
from momenti_gpu.tasks.shared.tiling import Waiting

from .costs import CostModel, quick_matches
from .sweeps import SweepModel, WalkChoice

MAX_ROUNDS = 4000
WIDTHS_PER_DOUBLING = 4
WIDTH_RANGE = (2.0, 16.0)  # Widths are tried between these multiples of the motif's distance in one dimension.
# While the sweep looks cheaper, this share of its cost is gambled on rounds, which may find a far lower threshold.
GAMBLED_SHARE = 0.08
# An early threshold is poor, and makes the sweep look dear. So only this share of its predicted cost counts at once.
EARLY_SHARE = 0.25
FIRST_ROUNDS, FIRST_ROUNDS_SHARE = 2, 0.2  # These may take more, as they find any motif that stands out.
HOPED_SHARE = 0.05  # A hopeful pass may cost this share of the sweep.
HOPES = 0.9 ** np.arange(6, 0, -1)  # It looks this far, as a share of the threshold. Rounds find what is nearer.
SECOND_THOUGHTS = 0.9  # Hashing that has lost is weighed again when a threshold falls to this share of itself.
USUAL_ROUNDS = 16  # While hashing may win, choosing how to sweep is worth no more than so many rounds.
PATIENCE = 8  # After so many rounds without a gain, no better threshold is expected.
GAIN = 0.97  # A threshold must fall to this share of itself to count as a gain.
LOOSENESS, MOST_LOOSENESS = 0.005, 0.1  # The proved chance is that of a distance so much longer, for each dimension.
REPLAN, SWEEP_REPLAN = 0.99, 0.93  # Rounds, and the sweep, are planned again when a threshold moves by this ratio.
JOINED_UNITS = 40  # Quick tiles are joined, until they take as long as the overhead of this many units.
PLANNING_UNITS = 50  # Planning takes about as long as the overhead of this many units.


@dataclass
class Experience:
    """What the rounds so far have shown."""

    rounds: int = 0
    spent: float = 0.0  # It counts swept cells, which mean the same on every backend.
    stalled: int = 0
    collisions: tuple[float, float] = (0.0, 0.0)  # They are those counted, and those predicted.
    candidates: tuple[float, float] = (0.0, 0.0)
    sweeping: bool = False  # The last unit was a tile.
    hashing_ended: bool = False


class Choice(NamedTuple):
    """The next round, with the work that is predicted for it."""

    plan: Plan
    order: tuple[int, ...]
    fixed_cost: float
    collisions: float
    collision_cost: float  # Each costs so much.
    candidates: float
    candidate_cost: float
    budget: float  # The round is abandoned at this cost.
    rounds_left: float


_Index: TypeAlias = tuple[Any, ...]


class _Options(NamedTuple):
    """Every plan of the grid, indexed [width, K, m, t], at given thresholds."""

    thresholds: dict[int, float]
    widths: Array
    work: Array  # Its first axis has the four parts of `CostModel.round_work`.
    gains: Array  # Its first axis has each list's -ln(1 - s).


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
        self._swept = 0.0  # The tiles so far were predicted to cost so much.
        self._lost_at: dict[int, float] | None = None  # Hashing last lost to the sweep at these thresholds.
        self._gamble_cost = 0.0  # The round that was then declined would have cost this much.
        self._usual_round = float(model.fixed_cost(8, 1, min(2, self.job.n_dims[0])))

    def choose(self, lists: list[MotifList], left: float) -> Choice | None:
        """Returns the next round, or None for a tile. `left` is the share of the tiles that wait.

        A round is taken where hashing would finish sooner than the sweep, or else as a gamble on a lower threshold.
        """
        past, is_free = self.experience, self.job.method == "auto"
        if self.job.method == "exact" or past.hashing_ended or past.rounds >= self.max_rounds:
            return None
        sweep_cost = left * self._walk(lists, left, USUAL_ROUNDS * self._usual_round).cost if is_free else math.inf
        if not self._is_worth_weighing(lists, sweep_cost):
            return None
        options = self._options_at(lists)
        costs = self._round_costs(options)
        hashing_cost, best, best_cheap = self._weigh(lists, options.gains, costs)
        is_gamble = hashing_cost > sweep_cost if is_free else hashing_cost == math.inf
        # While the threshold may still fall, cheap rounds are the better bet.
        index = best_cheap if is_gamble or past.stalled == 0 else best
        cost, has_stalled = float(costs[index]), past.stalled >= PATIENCE * (1 if is_free else 4)
        if is_gamble and (has_stalled or cost > self._left_to_gamble(sweep_cost)):
            self._lost_at, self._gamble_cost = options.thresholds, math.inf if has_stalled else cost
            past.hashing_ended = not is_free
            return None
        self._lost_at = None
        budget = GAMBLED_SHARE * sweep_cost if is_gamble else 0.25 * sweep_cost + 4 * cost
        return self._choice(options, index, budget, min(hashing_cost, sweep_cost) / cost)

    def _is_worth_weighing(self, lists: list[MotifList], sweep_cost: float) -> bool:
        """Says no where the sweep is so cheap, or hashing has done so badly, that planning would be wasted."""
        past, unit = self.experience, self.model.unit
        least = self._usual_round if past.rounds else 8 * self._usual_round + PLANNING_UNITS * unit.unit
        if sweep_cost < least or past.spent * unit.cell > 2 * (sweep_cost + self._swept):
            return False
        if self._lost_at and not _moved(self._lost_at, self._targets(lists), SECOND_THOUGHTS):
            return self._gamble_cost <= self._left_to_gamble(sweep_cost)
        return True

    def _left_to_gamble(self, sweep_cost: float) -> float:
        """Says what may still be spent on rounds that are not expected to finish the job."""
        allowed = GAMBLED_SHARE * (EARLY_SHARE * sweep_cost + self._swept)
        if self.experience.rounds < FIRST_ROUNDS:
            allowed = max(allowed, FIRST_ROUNDS_SHARE * sweep_cost)
        return allowed - self.experience.spent * self.model.unit.cell

    def _round_costs(self, options: _Options) -> Array:
        """Prices one round of every plan, corrected by how far the past rounds were from their predictions."""
        collisions, candidates = (
            (counted + self.job.windows) / (predicted + self.job.windows)
            for counted, predicted in (self.experience.collisions, self.experience.candidates)
        )
        return self.model.fixed_costs + collisions * options.work[1] + candidates * options.work[3]

    def _weigh(self, lists: list[MotifList], gains: Array, costs: Array) -> tuple[float, _Index, _Index]:
        """Returns what hashing would cost to the end, the plan that is best for that, and the best cheap plan."""
        needs = np.array([motif_list.status.shortfall for motif_list in lists]).reshape(-1, 1, 1, 1, 1)
        rounds = np.ceil(needs / np.maximum(gains, 1e-30))
        fits = rounds <= self.max_rounds - self.experience.rounds
        alone = np.where(fits, rounds * costs, np.inf).min(axis=(1, 2, 3, 4), keepdims=True)
        # One round serves all lists. For each it does a share of the remaining work, and that share is priced at what
        # the work would cost by the list's own best plan.
        prices = np.minimum(alone, 1e30)
        value = (prices / rounds).sum(axis=0) / costs * np.where(fits.any(axis=0), 1, 1e-9)
        is_cheap = costs <= max(3 * self._usual_round, costs.min())
        cheap_value = np.where(is_cheap, (prices / needs * gains).sum(axis=0) / costs, -1)
        best, best_cheap = (
            np.unravel_index(np.where(self.model.possible[..., None], each, -np.inf).argmax(), costs.shape)
            for each in (value, cheap_value)
        )
        are_full = all(math.isfinite(motif_list.top.last_distance) for motif_list in lists)
        return max(float(alone.max()), float(prices.sum() / value.max())) if are_full else math.inf, best, best_cheap

    def _choice(self, options: _Options, index: _Index, budget: float, rounds_left: float) -> Choice:
        """Describes the plan at this place of the grid."""
        model, (width, key, tensor, quorum) = self.model, index
        plan = Plan(
            int(model.key_bytes[key]),
            float(options.widths[width]),
            int(model.quorums[quorum]),
            int(model.tensoring[tensor]),
            bool(model.lattice[key]),
        )
        collisions, expanding, candidates, verifying = (float(part[index]) for part in options.work)
        # Where few are predicted their mean cost says little, so the dearest kind is assumed.
        dearest_collision = model.unit.collision + model.unit.compare * self.job.dims
        return Choice(
            plan,
            tuple(model.counts(self._counted_width(plan.width)).order[key].tolist()),
            float(model.fixed_costs[index[1:]]),
            collisions,
            expanding / collisions if collisions > self.job.windows else dearest_collision,
            candidates,
            verifying / candidates if candidates > 100 else model.whole_candidate,
            budget,
            rounds_left,
        )

    def learn(self, choice: Choice, outcome: Outcome, before: list[float], after: list[float]) -> None:
        """Corrects the model by a round's counts. `before` and `after` are the lists' thresholds around the round."""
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

    def ceiling(self, motif_list: MotifList) -> float:
        """Says how far a hopeful pass should look, or gives infinity for none.

        Blocks can cost far less at a lower threshold. A motif that is too noisy for the rounds may still lie under it.
        """
        model, threshold, ceiling = self.model, motif_list.top.last_distance, math.inf
        if self.job.method != "auto" or not self.experience.rounds or not self._sweep or threshold == math.inf:
            return ceiling
        allowed = HOPED_SHARE * self._sweep.walk.cost
        if allowed < USUAL_ROUNDS * self._usual_round:
            return ceiling
        for hope in (threshold * HOPES).tolist():
            wanted = make_thresholds([motif_list], [Request(Pruning(hope), 1, is_evidence=True)])
            sweeps = SweepModel(self.job, model.backend, model.traits, model.survey)
            if sweeps.cheapest(wanted, hope / motif_list.n_dims, 1, allowed).cost > allowed:
                break
            ceiling = hope
        return ceiling

    def walk_tiles(self, lists: list[MotifList], waiting: Waiting) -> tuple[list[int], WalkChoice]:
        """Takes the next tiles, and says how to sweep them."""
        tiles, left = len(waiting.tiles), len(waiting) / len(waiting.tiles)
        # The first tiles lower the thresholds so quickly that no choice lasts for more than a few of them.
        lasting = self._sweep.walk.cost * min(left, 4 * (1 - left) + 4 / tiles) if self._sweep else math.inf
        walk = self._walk(lists, left, lasting)
        wanted = min(JOINED_UNITS * self.model.unit.unit * tiles / walk.cost, waiting.taken / 3 + 1)
        indices = waiting.take(min(int(wanted), self.model.traits.joined_tiles))
        self._swept += walk.cost / tiles * len(indices)
        return indices, walk

    def _walk(self, lists: list[MotifList], left: float, stakes: float) -> WalkChoice:
        """Says how the sweep should go at today's thresholds. The more is at stake, the more care is taken."""
        thresholds = {each.n_dims: min(each.sought_distance, self._target(each)) for each in lists}
        if (
            self._sweep is None
            or _moved(self._sweep.thresholds, thresholds, SWEEP_REPLAN)
            or self._deserves_more(left, stakes)
        ):
            wanted = make_thresholds(lists, [motif_list.sweep_request() for motif_list in lists])
            dim_threshold = max(lists[0].tie, *(distance / n_dims for n_dims, distance in thresholds.items()))
            walk = self._sweeps.cheapest(wanted, dim_threshold, left, stakes)
            self._sweep = _Sweep(thresholds, min(stakes, walk.cost * left), walk)
        return self._sweep.walk

    def _deserves_more(self, left: float, stakes: float) -> bool:
        """Says whether much more hangs on the choice of a sweep than when it was made."""
        return bool(self._sweep and min(stakes, left * self._sweep.walk.cost) > 4 * self._sweep.stakes)

    def _targets(self, lists: list[MotifList]) -> dict[int, float]:
        """Gives the distance to plan for, for each d."""
        return {motif_list.n_dims: self._target(motif_list) for motif_list in lists}

    def _target(self, motif_list: MotifList) -> float:
        """Returns the distance to plan for. While the list is short, a little past its last motif."""
        motifs = motif_list.status.motifs
        if len(motifs) == self.job.k:
            return motifs[-1].distance
        unit = 1.0 if self.job.normalize else self.model.backend.summary.most_std
        return max([motif_list.n_dims * unit * self.job.window**0.5 / 2, *(1.2 * pair.distance for pair in motifs)])

    def _options_at(self, lists: list[MotifList]) -> _Options:
        """Gives every plan's work and gain, which are computed again only when a threshold has moved."""
        thresholds = self._targets(lists)
        if self._options is None or _moved(self._options.thresholds, thresholds, REPLAN):
            means = [distance / n_dims for n_dims, distance in thresholds.items()]
            # Narrower buckets would send most windows past the float32 transform, to direct products.
            floor = self.job.window**0.5 / 64 * (1 if self.job.normalize else self.model.backend.summary.least_std)
            low, high = max(WIDTH_RANGE[0] * min(means), floor), max(WIDTH_RANGE[1] * max(means), 4 * floor)
            first, last = round(math.log2(low)), round(math.log2(high))
            exponents = np.linspace(first, last, WIDTHS_PER_DOUBLING * (last - first) + 1)
            widths = np.array([self.job.tuning.width] if self.job.tuning.width else 2**exponents)
            work = self._work_at(widths, thresholds)
            gains = np.array([self._gains(d, mean / widths) for d, mean in zip(thresholds, means, strict=True)])
            self._options = _Options(thresholds, widths, work, gains)
        return self._options

    def _counted_width(self, width: float) -> float:
        """Returns the widest at or below this one at which work is predicted from the survey."""
        return self.job.tuning.width or 2.0 ** math.floor(math.log2(width) + 1e-9)

    def _work_at(self, widths: Array, thresholds: dict[int, float]) -> Array:
        """Predicts the work at each width. It grows smoothly, so between two powers of two it is interpolated."""
        work_at = cache(lambda width: np.log(np.maximum(self.model.round_work(width, thresholds), 1e-3)))
        logs = []
        for width in widths.tolist():
            share = math.log2(width / (below := self._counted_width(width)))
            logs.append(work_at(below) if share < 1e-6 else (1 - share) * work_at(below) + share * work_at(2 * below))
        return np.exp(np.stack(logs, 1))

    def _gains(self, n_dims: int, ratios: Array) -> Array:
        """Estimates what guarantee.round_success gives, for the whole grid at once.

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
    """Says whether any list has come, gone, or changed its threshold by more than this ratio."""
    return old.keys() != new.keys() or any(not ratio * old[d] <= new[d] <= old[d] / ratio for d in old)
