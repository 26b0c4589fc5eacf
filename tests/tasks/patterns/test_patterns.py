"""Patterns: what is found in built series, what a result promises, and how the search runs."""

import itertools
import json
import shutil

import numpy as np
import pandas as pd
import pytest

from bench.patterns import NOISES, hide, labelled_scores
from momenti_gpu import Series, find_motifs, find_occurrences, find_patterns, load_result
from momenti_gpu.problem.resources import Stopped
from momenti_gpu.tasks.patterns import leads, whole
from momenti_gpu.tasks.patterns.task import PatternsTask
from tests import oracle
from tests.making import SAMPLES, walk

STARTS = [100, 420, 800, 1130]


def small(window=40, noise=0.05):
    values = walk(1400, 3)
    hide(values, STARTS, window, [0, 2], noise)
    return values


def holds(pattern, starts, dims, slack):
    found = sorted(item.start for item in pattern.occurrences)
    is_placed = len(found) == len(starts) and np.abs(np.subtract(found, starts)).max() <= slack
    return is_placed and list(pattern.dims) == dims and pattern.significant


def test_every_backend_finds_the_same_set(backend):
    values = walk(700, 2)
    hide(values, [30, 260, 500], 90, [0, 1], 0.05)
    [ours], [expected] = (find_patterns(values, 90, k=1, backend=each).patterns for each in (backend, "numpy"))
    assert holds(ours, [30, 260, 500], [0, 1], 15)
    assert (
        np.abs(np.subtract(*(sorted(item.start for item in each.occurrences) for each in (ours, expected)))).max() < 9
    )


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_what_a_pattern_says_is_true(normalize, seed):
    random = np.random.default_rng(seed)
    window, exclusion = int(random.choice([12, 50, 170])), [None, 3, 200, None][seed]
    values = np.sin(np.arange(3000)[:, None] * [0.05, 0.11, 0.3]) * 3 + walk(3000, 3, seed) / 9
    values[random.integers(0, 3000, 4), 1], values[700:900, 0] = np.nan, 2
    parts = [Series(values[:1300], breaks=(400,)), Series(values[1300:1305]), Series(values[1305:])]
    rules = {"min_std": 0.3, "min_changes": window - 2, "normalize": normalize}
    found = find_patterns(parts, window, n_dims=(2, 3), include=[1], exclusion=exclusion, **rules)
    assert found.patterns and [each.rank for each in found.patterns] == list(range(1, len(found.patterns) + 1))
    for pattern in found.patterns:
        items = pattern.occurrences
        raw = [parts[item.recording].values[item.start :][:window, pattern.dims].T for item in items]
        windows = np.array([[oracle.compared(column, **rules) for column in each] for each in raw], float)
        assert 1 in pattern.dims and len(pattern.dims) > 1 and windows.shape == (len(items), len(pattern.dims), window)
        assert not any(item.recording == 0 and 400 - window < item.start < 400 for item in items)
        np.testing.assert_allclose(pattern.shape, windows.mean(axis=0).T, atol=1e-9)
        centre = [oracle.compared(column, 0, 0, normalize) for column in pattern.shape.T]
        distances = np.linalg.norm(windows - centre, axis=2).sum(axis=1)
        np.testing.assert_allclose([item.distance for item in items], np.sort(distances), atol=1e-9)
        assert pattern.extent == pytest.approx(
            max(np.linalg.norm(windows - each, axis=2).sum(axis=1).max() for each in windows)
        )
        for one, other in itertools.combinations(items, 2):
            assert one.recording != other.recording or abs(one.start - other.start) > (exclusion or 0.75 * window // 1)


def test_two_events_of_two_lengths_are_found_unaided_and_once():
    values, short, long = walk(8000, 4, 3), [200, 1500, 2900, 3300, 5100, 7400], [600, 3900, 6000]
    hide(values, short, 60, [0, 1], 0.05)
    hide(values, long, 500, [2, 3], 0.05, seed=1)
    first, second = sorted(
        (each for each in find_patterns(values).patterns if each.significant), key=lambda each: each.window
    )
    assert holds(first, short, [0, 1], 20) and holds(second, long, [2, 3], 150)
    assert first.window == pytest.approx(60, rel=0.3) and second.window == pytest.approx(500, rel=0.3)


def test_many_noisy_copies_outrank_two_perfect_ones():
    values, often = walk(9000, 4, 1), list(range(500, 8500, 690))
    hide(values, [100, 8800], 100, [0, 1], 0.0)
    hide(values, often, 100, [2, 3], 0.25, seed=1)
    first, second = find_patterns(values, 100, k=2).patterns
    assert holds(first, often, [2, 3], 25) and holds(second, [100, 8800], [0, 1], 25)


def test_hashing_finds_what_the_sample_passes_over(monkeypatch):
    values, starts = walk(120_000, 3), [7000, 43_456, 101_000]
    hide(values, starts, 60, [0, 1], 0.03)
    found = find_patterns(values, 60, k=1)
    assert holds(found.patterns[0], starts, [0, 1], 15) and found.stats.rounds
    monkeypatch.setattr(leads.Leads, "hashed_lengths", lambda _: [])
    assert not holds(find_patterns(values, 60, k=1).patterns[0], starts, [0, 1], 15)


def test_a_sketch_with_too_few_anchors_is_hashed_too():
    values, starts = walk(250_000, 6), [20_000, 99_000, 170_500, 231_000]
    hide(values, starts, 200, [0, 2, 5], 0.07)
    assert holds(find_patterns(values, 200, k=1).patterns[0], starts, [0, 2, 5], 50)


def test_the_answer_does_not_depend_on_threads_or_pieces(monkeypatch):
    expected = find_patterns(small(), 40, threads=1).patterns
    monkeypatch.setattr(whole, "UNIT_VALUES", 1)
    assert find_patterns(small(), 40, threads=3).patterns == expected


def test_a_size_is_kept_and_recordings_are_counted():
    assert [len(each.occurrences) for each in find_patterns(small(), 40, k=2, size=3).patterns] == [3, 3]
    values = walk(6000, 3)
    hide(values, range(50, 900, 70), 50, [0], 0.01)
    hide(values, range(1300, 6000, 1000), 50, [1, 2], 0.1, seed=1)
    [shared] = find_patterns(np.split(values, 6), 50, k=1, min_recordings=5).patterns
    assert sorted(item.recording for item in shared.occurrences) == [1, 2, 3, 4, 5] and shared.dims == (1, 2)


def test_lines_edges_and_filled_gaps_are_no_patterns():
    values = walk(4000, 1)[:, 0]
    for start in range(100, 3900, 400):
        values[start : start + 200] = np.linspace(values[start], values[start + 200], 200)
    for pattern in find_patterns(values, 60).patterns:
        assert abs(np.corrcoef(pattern.shape[:, 0], np.arange(60))[0, 1]) < 0.99
    pulses = np.isin(np.arange(4000), np.add.outer([300, 1000, 1900, 3100], np.arange(10))).astype(float)
    [pulse] = find_patterns(pulses, 100).patterns
    assert len(pulse.occurrences) == 4 and 15 < pulse.shape.argmax() < 75


@pytest.mark.parametrize("kind", NOISES)
def test_noise_is_not_a_finding(kind):
    series = [NOISES[kind](2500, 3, seed) for seed in range(5)]
    assert sum(any(each.significant for each in find_patterns(values, 60, k=2).patterns) for values in series) <= 1
    if kind not in ("coin flips", "switches", "counts", "rounded walks"):  # A motif is judged by the spectrum alone.
        assert sum(find_motifs(values, 60).motifs[0].significant for values in series) <= 1


def test_a_motif_says_whether_it_is_beyond_chance():
    assert [motif.significant for motif in find_motifs(small(60), 60, k=4).motifs] == [True, True, False, False]


def test_a_motif_that_is_only_a_fading_echo_is_warned_of():
    values, row = np.random.default_rng(0).standard_normal(3000), np.arange(200)
    assert not find_motifs(values, 50).warnings
    values[500:700] = values[2000:2200] = 1e-4 * np.sin(row / 3) * 0.98**row
    assert "nearly flat" in find_motifs(values, 50).warnings[0]


def test_a_pattern_is_found_in_new_data_by_its_names():
    old, new = pd.DataFrame(small(), columns=list("abc")), walk(2000, 3, 9)
    hide(new, [300, 1500], 40, [0, 2], 0.05)
    [pattern] = find_patterns(old, 40, k=1).patterns
    found = find_occurrences(pd.DataFrame(new[:, ::-1], columns=list("cba")), pattern)
    assert found.dims == (2, 0) and np.abs(np.sort([item.start for item in found]) - [300, 1500]).max() < 8
    again = find_occurrences(old, pattern)
    assert [item.distance for item in again] == pytest.approx([item.distance for item in pattern.occurrences], rel=0.3)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"window": (80, 20)}, "shorter length first"), ({"window": 3}, "at least 4"), ({"size": 1}, "size is 1"),
        ({"window": 900}, "no room"), ({"window": 100, "size": 40}, "no room"), ({"k": 0}, "k is 0"),
        ({"stretch": 0.5}, "from 1"), ({"stretch": "2"}, "from 1"), ({"stretch": 5}, "to 4"),
        ({"min_recordings": 2}, "only 1"), ({"window": "2s"}, "no times"), ({"n_dims": 4}, "3 dimensions"),
    ],
)  # fmt: skip
def test_bad_arguments_are_explained(options, said):
    with pytest.raises(ValueError, match=said):
        find_patterns(small(), **options)


@pytest.mark.parametrize("values", [np.ones((300, 2)), np.full((300, 1), np.nan), np.arange(300.0)])
def test_a_series_with_no_shape_has_no_pattern(values):
    found = find_patterns(values)
    assert found.complete and not found.patterns and "No set of windows" in found.warnings[0]


def test_patterns_are_saved_whole_and_drawn(tmp_path):
    frame = pd.DataFrame(small(), pd.date_range("2024-01-01", periods=1400, freq="min"), ["=a", "b", "c"])
    found = find_patterns(frame, ("30min", "1h"), k=2)
    for suffix in ("json", "csv", "html", "png"):
        found.save(tmp_path / f"a.{suffix}", series=frame)
    loaded = load_result(tmp_path / "a.json")
    assert loaded == found and np.array_equal(loaded.patterns[0].shape, found.patterns[0].shape)
    assert found.patterns[0].duration == 60 * found.patterns[0].window
    rows = pd.read_csv(tmp_path / "a.csv")
    assert rows["start"].tolist() == found.to_frame()["start"].tolist() and rows["dim_names"][0] == "'=a | c"
    assert "stands out from chance" in (tmp_path / "a.html").read_text() and "<table" in found._repr_html_()


def test_a_sample_of_the_first_format_opens_whole():
    stored, found = json.loads((SAMPLES / "patterns-1.json").read_text()), load_result(SAMPLES / "patterns-1.json")
    assert len(found.patterns) == len(stored["patterns"]) > 0 and "pattern" in str(found)
    for pattern, entry in zip(found.patterns, stored["patterns"], strict=True):
        assert pattern.shape.tolist() == entry["shape"] and pattern.dim_lags == ()
        assert [(item.start, item.end, item.distance, item.correlation) for item in pattern.occurrences] == [
            (item["start"], item["start"] + entry["window"], item["distance"], None) for item in entry["occurrences"]
        ]


def test_the_stored_sample_opens_whole(tmp_path):
    sample = SAMPLES / "patterns-2.json"
    load_result(sample).save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) | {"written_by": ""} == json.loads(sample.read_text()) | {
        "written_by": ""
    }


@pytest.mark.parametrize("after", [0, 9, 11])
def test_a_stopped_search_answers_and_goes_on_from_its_checkpoint(tmp_path, monkeypatch, after):
    steps, options = PatternsTask.proceed, {"window": (20, 90), "k": 2, "checkpoint": tmp_path / "saved"}

    def stopping(task, workspace):
        yield from itertools.islice(steps(task, workspace), after)
        raise Stopped

    with monkeypatch.context() as patched:
        patched.setattr(PatternsTask, "proceed", stopping)
        early = find_patterns(small(), **options)
    assert not early.complete and "stopped early" in early.warnings[0] and bool(early.patterns) == bool(after)
    assert find_patterns(small(), **options).patterns == find_patterns(small(), (20, 90), k=2).patterns


@pytest.mark.parametrize(
    ("family", "mode", "least"), [("words", "window given", 0.85), ("beats", "window given", 0.95)]
)
def test_labelled_series(data, family, mode, least):
    assert np.mean(list(labelled_scores(data, family, mode).values())) >= least


@pytest.mark.parametrize("version", [2, 4])
def test_a_stored_checkpoint_still_resumes(tmp_path, version):
    shutil.copy(SAMPLES / f"checkpoint-{version}-patterns.gz", tmp_path / "saved")
    values = np.random.RandomState(0).standard_normal((900, 2)).cumsum(axis=0)
    values[400:440] = values[700:740] = values[100:140]
    found = find_patterns(values, (20, 60), k=1, checkpoint=tmp_path / "saved")
    assert holds(found.patterns[0], [100, 400, 700], [0, 1], 15)


def test_copies_in_one_dimension_of_a_long_walk_grow_from_a_pair():
    values, starts = walk(200_000, 1), 9000 + 15_000 * np.arange(12) + np.arange(12) ** 3
    hide(values, starts, 200, [0], 0.2)
    [best] = find_patterns(values, 200, k=1).patterns
    assert best.significant and sum(np.abs(starts - each.start).min() < 100 for each in best.occurrences) >= 11
