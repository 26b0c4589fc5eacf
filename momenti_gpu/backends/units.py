"""The units of work, and what comes back from them. Each is a pure function of the series and its own fields."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job

UNUSABLE_KEY = 0xFFFF  # the half key of a window that enters no table
FOLD_STEP = 0x01000193
FOLD_MIX = 0x9E3779B1
QUORUM_SLACK = 1.8  # times their even share of a threshold; with less, rounds would prove less
GROUP = 32  # diagonals that the sweep walks together
SHORTEST_TILE = 1024
MOST_MEANS = 128  # in a core
MOST_STEP = 64  # diagonals of a block
BUNDLE = 16  # later cores that are alike, and are first bounded together
CRATE_VALUES = 3 << 20  # the most means of the cores that are sorted into bundles together
JOINED_TILES = 8  # the most that a fast backend sweeps as one unit
TRIED_CORES = 1 << 14  # in all the crates of one trial of bundles
SOFTENING = 0.02  # the share of a window's energy below which differences no longer count; see `worth`
PAIR = np.dtype([("distance", "f8"), ("a", "i8"), ("b", "i8")])
MATCH = np.dtype([("distance", "f8"), ("start", "i8")])


class Plan(NamedTuple):
    """The parameters of a round: K, r, t and m. `Tuning` describes them."""

    key_bytes: int
    width: float
    quorum: int
    tensoring: int
    lattice: bool = False  # the bytes are rounded eight at a time (lattice.py), and not each by itself


def quorum_share(quorum: int, n_dims: int) -> float:
    """Of a threshold, the share that t agreeing dimensions may take. docs/guarantee.md counts no other agreement."""
    return min(1.0, QUORUM_SLACK * quorum / n_dims)


@dataclass(frozen=True)
class Thresholds:
    """What a pair must beat. For each list it is a step function of the window's start.

    A pair passes for list l when its distance is below levels[l, step] at the steps of both its
    windows. A unit returns the `capacity[l]` lowest (distance, a, b) among the pairs that pass.

    With a `floor`, none of that applies. Each window's threshold is then its key (nearest.py), unless that is at most
    the floor. A pair need beat only one of its two, and lowers the keys that the backend holds.
    """

    n_dims: tuple[int, ...]
    edges: Array
    levels: Array
    capacity: tuple[int, ...]
    floor: float | None = None

    @cached_property
    def highest(self) -> Array:
        """The highest level of each list."""
        return self.levels.max(axis=1)

    def limits(self, a: Array, b: Array) -> Array:
        """(lists, pairs) the distance that each pair must stay under."""
        step_a, step_b = np.searchsorted(self.edges, a, "right"), np.searchsorted(self.edges, b, "right")
        return np.minimum(self.levels[:, step_a], self.levels[:, step_b])


@dataclass(frozen=True)
class Round:
    """One round of hashing. The first D - t + 1 dimensions of `order` are sorted."""

    plan: Plan
    order: tuple[int, ...]
    seed: tuple[int, int]
    thresholds: Thresholds
    max_collisions: float = np.inf  # past either, the round is abandoned
    max_candidates: float = np.inf

    @property
    def sorted_dims(self) -> int:
        """A pair that agrees in t dimensions agrees in one of any so many."""
        return len(self.order) - self.plan.quorum + 1

    @property
    def quorum_room(self) -> float:
        """A candidate is verified only if t of the dimensions in which it agrees sum to at most this distance."""
        lists = zip(self.thresholds.n_dims, self.thresholds.highest.tolist(), strict=True)
        return max(level * quorum_share(self.plan.quorum, n_dims) for n_dims, level in lists)

    @property
    def joined(self) -> int:
        """From this position on, the dimensions share one table; D if none do.

        A pair that first collides in the last table needs every later dimension for its quorum. Without
        tensoring that is equality of their keys, so the sort can do the work.
        """
        return self.sorted_dims - 1 if self.plan.tensoring == 1 else len(self.order)


class Blocks(NamedTuple):
    """How the sweep bounds a whole block of pairs by one short product. docs/method.md derives the bound.

    A core is `means` runs of `pool` rows. A block is the `rows(w)` windows that hold one core, on `step` diagonals.
    """

    pool: int
    means: int  # an even number
    step: int
    reach: float  # one dimension's distance at which the bound is tightest; it holds at any
    crate: int = 0  # at a step of 1, so many later cores may be sorted into bundles: a power of two, 64 to 32,768

    def rows(self, window: int) -> int:
        """How many consecutive windows share a core."""
        return window - self.pool * self.means + 1


@dataclass(frozen=True)
class Tile:
    """One piece of the exact sweep: the pairs (a, a + diagonal), for each a in `rows`.

    `blocks` and `precise` change its speed and never its outcome. With a `focus`, it may pass over any pair that has
    neither window within w - 1 rows of one of those starts.
    """

    rows: range
    diagonals: range
    blocks: Blocks | None  # with None it walks every diagonal
    thresholds: Thresholds
    precise: bool = False  # walk in float64, for pairs too close together for float32 to tell apart
    focus: tuple[int, ...] = ()  # ascending


@dataclass(frozen=True)
class Follow:
    """Runs of `count` pairs along their diagonals: from (a[i], b[i] + shift), for each shift below `spread`.

    Either window may be the earlier. Pairs that lie outside the series, or do not count, are passed over.
    """

    a: Array
    b: Array
    count: int
    spread: int
    thresholds: Thresholds  # with a floor


@dataclass(frozen=True)
class Outcome:
    """What comes back from a round or a tile."""

    found: tuple[Array, ...]  # sorted PAIR records for each list
    distances: int  # pairs whose distance was computed or bounded
    collisions: int = 0
    abandoned: bool = False

    @classmethod
    def abandon(cls, unit: Round) -> "Outcome":
        """For a round that passed its budget."""
        return cls(tuple(np.empty(0, PAIR) for _ in unit.thresholds.n_dims), 0, abandoned=True)


@dataclass(frozen=True)
class Profiles:
    """A batch of distance profiles: from each query to each window of `starts`, summed over the dimensions.

    The starts are cut into blocks of `block`. Of each block only the closest window comes back (the first among
    equals), and only if it is within `bound`. So a block of 1 gives every window within the bound.
    """

    queries: Array  # (queries, D, w) float64, as they are compared
    starts: range
    block: int
    bound: float
    tolerance: float  # the error allowed in a distance
    sample_step: int  # the distances at the starts that are multiples of this come back too

    @property
    def sampled(self) -> slice:
        """Where the sample lies within `starts`."""
        return slice(-self.starts.start % self.sample_step, None, self.sample_step)


class Matches(NamedTuple):
    """What comes back from `Profiles`. An unusable window is infinitely far, and is never a match."""

    found: tuple[Array, ...]  # MATCH records for each query, by start
    sample: Array  # (queries, sampled starts) distances


@dataclass(frozen=True)
class Likeness:
    """Which windows of `starts` are most like each of some shapes, in whichever dimensions they are alike.

    A window is worth the sum over the dimensions of max(weight * `worth`(r) - toll, 0). Here r is its correlation with
    the shape, and 0 where it is unusable. Of each `block` of starts only the best counts, and the best `keep` of those
    come back. It makes a shortlist, so float32 is enough.

    Unnormalised, r is 1 - |x - q|² / (the squared deviations of x + those of q), for q = level + scale * √w * shape.
    """

    shapes: Array  # (queries, D, w), each of mean 0 and norm 1
    levels: Array  # (queries, D), as are the next two
    scales: Array
    weights: Array
    toll: float
    starts: range
    block: int
    keep: int

    @property
    def blocks(self) -> int:
        """The last may be short."""
        return -(-len(self.starts) // self.block)


class Shortlist(NamedTuple):
    """What comes back from `Likeness`: (queries, kept) arrays, the best first, and the earlier among equals."""

    worth: Array
    starts: Array

    def best(self, count: int) -> "Shortlist":
        """The first so many in that order, from one whose equals are in the order of their starts."""
        if 4 * count < self.worth.shape[1]:  # selecting is quicker than sorting
            least = np.partition(self.worth, -count, axis=1)[:, -count]
            picks = [np.flatnonzero(row >= floor) for row, floor in zip(self.worth, least, strict=True)]
            order = np.array(
                [own[np.argsort(-row[own], kind="stable")[:count]] for row, own in zip(self.worth, picks, strict=True)]
            )
        else:
            order = np.argsort(-self.worth, axis=1, kind="stable")[:, :count]
        return Shortlist(np.take_along_axis(self.worth, order, 1), np.take_along_axis(self.starts, order, 1))


def worth(correlation: Array) -> Array:
    """What one degree of freedom of a window tells of another with this correlation, in nats.

    That is -ln(1 - r²) / 2, softened so that a perfect copy is worth only about 2. The logarithm is by Borchardt's
    formula, which kernels can afford, and which is within 6% here.
    """
    rest = 1 - np.square(np.clip(correlation, 0, 1)) / (1 + SOFTENING)
    return 3 * (1 - rest) / (1 + rest + 4 * np.sqrt(rest))


Unit: TypeAlias = Round | Tile | Follow | Profiles | Likeness


def make_matches(distance: Array, start: Array) -> Array:
    """MATCH records from their columns."""
    matches = np.empty(len(distance), MATCH)
    matches["distance"], matches["start"] = distance, start
    return matches


def lowest(pairs: Array, count: int | None = None) -> Array:
    """PAIR records in the order of (distance, a, b)."""
    pairs = pairs.take(pairs["distance"].argsort(kind="stable"))  # quick on runs that are sorted already
    distances, starts = pairs["distance"], pairs["a"] << 32 | pairs["b"]
    if ((distances[1:] == distances[:-1]) & (starts[1:] < starts[:-1])).any():
        pairs = pairs.take(np.lexsort((starts, distances)))
    return pairs[:count]


def make_pairs(distance: Array, a: Array, b: Array) -> Array:
    """PAIR records from their columns."""
    pairs = np.empty(len(distance), PAIR)
    pairs["distance"], pairs["a"], pairs["b"] = distance, a, b
    return pairs


def partners_of(rows: range, diagonals: range) -> range:
    """The later windows of these rows on these diagonals. It may reach past the last window."""
    return range(rows.start + diagonals.start, rows.stop + diagonals.stop)


def tile_side(job: Job) -> int:
    """The rows, and the diagonals, of a tile. It depends on the job alone, so checkpoints travel."""
    n = job.windows
    wanted = max(SHORTEST_TILE, min(n / 3, 4096), min(n / 6, 8192), min(n / 16, max(65536, n / 128)), 4 * job.window)
    across = max(1, round(n / wanted))  # equal tiles leave no slivers
    return -(-max(n, 1) // (2 * GROUP * across)) * 2 * GROUP
