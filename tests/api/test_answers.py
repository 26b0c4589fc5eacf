"""Whole answers, against the definition."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from momenti_gpu import Series, Tuning, find_motifs
from tests.making import answer, planted, problems, walk
from tests.oracle import Oracle


@pytest.mark.parametrize("method", ["lsh", "exact"])
@pytest.mark.parametrize("small", [False, True], ids=["usual sizes", "small sizes"])
def test_any_problem_gets_the_exact_answer(backend, method, small, shrunk):
    if small:
        shrunk(backend)

    @settings(max_examples=60 if backend == "cpu" else 12)
    @given(problems(320 if backend == "cpu" else 200), st.sampled_from([1, 2, 4, 30]))
    def check(problem, k):
        series, window, (low, high), options = problem
        result = find_motifs(
            series, window, k=k, n_dims=(low, high), method=method, backend=backend, delta=1e-6,
            tuning=Tuning(max_rounds=150), **options,
        )  # fmt: skip
        oracle = Oracle(series, window, **options)
        for n_dims in range(low, high + 1):
            oracle.check(result.motifs, n_dims, k)
        assert result.complete and all(motif.confirmed and motif.miss_probability <= 1e-6 for motif in result.motifs)
        assert len(result.motifs) == k * (high - low + 1) or result.warnings

    check()


@pytest.mark.parametrize("method", ["lsh", "exact"])
def test_each_engine_finishes_its_own_job(backend, method):
    values = planted(500)
    result = find_motifs(values, 40, k=2, method=method, backend=backend, delta=1e-4)
    Oracle(values, 40).check(result.motifs, 2, 2)
    assert (result.stats.method, result.stats.backend) == (method, backend)
    assert (result.stats.rounds > 0) == (result.motifs[-1].miss_probability > 0) == (method == "lsh")


@pytest.mark.parametrize("method", ["lsh", "exact"])
def test_no_window_spans_a_jump_in_time(backend, method):
    values = planted(500)
    result = find_motifs(Series(values, breaks=(120,)), 40, k=3, method=method, backend=backend, delta=1e-5)
    oracle = Oracle(values, 40)
    oracle.counts[81:120] = oracle.counts[:, 81:120] = False
    oracle.check(result.motifs, 2, 3)


@pytest.mark.parametrize("extreme", [3e38, 1e-42], ids=["largest", "denormal"])
def test_float32_at_the_ends_of_its_range(backend, extreme):
    values = planted(400).astype(np.float32)
    values[:, 1] *= np.float32(extreme / np.abs(values[:, 1]).max())
    for method in ("lsh", "exact"):
        result = find_motifs(values, 40, method=method, backend=backend, delta=1e-5)
        Oracle(values, 40).check(result.motifs, 2, 1)


@pytest.mark.parametrize("method", ["lsh", "exact"])
def test_one_seed_gives_one_answer_at_any_thread_count(method):
    values = np.random.default_rng(0).integers(0, 3, (9000, 3))  # ties everywhere
    runs = [find_motifs(values, 14, k=6, method=method, threads=threads, seed=3) for threads in (1, 2, 7)]
    for run in runs[1:]:
        assert run.motifs == runs[0].motifs
        assert (run.stats.rounds, run.stats.distance_computations) == (
            runs[0].stats.rounds,
            runs[0].stats.distance_computations,
        )


def test_a_range_of_d_is_one_search(monkeypatch):
    monkeypatch.setattr(
        "momenti_gpu.tasks.shared.block_shapes.LADDER", ()
    )  # with no blocks, every search counts in pairs
    values = planted(3000, 5)
    together = find_motifs(values, 40, k=2, n_dims="all", method="exact")
    apart = [find_motifs(values, 40, k=2, n_dims=n_dims, method="exact") for n_dims in range(1, 6)]
    assert answer(together) == [motif for result in apart for motif in answer(result)]
    assert together.stats.distance_computations < 2 * apart[0].stats.distance_computations


def test_ties_go_to_the_lower_dimension():
    values = np.repeat(walk(300, 1), 3, axis=1)
    assert find_motifs(values, 20).motifs[0].dims == (0, 1)


def test_hashing_falls_back_on_the_sweep_when_its_rounds_run_out():
    values = walk(600, 3)
    result = find_motifs(values, 30, method="lsh", tuning=Tuning(key_bytes=16, width=0.5, max_rounds=3))
    assert (result.stats.method, result.stats.rounds, result.motifs[0].miss_probability) == ("exact", 3, 0.0)
    Oracle(values, 30).check(result.motifs, 2, 1)


def test_a_crowded_round_ends_hashing_for_good(monkeypatch):
    from momenti_gpu.tasks.pairs.planning.planner import Planner

    choose = Planner.choose
    monkeypatch.setattr(Planner, "choose", lambda *given: (made := choose(*given)) and made._replace(budget=1.0))
    values = planted(600)
    result = find_motifs(values, 40, method="lsh")
    assert (result.stats.method, result.stats.rounds) == ("exact", 0)
    Oracle(values, 40).check(result.motifs, 2, 1)


def test_top_motifs_match_mstump_for_every_d():
    stumpy = pytest.importorskip("stumpy")
    values, window = planted(700, 4), 40
    profiles, partners = stumpy.mstump(values.T.copy(), window)
    result = find_motifs(values, window, n_dims="all", exclusion=int(np.ceil(window / 4)))
    assert len(result.motifs) == 4
    for motif, profile, partner in zip(result.motifs, profiles, partners, strict=True):
        assert motif.distance / motif.n_dims == pytest.approx(profile.min(), abs=1e-6)
        assert set(motif.starts) == {profile.argmin(), partner[profile.argmin()]}


@pytest.mark.parametrize("name", ["potentials", "evaporator", "ecg_15_leads", "icu", "load_mostly_flat", "weather"])
def test_recorded_cases(data, name):
    from bench.cases import load_cases

    case = load_cases(data)[name]
    result = find_motifs(case.load(), case.window, backend="cpu", **case.options)
    known = next(entry for entry in json.loads((data / "cases.json").read_text()) if entry["name"] == name)
    assert [list(motif.starts) for motif in result.motifs] == [motif["starts"] for motif in known["motifs"]]
    assert [motif.distance for motif in result.motifs] == pytest.approx(case.distances, abs=1e-6)
