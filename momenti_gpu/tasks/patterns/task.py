"""The search for patterns, as the engine runs it.

Each band of lengths is learnt in turn, and then all that was learnt is laid over the whole series. A checkpoint holds
the sets of every band that is done, and the band under way is begun again.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from momenti_gpu.engine.checkpoint import packed, unpacked
from momenti_gpu.engine.task import Status, Task
from momenti_gpu.engine.workspace import Ending, Workspace
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.blas import serial_products
from momenti_gpu.problem.resources import StopSignal
from momenti_gpu.problem.series import Recordings, listed
from momenti_gpu.report.stats import Stats
from momenti_gpu.report.words import span_text

from .bands import BandSearch, Learnt, bands_of, even_sketch, is_relearnt, is_too_short, needs_hashing
from .finish import Members
from .job import make_pattern_job
from .laying import Laid, Laying
from .options import PatternArguments
from .result import Pattern, Patterns
from .showing import framed
from .sketch import is_short
from .source import spread
from .whole import Whole, allowed_runs, needs_of

STEPS_PER_BAND = 40  # This is a guess, for the progress bar.
DRAW_BYTES = 60_000  # Hashing longer windows adds so many for each dimension,
SCRATCH_BYTES = 2_000_000  # and so many besides.
HURRIED_VALUES = 1 << 22  # All occurrences together have at most so many, in the answer of a search that was stopped.


class PatternsTask(Task[Patterns]):
    """Implements `Task`, which documents its methods."""

    name = "patterns"

    def __init__(self, recordings: Recordings, given: PatternArguments, is_rough: bool = False) -> None:
        self.recordings, self.job = recordings, replace(make_pattern_job(recordings, given), is_rough=is_rough)
        self.bands = bands_of(self.job)
        self.bands_done = self.rounds = self.compared = 0
        self.learnt: list[Learnt] = []
        self.patterns: list[Pattern] | None = None
        self._search: BandSearch | None = None
        self._laid: list[Laid] = []
        self._dead: list[int] = []
        self._steps = 0

    def identity(self) -> dict[str, Any]:
        return {name: value for name, value in self.job.as_json().items() if name not in ("is_open", "is_rough")}

    def start(self, workspace: Workspace) -> None:
        # The shortest windows are enough to check the values, and to tell one series from another.
        job = self.job
        plain = replace(job, window=2, n_dims=(1,), include=(), min_std=(0.0,) * job.dims, min_changes=1)
        # It asks for more than any level will, so that a job which does not fit is refused now.
        most = needs_of(job, job.rows, hashes=needs_hashing(job, self.bands[-1]))
        summary = workspace.open(
            plain, replace(most, host_bytes=most.host_bytes + DRAW_BYTES * job.dims + SCRATCH_BYTES)
        ).summary
        self._dead, self._search = np.flatnonzero(summary.usable == 0).tolist(), None

    def proceed(self, workspace: Workspace) -> Iterator[None]:
        steps = self._steps_of(workspace)
        while True:
            with serial_products():
                if next(steps, True):
                    return
            self._steps += 1
            yield

    def _steps_of(self, workspace: Workspace) -> Iterator[None]:
        """Does the work."""
        job, wholes, hashed = self.job, {}, dict[int, list[Array]]()
        workspace.traits()
        is_searchable = len(self._dead) < job.dims and len(allowed_runs(job, self.recordings))
        for number, band in enumerate(self.bands if is_searchable else []):
            sketch = even_sketch(job, workspace, band)
            wholes[number] = Whole(job, sketch.background, workspace)
            if number >= self.bands_done:
                self._search = search = BandSearch(workspace, sketch, number, band, hashed)
                short = [each for each in self.learnt if each.band == number - 1 and is_too_short(each, self.bands)]
                yield from search.run(short)
                self.rounds, self.compared = (
                    self.rounds + search.leads.rounds,
                    self.compared + search.leads.whole.compared,
                )
                self.learnt = [each for each in self.learnt if not is_relearnt(each, search, self.bands)] + search.done
                self.bands_done, self._search, self._steps = number + 1, None, 0
                yield
        laying = Laying(wholes, self.learnt)
        yield from laying.run(1 if len(self.bands) == 1 and is_short(job, self.bands[0].level) else 2)
        self._laid = laying.laid()
        self.patterns = self._finished(self._laid, workspace.signal, aligns=True)
        self.compared += sum(whole.compared for whole in wholes.values())

    def _finished(self, sets: list[Laid], signal: StopSignal, aligns: bool) -> list[Pattern]:
        """Gives the first k that hold up on the caller's values."""
        patterns: list[Pattern] = []
        for laid in sets:
            members = Members(self.job, self.recordings, laid, signal)
            if aligns:
                members.align()
            patterns += filter(None, [members.described(len(patterns) + 1)])
            if len(patterns) == self.job.k:
                break
        return patterns

    def status(self) -> Status:
        left = self.bands[self.bands_done :]
        doing = f"learning windows of {span_text(*map(round, left[0].lengths))}" if left else "finding every occurrence"
        return Status(
            doing, max(1, len(left) * STEPS_PER_BAND + 2 * len(self.learnt) - min(self._steps, STEPS_PER_BAND))
        )

    def state(self) -> dict[str, Any]:
        learnt = [
            {"band": band, "pattern": pattern, "cores": packed(cores.ravel()), "frame": frame.tolist(),
             "dims": dims.tolist(), "free": np.flatnonzero(free).tolist()}
            for band, pattern, cores, frame, free, dims in self.learnt
        ]  # fmt: skip
        return {"bands_done": self.bands_done, "rounds": self.rounds, "compared": self.compared, "learnt": learnt}

    def restore(self, state: dict[str, Any]) -> None:
        self.rounds, self.compared = int(state["rounds"]), int(state["compared"])
        if "scouted" in state:  # Up to version 3, sets had another score. The search for them begins again.
            return
        self.bands_done, self.learnt = int(state["bands_done"]), []
        for stored in state["learnt"]:
            cores, frame = unpacked(stored["cores"]).astype(np.int64).reshape(-1, 2), np.array(stored["frame"], float)
            free = np.isin(np.arange(self.job.dims), stored["free"])
            dims = np.arange(self.job.dims)[stored["dims"]]
            is_inside = cores.min() >= 0 and cores.max() <= self.job.rows and (np.diff(cores) > 0).all()
            fits = is_inside and frame.shape == (2,) and frame[0] < 1 + frame[1] and free.any()
            if not (fits and 0 <= stored["band"] < self.bands_done <= len(self.bands)):
                raise ValueError("a set lies outside the series")
            self.learnt.append(Learnt(int(stored["band"]), int(stored["pattern"]), cores, frame, free, dims))

    def _hurried(self) -> list[Pattern]:
        """Gives the sets so far, as they are. None is called significant before it has been tested."""
        job, learnt = self.job, self.learnt + (self._search.so_far() if self._search else [])
        sets = self._laid or [Laid(framed(each.cores, each.frame), each.dims, False) for each in learnt]
        rooms = (HURRIED_VALUES // (job.k * job.dims * max(1, int(np.diff(each.spans).max()))) for each in sets)
        sets = [
            each._replace(spans=spread(each.spans, max(job.size or 2, room)))
            for each, room in zip(sets, rooms, strict=True)
        ]
        return self._finished(sets[: job.k], StopSignal(), aligns=False)

    def result(self, ending: Ending) -> Patterns:
        job, recordings, patterns, warnings = self.job, self.recordings, self.patterns, list(ending.warnings)
        if patterns is None:
            patterns = self._hurried()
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
