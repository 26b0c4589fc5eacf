"""Reads the members of sets, and sums what they have in common, by the definition."""

from functools import cache

import numpy as np

from momenti_gpu.backends.members import FLAT, Common, wavelets
from momenti_gpu.backends.units import QUIET_POWER
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Pooling


def resampled(values: Array, pooling: Pooling, spans: Array, points: int, dims: Array) -> Array:
    """Gives (spans, dims, points) float32 of (D, pooled points) values, for (count, 2) spans in rows.

    A span is read in the stretch that holds its middle. Past the ends of that, the last value goes on.
    """
    owners, edges = pooling.edges[1:-1].searchsorted(spans.mean(axis=1), "right")[:, None], pooling.points
    first, size = spans[:, :1] - pooling.edges[owners], np.diff(spans)
    places = first / pooling.rows - 0.5 + size / pooling.rows * ((np.arange(points) + 0.5) / points)
    places = edges[owners] + places.clip(0, edges[owners + 1] - edges[owners] - 1)
    before = places.astype(np.intp)[:, None]
    shares, found = (places[:, None] - before).astype(np.float32), values[dims[:, None], before]
    return found + shares * (values[dims[:, None], before + (shares > 0)] - found)


def common(windows: Array, least_variance: Array, kept_level: float, normalize: bool) -> Common:
    """Sums (sets, members, dims, points) windows. One is flat unless it exceeds its dimension's least variance."""
    sets, _, dims, points = windows.shape
    sums, octaves, shapes = found = Common.empty(sets, dims, points)
    means = windows.mean(axis=-1, dtype=np.float64)
    whole = ~np.isnan(means)
    centred, means = np.where(whole[..., None], windows - means[..., None], 0), np.where(whole, means, 0)
    variances, members = _energy(centred) / points, np.maximum(whole.sum(axis=1), 2)
    variances[variances <= least_variance + FLAT * means**2] = 0
    sums["whole"], sums["size"] = whole.sum(axis=1), variances.sum(axis=1) / members + 1e-30
    sums["apart"] = np.square((means - (means.sum(axis=1) / members)[:, None]) * whole).sum(axis=1)

    sizes = np.where(variances > 0, variances if normalize else sums["size"][:, None], np.inf)
    units = centred / np.sqrt(sizes * points)[..., None]
    summed, (vectors, flags) = units.sum(axis=1), _vectors(points)
    sums["energy"], sums["central"], sums["straight"] = energies(summed)
    sums["own_energy"], shared = _energy(units).sum(axis=1), np.square(summed @ vectors)
    octaves["own_energy"] = np.square(units @ vectors).sum(axis=1) @ flags
    octaves["energy"], octaves["squares"] = shared @ flags, np.square(shared) @ flags

    powers = variances + (kept_level * means) ** 2
    evening = whole * (powers + QUIET_POWER) ** (-0.25 * normalize)
    shapes[:] = np.einsum("skd,skdt->sdt", evening / members[:, None], centred)
    for name, each in (("level", kept_level * means), ("power", evening * powers), ("evening", evening)):
        sums[name] = (evening * each).sum(axis=1) / members
    sums["variance"], sums["roughness"], sums["away"] = _energy(shapes) / points, _energy(np.diff(shapes)), away(shapes)
    return found


def energies(shapes: Array) -> tuple[Array, Array, Array]:
    """Gives the energy of shapes of mean 0: in all, in the middle four fifths, and in a straight line."""
    points = shapes.shape[-1]
    line = np.arange(points) - (points - 1) / 2
    middle = shapes[..., points // 10 : points - points // 10]
    return _energy(shapes), _energy(middle), np.square(shapes @ line) / (line @ line)


def away(shapes: Array) -> Array:
    """Sums the distances of each shape's points from their median."""
    return np.abs(shapes - np.sort(shapes, axis=-1)[..., shapes.shape[-1] // 2, None]).sum(axis=-1)


def _energy(vectors: Array) -> Array:
    """Sums the squares along the last axis."""
    return np.einsum("...t,...t->...", vectors, vectors)


@cache
def _vectors(points: int) -> tuple[Array, Array]:
    """Gives the (points, count) wavelets at norm 1, and the (count, octaves) flags of their octaves."""
    places, counts, _ = wavelets(points)
    vectors = np.array([
        np.arange(points) - (points - 1) / 2,
        *(np.pad(np.repeat([-1.0, 2, -1], side), (first, points - first - 3 * side)) for _, first, side in places),
    ])  # fmt: skip
    return vectors.T / np.linalg.norm(vectors, axis=1), np.eye(len(counts))[[0, *places[:, 0]]]
