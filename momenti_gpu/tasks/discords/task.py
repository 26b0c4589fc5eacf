"""The search for discords, as the engine runs it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from momenti_gpu.backends.protocol import Backend
from momenti_gpu.engine.checkpoint import packed, unpacked
from momenti_gpu.engine.task import Status, Task
from momenti_gpu.engine.workspace import Ending, Workspace
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.checks import check_room, make_job, whole_number
from momenti_gpu.problem.job import TAKES_FLAT, Job
from momenti_gpu.problem.options import Matching
from momenti_gpu.problem.series import Recordings
from momenti_gpu.report.stats import Stats
from momenti_gpu.tasks.shared.neighbours import Neighbours
from momenti_gpu.tasks.shared.nth import NthTask

from .doubts import discord_doubts
from .result import Discord, Discords
from .search import DiscordSearch, greatest_apart

MAX_K = 10_000
WINDOW_BYTES = 88  # The host holds the entries, their rankings, and a checkpoint's text.


def make_discord_job(
    recordings: Recordings, window: Any, n_dims: Any, exclusion: Any, normalize: Any, across: Any
) -> Job:
    """Checks the arguments, and makes a job that uses flat windows and sums a pair's largest distances."""
    matching = Matching(exclusion=exclusion, normalize=normalize, min_changes=0)
    job = make_job(recordings, window, matching, whole_number(n_dims, "n_dims", 1), (), across)
    check_room(job, recordings)
    return replace(job, min_std=(TAKES_FLAT,) * job.dims, largest=True)


class DiscordsTask(Task[Discords]):
    """Implements `Task`, which documents its methods."""

    name = "discords"

    def __init__(self, recordings: Recordings, job: Job, k: int, seed: int) -> None:
        self.recordings, self.job = recordings, job
        self.k, self.seed = whole_number(k, "k", 1, MAX_K), whole_number(seed, "seed", 0)
        self.state_bytes = 24 * job.windows
        self.search: DiscordSearch | None = None
        self.doubts: list[str] = []
        self.complete = False

    def identity(self) -> dict[str, Any]:
        return self.job.as_json()  # What is proved holds for any k.

    def start(self, workspace: Workspace) -> None:
        neighbours = Neighbours(self.job, 1, WINDOW_BYTES * self.job.windows, workspace)
        self.search, self.complete = DiscordSearch(neighbours, self.k, self.seed), False

    @property
    def _started(self) -> DiscordSearch:
        """Gives the search, in the calls that come after `start`."""
        assert self.search
        return self.search

    def proceed(self, workspace: Workspace) -> Iterator[None]:
        yield from self._started.proceed(workspace.traits().costs)
        search = self._started
        self.doubts = discord_doubts(self._described(search), self.recordings, self.job, search.neighbours.backend)
        self.complete = True

    def status(self) -> Status:
        search = self._started
        return Status(f"{len(search.open):,} windows may be discords", search.tiles_left)

    def state(self) -> dict[str, Any]:
        search = self._started
        counts = {name: getattr(search, name) for name in ("rounds", "probes", "swept", "swept_floor")}
        return search.neighbours.state() | counts | {"proved": packed(np.flatnonzero(search.is_proved))}

    def restore(self, state: dict[str, Any]) -> None:
        search = self._started
        search.neighbours.restore(state)
        search.rounds, search.probes, search.swept = (int(state[name]) for name in ("rounds", "probes", "swept"))
        search.swept_floor = float(state["swept_floor"])
        search.is_proved[unpacked(state["proved"]).astype(np.int64)] = True
        if not 0 <= search.swept <= len(search.neighbours.tiles):
            raise ValueError("it counts tiles that the series does not have")

    def result(self, ending: Ending) -> Discords:
        search, warnings, discords = self.search, [*ending.warnings, *self.doubts], []
        if search:
            search.update()
            discords = self._described(search)
        warnings += _shortfall(len(discords), self.k, self.complete)
        work = (search.rounds, search.neighbours.compared) if search else (0, 0)
        arguments = self.job.kept_arguments("min_std", "min_changes", "include")
        arguments |= {"k": self.k, "n_dims": self.job.n_dims[0], "seed": self.seed}
        stats = Stats("exact", ending.backend, *work, ending.seconds)
        return Discords(discords, stats, warnings, self.complete, arguments, self.recordings.facts())

    def _described(self, search: DiscordSearch) -> list[Discord]:
        """Returns the leaders that have a partner, with their distances computed afresh."""
        starts = np.array(search.leaders, np.int64)
        partners = search.neighbours.layout.partners(search.bounds.view(np.int64)[starts])
        pairs = np.column_stack([starts, partners])[partners >= 0]
        return discords_of(pairs, self.recordings, self.job, search.neighbours.backend, search.confirmed)


class NthDiscordsTask(NthTask[Discords]):
    """Finds discords by their nth nearest partner, from the whole profile of those."""

    name = "discords"

    def __init__(self, recordings: Recordings, job: Job, k: int, nth: int) -> None:
        super().__init__(recordings, job, nth)
        self.k = whole_number(k, "k", 1, MAX_K)

    def result(self, ending: Ending) -> Discords:
        job, warnings, discords = self.job, ending.warnings, []
        scores = np.where(self.partners[0] >= 0, np.maximum(self.distances[0], 1e-300), 0)
        if starts := greatest_apart(scores, np.arange(job.windows), self.k, job.window):
            pairs = np.column_stack([starts, self.partners[0, starts]])
            discords = discords_of(pairs, self.recordings, job, self.backend, len(pairs) * self.is_complete)
            warnings = [
                *warnings,
                *(discord_doubts(discords, self.recordings, job, self.backend) if self.is_complete else []),
            ]
        warnings = [*warnings, *_shortfall(len(discords), self.k, self.is_complete)]
        arguments = job.kept_arguments("min_std", "min_changes", "include") | {
            "k": self.k,
            "n_dims": job.n_dims[0],
            "nth": self.nth,
        }
        return Discords(discords, self.stats(ending), warnings, self.is_complete, arguments, self.recordings.facts())


def _shortfall(count: int, k: int, is_complete: bool) -> list[str]:
    """Warns of discords that are missing, or may be none."""
    if not is_complete:
        return ["The search was stopped early, so a discord that is not confirmed may be none."]
    return [f"Only {count} of {k} discords exist: any other window overlaps one, or has no partner."] * (count < k)


def discords_of(pairs: Array, recordings: Recordings, job: Job, backend: Backend, confirmed: int) -> list[Discord]:
    """Describes some windows with their partners, of which the first so many are proved."""
    parts, names, discords = recordings.parts, recordings.names, list[Discord]()
    distances = backend.distances(pairs[:, 0], pairs[:, 1]) if len(pairs) else pairs
    for pair, each in zip(pairs, distances, strict=True):
        owners = job.recording(pair)
        (own, other), (start, partner) = owners.tolist(), (pair - np.take(job.offsets, owners)).tolist()
        dims = np.argsort(-each, kind="stable")[: job.n_dims[0]].tolist()
        discords.append(
            Discord(
                recording=own, start=start, time=parts[own].time_at(start), window=job.window,
                distance=float(each[dims].sum()), dims=tuple(sorted(dims)),
                dim_names=tuple(names[dim] for dim in sorted(dims)) if names else None,
                dim_distances=tuple(each[sorted(dims)].tolist()), neighbor=partner, neighbor_recording=other,
                neighbor_time=parts[other].time_at(partner), rank=len(discords) + 1,
                confirmed=len(discords) < confirmed,
            )
        )  # fmt: skip
    return discords
