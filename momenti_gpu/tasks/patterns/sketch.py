"""A sketch: some pieces of the series, pooled and held on the host. Patterns are learnt there, at a bounded cost."""

import numpy as np

from momenti_gpu.backends.units import FARTHEST, Gains, Scan
from momenti_gpu.engine.workspace import Workspace
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Pooling
from momenti_gpu.tasks.shared.chance import GOLDEN

from .job import PatternJob
from .source import EVERY, Background, Source
from .whole import allowed_runs, open_level, values_at

SAMPLE_POINTS = 12_288  # A series that is too long is sampled by so many points,
SAMPLE_PIECES = 6  # in so many pieces.
ROUNDING_ROWS = 8192  # The rounding of the values is judged by so many.


def is_short(job: PatternJob, level: int) -> bool:
    """Says whether the whole series is few enough points at this level to be its own sketch."""
    return job.rows <= job.sketch_points << level


def even_pieces(job: PatternJob, runs: Array, level: int) -> Array:
    """Gives the ranges of rows that stand for the series, evenly spread over those that may be used."""
    if is_short(job, level):
        return np.array([[0, job.rows]])
    side = min(SAMPLE_POINTS, job.sketch_points) // SAMPLE_PIECES << level
    ends = np.unique(runs[:, 2], return_index=True)
    firsts, sizes = runs[ends[1], 0], ends[0] - runs[ends[1], 0]
    share, edges = max(sizes.sum() // SAMPLE_PIECES, side), np.append(0, np.cumsum(sizes))
    lows = np.arange(SAMPLE_PIECES) * share
    lows += ((np.arange(SAMPLE_PIECES) + job.seed % 2**20 + 1) * GOLDEN % 1 * (share - side)).astype(np.int64)
    ranks = np.column_stack([lows, lows + side - 1]).clip(0, edges[-1] - 1)
    owners = edges.searchsorted(ranks, "right") - 1
    return firsts[owners] + ranks - edges[owners] + (0, 1)


class Sketch(Source):
    """Implements `Source`. Its rows are those of its pieces, laid end to end, and each piece is a stretch."""

    def __init__(
        self, job: PatternJob, workspace: Workspace, level: int, wanted: Array, background: Background | None = None
    ) -> None:
        """Reads the parts of the `wanted` ranges of rows that may be used. Without a background it learns its own."""
        runs, pooling = allowed_runs(job, workspace.recordings), Pooling(2**level, tuple(job.stretches))
        self.pieces, points = _usable_pieces(wanted, runs, pooling)
        pooled, backend = open_level(job, workspace, level)
        counts, sizes = np.diff(points)[:, 0], np.diff(self.pieces)[:, 0]
        places = np.arange(counts.sum()) + np.repeat(points[:, 1] - np.cumsum(counts), counts)
        starts = np.minimum(places, pooled.windows - 1)
        values = backend.read(starts)[np.arange(len(places)), :, places - starts].T
        background = background or Background(values, level, _rounding(job, workspace))
        stretches = np.append(0, np.cumsum(sizes))
        super().__init__(job, background, stretches, _runs_in(self.pieces, stretches, runs), workspace)
        self.recordings, self.is_whole = job.recording(self.pieces[:, 0]), is_short(job, level)
        self.min_recordings = job.min_recordings if self.is_whole else 1
        scaled = (values - background.centre[:, None]) / background.scale[:, None]
        self._levels = {level: np.ascontiguousarray(scaled.clip(-FARTHEST, FARTHEST), np.float32)}
        self._dims = np.arange(job.dims)

    def in_series(self, spans: Array) -> Array:
        """Gives spans in the rows of the series."""
        owners = self.stretch_of(spans)
        return spans + (self.pieces[owners, 0] - self.stretches[owners])[:, None]

    def from_series(self, spans: Array) -> Array:
        """Undoes `in_series`, and leaves out the spans that lie in no piece."""
        owners = np.maximum(self.pieces[:, 0].searchsorted(spans.mean(axis=1), "right") - 1, 0)
        is_held = (self.pieces[owners, 0] <= spans[:, 0]) & (spans[:, 1] <= self.pieces[owners, 1])
        return (spans - (self.pieces[owners, 0] - self.stretches[owners])[:, None])[is_held]

    def values(self, level: int) -> Array:
        """Gives (D, points), pooled as `Pooling` defines it."""
        if level not in self._levels:
            finest, pooling = self.background.level, self.pooling(level)
            cuts = self.pooling(finest).holding(pooling.first_rows(np.arange(pooling.points[-1])))
            means = np.add.reduceat(self._levels[finest], cuts, axis=1, dtype=np.float64)
            means /= np.diff(cuts, append=self._levels[finest].shape[1])
            before, after = np.roll(means, 1, axis=1), np.roll(means, -1, axis=1)
            firsts, lasts = pooling.points[:-1], pooling.points[1:] - 1
            before[:, firsts], after[:, lasts] = means[:, firsts], means[:, lasts]
            self._levels[level] = ((before + after) / 4 + means / 2).astype(np.float32)
        return self._levels[level]

    def read(self, spans: Array, points: int, level: int, dims: Array | slice = EVERY) -> Array:
        found = self.host.resampled(
            self.values(level), self.pooling(level), spans.reshape(-1, 2), points, self._dims[dims]
        )
        return found.reshape(spans.shape[:-1] + found.shape[1:])

    def scan(self, unit: Scan, level: int) -> Gains:
        return self.host.scan(self.values(level), unit)


def _usable_pieces(wanted: Array, runs: Array, pooling: Pooling) -> tuple[Array, Array]:
    """Joins ranges that overlap, and cuts them to the runs and to whole points. Returns them in rows and in points."""
    ends, firsts = np.unique(runs[:, 2], return_index=True)
    usable = np.column_stack([runs[firsts, 0], ends])
    wanted = wanted[np.argsort(wanted[:, 0])].clip(0, pooling.stretches[-1])
    reach = np.maximum.accumulate(wanted[:, 1])
    begins = np.append(True, wanted[1:, 0] > reach[:-1])
    joined = np.column_stack([wanted[begins, 0], reach[np.append(begins[1:], True)]])
    pieces = np.concatenate(
        [usable[(usable[:, 1] > low) & (usable[:, 0] < high)].clip(low, high) for low, high in joined]
    )
    points = pooling.points_before(pieces)
    pieces, points = pieces[points[:, 1] > points[:, 0]], points[points[:, 1] > points[:, 0]]
    return np.column_stack([pooling.first_rows(points[:, 0]), pieces[:, 1]]), points


def _runs_in(pieces: Array, stretches: Array, runs: Array) -> Array:
    """Gives the runs of the series in the rows of a sketch."""
    found = [
        runs[runs[:, 1].searchsorted(low, "right") : runs[:, 0].searchsorted(high)].clip(low, high) + first - low
        for (low, high), first in zip(pieces, stretches, strict=False)
    ]
    return np.concatenate(found) if any(map(len, found)) else np.zeros((1, 3), np.int64)


def _rounding(job: PatternJob, workspace: Workspace) -> Array:
    """Gives the least step between two values of each dimension, and 0 where a sample has only one value."""
    rows = np.unique((np.arange(min(ROUNDING_ROWS, 2 * job.rows)) * GOLDEN % 1 * job.rows).astype(np.int64))
    steps = np.diff(np.sort(values_at(job, workspace.recordings, rows), axis=0), axis=0)
    return np.nan_to_num(steps.min(axis=0, where=steps > 0, initial=np.inf), posinf=0)
