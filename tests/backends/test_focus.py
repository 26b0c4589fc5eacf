"""A tile whose masks have lapsed is swept again only where they lay."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from momenti_gpu import find_motifs
from momenti_gpu.backends.cpu import CpuBackend
from momenti_gpu.backends.units import Blocks, Tile
from momenti_gpu.tasks.pairs.planning.sweeps import SweepModel, WalkChoice
from tests.making import flat_thresholds, opened, walk
from tests.oracle import first_fault


def in_focus(pairs, focus, window):
    return (np.abs(np.stack([pairs["a"], pairs["b"]])[..., None] - focus) < window).any(axis=(0, 2))


@pytest.mark.parametrize(("step", "crate"), [(1, 0), (3, 0), (1, 64)])
def test_no_pair_in_focus_is_lost_and_most_others_are_passed_over(fast_backend, step, crate):
    job, backend = opened(fast_backend, walk(3000 if crate else 1500, 1), 20)
    blocks, thresholds = Blocks(2, 8, step, 1.7, crate), flat_thresholds([1], [1.7], 50_000)
    tile = Tile(range(job.windows), range(11, job.windows), blocks, thresholds)
    with closing(backend):
        [whole] = backend.run(tile).found
        for start in range(0, 1000, 3 if fast_backend == "cpu" else 331):
            [found] = backend.run(replace(tile, focus=(focus := (start, start + 333)))).found
            np.testing.assert_array_equal(found[in_focus(found, focus, 20)], whole[in_focus(whole, focus, 20)])
    assert 1000 < len(whole) < 50_000 and len(found) < 0.6 * len(whole)


@pytest.mark.parametrize("blind", [False, True], ids=["as it is", "blind in the focus"])
def test_a_search_is_exact_if_nothing_else_comes_back(monkeypatch, shrunk, blind):
    shrunk("cpu")
    run, focused = CpuBackend.run, []

    def strict(backend, tile):
        outcome = run(backend, tile)
        if not tile.focus:
            return outcome
        focused.append(tile)
        return replace(outcome, found=tuple(own[in_focus(own, tile.focus, 24) & (not blind)] for own in outcome.found))

    find_motifs(walk(200, 2), 24, backend="cpu")  # the first search on a machine runs units to compile them
    monkeypatch.setattr(CpuBackend, "run", strict)
    monkeypatch.setattr(SweepModel, "cheapest", lambda *_: WalkChoice(1e9, Blocks(2, 10, 1, 2.0), False))
    faults = []
    for seed in range(4):
        values = walk(1500, 2, seed)
        found = find_motifs(values, 24, k=22, n_dims=(1, 2), method="exact", backend="cpu")
        faults += [
            first_fault([values], 24, [m for m in found.motifs if len(m.dims) == d], n_dims=d, k=22, exclusion=12)
            for d in (1, 2)
        ]
    assert len(focused) > 12 and any(faults) == blind
