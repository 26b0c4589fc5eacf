"""What `find_motifs` returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from momenti_gpu.problem.options import Running
from momenti_gpu.problem.series import Recordings
from momenti_gpu.report.parts import Finding, Place, Text
from momenti_gpu.report.result import BaseResult
from momenti_gpu.report.rows import in_order_of_time
from momenti_gpu.report.stats import Stats
from momenti_gpu.report.stored import Format, record_from_json, record_to_json, time_from_json, time_to_json
from momenti_gpu.report.words import dim_labels, length_text, moment_text, names_text, plural
from momenti_gpu.tasks.occurrences.result import (
    Occurrences,
    occurrence_table,
    occurrences_from_json,
    occurrences_to_json,
    places_of,
)
from momenti_gpu.tasks.occurrences.task import look_for

from . import words
from .motif import Motif
from .query import motif_query, motif_windows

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


class DimensionStep(NamedTuple):
    """One point of the curve behind `suggested_n_dims`, for the top motif of this d."""

    n_dims: int
    distance: float
    worst: float  # It is its distance in its worst dimension.
    next_cost: float | None  # One more dimension would add so much.
    score: float  # It says how sharp that step is; from 1 up, the data supports this d.


@dataclass(frozen=True)
class Result(BaseResult):
    """What `find_motifs` returns.

    Attributes:
        motifs: By `n_dims`, and then by rank.
        stats: How the search ran.
        warnings: What may be wrong with the input or the answer, in sentences.
        complete: False when the search was stopped before it had confirmed every list.
        suggested_n_dims: After a range of d, the one that the data supports, or None.
        n_dims_curve: What that suggestion rests on: one step for each d.
        arguments: Those that define the search, with the defaults filled in.
        searched: The `rows` of each recording, and the `dims`, `names` and `sources`.
        occurrences: Those of each motif, where the command was given --occurrences.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_motifs
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> series[700:750, :2] = series[100:150, :2]
        >>> result = find_motifs(series, 50, n_dims="all")
        >>> [motif.n_dims for motif in result.motifs], result.suggested_n_dims
        ([1, 2, 3], 2)
    """

    motifs: list[Motif]
    stats: Stats
    warnings: list[str]
    complete: bool
    suggested_n_dims: int | None
    n_dims_curve: list[DimensionStep]
    arguments: dict[str, Any] = field(repr=False)
    searched: dict[str, Any] = field(repr=False)
    occurrences: list[Occurrences] | None = field(default=None, repr=False)

    _format = Format("momenti-result", 2)

    def _text(self) -> Text:
        low, high = self.arguments["n_dims"]
        lists = [
            (
                f"Motif {motif.rank} of d = {motif.n_dims} has {plural(len(found), 'occurrence')} "
                f"within a radius of {found.radius:.6g}:",
                occurrence_table(found, LISTED_OCCURRENCES),
                f"and {len(found) - LISTED_OCCURRENCES:,} more: --json lists them all."
                * (len(found) > LISTED_OCCURRENCES),
            )
            for motif, found in zip(self.motifs, self.occurrences or [], strict=False)
        ]
        chance = words.by_chance(self.motifs)
        notes = [chance, words.supported_dims(self.suggested_n_dims) if self.n_dims_curve else None]
        return Text(
            "motif", len(self.motifs), words.what_was_searched(self.searched, self.arguments),
            words.how_it_ran(self.stats), words.verdict(self.motifs, self.complete), self.complete and not chance,
            [*filter(None, notes)], words.table(self.motifs, self.searched, self.arguments), TERMS,
            naming_columns=1 + (low < high), lists=lists,
        )  # fmt: skip

    def _columns(self) -> dict[str, list[Any]]:
        def each(name: str) -> list[Any]:
            return [getattr(motif, name) for motif in self.motifs]

        columns = {"n_dims": each("n_dims"), "rank": each("rank")}
        for name in ("start", "recording", "time"):
            for side, letter in enumerate("ab"):
                columns[f"{name}_{letter}"] = [pair and pair[side] for pair in each(f"{name}s")]
        columns |= {name: each(name) for name in (*_PLAIN, "confirmed", "miss_probability", "significant")}
        if self.occurrences is not None:
            columns["occurrences"] = [len(found) for found in self.occurrences]
            columns["radius"] = [found.radius for found in self.occurrences]
        return columns

    def _annotated(self) -> dict[str, Any]:
        sides = [(motif, side) for motif in self.motifs for side in (0, 1)]
        return {
            "trial_type": [f"motif {motif.rank}" for motif, _ in sides],
            "recording": [motif.recordings[side] for motif, side in sides],
            "start": [motif.starts[side] for motif, side in sides],
            "end": [motif.starts[side] + motif.window for motif, side in sides],
        } | {name: [getattr(motif, name) for motif, _ in sides] for name in ("n_dims", "distance")}

    def _download(self, findings: list[Finding]) -> dict[str, Any]:
        """Its page shows where else each motif occurs, so it hands those out, in the columns of `find_occurrences`."""
        rows = [(finding.name, place) for finding in findings for place in finding.places]
        names = "recording", "start", "time", "distance", "end"
        columns = {name: [getattr(place, name) for _, place in rows] for name in names}
        return in_order_of_time({"motif": [name for name, _ in rows]} | columns)

    def _own_json(self) -> dict[str, Any]:
        motifs = [
            record_to_json(motif)
            | {"times": motif.times and [time_to_json(time) for time in motif.times]}
            | (occurrences_to_json(self.occurrences[index]) if self.occurrences is not None else {})
            for index, motif in enumerate(self.motifs)
        ]
        curve = [step._asdict() for step in self.n_dims_curve]
        return {"motifs": motifs, "suggested_n_dims": self.suggested_n_dims, "n_dims_curve": curve}

    @classmethod
    def _from_json(cls, stored: dict[str, Any], **shared: Any) -> Self:
        motifs, occurrences = [], []
        for entry in stored["motifs"]:
            values = record_from_json(entry)
            if "occurrences" in values:
                occurrences.append(occurrences_from_json(entry))
                del values["occurrences"], values["radius"]
            values["times"] = values["times"] and tuple(map(time_from_json, values["times"]))
            motifs.append(Motif(**values, arguments=stored["arguments"]))
        curve = [DimensionStep(**step) for step in stored["n_dims_curve"]]
        suggested = stored["suggested_n_dims"]
        return cls(motifs, suggested_n_dims=suggested, n_dims_curve=curve, occurrences=occurrences or None, **shared)

    def _findings(self, recordings: Recordings, most: int, with_matches: bool) -> list[Finding]:
        # When there are too many: the suggested d, and then the top ranks.
        motifs, suggested = self.motifs, self.suggested_n_dims
        order = sorted(range(len(motifs)), key=lambda index: (motifs[index].n_dims != suggested, motifs[index].rank))
        return [self._finding(recordings, index, with_matches) for index in sorted(order[:most])]

    def _finding(self, recordings: Recordings, index: int, with_matches: bool) -> Finding:
        """Describes one motif."""
        motif = self.motifs[index]
        low, high = self.arguments["n_dims"]
        correlation = "" if motif.correlation is None else f", r = {motif.correlation:.3f}"
        windows = motif_windows(recordings, motif)
        labels = dim_labels(motif.dims, motif.dim_names)
        length = length_text(motif.window, recordings.parts[motif.recordings[0]].step)
        first, second = (
            moment_text(self.searched, place)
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
            marked=[
                Place(recording, start, start + motif.window, motif.distance, None)
                for recording, start in zip(motif.recordings, motif.starts, strict=True)
            ],
            lines={f"from {words.place(self.searched, motif, side)}": windows[side] for side in (0, 1)},
        )
        if not with_matches:
            return finding
        found = (
            self.occurrences[index]
            if self.occurrences
            else look_for(
                recordings, [motif_query(recordings, motif)], vars(self).get("_running", Running(progress=False))
            )[0]
        )
        return finding._replace(
            matches=places_of(found),
            sentence=finding.sentence + f" The shape occurs {len(found):,} times." * (len(found) > 2),
            measured_from="the first window",
        )
