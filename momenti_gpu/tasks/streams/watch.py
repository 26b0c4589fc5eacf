"""The watch: anomalies and named events, as rows arrive."""

import os
from dataclasses import replace
from datetime import datetime, timedelta, timezone, tzinfo
from typing import Any, Self
from zoneinfo import ZoneInfo

import numpy as np

from momenti_gpu.backends import BACKENDS
from momenti_gpu.io.inputs import gather
from momenti_gpu.problem.arrays import Array, to_host
from momenti_gpu.problem.checks import duration_seconds, one_of, whole_number, window_rows
from momenti_gpu.problem.series import Recordings, Series
from momenti_gpu.report.stored import Format
from momenti_gpu.system.advice import announce
from momenti_gpu.tasks.anomalies.normal import LENGTHS
from momenti_gpu.tasks.anomalies.result import Anomaly
from momenti_gpu.tasks.anomalies.task import checked_window
from momenti_gpu.tasks.events.result import Event
from momenti_gpu.tasks.events.templates import Template, named_shapes, template_of

from .alerts import Alerts
from .rows import Rows, checked_rows, save_state
from .sightings import USUAL_WINDOWS, Sightings

MOST_ROWS = 1 << 15  # A larger update is taken in pieces.


class Watch:
    """Tells of anomalies and named events as rows arrive, each once, as `find_anomalies` and `find_events` judge.

    Args:
        normal: A series, or several, that is known to be in order. Whatever is unlike it raises an alert.
        patterns: As for `find_events`.
        window: About how long an anomaly is. By default it tries 16 to 512 rows.
        history: So many recent rows count as normal too. With no `normal`, the first so many are taken for it.
        backend: As for `find_motifs`.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import Watch
        >>> series = np.sin(np.arange(5000) / 8) + 0.05 * np.random.default_rng(0).standard_normal(5000)
        >>> series[4500:4540] = 0
        >>> watch = Watch(normal=series[:4000])
        >>> [480 < each.start < 540 for each in watch.update(series[4000:])]
        [True]
    """

    _format = Format("momenti-watch", 1)

    def __init__(
        self,
        normal: Any = None,
        patterns: Any = None,
        window: Any = None,
        history: Any = None,
        *,
        backend: str = "auto",
    ) -> None:
        if normal is None and patterns is None and history is None:
            raise ValueError("There is nothing to watch for: give normal, patterns or history.")
        for name, length in (("window", window), ("history", history)):
            if length is not None and duration_seconds(length) is None:
                whole_number(length, name, 4)
        self._backend = one_of(backend, "backend", BACKENDS)
        self._given: dict[str, Any] = {"window": window, "history": history}
        self._shapes = [] if patterns is None else named_shapes(patterns)
        self._normal = None if normal is None else _held(gather(normal))
        self._model: Series | None = None  # It has the columns and the rate.
        self._alerts: Alerts | None = None
        self._sightings: Sightings | None = None
        self._clock: list[Any] | None = None  # These are the kind of the rows' times, and their zone.
        self._note: Any = None  # The command keeps its place in its input here, so that both are saved as one.
        if self._normal:
            self._begin(self._normal)

    def _begin(
        self, model: Recordings, templates: list[Template] | None = None, scales: Any = None, first: int = 0
    ) -> None:
        """Fits everything to the columns and the rate of what is normal, or else of the first rows."""
        warnings, step = list[str](), model.parts[0].step
        window, history = self._given["window"], self._given["history"]
        self._given = {"window": checked_window(window, model), "history": history and window_rows(history, model)}
        window, history = self._given.values()
        if history and history < 2 * (window or LENGTHS[0]):
            raise ValueError(f"history is {history:,} rows, too few to learn from: give at least two windows.")
        if templates := templates or [template_of(name, shape, model, warnings) for name, shape in self._shapes]:
            self._sightings = Sightings(templates, step, self._backend)
        if self._normal:
            self._alerts = Alerts(self._normal, window, history or 0, self._backend, scales)
            if self._sightings:
                self._sightings.learn(self._normal)
        longest = max(self._sightings.windows) if self._sightings else 0
        kept = max((history or 0) + 2 * (window or LENGTHS[-1]), longest * (6 if self._normal else USUAL_WINDOWS))
        self._rows, self._times = Rows(model.dims, kept, first), Rows(1, kept, first)
        self._begun, self._step = 0, step
        self._model = Series(np.empty((0, model.dims)), model.names)
        announce(warnings, depth=2)

    def update(self, rows: Any) -> list[Anomaly | Event]:
        """Takes in more rows.

        Args:
            rows: Any number, or none: an array or a frame. A flat array is rows of one dimension.

        Returns:
            The anomalies and events that they show, in the order in which they became known. Starts count from the
            first row that any update was given. An anomaly is its first strange window, even if it goes on.

        Example:
            >>> import numpy as np
            >>> from momenti_gpu import Watch
            >>> series = np.sin(np.arange(5000) / 8) + 0.05 * np.random.default_rng(0).standard_normal(5000)
            >>> series[4500:4540] = 0
            >>> watch = Watch(normal=series[:4000])
            >>> watch.update(series[4000:4400]), len(watch.update(series[4400:]))
            ([], 1)
        """
        model = self._model
        series = checked_rows(
            rows, None if model is None else model.values.shape[1], None if model is None else model.names
        )
        if not len(series):
            return []
        if model is None:
            self._begin(Recordings([series]))
        times, found = self._as_numbers(series), []
        for low in range(0, len(series), MOST_ROWS):
            done = self._rows.end
            self._rows.append(series.values[low : low + MOST_ROWS])
            self._times.append(times[low : low + MOST_ROWS])
            seen = sorted(self._findings(done, self._rows.end), key=lambda each: each[0])
            found += [replace(each, time=self._time_at(each.start)) for _, each in seen]
        return found

    def _findings(self, done: int, end: int) -> list[tuple[int, Any]]:
        """Gives what the rows from `done` to `end` show, each with the row at which it did."""
        window, history = self._given.values()
        assert self._model is not None
        if not self._alerts and history and end >= self._begun + history:
            self._begun += history
            try:
                rows = self._rows.since(self._begun - history, self._begun).copy()
                self._alerts = Alerts(Recordings([Series(rows, self._model.names)]), window, history, self._backend)
            except ValueError:  # They are all gaps, so the next so many are tried.
                return self._findings(done, end)
        found: list[tuple[int, Any]] = []
        found += self._alerts.found(self._rows, self._begun, done, end) if self._alerts else []
        return found + (self._sightings.found(self._rows, done, end, bool(self._normal)) if self._sightings else [])

    def _as_numbers(self, series: Series) -> Array:
        """Gives the times of some rows as (rows, 1) floats. A date is in microseconds, which float64 holds exactly."""
        if series.times is None:
            return np.full((len(series), 1), np.nan)
        self._clock = [kind := series.times.dtype.kind, series.timezone]
        if kind not in "Mm":
            return series.times[:, None]
        return np.where(np.isnat(series.times), np.nan, series.times.astype(f"{kind}8[us]").astype(np.int64))[:, None]

    def _time_at(self, row: int) -> Any:
        """Undoes that for one row."""
        if not self._clock or np.isnan(times := self._times.since(row, row + 1)[:, 0]).all():
            return None
        kind, zone = self._clock
        return Series(
            times[:, None], None, times.astype(np.int64).astype(f"{kind}8[us]") if kind in "Mm" else times, zone
        ).time_at(0)

    def save(self, path: str | os.PathLike[str], force: bool = False) -> None:
        """Writes its state, whole or not at all. `load_result` gives one that goes on as this would have.

        Args:
            path: Ends in .npz.
            force: Overwrite a file that exists.

        Example:
            >>> import numpy as np
            >>> from momenti_gpu import Watch
            >>> series = np.sin(np.arange(5000) / 8) + 0.05 * np.random.default_rng(0).standard_normal(5000)
            >>> series[4500:4540] = 0
            >>> watch = Watch(normal=series[:4000])
            >>> from momenti_gpu import load_result
            >>> watch.save("watch.npz")
            >>> len(load_result("watch.npz").update(series[4000:]))
            1
        """
        if self._model is None:
            raise ValueError("This watch has seen no rows yet, and so has no state: save it after an update.")
        alerts, sightings, first = (
            self._alerts,
            self._sightings,
            max(self._rows.first, self._rows.end - (self._rows.kept or 0)),
        )
        parts = alerts.normal.parts if alerts else []
        arrays: dict[str, Any] = {"rows": self._rows.since(first), "times": self._times.since(first)}
        arrays |= {f"normal {index}": part.values for index, part in enumerate(parts)}
        about = {
            "arguments": self._given, "backend": self._backend, "names": self._model.names, "step": self._step,
            "first": first, "begun": self._begun, "has_normal": bool(self._normal), "note": self._note,
            "breaks": [part.breaks for part in parts], "scales": alerts and alerts.state(),
            "reached": alerts and alerts.reached, "clock": self._clock and [self._clock[0], _zone_text(self._clock[1])],
            "templates": [
                {name: own.tolist() if isinstance(own, np.ndarray) else own for name, own in each._asdict().items()}
                for each in (sightings.templates if sightings else [])
            ],
        }  # fmt: skip
        if sightings:
            about |= {"taken": sightings.taken, "peaks": sightings.peaks}
            arrays |= {} if sightings.usual is None else {"usual": sightings.usual}
        save_state(path, force, self._format, about, arrays)

    @classmethod
    def _from_stored(cls, stored: dict[str, Any]) -> Self:
        """Undoes `save`."""
        made, names = (
            cls(patterns={}, **stored["arguments"], backend=stored["backend"]),
            stored["names"] and tuple(stored["names"]),
        )
        parts = [
            Series(stored[f"normal {index}"], names, breaks=tuple(own)) for index, own in enumerate(stored["breaks"])
        ]
        templates = [
            Template._make(
                np.array(each[name]) if isinstance(each[name], list) else each[name] for name in Template._fields
            )
            for each in stored["templates"]
        ]
        made._normal = Recordings(parts) if stored["has_normal"] else None
        made._begin(Recordings([Series(stored["rows"], names)]), templates, stored["scales"], stored["first"])
        made._rows.append(stored["rows"])
        made._times.append(stored["times"].reshape(len(stored["rows"]), 1))
        made._begun, made._step, made._note = stored["begun"], stored["step"], stored["note"]
        made._clock = stored["clock"] and [stored["clock"][0], _zone_of(stored["clock"][1])]
        if parts:
            window, history = made._given.values()
            made._alerts = made._alerts or Alerts(Recordings(parts), window, history, made._backend, stored["scales"])
            made._alerts.reached = stored["reached"]
        if sightings := made._sightings:
            sightings.taken, sightings.peaks, sightings.step = stored["taken"], stored["peaks"], stored["step"]
            if "usual" in stored:
                sightings.usual = stored["usual"]
                sightings.learn(Recordings([Series(stored["usual"])]))
        return made


def _held(normal: Recordings) -> Recordings:
    """Copies it to the host, as the caller may go on to change or free it."""
    return Recordings([replace(part, values=np.array(to_host(part.values))) for part in normal.parts])


def _zone_text(zone: tzinfo | None) -> str | float | None:
    """Gives a time zone's name, or else its offset in seconds."""
    name = getattr(zone, "key", getattr(zone, "zone", None))
    return name or (None if zone is None else (datetime.now(zone).utcoffset() or timedelta()).total_seconds())


def _zone_of(stored: str | float | None) -> tzinfo | None:
    """Undoes that."""
    return (
        None if stored is None else ZoneInfo(stored) if isinstance(stored, str) else timezone(timedelta(seconds=stored))
    )
