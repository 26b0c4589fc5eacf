"""The shape to look for, and the job that goes with it."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from momenti_gpu.io.inputs import gather
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.checks import dimension_list, make_job
from momenti_gpu.problem.job import SMALLEST_STD, TAKES_FLAT, Job
from momenti_gpu.problem.options import Matching
from momenti_gpu.problem.series import Recordings


class Query(NamedTuple):
    """A shape, and how to compare windows with it."""

    values: Array  # (w, d) float64
    dims: tuple[int, ...]  # Each column is for this dimension of the series.
    matching: Matching = Matching()
    least_radius: float = 0.0  # The default radius is never less.
    shifts: Array | float = 0.0  # They bring the values to the series' own origin, where levels matter.
    is_mean: bool = False  # A mean of windows that passed min_std and min_changes need not pass them itself.


def matching_of(arguments: Mapping[str, Any]) -> Matching:
    """Returns the options that a result was found under."""
    return Matching(**{option.name: arguments[option.name] for option in fields(Matching)})


def given_query(recordings: Recordings, pattern: Any, dims: Any) -> Query:
    """Reads an array or a frame. Its columns go to `dims`, or else to those of their names, or else to all."""
    query = gather(np.asarray(pattern) if isinstance(pattern, list) else pattern)
    values = query.window(0, 0, len(query.parts[0]))
    if (
        dims is None
        and query.names
        and recordings.names
        and (set(query.names) & set(recordings.names) or query.dims != recordings.dims)
    ):
        dims = query.names
    chosen = list(range(recordings.dims)) if dims is None else dimension_list(dims, recordings, "The series")
    own = list(range(query.dims))
    if query.dims > len(chosen) and query.names and all(recordings.label(dim) in query.names for dim in chosen):
        own = [query.names.index(recordings.label(dim)) for dim in chosen]
        values = values[:, own]
    if values.shape[1] != len(chosen) or len(set(chosen)) < len(chosen):
        raise ValueError(
            f"The query has {query.dims} column{'s' * (query.dims > 1)} for {len(set(chosen))} dimensions: "
            f"name one dimension for each column with dims (--dims). {query.hint}".strip()
        )
    shifts = [
        float(query.origins.get(query.label(column), 0) - recordings.origins.get(recordings.label(dim), 0))
        for column, dim in zip(own, chosen, strict=True)
    ]
    return Query(values, tuple(chosen), shifts=np.array(shifts))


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
