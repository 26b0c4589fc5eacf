"""A matrix profile as the report package reads it."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from momenti_gpu.problem.arrays import Array, as_compared
from momenti_gpu.problem.series import Recordings
from momenti_gpu.report.presenter import Finding, Place, Text
from momenti_gpu.report.stored import Format
from momenti_gpu.report.words import figure_text, length_text, moment_text, names_text, place_text, windows_text

if TYPE_CHECKING:
    from .result import MatrixProfile

PROFILE_FORMAT = Format("momenti-profile", 1)
TERMS = {
    "matrix profile": "Each window's distance to its nearest partner. It is low where something repeats, and high "
    "where nothing else is like it.",
    "d": "How many signals a distance sums: those in which the two windows are most alike.",
}
MOST_CURVES = 4


class ProfilePresenter:
    """Implements `Presenter`, which documents its methods."""

    def __init__(self, result: MatrixProfile) -> None:
        self.result, self.offsets = result, np.cumsum([0, *result.searched["rows"]])

    def _place(self, index: Any) -> tuple[Any, Any]:
        """The recording of a window, and its start there."""
        recording = np.searchsorted(self.offsets, index, "right") - 1
        return recording, index - self.offsets[recording]

    def _extremes(self, distances: Array) -> list[int]:
        """The lowest window and the highest, among those that have a partner."""
        known = np.flatnonzero(np.isfinite(distances))
        return known[[distances[known].argmin(), distances[known].argmax()]].tolist() if len(known) else []

    def text(self) -> Text:
        result = self.result
        table: dict[str, list[str]] = {
            name: [] for name in ("d", "lowest", "at", "median", "highest", "at ", "no partner")
        }
        for n_dims, distances in zip(result.n_dims, result.distances, strict=True):
            known, cells = distances[np.isfinite(distances)], [""] * 5
            if ends := self._extremes(distances):
                values = [figure_text(value, ".5g") for value in (known.min(), np.median(known), known.max())]
                low, high = (place_text(result.searched, *self._place(index), None) for index in ends)
                cells = [values[0], low, *values[1:], high]
            for column, cell in zip(
                table.values(), (str(n_dims), *cells, f"{len(distances) - len(known):,}"), strict=True
            ):
                column.append(cell)
        searched = windows_text(result.searched, result.window)
        how = f"It took {result.stats.seconds:.2f} s on the {result.stats.backend} backend."
        verdict = (
            "The profile is exact." if result.complete else "The search was stopped early: these are upper bounds."
        )
        return Text("profile", 0, searched, how, verdict, result.complete, [], table, TERMS, "Matrix profile")

    def columns(self) -> dict[str, Any]:
        result, index = self.result, np.arange(self.result.distances.shape[1])
        columns = dict(zip(("index", "recording", "start"), (index, *self._place(index)), strict=True))
        for n_dims, distances, neighbors in zip(result.n_dims, result.distances, result.neighbors, strict=True):
            columns |= {f"distance_{n_dims}": distances, f"neighbor_{n_dims}": neighbors}
        return columns

    def stored(self) -> dict[str, Any]:
        about = {name: value for name, value in vars(self.result).items() if name not in ("distances", "neighbors")}
        return PROFILE_FORMAT.heading() | about | {"stats": asdict(self.result.stats)}

    def curves(self) -> dict[str, Array]:
        result = self.result
        shown = np.unique(np.linspace(0, len(result.n_dims) - 1, MOST_CURVES).round().astype(int))
        return {f"profile, d = {result.n_dims[row]}": result.distances[row] for row in shown}

    def findings(self, recordings: Recordings, most: int, with_matches: bool) -> list[Finding]:
        ends = self._extremes(self.result.distances[0])
        return [self._finding(recordings, name, index) for name, index in zip(("low", "high"), ends, strict=False)]

    def _finding(self, recordings: Recordings, name: str, index: int) -> Finding:
        """One window beside its neighbour, for the first d."""
        result, distance = self.result, float(self.result.distances[0, index])
        spots = [tuple(map(int, self._place(each))) for each in (index, int(result.neighbors[0, index]))]
        places = [Place(own, start, distance, recordings.parts[own].time_at(start)) for own, start in spots]
        shapes = np.array([recordings.window(own, start, result.window) for own, start in spots])
        with np.errstate(invalid="ignore"):
            gaps = np.linalg.norm(
                np.subtract(*as_compared(shapes.swapaxes(1, 2), result.arguments["normalize"])), axis=1
            )
        usable = (shapes.std(axis=1) > result.arguments["min_std"]).all(axis=0)
        usable &= ((np.diff(shapes, axis=1) != 0).sum(axis=1) >= result.arguments["min_changes"]).all(axis=0)
        gaps[~usable], gaps[result.arguments["include"]] = np.inf, -1
        dims = tuple(sorted(np.argsort(gaps, kind="stable")[: result.n_dims[0]].tolist()))
        legends = [
            f"{which} {place_text(result.searched, place.recording, place.start, place.time)}"
            for which, place in zip(("at", "its nearest, at"), places, strict=True)
        ]
        labels, (own, other) = [*map(recordings.label, dims)], places
        length = length_text(result.window, recordings.parts[own.recording].step)
        where = moment_text(result.searched, (own.recording, own.start, own.time))
        claim = "repeat most closely" if name == "low" else "are the least like any others"
        return Finding(
            name, f"distance {distance:.4g}, d = {len(dims)}",
            f"The {length} from {where} {claim}, in {names_text(labels)}.",
            result.window, dims, labels, [own._replace(caption=f"the {name}est window")],
            dict(zip(legends, shapes[..., dims], strict=True)), title=f"The {name}est point", reference=legends[1],
            partner=other._replace(caption="its nearest window"),
        )  # fmt: skip
