"""Early answers, stopping, and checkpoints."""

import gzip
import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from functools import partial

import numpy as np
import pytest

from momenti_gpu import SearchInterrupted, Tuning, find_motifs, find_occurrences, iter_motifs, load_result
from momenti_gpu.backends.cpu import CpuBackend
from momenti_gpu.engine import checkpoint
from momenti_gpu.engine.progress import Progress
from momenti_gpu.problem.resources import StopSignal
from momenti_gpu.tasks.pairs.search import Search
from momenti_gpu.tasks.pairs.task import PairsTask
from tests.making import ROOT, SAMPLES, answer, momenti, planted, walk

VALUES = planted(3000)
JOB = {"window": 40, "k": 3, "method": "lsh", "backend": "cpu"}


def our_threads():
    return [thread for thread in threading.enumerate() if thread.name.startswith("momenti")]


@pytest.fixture
def units(monkeypatch):
    """Counts the units that run. Setting `then` to (count, function) calls that as one more begins."""
    run = CpuBackend.run
    find_motifs(VALUES[:200], 20, backend="cpu")  # the first search on a machine runs units to compile them

    def counting(backend, unit):
        if counting.then and counting.count == counting.then[0]:
            counting.then[1](backend)
        counting.count += 1
        return run(backend, unit)

    counting.count, counting.then = 0, None
    monkeypatch.setattr(CpuBackend, "run", counting)
    return counting


def run_out_of_time(backend):
    backend.workers.signal.stop()


def test_motifs_are_yielded_as_they_are_confirmed(units):
    whole, total, seen = find_motifs(VALUES, **JOB), units.count, []
    units.count = 0
    for motif in iter_motifs(VALUES, **JOB):
        seen.append((motif.starts, motif.confirmed, units.count))
    assert [item[:2] for item in seen] == [(motif.starts, True) for motif in whole.motifs]
    assert seen[0][2] < seen[-1][2] == total


def test_leaving_the_loop_stops_the_work_and_frees_it(units):
    import gc

    before = set(our_threads())
    for _ in iter_motifs(VALUES, **JOB, threads=2):  # With one, the caller does all of the work itself.
        assert set(our_threads()) - before
        break
    assert set(our_threads()) <= before
    gc.collect()
    assert not [item for item in gc.get_objects() if type(item) is Search]
    with pytest.raises(ValueError, match="window"):
        iter_motifs(VALUES, 1)


def test_an_unfinished_round_does_not_lower_the_miss_probability(units, monkeypatch):
    units.then = 6, run_out_of_time
    before = find_motifs(VALUES, **JOB)
    half_keys, units.count, units.then = CpuBackend.half_keys, 0, None

    def stop_in_the_middle(backend, unit):
        keys = half_keys(backend, unit)
        if units.count == 7:
            run_out_of_time(backend)
        return keys

    monkeypatch.setattr(CpuBackend, "half_keys", stop_in_the_middle)
    within = find_motifs(VALUES, **JOB)
    assert within.motifs == before.motifs and within.stats.rounds == 6 and not within.complete
    assert (
        not within.motifs[-1].confirmed
        and within.motifs[-1].miss_probability > 0.01
        and "stopped" in within.warnings[-1]
    )


@pytest.mark.parametrize("limit", [1e-9, 1.5])
def test_a_time_limit_ends_even_a_round_that_would_take_hours(limit):
    find_motifs(VALUES[:300], **JOB)
    tuning = Tuning(key_bytes=2, width=1e6, quorum=1)  # every pair collides
    result = find_motifs(walk(200_000, 2), 100, method="lsh", backend="cpu", tuning=tuning, time_limit=limit)
    assert (
        not result.complete and result.stats.rounds == 0 and all(motif.miss_probability == 1 for motif in result.motifs)
    )


def test_ctrl_c_raises_with_the_result(units):
    before = set(our_threads())
    units.then = 4, lambda backend: signal.raise_signal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt) as caught:
        find_motifs(VALUES, **JOB)
    assert isinstance(caught.value, SearchInterrupted) and caught.value.result.motifs[0].starts == (100, 2800)
    assert set(our_threads()) <= before and signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_command_still_prints_and_writes(tmp_path, number):
    np.save(tmp_path / "a.npy", np.diff(walk(600_000, 3), axis=0))
    command = [
        sys.executable,
        "-m",
        "momenti_gpu",
        "find",
        "a.npy",
        "-w",
        "50",
        "-v",
        "--backend",
        "cpu",
        "-o",
        "r.json",
        "--checkpoint",
        "c",
    ]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert any("best distance" in line for line in process.stderr)
            process.send_signal(number)
            printed, said = process.communicate(timeout=120)
        finally:
            process.kill()
    assert process.returncode == 3 and "unconfirmed" in printed and "Traceback" not in said
    assert not load_result(tmp_path / "r.json").complete and (tmp_path / "c").exists()
    assert momenti("find", "a.npy", "-w", 50, "--time-limit", "1e-6", cwd=tmp_path).returncode == 3


def test_the_bar_shows_on_a_terminal(monkeypatch, capsys):
    monkeypatch.setattr("momenti_gpu.engine.progress.is_interactive", lambda: True)
    monkeypatch.setattr("momenti_gpu.engine.progress.QUIET_SECONDS", 0)
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "120")
    find_motifs(VALUES, **JOB)
    shown = capsys.readouterr()
    assert not shown.out and all(words in shown.err for words in ("best distance", "miss probability", "left"))


@pytest.mark.parametrize("method", ["lsh", "exact"])
def test_a_search_goes_on_from_its_checkpoint_on_any_backend(tmp_path, units, backend, method):
    values, job = planted(1700), JOB | {"method": method, "k": 2}
    whole = find_motifs(values, **job)
    units.count, units.then = 0, (2, run_out_of_time)
    stopped = find_motifs(values, **job, checkpoint=tmp_path / "c")
    units.then = None
    resumed = find_motifs(values, **job | {"backend": backend}, checkpoint=tmp_path / "c", threads=1)
    assert not stopped.complete and resumed.complete and answer(resumed) == answer(whole)
    if backend == "cpu":
        assert resumed.motifs == whole.motifs and resumed.stats.rounds == whole.stats.rounds


def test_a_smaller_delta_goes_on_from_a_finished_run(tmp_path, units):
    first = find_motifs(VALUES, **JOB, checkpoint=tmp_path / "c")
    units.count = 0
    assert find_motifs(VALUES, **JOB, checkpoint=tmp_path / "c").motifs == first.motifs and units.count == 0
    surer = find_motifs(VALUES, **JOB, checkpoint=tmp_path / "c", delta=1e-5)
    assert surer.stats.rounds == first.stats.rounds + units.count and 0 < surer.motifs[-1].miss_probability <= 1e-5


def test_the_wrong_checkpoint_is_refused_by_name_and_left_alone(tmp_path):
    find_motifs(VALUES, **JOB, checkpoint=(path := tmp_path / "c"))
    good, changed = path.read_bytes(), VALUES.copy()
    changed[1234, 0] += 1e-9
    newer = gzip.compress(json.dumps(json.loads(gzip.decompress(good)) | {"version": checkpoint.VERSION + 1}).encode())
    flipped = good[:200] + bytes([good[200] ^ 1]) + good[201:]
    for content, values, job, said in (
        (good, changed, {}, "other data"),
        (good, VALUES[:-1], {}, "other data"),
        (good, VALUES, {"k": 4}, "k was 3, not 4"),
        (good[:-9], VALUES, {}, "damaged"),
        (flipped, VALUES, {}, "damaged"),
        (b"my notes", VALUES, {}, "not a checkpoint"),
        (newer, VALUES, {}, "newer format"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=said):
            find_motifs(values, **JOB | job, checkpoint=path)
        assert path.read_bytes() == content
    assert len(good) < 100_000


def test_a_full_disk_costs_neither_the_answer_nor_the_last_checkpoint(tmp_path, units, monkeypatch):
    import resource

    whole = find_motifs(VALUES, **JOB)
    monkeypatch.setattr(checkpoint, "SAVE_SECONDS", 0)
    limits, last = resource.getrlimit(resource.RLIMIT_FSIZE), []

    def fill(backend):
        last.append((tmp_path / "c").read_bytes())
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))  # writes now fail part of the way through

    units.count, units.then = 0, (5, fill)
    try:
        result = find_motifs(VALUES, **JOB, checkpoint=tmp_path / "c")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert result.motifs == whole.motifs and "could not be saved" in result.warnings[0]
    assert [file.read_bytes() for file in tmp_path.iterdir()] == last
    assert find_motifs(VALUES, **JOB, checkpoint=tmp_path / "c").motifs == whole.motifs


def killed_twenty_times(method, path):
    """Runs in a process of its own, whose forks start at once."""
    checkpoint.SAVE_SECONDS = 0
    values, job = walk(30_000 if method == "exact" else 9000, 3), JOB | {"method": method}
    find_motifs(values, **job)  # The kills are timed by the next run, which must not wait for the compiler.
    whole, random, states, kills = find_motifs(values, **job), np.random.default_rng(0), set(), 0
    while kills < 20 or (len(states) <= 5 and kills < 200):  # on a busy machine, many die before their first save
        if not (child := os.fork()):
            try:
                os._exit(answer(find_motifs(values, **job, checkpoint=path)) != answer(whole))
            finally:
                os._exit(2)
        time.sleep(random.uniform(0, whole.stats.seconds / 3 * max(1, kills / 20)))
        os.kill(child, signal.SIGKILL)
        status = os.waitpid(child, 0)[1]
        kills += os.WIFSIGNALED(status)
        states.add(path.read_bytes() if path.exists() else None)
        if not os.WIFSIGNALED(status):
            assert status == 0
            path.unlink()
    assert len(states) > 5
    assert answer(find_motifs(values, **job, checkpoint=path)) == answer(whole)


@pytest.mark.parametrize("method", ["lsh", "exact"])
def test_sigkill_at_twenty_random_moments(tmp_path, method):
    code = f"import sys, pathlib, {__name__} as t; t.killed_twenty_times({method!r}, pathlib.Path(sys.argv[1]))"
    done = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "c"], cwd=ROOT, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(("method", "version"), [("lsh", 1), ("exact", 1), ("lsh", 2), ("exact", 2), ("lsh", 3)])
def test_a_stored_checkpoint_still_resumes(tmp_path, units, monkeypatch, method, version):
    monkeypatch.setattr("momenti_gpu.tasks.pairs.planning.planner.JOINED_UNITS", 0)  # so that each tile is counted
    values, job = np.random.RandomState(0).standard_normal((3500, 3)).cumsum(axis=0), JOB | {"method": method}
    whole, total = find_motifs(values, **job), units.count
    shutil.copy(SAMPLES / f"checkpoint-{version}-{method}.gz", tmp_path / "c")
    units.count = 0
    assert answer(find_motifs(values, **job, checkpoint=tmp_path / "c")) == answer(whole) and 0 < units.count < total


@pytest.mark.parametrize("where", [(Progress, "update"), (PairsTask, "result")])
def test_ctrl_c_between_units_or_after_the_last_keeps_the_result(monkeypatch, where):
    owner, name = where
    original = getattr(owner, name)

    def interrupted_once(*arguments):
        monkeypatch.setattr(owner, name, original)
        signal.raise_signal(signal.SIGINT)
        return original(*arguments)

    monkeypatch.setattr(owner, name, interrupted_once)
    with pytest.raises(SearchInterrupted) as caught:
        find_motifs(VALUES, **JOB)
    assert len(caught.value.result.motifs) == 3 and caught.value.result.complete == (name == "result")


def test_a_caller_that_shares_brief_tasks_still_stops_between_them():
    from momenti_gpu.backends.cpu.jit.workers import Workers
    from momenti_gpu.problem.resources import Stopped, StopSignal

    workers, done = Workers(1, StopSignal(), brief_tasks=True), []
    with pytest.raises(Stopped):
        workers.map(lambda _, task: (done.append(task), workers.signal.stop()), range(9))
    assert done == [0]


@pytest.mark.parametrize("radius", [None, 6.0])
@pytest.mark.parametrize("done", [0, 3, 6])
def test_a_search_for_occurrences_stops_and_goes_on(tmp_path, units, monkeypatch, radius, done):
    monkeypatch.setattr("momenti_gpu.tasks.occurrences.task.PIECE_STARTS", 500 if radius is None else 300)
    look = partial(find_occurrences, VALUES, VALUES[100:140, 1:3], radius, dims=[1, 2], backend="cpu")
    whole, total = look(), units.count
    units.count, units.then = 0, (done, run_out_of_time)
    stopped = look(checkpoint=tmp_path / "c")
    assert not stopped.complete and "stopped early" in stopped.warnings[-1] and (done == 0 or stopped[0].start == 100)
    units.count, units.then = 0, None
    assert look(checkpoint=tmp_path / "c") == whole and units.count == total - done and len(whole) > 1
    with pytest.raises(ValueError, match="search for occurrences, and not for pairs"):
        find_motifs(VALUES, **JOB, checkpoint=tmp_path / "c")
    with pytest.raises(ValueError, match="query was"):
        find_occurrences(VALUES, VALUES[101:141, 1:3], radius, dims=[1, 2], checkpoint=tmp_path / "c")


def test_a_stored_checkpoint_of_occurrences_still_resumes(tmp_path):
    values = np.random.RandomState(0).standard_normal((3500, 3)).cumsum(axis=0)
    shutil.copy(SAMPLES / "checkpoint-2-occurrences.gz", tmp_path / "c")
    look = partial(find_occurrences, values, values[100:140], 17.0)
    assert look(checkpoint=tmp_path / "c") == look() and len(look()) > 3


def test_a_stop_at_any_check_leaves_a_checkpoint_that_resumes_to_the_same_evidence(tmp_path, monkeypatch):
    """Also in the middle of taking in a round, which then counts in all lists or in none."""
    values, job, check = planted(700), JOB | {"n_dims": (1, 2), "threads": 1}, StopSignal.check
    whole, calls = find_motifs(values, **job), itertools.count()

    def stopping(signal):
        if next(calls) == moment:
            signal.stop()
        check(signal)

    monkeypatch.setattr(StopSignal, "check", stopping)
    for moment in range(0, 400, 7):
        calls = itertools.count()
        stopped = find_motifs(values, **job, checkpoint=(path := tmp_path / str(moment)))
        if path.exists():
            state = json.loads(gzip.decompress(path.read_bytes()))["state"]
            assert all(sum(record[3] for record in each["rounds"]) <= stopped.stats.rounds for each in state["lists"])
        assert answer(find_motifs(values, **job, checkpoint=path)) == answer(whole)
