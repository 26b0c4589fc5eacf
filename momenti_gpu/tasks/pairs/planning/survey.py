"""A small weighted sample of pairs that stands for all of them. It feeds the planner, and is no evidence.

Close pairs are rare but cause nearly all collisions, so they are sampled more often and weigh less.
"""

import math
from dataclasses import dataclass

import numpy as np

from momenti_gpu.backends.protocol import Backend
from momenti_gpu.backends.sampling import Sample
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.blas import serial_products
from momenti_gpu.tasks.pairs import sizes
from momenti_gpu.tasks.pairs.job import PairJob

SURVEY_STREAM = 1 << 40  # No round has this number.


@dataclass(frozen=True)
class Survey:
    """The sampled pairs."""

    a: Array
    b: Array
    each: Array  # These are the (pairs, D) exact distances.
    weights: Array  # Each stands for so many pairs of the series.


@serial_products()
def take_survey(job: PairJob, backend: Backend) -> Survey:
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
    first_partners = np.searchsorted(starts, job.first_partner(starts))
    sample = Sample(np.ascontiguousarray(sketch, np.float32), first_partners, sizes.sample_pairs(job, size))
    drawn = backend.draw_pairs(sample, random)
    a, b = starts[drawn.a], starts[drawn.b]
    return Survey(a, b, backend.distances(a, b), drawn.weights * math.comb(live, 2) / math.comb(size, 2))
