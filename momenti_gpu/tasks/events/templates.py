"""What is looked for: patterns and examples, each as a shape in the columns and at the rate of one series."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from momenti_gpu.io.inputs import gather
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.series import Recordings, Series, listed
from momenti_gpu.tasks.occurrences.query import Query, at_rate_of, given_query, spelled_as
from momenti_gpu.tasks.patterns.job import FEWEST_POINTS
from momenti_gpu.tasks.patterns.result import Pattern, Patterns
from momenti_gpu.tasks.patterns.sets import USUAL_SPREAD

LEEWAY = 3.0  # An event may have so many times the misfit of the poorest learnt occurrences,
ALIKE = 0.85  # and this correlation is always enough.
LOOSEST = 0.6  # It needs at least this share of their correlation.
TINY = 3.0  # It may be so many times smaller than the smallest.
SHARED = 0.4  # Two shapes compete if the dimensions that they share have this much of the weight of each.
OPEN_SPREAD = 0.3  # The logarithms of the lengths of an example's events are taken to have this deviation.

Name = str | int


class Template(NamedTuple):
    """One shape. Several may have the same name."""

    name: Name
    shape: Array  # It is (d, window).
    dims: Array
    weights: Array  # They sum to 1, and say how much the event is one of each dimension.
    is_learnt: bool = False  # The rest is known only of a pattern.
    least_correlation: float = 0.0
    least_ranges: Array | None = None  # An event is no smaller than these, taken together.
    levels: Array | None = None  # Where levels count, these are the means of its dimensions.
    spread: float = OPEN_SPREAD

    def within(self, kept: Array) -> "Template":
        """Keeps only the dimensions with these flags."""
        own = {name: getattr(self, name) for name in ("shape", "dims", "weights", "least_ranges", "levels")}
        return self._replace(**{name: value[kept] for name, value in own.items() if value is not None})


def named_shapes(patterns: Any) -> list[tuple[Name, Pattern | Series]]:
    """Checks the argument `patterns`, and lists its shapes with their names."""
    if isinstance(patterns, Pattern):
        return [(patterns.name or patterns.rank, patterns)]
    if isinstance(patterns, Patterns):
        has_names = any(each.name for each in patterns.patterns)
        return [
            (each.name or (str(each.rank) if has_names else each.rank), each)
            for each in patterns.patterns
            if each.significant or each.name
        ]
    if not isinstance(patterns, Mapping):
        raise ValueError(
            f"patterns is a {type(patterns).__name__}: give what find_patterns returns, or a mapping from names to "
            "patterns or examples, such as {'beat': example}."
        )
    found: list[tuple[Name, Pattern | Series]] = []
    are_numbers = all(type(name) is int for name in patterns)
    for name, given in patterns.items():
        is_list = isinstance(given, list | tuple) and not (given and np.ndim(given[0]) < 2 and _is_row(given[0]))
        for each in given if is_list else [given]:
            if isinstance(each, Patterns):
                found += [(name if are_numbers else str(name), own) for _, own in named_shapes(each)]
            else:
                found.append(
                    (name if are_numbers else str(name), each if isinstance(each, Pattern) else _example(name, each))
                )
    return found


def _is_row(item: Any) -> bool:
    """Says whether a list that begins with this is the rows of one example, and not several examples."""
    return item is None or np.isscalar(item) or (isinstance(item, list | tuple) and len(item) < FEWEST_POINTS)


def _example(name: Name, given: Any) -> Series:
    """Reads one example."""
    try:
        recordings = gather(np.asarray(given) if isinstance(given, list | tuple) else given)
    except ValueError as error:
        raise ValueError(f"The example of {name!r} cannot be used. {error}") from None
    [part] = recordings.parts
    if len(part) < FEWEST_POINTS:
        raise ValueError(
            f"The example of {name!r} has {len(part)} rows: give at least {FEWEST_POINTS}. {recordings.hint}".strip()
        )
    return replace(part, values=recordings.window(0, 0, len(part)))


def digest_of(shapes: list[tuple[Name, Pattern | Series]]) -> str:
    """Gives a checksum, for a checkpoint."""
    digest = hashlib.sha256()
    for name, each in shapes:
        digest.update(repr(name).encode() + (each.shape if isinstance(each, Pattern) else each.values).tobytes())
    return digest.hexdigest()[:16]


def template_of(name: Name, given: Pattern | Series, recordings: Recordings, warnings: list[str]) -> Template:
    """Fits a shape to the columns and the rate of a series. It adds to `warnings` whatever it had to guess."""
    try:
        template, query = (
            _of_pattern(name, given, recordings) if isinstance(given, Pattern) else _of_example(name, given, recordings)
        )
    except ValueError as error:
        raise ValueError(f"For {name!r}: {error}") from None
    warnings += [f"For {name!r}: {warning}" for warning in query.warnings]
    return template._replace(weights=template.weights / template.weights.sum())


def _of_example(name: Name, example: Series, recordings: Recordings) -> tuple[Template, Query]:
    """Leaves out the dimensions in which it is flat, or has a gap."""
    with np.errstate(invalid="ignore"):
        query = given_query(recordings, example, None)
        spans = np.ptp(query.values, axis=0)
    if not (is_used := (spans > 0) & (spans < np.inf)).any():
        raise ValueError("The example is flat, or has a gap, in every dimension: cut out another.")
    if len(holed := np.array(query.dims)[~np.isfinite(spans)]):
        warning = f"The example has a gap in {listed(map(recordings.label, holed))}, which takes no part."
        query = query._replace(warnings=(*query.warnings, warning))
    return Template(name, query.values.T, np.array(query.dims), np.ones(len(spans))).within(is_used), query


def _of_pattern(name: Name, pattern: Pattern, recordings: Recordings) -> tuple[Template, Query]:
    """Takes the columns of its names, or else those of its numbers."""
    known, dims, warnings = recordings.names or (), np.array(pattern.dims), []
    if pattern.dim_names and known:
        dims = np.array([known.index(own) if own in known else -1 for own in spelled_as(recordings, pattern.dim_names)])
        if dims.max() < 0:
            raise ValueError(
                f"The pattern is of {listed(pattern.dim_names)}, but the series has {listed(known)}: rename those."
            )
        if missing := [own for own, dim in zip(pattern.dim_names, dims, strict=True) if dim < 0]:
            warnings.append(f"The series lacks {listed(missing)}, so it is judged on the other signals.")
    elif (learnt := len(pattern.arguments["min_std"])) != recordings.dims:
        raise ValueError(
            f"The pattern was learnt in {learnt} columns, but the series has {recordings.dims}: pass the same "
            "columns, or give names to both."
        )
    query = Query(pattern.shape, tuple(dims.tolist()), warnings=tuple(warnings))
    query = at_rate_of(recordings, query, pattern.duration and pattern.duration / pattern.window)
    items, is_plain = pattern.occurrences, not pattern.arguments["normalize"]
    # Format 1 has only distances.
    alike = [
        each.correlation or 1 - (each.distance / len(dims)) ** 2 / (2 * pattern.window) * (not is_plain)
        for each in items
    ]
    poor = float(np.quantile(alike, 0.05))
    logs = np.log([((each.end or 0) - each.start) / pattern.window for each in items])
    template = Template(
        name, query.values.T, dims, -np.log(1 - np.clip(pattern.dim_correlations or 0.5 + 0 * dims, 0.1, 0.99)), True,
        min(ALIKE, max(1 - LEEWAY * (1 - poor), LOOSEST * poor)),
        np.array(pattern.dim_amplitudes) * pattern.least_amplitude / TINY if pattern.least_amplitude else None,
        pattern.shape.mean(axis=0) if is_plain else None, max(USUAL_SPREAD, float(logs.std())),
    )  # fmt: skip
    return template.within(dims >= 0), query


def groups_of(templates: list[Template]) -> list[int]:
    """Numbers the groups that compete for rows: those of one name, and those largely in the same dimensions."""
    groups = list(range(len(templates)))
    for index, one in enumerate(templates):
        for earlier, other in enumerate(templates[:index]):
            _, own, theirs = np.intersect1d(one.dims, other.dims, return_indices=True)
            if one.name == other.name or min(one.weights[own].sum(), other.weights[theirs].sum()) >= SHARED:
                groups = [groups[earlier] if group == groups[index] else group for group in groups]
    return groups
