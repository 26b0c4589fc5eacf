"""Tasks that run within another, and executions that borrow a workspace."""

import time
from dataclasses import dataclass, replace

import pytest

from momenti_gpu import find_motifs
from momenti_gpu.engine import workspace
from momenti_gpu.engine.driver import Execution
from momenti_gpu.engine.in_turn import InTurn, run_in_turn
from momenti_gpu.problem.options import Running
from momenti_gpu.tasks.pairs.job import PairJob
from momenti_gpu.tasks.pairs.task import PairsTask
from tests.making import answer, pair_job, planted

QUESTIONS = [(planted(), 40), (planted(1200, 3, seed=1), 30), (planted(700, seed=2), 50)]


def tasks(questions=QUESTIONS):
    return [PairsTask(*pair_job(values, window, k=2, method="exact")) for values, window in questions]


def run(some, **running):
    return run_in_turn(some[0].recordings, some, Running(**running))


def expected():
    return [answer(find_motifs(values, window, k=2, method="exact")) for values, window in QUESTIONS]


@pytest.fixture
def units(monkeypatch):
    """Lists the rows of the series of each unit that is handed out."""
    rows, hand_out = [], workspace.Workspace.hand_out

    def noting(self, unit):
        rows.append(len(self.recordings.parts[0]))
        hand_out(self, unit)

    monkeypatch.setattr(workspace.Workspace, "hand_out", noting)
    return rows


def test_each_task_has_its_own_series_and_the_callers_backend(backend):
    results = run(tasks(), backend=backend)
    assert [*map(answer, results)] == expected() and {result.stats.backend for result in results} == {backend}


def test_they_share_the_callers_limits():
    with pytest.raises(ValueError, match="memory_limit"):
        run(tasks(), memory_limit="1kB")
    assert not any(result.complete for result in run(tasks(), time_limit=1e-9))


def test_they_share_one_bar(capsys, monkeypatch):
    monkeypatch.setattr("momenti_gpu.engine.progress.LOG_SECONDS", 0)
    run(tasks(), progress=True)
    turns = [line.split("] ")[1][:6] for line in capsys.readouterr().err.splitlines() if line.startswith("[")]
    assert turns == sorted(turns) and set(turns) == {"1 of 3", "2 of 3", "3 of 3"}


def test_one_checkpoint_spares_the_tasks_that_had_ended(tmp_path, units):
    some, path = tasks(), tmp_path / "all.ckpt"
    execution = Execution(InTurn(some[0].recordings, some), Running(checkpoint=path), time.monotonic())
    start = some[2].start
    some[2].start = lambda own: (start(own), own.signal.stop())
    assert [result.complete for result in execution.finish()] == [True, True]
    units.clear()
    results = run(tasks(), checkpoint=path)
    assert set(units) == {700} and [*map(answer, results)] == expected()


@pytest.mark.parametrize("other", [(QUESTIONS[1][0] + 1, 30), (QUESTIONS[1][0], 31)])
def test_a_checkpoint_is_refused_where_one_task_differs(tmp_path, other):
    run(tasks(), checkpoint=(path := tmp_path / "all.ckpt"))
    with pytest.raises(ValueError, match="Part 2 of the checkpoint"):
        run(tasks([QUESTIONS[0], other, QUESTIONS[2]]), checkpoint=path)
    assert [*map(answer, run(tasks(), checkpoint=path))] == expected()


def test_a_borrowed_workspace_stays_open_and_is_prepared_once(monkeypatch):
    recordings, job = pair_job(planted(), 40, k=2, method="exact")
    opened, open_backend = [], workspace.open_backend
    monkeypatch.setattr(workspace, "open_backend", lambda *given: opened.append(given[0]) or open_backend(*given))
    lent = workspace.Workspace(recordings, Running(backend="numpy"), time.monotonic())
    results = [Execution(PairsTask(recordings, job), Running(), 0, lent).finish() for _ in range(2)]
    assert opened == ["numpy"] and lent.backend.summary.live == job.windows
    lent.close()
    assert [*map(answer, results)] == expected()[:1] * 2


def test_an_argument_that_a_checkpoint_lacks_has_its_default(tmp_path, units):
    @dataclass(frozen=True, kw_only=True)
    class LaterJob(PairJob):
        added: int = 7

    def search(job):
        return Execution(PairsTask(recordings, job), Running(checkpoint=tmp_path / "c"), time.monotonic()).finish()

    recordings, job = pair_job(planted(), 40, method="exact")
    before, later = search(job), LaterJob(**vars(job))
    units.clear()
    assert answer(search(later)) == answer(before) and not units
    with pytest.raises(ValueError, match="added was the default, not 8"):
        search(replace(later, added=8))
