"""Whether motifs are closer than chance would give. The closest pair of any series is close, even that of noise."""

from itertools import pairwise

import numpy as np

from momenti_gpu.backends.protocol import Backend
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.blas import serial_products
from momenti_gpu.problem.job import Job
from momenti_gpu.tasks.shared.chance import count_places, read_pooled, sampled_chance

STAGES = (4, 16)  # A motif is judged by its closest few dimensions, and by more only if those do not settle it.
BATCH = 256


@serial_products()
def beyond_chance(backend: Backend, job: Job, starts: Array, spanned: list[Array]) -> list[bool]:
    """Judges motifs by their (motifs, 2) starts, and each one's dimensions, the closest first."""
    verdicts, sizes = np.zeros(len(starts), bool), np.array([len(dims) for dims in spanned])
    for fewer, count in pairwise((0, *STAGES)):
        if len(left := np.flatnonzero(~verdicts & (sizes > fewer))):
            verdicts[left] = _judged(backend, job, starts[left], [spanned[index][:count] for index in left])
    return verdicts.tolist()


def _judged(backend: Backend, job: Job, starts: Array, spanned: list[Array]) -> list[bool]:
    """Judges them by all of these dimensions."""
    used = np.unique(np.concatenate(spanned))
    chance, places = sampled_chance(backend, job, used), count_places(backend.summary.live, job.window)
    verdicts, at_once = [], max(1, BATCH // len(used))
    for low in range(0, len(starts), at_once):
        shapes = read_pooled(backend, job, starts[low : low + at_once].ravel(), used).shape
        evidence = chance.evidence(shapes.reshape(-1, 2, *shapes.shape[1:]), np.arange(len(used)))
        for own, dims in zip(evidence, spanned[low : low + at_once], strict=True):
            among = np.searchsorted(used, dims)
            verdicts.append(chance.surprise(own[among], among, 2, places, job.dims) > 0)
    return verdicts
