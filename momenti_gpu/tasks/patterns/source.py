"""What sets are read from and looked for in: the whole series, or a sketch of it.

A *span* is (start, end) in rows. A window is compared as a few dozen *points*, each of 2 ** *level* rows.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache

import numpy as np

from momenti_gpu.backends.units import Gains, Scan
from momenti_gpu.engine.workspace import Workspace
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Pooling

from .job import PatternJob

FEWEST_POINTS = 24  # A window of that many rows or more has from so many points to twice as many.
PEAKED = 0.1  # A dimension is mostly at rest if half of its values lie within so many deviations.
SLOWEST = 400  # A swing of more points than this hardly shows in a window that has lost its level.
EVERY = slice(None)
OVERLAP_LAG = 4  # Dimensions are compared by their changes over so many points, which a drift does not sway.


def level_of(length: float) -> int:
    """Says at which level windows of this length are compared."""
    return max(0, int(math.log2(max(length, 1) / FEWEST_POINTS)))


def moved(spans: Array, ends: Array | tuple[float, float]) -> Array:
    """Moves the start and the end of each span by these shares of its own length."""
    return spans + (spans[..., 1:] - spans[..., :1]) * np.asarray(ends)


def spread(items: Array, most: int) -> Array:
    """Picks at most so many, evenly from the first to the last."""
    return items if len(items) <= most else items[np.arange(most) * (len(items) - 1) // (most - 1)]


def without_gaps(values: Array) -> Array:
    """Makes zeros of NaN, in place."""
    np.copyto(values, 0, where=np.isnan(values))
    return values


def less_mean(values: Array) -> Array:
    """Takes away the mean along the last axis. On short ones this is quicker than `mean`."""
    return values - (np.einsum("...t->...", values) / values.shape[-1])[..., None]


def nearest_runs(runs: Array, starts: Array) -> Array:
    """Gives for each start the run whose own starts are nearest to it."""
    before = np.maximum(runs[:, 0].searchsorted(starts, "right") - 1, 0)
    after = np.minimum(before + 1, len(runs) - 1)
    return runs[np.where(runs[after, 0] - starts < starts - runs[before, 1] + 1, after, before)]


class Background:
    """What each dimension is usually like. A source gives its values less `centre`, and over `scale`."""

    def __init__(self, values: Array, level: int, rounding: Array) -> None:
        """Learns from (D, points) at this level. `rounding` is the least step between two values of a dimension."""
        present = ~np.isnan(values)
        counts, ordered = np.maximum(present.sum(axis=1), 1), np.sort(values, axis=1)
        middle = np.nan_to_num(ordered[np.arange(len(values)), (counts - 1) // 2])
        apart = np.where(present, values - middle[:, None], 0)
        mean = apart.sum(axis=1) / counts
        apart -= mean[:, None] * present
        deviation = np.sqrt(np.square(apart).sum(axis=1) / counts)
        # Beside a wild reading, the deviation would leave float32 no digits for all the others.
        usual = np.sort(np.abs(np.nan_to_num(values - middle[:, None])), axis=1)[:, int(0.99 * (values.shape[1] - 1))]
        is_wild = (usual > 0) & (deviation > 1000 * usual)
        self.centre = np.where(is_wild, middle, middle + mean)
        self.scale = np.where(is_wild, usual, np.where(deviation > 0, deviation, 1))
        self.is_peaked = np.median(np.abs(np.nan_to_num(values - middle[:, None])), axis=1) < PEAKED * deviation
        self.rounding_noise = np.minimum(rounding / self.scale, 1) ** 2 / 12
        self.level, self._scaled = level, (apart / np.where(deviation > 0, deviation, 1)[:, None]).astype(np.float32)
        # These are the rows to an independent value.
        self.memory = cache(lambda wanted, keeps_level: 2**wanted * _memory(self._pooled(wanted), keeps_level))
        self.overlap = cache(lambda wanted: _overlap(self._pooled(wanted)))

    def _pooled(self, level: int) -> Array:
        """Gives (D, points) means at a level. Too few would say nothing, so the last is then repeated."""
        pool, points = 2 ** max(level - self.level, 0), self._scaled.shape[1]
        cuts = np.arange(0, points, pool)
        means = np.add.reduceat(self._scaled, cuts, axis=1) / np.float32(pool)
        return np.pad(means, ((0, 0), (0, max(0, 2 * OVERLAP_LAG - len(cuts)))), "edge")


def _memory(values: Array, keeps_level: bool) -> Array:
    """Sums the squares of each dimension's autocorrelation, as far as their first minimum on either side."""
    points = values.shape[1]
    shown = 1 if keeps_level else 1 - 1 / (1 + (SLOWEST * np.fft.rfftfreq(2 * points)) ** 2)
    covariances = np.fft.irfft(np.abs(np.fft.rfft(values, 2 * points)) ** 2 * shown)[:, : max(2, points // 8)]
    squares = np.square(covariances / (covariances[:, :1] + 1e-30))
    has_risen = np.maximum.accumulate(np.diff(squares) > 0, axis=1)
    return 1 + 2 * (squares[:, 1:] * ~has_risen).sum(axis=1)


def _overlap(means: Array) -> Array:
    """Gives the (D, D) squared correlations between the dimensions."""
    changes = means[:, OVERLAP_LAG:] - means[:, :-OVERLAP_LAG]
    changes /= np.linalg.norm(changes, axis=1, keepdims=True) + 1e-30
    squares: Array = np.square(changes @ changes.T)
    np.fill_diagonal(squares, 1)
    return squares


class Source(ABC):
    """Its `runs` are (count, 3) rows: a window may start from the first to before the second, and end by the third."""

    def __init__(
        self, job: PatternJob, background: Background, stretches: Array, runs: Array, workspace: Workspace
    ) -> None:
        self.job, self.background, self.stretches, self.runs = job, background, stretches, runs
        self.signal, self.host = workspace.signal, workspace.host
        self.settings: dict[int, Array] = {}  # score.py keeps those of each level here.
        self.rows = int(stretches[-1])
        self.recordings = job.recording(stretches[:-1])  # Each stretch lies in this one.
        self.min_recordings = job.min_recordings
        self.has_set_starts = bool((runs[:, 1] < runs[:, 2]).any())
        self.runs_at: Callable[[int], Array] = cache(self._pooled_runs)
        self.pooling: Callable[[int], Pooling] = cache(lambda level: Pooling(2**level, tuple(stretches.tolist())))

    def _pooled_runs(self, level: int) -> Array:
        """Gives the runs in points. A window may start at the points on either side of a row at which it may."""
        pooling = self.pooling(level)
        return np.column_stack(
            [pooling.holding(self.runs[:, 0]), pooling.points_before(self.runs[:, 1:]) + np.array([level > 0, 0])]
        )

    @abstractmethod
    def read(self, spans: Array, points: int, level: int, dims: Array | slice = EVERY) -> Array:
        """Gives (..., dims, points) float32 for (..., 2) spans. Past the ends of a stretch its last value goes on."""

    @abstractmethod
    def scan(self, unit: Scan, level: int) -> Gains:
        """Runs a unit whose starts are all its points, and whose terms are for values as `read` gives them."""

    def level_of(self, length: float) -> int:
        """Gives the level for a length, and none finer than the source has."""
        return max(level_of(length), self.background.level)

    def stretch_of(self, spans: Array) -> Array:
        """Says which stretch holds the middle of each span."""
        return self.stretches[1:-1].searchsorted((spans[..., 0] + spans[..., 1]) / 2, "right")

    def inside(self, spans: Array, overhang: float) -> Array:
        """Rounds spans and cuts them to their stretches. Those that lose over this share at an end are left out."""
        spans, owners = np.rint(spans).astype(np.int64), self.stretch_of(spans)
        limits = np.column_stack([self.stretches[owners], self.stretches[owners + 1]])
        cut = np.minimum(np.maximum(spans, limits[:, :1]), limits[:, 1:])
        return cut[(np.abs(cut - spans).max(axis=1) <= overhang * np.diff(spans)[:, 0]) & (np.diff(cut)[:, 0] > 2)]
