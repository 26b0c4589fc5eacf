"""What `find_anomalies` returns."""

import base64
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.series import Recordings, Time
from momenti_gpu.report.outputs import TABLE_FORMATS
from momenti_gpu.report.parts import Finding, Place, Text
from momenti_gpu.report.result import BaseResult
from momenti_gpu.report.stats import Stats
from momenti_gpu.report.stored import Format, record_from_json, record_to_json
from momenti_gpu.report.words import (
    dim_labels,
    length_text,
    moment_text,
    names_text,
    place_text,
    plural,
    rows_text,
    time_taken_text,
)
from momenti_gpu.tasks.occurrences.query import resampled

TERMS = {
    "anomaly": "A stretch that is unlike what is normal. Every series has a strangest one.",
    "kind": "What sets it apart: its shape or its level, a spike, noise, or that it is smooth or flat.",
    "score": "How strange it is. It only compares rows of one search.",
    "stands out?": "No, if a series with no anomaly would often have as strange a place.",
}
COLUMNS = ("recording", "start", "end", "peak", "time", "dims", "dim_names", "score", "kind", "significant")
KINDS = {
    "shape": "have an unusual shape", "level": "lie at an unusual level", "spike": "hold a spike",
    "noise": "are unusually noisy", "smooth": "are unusually smooth", "flat": "are flat",
}  # fmt: skip


@dataclass(frozen=True)
class Anomaly:
    """A stretch that is unlike what is normal.

    Attributes:
        recording: Which one it lies in, from 0.
        start: Its first row there.
        end: The row after its last.
        peak: Its strangest row.
        time: That of its first row, or None where the input had none.
        dims: The dimensions that are at fault, the worst first.
        dim_names: Their names, or None where the input had none.
        score: That of its peak.
        kind: "shape", "level", "spike", "noise", "smooth" or "flat".
        significant: False if a series with no anomaly would often have as strange a place.
        neighbor: The first row of the normal stretch that is most like it: in `normal`, where that was given.
        neighbor_recording: The recording that this lies in. Both are None where there is none.
        neighbor_values: Its values in each of the first few of `dims`, as at most 400 points.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_anomalies
        >>> series = np.sin(np.arange(3000)[:, None] / 8 + [0, 1, 2])
        >>> series[600:640, 1] = 0
        >>> anomaly = find_anomalies(series).anomalies[0]
        >>> 590 < anomaly.peak < 650, anomaly.dims, anomaly.significant
        (True, (1,), True)
    """

    recording: int
    start: int
    end: int
    peak: int
    time: Time | None
    dims: tuple[int, ...]
    dim_names: tuple[str, ...] | None
    score: float
    kind: str
    significant: bool
    neighbor: int | None = None
    neighbor_recording: int | None = None
    neighbor_values: tuple[tuple[float, ...], ...] = field(default=(), repr=False, compare=False)


@dataclass(frozen=True)
class Anomalies(BaseResult):
    """What `find_anomalies` returns.

    Attributes:
        anomalies: The strangest first. None overlaps another.
        scores: One for each row, with the recordings laid end to end: higher is stranger. NaN where none was judged.
        stats: How the search ran.
        warnings: What may be wrong with the input or the answer, in sentences.
        complete: False when the search was stopped before its end.
        arguments: Those that define the search, and the `lengths` that it looked at.
        searched: The `rows` of each recording, and the `dims`, `names` and `sources`.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_anomalies
        >>> series = np.sin(np.arange(3000)[:, None] / 8 + [0, 1, 2])
        >>> series[600:640, 1] = 0
        >>> found = find_anomalies(series, k=2)
        >>> len(found.anomalies), found.scores.shape
        (2, (3000,))
    """

    anomalies: list[Anomaly]
    scores: Array = field(repr=False, compare=False)
    stats: Stats
    warnings: list[str]
    complete: bool
    arguments: dict[str, Any] = field(repr=False)
    searched: dict[str, Any] = field(repr=False)

    _format = Format("momenti-anomalies", 1)
    _suffixes = TABLE_FORMATS
    _curve_label = "higher is\nstranger"

    def _text(self) -> Text:
        found, count = self.anomalies, sum(each.significant for each in self.anomalies)
        table = {
            "rank": [str(rank) for rank in range(1, len(found) + 1)],
            "start": [place_text(self.searched, each.recording, each.start, each.time) for each in found],
            "rows": [f"{each.end - each.start:,}" for each in found],
            "kind": [each.kind for each in found],
            "dimensions": [names_text(dim_labels(each.dims, each.dim_names)) for each in found],
            "score": [f"{each.score:.2f}" for each in found],
            "stands out?": ["yes" if each.significant else "no" for each in found],
        }
        verdict = f"{count:,} of the {len(found):,} strangest places stand{'s' * (count == 1)} out from chance."
        verdict = verdict if count else "Nothing stands out from chance."
        verdict += " There may be more: raise k." * (count == self.arguments["k"])
        searched = f"{rows_text(self.searched)} of {plural(self.searched['dims'], 'dimension')}."
        return Text(
            "anomaly", len(found), searched, time_taken_text(self.stats),
            verdict if self.complete else f"The search was stopped early. {verdict}", self.complete and not count, [],
            table, TERMS, "Anomalies",
        )  # fmt: skip

    def _columns(self) -> dict[str, list[Any]]:
        ranks = {"rank": list(range(1, len(self.anomalies) + 1))}
        return ranks | {name: [getattr(each, name) for each in self.anomalies] for name in COLUMNS}

    def _annotated(self) -> dict[str, Any]:
        return self._columns() | {"trial_type": [f"anomaly ({each.kind})" for each in self.anomalies]}

    def _own_json(self) -> dict[str, Any]:
        scores = base64.b64encode(self.scores.astype("<f8").tobytes()).decode()
        return {"anomalies": [*map(record_to_json, self.anomalies)], "scores": scores}

    @classmethod
    def _from_json(cls, stored: dict[str, Any], **shared: Any) -> Self:
        found = [
            Anomaly(**record_from_json(entry | {"neighbor_values": [*map(tuple, entry["neighbor_values"])]}))
            for entry in stored["anomalies"]
        ]
        scores = np.frombuffer(base64.b64decode(stored["scores"], validate=True), "<f8").copy()
        return cls(found, scores.reshape(sum(shared["searched"]["rows"])), **shared)

    def _curves(self) -> dict[str, Array]:
        return {"score": self.scores}

    def _findings(self, recordings: Recordings, most: int, with_matches: bool) -> list[Finding]:
        return [self._finding(recordings, rank, each) for rank, each in enumerate(self.anomalies[:most], 1)]

    def _finding(self, recordings: Recordings, rank: int, found: Anomaly) -> Finding:
        """Lays one anomaly beside the normal stretch that is most like it."""
        length, dims = found.end - found.start, found.dims[: len(found.neighbor_values) or None]
        labels = dim_labels(found.dims, found.dim_names)
        lines = {"the anomaly": recordings.window(found.recording, found.start, length)[:, dims]}
        if found.neighbor_values:
            legend = f"most alike{' in normal' * self.arguments['has_normal']}, at {found.neighbor:,}"
            lines[legend] = resampled(np.array(found.neighbor_values), length).T
        span = length_text(length, recordings.parts[found.recording].step)
        where = moment_text(self.searched, (found.recording, found.start, found.time))
        return Finding(
            str(rank), found.kind + ", chance" * (not found.significant),
            f"The {span} from {where} {KINDS[found.kind]}, in {names_text(labels)}."
            + " Chance could give that." * (not found.significant),
            length, dims, labels[: len(dims)],
            [Place(found.recording, found.start, found.end, found.score, found.time, "the anomaly")],
            lines, reference=list(lines)[-1],
        )  # fmt: skip
