"""The search for events, as the engine runs it: a piece of the recordings at a time.

Where times run on from one piece into the next, the next begins with the last rows of the one before. An event that
starts near the end of a piece is left to the next, which sees all of it.
"""

import hashlib
import inspect
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from momenti_gpu.engine.task import Status, Task
from momenti_gpu.engine.workspace import Ending, Workspace
from momenti_gpu.io import read_series
from momenti_gpu.io.archive import read_in_turn
from momenti_gpu.io.inputs import MOST_WARNINGS, gather
from momenti_gpu.io.selecting import for_each, truths
from momenti_gpu.problem.series import Recordings, Series, listed, reading_of
from momenti_gpu.report.stats import Stats
from momenti_gpu.report.stored import time_to_json
from momenti_gpu.tasks.patterns.job import USUAL_STRETCH, checked_stretch
from momenti_gpu.tasks.patterns.whole import open_level

from .matching import Matches
from .pieces import Piece, Segment, pieces_of
from .result import Events
from .search import dead_dims, matched, measures_of, whole_of, winners
from .table import Table
from .templates import digest_of, named_shapes, template_of


class EventsTask(Task[Events]):
    """Implements `Task`, which documents its methods. With `paths` it reads those, and `recordings` is empty."""

    name = "events"

    def __init__(self, recordings: Recordings, paths: list[str] | None, given: Mapping[str, Any]) -> None:
        self.recordings, self.paths, self.shapes = recordings, paths, named_shapes(given["patterns"])
        self.stretch = checked_stretch(given["stretch"]) or USUAL_STRETCH
        self.reading = _checked_reading(given["reading"], paths)
        if paths and given["rate"] is not None:
            self.reading["rate"] = given["rate"]
        self.count = len(paths or recordings.parts)
        self.selections = {name: for_each(given[name], self.count, name) for name in ("where", "starts")}
        for name, shape in [] if paths else self.shapes:  # What does not fit is refused before any work.
            template_of(name, shape, recordings, [])
        self.table, self.complete = Table(), False
        self.searched: dict[str, Any] = {"rows": [0] * self.count, "dims": 0, "names": None, "sources": paths}
        self.searched |= {"readings": [reading_of(None)] * self.count} if paths else recordings.facts()
        self.warnings: list[str] = []
        self.skipped: dict[str, str] = {}
        self.looked_for: list[dict[str, Any]] = []
        self.done = self.compared = 0
        self.resume = [0, 0]  # The next piece begins at this recording and row,
        self.taken: list[int] = []  # and each group's events have its rows before these.

    def identity(self) -> dict[str, Any]:
        chosen = hashlib.sha256()
        for each in (*self.selections["where"], *self.selections["starts"]):
            chosen.update(
                repr(each).encode() if each is None or isinstance(each, str) else np.asarray(each, bool).tobytes()
            )
        reading = sorted(item for item in self.reading.items() if item[1] is not None)
        return {
            "patterns": digest_of(self.shapes), "stretch": self.stretch, "recordings": self.count,
            "reading": repr(reading), "where and starts": chosen.hexdigest()[:16],
        }  # fmt: skip

    def fingerprint(self, workspace: Workspace) -> int:
        if not self.paths:
            return open_level(whole_of(workspace, self.stretch).job, workspace, 0)[1].fingerprint()
        # To read an archive for its checksum would take as long as the search.
        files = [(os.path.basename(path), os.path.isfile(path) and os.path.getsize(path)) for path in self.paths]
        return int(hashlib.sha256(repr(files).encode()).hexdigest()[:16], 16)

    def start(self, workspace: Workspace) -> None:
        self.complete = False

    def proceed(self, workspace: Workspace) -> Iterator[None]:
        segments = self._segments(workspace) if self.done < self.count else iter(())
        for piece in pieces_of(segments, bool(self.paths), self.done):
            yield from self._search(piece, workspace)
            del piece
            yield
        if self.paths and len(self.skipped) == len(set(self.paths)):
            raise ValueError(next(iter(self.skipped.values())))
        self.complete, self.done = True, self.count

    def _segments(self, workspace: Workspace) -> Iterator[Segment]:
        """Yields the recordings that are left, in the columns of the first."""
        first, row = self.resume
        read = (
            read_in_turn(self.paths[first:], self.reading, workspace.signal)
            if self.paths
            else self.recordings.parts[first:]
        )
        for index, series in enumerate(read, first):
            try:
                if isinstance(series, Exception):
                    raise series
                series = self._in_line(series) if self.paths else series
            except (ValueError, OSError) as error:
                assert self.paths
                self.skipped[self.paths[index]] = str(error)
                continue
            where, starts = (
                None if own[index] is None else truths(series, own[index], name)
                for name, own in self.selections.items()
            )
            self.searched["rows"][index], segment = len(series), Segment(index, 0, series, series.step, where, starts)
            self.searched["readings"][index] = reading_of(series)
            if len(series):
                self._note_times(series)
                yield segment.from_row(row) if index == first and row else segment

    def _in_line(self, series: Series) -> Series:
        """Gives a file the columns of the first, and notes its warnings."""
        searched = self.searched
        if not searched["dims"]:
            searched |= {"dims": series.values.shape[1], "names": series.names and list(series.names)}
        model = Series(np.zeros((1, searched["dims"])), searched["names"] and tuple(searched["names"]))
        lined = gather([model, series]).parts[1]
        self.warnings += [
            f"{series.source}: {warning}" for warning in series.warnings if len(self.warnings) < MOST_WARNINGS
        ]
        return replace(lined, names=model.names)

    def _note_times(self, series: Series) -> None:
        """Keeps the first and the last time of all."""
        first, last = (time_to_json(series.time_at(row)) for row in (0, -1))
        self.searched["times"] = [self.searched.get("times", [first])[0], last]

    def _search(self, piece: Piece, workspace: Workspace) -> Iterator[None]:
        """Finds the events of one piece. Nothing is kept before all of it is done."""
        recordings, warnings, matches = piece.recordings, list[str](), dict[int, Matches]()
        workspace.use(recordings)
        templates = [template_of(name, shape, recordings, warnings) for name, shape in self.shapes]
        looked_for = [
            {"name": each.name, "window": each.shape.shape[1], "dims": each.dims.tolist()} for each in templates
        ]
        deaths = [dead_dims(recordings, each.dims) for each in templates]
        if dead := sorted(
            {dim for each, flags in zip(templates, deaths, strict=True) for dim in each.dims[flags].tolist()}
        ):
            warnings.append(
                f"Dimension {listed(map(recordings.label, dead))} is flat or all gaps"
                f"{' in some files' * bool(self.paths)}, and takes no part."
            )
        whole = whole_of(workspace, self.stretch)
        living = [each.within(~flags) for each, flags in zip(templates, deaths, strict=True)]
        yield from matched(whole, living, max(1, self.count // len(piece.segments)), matches)
        found, rows = winners(whole, templates, matches, self.stretch), whole.job.rows
        reach = math.ceil(self.stretch * max((each.shape.shape[1] for each in templates), default=0))
        if self.taken:
            found = found.chosen(found.spans.mean(axis=1) >= np.take(self.taken, found.groups))
        if piece.goes_on:
            found = found.chosen(found.spans[:, 0] < max(rows - reach, whole.job.offsets[-2]))
        measures = measures_of(whole, found.spans)
        self.table.add(piece, found, [each.name for each in templates], measures)
        piece.keep_tail(3 * reach)
        first = rows - sum(len(each.series) for each in piece.tail)
        self.taken = [
            int(found.spans[found.groups == group, 1].max(initial=rows - 2 * reach)) - first
            for group in range(len(templates) * bool(piece.tail))
        ]
        self.done = piece.following.recording if piece.following else self.count
        self.resume = [*piece.tail[0][:2]] if piece.tail else [self.done, 0]
        self.warnings = list(dict.fromkeys(self.warnings + warnings))
        self.looked_for, self.compared = self.looked_for or looked_for, self.compared + whole.compared

    def status(self) -> Status:
        files = f" in {self.done:,} of {self.count:,} files" * bool(self.paths)
        return Status(
            f"{len(self.table):,} events{files}", (self.count - self.done if self.paths else 1) * (len(self.shapes) + 1)
        )

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _KEPT} | {"table": self.table.state()}

    def restore(self, state: dict[str, Any]) -> None:
        for name in _KEPT:
            setattr(self, name, type(getattr(self, name))(state[name]))
        self.table.restore(state["table"])
        if not 0 <= self.resume[0] <= self.done <= self.count == len(self.searched["rows"]) or self.resume[1] < 0:
            raise ValueError("it counts recordings that the series does not have")

    def result(self, ending: Ending) -> Events:
        warnings = [*self.recordings.warnings, *self.warnings, *ending.warnings]
        warnings += [f"A file was skipped. {cause}" for cause in list(self.skipped.values())[:MOST_WARNINGS]]
        if len(self.skipped) > MOST_WARNINGS:
            warnings.append(f"In all, {len(self.skipped):,} files were skipped. The result's `skipped` names them.")
        if not self.shapes:
            warnings.append("No pattern was given that stands out from chance: name those that you want to look for.")
        if not self.complete:
            warnings.append(f"The search was stopped early, after {self.done:,} of {self.count:,} recordings.")
        stats = Stats("search", ending.backend, 0, self.compared, ending.seconds)
        arguments = {"patterns": self.looked_for, "stretch": self.stretch, "normalize": True}
        events, measures = self.table.finished(self.searched)
        return Events(
            events,
            measures,
            self.skipped,
            stats,
            list(dict.fromkeys(warnings)),
            self.complete,
            arguments,
            self.searched,
        )


_KEPT = ("searched", "warnings", "skipped", "looked_for", "done", "compared", "resume", "taken")


def _checked_reading(reading: Any, paths: list[str] | None) -> dict[str, Any]:
    """Checks the options with which an archive is read."""
    if reading is None:
        return {}
    if not paths:
        raise ValueError("reading is for a list of paths, and this series is in memory already: leave it out.")
    known = set(inspect.signature(read_series).parameters) - {"path"}
    if not isinstance(reading, Mapping) or not set(reading) <= known or reading.get("group_by") is not None:
        raise ValueError(f"reading is {reading!r}: give a mapping with any options of read_series, but for group_by.")
    return dict(reading)
