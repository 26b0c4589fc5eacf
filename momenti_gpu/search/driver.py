"""The one loop that runs every search: issue units, and take in their outcomes in the order of issue."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..backends.protocol import Backend, Outcome, Round, Tile
from ..job import Job
from ..resources import StopSignal
from .costs import CostModel
from .motif_list import MotifList, Request, make_bar
from .planner import Choice, Experience, Planner
from .polish import Polisher
from .runner import Runner
from .survey import Survey, take_survey
from .tiling import make_tiles


class _Issued(NamedTuple):
    source: Choice | int  # a round's choice, or a tile's index
    lists: list[MotifList]
    requests: list[Request]
    wait: Callable[[], Outcome]


class Search:
    def __init__(self, job: Job, backend: Backend, signal: StopSignal) -> None:
        self.job, self.backend, self.signal = job, backend, signal
        self.tiles = make_tiles(job) if backend.summary.live > 1 else []
        self.lists = [MotifList(job, backend.summary, n_dims, self.tiles) for n_dims in job.n_dims]
        self.experience = Experience()
        self.survey: Survey | None = None
        self.distance_computations = 0
        self.units_left = math.inf  # an estimate, for the progress bar
        self._waiting_tiles: deque[int] = deque()
        self._under_way: deque[_Issued] = deque()

    @property
    def unfinished(self) -> list[MotifList]:
        return [motif_list for motif_list in self.lists if not motif_list.standing.finished]

    @property
    def method(self) -> str:
        hashed = self.experience.rounds > 0 or self.job.method == "lsh"
        return "lsh" if hashed and not self.experience.sweeping and self.tiles else "exact"

    def steps(self, runner: Runner) -> Iterator[None]:
        """Yields whenever the lists and their evidence are consistent and may have changed."""
        self.survey = survey = take_survey(self.job, self.backend, self.signal)
        planner = Planner(CostModel(self.job, self.backend, survey), self.experience)
        polisher = Polisher(self.job, self.backend)
        polisher.offer(self.unfinished, survey.a, survey.b, survey.each)
        self.distance_computations += len(survey.a)
        self._settle(polisher, self.unfinished)
        yield
        try:
            while self.unfinished:
                self.signal.check()
                while len(self._under_way) < runner.depth and self._issue(planner, runner):
                    pass
                self._absorb(self._under_way.popleft(), planner, polisher)
                yield
        finally:
            self._under_way.clear()
            runner.cancel()

    def _settle(self, polisher: Polisher, lists: list[MotifList]) -> None:
        try:
            self.distance_computations += polisher.polish(lists)
        finally:
            for motif_list in lists:
                motif_list.update()

    def _issue(self, planner: Planner, runner: Runner) -> bool:
        """False when the next unit depends on those that are under way."""
        lists, past = self.unfinished, self.experience
        choice = None if past.sweeping else planner.choose(lists)
        requests = [motif_list.request(sweeping=choice is None) for motif_list in lists]
        source: Choice | int
        unit: Round | Tile
        if choice:
            self.units_left = choice.rounds_left
            # Rounds that are under way will probably do; more would only delay them.
            if len(self._under_way) >= max(1, choice.rounds_left):
                return False
            source, number = choice, past.rounds + len(self._under_way)
            unit = Round(
                choice.plan, choice.order, (self.job.seed, number), make_bar(lists, requests),
                choice.budget / choice.collision_cost, choice.budget / choice.candidate_cost,
            )  # fmt: skip
        else:
            if not self._waiting_tiles:
                if self._under_way:
                    return False
                past.sweeping = True
                self._waiting_tiles.extend(sorted({i for each in lists for i in each.tiles_to_sweep()}))
            self.units_left = len(self._waiting_tiles) + len(self._under_way)
            source = self._waiting_tiles.popleft()
            unit = Tile(*self.tiles[source], planner.pool(lists), make_bar(lists, requests))
        self._under_way.append(_Issued(source, lists, requests, runner.submit(unit)))
        return True

    def _absorb(self, issued: _Issued, planner: Planner, polisher: Polisher) -> None:
        outcome, source = issued.wait(), issued.source
        if outcome.abandoned:
            # Going on without a crowded round would bias the rest, so hashing ends here for good.
            self.experience.sweeping = True
            self._under_way.clear()
            return
        self.distance_computations += outcome.distances
        before = [motif_list.top.last_distance for motif_list in issued.lists]
        for motif_list, request, found in zip(issued.lists, issued.requests, outcome.found, strict=True):
            motif_list.absorb(request, source.plan if isinstance(source, Choice) else source, found)
        self._settle(polisher, issued.lists)
        if isinstance(source, Choice):
            planner.learn(source, outcome, before, [each.top.last_distance for each in issued.lists])
