"""Runs one task from start to end, with its checkpoint, its progress and its interruptions."""

import json
import os
import signal
import threading
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, Generic

from momenti_gpu.backends.protocol import BackendFailed
from momenti_gpu.problem.checks import one_of
from momenti_gpu.problem.options import Running
from momenti_gpu.problem.resources import Stopped

from .checkpoint import Checkpoint
from .progress import Progress
from .task import Answer, Task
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

    def __init__(self, task: Task[Answer], running: Running, started: float, borrowed: Workspace | None = None) -> None:
        """Checks the arguments about running, and does no work yet. `started` is time.monotonic() at the call.

        A borrowed workspace brings its own backend, limits and clock. It stays open, with the series prepared.
        """
        self.task, self.is_borrowing = task, borrowed is not None
        self.workspace = borrowed or Workspace(task.recordings, running, started)
        self.shows_progress = one_of(running.progress, "progress", (None, True, False))
        path = running.checkpoint
        if path is not None and not isinstance(path, str | os.PathLike):
            raise ValueError(f"checkpoint is {path!r}: give the path of a file.")
        self.checkpoint = None if path is None else Checkpoint(Path(path), task)
        self.interrupted = self._has_begun = False
        self._rescued: dict[str, Any] | None = None  # This is the state of a task whose backend has failed.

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
            stack.callback(self.workspace.drop_units if self.is_borrowing else self.workspace.close)
            work = stack.enter_context(closing(self._work(progress)))
            while True:
                # Interrupts are let through only while the caller has control.
                with self._deferring_interrupts():
                    news: list[Any] = []
                    try:
                        with suppress(Stopped):
                            while not news and next(work, False):
                                news = self.task.news() if early else []
                        if not news:
                            result = self._result()
                            stack.close()
                            break
                    except BackendFailed as failure:
                        work.close()
                        self._fall_back(failure)
                        work = stack.enter_context(closing(self._work(progress)))
                try:
                    yield from news
                except GeneratorExit:
                    self._save()
                    raise
        if self.interrupted:
            raise SearchInterrupted(result)
        return result

    def _work(self, progress: Progress) -> Generator[bool, None, None]:
        """Runs the task, and sees to the checkpoint and the progress bar whenever it yields."""
        # A task that was rescued must get its state back, even if the time is up.
        with nullcontext() if self._rescued is None else self.workspace.signal.lifted():
            self._begin()
        try:
            for _ in self.task.proceed(self.workspace):
                if self.checkpoint:
                    self.checkpoint.save(when_due=True)
                progress.update(self.task.status)
                yield True
        except ConnectionError:
            self._save()
            raise

    def _begin(self) -> None:
        """Opens the task, and gives it what its checkpoint holds, or what was rescued."""
        self.workspace.use(self.task.recordings)
        self.task.start(self.workspace)
        if self.checkpoint:
            self.checkpoint.restore(self.task.fingerprint(self.workspace))
        if self._rescued is not None:
            self.task.restore(self._rescued)
        self._has_begun, self._rescued = True, None

    def _fall_back(self, failure: BackendFailed) -> None:
        """Saves, and then raises or moves the task to another backend. What only a GPU held is found again."""
        with suppress(BackendFailed):
            self._save()
            if self._has_begun:
                self._rescued = json.loads(json.dumps(self.task.state()))
        self.workspace.fall_back(failure)
        if self.checkpoint and self._rescued is None:
            self.checkpoint = Checkpoint(self.checkpoint.path, self.task)
        self._has_begun = False

    def _save(self) -> None:
        """Writes the checkpoint, if there is one."""
        if self.checkpoint:
            self.checkpoint.save()

    def _result(self) -> Answer:
        """Saves for the last time, and asks the task for its answer."""
        self._save()
        with self.workspace.signal.lifted():
            return self.task.result(self.workspace.ending(self.checkpoint.failure if self.checkpoint else ""))

    @contextmanager
    def _deferring_interrupts(self) -> Iterator[None]:
        """Turns Ctrl-C into a request to stop, so that it cannot land in the middle of a task's bookkeeping."""

        def request_stop(number: int, frame: Any) -> None:
            if self.interrupted:  # The second one does not wait.
                raise KeyboardInterrupt
            self.interrupted = True
            self.workspace.signal.stop()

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
