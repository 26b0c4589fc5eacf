"""Allowed starts, and the sides of recordings, against the definition with those pairs struck out."""

import time
from dataclasses import replace

import numpy as np
import pytest

from momenti_gpu.engine.driver import Execution
from momenti_gpu.problem.allowed import Allowed
from momenti_gpu.problem.options import Running
from momenti_gpu.tasks.pairs.task import PairsTask
from tests.making import pair_job, walk
from tests.oracle import Oracle

WINDOW = 12
PARTS = np.split(walk(330, 3), [90, 200, 260])
ROWS, STARTS = np.array([[5, 40], [50, 58], [70, 150], [190, 330]]), np.array([[0, 20], [21, 22], [75, 300]])


def search(recordings, job, **running):
    return Execution(PairsTask(recordings, job), Running(**running), time.monotonic()).finish()


@pytest.mark.parametrize("method", ["exact", "lsh"])
@pytest.mark.parametrize("allowed", [Allowed(ROWS), Allowed(starts=STARTS), Allowed(ROWS, STARTS)])
def test_only_allowed_windows_are_used(backend, method, allowed):
    recordings, job = pair_job(PARTS, WINDOW, k=4, method=method, delta=1e-6)
    oracle = Oracle(PARTS, WINDOW)
    rows = np.take(job.offsets, oracle.recording) + oracle.start
    free = oracle.distances(2, 4)
    for ranges, length in ((allowed.rows, WINDOW), (allowed.starts, 1)):
        if ranges is not None:
            inside = np.array([any(first <= row <= end - length for first, end in ranges) for row in rows])
            oracle.counts &= inside & inside[:, None]
    assert oracle.distances(2, 4) != free
    oracle.check(search(replace(recordings, allowed=allowed), job, backend=backend).motifs, 2, 4)


def test_a_checkpoint_is_refused_where_other_windows_are_allowed(tmp_path):
    recordings, job = pair_job(PARTS, WINDOW)
    search(replace(recordings, allowed=Allowed(ROWS)), job, checkpoint=tmp_path / "c")
    for other in (Allowed(), Allowed(ROWS[1:]), Allowed(starts=ROWS)):
        with pytest.raises(ValueError, match="allowed rows was"):
            search(replace(recordings, allowed=other), job, checkpoint=tmp_path / "c")


@pytest.mark.parametrize("method", ["exact", "lsh"])
@pytest.mark.parametrize("sides", [(0, 1), (0, 2), (0, 1, 3)])
def test_only_pairs_from_two_sides_count(backend, method, sides):
    recordings, job = pair_job(PARTS, WINDOW, k=5, across=True, method=method, delta=1e-6)
    oracle, job = Oracle(PARTS, WINDOW, across=True), replace(job, sides=sides)
    side = np.searchsorted(sides, oracle.recording, "right")
    oracle.counts &= side != side[:, None]
    assert job.pairs == oracle.counts.sum()
    oracle.check(search(recordings, job, backend=backend).motifs, 2, 5)
