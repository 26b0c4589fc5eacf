"""The matrix profile and discords against the definition, on every backend."""

import json
import shutil
import signal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from momenti_gpu import SearchInterrupted, find_discords, load_result, matrix_profile
from momenti_gpu.problem.resources import Stopped
from momenti_gpu.tasks.discords import search
from momenti_gpu.tasks.shared.block_shapes import BlockChooser
from momenti_gpu.tasks.shared.neighbours import Neighbours
from tests.making import SAMPLES, blocks_for, momenti, planted, problems, walk
from tests.oracle import Oracle

VALUES = planted(2400)


def examples(backend):
    return settings(max_examples=60 if backend == "cpu" else 12)


def assert_profile(profile, series, window, **options):
    oracle, offsets = Oracle(series, window, **options), np.cumsum([0, *profile.searched["rows"]])
    index = offsets[oracle.recording] + oracle.start
    for n_dims, distances, neighbors in zip(profile.n_dims, profile.distances, profile.neighbors, strict=True):
        totals = oracle.totals(n_dims)
        totals, found = np.minimum(totals, totals.T), np.isfinite(distances[index])
        np.testing.assert_allclose(distances[index], totals.min(axis=1), rtol=1e-7, atol=1e-6)
        named = totals[found, np.searchsorted(index, neighbors[index][found])]
        np.testing.assert_allclose(distances[index][found], named, rtol=1e-7, atol=1e-6)
        assert np.array_equal(neighbors < 0, np.isinf(distances)) and np.isinf(np.delete(distances, index)).all()


def assert_discords(found, series, window, k, n_dims, **options):
    oracle = Oracle(series, window, min_std=-1, min_changes=0, **options)
    totals = np.where(oracle.counts | oracle.counts.T, np.sort(oracle.each, axis=0)[-n_dims:].sum(axis=0), np.inf)
    scores = np.nan_to_num(totals.min(axis=1), posinf=-1)
    for discord in found.discords:
        own = oracle.places.index((discord.recording, discord.start))
        other = oracle.places.index((discord.neighbor_recording, discord.neighbor))
        claims = [discord.distance, scores[own], totals[own, other], oracle.each[discord.dims, own, other].sum()]
        np.testing.assert_allclose(claims, scores.max(), rtol=1e-7, atol=1e-6)
        assert discord.confirmed and len(discord.dims) == n_dims
        scores[(oracle.recording == discord.recording) & (np.abs(oracle.start - discord.start) < window)] = -1
    assert found.complete and (len(found.discords) == k or scores.max() < 0)


def test_the_profile_is_the_definition(backend, shrunk, monkeypatch):
    shrunk(backend)

    @examples(backend)
    @given(problems(260), st.integers(0, 99))
    def check(problem, seed):
        series, window, n_dims, options = problem
        if options["exclusion"] != window + 1:  # which may leave no room
            random = np.random.default_rng(seed)
            monkeypatch.setattr(
                BlockChooser,
                "cheapest",
                lambda _, __, reach, *rest: (0, blocks_for(window, random, reach) if seed % 2 else None),
            )
            monkeypatch.setattr(Neighbours, "needs_precision", lambda *_: seed % 4 == 0)
            assert_profile(
                matrix_profile(series, window, n_dims, **options, backend=backend), series, window, **options
            )

    check()


def test_discords_are_the_definition(backend, shrunk, monkeypatch):
    shrunk(backend)
    for name, size in {"STRETCH": 7, "FIRST_PIECE": 21, "BLOCK": 16}.items():
        monkeypatch.setattr(search, name, size)

    @examples(backend)
    @given(problems(260), st.sampled_from([1, 3, 40]), st.sampled_from([0, 0, 6]), st.integers(0, 9))
    def check(problem, k, free_probes, seed):
        series, window, (n_dims, _), options = problem
        options = {name: options[name] for name in ("normalize", "across")}
        monkeypatch.setattr(search, "FREE_PROBES", free_probes)
        monkeypatch.setattr(search, "PROBING_SHARE", free_probes or 0.02 * seed)
        found = find_discords(series, window, k, n_dims, **options, seed=seed, backend=backend)
        assert_discords(found, series, window, k, n_dims, **options)

    check()


def test_long_windows_through_bursts_and_steps(fast_backend):
    values = walk(1100, 2) * np.exp(9 * np.sin(np.arange(1100) / 60))[:, None]
    values[500:, 0] += 1e5
    values[200:330, 1] = 2
    values = values.astype(np.float32)[: 1100 if fast_backend == "cpu" else 600]
    assert_profile(matrix_profile(values, 90, "all", backend=fast_backend), values, 90)
    assert_discords(find_discords(values, 90, 3, backend=fast_backend), values, 90, 3, 1)


def test_a_stuck_sensor_is_the_first_discord():
    values = np.sin(np.arange(6000)[:, None] / 9 + [0, 1, 2]) + 0.05 * np.diff(walk(6001, 3), axis=0)
    values[3000:3070, 2], values[5000, 0] = 0.3, np.nan
    [discord] = find_discords(pd.DataFrame(values, columns=list("abc")), 60).discords
    assert 2940 < discord.start < 3070 and discord.dim_names == ("c",)


def test_discords_look_at_few_of_the_pairs():
    values = np.sin(np.arange(60_000) / 9) + 0.05 * np.diff(walk(60_001, 1)[:, 0])
    values[41_000:41_030] *= -1
    found = find_discords(values, 60)
    assert 40_940 < found.discords[0].start < 41_030 and found.stats.distance_computations < 0.01 * 60_000**2 / 2


def stopping_after(monkeypatch, units):
    sweep = Neighbours.sweep

    def counted(neighbours, tiles):
        for walked in sweep(neighbours, tiles):
            yield walked
            if not (left := units.pop()):
                raise Stopped
            units.append(left - 1)

    monkeypatch.setattr(Neighbours, "sweep", counted)


def test_a_stopped_profile_bounds_the_true_one_and_goes_on_elsewhere(backend, monkeypatch, tmp_path):
    values = VALUES[:700, :2]
    monkeypatch.setattr("momenti_gpu.tasks.shared.tiling.tile_side", lambda job: 192)
    whole = matrix_profile(values, 40, "all", backend="cpu")
    with monkeypatch.context() as patch:
        stopping_after(patch, [2])
        stopped = matrix_profile(values, 40, "all", backend=backend, checkpoint=tmp_path / "c")
    assert not stopped.complete and "upper bound" in stopped.warnings[-1]
    assert (stopped.distances >= whole.distances).all() and (stopped.distances > whole.distances + 0.1).any()
    resumed = matrix_profile(values, 40, "all", backend=backend, checkpoint=tmp_path / "c")
    assert resumed.complete and np.allclose(resumed.distances, whole.distances, 0, 1e-6)


def test_stopped_discords_say_so_and_go_on(monkeypatch, tmp_path):
    whole = find_discords(VALUES, 40, 3)
    with monkeypatch.context() as patch:
        patch.setattr(search, "FREE_PROBES", 0)
        stopping_after(patch, [0])
        stopped = find_discords(VALUES, 40, 3, checkpoint=tmp_path / "c")
    assert not stopped.complete and not stopped.discords[-1].confirmed and "?" in stopped._repr_html_()
    assert find_discords(VALUES, 40, 3, checkpoint=tmp_path / "c").discords == whole.discords


@pytest.mark.parametrize("function", [matrix_profile, find_discords])
def test_a_search_that_never_began_has_a_result(function, monkeypatch):
    assert not function(VALUES, 40, time_limit=1e-9).complete
    monkeypatch.setattr(
        Neighbours, "seed", lambda own, *_: signal.raise_signal(signal.SIGINT) or own.workspace.signal.check()
    )
    with pytest.raises(SearchInterrupted) as interruption:
        function(VALUES, 40)
    assert not interruption.value.result.complete


def test_a_profile_that_cannot_fit_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr("momenti_gpu.tasks.shared.neighbours.free_memory", lambda: 10**9)
    with pytest.raises(ValueError, match=r"needs 1\.\d+ GB of memory, but only 1.0 GB is free"):
        matrix_profile(np.zeros((400_000, 64), np.float32), 100, "all")
    with pytest.raises(ValueError, match=r"needs [\d.]+ MB of memory, but memory_limit"):
        matrix_profile(VALUES, 40, memory_limit="1MB")


def test_stored_samples_open_and_go_on(tmp_path):
    profile, discords = matrix_profile(VALUES[:500], 40, (1, 2)), find_discords(VALUES, 40, 2)
    stored = load_result(SAMPLES / "profile-1.npz")
    assert (stored.n_dims, stored.window, stored.complete) == (
        (1, 2),
        40,
        True,
    ) and stored.arguments == profile.arguments
    assert np.allclose(stored.distances, profile.distances) and np.array_equal(stored.neighbors, profile.neighbors)
    starts = [(each.start, each.neighbor, each.dims) for each in discords.discords]
    assert [
        (each.start, each.neighbor, each.dims) for each in load_result(SAMPLES / "discords-1.json").discords
    ] == starts
    for name in ("profile", "discords"):
        shutil.copy(SAMPLES / f"checkpoint-2-{name}.gz", tmp_path / name)
    assert np.allclose(
        matrix_profile(VALUES[:500], 40, (1, 2), checkpoint=tmp_path / "profile").distances, profile.distances
    )
    resumed = find_discords(VALUES, 40, 2, checkpoint=tmp_path / "discords").discords
    assert [(each.start, each.neighbor, each.dims) for each in resumed] == starts


@pytest.mark.parametrize("content", [b"", b"PK\x03\x04 cut short", None])
def test_another_npz_is_refused(tmp_path, content):
    np.savez(tmp_path / "a.npz", x=1) if content is None else (tmp_path / "a.npz").write_bytes(content)
    with pytest.raises(ValueError, match="not a saved result"):
        load_result(tmp_path / "a.npz")


@pytest.fixture
def file(tmp_path):
    values = np.sin(np.arange(1500)[:, None] / 8 + [0, 1]) + 0.03 * np.diff(walk(1501, 2), axis=0)
    values[900:940, 1] = 0
    pd.DataFrame(values, pd.date_range("2024-01-01", periods=1500, freq="min", name="t"), ["a", "=b"]).to_csv(
        tmp_path / "a.csv"
    )
    return tmp_path / "a.csv"


def test_the_discords_command(file, tmp_path):
    outputs = [tmp_path / f"found.{suffix}" for suffix in ("json", "csv", "png", "html")]
    done = momenti("discords", file, "-k", 2, "--json", *(f"-o{path}" for path in outputs))
    first = json.loads(done.stdout)["discords"][0]
    assert done.returncode == 0 and "Using windows of" in done.stderr
    assert 900 - first["window"] < first["start"] < 940 and first["dim_names"] == ["=b"]
    assert load_result(outputs[0]).discords[0].time.isoformat() == first["time"]
    assert "'=b" in outputs[1].read_text("utf-8-sig") and "Discords in a.csv" in outputs[3].read_text()


def test_the_profile_command(file, tmp_path):
    outputs = [tmp_path / f"profile.{suffix}" for suffix in ("npz", "parquet", "csv", "png", "html")]
    done = momenti("profile", file, "-w", "50min", "-d", "all", *(f"-o{path}" for path in outputs))
    assert done.returncode == 0 and "The profile is exact" in done.stdout
    profile = load_result(outputs[0])
    for table in (pl.read_parquet(outputs[1]), pl.read_csv(outputs[2], try_parse_dates=True)):
        assert np.array_equal(table["distance_2"], profile.distances[1]) and table["time"][60].hour == 1
        assert np.array_equal(table["neighbor_1"], profile.neighbors[0])
    assert "Matrix profile in a.csv" in outputs[4].read_text()
    refused = momenti("profile", file, "-w", 50, "-o", tmp_path / "p.json")
    assert refused.returncode == 1 and ".npz" in refused.stderr
