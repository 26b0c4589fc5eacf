"""The whole series as a source. Its scans are units, and run on the backend."""

from dataclasses import replace

import numpy as np

from momenti_gpu.backends.protocol import Backend, Needs
from momenti_gpu.backends.units import FARTHEST, Gains, Scan
from momenti_gpu.engine.workspace import Workspace
from momenti_gpu.problem.arrays import Array, rows_of
from momenti_gpu.problem.job import Job, Pooling
from momenti_gpu.problem.series import Recordings

from .job import APART, PatternJob
from .source import EVERY, Background, Source

UNIT_STARTS = 1 << 19
UNIT_VALUES = 1 << 22  # A unit's starts times its dimensions are at most so many.
PAIR_CAPACITY = 256  # A round returns at most so many pairs.
CELLS_PER_VALUE = 3000  # All the work on one value costs about as much as so many swept cells.
ROWS_PER_POINT = 8  # A point is read as the mean of at most so many of its rows.


def needs_of(job: PatternJob, points: int, hashes: bool) -> Needs:
    """Says what is asked of a backend that holds so many points."""
    return Needs(
        CELLS_PER_VALUE * job.rows * job.dims, tensoring=int(hashes), capacity=PAIR_CAPACITY,
        scan_starts=min(points, _unit_starts(job)), host_bytes=job.host_bytes,
    )  # fmt: skip


def _unit_starts(job: PatternJob) -> int:
    """Says how many starts one scan has at most."""
    return max(256, min(UNIT_STARTS, UNIT_VALUES // job.dims))


def open_level(
    job: PatternJob, workspace: Workspace, level: int, window: int = 0, of_changes: bool = False
) -> tuple[Job, Backend]:
    """Has the workspace hold the series at a level. With a window, in points, it can hash too."""
    pooling = Pooling(2**level, tuple(job.stretches), of_changes)
    pooled = Job(
        offsets=tuple(pooling.points[np.searchsorted(job.stretches, job.offsets)].tolist()), dims=job.dims,
        window=window or 2, n_dims=job.n_dims[:1] if window else (1,), exclusion=int(APART * window),
        min_std=job.min_std if window and not of_changes else (0.0,) * job.dims,
        min_changes=max(1, bool(window) * job.min_changes >> level),
        include=job.include if window else (), normalize=job.normalize, across=False,
        breaks=tuple(pooling.points[1:-1].tolist()), pooling=pooling if level or of_changes else None,
    )  # fmt: skip
    return pooled, workspace.open(pooled, needs_of(job, pooled.rows, bool(window)))


def allowed_runs(job: PatternJob, recordings: Recordings) -> Array:
    """Gives the runs of rows in which windows may lie, as `Source` has them."""
    rows, starts = recordings.allowed
    ranges = _shared(np.column_stack([job.stretches[:-1], job.stretches[1:]]), rows)
    runs = _shared(ranges, starts)
    return np.column_stack([runs, ranges[ranges[:, 0].searchsorted(runs[:, 0], "right") - 1, 1]])


def _shared(ranges: Array, others: Array | None) -> Array:
    """Gives the parts of some ascending ranges that lie in the others, if there are any."""
    if others is None:
        return ranges
    edges = np.union1d(ranges, others)
    is_in = [each.ravel().searchsorted(edges[:-1], "right") % 2 == 1 for each in (ranges, others)]
    return np.column_stack([edges[:-1], edges[1:]])[is_in[0] & is_in[1]]


def values_at(job: PatternJob, recordings: Recordings, rows: Array, dims: Array | slice = EVERY) -> Array:
    """Reads (..., D) float64 values at any rows, with the recordings laid end to end. Gaps are NaN."""
    flat = rows.ravel()
    if len(recordings.parts) == 1:
        values = np.asarray(rows_of(recordings.parts[0].values, flat)[:, dims], np.float64)
    else:
        owners = job.recording(flat)
        values, order = np.empty((len(flat), len(np.arange(job.dims)[dims]))), np.argsort(owners, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
            part = recordings.parts[owners[own[0]]].values
            values[own] = rows_of(part, flat[own] - job.offsets[owners[own[0]]])[:, dims]
    values[np.isinf(values)] = np.nan
    return values.reshape(*rows.shape, -1)


def values_between(job: PatternJob, recordings: Recordings, places: Array, dims: Array | slice = EVERY) -> Array:
    """Does the same at places that may lie between two rows."""
    before = places.astype(np.int64)
    values, shares = values_at(job, recordings, before, dims), (places - before)[..., None]
    if shares.any():
        values += shares * (values_at(job, recordings, before + (shares[..., 0] > 0), dims) - values)
    return values


class Whole(Source):
    """Implements `Source`, which documents its methods."""

    def __init__(self, job: PatternJob, background: Background, workspace: Workspace) -> None:
        runs = allowed_runs(job, workspace.recordings)
        super().__init__(job, background, np.array(job.stretches), runs, workspace)
        self.workspace, self.compared = workspace, 0

    def read(self, spans: Array, points: int, level: int, dims: Array | slice = EVERY) -> Array:
        each, owners = min(2**level, ROWS_PER_POINT), self.stretch_of(spans)[..., None]
        shares = (np.arange(-each, (points + 1) * each) + 0.5) / (points * each)
        places = spans[..., :1] + (spans[..., 1:] - spans[..., :1]) * shares - 0.5
        places = places.clip(self.stretches[owners], self.stretches[owners + 1] - 1)
        if each == ROWS_PER_POINT:  # Half a row is then too little of a point to matter.
            values = values_at(self.job, self.workspace.recordings, (places + 0.5).astype(np.int64), dims)
        else:
            values = values_between(self.job, self.workspace.recordings, places, dims)
        means = np.einsum("...ped->...dp", values.reshape(*spans.shape[:-1], points + 2, each, -1)) / each
        means = (means[..., :-2] + means[..., 2:]) / 4 + means[..., 1:-1] / 2 if level else means[..., 1:-1]
        scaled = (means - self.background.centre[dims, None]) / self.background.scale[dims, None]
        return np.ascontiguousarray(scaled.clip(-FARTHEST, FARTHEST), np.float32)

    def scan(self, unit: Scan, level: int) -> Gains:
        job, _ = open_level(self.job, self.workspace, level)
        centre, scale = self.background.centre[unit.dims], self.background.scale[unit.dims]
        terms = unit.terms._replace(centre=centre + scale * unit.terms.centre, factor=unit.terms.factor / scale)
        step = max(1, _unit_starts(self.job) // unit.block) * unit.block
        units = (
            replace(unit, terms=terms, starts=range(low, min(low + step, job.rows))) for low in range(0, job.rows, step)
        )
        self.compared += job.rows * len(unit.lengths)
        return Gains.joined(list(self.workspace.outcomes(units)))
