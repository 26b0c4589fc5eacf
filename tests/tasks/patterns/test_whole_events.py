"""Patterns are whole events: at any speed, one cycle at a time, without idle time, and through gaps."""

import itertools

import numpy as np
import pytest

from momenti_gpu import find_patterns
from momenti_gpu.backends import host_beside
from momenti_gpu.problem.job import Pooling
from momenti_gpu.problem.resources import Resources, StopSignal
from momenti_gpu.tasks.patterns.bands import BandSearch, Learnt
from momenti_gpu.tasks.patterns.cover import best_disjoint
from momenti_gpu.tasks.patterns.places import fill_spans
from momenti_gpu.tasks.patterns.showing import shared_rows
from momenti_gpu.tasks.patterns.source import nearest_runs

SHAPE = np.sin(np.linspace(0, 9, 400)) * np.hanning(400) ** 0.3


def noise(rows, dims=1, size=0.1):
    return size * np.random.default_rng(0).standard_normal((rows, dims))


def add(values, starts, lengths, dims, shape=SHAPE):
    spans = np.column_stack([starts, np.add(starts, lengths)])
    for start, end in spans:
        values[start:end, dims] += shape[np.linspace(0, len(shape) - 1, end - start).astype(int), None]
    return spans


def overlaps(pattern, spans):
    """Intersection over union of each occurrence with its event. There must be one for each."""
    found = np.array(sorted((item.start, item.end) for item in pattern.occurrences))
    assert len(found) == len(spans), found
    return (np.minimum(found, spans)[:, 1] - np.maximum(found, spans)[:, 0]) / np.ptp(np.hstack([found, spans]), axis=1)


@pytest.mark.parametrize("name", ["numpy", "cpu"])
def test_the_best_disjoint_claims_are_those_of_trying_all(name):
    random = np.random.default_rng(0)
    for _ in range(30):
        starts, gains = random.integers(0, 20, 8), random.integers(-1, 6, 8).astype(float)
        claims = np.column_stack([starts, starts + random.integers(1, 8, 8)])
        clash = (claims[:, None, 0] < claims[:, 1]) & (claims[:, None, 1] > claims[:, 0]) & ~np.eye(8, dtype=bool)
        allowed = [
            own for own in map(np.array, itertools.product([False, True], repeat=8)) if not clash[own][:, own].any()
        ]
        chosen = best_disjoint(host_beside(name, Resources(1, None, StopSignal())), claims, gains)
        assert not clash[chosen][:, chosen].any() and gains[chosen].sum() == max(gains[own].sum() for own in allowed)


def test_shared_rows_are_counted_once():
    others = np.array([[5, 12], [10, 20], [30, 31]])
    assert shared_rows(np.array([[0, 5], [0, 40], [11, 25], [30, 99]]), others).tolist() == [0, 16, 9, 1]


def test_one_shape_at_many_speeds_is_one_pattern_with_its_own_ends():
    values = noise(4000)
    spans = add(values, [150, 520, 1100, 1400, 2050, 2500, 3200, 3700], [70, 130, 100, 85, 145, 110, 75, 120], [0])
    found = find_patterns(values)
    best = found.patterns[0]
    assert overlaps(best, spans).min() > 0.7 and best.significant and "range" in str(found)
    for item in best.occurrences:
        own = np.interp(np.linspace(item.start, item.end - 1, best.window), np.arange(4000), values[:, 0])
        assert item.correlation == pytest.approx(np.corrcoef(own, best.shape[:, 0])[0, 1])
        assert item.start + best.window <= 4000
    assert found.to_frame().query("pattern == 1").end.tolist() == sorted(item.end for item in best.occurrences)


@pytest.mark.parametrize(("window", "stretch", "most"), [(100, None, 1), (100, 1.3, 1.3), ((60, 150), 1, 1)])
def test_lengths_keep_within_the_stretch(window, stretch, most):
    values = noise(3000)
    add(values, [150, 520, 1100, 1400, 2050, 2500], [80, 125, 100, 95, 105, 110], [0])
    best = find_patterns(values, window, stretch=stretch).patterns[0]
    ratios = np.array([item.end - item.start for item in best.occurrences]) / best.window
    assert 1 / most <= ratios.min() <= ratios.max() <= most and (np.ptp(ratios) > 0) == (most > 1)


def test_a_cycle_is_one_occurrence_with_its_action_in_the_middle():
    values = noise(3000, size=0.05) + np.linspace(0, 2, 3000)[:, None]
    spans = add(values, np.arange(40, 2900, 90), 90, [0], np.pad(SHAPE, 200))
    best = find_patterns(values).patterns[0]
    assert best.window == 90 and overlaps(best, spans).min() > 0.7


def test_events_in_different_dimensions_may_run_at_the_same_time():
    values = noise(3600, 3)
    slow = add(values, np.arange(30, 3400, 210), 210, [0], np.sin(np.linspace(0, 2 * np.pi, 400)) ** 3)
    quick = add(values, [100, 480, 1010, 1300, 1950, 2600, 3100], 60, [2])
    by_dims = {each.dims: each for each in reversed(find_patterns(values).patterns)}
    assert abs(len(by_dims[0,].occurrences) - len(slow)) <= 1 and overlaps(by_dims[2,], quick).min() > 0.6


def test_an_appliance_runs_from_leaving_its_rest_to_coming_back():
    watts, random, spans = np.zeros(12_000), np.random.default_rng(0), []
    for start in 300 + 1400 * np.arange(8) + random.integers(0, 700, 8):
        stages = np.repeat([60, 2000, 80, 2000, 50], [8, 15, random.integers(15, 45), 14, random.integers(8, 16)])
        watts[start : start + len(stages)] = stages + random.integers(0, 9, len(stages))
        spans.append((start, start + len(stages)))
    best = find_patterns(watts).patterns[0]
    assert overlaps(best, np.array(spans)).min() > 0.85 and best.significant


def test_each_dimension_has_its_likeness_size_and_lag_and_a_gap_costs_nothing():
    values, starts = noise(3000, 5), np.array([150, 520, 1100, 1400, 2050, 2500])
    for dim, lag, size in ((0, 7, 1), (1, 0, 3), (2, 15, 2)):
        add(values, starts + lag, 60, [dim], size * SHAPE)
    add(values, starts, 75, [3], np.sin(np.linspace(0, 30, 400)))
    values[1120, 0] = np.nan
    found = find_patterns(values, 100)
    best = found.patterns[0]
    assert best.dims == (0, 1, 2, 3) and len(best.occurrences) == 6 and "1, 2, " in str(found)
    np.testing.assert_array_equal(best.dim_lags, [7, 0, 15, np.nan])
    np.testing.assert_allclose(best.dim_amplitudes[:3], np.ptp(SHAPE) * np.array([1, 3, 2]), atol=0.45)
    assert np.argmax(best.dim_correlations) == 1 and best.correlation == pytest.approx(np.mean(best.dim_correlations))


def test_a_faint_pulse_stands_out_by_its_rhythm():
    counts = np.random.default_rng(3).integers(0, 900, 8000).astype(float)
    counts[17::50] = 1800
    best = find_patterns(counts, 50).patterns[0]
    assert best.significant and len(best.occurrences) > 130


def test_a_piece_that_a_shorter_band_learnt_takes_no_event_from_the_whole(monkeypatch):
    values, starts, kinds = noise(48_400, size=0.01), 200 + 400 * np.arange(120)[:, None], np.arange(120) % 4
    for (start,), kind in zip(starts, kinds, strict=True):
        values[start : start + 280, 0] += 0.3 * np.sin(np.linspace(0, 5 + 2 * kind, 280)) * np.hanning(280)
        values[start + 120 : start + 160, 0] = 2 * SHAPE[::10]
    wholes, pieces = starts + np.array([0, 280]), starts + np.array([120, 160])

    def learn(search, handed_down):
        cores = [pieces] if search.number else [wholes[kinds == kind] for kind in range(4)]
        search.done = [Learnt(search.number, 0, own, np.zeros(2), np.ones(1, bool), np.array([0])) for own in cores]
        yield

    monkeypatch.setattr(BandSearch, "run", learn)
    [found] = find_patterns(values).patterns
    assert overlaps(found, wholes).min() > 0.8


@pytest.mark.parametrize("seed", [0, 13])
def test_the_beats_of_a_long_record_are_one_whole_pattern(data, seed):
    [beat] = find_patterns(np.load(data / "data/mitdb_100.npz")["values"], seed=seed).patterns
    assert 260 < beat.window < 310 and 2150 < len(beat.occurrences) <= 2273  # Its labels count that many.


@pytest.mark.parametrize("name", ["numpy", "cpu"])
def test_a_start_moves_to_the_nearest_run_and_stays_in_its_stretch(name):
    pooling, runs = Pooling(4, (0, 50, 200)), np.array([[3, 20, 50], [34, 45, 50], [50, 60, 200], [150, 200, 200]])
    starts, host = np.arange(pooling.points[-1]), host_beside(name, Resources(1, None, StopSignal()))
    sizes, spans, gains = np.where(starts % 5, 12, 52), np.empty((len(starts), 2), np.int64), starts.astype(float)
    kept = host.compiled(fill_spans)(starts, sizes, 4, pooling.points, pooling.edges, runs, spans, gains)
    rows = pooling.first_rows(starts)
    rows = rows.clip(*(nearest_runs(runs, rows + 2)[:, :2] - (0, 1)).T)
    ends = np.minimum(rows + sizes, np.where(rows < 50, 50, 200))
    fits = ends >= sizes
    assert gains[:kept].tolist() == starts[fits].tolist() and not fits.all()
    assert spans[:kept].tolist() == np.column_stack([ends - sizes, ends])[fits].tolist()
