"""Where units of work run."""

from collections import deque
from collections.abc import Callable
from typing import Any, Protocol

from momenti_gpu.backends.protocol import Backend, Needs, Traits, WorksAhead, run_unit
from momenti_gpu.backends.units import Unit
from momenti_gpu.problem.job import Job


class Runner(Protocol):
    """This process, or a cluster."""

    @property
    def depth(self) -> int:
        """Says how many units to keep under way."""

    def begin(self, job: Job, needs: Needs) -> None:
        """The units from now on belong to this job."""

    def traits(self) -> Traits:
        """Returns the traits of the backend that runs them."""

    def submit(self, unit: Unit) -> Callable[[], Any]:
        """Returns a function that waits for the outcome."""

    def cancel(self) -> None:
        """Drops whatever is still under way."""

    def close(self) -> None:
        """Frees all that it holds."""


class LocalRunner:
    """One unit at a time. The backend spreads each over its own threads or its device."""

    def __init__(self, backend: Callable[[], Backend]) -> None:
        self._backend, self.depth = backend, 1
        self._queued: deque[Unit] = deque()

    def begin(self, job: Job, needs: Needs) -> None:
        """The workspace has opened the backend already. A device gets the next unit before the host plans further."""
        self.depth = 2 if isinstance(self._backend(), WorksAhead) else 1

    def traits(self) -> Traits:
        """Returns the traits of the workspace's own backend."""
        return self._backend().traits

    def submit(self, unit: Unit) -> Callable[[], Any]:
        """The unit runs when its outcome is asked for."""
        self._queued.append(unit)
        return self._run_oldest

    def _run_oldest(self) -> Any:
        """Outcomes are asked for in order."""
        backend: Any = self._backend()
        outcome = run_unit(backend, self._queued.popleft())
        if self._queued:
            backend.begin(self._queued[0])
        return outcome

    def cancel(self) -> None:
        """A unit that has been begun is simply never finished."""
        self._queued.clear()

    def close(self) -> None:
        """The backend is the workspace's to close."""
