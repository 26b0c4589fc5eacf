"""A thread pool whose work can be stopped at once."""

import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np

from momenti_gpu.problem.resources import StopSignal

Task = TypeVar("Task")
POLL_SECONDS = 0.05


class Workers:
    """A backend's threads."""

    def __init__(self, threads: int, signal: StopSignal, brief_tasks: bool) -> None:
        self.threads, self.signal, self.brief_tasks = threads, signal, brief_tasks
        self.halt = np.zeros(1, np.uint8)  # Long kernels poll this.
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix="momenti")

    def map(self, function: Callable[[int, Task], Any], tasks: Sequence[Task]) -> list[Any]:
        """Calls function(worker, task) for each task.

        The caller only waits, so that Ctrl-C reaches it. It joins in where tasks are brief, as waking a thread is not.
        """
        self.signal.check()
        results: list[Any] = [None] * len(tasks)
        tickets, joining = itertools.count(), int(self.brief_tasks)

        def work(worker: int) -> None:
            while not self.halt[0] and (index := next(tickets)) < len(tasks):
                results[index] = function(worker, tasks[index])
                if worker < joining:
                    self.signal.check()

        self.halt[0] = 0
        futures = []
        try:
            for worker in range(joining, min(self.threads, len(tasks))):
                futures.append(self._pool.submit(work, worker))
            if joining:
                work(0)
            while True:
                done, running = wait(futures, POLL_SECONDS, FIRST_EXCEPTION)
                for future in done:
                    future.result()
                if not running:
                    return results
                self.signal.check()
        except BaseException:
            self.halt[0] = 1
            wait(futures)
            raise

    def close(self) -> None:
        """Waits for the threads to end."""
        self._pool.shutdown()


def spans(low: int, high: int, size: int) -> list[tuple[int, int]]:
    """Cuts low to high into (first, end) pieces of at most `size`."""
    return [(first, min(first + size, high)) for first in range(low, high, size)]
