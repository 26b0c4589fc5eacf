"""What `find_occurrences` returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, overload

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.series import Recordings, Time
from momenti_gpu.report.parts import Finding, Place, Text
from momenti_gpu.report.result import BaseResult
from momenti_gpu.report.rows import in_order_of_time
from momenti_gpu.report.stats import Stats
from momenti_gpu.report.stored import Format, record_from_json, record_to_json
from momenti_gpu.report.words import names_text, plural, time_taken_text, windows_text
from momenti_gpu.system.terminal import time_text

TERMS = {
    "query": "The shape that was looked for.",
    "occurrence": "A window that is like the query, and is not just a shifted copy of a closer one.",
    "radius": "The largest distance that counts as an occurrence.",
}


@dataclass(frozen=True)
class Occurrence:
    """One place where a shape occurs.

    Attributes:
        recording: Which recording it lies in; 0 where there is one.
        start: Its first row, counted within that recording.
        distance: From the shape, summed over the dimensions, and computed from your values in float64.
        time: That of its first row, or None where the input had none.
        end: The row after its last. In a pattern each occurrence has its own length.
        correlation: With its pattern's shape, after stretching. None where it is part of no pattern.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_occurrences
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> series[700:750, :2] = series[100:150, :2]
        >>> find_occurrences(series, series[100:150], radius=0)[0].start
        100
    """

    recording: int
    start: int
    distance: float
    time: Time | None
    end: int | None = None
    correlation: float | None = None


@dataclass(frozen=True)
class Occurrences(BaseResult, Sequence[Occurrence]):
    """A sequence of `Occurrence`, closest first.

    Attributes:
        items: The same as a tuple.
        radius: The largest distance that was let in: the one given, or the one that the data suggested.
        window: The length of each in rows.
        dims: The dimensions that the distance sums.
        complete: False when the search was stopped before it had seen every window.
        warnings: What may be wrong with the input or the answer, in sentences.
        stats: How the search ran. None where they are part of another result, as is the next.
        query: (window, d) the shape that was looked for.
        arguments: Those that define the search. Empty where they are part of another result, as is the next.
        searched: The `rows` of each recording, and the `dims`, `names` and `sources`.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_occurrences
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> series[700:750, :2] = series[100:150, :2]
        >>> found = find_occurrences(series, series[100:150, :2], radius=1, dims=[0, 1])
        >>> len(found), found.dims, [each.start for each in found]
        (2, (0, 1), [100, 700])
    """

    items: tuple[Occurrence, ...]
    radius: float
    window: int
    dims: tuple[int, ...]
    complete: bool = True
    warnings: tuple[str, ...] = field(default=(), compare=False)
    stats: Stats | None = field(default=None, compare=False)
    query: Array | None = field(default=None, compare=False)
    arguments: dict[str, Any] = field(default_factory=dict, compare=False)
    searched: dict[str, Any] = field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        if self.items and self.items[0].end is None:
            ended = tuple(replace(item, end=item.start + self.window) for item in self.items)
            object.__setattr__(self, "items", ended)

    def __len__(self) -> int:
        return len(self.items)

    @overload
    def __getitem__(self, index: int) -> Occurrence: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Occurrence]: ...
    def __getitem__(self, index: int | slice) -> Occurrence | Sequence[Occurrence]:
        return self.items[index]

    def __repr__(self) -> str:
        return f"<{len(self):,} occurrences within {self.radius:.4g} in dimensions {self.dims}>"

    _format = Format("momenti-occurrences", 1)

    def _text(self) -> Text:
        verdict = f"{plural(len(self), 'occurrence')} within a radius of {self.radius:.6g}"
        verdict += ", which comes from the data." if self.arguments.get("radius", 0) is None else "."
        return Text(
            "match", 1, windows_text(self.searched, self.window) if self.searched else "",
            time_taken_text(self.stats),
            verdict if self.complete else f"The search was stopped early. {verdict}", self.complete, [],
            occurrence_table(self), TERMS, "Matches",
        )  # fmt: skip

    def _columns(self) -> dict[str, list[Any]]:
        names = "recording", "start", "time", "distance", "end"
        return in_order_of_time({name: [getattr(item, name) for item in self] for name in names})

    def _annotated(self) -> dict[str, Any]:
        return self._columns() | {"trial_type": ["match"] * len(self)}

    def _own_json(self) -> dict[str, Any]:
        return occurrences_to_json(self) | {"query": None if self.query is None else self.query.tolist()}

    @classmethod
    def _from_json(cls, stored: dict[str, Any], **shared: Any) -> "Occurrences":
        query = stored["query"] and np.array(stored["query"], float)
        shared["warnings"] = tuple(shared["warnings"])
        return replace(occurrences_from_json(stored), query=query, **shared)

    def _findings(self, recordings: Recordings, most: int, with_matches: bool) -> list[Finding]:
        labels = [*map(recordings.label, self.dims)]
        assert self.query is not None
        places = places_of(self)
        sentence = f"Its {plural(self.window, 'row')} of {names_text(labels)} match in {plural(len(self), 'place')}."
        return [
            Finding(
                "1", plural(len(self), "occurrence"), sentence, self.window, self.dims, labels, places,
                {"the query": self.query}, places, "the query", title="The query",
                has_units=not self.arguments["is_normalized"],
            )
        ]  # fmt: skip


def occurrences_to_json(found: Occurrences) -> dict[str, Any]:
    """Gives the fields that are stored even where the occurrences are part of another result."""
    items = [*map(record_to_json, found)]
    if found and found[0].correlation is None:  # They are all as long as the window.
        items = [{name: item[name] for name in ("recording", "start", "distance", "time")} for item in items]
    radius = found.radius if np.isfinite(found.radius) else None
    return {"radius": radius, "window": found.window, "dims": found.dims, "occurrences": items}


def occurrence_table(found: Occurrences, most: int | None = None) -> dict[str, list[str]]:
    """Tabulates the closest so many. Columns with nothing to say are left out."""
    items, several = found[:most], any(item.recording for item in found)
    columns = {
        "recording": [str(item.recording) if several else "" for item in items],
        "start": [str(item.start) for item in items],
        "time": [time_text(item.time) for item in items],
        "distance": [f"{item.distance:.6g}" for item in items],
    }
    return {heading: cells for heading, cells in columns.items() if any(cells)}


def occurrences_from_json(stored: dict[str, Any]) -> Occurrences:
    """Undoes `occurrences_to_json`."""
    items = tuple(Occurrence(**record_from_json(item)) for item in stored["occurrences"])
    return Occurrences(
        items, math.inf if stored["radius"] is None else stored["radius"], stored["window"], tuple(stored["dims"])
    )


def places_of(found: Occurrences) -> list[Place]:
    """Gives the occurrences as a report draws them."""
    return [Place(item.recording, item.start, item.end or 0, item.distance, item.time) for item in found]
