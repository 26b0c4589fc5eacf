"""The radius that the data suggests. It cuts the list of matches where a search for patterns would."""

import math

import numpy as np

from momenti_gpu.backends.protocol import Backend
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job
from momenti_gpu.tasks import chance
from momenti_gpu.tasks.chance import Shapes, dot, information

ITSELF = 1e-6  # of a typical distance


def default_radius(backend: Backend, job: Job, query: Array, nearest: Array, typical: float) -> float:
    """From a (d, w) query, and the MATCH records of all separate matches that beat a typical window, closest first.

    It lies between the last match that belongs with the query and the next. Where none does, it takes in the closest.
    """
    if not len(nearest) or typical == 0:
        return 0.0
    distances = np.append(nearest["distance"], typical)
    own = int(distances[0] <= ITSELF * typical)  # the query's own window is no evidence
    last, ends = 0, chance.ladder_ends(len(nearest) - own)
    if len(ends):
        dims, weights = np.arange(job.dims), np.diff(ends, prepend=-1)[:, None]
        usual, shape = chance.sampled_chance(backend, job, dims), Shapes.of(chance.pooled(query)).shape
        windows = chance.read_pooled(backend, job, nearest["start"][own + ends], dims).shape
        told = worths = np.zeros((len(ends), job.dims))
        for whitened in (False, True):  # likeness shows in the outline of some shapes, and in the detail of others
            left, right = (usual.whitened(each, dims) if whitened else each for each in (windows, shape))
            alike, freedom = dot(left, right), usual.freedom(right, dims, whitened)
            means = np.cumsum(alike * weights, axis=0) / (ends + 1)[:, None]
            told = np.maximum(told, freedom * information(means, (ends + 2)[:, None]) / (ends + 1)[:, None])
            worths = np.maximum(worths, freedom * information(alike, 2))
        places, shares = chance.count_places(backend.summary.live, job.window), usual.shares(dims)
        cut, margin = chance.clearest_count(told @ shares, worths @ shares, ends + 2, places)
        last = own + int(ends[cut]) if margin > 0 else 0
    return (
        math.sqrt(max(distances[last], ITSELF * typical) * max(distances[last : last + 2]))
        if distances[last + 1] > distances[last]
        else float(distances[last])
    )
