"""What the search asks of a backend. A unit of work is a pure function of the series and its fields."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ..job import LARGEST_VALUE, Array, Job

UNUSABLE_KEY = 0xFFFF  # the half key of a window that enters no table
FOLD_STEP = 0x01000193
FOLD_MIX = 0x9E3779B1
GROUP = 32  # diagonals that the sweep walks together
SHORTEST_TILE = 1024
LARGE_CAPACITY = 16_384  # the most pairs that a unit returns for one list, and
RANK_CAPACITY = 32  # how many more for each rank
PAIR = np.dtype([("distance", "f8"), ("a", "i8"), ("b", "i8")])


class Plan(NamedTuple):
    key_bytes: int
    width: float
    quorum: int
    tensoring: int


@dataclass(frozen=True)
class Bar:
    """What a pair must beat. For each list it is a step function of the window's start.

    A pair passes for list l when its distance is below levels[l, step] at the steps of both its
    windows. A unit returns the `capacity[l]` lowest (distance, a, b) among the pairs that pass.
    """

    n_dims: tuple[int, ...]
    edges: Array
    levels: Array
    capacity: tuple[int, ...]

    @cached_property
    def thresholds(self) -> Array:
        return self.levels.max(axis=1)

    def limits(self, a: Array, b: Array) -> Array:
        """(lists, pairs)"""
        step_a, step_b = np.searchsorted(self.edges, a, "right"), np.searchsorted(self.edges, b, "right")
        return np.minimum(self.levels[:, step_a], self.levels[:, step_b])


@dataclass(frozen=True)
class Round:
    """One round of hashing. The first D - t + 1 dimensions of `order` are sorted."""

    plan: Plan
    order: tuple[int, ...]
    seed: tuple[int, int]
    bar: Bar
    max_collisions: float = np.inf  # past either, the round is abandoned
    max_candidates: float = np.inf

    @property
    def sorted_dims(self) -> int:
        return len(self.order) - self.plan.quorum + 1

    @property
    def joined(self) -> int:
        """From this position on, the dimensions share one table; D if none do.

        A pair that first collides in the last table needs every later dimension for its quorum. Without
        tensoring that is equality of their keys, so the sort can do the work.
        """
        return self.sorted_dims - 1 if self.plan.tensoring == 1 else len(self.order)


@dataclass(frozen=True)
class Tile:
    """The pairs (a, a + diagonal). With a pool over 1, a walk over means of so many rows first rules most out."""

    rows: range
    diagonals: range
    pool: int
    bar: Bar


@dataclass(frozen=True)
class Outcome:
    found: tuple[Array, ...]  # sorted PAIR records for each list
    distances: int  # pairs whose distance was computed or bounded
    collisions: int = 0
    abandoned: bool = False

    @classmethod
    def abandon(cls, unit: Round) -> "Outcome":
        return cls(tuple(np.empty(0, PAIR) for _ in unit.bar.n_dims), 0, abandoned=True)


@dataclass(frozen=True)
class Summary:
    """Facts about the prepared series. A window is live when it is usable in enough dimensions."""

    live: int
    usable: Array  # windows, in each dimension
    low: Array  # the finite extremes of each dimension; 0 where it has none
    high: Array
    least_std: float  # over usable windows; inf and 0 when there are none
    most_std: float

    def __post_init__(self) -> None:
        magnitudes = np.maximum(-self.low, self.high)
        if magnitudes.max() > LARGEST_VALUE:
            raise ValueError(
                f"Dimension {magnitudes.argmax()} holds a value of size {magnitudes.max():.3g}, too large to "
                "square: if it marks a gap, replace it with NaN (--missing); otherwise rescale the column."
            )

    @property
    def centres(self) -> Array:
        return (self.low + self.high) / 2

    @property
    def span(self) -> float:
        return float((self.high - self.low).max()) or 1.0

    @property
    def fits_float32(self) -> bool:
        return self.least_std > 1e-30 and self.most_std < 1e30 and self.span < 1e30


class UnitCosts(NamedTuple):
    """Nanoseconds for each counted thing. Only their ratios matter."""

    hash: float
    key: float
    gather: float  # a half key fetched for a window that collides
    collision: float
    compare: float  # a half key compared in a collision
    candidate: float
    value: float  # one value of one window pair, in verification
    cell: float
    unit: float  # a round or a tile, whatever its size


class Backend(Protocol):
    name: str
    costs: UnitCosts
    summary: Summary
    max_tensoring: int  # as memory allows
    can_pool: bool

    def live_starts(self, ranks: Array) -> Array:
        """The starts of the live windows with these ascending ranks."""

    def sketch(self, starts: Array, vectors: Array) -> Array:
        """(D, starts, vectors) products of the windows as they are compared; NaN where unusable."""

    def distances(self, a: Array, b: Array) -> Array:
        """(pairs, D) distances from the definition, in float64; inf where unusable."""

    def fingerprint(self) -> int:
        """As backends.fingerprint defines it."""

    def run(self, unit: Round | Tile) -> Outcome: ...

    def close(self) -> None: ...


def lowest(pairs: Array, count: int | None = None) -> Array:
    """PAIR records in the order of (distance, a, b)."""
    pairs = pairs.take(pairs["distance"].argsort(kind="stable"))  # quick on runs that are sorted already
    distances, starts = pairs["distance"], pairs["a"] << 32 | pairs["b"]
    if ((distances[1:] == distances[:-1]) & (starts[1:] < starts[:-1])).any():
        pairs = pairs.take(np.lexsort((starts, distances)))
    return pairs[:count]


def make_pairs(distance: Array, a: Array, b: Array) -> Array:
    pairs = np.empty(len(distance), PAIR)
    pairs["distance"], pairs["a"], pairs["b"] = distance, a, b
    return pairs


def pooled_window(window: int, pool: int) -> int:
    """How many runs of `pool` rows lie within each of `pool` consecutive windows."""
    return (window - pool + 1) // pool


def tile_side(job: Job) -> int:
    """The rows, and the diagonals, of a tile. It depends on the job alone, so checkpoints travel."""
    n = job.windows
    wanted = max(SHORTEST_TILE, min(n / 3, 4096), min(n / 6, 8192), min(n / 16, max(65536, n / 128)), 4 * job.window)
    across = max(1, round(n / wanted))  # equal tiles leave no slivers
    return -(-max(n, 1) // (2 * GROUP * across)) * 2 * GROUP
