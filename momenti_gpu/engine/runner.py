"""Where units of work run."""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from momenti_gpu.backends.protocol import Backend, Needs, Traits, WorksAhead
from momenti_gpu.backends.units import Unit
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job


class Exchange(NamedTuple):
    """A unit with the keys that it reads, by their first start, for a backend that does not hold the caller's own."""

    unit: Unit
    keys: dict[int, Array]


def run_unit(backend: Backend, unit: Unit | Exchange) -> Any:
    """Its outcome. That of an exchange comes with the same keys, as the unit has left them."""
    if not isinstance(unit, Exchange):
        return backend.run(unit)
    for first, keys in unit.keys.items():
        backend.nearest.lower(first, keys)
    outcome = backend.run(unit.unit)
    return outcome, {
        first: backend.nearest.fetch(range(first, first + keys.shape[-1])) for first, keys in unit.keys.items()
    }


class Runner(Protocol):
    """This process, or a cluster."""

    @property
    def depth(self) -> int:
        """How many units to keep under way."""

    def begin(self, job: Job, needs: Needs) -> None:
        """The units from now on belong to this job."""

    def traits(self) -> Traits:
        """Of the backend that runs them."""

    def submit(self, unit: Unit | Exchange) -> Callable[[], Any]:
        """Returns a function that waits for the outcome."""

    def cancel(self) -> None:
        """Drops whatever is still under way."""

    def close(self) -> None:
        """Frees all that it holds."""


class LocalRunner:
    """One unit at a time. The backend spreads each over its own threads or its device."""

    def __init__(self, backend: Callable[[], Backend]) -> None:
        self._backend, self.depth = backend, 1
        self._queued: deque[Unit | Exchange] = deque()

    def begin(self, job: Job, needs: Needs) -> None:
        """The workspace has opened the backend already. A device gets the next unit before the host plans further."""
        self.depth = 2 if isinstance(self._backend(), WorksAhead) else 1

    def traits(self) -> Traits:
        """Of the workspace's own backend."""
        return self._backend().traits

    def submit(self, unit: Unit | Exchange) -> Callable[[], Any]:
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
