"""Occurrences, the choice of d and of w, and how far a motif stands out."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from bench.cases import background, load_series, plant
from momenti_gpu import find_motifs, find_occurrences, find_patterns, suggest_windows
from tests import oracle
from tests.making import planted, problems, walk


@settings(max_examples=60)
@given(problems(700), st.integers(0, 99), st.sampled_from([0.05, 0.5, 1.0]))
def check_occurrences(backend, problem, seed, share):
    series, window, _, options = problem
    parts, random = series if isinstance(series, list) else [series], np.random.default_rng(seed)
    dims = random.permutation(parts[0].shape[1])[:2].tolist()
    query = parts[-1][:window, dims] * (1 + 0.1 * random.standard_normal((window, len(dims))))
    rules = {name: options[name] for name in ("min_std", "min_changes", "normalize")}
    assume(all(oracle.compared(column, **rules) is not None for column in query.T))
    everything = oracle.occurrences(parts, query, dims, np.inf, 0, **rules)
    assume(everything)
    radius, exclusion = everything[int(share * (len(everything) - 1))][0] * (1 + 1e-6) + 1e-6, window // 2
    found = find_occurrences(series, query, radius, dims=dims, backend=backend, **rules)
    # Ties may be taken in any order, so the test follows the product's own choices.
    waiting = [item for item in everything if item[0] <= radius]
    for item in found:
        [own] = [distance for distance, *place in waiting if place == [item.recording, item.start]]
        assert (
            item.distance == pytest.approx(own, rel=1e-9, abs=1e-9) == pytest.approx(waiting[0][0], rel=1e-8, abs=1e-8)
        )
        waiting = [other for other in waiting if other[1] != item.recording or abs(other[2] - item.start) > exclusion]
    assert not waiting and found.radius == radius and found.stats.backend == backend


def test_occurrences_are_those_of_the_definition(backend, shrunk):
    shrunk(backend)
    check_occurrences(backend)


def test_the_default_radius_is_the_same_on_every_backend_and_in_any_pieces(backend, shrunk):
    values = planted(1500)
    expected = find_occurrences(values, values[100:140, 1:3], dims=[1, 2], backend="numpy")
    shrunk(backend)
    found = find_occurrences(values, values[100:140, 1:3], dims=[1, 2], backend=backend)
    assert found.items == expected.items and [item.start for item in found] == [100, 1300]


COPIES = range(2000, 38_000, 3000)


def twelve_copies(n_dims, noise, seed, jumps):
    values, shape, random = walk(40_000, 5, seed), walk(200, n_dims, seed + 50), np.random.default_rng(seed)
    for start in COPIES:
        copy = values[start, :n_dims] + shape + noise * shape.std(axis=0) * random.standard_normal(shape.shape)
        values[start + 200 :, :n_dims] += (copy[-1] - values[start + 199, :n_dims]) * (not jumps)
        values[start : start + 200, :n_dims] = copy
    return values


@pytest.mark.parametrize("jumps", [False, True])
def test_twelve_noisy_copies_are_a_pattern_of_exactly_twelve(jumps):
    [pattern] = find_patterns(twelve_copies(3, 0.25, 3, jumps), 200, k=1).patterns
    assert (
        pattern.dims == (0, 1, 2) and np.abs(np.sort([item.start for item in pattern.occurrences]) - COPIES).max() < 50
    )


@pytest.mark.parametrize(("n_dims", "noise", "seed"), [(1, 0.08, 0), (2, 0.1, 1), (3, 0.02, 2), (3, 0.25, 3)])
def test_twelve_planted_copies_give_exactly_twelve(n_dims, noise, seed):
    values, starts = twelve_copies(n_dims, noise, seed, jumps=False), COPIES
    [motif] = find_motifs(values, 200, n_dims=n_dims, include=range(n_dims)).motifs
    found = find_occurrences(values, motif)
    assert len(found) == 12 and found[0].start == motif.starts[0] and found.radius >= motif.distance
    assert np.abs(np.sort([item.start for item in found]) - starts).max() < 100


def test_the_beats_of_a_long_ecg(data):
    values = load_series(data, "mitdb_100")
    assert 2100 <= len(find_occurrences(values, values[508_343:508_643])) <= 2300


def test_a_query_finds_its_columns_by_name_and_a_motif_brings_its_options():
    frame = pd.DataFrame(planted(), columns=list("abcd"))
    found = find_occurrences(frame, frame[["c", "b"]][100:140], 2.0)
    assert [item.start for item in found] == [100, 700] and found.dims == (2, 1)
    [motif] = find_motifs(frame, 40, normalize=False).motifs
    assert find_occurrences(frame, motif, motif.distance)[1].distance == pytest.approx(motif.distance)
    for series, pattern, said in (
        (frame[::-1], motif, "does not come from"),
        (frame, np.ones((40, 4)), "is flat"),
        (frame, walk(40, 3), "dims"),
    ):
        with pytest.raises(ValueError, match=said):
            find_occurrences(series, pattern)


@pytest.mark.parametrize("kind", ["walks", "white noise"])
def test_the_suggested_d_is_the_planted_one_or_none(kind):
    right = {True: 0, False: 0}
    for seed in range(20):
        values, n_dims = (
            background(kind, 2000, 12, seed).astype(float),
            2 + seed // 2 % 5 if seed % 2 else None,
        )
        if n_dims:
            plant(values, 100, np.random.default_rng(seed).permutation(12)[:n_dims], 0.12, seed)
        result = find_motifs(values, 100, n_dims="all")
        right[bool(n_dims)] += result.suggested_n_dims == n_dims
    assert min(right.values()) >= 9 and [step.n_dims for step in result.n_dims_curve] == list(range(1, 13))


def test_a_single_d_suggests_nothing():
    assert find_motifs(planted(), 40).suggested_n_dims is None


def test_window_suggestions():
    values = walk(20_000, 3)
    assert suggest_windows(values) == suggest_windows(np.diff(values, axis=0)) == suggest_windows(np.ones(500)) == []
    values[:, 1] += 12 * (np.arange(20_000) % 130 < 30)
    values[77, 1] = np.nan
    [suggestion] = suggest_windows(values)
    assert abs(suggestion.window - 130) <= 2 and suggestion.dims == (1,) and "repeats about every" in suggestion.reason


@pytest.mark.parametrize(("name", "period"), [("mitdb_100", 287), ("oikolab_weather", 24)])
def test_a_beat_and_a_day_are_suggested(data, name, period):
    assert any(abs(each.window / period - 1) < 0.02 for each in suggest_windows(load_series(data, name)))


def test_the_typical_distance_and_the_contrast_are_near_their_definitions():
    values = planted(900, 3)
    [motif], truth = find_motifs(values, 40).motifs, oracle.Oracle(values, 40)
    totals = truth.totals(2)
    assert motif.typical_distance == pytest.approx(np.median(totals[np.isfinite(totals)]), rel=0.1)
    a, b = np.unravel_index(np.argsort(totals, axis=None)[900], totals.shape)
    assert motif.contrast == pytest.approx(np.sort(truth.each[:, a, b])[1] / max(motif.dim_distances), rel=0.35)
    correlations = [
        np.corrcoef(*(values[start : start + 40, dim] for start in motif.starts))[0, 1] for dim in motif.dims
    ]
    assert motif.correlation == pytest.approx(np.mean(correlations))


@pytest.mark.parametrize(("dims", "window"), [(1, 200), (3, 30), (3, 200), (12, 16)])
def test_the_default_radius_lets_no_crowd_in_from_a_long_walk(dims, window):
    values = background("walks", 200_000, dims)
    start, copy = plant(values, window, list(range(dims)), 0.03)
    assert sorted(item.start for item in find_occurrences(values, values[start : start + window])) == [start, copy]
    assert len(find_occurrences(values, values[1000 : 1000 + window])) == 1


@pytest.mark.parametrize("k", [1, 7, 60, 10**4])
def test_k_gives_the_closest_however_far(k):
    values, query = walk(3000, 2), walk(30, 2, 1)
    assert find_occurrences(values, query, k=k).items == find_occurrences(values, query, np.inf).items[:k]


def test_each_trap_of_a_query_is_told():
    times = pd.date_range("2025-01-01", periods=900, freq="s")
    frame = pd.DataFrame(planted()[:, 1:3], times, ["Flow", "Level"])
    query = frame[100:140]
    assert not find_occurrences(frame, query.rename(columns=str.lower).iloc[:, ::-1]).warnings
    assert [item.start for item in find_occurrences(frame, query[::2], k=2)] == pytest.approx([100, 700], abs=1)
    for series, shape, said in (
        (frame, query[::2], "resampled"),
        (frame, query.add_prefix("x"), "in order"),
        (frame.assign(Level=np.nan), query, "'Level' rule out 100%"),
        (frame, np.random.default_rng(0).standard_normal((40, 2)), "may not occur"),
        ([frame, frame[::2].shift(1, "D")], query, "different rates"),
    ):
        assert said in " ".join(find_occurrences(series, shape).warnings)
    with pytest.raises(ValueError, match="find_events"):
        find_occurrences(frame, [query, query[:30]])


def test_the_default_radius_takes_in_the_weak_matches_too():
    values, shape = 0.02 * np.random.default_rng(0).standard_normal(8000), np.sin(np.arange(50) ** 1.5 / 20)
    for number, start in enumerate(range(100, 7900, 200)):
        values[start : start + 50] += shape * (1 if number % 3 else 0.07)
    assert sorted(item.start for item in find_occurrences(values, shape)) == list(range(100, 7900, 200))
