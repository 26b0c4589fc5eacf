"""Events: which places they are, their table, and their files."""

import json

import numpy as np
import pandas as pd
import pytest

from momenti_gpu import find_events, find_patterns, load_result
from tests.making import SAMPLES, momenti, walk

SHAPES = {
    name: np.column_stack(
        [
            np.sin(turns * (1 + dim / 3) * np.linspace(0, 1, 80) ** (turns / 7) + turns * dim) * np.hanning(80) ** 0.5
            for dim in range(3)
        ]
    )
    for name, turns in (("slow", 9), ("quick", 14))
}
TRUTH = [("slow", 300, 380), ("quick", 700, 780), ("slow", 1200, 1260), ("slow", 1800, 1910), ("quick", 2400, 2500)]


def recorded(truth=TRUTH, rows=3000, seed=0):
    values = 0.05 * np.random.default_rng(seed).standard_normal((rows, 3))
    for name, start, end in truth:
        values[start:end] += SHAPES[name][np.linspace(0, 79, end - start).round().astype(int)]
    return pd.DataFrame(values, pd.date_range("2025-03-01", periods=rows, freq="min", name="time"), list("xyz"))


def is_right(found, truth=TRUTH):
    names = [event.pattern for event in found.events] == [each[0] for each in truth]
    return names and np.allclose(
        [(event.start, event.end) for event in found.events], [each[1:] for each in truth], atol=3
    )


@pytest.fixture(scope="module")
def learnt():
    old = recorded([("slow", start, start + 80) for start in (150, 610, 900, 1530, 2000, 2700)], seed=1)
    return find_patterns(old, 80, k=1).named({1: "slow"})


def test_shapes_compete_and_stretch(backend):
    assert is_right(find_events(recorded(), SHAPES, backend=backend))


def test_the_table_is_that_of_the_definition():
    frame = recorded()
    frame.iloc[310, 2] = np.nan
    table = find_events(frame, SHAPES).to_frame()
    assert len(table) == 5 and list(table.time) == list(frame.index[table.start])
    for row in table.itertuples():
        own = frame.z[row.start : row.end]
        assert row.duration == 60 * len(own) and row.start <= row.peak < row.end
        expected = own.mean(), own.min(), own.max(), own.mean() * row.duration
        assert (row.z_mean, row.z_min, row.z_max, row.z_integral) == pytest.approx(expected)
    np.testing.assert_array_equal(table.interval, 60 * table.groupby("pattern").peak.diff())


@pytest.mark.parametrize("kind", ["white", "walks", "spikes", "flat"])
def test_none_is_an_answer(kind):
    for seed in range(5):
        random = np.random.default_rng(seed)
        values = {
            "white": random.standard_normal((20_000, 3)), "walks": walk(20_000, 3, seed), "flat": np.ones((500, 3)),
            "spikes": random.poisson(0.02, (20_000, 1)) * np.ones(3),
        }[kind]  # fmt: skip
        assert not find_events(values, SHAPES).events


def test_a_tiny_copy_is_no_event_of_a_pattern(learnt):
    slow = [each for each in TRUTH if each[0] == "slow"]
    assert [event.pattern for event in find_events(recorded(), learnt).events] == ["slow"] * len(slow)
    assert not find_events(recorded() / 100, learnt).events
    assert is_right(find_events(recorded() / 100, SHAPES))


@pytest.mark.parametrize(
    ("rows", "value"), [(slice(None), np.nan), (slice(None), 0), (slice(1000, 2000), np.nan), (slice(1000, 2000), 7)]
)
def test_a_gap_or_a_dead_signal_costs_no_event(rows, value):
    frame = recorded()
    frame.iloc[rows, 1] = value
    assert is_right(find_events(frame, SHAPES))


def test_columns_go_by_name_and_rates_by_time(learnt):
    frame = recorded()[::2].rename(columns=str.upper)[["Z", "X", "Y"]]
    found = find_events(frame, learnt)
    assert (
        np.allclose([event.start for event in found.events], [150, 600, 900], atol=12)
        and "resampled" in found.warnings[0]
    )
    with pytest.raises(ValueError, match="rename"):
        find_events(frame.add_prefix("a"), learnt)


def test_events_keep_to_where():
    assert is_right(find_events(recorded(), SHAPES, where="04:00-15:00"), [*TRUTH[:2], TRUTH[3]])
    assert [event.start for event in find_events(recorded(), SHAPES, starts=np.arange(3000) % 300 == 0).events] == [
        300,
        1200,
        1800,
        2400,
    ]
    assert is_right(find_events(recorded(), SHAPES, where=np.arange(3000) > 1000), TRUTH[2:])


def archive(folder, cuts):
    frame, paths = recorded(), []
    for first, end in zip((0, *cuts), (*cuts, 3000), strict=True):
        paths.append(folder / f"part{first:04}.csv")
        frame[first:end].to_csv(paths[-1])
    return paths


@pytest.mark.parametrize("piece", [1, 2000, 10**6])
@pytest.mark.parametrize("cuts", [(340, 1200, 1830, 1860), (300, 779, 2401), tuple(range(450, 3000, 450))])
def test_an_archive_gives_the_events_of_the_whole(tmp_path, monkeypatch, piece, cuts):
    monkeypatch.setattr("momenti_gpu.tasks.events.pieces.PIECE_VALUES", piece)
    whole, parts = (find_events(each, SHAPES).to_frame() for each in (recorded(), archive(tmp_path, cuts)))
    assert (
        list(parts.pattern) == list(whole.pattern) and (parts.start < np.diff([0, *cuts, 3000])[parts.recording]).all()
    )
    np.testing.assert_allclose(parts.start + np.take([0, *cuts], parts.recording), whole.start, atol=2)
    np.testing.assert_allclose(parts.interval, whole.interval, atol=120)


def test_a_bad_file_costs_only_itself(tmp_path):
    paths = archive(tmp_path, (1000, 1500))
    paths[1].write_bytes(b"PAR1 cut short")
    found = find_events([*paths, tmp_path / "absent.csv"], SHAPES)
    assert [event.recording for event in found.events] == [0, 0, 2, 2] and found.complete
    assert list(found.skipped) == [str(paths[1]), str(tmp_path / "absent.csv")] and paths[1].name in " ".join(
        found.warnings
    )
    with pytest.raises(ValueError, match=paths[1].name):
        find_events(paths[1], SHAPES)


def test_a_stopped_archive_goes_on_from_its_checkpoint(tmp_path, monkeypatch):
    from momenti_gpu.tasks.events.task import EventsTask

    monkeypatch.setattr("momenti_gpu.tasks.events.pieces.PIECE_VALUES", 1)
    paths, search, counts = archive(tmp_path, (740, 1230, 1850)), EventsTask._search, []
    expected = find_events(paths, SHAPES)

    def once(task, piece, workspace):
        yield from search(task, piece, workspace)
        workspace.signal.stop()

    monkeypatch.setattr(EventsTask, "_search", once)
    while not (found := find_events(paths, SHAPES, checkpoint=tmp_path / "state")).complete:
        counts.append(len(found.events))
    assert counts == [1, 2, 3] and found.events == expected.events
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame())


def test_every_file_holds_the_table(tmp_path):
    frame = recorded().tz_localize("Europe/Oslo").rename(columns={"x": "=x"})
    found = find_events(frame, {"<b>slow": SHAPES["slow"], "quick": SHAPES["quick"], "none": walk(50, 3)})
    for suffix in ("json", "csv", "parquet", "html", "png"):
        found.save(tmp_path / f"a.{suffix}")
    table = found.to_frame()
    assert load_result(tmp_path / "a.json").events == found.events
    for read in (
        load_result(tmp_path / "a.json").to_frame(),
        pd.read_parquet(tmp_path / "a.parquet"),
        pd.read_csv(tmp_path / "a.csv"),
    ):
        assert list(pd.to_datetime(read.time, utc=True)) == list(table.time)
        np.testing.assert_allclose(
            read[["start", "interval", "y_integral"]], table[["start", "interval", "y_integral"]]
        )
    page = (tmp_path / "a.html").read_text()
    assert "'=x_mean" in read and "<b>slow" not in page and "1 Mar 2025: 2 × &lt;b&gt;slow" in page
    assert len(found.plot(frame).axes) > len(found.plot().axes)


def test_the_stored_sample_opens():
    found = load_result(SAMPLES / "events-1.json")
    assert is_right(found) and found.measures["x_max"][0] == pytest.approx(recorded().x[300:380].max())


def test_the_commands_learn_name_and_count(tmp_path, learnt):
    paths, stored, example = archive(tmp_path, (1230,)), tmp_path / "learnt.json", tmp_path / "quick.csv"
    learnt.save(stored)
    recorded()[700:780].to_csv(example)
    done = momenti("events", *paths, "--patterns", stored, "--example", example, "-o", tmp_path / "e.csv")
    table = pd.read_csv(tmp_path / "e.csv")
    assert (
        done.returncode == 0 and list(table.pattern) == [each[0] for each in TRUTH] and table.file[4] == paths[1].name
    )
    done = momenti("match", paths[0], "--patterns", stored, "--pattern", "slow", "-k", 1, "--json")
    assert abs(json.loads(done.stdout)["occurrences"][0]["start"] - 300) < 12


@pytest.mark.parametrize(
    ("patterns", "options", "said"),
    [
        (SHAPES["slow"], {}, "mapping"), ({"a": np.ones((50, 3))}, {}, "flat"), ({"a": walk(50, 2)}, {}, "2 columns"),
        ({"a": walk(3, 3)}, {}, "3 rows"), (SHAPES, {"stretch": 9}, "stretch"),
        (SHAPES, {"reading": {"rate": 1}}, "paths"),
    ],
)  # fmt: skip
def test_bad_arguments_are_named(patterns, options, said):
    with pytest.raises(ValueError, match=said):
        find_events(recorded(), patterns, **options)
