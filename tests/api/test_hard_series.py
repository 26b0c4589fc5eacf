"""Series that could make a search hang, crawl or overflow. Work is counted, and never timed."""

import bisect
import itertools
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from momenti_gpu import find_motifs, find_occurrences
from momenti_gpu.backends.units import Tile, lowest, make_pairs
from momenti_gpu.engine.workspace import Workspace
from momenti_gpu.problem.resources import Stopped, StopSignal
from momenti_gpu.tasks.pairs import sizes, topk
from momenti_gpu.tasks.pairs.motif_list import MotifList
from momenti_gpu.tasks.pairs.search import Search
from tests.making import answer, flat_thresholds, opened, walk
from tests.oracle import Oracle


def one_against_many_copies(short, long):
    """Each window of the first recording is equally far from very many of the second."""
    random = np.random.default_rng(0)
    return [random.standard_normal(short), np.resize([0.0, 1, 3, 2], long) + 1e-4 * random.standard_normal(long)]


def test_every_pass_of_the_sweep_settles_a_motif(backend, monkeypatch):
    for name, size in {"CANDIDATES": 8, "RANK_CANDIDATES": 0, "SMALL_CAPACITY": 40, "RANK_CAPACITY": 0}.items():
        monkeypatch.setattr(sizes, name, size)
    sweep, settled = Search._pass, []

    def watched(search, planner):
        yield from sweep(search, planner)
        settled.append(len(search.lists[0].top.settled))

    monkeypatch.setattr(Search, "_pass", watched)
    parts = one_against_many_copies(150, 600)
    result = find_motifs(parts, 8, k=10, across=True, method="exact", backend=backend)
    Oracle(parts, 8, across=True).check(result.motifs, 1, 10)
    assert len(settled) > 2 and settled == sorted(set(settled))


def test_the_same_at_the_usual_sizes():
    result = find_motifs(one_against_many_copies(3000, 120_000), 16, k=60, across=True, backend="cpu", time_limit=300)
    assert result.complete and len(result.motifs) == 60


def test_a_pass_that_settles_nothing_is_an_error_and_no_hang(monkeypatch):
    monkeypatch.setattr(MotifList, "settle", lambda motif_list: None)
    with pytest.raises(AssertionError, match="settled no motif"):
        find_motifs(walk(300, 2), 20, method="exact")


def counters(rows, dims=2):
    return np.random.default_rng(0).uniform(0.5, 1.5, (rows, dims)).cumsum(axis=0)


def tiles_of(monkeypatch, *arguments, **options):
    hand_out, units = Workspace.hand_out, []
    monkeypatch.setattr(Workspace, "hand_out", lambda workspace, unit: units.append(unit) or hand_out(workspace, unit))
    result = find_motifs(*arguments, **options, backend="cpu", time_limit=300)
    return result, [unit for unit in units if isinstance(unit, Tile)]


@pytest.mark.parametrize(
    ("values", "window", "options", "precise"),
    [
        (lambda: counters(4000), 500, {}, True),
        (lambda: counters(4000).astype(np.float32), 500, {"k": 5}, True),
        (
            lambda: np.resize(walk(7, 2), (9000, 2)) + 1e-4 * np.diff(walk(9001, 2), axis=0),
            500,
            {"normalize": False},
            True,
        ),
        (lambda: walk(150_000, 2).astype(np.float32), 50_000, {}, True),
        (lambda: walk(4000, 2), 500, {}, False),
    ],
    ids=["counters", "float32 counters", "a steady cycle as it is", "a very long window", "walks"],
)
def test_the_planner_keeps_pairs_within_the_margin_from_being_verified(monkeypatch, values, window, options, precise):
    result, tiles = tiles_of(monkeypatch, values(), window, method="exact", **options)
    assert result.complete and tiles
    assert all(tile.blocks or tile.precise == precise for tile in tiles)  # what blocks leave is walked in float64


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_precise_sweep_loses_none_of_the_pairs_that_float32_cannot_tell_apart(fast_backend, dtype, normalize):
    values = counters(700) if normalize else np.resize(walk(7, 2), (700, 2)) + 1e-4 * counters(700) % 1e-4
    values[300, 0] = np.nan
    job, ours = opened(fast_backend, values.astype(dtype), 200, normalize=normalize)
    tile = Tile(range(job.windows), range(101, job.windows), None, flat_thresholds([2], [np.inf], 200), precise=True)
    expected = opened("numpy", values.astype(dtype), 200, normalize=normalize)[1].run(tile).found[0]
    with closing(ours):
        found = ours.run(replace(tile, goal=flat_thresholds([2], [expected["distance"][-1] * 1.000001], 200)))
    np.testing.assert_allclose(found.found[0]["distance"], expected["distance"], rtol=1e-7)
    assert len(expected) == 200


def test_the_precise_sweep_verifies_few_pairs_of_a_counter(machine, monkeypatch):
    """With a small budget, the launches count the work."""
    opened("cuda", walk(300, 3), 20)[1].close()
    monkeypatch.setattr("momenti_gpu.backends.cuda.device.launcher.WARP_WORK", 1 << 20)
    job, backend = opened("cuda", counters(800), 300)
    best = find_motifs(counters(800), 300, backend="cpu").motifs[0].distance
    tile, work = Tile(range(job.windows), range(151, job.windows), None, flat_thresholds([2], [best * 1.001], 1)), []
    with closing(backend):
        for precise in (False, True):
            machine.launches.clear()
            assert backend.run(replace(tile, precise=precise)).found[0]["distance"][0] == pytest.approx(best)
            work.append([name for name, _ in machine.launches].count("verify_pairs"))
    assert work[1] < work[0] / 20


def test_the_greedy_choice_looks_at_each_of_many_ties_a_few_times(monkeypatch):
    random, looks, search = np.random.default_rng(0), itertools.count(), bisect.bisect
    a = random.integers(0, 20_000, 30_000)
    pairs = lowest(make_pairs(random.random(len(a)) * 1e-12, a, a + random.integers(8, 20_000, len(a))))
    monkeypatch.setattr(topk.bisect, "bisect", lambda *given: (next(looks), search(*given))[1])
    chosen = topk.greedy(pairs, 4000, 8, 1e-9, StopSignal())
    assert len(chosen) > 1000 and next(looks) < 10 * len(pairs)
    with pytest.raises(Stopped):
        topk.greedy(pairs, 4000, 8, 1e-9, StopSignal(0))


def test_a_thousand_tied_motifs():
    bits = np.random.default_rng(0).integers(0, 2, 20_000).astype(np.int16)
    result = find_motifs(bits, 8, k=1000, backend="cpu", time_limit=300)
    starts = np.sort([motif.starts for motif in result.motifs], axis=None)
    assert result.complete and len(starts) > 1900
    assert np.count_nonzero(np.diff(starts) < 8) == sum(b - a < 8 for a, b in (motif.starts for motif in result.motifs))
    # The list is short only because no two usable windows are left that overlap none of it.
    free = [s for s in range(len(bits) - 7) if np.abs(starts - s).min() >= 8 and np.ptp(bits[s : s + 8])]
    assert not free or np.ptp(free) <= 4


@pytest.mark.parametrize("backend_name", ["numpy", "cpu"])
def test_values_just_under_the_limit_in_a_long_window(backend_name):
    values = np.random.default_rng(0).choice([-1.0, 1.0], 20_150)
    small, large = (find_motifs(values * scale, 20_000, exclusion=90, backend=backend_name) for scale in (1, 9e149))
    assert answer(large) == answer(small) and large.motifs[0].distance == pytest.approx(small.motifs[0].distance)
    found = find_occurrences(values * 9e149, values[7:20_007], 1e-3, backend=backend_name)
    assert [item.start for item in found] == [7]


def test_the_same_on_the_device(cuda):
    test_values_just_under_the_limit_in_a_long_window(cuda)


def test_the_limit_on_values_falls_for_the_longest_windows():
    values = np.resize([-9e149, 9e149, 0], 4_000_010)
    with pytest.raises(ValueError, match="too large to square"):
        find_motifs(values, 4_000_000, exclusion=1, backend="cpu")
