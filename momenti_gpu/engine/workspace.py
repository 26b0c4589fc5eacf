"""The series, where its units run, and the signal that stops them. A workspace outlives one window length."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from momenti_gpu.backends import BACKENDS, open_backend
from momenti_gpu.backends.protocol import Backend, DeviceFailed, Needs, Traits
from momenti_gpu.backends.units import Unit
from momenti_gpu.problem.arrays import on_device, to_host
from momenti_gpu.problem.checks import one_of
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.options import Running
from momenti_gpu.problem.resources import Resources
from momenti_gpu.problem.series import Recordings

from .runner import Exchange, LocalRunner, Runner


class Workspace:
    """It is open for one job at a time, so that only one prepared copy of the series is in memory."""

    def __init__(self, recordings: Recordings, running: Running, resources: Resources) -> None:
        self.recordings, self.resources, self.signal = recordings, resources, resources.signal
        self.backend_name = one_of(running.backend, "backend", BACKENDS)
        self._may_leave_gpu = self.backend_name == "auto" and running.client is None
        self.warnings: list[str] = []
        self._backend: Backend | None = None
        self._opened: tuple[Job, Needs] | None = None
        self._under_way: deque[Callable[[], Any]] = deque()
        self._runner: Runner = LocalRunner(lambda: self.backend)
        self.is_local = running.client is None
        if not self.is_local:
            if not hasattr(running.client, "scheduler_info"):
                raise ValueError(
                    f"client is {running.client!r}: give a dask.distributed.Client, such as Client(address)."
                )
            from .cluster import ClusterRunner

            self._runner = ClusterRunner(recordings, running, resources, self.warn)

    def warn(self, warning: str) -> None:
        """Adds a warning to the result, once."""
        if warning not in self.warnings:
            self.warnings.append(warning)

    def open(self, job: Job, needs: Needs) -> Backend:
        """Prepares the series for this job, in place of the last. Units that are handed out belong to it."""
        if self._opened != (job, needs):
            self._close_backend()
            name, own = self.backend_name, needs
            if not self.is_local:  # this process then only samples, and need not have what the workers have
                name = "numpy" if name == "numpy" else "host"
                own = Needs(0, nearest_sides=needs.nearest_sides, host_bytes=needs.host_bytes)
            self._backend = open_backend(name, job, own, self.recordings.arrays, self.resources, self.warn)
            self._opened = job, needs
            self._runner.begin(job, needs)
            if self.is_local:
                self.backend_name = self._backend.traits.name
        return self.backend

    def leave_gpu(self, failure: DeviceFailed) -> None:
        """From now on jobs are opened on the CPU. Raises the failure where that is not wanted, or not possible."""
        if not self._may_leave_gpu:
            raise failure
        self._close_backend()
        try:
            for part in filter(on_device, self.recordings.arrays):
                to_host(part[:1])
        except Exception:  # the series itself is lost with the device
            raise failure from None
        self.backend_name, self._may_leave_gpu = "host", False
        self.warn(f"The search moved to the CPU. {failure}")

    @property
    def backend(self) -> Backend:
        """In this process, for small questions that are answered at once."""
        assert self._backend, "the workspace is not open"
        return self._backend

    def traits(self) -> Traits:
        """Of the backend that runs the units."""
        traits = self._runner.traits()
        self.backend_name = traits.name
        return traits

    @property
    def depth(self) -> int:
        """How many units keep the workers busy."""
        return self._runner.depth

    @property
    def has_room(self) -> bool:
        """Whether another unit would keep some worker busy."""
        return len(self._under_way) < self.depth

    def hand_out(self, unit: Unit | Exchange) -> None:
        """Queues a unit. It may start at once."""
        self._under_way.append(self._runner.submit(unit))

    def take_in(self) -> Any:
        """The outcome of the oldest unit under way. So no answer depends on which worker is the quicker."""
        self.signal.check()
        return self._under_way.popleft()()

    def outcomes(self, units: Iterable[Unit | Exchange]) -> Iterator[Any]:
        """Of these units, in order, with as many under way as there is room for."""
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
        self._runner.close()

    def _close_backend(self) -> None:
        """Frees the prepared series."""
        self.drop_units()
        if self._backend:
            self._backend.close()
        self._backend = self._opened = None
