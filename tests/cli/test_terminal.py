"""What is printed fits 80 columns, and reads as a person would write it."""

import os
import re
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from rich.cells import cell_len

from momenti_gpu import find_discords, find_motifs, find_occurrences, find_patterns, load_result, matrix_profile
from momenti_gpu.system.terminal import time_text
from tests.making import momenti, planted

NAMES = ["a signal with a very long name, in degrees", "温度センサー", "x" * 70, "d"]
TIMES = pd.date_range("2024-12-21 10:00", periods=900, freq="1234ms", tz="Australia/Adelaide", name="time")
FRAME = pd.DataFrame(planted() * 1e6, TIMES, NAMES)
NARROW = os.environ | {"COLUMNS": "80"}


def widest(text):
    return max(map(cell_len, text.splitlines()))


@pytest.fixture
def file(tmp_path):
    FRAME.to_csv(tmp_path / "a.csv")
    return tmp_path / "a.csv"


@pytest.mark.parametrize("width", [60, 80, 200])
def test_print_gives_a_table_that_fits_and_folds_no_number_or_time(monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    series = [FRAME[:450], FRAME[450:]]
    motifs, discords = find_motifs(series, 40, k=2, n_dims="all", normalize=False), find_discords(series, 40, 2, 4)
    matches = find_occurrences(series, FRAME[100:140], np.inf)
    for result, wanted in (
        (
            motifs,
            [f"{each.distance:.6g}" for each in motifs.motifs] + [time_text(each.times[1]) for each in motifs.motifs],
        ),
        (discords, [time_text(each.neighbor_time) for each in discords.discords]),
        (matches, [time_text(each.time) for each in matches]),
        (find_patterns(series, 40), ["stands", "温度センサー"]),
        (matrix_profile(series, 40, "all"), ["median"]),
    ):
        assert widest(str(result)) <= width and all(text in str(result) for text in wanted), str(result)


@pytest.mark.parametrize(
    ("time", "text"),
    [
        (datetime(2024, 1, 4, 11, 20), "4 Jan 2024 11:20"),
        (datetime(2024, 1, 4, 11, 20, 10), "4 Jan 2024 11:20:10"),
        (datetime(2024, 7, 4, 0, 0, 0, 250_999, ZoneInfo("Europe/Rome")), "4 Jul 2024 00:00:00.25 CEST"),
        (np.datetime64("2024-01-01T00:00:02.777777777"), "1 Jan 2024 00:00:02.777"),
        (0.0, "0 s"), (0.0025, "2.5 ms"), (12.3456789, "12.346 s"), (59.9999, "1:00"), (1518.2083, "25:18.208"),
        (timedelta(hours=-1, seconds=-5), "-1:00:05"), (timedelta(days=3, minutes=10), "3 d 0:10:00"),
    ],
)  # fmt: skip
def test_times(time, text):
    assert time_text(time) == text


@pytest.mark.parametrize("command", ["find", "patterns", "match", "discords", "profile", "inspect"])
def test_help_is_short_and_has_an_example(command):
    brief = momenti(command, "--help", env=NARROW).stdout
    assert len(brief.splitlines()) < 50 and widest(brief) <= 80 and f"Example: momenti {command}" in brief
    assert "--delimiter" in brief and "One character" not in brief
    assert "One character" in momenti(command, "--help-all", env=NARROW).stdout


def test_inspect_fits(file):
    assert widest(momenti("inspect", file.name, "-w", 40, env=NARROW, cwd=file.parent).stdout) <= 80


@pytest.mark.parametrize("command", ["find", "profile"])
def test_without_a_window_it_suggests_some(tmp_path, command):
    np.save(tmp_path / "a b.npy", np.sin(np.arange(2000) * 2 * np.pi / 25))
    done = momenti(command, "a b.npy", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert "-w 25:" in done.stderr and "momenti patterns 'a b.npy'" in done.stderr


def test_match_writes_files_and_shows_progress_and_counts_starts_in_the_searched_file(file):
    outputs = [word for suffix in ("json", "csv", "png", "html") for word in ("-o", file.with_name(f"out.{suffix}"))]
    done = momenti("match", file, "--query", file, "--query-rows", "100:140", "--dims", "1,2", "-v", *outputs)
    assert done.returncode == 0 and "counted from" not in done.stderr and re.search(r"\[0:00:\d\d\] ", done.stderr)
    assert [each.start for each in load_result(file.with_name("out.json"))] == [100, 700]
    assert pd.read_csv(file.with_name("out.csv"))["start"].tolist() == [100, 700] and done.stderr.count("Wrote") == 4
    assert "also an input" in momenti("match", file, "--query", file, "-o", file, "--force").stderr
