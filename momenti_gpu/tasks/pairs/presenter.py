"""A result as the report package reads it."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.series import Recordings
from momenti_gpu.report.presenter import Finding, Place, Text
from momenti_gpu.report.stored import Format, time_to_json
from momenti_gpu.report.words import dim_labels, length_text, moment_text, names_text, plural
from momenti_gpu.tasks.occurrences.presenter import occurrence_table, occurrences_to_json
from momenti_gpu.tasks.occurrences.task import look_for

from . import words
from .query import motif_query, motif_windows

if TYPE_CHECKING:
    from .result import Result

RESULT_FORMAT = Format("momenti-result", 2)
TERMS = {
    "motif": "A pair of windows that match, in the d signals where they match best.",
    "occurrence": "A window that is about as close to the motif's first window as its second is.",
    "correlation": "The mean over its signals: 1 for the same shape.",
    "typical": "The distance of the median pair.",
    "contrast": "An estimate of how far it stands out from the next closest pairs, where 1 is not at all.",
    "beyond chance?": "No, if noise like this series would often hold as close a pair.",
    "closest?": "How sure it is that no closer pair was missed. That says nothing of what the pair means.",
}
LISTED_OCCURRENCES = 10
_PLAIN = ("distance", "dims", "dim_names", "dim_distances", "window", "correlation", "typical_distance", "contrast")


class MotifPresenter:
    """Implements `Presenter`, which documents its methods."""

    def __init__(self, result: Result) -> None:
        self.result = result

    def text(self) -> Text:
        result, (low, high) = self.result, self.result.arguments["n_dims"]
        lists = [
            (
                f"Motif {motif.rank} of d = {motif.n_dims} has {plural(len(found), 'occurrence')} "
                f"within a radius of {found.radius:.6g}:",
                occurrence_table(found, LISTED_OCCURRENCES),
                f"and {len(found) - LISTED_OCCURRENCES:,} more: --json lists them all."
                * (len(found) > LISTED_OCCURRENCES),
            )
            for motif, found in zip(result.motifs, result.occurrences or [], strict=False)
        ]
        return Text(
            "motif", len(result.motifs), words.what_was_searched(result), words.how_it_ran(result),
            words.verdict(result), result.complete and not words.by_chance(result), words.notes(result),
            words.table(result), TERMS, keys=1 + (low < high), lists=lists,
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
        labels = dim_labels(motif.dims, motif.dim_names)
        length = length_text(motif.window, recordings.parts[motif.recordings[0]].step)
        first, second = (
            moment_text(result.searched, place)
            for place in zip(motif.recordings, motif.starts, motif.times or (None, None), strict=True)
        )
        finding = Finding(
            name=str(motif.rank) if low == high else f"d{motif.n_dims}.{motif.rank}",
            facts=f"distance {motif.distance:.3g}{correlation}{', unconfirmed' * (not motif.confirmed)}",
            sentence=f"The {length} from {first} and from {second} match in {names_text(labels)}."
            + " Chance could give that." * (motif.significant is False),
            window=motif.window,
            dims=motif.dims,
            labels=labels,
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
            sentence=finding.sentence + f" The shape occurs {len(found):,} times." * (len(found) > 2),
            measured_from="the first window",
        )
