"""Anomalies: their unit against the definition, what is found in built series, and how the search runs."""

import itertools
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from bench.patterns import NOISES
from momenti_gpu import find_anomalies, load_result
from momenti_gpu.backends import open_backend
from momenti_gpu.backends.protocol import Needs
from momenti_gpu.backends.units import Nearest, Summaries
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.resources import Resources, Stopped, StopSignal
from momenti_gpu.tasks.anomalies.task import AnomaliesTask
from tests.making import SAMPLES, momenti


def machine(rows=4000, seed=0):
    row = np.arange(rows)
    clean = np.column_stack([np.sin(row / 7) + 0.4 * np.sin(row / 3.5), 0 * row + 5, 0 * row])
    return clean + np.random.default_rng(seed).standard_normal((rows, 3)) * [0.04, 0.1, 1]


def faulty(rows=4000):
    values = machine(rows)
    values[500:530, 0] *= -1
    return values


def test_the_unit_is_that_of_the_definition(backend, monkeypatch):
    monkeypatch.setattr("momenti_gpu.backends.cpu.matching.references.SLAB_PAIRS", 5000)
    references = 100 + np.random.default_rng(0).standard_normal((512, 16), np.float32)
    queries, places = references[:45] + np.float32(0.001), np.arange(512, dtype=np.float32)
    job = Job((0, 9), 1, 2, (1,), 1, (0.0,), 1, (), True, False)
    opened = open_backend(
        backend, job, Needs(0, nearest_rows=600), [np.ones((9, 1))], Resources(2, None, StopSignal()), print
    )
    for apart in (0, 40):
        squares = np.square(queries[:, None].astype(float) - references).sum(axis=2)
        squares[np.abs(places[:45, None] - places) < apart] = np.inf
        found = opened.run(Nearest(queries, places[:45], references, places, apart))
        np.testing.assert_allclose(found, squares.reshape(45, 16, 32).min(axis=2), rtol=1e-4)


@pytest.mark.parametrize(("edges", "quiet"), [(range(0, 33, 2), 0.0), (range(17), 0.01), ((0, 1, 3, 4, 9), 0.5)])
def test_summaries_are_those_of_the_definition(backend, edges, quiet):
    values, starts = 50 + np.random.default_rng(0).standard_normal(900), 3 * np.arange(256)
    means = np.array([[values[start + a : start + b].mean() for a, b in pairwise(edges)] for start in starts])
    if quiet:
        means = (means - means.mean(axis=1, keepdims=True)) / np.sqrt(means.var(axis=1, keepdims=True) + quiet)
    job = Job((0, 9), 1, 2, (1,), 1, (0.0,), 1, (), True, False)
    opened = open_backend(
        backend, job, Needs(0, nearest_rows=600), [np.ones((9, 1))], Resources(2, None, StopSignal()), print
    )
    sums, places = np.append(0, values.cumsum()), starts.astype(np.float32)
    queries, references = (Summaries(sums, own, np.array(edges), quiet) for own in (starts[:45], starts))
    squares = np.square(means[:45, None] - means).sum(axis=2) + np.diag(np.full(256, np.inf))[:45]
    found = opened.run(Nearest(queries, places[:45], references, places, 1))
    np.testing.assert_allclose(found, squares.reshape(45, 16, 16).min(axis=2), rtol=1e-3)


def test_every_backend_gives_the_same_scores(backend):
    found, expected = (find_anomalies(faulty(700)[:, :2], 32, backend=name) for name in (backend, "numpy"))
    np.testing.assert_allclose(found.scores, expected.scores, rtol=1e-4)
    assert 490 < found.anomalies[0].peak < 540


@pytest.mark.parametrize("has_normal", [False, True])
@pytest.mark.parametrize(
    ("kind", "dim", "rows", "change"),
    [
        ("shape", 0, 30, lambda x: -x), ("level", 1, 200, lambda x: x + 1), ("flat", 0, 150, lambda x: 0 * x + x[0]),
        ("noise", 0, 150, lambda x: x + np.random.default_rng(1).normal(0, 0.3, 150)),
        ("spike", 2, 1, lambda x: x + 25),
    ],
)  # fmt: skip
def test_each_kind_is_named_in_its_signal(kind, dim, rows, change, has_normal):
    values = machine()
    values[2000 : 2000 + rows, dim], values[1800:2300, dim - 1] = change(values[2000 : 2000 + rows, dim]), np.nan
    found = find_anomalies(values, normal=machine(seed=1) if has_normal else None)
    [first] = [each for each in found.anomalies if each.significant]
    assert (
        (first.kind, first.dims) == (kind, (dim,))
        and abs(first.start - 2000) < 40
        and abs(first.end - 2000 - rows) < 40
    )
    spans = sorted((each.start, each.end) for each in found.anomalies)
    assert (
        all(one[1] <= other[0] for one, other in itertools.pairwise(spans))
        and found.scores[first.peak] == found.scores.max()
    )


@pytest.mark.parametrize("kind", ["white", "walks", "smooth", "ringing", "coin flips"])
def test_clean_series_raise_few_alarms(kind):
    assert (
        sum(
            any(each.significant for each in find_anomalies(NOISES[kind](3000, 2, seed)).anomalies) for seed in range(8)
        )
        <= 1
    )


def test_what_a_long_normal_holds_once_is_not_strange(monkeypatch):
    monkeypatch.setattr("momenti_gpu.tasks.anomalies.normal.most_references", lambda dims: 256)
    old, new = machine(20_000, 1), faulty()
    old[1000:1012, 1] += 3
    new[3000:3012, 1] += 3
    assert [abs(each.peak - 515) < 30 for each in find_anomalies(new, normal=old).anomalies if each.significant] == [
        True
    ]


def test_rows_that_are_left_out_have_no_score():
    found = find_anomalies([faulty(), machine(seed=2)], where=[np.arange(4000) > 1000, np.ones(4000)])
    assert np.isnan(found.scores[:1000]).all() and not np.isnan(found.scores[1020:]).any()
    assert not any(each.significant for each in found.anomalies)


def test_a_stopped_search_goes_on_from_its_checkpoint(tmp_path, monkeypatch):
    steps, options = AnomaliesTask.proceed, {"normal": machine(seed=1), "checkpoint": tmp_path / "saved"}

    def stopping(task, workspace):
        yield from itertools.islice(steps(task, workspace), 8)
        raise Stopped

    with monkeypatch.context() as patched:
        patched.setattr(AnomaliesTask, "proceed", stopping)
        early = find_anomalies(faulty(), **options)
    assert not early.complete and 490 < early.anomalies[0].peak < 540
    np.testing.assert_array_equal(
        find_anomalies(faulty(), **options).scores, find_anomalies(faulty(), normal=options["normal"]).scores
    )
    with pytest.raises(ValueError, match="normal was"):
        find_anomalies(faulty(), **options | {"normal": machine(seed=2)})


def test_the_stored_sample_opens():
    found = load_result(SAMPLES / "anomalies-1.json")
    assert (
        found.scores.shape == (700,)
        and found.anomalies[0].peak == found.scores.argmax()
        and found.anomalies[0].neighbor_values
    )


def test_the_command_writes_every_file(tmp_path):
    times = pd.date_range("2025-01-01", periods=4000, freq="s", name="time")
    pd.DataFrame(faulty(), times, ["a", "b", "c"]).to_csv(tmp_path / "new.csv")
    pd.DataFrame(machine(seed=1)[:, ::-1], times, ["C", "B", "A"]).to_csv(tmp_path / "old.csv")
    outputs = [
        word for suffix in ("json", "csv", "parquet", "html", "png") for word in ("-o", tmp_path / f"a.{suffix}")
    ]
    done = momenti("anomalies", tmp_path / "new.csv", "--normal", tmp_path / "old.csv", *outputs)
    assert done.returncode == 0 and "1 of the 5 strangest places stands out" in done.stdout
    first = load_result(tmp_path / "a.json").anomalies[0]
    assert (
        first.dim_names == ("a",)
        and first.time == times[first.start] == pd.read_parquet(tmp_path / "a.parquet").time[0]
    )


@pytest.mark.parametrize(
    ("options", "said"),
    [({"window": 3000}, "too short"), ({"normal": np.ones((500, 2))}, "2 dimensions"),
     ({"k": 0}, "k is"), ({"normal": np.ones((5, 3))}, "too short")],
)  # fmt: skip
def test_bad_arguments_are_named(options, said):
    with pytest.raises(ValueError, match=said):
        find_anomalies(machine(), **options)
