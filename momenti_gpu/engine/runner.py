"""Where units of work run."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

from momenti_gpu.backends.protocol import Backend, Needs, Traits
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

    depth = 1

    def __init__(self, backend: Callable[[], Backend]) -> None:
        self._backend = backend

    def begin(self, job: Job, needs: Needs) -> None:
        """The workspace has opened the backend already."""

    def traits(self) -> Traits:
        """Of the workspace's own backend."""
        return self._backend().traits

    def submit(self, unit: Unit | Exchange) -> Callable[[], Any]:
        """The unit runs when its outcome is asked for."""
        return partial(run_unit, self._backend(), unit)

    def cancel(self) -> None:
        """Nothing starts until its outcome is asked for."""

    def close(self) -> None:
        """The backend is the workspace's to close."""
