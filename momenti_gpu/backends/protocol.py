"""What a task asks of a backend, and what it learns from one."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, runtime_checkable

import numpy as np

from momenti_gpu.backends.units import Goal
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job
from momenti_gpu.system.advice import either

from .sampling import Drawn, Sample
from .units import BackendUnit, Blocks, Exchange, Unit


@dataclass(frozen=True)
class Summary:
    """Facts about the prepared series. A window is live when it is usable in enough dimensions."""

    live: int
    usable: Array  # Each dimension has so many usable windows.
    low: Array  # These are the finite extremes of each dimension, and 0 where it has none.
    high: Array
    least_std: float  # These are over the usable windows, and inf and 0 when there are none.
    most_std: float

    def checked(self, job: Job) -> "Summary":
        """Refuses a series whose values are too large for float64 to square and sum."""
        magnitudes = np.maximum(-self.low, self.high)
        if magnitudes.max() > job.largest_value:
            dim = int(magnitudes.argmax())
            raise ValueError(
                f"Dimension {job.columns[dim] if job.columns else dim} holds a value of size {magnitudes.max():.3g}, "
                f"too large to square: if it marks a gap, {either('replace it with NaN', 'name it with --missing')}; "
                "otherwise rescale the column."
            )
        return self

    @property
    def centres(self) -> Array:
        """Gives the middle of each dimension's range."""
        return (self.low + self.high) / 2

    @property
    def span(self) -> float:
        """Gives the widest range of any dimension: the unit in which unnormalised float32 work is done."""
        return float((self.high - self.low).max()) or 1.0

    @property
    def fits_float32(self) -> bool:
        """Says whether deviations and their inverses stay within the range of float32."""
        return self.least_std > 1e-30 and self.most_std < 1e30 and self.span < 1e30


class UnitCosts(NamedTuple):
    """Nanoseconds for each counted thing. Only their ratios matter."""

    hash: float
    key: float
    gather: float  # A half key is fetched for a window that collides.
    collision: float
    compare: float  # A half key is compared in a collision.
    candidate: float
    value: float  # One value of one pair of windows is read in verification.
    cell: float  # One pair is swept in one dimension.
    precise_cell: float  # The same is done in float64.
    block: float  # One block of pairs is bounded in one dimension, apart from its means.
    mean: float  # One mean of one such block is read.
    core: float  # One mean of the core at one start in one dimension is made.
    run: float  # A diagonal of a block is refined, apart from the values read.
    unit: float  # A round or a tile is begun, whatever its size.
    loading: float = 0.0  # The kernels of blocks are read from the cache, while all threads wait.
    tagging: float = 1.0  # Without tensoring, this share of `compare` is left.


class Traits(NamedTuple):
    """What a planner must know of the backend that will run its units."""

    name: str
    costs: UnitCosts
    max_tensoring: int  # Memory allows no more.
    has_blocks: bool  # Its sweep can bound blocks of pairs.
    has_bundles: bool = False  # It can also sort their cores into bundles, and has the memory.
    joined_tiles: int = 1  # It takes at most so many tiles as one unit.


@dataclass(frozen=True)
class Needs:
    """What a task will ask for, so that a backend can share out memory, or refuse, before any work."""

    cells: float  # The whole job costs as much as sweeping so many pairs in one dimension.
    tensoring: int = 0  # Its rounds need at least this. It is 0 where it has none.
    sweeps: bool = False
    capacity: int = 0  # A round or a tile returns at most so many pairs for one list.
    profile_cells: int = 0  # A `Match` has at most so many queries times starts.
    longest_query: int = 0  # Where queries differ from the window in length, this is the longest.
    scan_starts: int = 0  # A `Scan` has at most so many.
    nearest_rows: int = 0  # A `Nearest` has at most so many queries and references.
    profile_directions: int = 0  # The profile in `Backend.nearest` has so many. It is 0 where there is none.
    host_bytes: int = 0  # The task itself will hold so many.


class BackendUnavailable(ValueError):
    """The backend cannot run here. The message names the cause and the cure."""


class BackendFailed(BackendUnavailable):
    """The backend failed in the middle of its work. Where the caller chose "auto", its successor goes on."""

    successor: ClassVar[str]  # This is a name for `open_backend`.
    notice: ClassVar[str]  # A warning then begins with this.


class DeviceFailed(BackendFailed):
    """The GPU failed. The message names the cause and the cure."""

    successor, notice = "host", "The search moved to the CPU."


class CompilerFailed(BackendFailed):
    """Numba could not compile a kernel."""

    successor, notice = "numpy", "The search ran on the slow numpy backend."


class NearestStore(Protocol):
    """Where a backend keeps the entries of nearest.py, from one unit to the next."""

    def fetch(self, starts: range) -> Array:
        """Returns the (lists, directions, starts) entries, on the host."""

    def gather(self, starts: Array) -> Array:
        """Returns the entries of the first list and direction at these starts, on the host."""

    def lower(self, first: int, entries: Array) -> None:
        """Takes in entries that were found elsewhere, from this start on."""


class Backend(Protocol):
    """The series, prepared for one job, and all the work of its length."""

    traits: Traits
    summary: Summary

    @property
    def nearest(self) -> NearestStore:
        """Holds the matrix profile so far. It exists only where the needs ask for it."""

    def live_starts(self, ranks: Array) -> Array:
        """Returns the starts of the live windows with these ascending ranks."""

    def sketch(self, starts: Array, vectors: Array) -> Array:
        """Returns (D, starts, vectors) products of the windows as they are compared; NaN where unusable."""

    def draw_pairs(self, sample: Sample, random: np.random.Generator) -> Drawn:
        """Draws pairs from a sample, as backends/sampling.py defines it."""

    def distances(self, a: Array, b: Array) -> Array:
        """Returns (pairs, D) distances from the definition, in float64; inf where unusable."""

    def try_blocks(self, shape: Blocks, goal: Goal, a: Array, b: Array) -> float:
        """Returns the share of the blocks between these two samples of starts that the bound leaves standing.

        For a shape with batches, those begin at `b`, and the share is of the bundles that must be opened.
        """

    def read(self, starts: Array, dims: Array | None = None) -> Array:
        """Gives (starts, D, w) values of these windows, or of only these dimensions of them, in float64 on the host."""

    def fingerprint(self) -> int:
        """Returns the checksum that backends/fingerprint.py defines."""

    def run(self, unit: BackendUnit) -> Any:
        """Returns `Matches` for a `Match`, `Gains` for a `Scan`, an array for `Nearest`, and otherwise an `Outcome`."""

    def close(self) -> None:
        """Frees its memory and its threads."""


@runtime_checkable
class WorksAhead(Protocol):
    """A backend whose device can work while the host plans."""

    def begin(self, unit: Unit) -> None:
        """Starts the unit that `run` will probably get next, and does not wait for it."""


def run_unit(backend: Backend, unit: Unit) -> Any:
    """Returns its outcome. That of an exchange comes with the same part of the profile, as the tile has left it."""
    if not isinstance(unit, Exchange):
        return backend.run(unit)
    for first, piece in unit.nearest.items():
        backend.nearest.lower(first, piece)
    outcome = backend.run(unit.tile)
    spans = (range(first, first + piece.shape[-1]) for first, piece in unit.nearest.items())
    return outcome, {span.start: backend.nearest.fetch(span) for span in spans}
