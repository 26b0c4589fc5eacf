"""What `matrix_profile` returns."""

import io
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from momenti_gpu.problem.arrays import Array, as_compared
from momenti_gpu.problem.series import Recordings
from momenti_gpu.report.outputs import PICTURES
from momenti_gpu.report.parts import Finding, Place, Text, searched_recordings
from momenti_gpu.report.result import BaseResult
from momenti_gpu.report.stats import Stats
from momenti_gpu.report.stored import Format, json_text
from momenti_gpu.report.words import (
    figure_text,
    length_text,
    moment_text,
    names_text,
    place_text,
    time_taken_text,
    windows_text,
)

TERMS = {
    "matrix profile": "Each window's distance to its nearest partner. It is low where something repeats, and high "
    "where nothing else is like it.",
    "d": "How many signals a distance sums: those in which the two windows are most alike.",
}
MOST_CURVES = 4


@dataclass(frozen=True, eq=False)
class MatrixProfile(BaseResult):
    """Each window's nearest partner. Windows are numbered over the recordings laid end to end.

    Attributes:
        n_dims: The d of each row of the next two.
        distances: (len(n_dims), windows) to the nearest window that may pair with it; infinite where there is none.
        neighbors: The same shape: that window, or -1. Of several that are equally near, it may be any.
        window: Its length in rows.
        stats: How the search ran.
        warnings: What may be wrong with the input or the answer, in sentences.
        complete: False when the search was stopped before its end. Each distance is then an upper bound.
        arguments: Those that define the search, with the defaults filled in.
        searched: The `rows` of each recording, and the `dims`, `names` and `sources`.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import matrix_profile
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> profile = matrix_profile(series, 50, n_dims="all")
        >>> profile.n_dims, profile.distances.shape, profile.complete
        ((1, 2, 3), (3, 951), True)
    """

    n_dims: tuple[int, ...]
    distances: Array = field(repr=False)
    neighbors: Array = field(repr=False)
    window: int
    stats: Stats
    warnings: list[str]
    complete: bool
    arguments: dict[str, Any] = field(repr=False)
    searched: dict[str, Any] = field(repr=False)

    _format = Format("momenti-profile", 1)
    _suffixes = (".npz", ".parquet", ".csv", ".html", *PICTURES)

    def _place(self, index: Any) -> tuple[Any, Any]:
        """Returns the recording of a window, and its start there."""
        offsets = np.cumsum([0, *self.searched["rows"]])
        recording = np.searchsorted(offsets, index, "right") - 1
        return recording, index - offsets[recording]

    def _extremes(self, distances: Array) -> list[int]:
        """Returns the lowest window and the highest, among those that have a partner."""
        known = np.flatnonzero(np.isfinite(distances))
        return known[[distances[known].argmin(), distances[known].argmax()]].tolist() if len(known) else []

    def _text(self) -> Text:
        table: dict[str, list[str]] = {
            name: [] for name in ("d", "lowest", "at", "median", "highest", "at ", "no partner")
        }
        for n_dims, distances in zip(self.n_dims, self.distances, strict=True):
            known, cells = distances[np.isfinite(distances)], [""] * 5
            if ends := self._extremes(distances):
                values = [figure_text(value, ".5g") for value in (known.min(), np.median(known), known.max())]
                low, high = (place_text(self.searched, *self._place(index), None) for index in ends)
                cells = [values[0], low, *values[1:], high]
            for column, cell in zip(
                table.values(), (str(n_dims), *cells, f"{len(distances) - len(known):,}"), strict=True
            ):
                column.append(cell)
        searched = windows_text(self.searched, self.window)
        how = time_taken_text(self.stats)
        verdict = "The profile is exact." if self.complete else "The search was stopped early: these are upper bounds."
        return Text("profile", 0, searched, how, verdict, self.complete, [], table, TERMS, "Matrix profile")

    def _columns(self) -> dict[str, Any]:
        index = np.arange(self.distances.shape[1])
        columns = dict(zip(("index", "recording", "start"), (index, *self._place(index)), strict=True))
        for n_dims, distances, neighbors in zip(self.n_dims, self.distances, self.neighbors, strict=True):
            columns |= {f"distance_{n_dims}": distances, f"neighbor_{n_dims}": neighbors}
        return columns

    def _own_json(self) -> dict[str, Any]:
        return {"n_dims": self.n_dims, "window": self.window}

    @classmethod
    def _from_json(cls, stored: dict[str, Any], **shared: Any) -> Self:
        return cls(tuple(stored["n_dims"]), stored["distances"], stored["neighbors"], stored["window"], **shared)

    def _file_content(self, suffix: str, series: Any) -> bytes:
        content, about = io.BytesIO(), json_text(self._stored())
        if suffix == ".npz":
            np.savez(content, distances=self.distances, neighbors=self.neighbors, n_dims=self.n_dims, about=about)
        elif suffix == ".parquet":
            _timed_table(self, series).write_parquet(content, metadata={"momenti": about})
        elif suffix == ".csv":
            _timed_table(self, series).write_csv(content)
        else:
            return super()._file_content(suffix, series)
        return content.getvalue()

    def _curves(self) -> dict[str, Array]:
        shown = np.unique(np.linspace(0, len(self.n_dims) - 1, MOST_CURVES).round().astype(int))
        return {f"profile, d = {self.n_dims[row]}": self.distances[row] for row in shown}

    def _findings(self, recordings: Recordings, most: int, with_matches: bool) -> list[Finding]:
        ends = self._extremes(self.distances[0])
        return [self._finding(recordings, name, index) for name, index in zip(("low", "high"), ends, strict=False)]

    def _finding(self, recordings: Recordings, name: str, index: int) -> Finding:
        """Lays one window beside its neighbour, for the first d."""
        distance = float(self.distances[0, index])
        spots = [tuple(map(int, self._place(each))) for each in (index, int(self.neighbors[0, index]))]
        places = [
            Place(own, start, start + self.window, distance, recordings.parts[own].time_at(start))
            for own, start in spots
        ]
        shapes = np.array([recordings.window(own, start, self.window) for own, start in spots])
        with np.errstate(invalid="ignore"):
            gaps = np.linalg.norm(np.subtract(*as_compared(shapes.swapaxes(1, 2), self.arguments["normalize"])), axis=1)
        usable = (shapes.std(axis=1) > self.arguments["min_std"]).all(axis=0)
        usable &= ((np.diff(shapes, axis=1) != 0).sum(axis=1) >= self.arguments["min_changes"]).all(axis=0)
        gaps[~usable], gaps[self.arguments["include"]] = np.inf, -1
        dims = tuple(sorted(np.argsort(gaps, kind="stable")[: self.n_dims[0]].tolist()))
        legends = [
            f"{which} {place_text(self.searched, place.recording, place.start, place.time)}"
            for which, place in zip(("at", "its nearest, at"), places, strict=True)
        ]
        labels, (own, other) = [*map(recordings.label, dims)], places
        length = length_text(self.window, recordings.parts[own.recording].step)
        where = moment_text(self.searched, (own.recording, own.start, own.time))
        claim = "repeat most closely" if name == "low" else "are the least like any others"
        return Finding(
            name, f"distance {distance:.4g}, d = {len(dims)}",
            f"The {length} from {where} {claim}, in {names_text(labels)}.",
            self.window, dims, labels, [own._replace(caption=f"the {name}est window")],
            dict(zip(legends, shapes[..., dims], strict=True)), title=f"The {name}est point", reference=legends[1],
            partner=other._replace(caption="its nearest window"),
        )  # fmt: skip


def _timed_table(profile: MatrixProfile, series: Any) -> Any:
    """Returns a Polars frame, with the time of each start where the series is given and has times."""
    import polars

    frame = polars.DataFrame(profile._columns())
    if series is not None:
        times = [part.times for part in searched_recordings(profile, series).parts]
        if all(each is not None and each.dtype == times[0].dtype for each in times):  # type: ignore[union-attr]
            starts = np.concatenate([each for each in times if each is not None])[: len(frame)]
            if starts.dtype.kind == "m":
                starts = starts / np.timedelta64(1, "s")
            elif starts.dtype.kind == "M" and np.datetime_data(starts.dtype)[0] not in ("ms", "us", "ns"):
                starts = starts.astype("M8[ms]")
            frame.insert_column(3, polars.Series("time", starts))
    return frame
