"""What a task asks of a backend, and what it learns from one."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job

from .sampling import Drawn, Sample
from .units import Blocks, Thresholds, Unit


@dataclass(frozen=True)
class Summary:
    """Facts about the prepared series. A window is live when it is usable in enough dimensions."""

    live: int
    usable: Array  # windows, in each dimension
    low: Array  # the finite extremes of each dimension; 0 where it has none
    high: Array
    least_std: float  # over usable windows; inf and 0 when there are none
    most_std: float

    def checked(self, job: Job) -> "Summary":
        """Refuses a series whose values are too large for float64 to square and sum."""
        magnitudes = np.maximum(-self.low, self.high)
        if magnitudes.max() > job.largest_value:
            dim = int(magnitudes.argmax())
            raise ValueError(
                f"Dimension {job.columns[dim] if job.columns else dim} holds a value of size {magnitudes.max():.3g}, "
                "too large to square: if it marks a gap, replace it with NaN (--missing); otherwise rescale the column."
            )
        return self

    @property
    def centres(self) -> Array:
        """The middle of each dimension's range."""
        return (self.low + self.high) / 2

    @property
    def span(self) -> float:
        """The widest range of any dimension: the unit in which unnormalised float32 work is done."""
        return float((self.high - self.low).max()) or 1.0

    @property
    def fits_float32(self) -> bool:
        """Whether deviations and their inverses stay within the range of float32."""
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
    cell: float  # one pair in one dimension, in the sweep
    precise_cell: float  # the same in float64
    block: float  # one block of pairs in one dimension, apart from its means
    mean: float  # one mean of one such block
    core: float  # describing the core at one start in one dimension, for each mean
    run: float  # a diagonal of a block that is not ruled out, apart from the values read
    unit: float  # a round or a tile, whatever its size
    tagging: float = 1.0  # what is left of `compare` without tensoring, as a share
    look_up: float = 0.0  # a half key of a window, in place of all its collisions; 0 where that is not done


class Traits(NamedTuple):
    """What a planner must know of the backend that will run its units."""

    name: str
    costs: UnitCosts
    max_tensoring: int  # as memory allows
    has_blocks: bool  # whether its sweep can bound blocks of pairs
    has_bundles: bool = False  # and whether it can sort their cores into bundles, as memory allows
    joined_tiles: int = 1  # the most that it takes as one unit


@dataclass(frozen=True)
class Needs:
    """What a task will ask for, so that a backend can share out memory, or refuse, before any work."""

    cells: float  # the size of the whole job, in swept cells or what costs as much
    tensoring: int = 0  # the least that its rounds need; 0 where it has none
    sweeps: bool = False
    capacity: int = 0  # the most pairs that a round or a tile returns for one list
    profile_cells: int = 0  # the most queries times starts in a batch of profiles
    likeness_blocks: int = 0  # the most queries times blocks in a unit of likeness, each of up to w / 4 starts
    nearest_sides: int = 0  # of the keys that it keeps in `Backend.nearest`; 0 where it has none
    host_bytes: int = 0  # what the task itself will hold


class BackendUnavailable(ValueError):
    """The backend cannot run here. The message names the cause and the cure."""


class DeviceFailed(BackendUnavailable):
    """The GPU failed in the middle of its work. The message names the cause and the cure."""


class NearestStore(Protocol):
    """Where a backend keeps the keys of nearest.py, from one unit to the next."""

    def fetch(self, starts: range) -> Array:
        """(lists, sides, starts) keys, on the host."""

    def lower(self, first: int, keys: Array) -> None:
        """Takes in keys that were found elsewhere, from this start on."""


class Backend(Protocol):
    """The series, prepared for one job, and all the work of its length."""

    traits: Traits
    summary: Summary

    @property
    def nearest(self) -> NearestStore:
        """Only where the needs ask for it."""

    def live_starts(self, ranks: Array) -> Array:
        """The starts of the live windows with these ascending ranks."""

    def sketch(self, starts: Array, vectors: Array) -> Array:
        """(D, starts, vectors) products of the windows as they are compared; NaN where unusable."""

    def draw_pairs(self, sample: Sample, random: np.random.Generator) -> Drawn:
        """As backends.sampling defines it."""

    def distances(self, a: Array, b: Array) -> Array:
        """(pairs, D) distances from the definition, in float64; inf where unusable."""

    def try_blocks(self, shape: Blocks, thresholds: Thresholds, a: Array, b: Array) -> float:
        """Of the blocks that hold a pair from these two samples of starts, the share that the bound leaves standing.

        For a shape with crates, those begin at `b`, and the share is of the bundles that must be opened.
        """

    def read(self, starts: Array, dims: Array | None = None) -> Array:
        """(starts, D, w) values of these windows, or of only these dimensions of them, in float64 on the host."""

    def fingerprint(self) -> int:
        """As backends.fingerprint defines it."""

    def run(self, unit: Unit) -> Any:
        """An `Outcome` for a round or a tile, `Matches` for profiles, and a `Shortlist` for likeness."""

    def close(self) -> None:
        """Frees its memory and its threads."""


@runtime_checkable
class WorksAhead(Protocol):
    """A backend whose device can work while the host plans."""

    def begin(self, unit: Unit) -> None:
        """Starts the unit that `run` will probably get next, and does not wait for it."""
