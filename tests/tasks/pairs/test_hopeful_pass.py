"""A first pass at a low threshold changes the time, and never the answer."""

import math

import numpy as np
import pytest
from scipy.signal import lfilter

from momenti_gpu import find_motifs
from momenti_gpu.backends.cpu import CpuBackend
from momenti_gpu.backends.units import Tile
from momenti_gpu.tasks.pairs.planning import planner
from tests.making import answer, walk

VALUES = walk(30_000, 2)
JOB = {"window": 50, "n_dims": 2, "backend": "cpu"}


@pytest.fixture
def tiles(monkeypatch):
    """Lists the threshold and the area of each unit of the sweep. The search is stopped once it has `most`."""
    run = CpuBackend.run
    find_motifs(VALUES[:200], **JOB)

    def listing(backend, unit):
        if isinstance(unit, Tile) and len(listing.seen) == listing.most:
            backend.workers.signal.stop()
        outcome = run(backend, unit)
        if isinstance(unit, Tile):
            listing.seen.append((unit.goal.distances.max(), len(unit.rows) * len(unit.diagonals)))
        return outcome

    listing.seen, listing.most = [], math.inf
    monkeypatch.setattr(CpuBackend, "run", listing)
    return listing


@pytest.mark.parametrize(("share", "passes"), [(0.9, 2), (1.01, 1)])
def test_it_is_followed_by_a_full_pass_only_if_it_finds_nothing(tiles, monkeypatch, share, passes):
    plain = find_motifs(VALUES, **JOB, method="exact")
    area, tiles.seen = sum(area for _, area in tiles.seen), []
    monkeypatch.setattr(planner.Planner, "ceiling", lambda *_: share * plain.motifs[0].distance)
    hoping = find_motifs(VALUES, **JOB, method="exact")
    assert answer(hoping) == answer(plain) and hoping.complete
    assert sum(area for _, area in tiles.seen) == passes * area


def test_it_goes_on_from_a_checkpoint(tiles, monkeypatch, tmp_path):
    plain = find_motifs(VALUES, **JOB, method="exact")
    area, tiles.seen, tiles.most = sum(area for _, area in tiles.seen), [], 2
    monkeypatch.setattr(planner.Planner, "ceiling", lambda *_: 0.9 * plain.motifs[0].distance)
    stopped = find_motifs(VALUES, **JOB, method="exact", checkpoint=tmp_path / "c")
    assert not stopped.complete and not stopped.motifs[0].confirmed
    tiles.most = math.inf
    assert answer(find_motifs(VALUES, **JOB, method="exact", checkpoint=tmp_path / "c")) == answer(plain)
    assert sum(area for threshold, area in tiles.seen if threshold < 0.95 * plain.motifs[0].distance) == area


def test_the_planner_hopes_where_blocks_are_far_cheaper_at_a_lower_threshold(tiles, monkeypatch):
    values = lfilter([1], [1, -0.96], np.random.default_rng(0).standard_normal((100_000, 4)), axis=0)
    monkeypatch.setattr(planner, "USUAL_ROUNDS", 1)  # The series is short for it.
    monkeypatch.setattr(planner, "HOPED_SHARE", 0.3)
    found = find_motifs(values, 500, n_dims=3, backend="cpu")
    assert tiles.seen[0][0] < found.motifs[0].distance <= tiles.seen[-1][0] + 1e-6
    assert answer(found) == answer(find_motifs(values, 500, n_dims=3, backend="cpu", method="exact"))
