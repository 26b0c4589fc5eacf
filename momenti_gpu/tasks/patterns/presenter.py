"""Patterns as the report package reads them."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.series import Recordings
from momenti_gpu.report.presenter import Finding, Place, Text
from momenti_gpu.report.stored import Format
from momenti_gpu.report.words import dim_labels, length_text, names_text, plural, rows_text, span_text
from momenti_gpu.system.terminal import duration_text, time_text
from momenti_gpu.tasks.occurrences.presenter import occurrences_to_json

if TYPE_CHECKING:
    from .result import Pattern, Patterns

PATTERNS_FORMAT = Format("momenti-patterns", 1)
TERMS = {
    "pattern": "A set of windows that are alike in the same signals. Each of them is an occurrence.",
    "correlation": "The mean between any two occurrences: 1 for the same shape.",
    "stands out?": "No, if noise like this series would often give as good a set.",
}
LISTED_ROWS = 6
LISTED_TIMES = 3
LISTED_DIMS = 6


def _length(pattern: Pattern) -> str:
    """In rows, and as a duration where there are times."""
    return length_text(pattern.window, pattern.duration and pattern.duration / pattern.window)


def _first_of(texts: list[str], total: int) -> str:
    """These, and how many more there are."""
    return ", ".join(texts) + f" and {total - len(texts):,} more" * (total > len(texts))


class PatternPresenter:
    """Implements `Presenter`, which documents its methods."""

    def __init__(self, result: Patterns) -> None:
        self.result = result

    def text(self) -> Text:
        result, patterns = self.result, self.result.patterns
        searched = (
            f"{rows_text(result.searched)} of {plural(result.searched['dims'], 'dimension')}, "
            f"windows of {span_text(*result.arguments['window'])} rows."
        )
        table = {
            "pattern": [str(pattern.rank) for pattern in patterns],
            "length": [_length(pattern) for pattern in patterns],
            "dimensions": [
                _first_of(dim_labels(pattern.dims, pattern.dim_names)[:LISTED_DIMS], len(pattern.dims))
                for pattern in patterns
            ],
            "count": [f"{len(pattern.occurrences):,}" for pattern in patterns],
            "correlation": [f"{pattern.correlation:.3f}" for pattern in patterns],
            "stands out?": ["yes" if pattern.significant else "no" for pattern in patterns],
            "starts": [self._where(pattern) for pattern in patterns],
        }
        how = f"It took {result.stats.seconds:.2f} s on the {result.stats.backend} backend."
        is_reassuring = result.complete and any(pattern.significant for pattern in patterns)
        return Text("pattern", len(patterns), searched, how, self._verdict(), is_reassuring, [], table, TERMS)

    def _where(self, pattern: Pattern) -> str:
        """Its first few starts: as times where there are some."""
        items = sorted(pattern.occurrences, key=lambda item: (item.recording, item.start))
        several, timed = len(self.result.searched["rows"]) > 1, items[0].time is not None
        texts = [
            f"#{item.recording} " * several + (time_text(item.time) or str(item.start))
            for item in items[: LISTED_TIMES if timed else LISTED_ROWS]
        ]
        return _first_of(texts, len(items))

    def _verdict(self) -> str:
        """Whether anything stands out."""
        result, count = self.result, sum(pattern.significant for pattern in self.result.patterns)
        if count:
            verdict = f"{plural(count, 'pattern')} stand{'s' * (count == 1)} out from chance."
        elif result.patterns:
            verdict = "Nothing stands out from chance: noise like this series would often give sets as good as these."
        else:
            verdict = "No pattern was found."
        return verdict if result.complete else f"The search was stopped early. {verdict}"

    def columns(self) -> dict[str, list[Any]]:
        rows = [(pattern, item) for pattern in self.result.patterns for item in pattern.occurrences]
        columns: dict[str, list[Any]] = {"pattern": [pattern.rank for pattern, _ in rows]}
        for name in ("recording", "start", "time", "distance"):
            columns[name] = [getattr(item, name) for _, item in rows]
        for name in ("window", "dims", "dim_names", "significant"):
            columns[name] = [getattr(pattern, name) for pattern, _ in rows]
        return columns

    def stored(self) -> dict[str, Any]:
        result = self.result
        patterns = [
            {name: value for name, value in vars(pattern).items() if name != "arguments"}
            | occurrences_to_json(pattern.occurrences)
            | {"shape": pattern.shape.tolist()}
            for pattern in result.patterns
        ]
        return PATTERNS_FORMAT.heading() | vars(result) | {"patterns": patterns, "stats": asdict(result.stats)}

    def curves(self) -> dict[str, Array]:
        return {}

    def findings(self, recordings: Recordings, most: int, with_matches: bool) -> list[Finding]:
        return [_finding(pattern) for pattern in self.result.patterns[:most]]


def _finding(pattern: Pattern) -> Finding:
    """One pattern."""
    places, labels = [Place(**vars(item)) for item in pattern.occurrences], dim_labels(pattern.dims, pattern.dim_names)
    length = plural(pattern.window, "row") if pattern.duration is None else duration_text(pattern.duration)
    return Finding(
        name=str(pattern.rank),
        facts=f"{len(places):,} × {length}{', chance' * (not pattern.significant)}",
        sentence=f"A shape of {_length(pattern)} occurs {len(places):,} times in {names_text(labels)}."
        + " Chance could give that." * (not pattern.significant),
        window=pattern.window,
        dims=pattern.dims,
        labels=labels,
        marked=places,
        lines={"their mean": pattern.shape},
        matches=places,
        has_units=not pattern.arguments["normalize"],
        measured_from="their mean",
    )
