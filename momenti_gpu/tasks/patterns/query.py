"""A pattern as something to look for."""

from dataclasses import replace
from typing import Any

from momenti_gpu.problem.checks import dimension_list
from momenti_gpu.problem.series import Recordings
from momenti_gpu.tasks.occurrences.query import Query, at_rate_of, given_query, matching_of, spelled_as

from .job import APART
from .result import Pattern

LEEWAY = 1.1  # new occurrences had no part in the mean, and so lie a little further from it


def pattern_query(recordings: Recordings, pattern: Pattern, dims: Any) -> Query:
    """Its shape, under its own search's options, for `dims`, or else the columns of its names, or else its numbers."""
    if dims is None:
        dims = spelled_as(recordings, pattern.dim_names) if pattern.dim_names and recordings.names else pattern.dims
    query = given_query(recordings, pattern.shape, dimension_list(dims, recordings, "The series"))
    matching = matching_of(pattern.arguments)
    floors = {dim: pattern.arguments["min_std"][own] for dim, own in zip(query.dims, pattern.dims, strict=True)}
    query = query._replace(least_radius=LEEWAY * pattern.occurrences.radius, shifts=0.0, is_mean=True)
    query = at_rate_of(recordings, query, pattern.duration and pattern.duration / pattern.window)
    exclusion = int(APART * len(query.values)) if matching.exclusion is None else matching.exclusion
    return query._replace(matching=replace(matching, min_std=floors, exclusion=exclusion))
