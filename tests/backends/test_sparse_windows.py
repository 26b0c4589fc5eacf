"""The sweep leaves out the cores of windows that are not live, and keeps the rest through a round where they fit."""

from contextlib import closing

import numpy as np
import pytest

from momenti_gpu import matrix_profile
from momenti_gpu.backends.cpu.sweep import tiles
from momenti_gpu.backends.units import Blocks, Plan, Round, Tile
from tests.making import flat_thresholds, opened, walk


@pytest.fixture
def made(monkeypatch):
    """Lists how many cores are made on the later side, each time."""
    counts, make_cores = [], tiles.make_cores

    def counted(series, coding, starts, later, *others):
        counts.extend([len(starts)] * later)
        return make_cores(series, coding, starts, later, *others)

    monkeypatch.setattr(tiles, "make_cores", counted)
    return counts


@pytest.mark.parametrize("fits", [True, False])
@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize(("stride", "batch"), [(1, 0), (2, 0), (1, 256)])
def test_no_pair_is_lost_among_short_stretches(made, stride, batch, normalize, fits):
    values = walk(3000, 2)
    values[::30], values[1200:2100] = np.nan, np.nan
    thresholds = flat_thresholds([2], [np.inf], 400)
    with closing(opened("cpu", values, 24, n_dims=2, normalize=normalize)[1]) as backend:
        backend._spare *= fits
        for rows in (range(2900), range(1300, 2000), range(95, 333)):
            walked, screened = (
                backend.run(Tile(rows, range(13, 2800), way, thresholds)).found[0]
                for way in (None, Blocks(1, 22, stride, 3.0, batch))
            )
            assert screened.tolist() == walked.tolist() and len(walked) == 400 * (rows.start != 1300)
    if fits and (stride, batch) == (1, 0):
        assert made[0] < len(values) / 4


def test_the_profile_of_many_short_recordings_is_the_same_by_blocks(made):
    parts = list(np.random.default_rng(0).standard_normal((900, 30, 2)).cumsum(axis=1))
    found = matrix_profile(parts, 24, n_dims=2, exclusion=3, backend="cpu")
    assert min(made[-1:]) < 900 * 10
    windows = np.lib.stride_tricks.sliding_window_view(np.array(parts), 24, axis=1).reshape(-1, 2, 24)
    windows = (windows - windows.mean(axis=2, keepdims=True)) / windows.std(axis=2, keepdims=True)
    for index in range(0, len(windows), 37):
        distances, others = np.linalg.norm(windows - windows[index], axis=2).sum(axis=1), np.arange(len(windows))
        distances[(others // 7 == index // 7) & (np.abs(others - index) <= 3)] = np.inf
        assert found.distances[0, index // 7 * 30 + index % 7] == pytest.approx(distances.min())


@pytest.mark.parametrize("fits", [True, False])
def test_a_round_drops_the_cores_only_where_memory_is_short(made, fits):
    thresholds = flat_thresholds([1], [3.0], 50)
    tile = Tile(range(1000), range(30, 1000), Blocks(4, 10, 2, 3.0), thresholds)
    with closing(opened("cpu", walk(3000, 2), 50)[1]) as backend:
        before = backend.run(tile)
        backend._for_keys = backend._for_keys if fits else backend._sweeper.held_bytes
        backend.run(Round(Plan(4, 9.0, 1, 1), (0, 1), (0, 0), thresholds))
        assert backend.run(tile).found[0].tolist() == before.found[0].tolist()
    assert len(made) == (1 if fits else 2)
