"""A result as the report package reads it."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.series import Recordings
from momenti_gpu.report.presenter import Finding, Place, Text
from momenti_gpu.report.stored import Format, time_to_json
from momenti_gpu.report.words import dim_labels, plural
from momenti_gpu.tasks.occurrences.result import occurrences_to_json
from momenti_gpu.tasks.occurrences.task import look_for

from . import words
from .query import motif_query, motif_windows

if TYPE_CHECKING:
    from .result import Result

RESULT_FORMAT = Format("momenti-result", 2)
LEGEND = (
    "A motif is a pair of windows that match. Its distance is summed over the dimensions that it spans, and "
    "“typical” is that of the median pair. “Contrast” estimates how far it stands out from the next closest "
    "pairs, where 1 is not at all. “Closest?” is how sure it is that no closer pair was missed, and says nothing of "
    "what the pair means: “beyond chance?” does. Starts are rows, counted from 0."
)
_PLAIN = ("distance", "dims", "dim_names", "dim_distances", "window", "correlation", "typical_distance", "contrast")


class MotifPresenter:
    """Implements `Presenter`, which documents its methods."""

    def __init__(self, result: Result) -> None:
        self.result = result

    def text(self) -> Text:
        result = self.result
        return Text(
            "motif", len(result.motifs), words.what_was_searched(result), words.how_it_ran(result),
            words.verdict(result), result.complete and not words.by_chance(result), words.notes(result),
            words.table(result), LEGEND,
        )  # fmt: skip

    def columns(self) -> dict[str, list[Any]]:
        result = self.result

        def each(name: str) -> list[Any]:
            return [getattr(motif, name) for motif in result.motifs]

        columns = {"n_dims": each("n_dims"), "rank": each("rank")}
        for name in ("start", "recording", "time"):
            for side, letter in enumerate("ab"):
                columns[f"{name}_{letter}"] = [pair and pair[side] for pair in each(f"{name}s")]
        columns |= {name: each(name) for name in (*_PLAIN, "confirmed", "miss_probability", "significant")}
        if result.occurrences is not None:
            columns["occurrences"] = [len(found) for found in result.occurrences]
            columns["radius"] = [found.radius for found in result.occurrences]
        return columns

    def stored(self) -> dict[str, Any]:
        result = self.result
        motifs = [
            {name: value for name, value in vars(motif).items() if name != "arguments"}
            | {"times": motif.times and [time_to_json(time) for time in motif.times]}
            | (occurrences_to_json(result.occurrences[index]) if result.occurrences is not None else {})
            for index, motif in enumerate(result.motifs)
        ]
        return RESULT_FORMAT.heading() | {
            "motifs": motifs,
            "stats": asdict(result.stats),
            "warnings": result.warnings,
            "complete": result.complete,
            "suggested_n_dims": result.suggested_n_dims,
            "n_dims_curve": [step._asdict() for step in result.n_dims_curve],
            "arguments": result.arguments,
            "searched": result.searched,
        }

    def curves(self) -> dict[str, Array]:
        return {}

    def findings(self, recordings: Recordings, most: int, with_matches: bool) -> list[Finding]:
        # When there are too many: the suggested d, and then the top ranks.
        motifs, suggested = self.result.motifs, self.result.suggested_n_dims
        order = sorted(range(len(motifs)), key=lambda index: (motifs[index].n_dims != suggested, motifs[index].rank))
        return [self._finding(recordings, index, with_matches) for index in sorted(order[:most])]

    def _finding(self, recordings: Recordings, index: int, with_matches: bool) -> Finding:
        """One motif."""
        result, motif = self.result, self.result.motifs[index]
        low, high = result.arguments["n_dims"]
        correlation = "" if motif.correlation is None else f", r = {motif.correlation:.3f}"
        windows = motif_windows(recordings, motif)
        finding = Finding(
            name=str(motif.rank) if low == high else f"d{motif.n_dims}.{motif.rank}",
            facts=f"distance {motif.distance:.3g}{correlation}{', unconfirmed' * (not motif.confirmed)}",
            window=motif.window,
            dims=motif.dims,
            labels=dim_labels(motif.dims, motif.dim_names),
            marked=[Place(*place, motif.distance, None) for place in zip(motif.recordings, motif.starts, strict=True)],
            lines={f"from {words.place(result, motif, side)}": windows[side] for side in (0, 1)},
        )
        if not with_matches:
            return finding
        found = (
            result.occurrences[index] if result.occurrences else look_for(recordings, motif_query(recordings, motif))
        )
        return finding._replace(
            matches=[Place(**vars(item)) for item in found],
            matches_text=f"{plural(len(found), 'occurrence')} within a distance of {found.radius:.4g}",
            measured_from="the first window",
            levels={"radius": found.radius, "typical pair": motif.typical_distance},
        )
