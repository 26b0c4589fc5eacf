"""The watch, and its command."""

import json
import os

import numpy as np
import pandas as pd
import pytest

from momenti_gpu import Anomaly, Watch, find_anomalies, load_result
from momenti_gpu.io.following import Follower
from tests.making import SAMPLES, momenti

STROKE = np.column_stack([np.sin(np.linspace(0, 12, 60)) * np.hanning(60), np.zeros(60)])


def machine(rows, seed, faults=()):
    values = 0.05 * np.random.default_rng(seed).standard_normal((rows, 2))
    for start in range(70, rows - 60, 200):
        values[start : start + 60] += STROKE
    for start in faults:
        values[start : start + 30, 1] += 2
    return values


def test_findings_come_soon_and_once_however_the_rows_arrive(tmp_path):
    old, new, lists = machine(3000, 0), machine(1400, 1, [600]), []
    for size in (7, 333, 1400):
        watch, found = Watch(old, {"stroke": STROKE}), []
        for first in range(0, 1400, size):
            found += [(each, first) for each in watch.update(new[first : first + size])]
            if first <= 610 < first + size:
                watch.save(tmp_path / "state.npz", force=True)
                watch = load_result(tmp_path / "state.npz")
        assert all(first < each.end + (each.end - each.start) for each, first in found)
        lists.append([(type(each), each.start, each.end, getattr(each, "interval", 0)) for each, _ in found])
    [alert] = [each for each in lists[0] if each[0] is Anomaly]
    [whole] = [each for each in find_anomalies(new, normal=old).anomalies if each.significant]
    assert lists[0] == lists[1] == lists[2] and alert[1] < whole.end and whole.start < alert[2]
    assert np.allclose([each[1] for each in lists[0] if each is not alert], range(70, 1300, 200), atol=4)


def test_with_history_a_fault_that_comes_again_is_normal():
    values = machine(6000, 0, [3000, 3600, 5800])
    assert [round(each.peak, -2) for each in Watch(window=32, history=1500).update(values)] == [3000, 5800]


def test_patterns_need_nothing_normal():
    frame = pd.DataFrame(machine(1000, 0), pd.date_range("2025-01-01", periods=1000, freq="min", tz="Asia/Tokyo"))
    events = Watch(patterns={"stroke": STROKE}).update(frame)
    assert (
        len(events) == 5
        and events[1].time == frame.index[events[1].start]
        and events[1].interval == pytest.approx(12_000, abs=130)
    )


def test_the_stored_sample_goes_on():
    found = load_result(SAMPLES / "watch-1.npz").update(machine(1000, 1, [800])[500:])
    assert [(type(each).__name__, round(each.start, -1)) for each in found if each.start > 600] == [
        ("Event", 670),
        ("Anomaly", 770),
        ("Event", 870),
    ]


def test_a_file_is_followed_through_half_lines_rotation_and_truncation(tmp_path):
    path = tmp_path / "live.csv"
    follower = Follower(str(path), None)
    assert follower.read(0) == ([], False)
    path.write_bytes(b"1\n2")
    assert follower.read(0) == ([b"1"], False)
    with open(path, "ab") as file:
        file.write(b"2\r\n3\n")
    os.rename(path, tmp_path / "live.csv.1")
    path.write_bytes(b"4\n")
    follower = Follower(str(path), follower.place)
    assert [follower.read(0) for _ in range(3)] == [([b"22", b"3"], False), ([b"4"], True), ([], False)]
    path.write_bytes(b"5\n6\n")
    assert follower.read(0) == ([b"5", b"6"], True)


@pytest.fixture
def words(tmp_path):
    pd.DataFrame(
        machine(3000, 0), pd.date_range("2025-01-01", periods=3000, freq="s", name="time"), ["force", "level"]
    ).to_csv(tmp_path / "old.csv")
    return ["--normal", tmp_path / "old.csv", "-w", 32]


LIVE = pd.DataFrame(
    machine(3000, 1, [500, 1500, 2500]),
    pd.date_range("2025-02-01", periods=3000, freq="s", name="time"),
    ["force", "level"],
)


def test_a_restart_loses_nothing_and_repeats_nothing(tmp_path, words):
    text, live, log = (
        LIVE.drop(LIVE.index[700:900]).to_csv().replace("\n2025-02-01 00:20:00", "\nbroken\n2025-02-01 00:20:00"),
        tmp_path / "live.csv",
        tmp_path / "alerts.jsonl",
    )
    words, said = ["watch", live, *words, "--once", "--state", tmp_path / "state.npz", "-o", log], ""
    live.write_text(text[: len(text) * 2 // 3])
    said += momenti(*words).stderr
    log.write_bytes(log.read_bytes()[:-40])  # As if it had been killed while it wrote.
    live.write_text(text)
    said += momenti(*words).stderr
    alerts = [json.loads(line) for line in log.read_text().splitlines()]
    assert np.allclose([each["start"] for each in alerts], [500, 1500, 2500], atol=32) and said.count("'broken'") == 1
    assert all(
        pd.Timestamp(each["time"]) == LIVE.index[each["start"]] and each["dim_names"] == ["level"] for each in alerts
    )
    assert "other files or flags" in momenti(*words, "--history", 500).stderr


def test_json_lines_can_be_piped_in(words):
    lines = LIVE[:1000].reset_index().to_json(orient="records", lines=True, date_format="iso")
    done = momenti("watch", "-", *words, input=lines)
    [alert] = map(json.loads, done.stdout.splitlines())
    assert done.returncode == 0 and alert["type"] == "anomaly" and abs(alert["start"] - 500) < 32
