"""How alike windows are by chance, and so how much it means when some are more alike than that.

Two smooth windows correlate well by luck, as each has few *degrees of freedom*: ways in which it could have differed.
A sample of the series' windows says how many. Information is in nats, so that it can be set against the logarithm of
the number of places that were tried. docs/searches.md has the method.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.protocol import Backend
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job

MOST_POINTS = 80  # A window is pooled to at most so many.
FEW_WINDOWS = 128  # The sample is so small where it only judges what was found by other means.
WHITENING_FLOOR = 0.01  # Directions that hold a smaller share of a window's energy are not raised to full size.
PRIOR_WINDOWS = 2  # A random walk counts as so many windows of the sample, for dimensions that are seldom usable.
SHIFTS_PER_WINDOW = 8  # So many shifts can be told apart.
EVIDENCE_MARGIN = 6.0  # One search in a few hundred has so many nats of luck beyond the usual.
EVIDENCE_SOFTENING = 0.002  # Differences under this share of a window's energy no longer count.
READ_VALUES = 1 << 18
GOLDEN = (math.sqrt(5) - 1) / 2


class Shapes(NamedTuple):
    """Windows, taken apart. Leading axes are free, and the last is the dimension."""

    shape: Array  # It is (..., D, points), of mean 0 and norm 1, and all 0 where the window is unusable.
    level: Array  # It is the mean, in each dimension.
    scale: Array  # It is the deviation, and 0 where unusable.

    @classmethod
    def of(cls, values: Array, min_std: Array | float = 0.0) -> "Shapes":
        """Makes them from (..., D, points) values."""
        centred, points = values - values[..., :1], values.shape[-1]
        shift = centred @ np.full(points, 1 / points)
        centred -= shift[..., None]
        scale = np.sqrt(dot(centred, centred) / points)
        usable = scale > min_std
        centred *= 1 / np.where(usable, scale * math.sqrt(points), np.inf)[..., None]
        shape = centred.astype(np.float32)
        if not usable.all():  # Gaps have left NaN.
            shape[~usable] = 0
        return cls(shape, np.where(usable, values[..., 0] + shift, 0), np.where(usable, scale, 0))


def dot(left: Array, right: Array) -> Array:
    """Multiplies along the last axis."""
    return np.einsum("...t,...t->...", left, right)


def unit(vectors: Array) -> Array:
    """Scales to norm 1 along the last axis. Zeros stay zeros."""
    return vectors / np.sqrt(dot(vectors, vectors) + 1e-30)[..., None]


def agreement(shapes: Array, count: Array | int) -> Array:
    """Returns the mean correlation between any two of so many shapes of norm 1, from their sum."""
    return (dot(shapes, shapes) - count) / np.maximum(count * (np.asarray(count) - 1), 1)


def information(correlation: Array, count: Array | float) -> Array:
    """Gives what so many normal values with this mean correlation tell of each other."""
    softened = np.minimum(np.fmax(correlation, 0), 1) / math.sqrt(1 + EVIDENCE_SOFTENING)
    return -((count - 1) * np.log1p(-softened) + np.log1p((count - 1) * softened)) / 2


def pool_for(window: int) -> int:
    """Returns the rows to a point, at which windows of this length are compared."""
    return -(-window // MOST_POINTS)


class Chance:
    """What the windows of one length are usually like, in each dimension."""

    def __init__(self, sample: Shapes) -> None:
        """Learns from (windows, D) shapes that are spread over the series."""
        shapes, usable = sample.shape.swapaxes(0, 1), sample.scale > 0
        points, counts = shapes.shape[-1], usable.sum(axis=0)[:, None, None]
        covariance = (shapes.swapaxes(1, 2) @ shapes + PRIOR_WINDOWS * _walk_covariance(points)) / (
            counts + PRIOR_WINDOWS
        )
        self.covariance = covariance.astype(np.float32)
        # Each point, less what the earlier ones predict of it, over the size of that error.
        factor = np.linalg.cholesky(covariance + WHITENING_FLOOR * np.eye(points))
        self.whitener = np.ascontiguousarray(np.linalg.inv(factor).swapaxes(1, 2), np.float32)
        white = unit(shapes @ self.whitener)
        self.white_covariance = (white.swapaxes(1, 2) @ white + PRIOR_WINDOWS * self.covariance) / (
            counts + PRIOR_WINDOWS
        )
        # Dimensions that copy each other rise and fall together in how well any two windows match.
        half = shapes.shape[1] // 2
        matches = np.hstack([dot(shapes, np.roll(shapes, half + half * shift // 5, axis=1)) for shift in range(4)])
        self.overlap = np.maximum(np.square(unit(matches) @ unit(matches).T), np.eye(len(shapes)))

    def whitened(self, shapes: Array, dims: Array) -> Array:
        """Turns down the slow swings that all windows have, so that detail counts."""
        return unit(_times(shapes, self.whitener[dims]))

    def freedom(self, shapes: Array, dims: Array, whitened: bool = False) -> Array:
        """Counts the degrees of freedom of shapes of norm 1. A spike has few, however unusual it is."""
        covariance = (self.white_covariance if whitened else self.covariance)[dims]
        squares = np.square(shapes)
        share = np.maximum(dot(_times(shapes, covariance), shapes), dot(squares, squares))
        return np.where(share > 0, 1 / np.maximum(share, 1e-9), 0)

    def shares(self, dims: Array) -> Array:
        """Says how much each of these dimensions counts beside the others: 1/2 each for two copies of one signal."""
        return 1 / self.overlap[np.ix_(dims, dims)].sum(axis=1)

    def evidence(self, shapes: Array, dims: Array) -> Array:
        """Gives what (..., count, dims, points) shapes tell of each other in each dimension, beyond the spectrum."""
        white, count = self.whitened(shapes, dims), shapes.shape[-3]
        # One degree is lost to the norm. So a sine, which has two, tells no more than its phase.
        freedom = np.maximum(self.freedom(white, dims, whitened=True).mean(axis=-2) - 1, 0)
        return freedom * information(agreement(white.sum(axis=-3), count), count)

    def surprise(self, evidence: Array, dims: Array, count: int, places: float, total_dims: int) -> float:
        """Returns a set's evidence, less the luck that a search among so many places and dimensions can count on.

        Above 0, the set is beyond chance.
        """
        ways = math.lgamma(total_dims + 1) - math.lgamma(len(dims) + 1) - math.lgamma(total_dims - len(dims) + 1)
        luck = count * math.log(max(places, count)) - math.lgamma(count + 1) + ways
        return float(evidence @ self.shares(dims)) - luck - EVIDENCE_MARGIN


def count_places(live: int, window: int) -> float:
    """Says how many different windows there are to try, among so many live starts."""
    return SHIFTS_PER_WINDOW * max(1, live / window)


def read_pooled(backend: Backend, job: Job, starts: Array, dims: Array) -> Shapes:
    """Reads (starts, dims) windows of a job that has no pooling of its own, each pooled by itself."""
    at_once = max(1, READ_VALUES // (job.dims * job.window))
    pieces = [pooled(backend.read(starts[low : low + at_once], dims)) for low in range(0, len(starts), at_once)]
    return Shapes.of(np.concatenate(pieces))


def pooled(windows: Array) -> Array:
    """Pools along the last axis, as `Pooling` does with a stretch. Rows past the last whole block are left out."""
    if (pool := pool_for(windows.shape[-1])) == 1:
        return windows
    points = windows.shape[-1] // pool
    with np.errstate(invalid="ignore"):
        means = windows[..., : points * pool].reshape(*windows.shape[:-1], points, pool).sum(axis=-1) / pool
        beside = np.concatenate([means[..., :1], means, means[..., -1:]], axis=-1)
        return (beside[..., :-2] + beside[..., 2:]) / 4 + means / 2


def sampled_chance(backend: Backend, job: Job, dims: Array) -> Chance:
    """Measures chance for a job that has no pooling of its own, in these dimensions, which it numbers from 0."""
    live = backend.summary.live
    count = min(live, int(np.clip(READ_VALUES // (len(dims) * MOST_POINTS), FEW_WINDOWS // 4, FEW_WINDOWS)))
    # Starts that are evenly spaced could fall in with a period.
    ranks = np.sort((np.arange(count) * GOLDEN % 1 * live).astype(np.int64))
    return Chance(read_pooled(backend, job, backend.live_starts(ranks), dims))


@cache
def _walk_covariance(points: int) -> Array:
    """Gives the covariance of the windows of a random walk, at norm 1."""
    steps = np.tri(points) - np.tri(points).mean(axis=0)
    return steps @ steps.T / np.square(steps).sum()


def _times(vectors: Array, matrices: Array) -> Array:
    """Multiplies each dimension's (..., dims, points) vectors by its own matrix."""
    flat = vectors.reshape(-1, *vectors.shape[-2:]).swapaxes(0, 1)
    return (flat @ matrices).swapaxes(0, 1).reshape(vectors.shape)
