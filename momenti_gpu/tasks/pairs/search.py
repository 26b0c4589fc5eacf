"""The search for pairs: passes of the exact sweep, with rounds of hashing in their place while the planner prefers."""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from momenti_gpu.backends.units import Round, Tile
from momenti_gpu.engine.workspace import Workspace
from momenti_gpu.tasks.shared.tiling import Waiting, make_tiles

from .job import PairJob
from .motif_list import MotifList, Request, make_thresholds
from .planning.costs import CostModel
from .planning.planner import Choice, Experience, Planner
from .planning.survey import Survey, take_survey
from .planning.sweeps import WalkChoice
from .sizes import needs_of
from .sliding import Slider


class _Issued(NamedTuple):
    """What is remembered of a unit while it is under way."""

    source: Choice | list[int]  # It is a round's choice, or the indices of tiles.
    lists: list[MotifList]
    requests: list[Request]


class Search:
    """The lists of every d, and the loop that fills them."""

    def __init__(self, job: PairJob, workspace: Workspace) -> None:
        self.job, self.workspace, self.signal = job, workspace, workspace.signal
        self.backend = workspace.open(job, needs_of(job))
        self.tiles = make_tiles(job) if self.backend.summary.live > 1 else []
        self.lists = [MotifList(job, self.backend.summary, n_dims, self.tiles) for n_dims in job.n_dims]
        self.experience = Experience()
        self.survey: Survey | None = None
        self.distance_computations = 0
        self.units_left = math.inf  # It is an estimate, for the progress bar.
        self._slider = Slider(job, self.backend, self.signal)
        self._under_way: deque[_Issued] = deque()
        self._is_steady = False  # The last unit lowered no threshold.

    @property
    def unfinished(self) -> list[MotifList]:
        """Gives the lists that need more work."""
        return [motif_list for motif_list in self.lists if not motif_list.status.finished]

    @property
    def method(self) -> str:
        """Gives the engine that it is on, or ended with."""
        hashed = self.experience.rounds > 0 or self.job.method == "lsh"
        return "lsh" if hashed and not self.experience.sweeping and self.tiles else "exact"

    def proceed(self) -> Iterator[None]:
        """Yields whenever the lists and their evidence are consistent and may have changed."""
        traits = self.workspace.traits()
        self.survey = survey = take_survey(self.job, self.backend)
        planner = Planner(CostModel(self.job, self.backend, traits, survey, self.signal), self.experience)
        self.distance_computations += len(survey.a)
        with self._updating(self.unfinished) as lists:
            self._slider.offer(lists, survey.a, survey.b, survey.each)
            self.distance_computations += self._slider.slide(lists)
        yield
        while self.unfinished:
            before = sum(motif_list.ranks_to_settle for motif_list in self.lists)
            yield from self._pass(planner)
            if self.lists[0].ceiling < math.inf:
                self.lists[0].ceiling = math.inf
            elif sum(motif_list.ranks_to_settle for motif_list in self.lists) >= before:
                raise AssertionError("A whole pass of the sweep settled no motif.")

    def _pass(self, planner: Planner) -> Iterator[None]:
        """Goes over the tiles whose evidence falls short for some list. Rounds may confirm the lists before it ends."""
        waiting = Waiting(self.tiles, sorted({index for each in self.unfinished for index in each.tiles_to_sweep()}))
        while self.unfinished:
            self._issue(planner, waiting)
            if not self._under_way:
                break
            self._absorb(planner)
            if self.experience.sweeping:
                self.units_left = waiting.units + len(self._under_way)
            if self.units_left:
                yield
        self._drop_units()
        for motif_list in self.unfinished:
            self.experience.sweeping = self.experience.hashing_ended = True
            motif_list.settle()
        yield

    def _issue(self, planner: Planner, waiting: Waiting) -> None:
        """Hands out as many units as there is room for."""
        while waiting and self.workspace.has_room:
            if self._under_way and self.workspace.is_local and not self._is_steady:
                return  # A device would spend more on a threshold that is out of date than it saves by working ahead.
            left = len(waiting) / len(self.tiles)
            choice = planner.choose(self.unfinished, left)
            # Rounds that are under way will probably do, or change the choice. More units would only delay them.
            if self._rounds_under_way >= (max(1, choice.rounds_left) if choice else 1):
                return
            self.experience.sweeping = not choice
            if choice:
                self.units_left = max(1, choice.rounds_left)
                self._issue_round(choice)
                continue
            if len(self.lists) == self.job.k == 1 and not (waiting.taken or self.lists[0].ledger.tiles):
                self.lists[0].ceiling = planner.ceiling(self.lists[0])
            self._issue_tiles(waiting, *planner.walk_tiles(self.unfinished, waiting))

    @property
    def _rounds_under_way(self) -> int:
        """Counts the rounds among the units."""
        return sum(isinstance(unit.source, Choice) for unit in self._under_way)

    def _issue_round(self, choice: Choice) -> None:
        """Hands out a round. Its number, and so its draws, follow from the order of issue."""
        lists, number = self.unfinished, self.experience.rounds + self._rounds_under_way
        requests = [motif_list.round_request() for motif_list in lists]
        unit = Round(
            choice.plan, choice.order, (self.job.seed, number), make_thresholds(lists, requests),
            choice.budget / choice.collision_cost, choice.budget / choice.candidate_cost,
        )  # fmt: skip
        self.workspace.hand_out(unit)
        self._under_way.append(_Issued(choice, lists, requests))

    def _issue_tiles(self, waiting: Waiting, indices: list[int], walk: WalkChoice) -> None:
        """Hands out tiles as one unit, for every list that is unfinished."""
        lists, tile = self.unfinished, waiting.joined(indices)
        requests = [motif_list.tile_request(tile) for motif_list in lists]
        self.workspace.hand_out(Tile(*tile, walk.blocks, make_thresholds(lists, requests), walk.precise))
        self._under_way.append(_Issued(indices, lists, requests))

    def _drop_units(self) -> None:
        """Forgets those under way."""
        self._under_way.clear()
        self.workspace.drop_units()

    def _absorb(self, planner: Planner) -> None:
        """Takes in the oldest unit: in all of its lists or, if the search is stopped meanwhile, in none."""
        (source, lists, requests), outcome = self._under_way.popleft(), self.workspace.take_in()
        if outcome.abandoned:
            # Going on without a round that found too much would bias the rest, so hashing ends here for good.
            self.experience.sweeping = self.experience.hashing_ended = True
        if isinstance(source, Choice) and self.experience.hashing_ended:
            return
        before = [motif_list.top.last_distance for motif_list in lists]
        tops = [each.top.plus(found, self.signal) for each, found in zip(lists, outcome.found, strict=True)]
        for motif_list, request, found, top in zip(lists, requests, outcome.found, tops, strict=True):
            motif_list.absorb(request, source.plan if isinstance(source, Choice) else source, found, top)
        self.distance_computations += outcome.distances
        self._is_steady = before == [top.last_distance for top in tops]
        try:
            with self._updating(lists):
                if isinstance(source, Choice):  # A tile has seen its motifs' neighbours itself.
                    self.distance_computations += self._slider.slide(lists)
        finally:  # A round that is in the ledger must be counted, or a resumed search would draw it again.
            if isinstance(source, Choice):
                planner.learn(source, outcome, before, [each.top.last_distance for each in lists])

    @contextmanager
    def _updating(self, lists: list[MotifList]) -> Iterator[list[MotifList]]:
        """Brings the lists' status up to date afterwards, even when the search is stopped."""
        try:
            yield lists
        finally:
            for motif_list in lists:
                motif_list.update()
