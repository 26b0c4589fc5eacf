"""The series, where its units run, and the signal that stops them. A workspace outlives one window length."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from momenti_gpu.backends import BACKENDS, Host, host_beside, open_backend
from momenti_gpu.backends.protocol import Backend, BackendFailed, Needs, Traits
from momenti_gpu.backends.units import Unit
from momenti_gpu.problem.arrays import on_device, to_host
from momenti_gpu.problem.checks import make_resources, one_of
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.options import Running
from momenti_gpu.problem.series import Recordings

from .runner import LocalRunner, Runner


class Ending(NamedTuple):
    """What the engine can tell a task that has ended, for its result."""

    backend: str
    seconds: float
    warnings: list[str]


class Workspace:
    """It is open for one job at a time, so that only one prepared copy of the series is in memory."""

    def __init__(self, recordings: Recordings, running: Running, started: float) -> None:
        """Checks the arguments about running. `started` is time.monotonic() at the call."""
        self.recordings, self.running, self.started = recordings, running, started
        self.resources = make_resources(running, started)
        self.signal, self.is_local = self.resources.signal, running.client is None
        self.backend_name = one_of(running.backend, "backend", BACKENDS)
        self._wanted_backend = self.backend_name
        self.warnings: list[str] = []
        self._backend: Backend | None = None
        self._host: Host | None = None
        self._opened: tuple[Job, Needs] | None = None
        self._under_way: deque[Callable[[], Any]] = deque()
        self._runner = self._new_runner()

    def _new_runner(self) -> Runner:
        """Makes the runner for today's recordings."""
        if self.is_local:
            return LocalRunner(lambda: self.backend)
        if not hasattr(client := self.running.client, "scheduler_info"):
            raise ValueError(f"client is {client!r}: give a dask.distributed.Client, such as Client(address).")
        from .cluster import ClusterRunner

        return ClusterRunner(self.recordings, self.running, self.resources, self.warn)

    def use(self, recordings: Recordings) -> None:
        """Makes these the recordings that later jobs read. The memory of any others is freed."""
        if recordings is not self.recordings:
            self.close()
            self.recordings, self.backend_name = recordings, self._wanted_backend
            self._runner = self._new_runner()

    def ending(self, *more_warnings: str) -> Ending:
        """Gathers the facts that every result reports."""
        warnings = [*self.recordings.warnings, self.recordings.hint, *self.warnings, *more_warnings]
        return Ending(self.backend_name, time.monotonic() - self.started, [*filter(None, warnings)])

    def warn(self, warning: str) -> None:
        """Adds a warning to the result, once."""
        if warning not in self.warnings:
            self.warnings.append(warning)

    def open(self, job: Job, needs: Needs) -> Backend:
        """Prepares the series for this job, in place of the last. Units that are handed out belong to it."""
        if self._opened != (job, needs):
            self._close_backend()
            name, own = self.backend_name, needs
            if not self.is_local:  # This process then only samples, and need not have what the workers have.
                name = "numpy" if name == "numpy" else "host"
                own = Needs(0, profile_directions=needs.profile_directions, host_bytes=needs.host_bytes)
            parts, allowed = self.recordings.arrays, self.recordings.allowed
            self._backend = open_backend(name, job, own, parts, self.resources, self.warn, allowed)
            self._opened = job, needs
            self._runner.begin(job, needs)
            if self.is_local:
                self.backend_name = self._backend.traits.name
        return self.backend

    def fall_back(self, failure: BackendFailed) -> None:
        """Opens jobs on the failed backend's successor from now on, or raises the failure if it may not."""
        # A cluster's workers choose their own backends, so no choice made here could move them.
        if self.running.backend != "auto" or not self.is_local or self._wanted_backend == failure.successor:
            raise failure
        self._close_backend()
        self._close_host()
        try:
            for part in filter(on_device, self.recordings.arrays):
                to_host(part[:1])
        except Exception:  # The series itself is lost with the device.
            raise failure from None
        self.backend_name = self._wanted_backend = failure.successor
        self.warn(f"{failure.notice} {failure}")

    @property
    def backend(self) -> Backend:
        """Is the backend in this process, for small questions that are answered at once."""
        assert self._backend, "the workspace is not open"
        return self._backend

    @property
    def host(self) -> Host:
        """Does small work on values that a task holds itself."""
        self._host = self._host or host_beside(self.backend_name, self.resources)
        return self._host

    def traits(self) -> Traits:
        """Returns the traits of the backend that runs the units."""
        traits = self._runner.traits()
        self.backend_name = traits.name
        return traits

    @property
    def depth(self) -> int:
        """Says how many units keep the workers busy."""
        return self._runner.depth

    @property
    def has_room(self) -> bool:
        """Says whether another unit would keep some worker busy."""
        return len(self._under_way) < self.depth

    def hand_out(self, unit: Unit) -> None:
        """Queues a unit. It may start at once."""
        self._under_way.append(self._runner.submit(unit))

    def take_in(self) -> Any:
        """Returns the outcome of the oldest unit under way. So no answer depends on which worker is the quicker."""
        self.signal.check()
        return self._under_way.popleft()()

    def outcomes(self, units: Iterable[Unit]) -> Iterator[Any]:
        """Yields the outcomes of these units in order, with as many under way as there is room for."""
        try:
            for unit in units:
                self.hand_out(unit)
                while self._under_way and not self.has_room:
                    yield self.take_in()
            while self._under_way:
                yield self.take_in()
        finally:
            self.drop_units()

    def drop_units(self) -> None:
        """Forgets those under way."""
        self._under_way.clear()
        self._runner.cancel()

    def close(self) -> None:
        """Frees the threads and the memory, here and on any workers."""
        self._close_backend()
        self._close_host()
        self._runner.close()

    def _close_host(self) -> None:
        """Ends the host's threads."""
        if self._host:
            self._host.close()
        self._host = None

    def _close_backend(self) -> None:
        """Frees the prepared series."""
        self.drop_units()
        if self._backend:
            self._backend.close()
        self._backend = self._opened = None
