"""The nearest earlier partners of many new windows at once, by the sweep of any backend.

The sweep finds later partners for a range of windows on a range of diagonals. So the rows are reversed in time, which
changes no distance: the new windows then come first, and their earlier partners after them.
"""

import time
from dataclasses import replace

import numpy as np

from momenti_gpu.backends.units import NearestPartners, Tile, tile_side
from momenti_gpu.engine.workspace import Workspace
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.options import Running
from momenti_gpu.problem.series import Recordings, Series
from momenti_gpu.tasks.shared.neighbours import Neighbours


def swept(job: Job, rows: Array, count: int, lags: int, last_lags: Array, running: Running) -> tuple[Array, Array]:
    """Gives the (lists, count) distances of the last so many windows, and how far back their partners lie, or 0."""
    job, shape = replace(job, offsets=(0, len(rows))), (len(job.n_dims), count)
    diagonals, side = range(job.exclusion + 1, min(lags + 1, job.windows)), tile_side(job)
    if not diagonals:
        return np.full(shape, np.inf), np.zeros(shape, np.int64)
    workspace = Workspace(Recordings([Series(rows[::-1])]), running, time.monotonic())
    try:
        neighbours = Neighbours(job, 2, 0, workspace)
        backend, layout = neighbours.backend, neighbours.layout
        wanted = np.zeros((shape[0], 2, job.windows), np.int64)  # An entry of 0 needs no partner.
        wanted[:, 0, :count] = np.iinfo(np.int64).max
        backend.nearest.lower(0, wanted)
        if backend.summary.live > 1:
            if len(seeds := np.unique(last_lags[(last_lags >= diagonals.start) & (last_lags < diagonals.stop)])):
                neighbours.follow(0 * seeds, seeds, count)
            precise = False
            for top in range(0, count, side):
                for low in range(diagonals.start, min(diagonals.stop, job.windows - top), side):
                    own = (
                        range(top, min(top + side, count)),
                        range(low, min(low + side, diagonals.stop, job.windows - top)),
                    )
                    backend.run(Tile(*own, None, NearestPartners(job.n_dims), precise))
                    precise = neighbours.needs_precision(neighbours.typical())
        partners, distances = layout.partners(neighbours.entries(range(count))[:, 0]), np.full(shape, np.inf)
        for row, own_partners in enumerate(partners):
            if len(found := np.flatnonzero(own_partners >= 0)):
                distances[row, found] = job.totals(backend.distances(found, own_partners[found]), job.n_dims)[:, row]
    finally:
        workspace.close()
    return distances[:, ::-1], np.where(partners < 0, 0, partners - np.arange(count))[:, ::-1]
