"""Anomalies as rows arrive. Windows lie on a fixed grid and are judged in the order of their ends, so that nothing
depends on how the rows are cut into updates."""

from functools import partial
from typing import Any

import numpy as np

from momenti_gpu.backends import host_nearest
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.series import Recordings
from momenti_gpu.tasks.anomalies.describe import dims_at_fault, kind_of, most_alike
from momenti_gpu.tasks.anomalies.normal import (
    Normal,
    Scale,
    alarm_level,
    centre_and_scale,
    close_starts,
    learnt,
    lengths_for,
    most_references,
    stride_for,
)
from momenti_gpu.tasks.anomalies.result import Anomaly
from momenti_gpu.tasks.anomalies.task import allowed_in, column_of, plain_job
from momenti_gpu.tasks.anomalies.views import ROUGHNESS, VIEWS, Signal

from .rows import Rows


class Alerts:
    """What is normal in each signal at each length, and how far the last anomaly has reached."""

    def __init__(self, normal: Recordings, window: int | None, history: int, backend: str, scales: Any = None) -> None:
        """`scales` are those of an earlier one, from its `state`. They take most of the time to learn."""
        job, self.normal, self.history = plain_job(normal), normal, history
        self.lengths = lengths_for(window, room := int(np.diff(job.stretches).max()), job.rows, False)
        if not self.lengths or self.lengths[-1] > min(room, job.rows // 2):
            raise ValueError("What is normal is too short to learn from: give more rows of it, or a shorter window.")
        self.run, self.alarm, self.reached = partial(map, host_nearest(backend)), alarm_level(job.dims), -1
        self.scalings = [centre_and_scale(column_of(normal, dim)) for dim in range(job.dims)]
        self.known: dict[tuple[int, int], Normal] = {}
        for dim, scaling in enumerate(self.scalings):
            signal = Signal(column_of(normal, dim), *scaling)
            for length in self.lengths:
                allowed = allowed_in(normal, job, length)
                if scales is None and (found := learnt(self.run, signal, allowed, length, job.dims, False)):
                    self.known[dim, length] = found[0]
                elif scales and (own := scales.get(f"{dim} {length}")):
                    self.known[dim, length] = Normal(
                        signal, close_starts(signal, allowed, length), length, most_references(job.dims)
                    )
                    self.known[dim, length].scales = [Scale(*each) for each in own]
        if not self.known:
            raise ValueError("What is normal has no window that is free of gaps: give other rows, or a shorter window.")

    def state(self) -> dict[str, Any]:
        """Gives what it has learnt, as JSON."""
        return {f"{dim} {length}": own.scales for (dim, length), own in self.known.items()}

    def found(self, rows: Rows, begun: int, done: int, end: int) -> list[tuple[int, Anomaly]]:
        """Judges the windows that end after `done` and by `end`, and start from `begun` on.

        Returns the new anomalies, each with the row at which it was seen.
        """
        first, flagged, dims = max(begun, done - self.lengths[-1]), [], len(self.scalings)
        signals: list[Signal] = []
        for length in self.lengths:
            stride = stride_for(length, dims)
            starts = np.arange(-(-max(begun, done - length + 1) // stride) * stride, end - length + 1, stride)
            if not len(starts):
                continue
            signals = signals or [
                Signal(own, *scaling) for own, scaling in zip(rows.since(first, end).T, self.scalings, strict=True)
            ]
            surprises = np.full((len(starts), len(VIEWS), dims), -np.inf)
            for dim, signal in enumerate(signals):
                if (normal := self.known.get((dim, length))) and (
                    is_whole := signal.is_whole(starts - first, length)
                ).any():
                    oddness = normal.oddness(self.run, signal, starts[is_whole] - first)
                    surprises[is_whole, :, dim] = np.transpose([*map(Scale.surprise, normal.scales, oddness)])
            strange = np.flatnonzero(surprises.max(axis=(1, 2)) > self.alarm)
            flagged += [(int(starts[index]) + length, length, surprises[index]) for index in strange]
        alerts = []
        for stop, length, surprises in sorted(flagged, key=lambda each: each[:2]):
            if stop - length > self.reached:  # Else it is the last anomaly, going on.
                self._check(rows, signals, first, stop - length, length, surprises)
                if surprises.max() <= self.alarm:
                    continue
                alerts.append((stop, self._described(rows, stop - length, length, surprises)))
            self.reached = max(self.reached, stop)
        return alerts

    def _check(self, rows: Rows, signals: list[Signal], first: int, start: int, length: int, surprises: Array) -> None:
        """Lowers one window's surprises by all that is normal, and by the recent rows."""
        starts = np.array([start - first])
        for view, dim in np.argwhere(surprises > self.alarm).tolist():
            normal, signal = self.known[dim, length], signals[dim]
            recent = Signal(rows.since(start - self.history, start)[:, dim], *self.scalings[dim])
            theirs = close_starts(recent, lambda each: each >= 0, length)
            if view == ROUGHNESS:
                usual = recent.roughness(theirs, length)
                if len(usual) and usual.min() <= signal.roughness(starts, length)[0] <= usual.max():
                    surprises[view, dim] = 0
                continue
            sources = [(normal.signal, normal.starts)] * normal.is_sampled + [(recent, theirs)] * bool(len(theirs))
            for source in sources:
                oddness = normal.checked(self.run, signal, starts, view, 1, source)
                surprises[view, dim] = min(surprises[view, dim], normal.scales[view].surprise(oddness)[0])

    def _described(self, rows: Rows, start: int, length: int, surprises: Array) -> Anomaly:
        """Tells of the first window of an anomaly. Its score is its surprise."""
        dims, names = dims_at_fault(surprises.max(axis=0), self.alarm), self.normal.names
        own, values = rows.since(start, start + length)[:, dims[0]], column_of(self.normal, dims[0])
        place = most_alike(own, values, self.known[dims[0], length].kept)
        usual = None if place is None else values[place : place + length]
        peak = start + (length // 2 if usual is None else int(np.abs(own - usual).argmax()))
        kind = kind_of(own, usual, int(surprises[:, dims[0]].argmax()))
        return Anomaly(
            0,
            start,
            start + length,
            peak,
            None,
            tuple(dims),
            names and tuple(names[dim] for dim in dims),
            float(surprises.max()),
            kind,
            True,
        )
