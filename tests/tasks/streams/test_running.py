"""The running profile against the definition, however the rows arrive."""

import numpy as np
import pandas as pd
import pytest

from momenti_gpu import RunningProfile, compat, load_result
from tests.making import SAMPLES, walk
from tests.oracle import Oracle


def awkward(rows=330):
    values = walk(rows, 3)
    values[40:75, 1], values[120, 2], values[150, 0] = 3, np.nan, np.inf
    values[90:110, 2] = values[90:110, 2].round()
    values[180, 0] += 1e9
    values[230:] += 1e6
    values[280:300] = values[250:270]
    return values


def assert_definition(steps, values, window, history, first=0, **options):
    distances, partners = (np.hstack([getattr(step, name) for step in steps]) for name in ("distances", "neighbors"))
    oracle, starts = Oracle(values, window, **options), np.arange(len(values) - window + 1)
    for n_dims, own, named in zip(range(1, 4), distances, partners, strict=False):
        totals = np.where(starts - starts[:, None] > (history or len(values)), np.inf, oracle.totals(n_dims))[:, first:]
        np.testing.assert_allclose(own, totals.min(axis=0), rtol=1e-7, atol=1e-6)
        np.testing.assert_allclose(
            own[named >= 0], totals[named, np.arange(len(own))][named >= 0], rtol=1e-7, atol=1e-6
        )
        assert np.array_equal(named < 0, np.isinf(own))


@pytest.mark.parametrize("history", [None, 50])
@pytest.mark.parametrize(
    "options", [{}, {"normalize": False, "include": [2]}, {"min_std": 1.0, "min_changes": 12, "exclusion": 0}]
)
def test_it_is_the_definition(backend, history, options, tmp_path, monkeypatch):
    monkeypatch.setattr("momenti_gpu.backends.cpu.sweep.running.ROOM", 40)
    monkeypatch.setattr("momenti_gpu.tasks.streams.profile.FEW_ROWS", 30)
    values, steps = awkward(), []
    cuts = (
        [3, 3, 16, 17, 90, 91, 200] + [*range(201, 330, 3)] * (backend == "cpu")
        if history
        else [10, *range(100, 330, 25 if backend == "cpu" else 200)]
    )
    profile = RunningProfile(16, (1, 3), history, backend=backend, **options)
    for number, piece in enumerate(np.split(values, cuts)):
        steps.append(profile.update(piece))
        if number in (0, 4):
            profile.save(tmp_path / "state.npz", force=True)
            profile = load_result(tmp_path / "state.npz")
    assert_definition(steps, values, 16, history, **options)
    assert [motif.distance for motif in profile.motifs] == list(
        np.hstack([step.distances for step in steps]).min(axis=1)
    )


@pytest.mark.parametrize("normalize", [True, False])
def test_single_rows_are_exact_past_a_spike_and_a_step(normalize):
    values = awkward()
    profile = RunningProfile(16, "all", 100, values[:30], normalize=normalize)
    assert_definition([profile.update(row[None]) for row in values[30:]], values, 16, 100, 15, normalize=normalize)


def test_memory_is_bounded_by_the_history():
    profile, values = RunningProfile(20, history=100), walk(30_000, 1)
    for piece in np.split(values, 600):
        profile.update(piece)
    assert profile._rows._held.size < 500 and profile._lags.held.terms.size < 60_000


def test_frames_bring_names_and_durations():
    frame = pd.DataFrame(walk(200, 2), pd.date_range("2025-01-01", periods=200, freq="min"), ["a", "b"])
    named, plain = (
        RunningProfile("20min", 1, "1h", frame[:100], include=["b"]),
        RunningProfile(20, 1, 60, frame.values[:100], include=[1]),
    )
    np.testing.assert_array_equal(
        named.update(frame[100:][["b", "a"]]).distances, plain.update(frame.values[100:]).distances
    )
    for rows, said in (
        (frame.add_prefix("x"), "columns"),
        (np.ones(2), "single row"),
        (np.full((1, 2), 1e200), "too large"),
    ):
        with pytest.raises(ValueError, match=said):
            named.update(rows)
    assert named.update([]).first == 181


def test_the_stored_sample_goes_on():
    values = awkward()
    assert_definition([load_result(SAMPLES / "running-profile-1.npz").update(values[200:])], values, 16, 50, 185)


@pytest.mark.parametrize(("egress", "normalize"), [(True, True), (False, True), (True, False)])
def test_stumpi_is_the_profile_of_all_pairs_that_it_has_held(egress, normalize):
    values = walk(260, 1)[:, 0]
    values[130:150], values[200] = 1, np.nan
    oracle, starts = (
        Oracle(values[:, None], 12, exclusion=3, min_std=-1, min_changes=0, normalize=normalize),
        np.arange(249),
    )
    totals = np.where(egress & (starts - starts[:, None] > 88), np.inf, oracle.totals(1))
    stream = compat.stumpi(values[:100], 12, egress, normalize)
    for end in range(101, 261):
        stream.update(values[end - 1])
        if end in (101, 105, 160, 161, 260):
            own, first = totals[: end - 11, : end - 11], (end - 100) * egress
            np.testing.assert_allclose(stream.left_P_, own.min(axis=0)[first:], atol=1e-6)
            np.testing.assert_allclose(stream.P_, np.minimum(own, own.T).min(axis=0)[first:], atol=1e-6)
            np.testing.assert_array_equal(stream.T_, values[first:end])
