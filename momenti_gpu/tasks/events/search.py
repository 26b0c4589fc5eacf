"""Lets the matches of all templates compete for the rows of one series, and measures the events that win."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from momenti_gpu.engine.workspace import Workspace
from momenti_gpu.problem.arrays import Array, to_host
from momenti_gpu.problem.series import Recordings
from momenti_gpu.tasks.patterns.cover import best_disjoint
from momenti_gpu.tasks.patterns.job import HOST_VALUES, PatternJob
from momenti_gpu.tasks.patterns.source import Background
from momenti_gpu.tasks.patterns.whole import Whole, values_at
from momenti_gpu.tasks.shared.chance import GOLDEN

from .matching import Matcher, Matches
from .templates import Template, groups_of

SAMPLED_ROWS = 1024


class Found(NamedTuple):
    """Events, in the order of their starts. Rows count the recordings laid end to end."""

    spans: Array
    peaks: Array
    correlations: Array
    templates: Array
    groups: Array

    def chosen(self, flags: Array) -> "Found":
        """Keeps only some."""
        return Found(*(each[flags] for each in self))


def whole_of(workspace: Workspace, stretch: float) -> Whole:
    """Makes the workspace's series something to scan."""
    recordings = workspace.recordings
    offsets = (0, *np.cumsum([len(part) for part in recordings.parts]).tolist())
    breaks = (
        first + row
        for first, part in zip(offsets, recordings.parts, strict=False)
        for row in part.breaks
        if 0 < row < len(part)
    )
    job = PatternJob(
        offsets=offsets, dims=recordings.dims, window=2, n_dims=(1,), exclusion=0, min_std=(0.0,) * recordings.dims,
        min_changes=1, include=(), normalize=True, across=False, breaks=tuple(breaks), longest=2, given_exclusion=None,
        k=1, size=None, min_recordings=1, seed=0, given_stretch=stretch,
    )  # fmt: skip
    sample = values_at(job, recordings, (np.arange(SAMPLED_ROWS) * GOLDEN % 1 * job.rows).astype(np.int64))
    with np.errstate(over="ignore", invalid="ignore"):  # The backend refuses values that are too large.
        return Whole(job, Background(sample.T, 0, np.zeros(job.dims)), workspace)


def dead_dims(recordings: Recordings, dims: Array) -> Array:
    """Says which of these dimensions are flat or all gaps throughout."""

    def varies(column: Array) -> bool:
        own = to_host(column)
        return bool(len(own) and np.fmin.reduce(own) < np.fmax.reduce(own))

    columns = ([part.values[:, dim] for part in recordings.parts] for dim in dims.tolist())
    return np.array([not any(varies(own[:: 1 + len(own) // 512]) or varies(own) for own in each) for each in columns])


def matched(whole: Whole, templates: list[Template], searches: int, found: dict[int, Matches]) -> Iterator[None]:
    """Fills `found` with the matches of each template that has room, and yields after each."""
    for index, template in enumerate(templates):
        room = np.max(whole.runs[:, 2] - whole.runs[:, 0], initial=0)
        if len(template.dims) and template.shape.shape[1] <= room * whole.job.stretch:
            found[index] = Matcher(template, whole).matches(whole, searches)
        yield


def winners(whole: Whole, templates: list[Template], matches: dict[int, Matches], stretch: float) -> Found:
    """Gives the matches that gain most together. Neighbours that overlap meet half way, as far as they may shrink."""
    empty = Matches(np.empty((0, 2), np.int64), np.empty((0, 2)), np.empty(0, np.int64), np.empty(0), np.empty(0))
    every = Matches(*map(np.concatenate, zip(empty, *matches.values(), strict=True)))
    owners = np.repeat(list(matches), [len(each.spans) for each in matches.values()]).astype(np.int64)
    groups, is_chosen = np.array(groups_of(templates), np.int64)[owners], np.zeros(len(owners), bool)
    shortest = np.ceil(np.array([each.shape.shape[1] for each in templates]) / stretch).astype(np.int64)[owners]
    for group in np.unique(groups):
        own = np.flatnonzero(groups == group)
        own = own[best_disjoint(whole.host, every.claims[own], every.gains[own])]
        own = own[np.argsort(every.claims[own, 0])]
        is_chosen[own], (starts, ends) = True, every.spans[own].T
        overlaps, room = np.maximum(ends[:-1] - starts[1:], 0), np.maximum(ends - starts - shortest[own], 0) // 2
        every.spans[own[:-1], 1] -= np.minimum(overlaps // 2, room[:-1])
        every.spans[own[1:], 0] += np.minimum(overlaps - overlaps // 2, room[1:])
    found = Found(
        every.spans, every.peaks.clip(every.spans[:, 0], every.spans[:, 1] - 1), every.correlations, owners, groups
    )
    return found.chosen(np.flatnonzero(is_chosen)[np.argsort(every.spans[is_chosen, 0], kind="stable")])


def measures_of(whole: Whole, spans: Array) -> Array:
    """Gives the (3, count, D) mean, least and greatest of each signal in each span. A gap takes no part."""
    lengths, found = np.diff(spans)[:, 0], [np.empty((3, 0, whole.job.dims))]
    cuts = np.flatnonzero(np.diff(np.cumsum(lengths) * whole.job.dims // HOST_VALUES)) + 1
    for own in np.split(np.arange(len(spans)), cuts) if len(spans) else []:
        whole.signal.check()
        firsts = np.cumsum(lengths[own]) - lengths[own]
        rows = np.arange(lengths[own].sum()) + np.repeat(spans[own, 0] - firsts, lengths[own])
        values = values_at(whole.job, whole.workspace.recordings, rows)
        counts = np.add.reduceat(~np.isnan(values), firsts, dtype=np.int64)
        means = np.add.reduceat(np.nan_to_num(values), firsts) / np.where(counts, counts, np.nan)
        found.append(np.array([means, np.fmin.reduceat(values, firsts), np.fmax.reduceat(values, firsts)]))
    return np.concatenate(found, axis=1)
