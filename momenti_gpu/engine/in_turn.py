"""Runs several tasks as one: in one workspace, and so with one backend, one set of limits, one bar and one checkpoint.

A task that needs others for a part of its work holds an `InTurn`, and passes `proceed`, `state` and `restore` on to it.
"""

import time
from collections.abc import Iterator, Sequence
from typing import Any

from momenti_gpu.problem.options import Running
from momenti_gpu.problem.series import Recordings

from .checkpoint import identity_of
from .driver import Execution
from .task import Answer, Status, Task
from .workspace import Ending, Workspace


class InTurn(Task[list[Answer]]):
    """Implements `Task`, which documents its methods. Its result lists those of the tasks that have begun.

    Each task may read recordings of its own, and is checked against its own part of a checkpoint when its turn comes.
    """

    name = "several"

    def __init__(self, recordings: Recordings, tasks: Sequence[Task[Answer]]) -> None:
        self.recordings, self.tasks = recordings, tasks
        self.state_bytes = sum(task.state_bytes for task in tasks)
        self._answers: list[Answer] = []
        self._current: Task[Answer] | None = None
        self._saved: list[dict[str, Any]] = []  # Each task that has begun has its `identity` and `state` here.

    def identity(self) -> dict[str, Any]:
        return {"tasks": len(self.tasks)}

    def fingerprint(self, workspace: Workspace) -> int:
        return 0

    def start(self, workspace: Workspace) -> None:
        self._current = None

    def proceed(self, workspace: Workspace) -> Iterator[None]:
        for task in self.tasks[len(self._answers) :]:
            self._begin(task, workspace)
            yield from task.proceed(workspace)
            if workspace.running.checkpoint:
                self.state()  # It can be had only while the workspace is still this task's.
            self._answers.append(task.result(workspace.ending()))
            self._current = None

    def _begin(self, task: Task[Answer], workspace: Workspace) -> None:
        """Starts the next task, and gives it any state that was saved for it."""
        workspace.use(task.recordings)
        task.start(workspace)
        identity, turn = identity_of(task) | {"task": task.name}, len(self._answers)
        if workspace.running.checkpoint:
            identity["fingerprint"] = f"{task.fingerprint(workspace):016x}"
        if turn == len(self._saved):
            self._saved.append({"identity": identity, "state": None})
        try:
            if self._saved[turn]["identity"] != identity:
                raise ValueError("it is another task's")
            if state := self._saved[turn]["state"]:
                task.restore(state)
        except (ValueError, LookupError, TypeError):
            raise ValueError(
                f"Part {turn + 1} of the checkpoint {workspace.running.checkpoint} is damaged, or was made from other "
                "data or arguments: name another file, or delete this one to start again."
            ) from None
        self._current = task

    def status(self) -> Status:
        text, units_left = self._current.status() if self._current else ("", 0)
        return Status(f"{len(self._answers) + 1} of {len(self.tasks)}: {text}", units_left)

    def state(self) -> dict[str, Any]:
        if self._current:
            self._saved[len(self._answers)]["state"] = self._current.state()
        return {"tasks": self._saved}

    def restore(self, state: dict[str, Any]) -> None:
        self._saved = list(state["tasks"])

    def result(self, ending: Ending) -> list[Answer]:
        return self._answers + ([self._current.result(ending)] if self._current else [])


def run_in_turn(recordings: Recordings, tasks: Sequence[Task[Answer]], running: Running) -> list[Answer]:
    """Runs them to the end, and returns their results."""
    return Execution(InTurn(recordings, tasks), running, time.monotonic()).finish()
