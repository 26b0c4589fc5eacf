"""Runs one task from start to end, with its checkpoint, its progress and its interruptions."""

import json
import os
import signal
import threading
import time
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, Generic

from momenti_gpu.backends.protocol import DeviceFailed
from momenti_gpu.problem.checks import make_resources, one_of
from momenti_gpu.problem.options import Running
from momenti_gpu.problem.resources import Stopped
from momenti_gpu.problem.series import Recordings

from .checkpoint import Checkpoint
from .progress import Progress
from .task import Answer, Run, Task
from .workspace import Workspace


class SearchInterrupted(KeyboardInterrupt):
    """Ctrl-C stopped a search. It is a KeyboardInterrupt, so a program that does not expect it ends as usual.

    Attributes:
        result: What the call would have returned, with the best findings so far.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import SearchInterrupted, find_motifs
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> series[700:750, :2] = series[100:150, :2]
        >>> try:
        ...     result = find_motifs(series, 50)
        ... except SearchInterrupted as interruption:
        ...     result = interruption.result
        >>> result.complete
        True
    """

    def __init__(self, result: Any) -> None:
        super().__init__("The search was interrupted. This exception's .result holds the best findings so far.")
        self.result = result


class Execution(Generic[Answer]):
    """One run of one task."""

    def __init__(self, task: Task[Answer], recordings: Recordings, running: Running, started: float) -> None:
        """Checks the arguments about running, and does no work yet. `started` is time.monotonic() at the call."""
        self.task, self.started = task, started
        self.resources = make_resources(running, started)
        self.workspace = Workspace(recordings, running, self.resources)
        self.shows_progress = one_of(running.progress, "progress", (None, True, False))
        path = running.checkpoint
        if path is not None and not isinstance(path, str | os.PathLike):
            raise ValueError(f"checkpoint is {path!r}: give the path of a file.")
        self.checkpoint = None if path is None else Checkpoint(Path(path), task)
        self.interrupted = self._has_begun = False

    def finish(self) -> Answer:
        """Runs to the end, or until it is stopped."""
        stream = self.stream(early=False)
        while True:
            try:
                next(stream)
            except StopIteration as end:
                return end.value

    def stream(self, early: bool = True) -> Generator[Any, None, Answer]:
        """With `early`, yields each finding once it is final. Closing the generator frees everything."""
        with ExitStack() as stack:
            progress = stack.enter_context(closing(Progress(self.shows_progress)))
            stack.callback(self.workspace.close)
            steps = stack.enter_context(closing(self._steps(progress)))
            while True:
                # Interrupts are let through only while the caller has control.
                with self._deferring_interrupts():
                    news: list[Any] = []
                    try:
                        with suppress(Stopped):
                            while not news and next(steps, False):
                                news = self.task.news() if early else []
                        if not news:
                            result = self._result()
                            stack.close()
                            break
                    except DeviceFailed as failure:
                        steps.close()
                        self._leave_gpu(failure)
                        steps = stack.enter_context(closing(self._steps(progress)))
                try:
                    yield from news
                except GeneratorExit:
                    self._save()
                    raise
        if self.interrupted:
            raise SearchInterrupted(result)
        return result

    def _steps(self, progress: Progress) -> Generator[bool, None, None]:
        """The task's steps, with the checkpoint and the progress bar between them."""
        if not self._has_begun:
            self._begin()
        try:
            for _ in self.task.steps(self.workspace):
                if self.checkpoint:
                    self.checkpoint.save(when_due=True)
                progress.update(self.task.status)
                yield True
        except ConnectionError:
            self._save()
            raise

    def _begin(self) -> None:
        """Opens the task, and gives it what its checkpoint holds."""
        self.task.start(self.workspace)
        if self.checkpoint:
            self.checkpoint.restore(self.workspace.backend.fingerprint())
        self._has_begun = True

    def _leave_gpu(self, failure: DeviceFailed) -> None:
        """Saves, and then raises or moves the task to the CPU. What only the GPU held is found again."""
        state = None
        with suppress(DeviceFailed):
            self._save()
            state = json.loads(json.dumps(self.task.state())) if self._has_begun else None
        self.workspace.leave_gpu(failure)
        if self.checkpoint and state is None:
            self.checkpoint = Checkpoint(self.checkpoint.path, self.task)
        with self.resources.signal.lifted():
            self._begin()
            if state is not None:
                self.task.restore(state)

    def _save(self) -> None:
        """Writes the checkpoint, if there is one."""
        if self.checkpoint:
            self.checkpoint.save()

    def _result(self) -> Answer:
        """Saves for the last time, and asks the task for its answer."""
        self._save()
        recordings = self.workspace.recordings
        warnings = [*recordings.warnings, recordings.hint, *self.workspace.warnings]
        warnings.append(self.checkpoint.failure if self.checkpoint else "")
        seconds = time.monotonic() - self.started
        with self.resources.signal.lifted():
            return self.task.result(Run(self.workspace.backend_name, seconds, [*filter(None, warnings)]))

    @contextmanager
    def _deferring_interrupts(self) -> Iterator[None]:
        """Turns Ctrl-C into a request to stop, so that it cannot land in the middle of a task's bookkeeping."""

        def request_stop(number: int, frame: Any) -> None:
            if self.interrupted:  # the second one does not wait
                raise KeyboardInterrupt
            self.interrupted = True
            self.resources.signal.stop()

        taken = []
        if threading.current_thread() is threading.main_thread():
            taken = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) is signal.default_int_handler]
        for number in taken:
            signal.signal(number, request_stop)
        try:
            yield
        finally:
            for number in taken:
                signal.signal(number, signal.default_int_handler)
