"""Gathers the events of one piece after another, in the rows and times of their own recordings."""

from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from momenti_gpu.engine.checkpoint import packed, unpacked
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.series import Series
from momenti_gpu.report.stored import record_from_json, record_to_json

from .pieces import Piece
from .result import MEASURES, Event
from .search import Found
from .templates import Name


class Table:
    """The events so far, and the (4, count, D) measures of each piece's."""

    def __init__(self) -> None:
        self.events: list[Event] = []
        self.measures: list[Array] = []
        # Each name's last event had its peak in this recording, at this time or row, and by this kind of clock.
        self.last: dict[Name, tuple[int, float, str]] = {}
        self.origin: int | None = None  # Dates count from this microsecond, so that float64 keeps their digits.

    def __len__(self) -> int:
        return len(self.events)

    def add(self, piece: Piece, found: Found, names: list[Name], measures: Array) -> None:
        """Takes in the events of a piece."""
        owners, homes = (piece.offsets.searchsorted(rows, "right") - 1 for rows in (found.spans[:, 0], found.peaks))
        durations = np.diff(found.spans)[:, 0] * np.array([each.step or 1 for each in piece.segments])[owners]
        columns = (*found.spans.T, found.peaks, found.correlations, found.templates, owners, homes, durations)
        offsets = piece.offsets.tolist()
        for start, end, peak, alike, index, owner, home, duration in zip(
            *(each.tolist() for each in columns), strict=True
        ):
            own, other, name = piece.segments[owner], piece.segments[home], names[index]
            shift, row = own.first - offsets[owner], peak - offsets[home]
            now = (
                (other.recording, *self._moment(other.series, row))
                if other.step
                else (own.recording, peak + shift, "rows")
            )
            before, self.last[name] = self.last.get(name), now
            # Only dates mean the same in two recordings, unless the times of those run on.
            is_linked = before and before[2] == now[2] and before[1] < now[1]
            is_linked = (
                is_linked
                and before
                and (now[2] == "M" or before[0] == now[0] or (other.step and piece.is_linked(before[0], home)))
            )
            interval = float(now[1] - before[1]) if is_linked and before else None
            time = own.series.time_at(start - offsets[owner])
            self.events.append(
                Event(name, own.recording, start + shift, end + shift, peak + shift, time, alike, duration, interval)
            )
        self.measures.append(np.concatenate([measures, measures[:1] * durations[:, None]]))

    def _moment(self, series: Series, row: int) -> tuple[float, str]:
        """Gives the time of a row in seconds, and the kind of its clock."""
        assert series.times is not None
        time, kind = series.times[row], series.times.dtype.kind
        if kind not in "Mm" or np.isnat(time):
            return float(time) if kind not in "Mm" else np.nan, kind
        if kind == "M":
            self.origin = int(time.astype("M8[us]").astype(np.int64)) if self.origin is None else self.origin
            time = time - np.datetime64(self.origin, "us")
        return float(time / np.timedelta64(1, "s")), kind

    def state(self) -> dict[str, Any]:
        """Gives what a checkpoint keeps."""
        return {
            "events": [*map(record_to_json, self.events)], "origin": self.origin,
            "measures": [[each.shape[1:], packed(each)] for each in self.measures],
            "last": [[name, *own] for name, own in self.last.items() if own[1] == own[1]],
        }  # fmt: skip

    def restore(self, state: dict[str, Any]) -> None:
        """Undoes `state`."""
        self.events, self.origin = [Event(**record_from_json(each)) for each in state["events"]], state["origin"]
        self.measures = [unpacked(text).reshape(len(MEASURES), *shape) for shape, text in state["measures"]]
        self.last = {name: (recording, moment, kind) for name, recording, moment, kind in state["last"]}
        if sum(each.shape[1] for each in self.measures) != len(self.events):
            raise ValueError("its measures are not those of its events")

    def finished(self, searched: dict[str, Any]) -> tuple[list[Event], dict[str, Array]]:
        """Gives the events in the order of time, and the columns of their measures."""
        times, order = [each.time for each in self.events], list(range(len(self.events)))
        if all(isinstance(time, datetime) for time in times) and len({time.tzinfo is None for time in times}) == 1:  # type: ignore[union-attr]
            order.sort(key=lambda index: _instant(times[index]))
        events = [self.events[index] for index in order]
        if order != sorted(order):  # The recordings were not in the order of time, so neither were the intervals.
            events = _with_intervals(events)
        measures = np.concatenate([np.empty((len(MEASURES), 0, searched["dims"])), *self.measures], axis=1)[:, order]
        labels = searched["names"] or range(searched["dims"])
        return events, {
            f"{label}_{kind}": own[:, dim]
            for dim, label in enumerate(labels)
            for kind, own in zip(MEASURES, measures, strict=True)
        }


def _instant(time: Any) -> timedelta:
    """Puts a moment on one line. Python compares two of the same zone by their clocks, which can go back."""
    return time.replace(tzinfo=None) - datetime(1970, 1, 1) - (time.utcoffset() or timedelta())


def _with_intervals(events: list[Event]) -> list[Event]:
    """Works out the intervals of dated events afresh."""
    last, found = dict[Name, float](), []
    for event in events:
        peak = _instant(event.time).total_seconds() + (event.peak - event.start) * event.duration / (
            event.end - event.start
        )
        found.append(replace(event, interval=peak - last[event.pattern] if event.pattern in last else None))
        last[event.pattern] = peak
    return found
