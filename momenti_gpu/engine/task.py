"""What a question must provide for the engine to run it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from .workspace import Workspace

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Stats:
    """How a search ran.

    Attributes:
        method: What finished the job: "lsh" (hashing) or "exact" (every pair or window was ruled in or out).
            For patterns it is "search", which proves nothing.
        backend: "cuda", "cpu" or "numpy".
        rounds: Rounds of hashing.
        distance_computations: Pairs of windows whose distance was computed or bounded.
        seconds: From the call to the result.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_motifs
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> series[700:750, :2] = series[100:150, :2]
        >>> stats = find_motifs(series, 50, method="exact", backend="numpy").stats
        >>> stats.method, stats.backend, stats.rounds
        ('exact', 'numpy', 0)
    """

    method: str
    backend: str
    rounds: int
    distance_computations: int
    seconds: float


class Status(NamedTuple):
    """What the progress bar shows."""

    text: str
    steps_left: float  # an estimate; inf when unknown


class Run(NamedTuple):
    """What the engine knows of a run that has ended."""

    backend: str
    seconds: float
    warnings: list[str]


class Task(ABC, Generic[Answer]):
    """One question about one series. The engine calls `start`, perhaps `restore`, `steps`, and then `result`.

    Any call but the last may be cut short by `Stopped`. Whenever that can happen, and wherever `steps` yields,
    the task must be fit for `state` and `result`. If a GPU fails, the engine begins again with `start`.
    """

    name: ClassVar[str]  # in its checkpoints
    state_bytes = 0  # what its state may take as text, where that grows with the series

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """The arguments, as JSON, that a checkpoint must share with this task."""

    @abstractmethod
    def start(self, workspace: Workspace) -> None:
        """Opens the workspace for its first job."""

    @abstractmethod
    def steps(self, workspace: Workspace) -> Iterator[None]:
        """Hands out units and takes in their outcomes until it is done. Yields after each."""

    @abstractmethod
    def status(self) -> Status:
        """How far it has come."""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """All that it has learnt, as strict JSON."""

    @abstractmethod
    def restore(self, state: dict[str, Any]) -> None:
        """Goes on from an earlier `state`. On a damaged one it may raise ValueError, LookupError or TypeError."""

    @abstractmethod
    def result(self, run: Run) -> Answer:
        """The answer so far, even if `start` never finished. It must be quick, as it cannot be stopped."""

    def news(self) -> list[Any]:
        """The findings that have become final since the last call, for callers who want them early."""
        return []
