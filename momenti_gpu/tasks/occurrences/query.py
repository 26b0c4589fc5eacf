"""The shape to look for, and the job that goes with it."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from momenti_gpu.io.inputs import gather
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.checks import dimension_list, make_job
from momenti_gpu.problem.job import SMALLEST_STD, TAKES_FLAT, Job
from momenti_gpu.problem.options import Matching
from momenti_gpu.problem.series import Recordings, is_same_step
from momenti_gpu.system.advice import either


class Query(NamedTuple):
    """A shape, and how to compare windows with it."""

    values: Array  # (w, d) float64
    dims: tuple[int, ...]  # Each column is for this dimension of the series.
    matching: Matching = Matching()
    least_radius: float = 0.0  # The default radius is never less.
    shifts: Array | float = 0.0  # They bring the values to the series' own origin, where levels matter.
    is_mean: bool = False  # A mean of windows that passed min_std and min_changes need not pass them itself.
    warnings: tuple[str, ...] = ()


def matching_of(arguments: Mapping[str, Any]) -> Matching:
    """Returns the options that a result was found under."""
    return Matching(**{option.name: arguments[option.name] for option in fields(Matching)})


def given_query(recordings: Recordings, pattern: Any, dims: Any) -> Query:
    """Reads an array or a frame. Its columns go to `dims`, or else to those of their names, or else to all."""
    if isinstance(pattern, Mapping) or (
        isinstance(pattern, list | tuple)
        and any(np.ndim(each) > 1 or np.size(each) != np.size(pattern[0]) for each in pattern)
    ):
        raise ValueError("The query is several shapes: look for one at a time, or pass them all to find_events.")
    query, warnings = gather(np.asarray(pattern) if isinstance(pattern, list) else pattern), []
    values, names = query.window(0, 0, len(query.parts[0])), spelled_as(recordings, query.names)
    if dims is None and names and recordings.names:
        if set(names) & set(recordings.names) or query.dims != recordings.dims:
            dims = names
        else:
            pairs = ", ".join(
                f"{own!r} with {other!r}" for own, other in zip(names[:6], recordings.names, strict=False)
            )
            warnings.append(
                f"No name of the query's columns is in the series, so they were paired in order: {pairs}. "
                "If that is wrong, rename them, or give dims (--dims)."
            )
    chosen = list(range(recordings.dims)) if dims is None else dimension_list(dims, recordings, "The series")
    own = list(range(query.dims))
    if query.dims > len(chosen) and names and all(recordings.label(dim) in names for dim in chosen):
        own = [names.index(recordings.label(dim)) for dim in chosen]
        values = values[:, own]
    if values.shape[1] != len(chosen) or len(set(chosen)) < len(chosen):
        raise ValueError(
            f"The query has {query.dims} column{'s' * (query.dims > 1)} for {len(set(chosen))} dimensions: "
            f"name one dimension for each column with {either('dims', '--dims')}. {query.hint}".strip()
        )
    shifts = [
        float(query.origins.get(query.label(column), 0) - recordings.origins.get(recordings.label(dim), 0))
        for column, dim in zip(own, chosen, strict=True)
    ]
    found = Query(values, tuple(chosen), shifts=np.array(shifts), warnings=tuple(warnings))
    return at_rate_of(recordings, found, query.parts[0].step)


def spelled_as(recordings: Recordings, names: Sequence[str] | None) -> list[str]:
    """Gives names as the series spells them, where they differ from one of its own only in letter case."""
    known = recordings.names or ()
    alike = ([own for own in known if own.casefold() == name.casefold()] for name in names or ())
    return [own[0] if len(own) == 1 else name for name, own in zip(names or (), alike, strict=True)]


def at_rate_of(recordings: Recordings, query: Query, step: float | None) -> Query:
    """Resamples a query whose rows are so many seconds apart, where those of the series are not."""
    wanted = recordings.parts[0].step if step else None
    if not (step and wanted) or is_same_step(step, wanted):
        return query
    rows = round(len(query.values) * step / wanted)
    if not 3 <= rows <= max(map(len, recordings.parts)):
        raise ValueError(
            f"The query has a row every {step:g} s and the series every {wanted:g} s, so at the series' rate it would "
            f"be {rows:,} rows long: check the times of both."
        )
    warning = (
        f"The query was resampled from a step of {step:g} s to the series' {wanted:g} s, and now has {rows:,} rows."
    )
    radius = query.least_radius * (rows / len(query.values)) ** 0.5
    values = resampled(query.values.T, rows).T
    return query._replace(values=values, least_radius=radius, warnings=(*query.warnings, warning))


def resampled(shape: Array, rows: int) -> Array:
    """Gives a (d, w) shape so many rows: by straight lines where those are more, and else by means."""
    count = shape.shape[1]
    if rows >= count:
        places = (np.arange(rows) + 0.5) * count / rows - 0.5
        return np.array([np.interp(places, np.arange(count), own) for own in shape])
    sums = np.cumsum(np.pad(shape - shape[:, :1], ((0, 0), (1, 0))), axis=1)
    edges = [np.interp(np.linspace(0, count, rows + 1), np.arange(count + 1), own) for own in sums]
    return shape[:, :1] + np.diff(edges) * rows / count


def overruled(query: Query, recordings: Recordings, given: Matching) -> Query:
    """Puts the options that the caller gave in place of the query's own. Those not given are None."""
    options: dict[str, Any] = dict(vars(given))
    floors = options["min_std"]
    if np.ndim(floors) == 1 and len(floors) == len(query.dims) < recordings.dims:
        options["min_std"] = dict(zip(query.dims, floors, strict=True))
    changes = {name: value for name, value in options.items() if value is not None}
    matching = replace(query.matching, **changes)
    return query._replace(matching=matching, values=query.values + query.shifts * (not matching.normalize))


def query_job(recordings: Recordings, query: Query) -> Job:
    """Returns a job that reads only the query's dimensions. Refuses a query that could match nothing."""
    job = make_job(recordings, len(query.values), query.matching, n_dims=1)
    if job.window > max(map(len, recordings.parts)):
        raise ValueError(
            f"The query has {job.window:,} rows, more than any recording: shorten it. {recordings.hint}".strip()
        )
    floors = []
    for dim, column in zip(query.dims, query.values.T, strict=True):
        is_plateau = not (job.normalize or job.min_changes or job.min_std[dim]) and (column == column[0]).all()
        floors.append(TAKES_FLAT if is_plateau else job.min_std[dim])
        if not query.is_mean and not (
            (np.abs(column) <= job.largest_value).all()
            and (is_plateau or (column - column[0]).std() > max(job.min_std[dim], SMALLEST_STD))
            and np.count_nonzero(np.diff(column)) >= job.min_changes
        ):
            raise ValueError(
                f"The query is unusable in dimension {recordings.label(dim)}: it has a gap, is flat, or falls under "
                "min_std or min_changes. Choose another stretch, or leave that dimension out. A flat query needs "
                "normalize=False and min_changes=0."
            )
    return replace(job, dims=len(floors), n_dims=(len(floors),), min_std=tuple(floors), columns=query.dims)
