"""One search from start to end: its backend, cluster, checkpoint, progress and interruptions."""

import os
import signal
import threading
import time
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from .backends import BACKENDS, open_backend, to_host
from .describe import describe, describe_list
from .options import check_room, make_job, make_resources, one_of
from .progress import Progress
from .resources import Stopped
from .result import Motif, Result, Stats
from .search.checkpoint import Checkpoint
from .search.driver import Search
from .search.runner import LocalRunner, Runner
from .series import gather


class SearchInterrupted(KeyboardInterrupt):
    """Ctrl-C stopped a search. `result` holds the best so far."""

    def __init__(self, result: Result) -> None:
        super().__init__("The search was interrupted. This exception's .result holds the best motifs so far.")
        self.result = result


class Execution:
    def __init__(
        self, series: Any, window: Any, *, backend: Any, threads: Any, memory_limit: Any, time_limit: Any,
        progress: Any, checkpoint: Any, client: Any, **problem: Any,
    ) -> None:  # fmt: skip
        """Checks every argument, and does no work yet."""
        self.started = time.perf_counter()
        self.resources = make_resources(threads, memory_limit, time_limit)
        self.recordings = gather(series)
        self.job = make_job(self.recordings, window, **problem)
        check_room(self.job, self.recordings)
        self.backend_name = one_of(backend, "backend", BACKENDS)
        self.shows_progress = one_of(progress, "progress", (None, True, False))
        if client is not None and not hasattr(client, "register_plugin"):
            raise ValueError(f"client is {client!r}: give a dask.distributed.Client, such as Client(address).")
        if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
            raise ValueError(f"checkpoint is {checkpoint!r}: give the path of a file.")
        self.client, self.worker_threads = client, threads
        self.checkpoint = None if checkpoint is None else Checkpoint(Path(checkpoint), self.job)
        self.warnings = [*self.recordings.warnings, *filter(None, [self.recordings.hint])]
        self.search: Search | None = None
        self.interrupted = False

    def run(self, early: bool) -> Generator[Motif, None, Result]:
        """With `early`, yields each motif as it is confirmed. Closing the generator frees everything."""
        with ExitStack() as stack:
            progress = Progress(self.shows_progress)
            stack.callback(progress.close)
            steps = self._steps(stack, progress)
            stack.callback(steps.close)
            given: set[Any] = set()
            result = None
            while result is None:
                # Interrupts are let through only while the caller has control.
                with self._deferring_interrupts():
                    fresh: list[Motif] = []
                    with suppress(Stopped):
                        while not fresh and next(steps, False):
                            fresh = self._newly_confirmed(given) if early else []
                    if not fresh:
                        self._save()
                        self.resources.signal.lift()
                        result = self._result()
                        stack.close()
                for motif in fresh:
                    try:
                        yield motif
                    except GeneratorExit:
                        self._save()
                        raise
        if self.interrupted:
            raise SearchInterrupted(result)
        return result

    def _steps(self, stack: ExitStack, progress: Progress) -> Generator[bool, None, None]:
        parts, resources = self.recordings.arrays, self.resources
        # With a cluster this process only samples and polishes, and need not have what the workers have.
        local = self.backend_name if self.client is None or self.backend_name == "numpy" else "host"
        backend = open_backend(local, self.job, parts, resources, self.warnings.append)
        stack.callback(backend.close)
        runner: Runner = LocalRunner(backend)
        search = Search(self.job, backend, resources.signal)
        if self.checkpoint:
            self.checkpoint.restore(search)
        self.search = search
        if self.client is not None:
            from .search.cluster import ClusterRunner

            runner = cluster = ClusterRunner(
                self.client,
                self.job,
                [*map(to_host, parts)],
                self.backend_name,
                self.worker_threads,
                resources,
            )
            stack.callback(cluster.close)
            backend.name, backend.costs, backend.max_tensoring, warnings = cluster.describe()
            self.warnings += warnings
        try:
            for _ in search.steps(runner):
                if self.checkpoint:
                    self.checkpoint.save(search, when_due=True)
                progress.update(search)
                yield True
        except ConnectionError:
            self._save()
            raise

    def _save(self) -> None:
        if self.checkpoint and self.search:
            self.checkpoint.save(self.search)

    def _newly_confirmed(self, given: set[Any]) -> list[Motif]:
        fresh = []
        for motif_list in self.search.lists if self.search else []:
            confirmed = motif_list.standing.motifs[: motif_list.standing.confirmed]
            new = [rank for rank, pair in enumerate(confirmed) if (motif_list.n_dims, pair) not in given]
            if new and self.search:
                motifs = describe_list(self.search, motif_list, self.recordings)
                fresh += [motifs[rank] for rank in new]
                given.update((motif_list.n_dims, pair) for pair in confirmed)
        return fresh

    def _result(self) -> Result:
        search, job = self.search, self.job
        if self.checkpoint and self.checkpoint.failure:
            self.warnings.append(self.checkpoint.failure)
        seconds = time.perf_counter() - self.started
        if search:
            stats = Stats(
                search.method,
                search.backend.name,
                search.experience.rounds,
                search.distance_computations,
                seconds,
            )
        else:
            stats = Stats("exact" if job.method == "exact" else "lsh", self.backend_name, 0, 0, seconds)
        return describe(job, search, self.recordings, stats, self.warnings)

    @contextmanager
    def _deferring_interrupts(self) -> Iterator[None]:
        """Turns Ctrl-C into a request to stop, so that it cannot land between a ledger and its candidates."""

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
