"""What a question must provide for the engine to run it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from momenti_gpu.problem.series import Recordings

from .workspace import Ending, Workspace

Answer = TypeVar("Answer")


class Status(NamedTuple):
    """What the progress bar shows."""

    text: str
    units_left: float  # It is an estimate, and infinite when unknown.


class Task(ABC, Generic[Answer]):
    """One question about one series. The engine calls `start`, perhaps `restore`, `proceed`, and then `result`.

    Any call but the last may be cut short by `Stopped`. Whenever that can happen, and wherever `proceed` yields,
    the task must be fit for `state` and `result`. If a backend fails, the engine begins again with `start`.
    """

    name: ClassVar[str]  # Its checkpoints carry this name.
    owns_unnamed_checkpoints = False  # Those of version 1 name no task, as there was only one.
    state_bytes = 0  # Where its state grows with the series, this is the most that it takes as text.
    recordings: Recordings

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """Gives the arguments that a checkpoint must share with this task, as JSON.

        An argument that was added after a release is left out while it has its default, so older checkpoints fit.
        """

    def fingerprint(self, workspace: Workspace) -> int:
        """Gives the checksum of the values that a checkpoint must share with this task, after `start`."""
        return workspace.backend.fingerprint()

    @abstractmethod
    def start(self, workspace: Workspace) -> None:
        """Opens the workspace for its first job."""

    @abstractmethod
    def proceed(self, workspace: Workspace) -> Iterator[None]:
        """Hands out units and takes in their outcomes until it is done. Yields after each."""

    @abstractmethod
    def status(self) -> Status:
        """Says how far it has come."""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """Returns all that it has learnt, as strict JSON."""

    @abstractmethod
    def restore(self, state: dict[str, Any]) -> None:
        """Goes on from an earlier `state`. On a damaged one it may raise ValueError, LookupError or TypeError."""

    @abstractmethod
    def result(self, ending: Ending) -> Answer:
        """Returns the answer so far, even if `start` never finished. It must be quick, as it cannot be stopped."""

    def news(self) -> list[Any]:
        """Returns the findings that have become final since the last call, for callers who want them early."""
        return []
