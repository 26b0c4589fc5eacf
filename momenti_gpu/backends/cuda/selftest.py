"""Runs every kernel on a small input against the numpy backend, before a device is trusted."""

from dataclasses import replace
from typing import Any

import numpy as np

from momenti_gpu.backends.loading import pooled
from momenti_gpu.backends.numpy import NumpyBackend
from momenti_gpu.backends.protocol import Needs
from momenti_gpu.backends.units import (
    Blocks,
    Follow,
    Likeness,
    Matches,
    Outcome,
    Plan,
    Profiles,
    Round,
    Thresholds,
    Tile,
)
from momenti_gpu.problem.arrays import as_compared
from momenti_gpu.problem.job import Job, Pooling
from momenti_gpu.problem.resources import Resources, StopSignal

from . import device
from .backend import CudaBackend

ROWS = 420
NEEDS = Needs(0, tensoring=2, sweeps=True, capacity=2000, profile_cells=2 * ROWS, likeness_blocks=ROWS, nearest_sides=2)
# A byte may differ when its product lies within rounding of a bucket's edge. That is rare.
DIFFERING_KEYS = 0.01


def first_difference(value_type: Any) -> str | None:
    """The stage whose result is wrong, or None."""
    random = np.random.default_rng(0)
    values = np.cumsum(
        np.cumsum(random.standard_normal((ROWS, 3)), axis=0) * 0.2 + random.standard_normal((ROWS, 3)), 0
    )
    values[300:345] = values[20:65] + 0.3 * random.standard_normal((45, 3))
    values[100, 0], values[150:200, 1], values[270, 2] = np.nan, 4.0, 1e7
    values = values.astype(value_type)
    for window, normalize, include in ((37, True, ()), (12, False, (1,))):
        job = Job((0, 250, ROWS), 3, window, (1, 2), window // 2, (0.0,) * 3, 3, include, normalize, False)
        parts, resources = [values[:250], values[250:]], Resources(1, None, StopSignal())
        ours = CudaBackend(job, NEEDS, parts, resources)
        try:
            if stage := _compare(job, ours, NumpyBackend(job, NEEDS, parts, resources), random):
                return stage
        finally:
            ours.close()
    return None if _pools_alike(values, resources) else "pooling"


def _pools_alike(values: Any, resources: Resources) -> bool:
    """Whether the device makes the same shorter series as the host."""
    pooling = Pooling(4, (0, 250, ROWS))
    job = Job(tuple(pooling.points.tolist()), 3, 2, (1,), 1, (0.0,) * 3, 0, (), True, False, pooling=pooling)
    ours, [expected] = CudaBackend(job, NEEDS, [values], resources), pooled(job, [values], resources.signal)
    try:
        return np.allclose(ours.read(np.arange(job.windows))[..., 0], expected[:-1], 1e-6, equal_nan=True)
    finally:
        ours.close()


def _close(ours: Any, theirs: Any) -> bool:
    """Whether two arrays are equal within rounding."""
    return np.shape(ours) == np.shape(theirs) and np.allclose(ours, theirs, 1e-9, 1e-6, equal_nan=True)


def _same_pairs(ours: Outcome, theirs: Outcome) -> bool:
    """Whether two units found the same."""
    return all(
        _close(mine[field], reference[field])
        for mine, reference in zip(ours.found, theirs.found, strict=True)
        for field in ("a", "b", "distance")
    )


def _same_matches(ours: Matches, theirs: Matches) -> bool:
    """Whether two batches of profiles gave the same."""
    found = zip(ours.found, theirs.found, strict=True)
    return _close(ours.sample, theirs.sample) and all(_close(mine.tolist(), other.tolist()) for mine, other in found)


def _compare(job: Job, ours: Any, reference: Any, random: np.random.Generator) -> str | None:
    """The first stage in which the two backends differ, or None."""
    if not all(_close(value, vars(reference.summary)[name]) for name, value in vars(ours.summary).items()):
        return "window statistics"
    ranks = np.arange(0, ours.summary.live, 9)
    starts, vectors = reference.live_starts(ranks), random.standard_normal((2, job.window))
    if ours.fingerprint() != reference.fingerprint() or not _close(ours.live_starts(ranks), starts):
        return "window statistics"
    if not _close(ours.sketch(starts, vectors), reference.sketch(starts, vectors)):
        return "sampling"
    if not _close(ours.distances(starts, starts[::-1]), reference.distances(starts, starts[::-1])):
        return "distances"
    if not _close(ours.read(starts), reference.read(starts)):
        return "sampling"
    batch = Profiles(random.standard_normal((2, job.dims, job.window)), range(3, job.windows), 5, np.inf, 1e-9, 7)
    if not _same_matches(ours.run(batch), reference.run(batch)):
        return "distance profiles"
    shapes = np.nan_to_num(as_compared(raw := reference.read(np.array([20, 300, 360])), True)) / job.window**0.5
    like = Likeness(shapes, raw.mean(axis=2), raw.std(axis=2), random.random((3, 3)), 0.1, range(3, job.windows), 5, 9)
    if not np.allclose(ours.run(like).worth, reference.run(like).worth, atol=1e-3):
        return "likeness"

    # A filter that errs loses pairs only here and there, so the thresholds let through hundreds, from all over.
    a, b = random.choice(starts, (2, 600))
    levels = np.quantile(
        job.totals(reference.distances(a[a != b], b[a != b]), job.n_dims), 0.015, axis=0, method="lower"
    )
    thresholds = Thresholds(job.n_dims, np.array([25, 30]), np.outer(levels * 1.001, [1, 0.2, 1]), (5, 2000))
    unit = Round(Plan(4, 1.0 if job.normalize else 12.0, 2 if job.normalize else 1, 2), (2, 0, 1), (0, 0), thresholds)
    keys = reference.half_keys(unit)
    if (device.download(ours.half_keys(unit)).view(np.uint16).ravel() != keys.ravel()).mean() > DIFFERING_KEYS:
        return "hashing"
    found = ours.collide(unit, device.upload(keys.view(np.uint32)[..., 0], np.uint32))
    expected = reference.collide(unit, keys)
    if (found.collisions, found.distances) != (expected.collisions, expected.distances):
        return "sorting and collisions"
    if not _same_pairs(found, expected):
        return "verification"
    runs = Follow(starts[:6], starts[::-1][:6], 20, 2, replace(thresholds, levels=np.full((2, 3), np.inf), floor=0.0))
    for backend in (ours, reference):
        backend.run(runs)
    if not _close(*(backend.nearest.fetch(range(job.windows)).view(np.float64) for backend in (ours, reference))):
        return "nearest partners"
    tiles = [
        Tile(range(job.windows), range(job.nearest_diagonal, job.windows), blocks, thresholds, precise)
        for blocks, precise in ((None, False), (Blocks(job.window // 10, 8, 2, levels[0]), False), (None, True))
    ]
    expected = reference.run(tiles[0])
    return None if all(_same_pairs(ours.run(tile), expected) for tile in tiles) else "sweep"
