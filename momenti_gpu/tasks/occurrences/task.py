"""The search for occurrences, as the engine runs it.

It scans the distance profile in pieces, and keeps the windows within the radius. Where none is given, a first scan
keeps only the best window of each block, which is enough to choose one; the second then skips the pieces that have
nothing within it.
"""

import hashlib
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from momenti_gpu.backends.protocol import Needs
from momenti_gpu.backends.units import MATCH, Match, make_matches
from momenti_gpu.engine.checkpoint import packed, unpacked
from momenti_gpu.engine.in_turn import run_in_turn
from momenti_gpu.engine.task import Status, Task
from momenti_gpu.engine.workspace import Ending, Workspace
from momenti_gpu.problem.arrays import Array, as_compared
from momenti_gpu.problem.checks import real_number, whole_number
from momenti_gpu.problem.job import TIE
from momenti_gpu.problem.options import Running
from momenti_gpu.problem.resources import DoesNotFit
from momenti_gpu.problem.series import Recordings, listed
from momenti_gpu.report.stats import Stats

from .query import Query, query_job
from .radius import default_reach
from .result import Occurrence, Occurrences
from .separate import closest_first

PIECE_STARTS = 1 << 20
PIECE_VALUES = 1 << 20
SAMPLE_SIZE = 100_003  # The typical distance is taken from so many.
PROFILE_CELL = 30  # One window in one dimension costs about as much as so many swept cells.
MATCH_BYTES = 64  # A match takes so many while the matches are sorted.
LARGEST = 1e300
MANY_LOST = 0.05
OCCURRENCE_BYTES = 500  # Each that is found takes so many as an object. They may have a third of the limit.
HURRIED_MATCHES = 100_000  # A stopped search thins out only its closest so many.


class OccurrencesTask(Task[Occurrences]):
    """Implements `Task`, which documents its methods."""

    name = "occurrences"

    def __init__(self, recordings: Recordings, query: Query, radius: float | None, k: int | None = None) -> None:
        """With `k` and no radius, it finds the k closest, however far they are."""
        self.k = None if k is None else whole_number(k, "k", 1)
        if radius is not None and radius not in (0, math.inf):
            radius = real_number(radius, "radius", "a distance of at least 0")
        self.recordings, self.query, self.job = recordings, query, query_job(recordings, query)
        self.given_radius = self.radius = None if radius is None else float(radius)
        self.shape = as_compared(query.values.T, self.job.normalize)
        spread = float((query.values - query.values[0]).std(axis=0).min()) or float(np.abs(query.values).max())
        self.tie = TIE * (1.0 if self.job.normalize else spread or 1.0)
        self.waiting = list(range(0, self.job.windows, PIECE_STARTS))  # It holds the first start of each piece to scan.
        self.matches = [np.empty(0, MATCH)]
        self.sample = [np.empty(0)]
        self.scanned = 0
        self.strays: list[int] = []
        self.is_chance, self.unusable = False, list[str]()
        self.found: list[Occurrence] = []
        self.complete = False

    def identity(self) -> dict[str, Any]:
        digest = hashlib.sha256(self.query.values.tobytes()).hexdigest()[:16]
        radius = str(self.given_radius if self.given_radius is not None else f"at least {self.query.least_radius}")
        return self.job.as_json() | {"query": digest, "radius": radius} | ({"k": self.k} if self.k else {})

    def start(self, workspace: Workspace) -> None:
        job = self.job
        held = MATCH_BYTES * job.windows + 40 * max(PIECE_VALUES, job.dims * job.window)
        cells = min(job.windows, PIECE_STARTS)
        self.backend = workspace.open(
            job, Needs(PROFILE_CELL * job.windows * job.dims, profile_cells=cells, host_bytes=held)
        )
        self.memory_limit = workspace.resources.memory_limit
        self.signal, self.unusable = workspace.signal, self._unusable(workspace)

    def proceed(self, workspace: Workspace) -> Iterator[None]:
        workspace.traits()
        if self.radius is None:
            yield from self._scan(workspace, min(self.job.exclusion, self.job.window) // 2 + 1, math.inf)
            self._choose_radius()
        assert self.radius is not None
        yield from self._scan(workspace, 1, self.radius + self.tie)
        self._measure(self._gathered(), self.radius)
        self.complete = True

    def status(self) -> Status:
        doing = "choosing the radius" if self.radius is None else f"looking within {self.radius:.4g}"
        return Status(doing, len(self.waiting))

    def state(self) -> dict[str, Any]:
        matches = self._gathered()
        return {
            "radius": None if self.given_radius is not None else self.radius,
            "strays": self.strays,
            "is_chance": self.is_chance,
            "waiting": self.waiting,
            "scanned": self.scanned,
            "distances": packed(matches["distance"]),
            "starts": packed(matches["start"]),
            "sample": packed(np.concatenate(self.sample)),
        }

    def restore(self, state: dict[str, Any]) -> None:
        matches = make_matches(unpacked(state["distances"]), unpacked(state["starts"]))
        starts = np.concatenate([matches["start"], state["waiting"]])
        if ((starts < 0) | (starts >= self.job.windows)).any():
            raise ValueError("a start lies outside the series")
        self.radius = self.given_radius if state["radius"] is None else float(state["radius"])
        self.waiting, self.scanned = list(map(int, state["waiting"])), int(state["scanned"])
        self.strays = list(map(int, state.get("strays", [])))
        self.is_chance = bool(state.get("is_chance"))
        self.matches, self.sample = [matches], [unpacked(state["sample"])]

    def result(self, ending: Ending) -> Occurrences:
        warnings, radius = [*ending.warnings, *self.query.warnings, *self.unusable], self.radius
        if not self.complete:
            warnings = [*warnings, "The search was stopped early, so other and closer occurrences may exist."]
            matches = self._gathered()
            if len(matches) > HURRIED_MATCHES:
                matches = matches[np.sort(np.argpartition(matches["distance"], HURRIED_MATCHES)[:HURRIED_MATCHES])]
            radius = self._suggested_radius(matches) if radius is None else radius
            if len(matches) and not self.found:
                self._measure(matches, radius)
        items = tuple(sorted(self.found, key=lambda item: (item.distance, item.recording, item.start)))[: self.k]
        if items and self.is_chance:
            warnings.append(
                "No match is closer than chance would give, so the shape may not occur at all: look at the closest, "
                "or use find_events (momenti events), which may answer none."
            )
        radius = items[-1].distance if self.k and items and self.given_radius is None else radius
        stats = Stats("exact", ending.backend, 0, self.scanned, ending.seconds)
        arguments = (
            self.job.kept_arguments("n_dims", "include", "across")
            | {
                "radius": "any" if self.given_radius == math.inf else self.given_radius,
                "is_normalized": self.query.is_mean and self.job.normalize,
            }
            | ({"k": self.k} if self.k else {})
        )
        return Occurrences(
            items, radius or 0.0, self.job.window, self.query.dims, self.complete, tuple(warnings), stats,
            self.query.values, arguments, self.recordings.facts(),
        )  # fmt: skip

    def _unusable(self, workspace: Workspace) -> list[str]:
        """Warns of a dimension that rules out many windows in which the others could match."""
        usable = workspace.backend.summary.usable
        lost = np.flatnonzero(usable < (1 - MANY_LOST) * usable.max())
        if not len(lost) and usable.any():
            return []
        names = listed(
            (self.recordings.label(self.query.dims[dim]) for dim in (lost if len(lost) else range(len(usable)))), 5
        )
        return [
            f"Gaps or flat stretches in {names} rule out {1 - usable.min() / max(usable.max(), 1):.0%} of the windows, "
            "and any occurrence there: leave that out of the query, or use find_events (momenti events), which judges "
            "on the rest."
        ]

    def _scan(self, workspace: Workspace, block: int, bound: float) -> Iterator[None]:
        """Runs the pieces that are waiting."""
        windows = self.job.windows
        stride = max(1, self.job.rows // SAMPLE_SIZE) if self.radius is None else windows
        spans = [range(low, min(low + PIECE_STARTS, windows)) for low in self.waiting]
        units = (
            Match(self.shape[None], np.ones((1, self.job.dims)), starts, block, bound, self.tie, stride)
            for starts in spans
        )
        for outcome, starts in zip(workspace.outcomes(units), spans, strict=True):
            self.matches.append(outcome.found[0])
            self.sample.append(outcome.sample[0])
            self.scanned += len(starts)
            del self.waiting[0]
            yield

    def _gathered(self) -> Array:
        """Returns the matches so far, by start, and each once though both scans found it."""
        matches = np.concatenate(self.matches)
        if (matches["start"][1:] <= matches["start"][:-1]).any():
            matches = matches[np.unique(matches["start"], return_index=True)[1]]
        self.matches = [matches]
        return matches

    def _suggested_radius(self, matches: Array) -> float:
        """Chooses a radius from the best window of each block, and the sample. It also notes the strays within it."""
        sample, least = np.concatenate(self.sample), self.query.least_radius
        if not np.isfinite(sample).any():
            return least + 2 * self.tie
        typical = float(np.median(sample[np.isfinite(sample)]))
        matches = matches if self.k else matches[matches["distance"] <= max(typical, least + self.tie)]
        nearest = matches[list(closest_first(self.job, matches, self.tie, self.signal))]
        radius, strays, self.is_chance = default_reach(
            self.backend, self.job, self.shape, nearest[nearest["distance"] <= typical], typical
        )
        self.is_chance &= not (len(nearest) and nearest["distance"][0] <= least)
        if self.k:  # A closer window can displace two of these, so twice as many are let in.
            return float(nearest["distance"][2 * self.k]) + 2 * self.tie if len(nearest) > 2 * self.k else LARGEST
        self.strays = sorted(set(strays) - set(nearest["start"][nearest["distance"] <= least + self.tie].tolist()))
        return max(radius, least + 2 * self.tie)

    def _choose_radius(self) -> None:
        """Ends the first scan, and lists the pieces that the second must see."""
        matches = self._gathered()
        radius = self._suggested_radius(matches)
        near = matches[matches["distance"] <= radius + 2 * self.tie]  # A search that is stopped needs these.
        self.waiting = (np.unique(near["start"] // PIECE_STARTS) * PIECE_STARTS).tolist()
        self.radius, self.matches, self.sample = radius, [near], [np.empty(0)]

    def _measure(self, matches: Array, radius: float) -> None:
        """Thins the matches out, and computes the distances of the rest from the definition."""
        job, matches = self.job, matches[matches["distance"] <= radius + self.tie]
        chosen, at_once = (
            itertools.islice(closest_first(job, matches, self.tie, self.signal), self.k),
            max(1, PIECE_VALUES // (job.dims * job.window)),
        )
        while indices := list(itertools.islice(chosen, at_once)):
            self.signal.check()
            if self.memory_limit and OCCURRENCE_BYTES * (len(self.found) + len(indices)) > self.memory_limit / 3:
                raise DoesNotFit("So many occurrences pass memory_limit: raise it, or give k or a smaller radius.")
            starts = np.setdiff1d(matches["start"][indices], self.strays).astype(np.int64)
            gaps = as_compared(self.backend.read(starts), job.normalize) - self.shape
            distances, owners = np.linalg.norm(gaps, axis=2).sum(axis=1), job.recording(starts)
            rows = starts - np.take(job.offsets, owners)
            self.found += [
                Occurrence(recording, row, distance, self.recordings.parts[recording].time_at(row))
                for recording, row, distance in zip(owners.tolist(), rows.tolist(), distances.tolist(), strict=True)
                if distance <= radius + self.tie
            ]


def look_for(
    recordings: Recordings, queries: list[Query], running: Running, radius: float | None = None
) -> list[Occurrences]:
    """Finds the occurrences of each query, for another result to hold."""
    return run_in_turn(recordings, [OccurrencesTask(recordings, query, radius) for query in queries], running)
