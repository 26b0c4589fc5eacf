"""What `find_patterns` returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.series import Recordings
from momenti_gpu.report.parts import Finding, Text
from momenti_gpu.report.result import BaseResult
from momenti_gpu.report.rows import in_order_of_time
from momenti_gpu.report.stats import Stats
from momenti_gpu.report.stored import Format, record_from_json, record_to_json
from momenti_gpu.report.words import dim_labels, length_text, names_text, plural, rows_text, span_text, time_taken_text
from momenti_gpu.system.terminal import duration_text, printable, time_text
from momenti_gpu.tasks.occurrences.result import Occurrences, occurrences_from_json, occurrences_to_json, places_of

from .lags import strongest_first

TERMS = {
    "pattern": "An event that recurs in the same signals. Each time that it does is an occurrence.",
    "length": "That of a typical occurrence.",
    "range": "From the shortest occurrence to the longest.",
    "dimensions": "The signals that take part. Those in which the occurrences agree best come first.",
    "correlation": "The mean between any two occurrences: 1 for the same shape.",
    "stands out?": "No, if noise like this series would often give as good a set.",
}
LISTED_ROWS = 6
LISTED_TIMES = 3
LISTED_DIMS = 6


@dataclass(frozen=True)
class Pattern:
    """An event that recurs in the same dimensions. `find_occurrences` can look for it in other data.

    Attributes:
        window: Its typical length in rows. Each occurrence has its own `start` and `end`.
        dims: The dimensions in which they are alike, ascending.
        dim_names: The names of `dims`, or None where the input had none.
        occurrences: Where it occurs, the most central first. Each distance is to `shape`.
        shape: (window, d) the mean of the occurrences, stretched to the window and as they are compared.
        extent: The largest distance between two occurrences, summed over `dims`.
        significant: False if noise like this series would often give as good a set.
        correlation: The mean between any two occurrences, over its dimensions.
        duration: Its typical length in seconds, or None where the input had no times.
        rank: From 1.
        arguments: Those of the search that found it.
        dim_correlations: For each of `dims`, the mean correlation between any two occurrences. The strongest
            dimension has the highest. It is empty in a file of format version 1, as are the next two.
        dim_amplitudes: For each, the median range of an occurrence, in your units.
        dim_lags: For each, the rows by which it follows the strongest, or NaN where the two are alike at no shift.
        least_amplitude: One occurrence in twenty is smaller than this, as a factor of `dim_amplitudes`.
        name: What `Patterns.named` called it, or None.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_patterns
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> for start in (300, 500, 700):
        ...     series[start : start + 50, :2] = series[100:150, :2]
        >>> pattern = find_patterns(series, 50).patterns[0]
        >>> pattern.dims, len(pattern.occurrences), pattern.shape.shape, pattern.significant
        ((0, 1), 4, (50, 2), True)
    """

    window: int
    dims: tuple[int, ...]
    dim_names: tuple[str, ...] | None
    occurrences: Occurrences
    shape: Array = field(repr=False, compare=False)
    extent: float
    significant: bool
    correlation: float
    duration: float | None
    rank: int
    arguments: dict[str, Any] = field(repr=False, compare=False)
    dim_correlations: tuple[float, ...] = ()
    dim_amplitudes: tuple[float, ...] = ()
    dim_lags: tuple[float, ...] = field(default=(), compare=False)
    least_amplitude: float = 0.0
    name: str | None = None


@dataclass(frozen=True)
class Patterns(BaseResult):
    """What `find_patterns` returns.

    Attributes:
        patterns: The best first.
        stats: How the search ran. Its method is "search", as nothing proves that no better set exists.
        warnings: What may be wrong with the input or the answer, in sentences.
        complete: False when the search was stopped before its end.
        arguments: Those that define the search, with the defaults filled in.
        searched: The `rows` of each recording, and the `dims`, `names` and `sources`.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_patterns
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> for start in (300, 500, 700):
        ...     series[start : start + 50, :2] = series[100:150, :2]
        >>> found = find_patterns(series, 50, k=1)
        >>> len(found.patterns), found.complete
        (1, True)
    """

    patterns: list[Pattern]
    stats: Stats
    warnings: list[str]
    complete: bool
    arguments: dict[str, Any] = field(repr=False)
    searched: dict[str, Any] = field(repr=False)

    _format = Format("momenti-patterns", 2)

    def named(self, names: Mapping[int, str]) -> "Patterns":
        """Gives some patterns names. Those are stored with them, and `find_events` calls their events so.

        Args:
            names: For the rank of each. Several may have the same name.

        Returns:
            A copy.

        Example:
            >>> import numpy as np
            >>> from momenti_gpu import find_patterns
            >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
            >>> for start in (300, 500, 700):
            ...     series[start : start + 50, :2] = series[100:150, :2]
            >>> find_patterns(series, 50).named({1: "upset"}).patterns[0].name
            'upset'
        """
        if not isinstance(names, Mapping) or not all(isinstance(name, str) and name for name in names.values()):
            raise ValueError(f"names is {names!r}: give a name for each rank, such as {{1: 'dishwasher'}}.")
        if unknown := [rank for rank in names if rank not in range(1, len(self.patterns) + 1)]:
            raise ValueError(f"No pattern has the rank {unknown[0]!r}: there are {len(self.patterns)}, from 1.")
        return replace(self, patterns=[replace(each, name=names.get(each.rank, each.name)) for each in self.patterns])

    def _text(self) -> Text:
        patterns = self.patterns
        searched = (
            f"{rows_text(self.searched)} of {plural(self.searched['dims'], 'dimension')}, "
            f"windows of {span_text(*self.arguments['window'])} rows."
        )
        table = {
            "pattern": [_title(pattern) for pattern in patterns],
            "length": [_length(pattern) for pattern in patterns],
            "range": [_range(pattern) for pattern in patterns],
            "dimensions": [_first_of(_labels(pattern)[:LISTED_DIMS], len(pattern.dims)) for pattern in patterns],
            "count": [f"{len(pattern.occurrences):,}" for pattern in patterns],
            "correlation": [f"{pattern.correlation:.3f}" for pattern in patterns],
            "stands out?": ["yes" if pattern.significant else "no" for pattern in patterns],
            "starts": [self._where(pattern) for pattern in patterns],
        }
        if not any(map(_varies, patterns)):
            del table["range"]
        terms = {term: meaning for term, meaning in TERMS.items() if term in table}
        how = time_taken_text(self.stats)
        is_reassuring = self.complete and any(pattern.significant for pattern in patterns)
        return Text("pattern", len(patterns), searched, how, self._verdict(), is_reassuring, [], table, terms)

    def _where(self, pattern: Pattern) -> str:
        """Its first few starts: as times where there are some."""
        items = sorted(pattern.occurrences, key=lambda item: (item.recording, item.start))
        several, timed = len(self.searched["rows"]) > 1, items[0].time is not None
        texts = [
            f"#{item.recording} " * several + (time_text(item.time) or str(item.start))
            for item in items[: LISTED_TIMES if timed else LISTED_ROWS]
        ]
        return _first_of(texts, len(items))

    def _verdict(self) -> str:
        """Whether anything stands out."""
        count = sum(pattern.significant for pattern in self.patterns)
        if count:
            verdict = f"{plural(count, 'pattern')} stand{'s' * (count == 1)} out from chance."
        elif self.patterns:
            verdict = "Nothing stands out from chance: noise like this series would often give sets as good as these."
        else:
            verdict = "No pattern was found."
        return verdict if self.complete else f"The search was stopped early. {verdict}"

    def _columns(self) -> dict[str, list[Any]]:
        rows = [(pattern, item) for pattern in self.patterns for item in pattern.occurrences]
        columns: dict[str, list[Any]] = {"pattern": [pattern.rank for pattern, _ in rows]}
        for name in ("recording", "start", "time", "distance"):
            columns[name] = [getattr(item, name) for _, item in rows]
        for name in ("window", "dims", "dim_names", "significant"):
            columns[name] = [getattr(pattern, name) for pattern, _ in rows]
        columns |= {name: [getattr(item, name) for _, item in rows] for name in ("end", "correlation")}
        return in_order_of_time(columns)

    def _annotated(self) -> dict[str, Any]:
        columns, names = self._columns(), {each.rank: each.name or f"pattern {each.rank}" for each in self.patterns}
        return columns | {"trial_type": [names[rank] for rank in columns["pattern"]]}

    def _own_json(self) -> dict[str, Any]:
        patterns = [
            record_to_json(pattern)
            | occurrences_to_json(pattern.occurrences)
            | {"shape": pattern.shape.tolist(), "dim_lags": [None if lag != lag else lag for lag in pattern.dim_lags]}
            for pattern in self.patterns
        ]
        return {"patterns": patterns}

    @classmethod
    def _from_json(cls, stored: dict[str, Any], **shared: Any) -> Self:
        patterns = []
        for entry in stored["patterns"]:
            values = record_from_json(entry)
            values["occurrences"] = occurrences_from_json(entry)
            values["shape"] = np.array(entry["shape"], np.float64).reshape(entry["window"], len(entry["dims"]))
            values["dim_lags"] = tuple(math.nan if lag is None else lag for lag in entry.get("dim_lags", ()))
            del values["radius"]
            patterns.append(Pattern(**values, arguments=stored["arguments"]))
        return cls(patterns, **shared)

    def _findings(self, recordings: Recordings, most: int, with_matches: bool) -> list[Finding]:
        return [_finding(pattern) for pattern in self.patterns[:most]]


def _title(pattern: Pattern) -> str:
    """Gives its rank, and any name."""
    return f"{pattern.rank} ({printable(pattern.name)})" if pattern.name else str(pattern.rank)


def _length(pattern: Pattern) -> str:
    """In rows, and as a duration where there are times."""
    return length_text(pattern.window, pattern.duration and pattern.duration / pattern.window)


def _varies(pattern: Pattern) -> bool:
    """Says whether its occurrences differ in length."""
    return len({place.end - place.start for place in places_of(pattern.occurrences)}) > 1


def _range(pattern: Pattern) -> str:
    """Gives the lengths of its shortest and its longest occurrence: as durations where there are times."""
    lengths = [place.end - place.start for place in places_of(pattern.occurrences)]
    if pattern.duration is None:
        return span_text(min(lengths), max(lengths))
    ends = (duration_text(length * pattern.duration / pattern.window) for length in (min(lengths), max(lengths)))
    return " to ".join(dict.fromkeys(ends))


def _order(pattern: Pattern) -> list[int]:
    """Gives the indices of its dimensions in the order in which they are shown."""
    return strongest_first(pattern.dim_correlations, pattern.dim_amplitudes) or [*range(len(pattern.dims))]


def _labels(pattern: Pattern) -> list[str]:
    """Names its dimensions, the strongest first."""
    labels = dim_labels(pattern.dims, pattern.dim_names)
    return [labels[index] for index in _order(pattern)]


def _first_of(texts: list[str], total: int) -> str:
    """These, and how many more there are."""
    return ", ".join(texts) + f" and {total - len(texts):,} more" * (total > len(texts))


def _finding(pattern: Pattern) -> Finding:
    """One pattern."""
    places, labels, order = places_of(pattern.occurrences), _labels(pattern), _order(pattern)
    varies = _varies(pattern)
    length = plural(pattern.window, "row") if pattern.duration is None else duration_text(pattern.duration)
    return Finding(
        name=_title(pattern),
        facts=f"{len(places):,} × {length}{f' ({_range(pattern)})' * varies}{', chance' * (not pattern.significant)}",
        sentence=f"A shape of {_length(pattern)} occurs {len(places):,} times in {names_text(labels)}."
        + f" Its occurrences last from {_range(pattern)}{' rows' * (pattern.duration is None)}." * varies
        + " Chance could give that." * (not pattern.significant),
        window=pattern.window,
        dims=tuple(pattern.dims[index] for index in order),
        labels=labels,
        marked=places,
        lines={"their mean": pattern.shape[:, order]},
        matches=places,
        has_units=not pattern.arguments["normalize"],
        measured_from="their mean",
    )
