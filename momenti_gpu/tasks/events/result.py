"""What `find_events` returns."""

import math
from dataclasses import dataclass, field, fields
from datetime import datetime, timedelta
from pathlib import PurePath
from typing import Any, Self

import numpy as np

from momenti_gpu.problem.arrays import Array, as_compared
from momenti_gpu.problem.series import Recordings, Time
from momenti_gpu.report.outputs import TABLE_FORMATS
from momenti_gpu.report.parts import Finding, Place, Text, Timeline
from momenti_gpu.report.result import BaseResult
from momenti_gpu.report.stats import Stats
from momenti_gpu.report.stored import Format, record_from_json, record_to_json, time_from_json
from momenti_gpu.report.words import length_text, names_text, place_text, plural, rows_text, time_taken_text
from momenti_gpu.system.terminal import duration_text, printable

MEASURES = ("mean", "min", "max", "integral")
TERMS = {
    "event": "One occurrence of a named shape, with its own start and end.",
    "duration, interval": "The median length of an event, and the median time from one to the next.",
    "correlation": "The median likeness of an event to its shape: 1 for the same shape.",
}
MEAN_OF = 200  # The picture of a shape is the mean of at most so many events.


@dataclass(frozen=True)
class Event:
    """One occurrence of a named shape.

    Attributes:
        pattern: Its name, or the rank of a pattern that has none.
        recording: The one that it starts in, from 0. In an archive that is the file.
        start: Its first row there.
        end: The row after its last. In an archive it can lie in the next file.
        peak: The row that matches the shape's most pronounced point.
        time: That of its first row, or None where the input had none.
        correlation: With the shape, after stretching, over the dimensions that have no gap.
        duration: In seconds where there are times, and else in rows.
        interval: The same, from the peak of the last event of its name to its own. None for the first.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_events
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> series[700:750] = series[100:150]
        >>> event = find_events(series, {"upset": series[100:150]}).events[1]
        >>> event.pattern, event.start, event.end, event.interval
        ('upset', 700, 750, 600.0)
    """

    pattern: str | int
    recording: int
    start: int
    end: int
    peak: int
    time: Time | None
    correlation: float
    duration: float
    interval: float | None


@dataclass(frozen=True)
class Events(BaseResult):
    """What `find_events` returns. Its picture and its page can do without the series.

    Attributes:
        events: In the order of time.
        measures: NAME_mean, _min, _max and _integral of each signal, with a number for each event.
        skipped: The path of each file of an archive that could not be searched, and why.
        stats: How the search ran.
        warnings: What may be wrong with the input or the answer, in sentences.
        complete: False when the search was stopped before its end.
        arguments: The `stretch`, and the name, window and dimensions of each of the `patterns`.
        searched: The `rows` of each recording, the `dims`, `names` and `sources`, and the first and last `times`.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_events
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> series[700:750] = series[100:150]
        >>> find_events(series, {"upset": series[100:150]}).to_frame()["start"].to_list()
        [100, 700]
    """

    events: list[Event]
    measures: dict[str, Array] = field(repr=False, compare=False)
    skipped: dict[str, str]
    stats: Stats
    warnings: list[str]
    complete: bool
    arguments: dict[str, Any] = field(repr=False)
    searched: dict[str, Any] = field(repr=False)

    _format = Format("momenti-events", 1)
    _suffixes = TABLE_FORMATS

    def plot(self, series: Any = None) -> Any:
        """Draws the counts of the events over time.

        Args:
            series: The one that was searched. With it, the marked signals are drawn too.

        Returns:
            A Matplotlib figure.

        Example:
            >>> import numpy as np
            >>> from momenti_gpu import find_events
            >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
            >>> find_events(series, {"upset": series[100:150]}).plot().savefig("events.png")
        """
        return super().plot(series)

    def _by_name(self) -> dict[str | int, list[Event]]:
        """Lists the events of each name that was looked for."""
        found: dict[str | int, list[Event]] = {each["name"]: [] for each in self.arguments["patterns"]}
        for event in self.events:
            found[event.pattern].append(event)
        return found

    def _text(self) -> Text:
        def typical(values: list[Any], is_timed: bool) -> str:
            known = [value for value in values if value is not None]
            return (
                ""
                if not known
                else duration_text(np.median(known))
                if is_timed
                else plural(round(np.median(known)), "row")
            )

        named = self._by_name()
        table: dict[str, list[str]] = {
            name: [] for name in ("event", "count", "duration", "interval", "correlation", "first", "last")
        }
        for name, own in named.items():
            is_timed = bool(own) and own[0].time is not None
            ends = [place_text(self.searched, each.recording, each.start, each.time) for each in own[:1] + own[-1:]]
            cells = [
                printable(str(name)), f"{len(own):,}", typical([each.duration for each in own], is_timed),
                typical([each.interval for each in own], is_timed),
                f"{np.median([each.correlation for each in own]):.3f}" if own else "", *(ends or ["", ""]),
            ]  # fmt: skip
            for column, cell in zip(table.values(), cells, strict=True):
                column.append(cell)
        verdict = f"{plural(len(self.events), 'event')}." if self.events else "None of the shapes occurs."
        verdict = (
            verdict
            if self.complete
            else f"The search was stopped early, with {plural(len(self.events), 'event')} so far."
        )
        notes = [f"{plural(len(self.skipped), 'file')} could not be searched."] * bool(self.skipped)
        searched = f"{rows_text(self.searched)} of {plural(self.searched['dims'], 'dimension')}."
        is_reassuring, total = self.complete and not self.skipped, sum(map(bool, named.values()))
        return Text("event", total, searched, time_taken_text(self.stats), verdict, is_reassuring, notes, table, TERMS)

    def _columns(self) -> dict[str, Any]:
        columns: dict[str, Any] = {
            each.name: [getattr(event, each.name) for event in self.events] for each in fields(Event)
        }
        columns["interval"] = np.array(columns["interval"], float)
        sources = self.searched["sources"]
        if len(sources) > 1 and all(sources):
            names = [PurePath(source).name for source in sources]
            columns["file"] = [names[event.recording] for event in self.events]
        return columns | self.measures

    def _annotated(self) -> dict[str, Any]:
        return self._columns() | {"trial_type": [_called(each.pattern) for each in self.events]}

    def _own_json(self) -> dict[str, Any]:
        measures = {
            name: [value if math.isfinite(value) else None for value in own.tolist()]
            for name, own in self.measures.items()
        }
        return {"events": [*map(record_to_json, self.events)], "measures": measures, "skipped": self.skipped}

    @classmethod
    def _from_json(cls, stored: dict[str, Any], **shared: Any) -> Self:
        events = [Event(**record_from_json(entry)) for entry in stored["events"]]
        measures = {name: np.array(own, float).reshape(len(events)) for name, own in stored["measures"].items()}
        return cls(events, measures, stored["skipped"], **shared)

    def _findings(self, recordings: Recordings, most: int, with_matches: bool) -> list[Finding]:
        looked_for = {each["name"]: each for each in reversed(self.arguments["patterns"])}
        return [_finding(recordings, looked_for[name], own) for name, own in self._by_name().items() if own][:most]

    def _timeline(self) -> Timeline:
        ends = [time_from_json(each) for each in self.searched.get("times", [None, None])]
        times = [*ends, *(each.time for each in self.events)]
        is_dated = all(isinstance(each, datetime | np.datetime64) for each in times)
        is_timed = is_dated or (len(self.searched["rows"]) == 1 and all(each is not None for each in times))
        offsets = np.cumsum([0, *self.searched["rows"]]).tolist()
        lanes = {
            _called(name): np.array([
                (_seconds(each.time), each.duration) if is_timed
                else (offsets[each.recording] + each.start, each.end - each.start)
                for each in own
            ], float).reshape(-1, 2).cumsum(axis=1)
            for name, own in self._by_name().items()
        }  # fmt: skip
        limits = np.concatenate(
            [[*map(_seconds, ends)] if is_timed else [0, offsets[-1]], *map(np.ravel, lanes.values())]
        )
        return Timeline(lanes, limits.min(), limits.max(), "date" if is_dated else "s" if is_timed else "row")


def _called(name: str | int) -> str:
    """Calls a pattern with no name by its rank."""
    return name if isinstance(name, str) else f"pattern {name}"


def _seconds(time: Any) -> float:
    """Gives a time as a number. A moment is as the wall clock shows it, from 1970."""
    time = time.astype(f"{time.dtype.kind}8[us]").item() if isinstance(time, np.datetime64 | np.timedelta64) else time
    time = time.replace(tzinfo=None) - datetime(1970, 1, 1) if isinstance(time, datetime) else time
    return time.total_seconds() if isinstance(time, timedelta) else float(time)


def _finding(recordings: Recordings, looked_for: dict[str, Any], events: list[Event]) -> Finding:
    """The events of one name, behind their mean."""
    name, window, dims = printable(str(looked_for["name"])), looked_for["window"], looked_for["dims"]
    places = [
        Place(each.recording, each.start, min(each.end, len(recordings.parts[each.recording])),
              len(dims) * math.sqrt(2 * window * (1 - each.correlation)), each.time)
        for each in sorted(events, key=lambda each: -each.correlation)
    ]  # fmt: skip
    windows = (
        recordings.window(each.recording, each.start, each.end - each.start)
        for each in places[:: 1 + len(places) // MEAN_OF]
    )
    with np.errstate(invalid="ignore"):
        shapes = as_compared(np.array([own[np.arange(window) * len(own) // window].T[dims] for own in windows]), True)
    labels, length = [*map(recordings.label, dims)], length_text(window, recordings.parts[0].step)
    return Finding(
        name, plural(len(events), "event"),
        f"It lasts about {length}, and occurs {plural(len(events), 'time')} in {names_text(labels)}.",
        window, tuple(dims), labels, places, {"their mean": np.nan_to_num(shapes).mean(axis=0).T}, places, "the shape",
        title=name if isinstance(looked_for["name"], str) else f"Pattern {name}", has_units=False,
    )  # fmt: skip
