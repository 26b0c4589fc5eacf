"""The search for pairs, as the engine runs it."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from momenti_gpu.engine.task import Status, Task
from momenti_gpu.engine.workspace import Ending, Workspace
from momenti_gpu.problem.series import Recordings
from momenti_gpu.report.stats import Stats

from .describe import describe, describe_list, judged
from .job import PairJob
from .motif import Motif
from .planning.planner import Experience
from .result import Result
from .search import Search
from .state import list_state, restore_list
from .topk import Pair


class PairsTask(Task[Result]):
    """Implements `Task`, which documents its methods."""

    name = "pairs"
    owns_unnamed_checkpoints = True

    def __init__(self, recordings: Recordings, job: PairJob) -> None:
        self.recordings, self.job = recordings, job
        self.search: Search | None = None
        self._told: set[tuple[int, Pair]] = set()

    def identity(self) -> dict[str, Any]:
        return {name: value for name, value in self.job.as_json().items() if name != "delta"}  # Evidence suits any.

    def start(self, workspace: Workspace) -> None:
        self.search = Search(self.job, workspace)

    @property
    def _started(self) -> Search:
        """Gives the search, in the calls that come after `start`."""
        assert self.search
        return self.search

    def proceed(self, workspace: Workspace) -> Iterator[None]:
        return self._started.proceed()

    def status(self) -> Status:
        search = self._started
        motif_list = (search.unfinished or search.lists)[0]
        motifs, misses = motif_list.status.motifs, motif_list.miss_probabilities()
        engine = "sweeping" if search.experience.sweeping else f"round {search.experience.rounds}"
        best = f"best distance {motifs[0].distance:.4g}, miss probability {misses[-1]:.2g}" if motifs else "no pair yet"
        which = f"d={motif_list.n_dims}, " if len(search.lists) > 1 else ""
        return Status(f"{engine}, {which}{best}", search.units_left if search.unfinished else 0.0)

    def state(self) -> dict[str, Any]:
        search = self._started
        return {
            "experience": asdict(search.experience),
            "distance_computations": search.distance_computations,
            "lists": [list_state(motif_list) for motif_list in search.lists],
        }

    def restore(self, state: dict[str, Any]) -> None:
        search = self._started
        search.experience = Experience(**{"hashing_ended": state["experience"]["sweeping"], **state["experience"]})
        search.distance_computations = int(state["distance_computations"])
        for motif_list, own in zip(search.lists, state["lists"], strict=True):
            restore_list(motif_list, own, search.signal)

    def news(self) -> list[Motif]:
        fresh = []
        for motif_list in self._started.lists:
            confirmed = [(motif_list.n_dims, pair) for pair in motif_list.status.motifs[: motif_list.status.confirmed]]
            if ranks := [rank for rank, motif in enumerate(confirmed) if motif not in self._told]:
                motifs = judged(self._started, describe_list(self._started, motif_list, self.recordings))
                fresh += [motifs[rank] for rank in ranks]
                self._told.update(confirmed)
        return fresh

    def result(self, ending: Ending) -> Result:
        if search := self.search:
            work = search.method, ending.backend, search.experience.rounds, search.distance_computations
        else:
            work = "exact" if self.job.method == "exact" else "lsh", ending.backend, 0, 0
        return describe(self.job, search, self.recordings, Stats(*work, ending.seconds), ending.warnings)
