"""Where units of work run."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

from ..backends.protocol import Backend, Outcome, Round, Tile


class Runner(Protocol):
    @property
    def depth(self) -> int:
        """How many units to keep under way."""

    def submit(self, unit: Round | Tile) -> Callable[[], Outcome]:
        """Returns a function that waits for the outcome."""

    def cancel(self) -> None:
        """Drops whatever is still under way."""


class LocalRunner:
    """One unit at a time. The backend spreads each over its own threads or its device."""

    depth = 1

    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    def submit(self, unit: Round | Tile) -> Callable[[], Outcome]:
        return partial(self.backend.run, unit)

    def cancel(self) -> None:
        """Nothing starts until its outcome is asked for."""
