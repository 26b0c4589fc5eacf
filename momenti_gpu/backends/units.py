"""The units of work, and what comes back from them. Each is a pure function of the series and its own fields."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job

UNUSABLE_KEY = 0xFFFF  # This is the half key of a window that enters no table.
FOLD_FACTOR = 0x01000193
FOLD_MIX = 0x9E3779B1
QUORUM_SLACK = 1.8  # A quorum may take so many times its even share of a threshold. With less, rounds prove less.
GROUP = 32  # The walk follows so many diagonals together.
SHORTEST_TILE = 1024
MOST_MEANS = 128  # A core has at most so many.
MOST_STRIDE = 64  # A block has at most so many diagonals.
BUNDLE = 16  # So many later cores that are alike are first bounded together.
BATCH_VALUES = 3 << 20  # The cores that are sorted into bundles together have at most so many means.
JOINED_TILES = 8  # A fast backend sweeps at most so many tiles as one unit.
TRIED_CORES = 1 << 14  # The batches of one trial of bundles hold so many together.
QUIET_POWER = 0.05  # A scan does not raise a window of less power than this to full size.
FARTHEST = 1e6  # Within this, the squares of a scan fit float32.
NEAREST_POINTS = NEAREST_GROUPS = 16
PAIR = np.dtype([("distance", "f8"), ("a", "i8"), ("b", "i8")])
MATCH = np.dtype([("distance", "f8"), ("start", "i8")])


class Plan(NamedTuple):
    """The parameters of a round: K, r, t and m. `Tuning` describes them."""

    key_bytes: int
    width: float
    quorum: int
    tensoring: int
    lattice: bool = False  # The bytes are rounded eight at a time (lattice.py), and not each by itself.


def quorum_share(quorum: int, n_dims: int) -> float:
    """Gives the share of a threshold that t agreeing dimensions may take. The guarantee counts no other agreement."""
    return min(1.0, QUORUM_SLACK * quorum / n_dims)


@dataclass(frozen=True)
class Thresholds:
    """The goal of a search for the closest pairs: a unit returns the `capacity` lowest that pass, for each list.

    The `edges` cut the starts into zones. A pair passes where it is closer than the threshold at both of its windows.
    """

    n_dims: tuple[int, ...]
    edges: Array
    distances: Array  # These are the thresholds, by (list, zone).
    capacity: tuple[int, ...]

    @cached_property
    def highest(self) -> Array:
        """Holds the highest threshold of each list."""
        return self.distances.max(axis=1)

    def limits(self, a: Array, b: Array) -> Array:
        """Gives the (lists, pairs) distances that these pairs must stay under."""
        zone_a, zone_b = np.searchsorted(self.edges, a, "right"), np.searchsorted(self.edges, b, "right")
        return np.minimum(self.distances[:, zone_a], self.distances[:, zone_b])


@dataclass(frozen=True)
class NearestPartners:
    """The goal of a matrix profile: a unit returns no pair, and improves the profile that the backend holds.

    A pair passes where it is closer than the nearest partner so far of either of its windows.
    """

    n_dims: tuple[int, ...]
    floor: float = 0.0  # A window that has a partner within this distance needs no nearer one.

    @property
    def as_thresholds(self) -> Thresholds:
        """Gives thresholds that rule nothing out, for kernels whose one signature serves both goals."""
        lists = len(self.n_dims)
        return Thresholds(self.n_dims, np.empty(0, np.int64), np.full((lists, 1), np.inf), (1,) * lists)


Goal: TypeAlias = Thresholds | NearestPartners


@dataclass(frozen=True)
class Round:
    """One round of hashing. The first D - t + 1 dimensions of `order` are sorted."""

    plan: Plan
    order: tuple[int, ...]
    seed: tuple[int, int]
    thresholds: Thresholds
    max_collisions: float = np.inf  # Past either, the round is abandoned.
    max_candidates: float = np.inf

    @property
    def sorted_dims(self) -> int:
        """A pair that agrees in t dimensions agrees in one of any so many."""
        return len(self.order) - self.plan.quorum + 1

    @property
    def quorum_room(self) -> float:
        """A candidate is verified only if t of the dimensions in which it agrees sum to at most this distance."""
        lists = zip(self.thresholds.n_dims, self.thresholds.highest.tolist(), strict=True)
        return max(highest * quorum_share(self.plan.quorum, n_dims) for n_dims, highest in lists)

    @property
    def merged_from(self) -> int:
        """From this position on, the dimensions share one table. It is D if none do.

        A pair that first collides in the last table needs every later dimension for its quorum. Without
        tensoring that is equality of their keys, so the sort can do the work.
        """
        return self.sorted_dims - 1 if self.plan.tensoring == 1 else len(self.order)


class Blocks(NamedTuple):
    """How the sweep bounds a whole block of pairs by one short product. docs/method.md derives the bound.

    A core is `means` means of `pool` rows each. A block is the `rows(w)` windows that hold one core, on `stride`
    neighbouring diagonals.
    """

    pool: int
    means: int  # This is an even number.
    stride: int
    tight_at: float  # The bound holds at any distance in one dimension, and is tightest at this one.
    batch: int = 0  # With a stride of 1, so many later cores are sorted into bundles: a power of two, 64 to 32,768.

    def rows(self, window: int) -> int:
        """Says how many consecutive windows share a core."""
        return window - self.pool * self.means + 1


@dataclass(frozen=True)
class Tile:
    """One piece of the exact sweep: the pairs (a, a + diagonal), for each a in `rows`.

    `blocks` and `precise` change its speed and never its outcome.
    """

    rows: range
    diagonals: range
    blocks: Blocks | None  # With None it walks every diagonal.
    goal: Goal
    precise: bool = False  # It walks in float64, for pairs too close together for float32 to tell apart.


@dataclass(frozen=True)
class Follow:
    """Runs of `count` pairs along their diagonals: from (a[i], b[i] + shift), for each shift below `spread`.

    Either window may be the earlier. Pairs that lie outside the series, or do not count, are passed over.
    """

    a: Array
    b: Array
    count: int
    spread: int
    goal: NearestPartners


@dataclass(frozen=True)
class Outcome:
    """What comes back from a round or a tile."""

    found: tuple[Array, ...]  # Each list has its sorted PAIR records.
    distances: int  # So many pairs had their distance computed or bounded.
    collisions: int = 0
    abandoned: bool = False

    @classmethod
    def abandon(cls, unit: Round) -> "Outcome":
        """Makes the outcome of a round that passed its budget."""
        return cls(tuple(np.empty(0, PAIR) for _ in unit.thresholds.n_dims), 0, abandoned=True)


@dataclass(frozen=True)
class Match:
    """Asks for the distance from each query to each window of `starts`: the weighted sum over the dimensions.

    The starts are cut into blocks of `block`. Of each block only the closest window comes back (the first among
    equals), and only if it is within `bound`. So a block of 1 gives every window within the bound.
    """

    queries: Array  # They are (queries, D, length) float64, as they are compared. The length need not be the job's.
    weights: Array  # They are (queries, D). With a weight of 0 a dimension takes no part, and may be unusable.
    starts: range
    block: int
    bound: float
    tolerance: float  # A distance may err by this much.
    sample_stride: int  # The distances at the starts that are multiples of this come back too.

    @property
    def sampled(self) -> slice:
        """Says where the sample lies within `starts`."""
        return slice(-self.starts.start % self.sample_stride, None, self.sample_stride)


class Matches(NamedTuple):
    """What comes back from `Match`. An unusable window is infinitely far, and is never a match."""

    found: tuple[Array, ...]  # Each query has its MATCH records, by start.
    sample: Array  # These are the (queries, sampled starts) distances.


class Terms(NamedTuple):
    """What a window gains in each dimension of a `Scan`. Each field has one number for each dimension.

    The window's values lose `centre`, are multiplied by `factor`, and are kept within `FARTHEST`. Let v be their
    variance, m the scan's `kept_level` times their mean, and c their product with the shape. With p = v + m², and
    g = (p + `QUIET_POWER`) ^ -1/4 where sizes are evened and else 1, the gain is

        constant + correlation * c / √v + g * (product * c + level * m) - power * g² * p

    or `floor` if that is more, or if v is at most `least_variance`. tasks/patterns/score.py says why.
    """

    centre: Array
    factor: Array
    least_variance: Array
    constant: Array
    correlation: Array
    product: Array
    level: Array
    power: Array
    floor: Array


@dataclass(frozen=True)
class Scan:
    """Asks where one shape gains, at any of several lengths.

    A window gains its length's weight times the sum of its `Terms`, less its length's cost. A dimension in which it has
    a gap counts as the mean of the others, and `fewest_dims` must have none. Of each `block` of starts only the best
    comes back, if it gains at all. That only proposes places, so float32 is enough.
    """

    dims: Array
    shapes: Array  # They are (dims, lengths, longest), of mean 0 and norm 1 / √length, and filled up with zeros.
    lengths: Array  # These ascend, and the next two have a number for each.
    weights: Array
    costs: Array
    terms: Terms
    kept_level: float
    evens_sizes: bool
    runs: Array  # They are (count, 3): a window may start from the first to before the second, and end by the third.
    starts: range
    block: int
    fewest_dims: int


class Gains(NamedTuple):
    """What comes back from `Scan`, in the order of the starts."""

    starts: Array
    lengths: Array
    gains: Array

    @classmethod
    def joined(cls, parts: "list[Gains]") -> "Gains":
        """Joins those of consecutive units."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True)
class Summaries:
    """Windows of one signal, each of which a backend puts as the means of its parts."""

    sums: Array  # They are the signal's running sums, in float64.
    starts: Array  # Each window begins at one of them,
    edges: Array  # and has up to NEAREST_POINTS parts, which begin and end so much further on.
    quiet: float  # If it is above 0 the means are normalised, as if their variance were so much higher.

    def __len__(self) -> int:
        return len(self.starts)

    def means(self) -> Array:
        """Gives the (count, parts) means as they are."""
        sums = self.sums.take(self.edges[:, None] + self.starts)  # NumPy is quickest along the longer side.
        return (np.diff(sums, axis=0) / np.diff(self.edges)[:, None]).T

    def points(self) -> Array:
        """Gives the (count, NEAREST_POINTS) float32 points by which they are compared. Those of no part are 0."""
        means, points = self.means(), np.zeros((len(self), NEAREST_POINTS), np.float32)
        if self.quiet:
            means = means - means.mean(axis=1, keepdims=True)
            means = means / np.sqrt(np.square(means).mean(axis=1, keepdims=True) + self.quiet)
        points[:, : means.shape[1]] = means
        return points


@dataclass(frozen=True)
class Nearest:
    """Asks how near each query is to some references. It brings both, so it needs no series.

    The references are cut into `NEAREST_GROUPS` equal parts, which lie in different places. What comes back is the
    (queries, groups) least squared distance in each, in float32: infinite where none lies `apart` or more from it.
    """

    queries: Array | Summaries  # They are points, or windows that have at most NEAREST_POINTS sums each,
    places: Array  # and each has a place, as float32.
    references: Array | Summaries  # They are the same, and a multiple of 16 in each group.
    their_places: Array
    apart: float


class Exchange(NamedTuple):
    """A tile of a matrix profile with the part of the profile that it reads, for a backend in another process."""

    tile: Tile
    nearest: dict[int, Array]  # Each piece is listed by its first start.


BackendUnit: TypeAlias = Round | Tile | Follow | Match | Scan | Nearest
Unit: TypeAlias = BackendUnit | Exchange


def make_matches(distance: Array, start: Array) -> Array:
    """Makes MATCH records from their columns."""
    matches = np.empty(len(distance), MATCH)
    matches["distance"], matches["start"] = distance, start
    return matches


def lowest(pairs: Array, count: int | None = None) -> Array:
    """Sorts PAIR records by (distance, a, b), and keeps the first so many."""
    pairs = pairs.take(pairs["distance"].argsort(kind="stable"))  # This is quick where much is sorted already.
    distances, starts = pairs["distance"], pairs["a"] << 32 | pairs["b"]
    if ((distances[1:] == distances[:-1]) & (starts[1:] < starts[:-1])).any():
        pairs = pairs.take(np.lexsort((starts, distances)))
    return pairs[:count]


def make_pairs(distance: Array, a: Array, b: Array) -> Array:
    """Makes PAIR records from their columns."""
    pairs = np.empty(len(distance), PAIR)
    pairs["distance"], pairs["a"], pairs["b"] = distance, a, b
    return pairs


def partners_of(rows: range, diagonals: range) -> range:
    """Returns the later windows of these rows on these diagonals. It may reach past the last window."""
    return range(rows.start + diagonals.start, rows.stop + diagonals.stop)


def tile_side(job: Job) -> int:
    """Gives the rows, and the diagonals, of a tile. It depends on the job alone, so checkpoints travel."""
    n = job.windows
    wanted = max(SHORTEST_TILE, min(n / 3, 4096), min(n / 6, 8192), min(n / 16, max(65536, n / 128)), 4 * job.window)
    across = max(1, round(n / wanted))  # Equal tiles leave no slivers.
    return -(-max(n, 1) // (2 * GROUP * across)) * 2 * GROUP
