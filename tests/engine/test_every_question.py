"""Limits that every question keeps, and what holds for every stored result."""

import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import numpy as np
import pytest

import momenti_gpu as mg
from tests.making import ROOT, planted

VALUES = planted(1500)
QUESTIONS = {
    "motifs": partial(mg.find_motifs, VALUES, 40),
    "patterns": partial(mg.find_patterns, VALUES, 40),
    "events": partial(mg.find_events, VALUES, {"a": VALUES[100:140]}),
    "anomalies": partial(mg.find_anomalies, VALUES),
    "discords": partial(mg.find_discords, VALUES, 40),
    "occurrences": partial(mg.find_occurrences, VALUES, VALUES[100:140]),
    "profile": partial(mg.matrix_profile, VALUES, 40),
}
every_question = pytest.mark.parametrize("name", QUESTIONS)


@cache
def result_of(name):
    return QUESTIONS[name](backend="cpu")


def saved(name, folder, **options):
    path = folder / ("a.npz" if name == "profile" else "a.json")
    result_of(name).save(path, **options)
    return path


@every_question
def test_time_that_is_up_gives_an_incomplete_result(name):
    assert not QUESTIONS[name](time_limit=1e-9).complete and result_of(name).complete


@every_question
def test_too_little_memory_is_refused(name):
    with pytest.raises(ValueError, match="memory_limit"):
        QUESTIONS[name](memory_limit=1000, backend="cpu")


@every_question
def test_one_thread_is_kept_also_by_the_page(name, tmp_path, monkeypatch):
    sizes, make = [1], ThreadPoolExecutor.__init__
    monkeypatch.setattr(
        ThreadPoolExecutor,
        "__init__",
        lambda pool, max_workers=None, *rest, **named: (
            sizes.append(max_workers) or make(pool, max_workers, *rest, **named)
        ),
    )
    QUESTIONS[name](threads=1, backend="cpu").save(tmp_path / "a.html", series=VALUES)
    assert set(sizes) == {1}


@every_question
def test_a_file_that_is_cut_short_is_refused(name, tmp_path):
    path = saved(name, tmp_path)
    whole = path.read_bytes()
    for size in np.linspace(0, len(whole) - 3, 12).astype(int):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="damaged"):
            mg.load_result(path)


def test_a_flipped_bit_never_gives_another_profile(tmp_path):
    path = saved("profile", tmp_path)
    whole, refused = path.read_bytes(), 0
    for place in [*range(0, 200, 3), *range(len(whole) - 200, len(whole), 3)]:
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        try:
            np.testing.assert_array_equal(mg.load_result(path).distances, result_of("profile").distances)
        except ValueError:
            refused += 1
    assert refused > 20


@every_question
@pytest.mark.skipif(os.name != "posix", reason="it is for Linux")
def test_overwriting_keeps_a_private_file_private(name, tmp_path):
    saved(name, tmp_path).chmod(0o600)
    assert stat.S_IMODE(saved(name, tmp_path, force=True).stat().st_mode) == 0o600


@pytest.mark.skipif(sys.platform != "linux", reason="it is for Linux")
def test_a_failed_stream_is_an_error_and_costs_no_file(tmp_path):
    np.save(tmp_path / "a.npy", VALUES)
    command = [sys.executable, "-m", "momenti_gpu", "find", tmp_path / "a.npy", "-w", "40", "--backend", "numpy"]
    with open("/dev/full", "w") as full:
        done = subprocess.run([*command, "--json", "-o", tmp_path / "a.csv"], cwd=ROOT, stdout=full, stderr=full)
    assert done.returncode == 1 and "1300" in (tmp_path / "a.csv").read_text()


def test_a_spike_changes_no_match_of_a_long_query():
    series = np.random.default_rng(0).standard_normal((6000, 1))
    series[3000] = 1e9
    found, true = (mg.find_occurrences(series, series[500:1500], np.inf, backend=each) for each in ("cpu", "numpy"))
    assert [each.start for each in found] == [each.start for each in true]


def test_too_many_rows_are_refused_by_their_shape():
    with pytest.raises(ValueError, match="limit"):
        mg.find_motifs(np.broadcast_to(np.float32(1), (2**31 + 9, 1)), 50)
