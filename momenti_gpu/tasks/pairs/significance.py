"""Whether motifs are closer than chance would give. The closest pair of any series is close, even that of noise."""

from collections.abc import Sequence

import numpy as np

from momenti_gpu.backends.protocol import Backend
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job
from momenti_gpu.tasks.chance import count_places, read_pooled, sampled_chance

MOST_DIMS = 16  # of a motif, by which it is judged
BATCH = 256


def beyond_chance(backend: Backend, job: Job, starts: Array, spanned: Sequence[Array]) -> list[bool]:
    """For (motifs, 2) starts, and each motif's dimensions, the closest first."""
    spanned = [dims[:MOST_DIMS] for dims in spanned]
    used = np.unique(np.concatenate(spanned))
    chance, places = sampled_chance(backend, job, used), count_places(backend.summary.live, job.window)
    verdicts, step = [], max(1, BATCH // len(used))
    for low in range(0, len(starts), step):
        shapes = read_pooled(backend, job, starts[low : low + step].ravel(), used).shape
        evidence = chance.evidence(shapes.reshape(-1, 2, *shapes.shape[1:]), np.arange(len(used)))
        for own, dims in zip(evidence, spanned[low : low + step], strict=True):
            among = np.searchsorted(used, dims)
            verdicts.append(chance.surprise(own[among], among, 2, places, job.dims) > 0)
    return verdicts
