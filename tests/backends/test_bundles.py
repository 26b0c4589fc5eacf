"""Bundles of cores and joined tiles change the speed of the sweep, and never its pairs."""

from contextlib import closing

import numpy as np
import pytest

from momenti_gpu import find_motifs
from momenti_gpu.backends.cpu import CpuBackend
from momenti_gpu.backends.units import Blocks, Tile
from momenti_gpu.tasks.shared.tiling import Waiting, make_tiles
from tests.making import answer, flat_thresholds, opened, pair_job, walk


def beats(rows, dims, seed=0):
    """A sharp beat about every 70 rows, of a size that varies, with some noise."""
    random = np.random.default_rng(seed)
    phase = np.cumsum(1 + 0.1 * np.repeat(random.standard_normal(rows // 50 + 1), 50)[:rows]) / 70
    sizes = 1 + 0.1 * random.standard_normal((int(phase[-1]) + 1, dims))
    shape = np.exp(-(((phase[:, None] % 1 - np.linspace(0.3, 0.6, dims)) / 0.05) ** 2))
    return shape * sizes[phase.astype(int)] + 0.01 * random.standard_normal((rows, dims))


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize(("dims", "n_dims"), [(1, (1,)), (2, (2,)), (3, (2,)), (3, (1, 2, 3))])
def test_few_bundles_are_opened_and_no_pair_is_lost(fast_backend, dims, n_dims, normalize):
    values = beats(9000, dims)
    values[4000:4030, 0], values[6000:6400, -1] = np.nan, 1
    options = {"n_dims": (n_dims[0], n_dims[-1]), "normalize": normalize}
    job, backend = opened(fast_backend, values, 100, **options)
    with closing(backend), closing(opened("cpu", values, 100, **options)[1]) as walker:
        rows, diagonals = range(1500, 6500), range(700, 4100)
        walked = walker.run(Tile(rows, diagonals, None, flat_thresholds(n_dims, [np.inf] * len(n_dims), 3000)))
        limits = [found["distance"][-1] * (1 + 1e-9) for found in walked.found]
        thresholds = flat_thresholds(n_dims, limits, 3000)
        blocks = Blocks(4, 22, 1, limits[-1] / n_dims[-1], 2048)
        bundled = backend.run(Tile(rows, diagonals, blocks, thresholds))
        share = backend.try_blocks(blocks, thresholds, np.arange(0, job.windows, 41), np.array([500, 6600]))
    for ours, expected in zip(bundled.found, walked.found, strict=True):
        assert ours[["a", "b"]].tolist() == expected[["a", "b"]].tolist()
        np.testing.assert_allclose(ours["distance"], expected["distance"], rtol=0 if fast_backend == "cpu" else 1e-9)
    assert 0.005 < share < (0.3 if normalize else 0.99)  # unnormalised, folding scatters cores that are alike


def test_the_planner_bundles_a_series_that_repeats_and_no_other(monkeypatch):
    batches, run = [], CpuBackend.run

    def watched(backend, unit):
        batches.append(unit.blocks and unit.blocks.batch)
        return run(backend, unit)

    monkeypatch.setattr(CpuBackend, "run", watched)
    options = {"k": 2, "backend": "cpu", "method": "exact"}
    bundled = find_motifs(values := beats(200_000, 1), 100, **options)
    assert batches[-1]
    batches.clear()
    find_motifs(np.random.default_rng(0).standard_normal(70_000), 100, **options)
    assert not any(batches)
    find_motifs(walk(300_000, 5), 300, n_dims=2, **options | {"k": 10})
    assert not any(batches)
    monkeypatch.setattr("momenti_gpu.tasks.shared.block_shapes.BUNDLED_LADDER", ())
    assert answer(bundled) == answer(find_motifs(values, 100, **options))
    assert not any(batches)


@pytest.mark.parametrize("most", [1, 2, 5])
def test_joined_tiles_hold_the_pairs_of_those_that_wait_and_no_others(most, shrunk):
    shrunk("cpu")
    _, job = pair_job([np.zeros((500, 1)), np.zeros((400, 1))], 20)
    tiles = make_tiles(job)
    indices = [index for index in range(len(tiles)) if index % 5]
    waiting, taken, sizes = Waiting(tiles, indices), [], set()
    while waiting:
        rows, diagonals = waiting.joined(own := waiting.take(most))
        assert [(rows, diagonal) for diagonal in diagonals] == [
            (tiles[index][0], diagonal) for index in own for diagonal in tiles[index][1]
        ]
        taken += own
        sizes.add(len(own))
    assert sorted(taken) == indices and max(sizes) == most
