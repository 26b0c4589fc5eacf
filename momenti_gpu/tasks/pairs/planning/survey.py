"""A small weighted sample of pairs that stands for all of them. It feeds the planner, and is no evidence.

Close pairs are rare but cause nearly all collisions, so they are sampled more often and weigh less.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from momenti_gpu.backends.protocol import Backend
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.blas import serial_products
from momenti_gpu.problem.resources import StopSignal
from momenti_gpu.tasks.pairs import sizes
from momenti_gpu.tasks.pairs.job import PairJob

STRIP_VALUES = 1 << 17
PILOT_DIMS = 64
SURVEY_STREAM = 1 << 40  # no round has this number


@dataclass(frozen=True)
class Survey:
    """The sampled pairs."""

    a: Array
    b: Array
    each: Array  # (pairs, D) exact distances
    weights: Array  # how many pairs of the series each stands for


@serial_products()
def take_survey(job: PairJob, backend: Backend, signal: StopSignal) -> Survey:
    """Samples windows, finds the close pairs among them from a sketch, and computes their distances."""
    live, random = backend.summary.live, np.random.default_rng([job.seed, SURVEY_STREAM])
    size = sizes.sample_windows(job, live)
    if size < 2:
        return Survey(np.empty(0, int), np.empty(0, int), np.empty((0, job.dims)), np.empty(0))
    starts = backend.live_starts(np.sort(random.choice(live, size, replace=False)))
    vectors = random.standard_normal((sizes.SKETCH_VECTORS, job.window))
    sketch = backend.sketch(starts, vectors)
    if not job.normalize:
        sketch -= np.nan_to_num(np.fmin.reduce(sketch, axis=1, keepdims=True))
        sketch /= backend.summary.span
    sketch = np.ascontiguousarray(sketch, np.float32)
    wanted = sizes.sample_pairs(job, size)
    first_partner = np.searchsorted(starts, job.first_partner(starts))

    # Priority sampling (Duffield, Lund and Thorup): keep the pairs with the highest score / uniform.
    kept, cutoff = np.empty((4, 0)), 0.0
    for rows, score in _scores(sketch, random, signal):
        priority = score / (1 - random.random(score.shape, np.float32))
        row, column = np.nonzero((priority > cutoff) & (np.arange(size) >= first_partner[rows, None]))
        kept = np.hstack([kept, [priority[row, column], score[row, column], rows[row], column]])
        if kept.shape[1] > wanted:
            kept = kept[:, np.argpartition(-kept[0], wanted)[: wanted + 1]]
            kept, cutoff = kept[:, :wanted], kept[0, wanted]
    a, b = starts[kept[2].astype(int)], starts[kept[3].astype(int)]
    weights = np.maximum(1, cutoff / kept[1]) * math.comb(live, 2) / math.comb(size, 2)
    return Survey(a, b, backend.distances(a, b), weights)


def _scores(sketch: Array, random: np.random.Generator, signal: StopSignal) -> Iterator[tuple[Array, Array]]:
    """For strips of sampled windows against all: high where one or two dimensions look close, never 0."""
    dims, size, _ = sketch.shape
    energy = np.square(sketch).sum(axis=2, keepdims=True)
    energy[np.isnan(energy)] = 1e30
    sketch, ones = np.nan_to_num(sketch), np.ones_like(energy)
    left, right = np.concatenate([-2 * sketch, energy, ones], 2), np.concatenate([sketch, ones, energy], 2)
    order, step = random.permutation(size), max(8, STRIP_VALUES // size)
    tried = range(0, dims, -(-dims // PILOT_DIMS))
    pilot = np.concatenate([(left[dim, order[:32]] @ right[dim, order[32:288]].T).ravel() for dim in tried])
    pilot = pilot[pilot < 1e29]
    near, typical = np.quantile(pilot, [0.003, 0.5]) if len(pilot) else (1.0, 1.0)
    soft, scales = np.float32(max(near, 1e-3 * typical, 1e-25)), None
    for low in range(0, size, step):
        rows = order[low : low + step]
        one, two = np.zeros((2, len(rows), size), np.float32)
        for dim in range(dims):
            signal.check()
            closeness = np.abs(left[dim, rows] @ right[dim].T)
            closeness += soft
            np.divide(soft, closeness, out=closeness)
            np.maximum(closeness, 1e-6, out=closeness)  # denormals are slow
            closeness *= closeness * closeness
            two += one * closeness
            one += closeness
        one[np.arange(len(rows)), rows] = two[np.arange(len(rows)), rows] = 0
        scales = scales or [np.float32(1 / max(part.mean(), 1e-30)) for part in (one, two)]
        yield rows, 1 + one * scales[0] + two * scales[1]
