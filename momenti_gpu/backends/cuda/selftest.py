"""Runs the kernels on a small input against the numpy backend, before a device is trusted."""

from collections.abc import Collection
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from momenti_gpu.backends.loading import pooled
from momenti_gpu.backends.numpy import NumpyBackend
from momenti_gpu.backends.protocol import Needs
from momenti_gpu.backends.sampling import Sample
from momenti_gpu.backends.units import (
    Blocks,
    Follow,
    Match,
    Matches,
    Nearest,
    NearestPartners,
    Outcome,
    Plan,
    Round,
    Scan,
    Summaries,
    Terms,
    Thresholds,
    Tile,
)
from momenti_gpu.problem.job import Job, Pooling
from momenti_gpu.problem.resources import Resources, StopSignal

from . import survey
from .backend import CudaBackend
from .device import gpu, source

ROWS = 420
NEEDS = Needs(0, tensoring=2, sweeps=True, capacity=2000, profile_cells=2 * ROWS, scan_starts=ROWS)
# A byte may differ when its product lies within rounding of a bucket's edge. That is rare.
DIFFERING_KEYS = 0.01


def try_transform() -> None:
    """Raises if cuFFT cannot run at all."""
    gpu.Transform(rows := gpu.zeros((2, 32), np.complex64))(rows)
    gpu.download(rows)


def first_difference(number: int, value_type: Any, parts: Collection[str] = source.PARTS) -> str | None:
    """Returns the stage of these parts whose result is wrong, or None."""
    random = np.random.default_rng(0)
    values = np.cumsum(
        np.cumsum(random.standard_normal((ROWS, 3)), axis=0) * 0.2 + random.standard_normal((ROWS, 3)), 0
    )
    values[300:375] = values[20:95] + 0.3 * random.standard_normal((75, 3))
    values[100, 0], values[150:220, 1], values[270, 2] = np.nan, 4.0, 1e7
    values, resources = values.astype(value_type), Resources(1, None, StopSignal())
    needs, recordings = replace(NEEDS, profile_directions=2 * ("sweep" in parts)), [values[:250], values[250:]]
    for window, normalize, include in ((67, True, ()), (12, False, (1,))):
        job = Job((0, 250, ROWS), 3, window, (1, 2), window // 2, (0.0,) * 3, 3, include, normalize, False)
        with closing(CudaBackend(number, job, needs, recordings, resources)) as ours:
            pair = _Pair(job, ours, NumpyBackend(job, needs, recordings, resources))
            for part in parts:
                if part != "pooling" and (stage := getattr(pair, part)(np.random.default_rng(1))):
                    return stage
    if "base" in parts and not _widens(number, value_type, resources):
        return "denormals"
    return "pooling" if "pooling" in parts and not _pools_alike(number, values, resources) else None


def _widens(number: int, value_type: Any, resources: Resources) -> bool:
    """Says whether a device array's denormals arrive. The array before it decides the type in which they are held."""
    tiny, card = np.array([[1e-40], [-3e-44], [2.0]], np.float32), gpu.Card(number)
    job = Job((0, 6), 1, 3, (1,), 1, (0.0,), 0, (), True, False)
    with card.current():
        parts = [np.ones((3, 1), value_type), gpu.upload(tiny, np.float32)]
    with closing(CudaBackend(number, job, Needs(0), parts, resources)) as ours:
        return bool((ours.read(np.array([3])).ravel() == tiny.ravel()).all())


def _pools_alike(number: int, values: Any, resources: Resources) -> bool:
    """Says whether the device makes the same shorter series as the host."""
    pooling = Pooling(4, (0, 250, ROWS))
    job = Job(tuple(pooling.points.tolist()), 3, 2, (1,), 1, (0.0,) * 3, 0, (), True, False, pooling=pooling)
    [expected] = pooled(job, [values], resources.signal)
    with closing(CudaBackend(number, job, Needs(0), [values], resources)) as ours:
        return np.allclose(ours.read(np.arange(job.windows))[..., 0], expected[:-1], 1e-6, equal_nan=True)


def _close(ours: Any, theirs: Any) -> bool:
    """Says whether two arrays are equal within rounding."""
    return np.shape(ours) == np.shape(theirs) and np.allclose(ours, theirs, 1e-9, 1e-6, equal_nan=True)


def _same_pairs(ours: Outcome, theirs: Outcome) -> bool:
    """Says whether two units found the same."""
    return all(
        _close(mine[field], reference[field])
        for mine, reference in zip(ours.found, theirs.found, strict=True)
        for field in ("a", "b", "distance")
    )


def _same_matches(ours: Matches, theirs: Matches) -> bool:
    """Says whether two batches of profiles gave the same."""
    found = zip(ours.found, theirs.found, strict=True)
    return _close(ours.sample, theirs.sample) and all(_close(mine.tolist(), other.tolist()) for mine, other in found)


class _Pair:
    """The device beside the reference. Each part has a method, which returns the first stage that differs."""

    def __init__(self, job: Job, ours: CudaBackend, reference: Any) -> None:
        self.job, self.ours, self.reference = job, ours, reference
        self.ranks = np.arange(0, reference.summary.live, 9)
        self.starts = reference.live_starts(self.ranks)
        # A filter that errs loses pairs only here and there, so the thresholds let through hundreds, from all over.
        a, b = np.random.default_rng(2).choice(self.starts, (2, 600))
        totals = job.totals(reference.distances(a[a != b], b[a != b]), job.n_dims)
        distances = np.outer(np.quantile(totals, 0.015, axis=0, method="lower") * 1.001, [1, 0.2, 1])
        self.thresholds = Thresholds(job.n_dims, np.array([25, 30]), distances, (5, 2000))

    def base(self, random: np.random.Generator) -> str | None:
        """Compares the windows, the planner's sample, and distances."""
        ours, reference, starts = self.ours, self.reference, self.starts
        if not all(_close(value, vars(reference.summary)[name]) for name, value in vars(ours.summary).items()):
            return "window statistics"
        if ours.fingerprint() != reference.fingerprint() or not _close(ours.live_starts(self.ranks), starts):
            return "window statistics"
        sketch = reference.sketch(starts, vectors := random.standard_normal((5, self.job.window)))
        if not _close(ours.sketch(starts, vectors), sketch) or not _close(ours.read(starts), reference.read(starts)):
            return "sampling"
        pairs = len(starts) * (len(starts) - 1) // 2
        sample = Sample(np.tanh(sketch / 20).astype(np.float32), np.arange(len(starts)) + 1, pairs // 2)
        with ours.on_card():
            drawn = survey.draw_pairs(ours.windows.launcher, sample, random)
        if not (
            (drawn.a < drawn.b).all() and len(drawn.a) == sample.wanted and 0.8 < drawn.weights.sum() / pairs < 1.2
        ):
            return "sampling"
        return None if _close(*(each.distances(starts, starts[::-1]) for each in (ours, reference))) else "distances"

    def profiles(self, random: np.random.Generator) -> str | None:
        """Compares distance profiles."""
        job = self.job
        queries, weights = random.standard_normal((2, job.dims, job.window)), np.array([[1, 1, 1], [0, 0.5, 2]])
        batch = Match(queries, weights, range(3, job.windows), 5, np.inf, 1e-9, 7)
        return None if _same_matches(self.ours.run(batch), self.reference.run(batch)) else "distance profiles"

    def scan(self, random: np.random.Generator) -> str | None:
        """Compares where a shape gains, at two lengths."""
        lengths, shapes = np.array([9, 12]), random.standard_normal((2, 2, 12)).astype(np.float32)
        shapes[:, 0, 9:] = 0
        shapes -= (np.arange(12) < lengths[:, None]) * (shapes.sum(axis=2) / lengths)[..., None]
        terms = Terms(*(np.array([0, 0.1, 1e-4, 1, 0.5, 1, 0.2, 0.1, -1])[:, None] * (1, 1.5)))
        runs = np.array([[0, 200, 205], [230, ROWS, ROWS]])
        unit = Scan(
            np.array([0, 2]), shapes, lengths, lengths / 9, lengths / 24, terms, 0.7, True, runs, range(3, 400), 5, 2
        )
        ours, expected = (each.run(unit).gains for each in (self.ours, self.reference))
        return None if len(ours) == len(expected) and np.allclose(ours, expected, atol=1e-3) else "scan"

    def references(self, random: np.random.Generator) -> str | None:
        """Compares how near some queries are to some references."""
        rows, places = random.standard_normal((256, 16), np.float32), np.arange(256, dtype=np.float32)
        queries = Summaries(random.standard_normal(200), 3 * np.arange(37), np.arange(0, 29, 2), 0.01)
        unit = Nearest(queries, places[:37], rows, places, 20)
        return None if np.allclose(self.ours.run(unit), self.reference.run(unit), rtol=1e-4) else "references"

    def rounds(self, random: np.random.Generator) -> str | None:
        """Compares a round with plain bytes, and one with the lattice."""
        if self.job.normalize:
            return self._round(Plan(4, 9.0, 2, 2)) or self._round(Plan(16, 18.0, 2, 2, lattice=True))
        return self._round(Plan(4, 12.0, 1, 2)) or self._round(Plan(8, 24.0, 1, 1, lattice=True))

    def _round(self, plan: Plan) -> str | None:
        """Compares one round. The later stages get the reference's keys, so that they must match exactly."""
        # This tries the screen.
        one_list = Thresholds((2,), self.thresholds.edges, self.thresholds.distances[1:], (2000,))
        unit = Round(plan, (2, 0, 1), (0, 0), one_list if self.job.normalize else self.thresholds)
        keys = self.reference.half_keys(unit)
        with self.ours.on_card():
            own = gpu.download(self.ours.half_keys(unit)).view(np.uint16)
            found = self.ours.collide(unit, gpu.upload(keys.view(np.uint32)[..., 0], np.uint32))
        if (own.ravel() != keys.ravel()).mean() > DIFFERING_KEYS:
            return "hashing"
        expected = self.reference.collide(unit, keys)
        if (found.collisions, found.distances) != (expected.collisions, expected.distances):
            return "sorting and collisions"
        return None if _same_pairs(found, expected) else "verification"

    def sweep(self, random: np.random.Generator) -> str | None:
        """Compares a matrix profile's seeds, and a tile that is swept in each way."""
        job, thresholds, starts, both = self.job, self.thresholds, self.starts, (self.ours, self.reference)
        runs = Follow(starts[:6], starts[::-1][:6], 40, 2, NearestPartners(job.n_dims))
        for backend in both:
            backend.run(runs)
        if not _close(*(backend.nearest.fetch(range(job.windows)).view(np.float64) for backend in both)):
            return "nearest partners"
        if not _close(*(backend.nearest.gather(starts).view(np.float64) for backend in both)):
            return "chosen nearest partners"
        blocks = Blocks(job.window // 10, 8, 2, thresholds.highest[0])
        bundled = blocks._replace(stride=1, batch=64)
        tiles = [
            Tile(range(job.windows), range(job.nearest_diagonal, job.windows), way, thresholds, precise)
            for way, precise in ((None, False), (blocks, False), (bundled, False), (None, True))
        ]
        expected = self.reference.run(tiles[0])
        return None if all(_same_pairs(self.ours.run(tile), expected) for tile in tiles) else "sweep"
