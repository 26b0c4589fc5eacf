"""The search for patterns, as the engine runs it.

Where the window is open, each length of a ladder is scouted first, and that gives the lengths to visit. A checkpoint
holds the sets of every length that is done, and the length under way is begun again.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from momenti_gpu.engine.checkpoint import packed, unpacked
from momenti_gpu.engine.task import Status, Task
from momenti_gpu.engine.workspace import Ending, Workspace
from momenti_gpu.problem.resources import StopSignal
from momenti_gpu.problem.series import Recordings, listed
from momenti_gpu.report.stats import Stats

from .distinct import distinct
from .finish import Members
from .framing import widened
from .job import make_pattern_job
from .options import PatternArguments
from .result import Pattern, Patterns
from .search import FRESH_LENGTHS, Visit, best_sets, planned_visits, scouted_sets
from .sets import Candidate
from .view import View, needs_of

UNITS_PER_LENGTH = 12  # a guess, until one length has shown how many it takes
DRAW_BYTES = 30_000  # for each dimension, that hashing longer windows adds
HURRIED_VALUES = 1 << 23  # of all occurrences together, in the answer of a search that was stopped


class PatternsTask(Task[Patterns]):
    """Implements `Task`, which documents its methods."""

    name = "patterns"

    def __init__(self, recordings: Recordings, given: PatternArguments) -> None:
        self.recordings, self.job = recordings, make_pattern_job(recordings, given)
        self.ladder = self.job.lengths if self.job.longest > self.job.window else []  # the lengths left to scout
        self.scouted: list[Candidate] = []
        self.visited = 0
        self.found: list[Candidate] = []
        self.rounds = self.compared = 0
        self.patterns: list[Pattern] | None = None
        self._visits: list[Visit] = []
        self._under_way: list[Candidate] = []
        self._dead: list[int] = []
        self._units, self._units_per_length = 0, UNITS_PER_LENGTH

    def identity(self) -> dict[str, Any]:
        return self.job.as_json()

    def start(self, workspace: Workspace) -> None:
        # The shortest windows are enough to check the values, and to tell one series from another.
        job, self.signal = self.job, workspace.signal
        plain = replace(job, window=2, n_dims=(1,), include=(), min_std=(0.0,) * job.dims, min_changes=1)
        # It asks for more than any view will, so that a job which does not fit is refused now.
        most = needs_of(job, job.rows, hashes=True)
        most = replace(
            most, likeness_blocks=4 * most.likeness_blocks, host_bytes=most.host_bytes + DRAW_BYTES * job.dims
        )
        summary = workspace.open(plain, most).summary
        self._dead, self._under_way = np.flatnonzero(summary.usable == 0).tolist(), []

    def proceed(self, workspace: Workspace) -> Iterator[None]:
        job = self.job
        while self.ladder:
            view = View(job, self.ladder[0], workspace, hashes=True, is_rough=True)
            if view.live:
                self.scouted += yield from scouted_sets(view)
            del self.ladder[0]
            self._count(view)
            yield
        is_open = job.longest > job.window
        self._visits = planned_visits(job, self.scouted, self.signal) if is_open else [Visit(job.window, [], True)]
        for visit in self._visits[self.visited :]:
            view = View(job, visit.window, workspace, hashes=visit.uses_anchors)
            if view.live:
                yield from best_sets(view, visit, self._under_way)
                if is_open:
                    self._under_way = [widened(view, each) for each in self._under_way]
            self.found, self._under_way, self.visited = self.found + self._under_way, [], self.visited + 1
            self._count(view)
            yield
        self.patterns = self._finished(distinct(job, self.found, len(self.found), self.signal), self.signal, True)

    def _count(self, view: View) -> None:
        """Adds up the work of a length that is done."""
        self.rounds, self.compared = self.rounds + view.rounds, self.compared + view.compared
        self._units_per_length = max(1, view.units)

    def _finished(self, candidates: list[Candidate], signal: StopSignal, aligns: bool) -> list[Pattern]:
        """The first k that hold up on the caller's values."""
        patterns: list[Pattern] = []
        for candidate in candidates:
            members = Members(self.job, self.recordings, candidate, signal)
            if aligns:
                members.align()
            patterns += filter(None, [members.described(len(patterns) + 1)])
            if len(patterns) == self.job.k:
                break
        return patterns

    def status(self) -> Status:
        if self.ladder:
            doing, left = f"scouting windows of {self.ladder[0]:,}", len(self.ladder) + FRESH_LENGTHS
        elif visits := self._visits[self.visited :]:
            doing, left = f"searching windows of {visits[0].window:,}", len(visits)
        else:
            doing, left = "choosing", 0
        return Status(doing, left * self._units_per_length)

    def state(self) -> dict[str, Any]:
        def stored(candidates: list[Candidate]) -> list[dict[str, Any]]:
            return [each._asdict() | {"dims": each.dims.tolist(), "rows": packed(each.rows)} for each in candidates]

        counts = {name: getattr(self, name) for name in ("ladder", "visited", "rounds", "compared")}
        return counts | {"scouted": stored(self.scouted), "found": stored(self.found)}

    def restore(self, state: dict[str, Any]) -> None:
        job = self.job

        def candidate(stored: dict[str, Any]) -> Candidate:
            dims, rows = np.array(stored["dims"], np.int64), unpacked(stored["rows"]).astype(np.int64)
            fits = (
                len(rows) > 1 and 0 <= rows.min() <= rows.max() < job.rows and 0 <= dims.min() <= dims.max() < job.dims
            )
            if not (fits and job.window <= stored["window"] <= job.longest):
                raise ValueError("a set lies outside the series")
            return Candidate(float(stored["score"]), float(stored["surprise"]), int(stored["window"]), dims, rows)

        self.ladder = self.ladder[len(self.ladder) - len(state["ladder"]) :]
        self.scouted, self.found = ([*map(candidate, state[name])] for name in ("scouted", "found"))
        self.visited, self.rounds, self.compared = (int(state[name]) for name in ("visited", "rounds", "compared"))

    def result(self, ending: Ending) -> Patterns:
        job, recordings, patterns, warnings = self.job, self.recordings, self.patterns, list(ending.warnings)
        if patterns is None:
            best = distinct(job, [*self.found, *self._under_way] or self.scouted, job.k, StopSignal())
            rooms = [max(job.size or 2, HURRIED_VALUES // (len(best) * each.window * job.dims)) for each in best]
            best = [each._replace(rows=each.rows[:room]) for each, room in zip(best, rooms, strict=True)]
            patterns = self._finished(best, StopSignal(), False)
            warnings.append(
                "The search was stopped early. These are the best patterns so far, and may lack occurrences: "
                "give it more time, and a checkpoint to go on from."
            )
        elif not patterns:
            warnings.append(
                "No set of windows fits what was asked. Gaps, flat stretches, straight lines, min_std and min_changes "
                "rule windows out: try a shorter window, or a smaller n_dims, size or min_recordings."
            )
        if self._dead:
            warnings.append(
                f"Dimension {listed(map(recordings.label, self._dead))} is flat or all gaps, and takes no part."
            )
        stats = Stats("search", ending.backend, self.rounds, self.compared, ending.seconds)
        return Patterns(patterns, stats, warnings, self.patterns is not None, job.arguments(), recordings.facts())
