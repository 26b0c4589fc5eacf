"""Occurrences as the report package reads them."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.series import Recordings
from momenti_gpu.report.presenter import Finding, Place, Text
from momenti_gpu.report.stored import Format, time_to_json
from momenti_gpu.report.words import names_text, plural, windows_text
from momenti_gpu.system.terminal import time_text

if TYPE_CHECKING:
    from .result import Occurrences

OCCURRENCES_FORMAT = Format("momenti-occurrences", 1)
TERMS = {
    "query": "The shape that was looked for.",
    "occurrence": "A window that is like the query, and is not just a shifted copy of a closer one.",
    "radius": "The largest distance that counts as an occurrence.",
}


def occurrences_to_json(found: Occurrences) -> dict[str, Any]:
    """As other results hold them."""
    items = [vars(item) | {"time": time_to_json(item.time)} for item in found]
    radius = found.radius if np.isfinite(found.radius) else None
    return {"radius": radius, "window": found.window, "dims": found.dims, "occurrences": items}


def occurrence_table(found: Occurrences, most: int | None = None) -> dict[str, list[str]]:
    """Of the closest so many. Columns with nothing to say are left out."""
    items, several = found[:most], any(item.recording for item in found)
    columns = {
        "recording": [str(item.recording) if several else "" for item in items],
        "start": [str(item.start) for item in items],
        "time": [time_text(item.time) for item in items],
        "distance": [f"{item.distance:.6g}" for item in items],
    }
    return {heading: cells for heading, cells in columns.items() if any(cells)}


class OccurrencePresenter:
    """Implements `Presenter`, which documents its methods."""

    def __init__(self, result: Occurrences) -> None:
        self.result = result

    def text(self) -> Text:
        found, stats = self.result, self.result.stats
        verdict = f"{plural(len(found), 'occurrence')} within a radius of {found.radius:.6g}"
        verdict += ", which comes from the data." if found.arguments.get("radius", 0) is None else "."
        return Text(
            "match", 1, windows_text(found.searched, found.window) if found.searched else "",
            f"It took {stats.seconds:.2f} s on the {stats.backend} backend." if stats else "",
            verdict if found.complete else f"The search was stopped early. {verdict}", found.complete, [],
            occurrence_table(found), TERMS, "Matches",
        )  # fmt: skip

    def columns(self) -> dict[str, list[Any]]:
        names = "recording", "start", "time", "distance"
        return {name: [getattr(item, name) for item in self.result] for name in names}

    def stored(self) -> dict[str, Any]:
        found = self.result
        return OCCURRENCES_FORMAT.heading() | occurrences_to_json(found) | {
            "warnings": found.warnings, "complete": found.complete, "stats": found.stats and asdict(found.stats),
            "arguments": found.arguments, "searched": found.searched,
            "query": None if found.query is None else found.query.tolist(),
        }  # fmt: skip

    def curves(self) -> dict[str, Array]:
        return {}

    def findings(self, recordings: Recordings, most: int, with_matches: bool) -> list[Finding]:
        found, labels = self.result, [*map(recordings.label, self.result.dims)]
        assert found.query is not None
        places = [Place(**vars(item)) for item in found]
        sentence = f"Its {plural(found.window, 'row')} of {names_text(labels)} match in {plural(len(found), 'place')}."
        return [
            Finding(
                "1", plural(len(found), "occurrence"), sentence, found.window, found.dims, labels, places,
                {"the query": found.query}, places, "the query", title="The query",
                has_units=not found.arguments["is_normalized"],
            )
        ]  # fmt: skip
