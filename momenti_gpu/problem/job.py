"""The frozen description of the windows of a series, which every layer reads."""

import json
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from .arrays import Array

MAX_ROWS = 2**31 - 2**24  # Starts are 32-bit, with room for padding.
MAX_DIMS = 4096
TIE = 1e-9  # Distances this close are equal; when not normalised, it is a share of the data's spread.
# Beyond these, squares leave the range of float64 and the distance itself is undefined.
LARGEST_VALUE = 1e150
LONG_SUM = 10**6  # So many of the largest squares can be summed; a longer window lowers the limit.
SMALLEST_STD = 1e-150
TAKES_FLAT = -1.0  # As `min_std`, it lets flat windows be used. They normalise to zeros.
NO_ARGUMENTS = ("offsets", "dims", "breaks", "columns", "largest")  # These fields follow from the series or the task.
FLAT_STD = 1e-25  # A backend then holds this as their deviation, since 0 marks a window as unusable.


@dataclass(frozen=True)
class Pooling:
    """Makes a job read a shorter series, with one point for each block of `rows` rows.

    Each unbroken stretch is cut into blocks from its start, and its last block may be short. A point is a quarter of
    the mean of each block beside it and half that of its own, so that a shift by part of a block changes it little.
    """

    rows: int
    stretches: tuple[int, ...]  # They are the `Job.stretches` of the caller's series.
    of_changes: bool = False  # A point is then half of the next block's mean less that of the one before.

    @cached_property
    def edges(self) -> Array:
        """Gives the stretches as an array."""
        return np.array(self.stretches, np.int64)

    @cached_property
    def points(self) -> Array:
        """Says where each stretch starts in the shorter series, and then the end."""
        return np.append(0, np.cumsum(-(-np.diff(self.edges) // self.rows)))

    def first_rows(self, points: Array) -> Array:
        """Returns the first row of each point's block."""
        owners = self.points.searchsorted(points, "right") - 1
        return self.edges[owners] + (points - self.points[owners]) * self.rows

    def holding(self, rows: Any) -> Array:
        """Returns the point whose block holds each row."""
        owners = self.edges.searchsorted(rows, "right") - 1
        return self.points[owners] + (rows - self.edges[owners]) // self.rows

    def points_before(self, rows: Array) -> Array:
        """Counts the points whose blocks begin before each row."""
        return np.where(rows > 0, self.holding(np.maximum(rows, 1) - 1) + 1, 0)


@dataclass(frozen=True)
class Job:
    """Which windows exist, and how they are compared. A task may add fields of its own in a subclass.

    Recordings lie end to end: `offsets` holds where each starts, and then the end.
    """

    offsets: tuple[int, ...]
    dims: int
    window: int
    n_dims: tuple[int, ...]
    exclusion: int
    min_std: tuple[float, ...]
    min_changes: int
    include: tuple[int, ...]
    normalize: bool
    across: bool
    breaks: tuple[int, ...] = ()  # Time jumps at these rows within recordings.
    columns: tuple[int, ...] | None = None  # Each dimension reads this column of the recordings. None is all of them.
    pooling: Pooling | None = None  # Where it is set, every other field counts points and not rows.
    largest: bool = False  # A pair's distance sums its d largest dimensions, and not its d smallest.
    # With `across`, these recordings begin a side, and only pairs from two sides count. By default each begins one.
    sides: tuple[int, ...] | None = None

    @property
    def side_offsets(self) -> tuple[int, ...]:
        """Lists the row at which each side starts, and then the end. No pair from two sides is trivial."""
        return self.offsets if self.sides is None else (*(self.offsets[first] for first in self.sides), self.rows)

    @property
    def stretches(self) -> list[int]:
        """Says where each unbroken stretch starts, and then the end. No window spans two."""
        return sorted({*self.offsets, *self.breaks})

    @property
    def rows(self) -> int:
        """Counts those of all recordings together."""
        return self.offsets[-1]

    @property
    def windows(self) -> int:
        """Gives the number of starts, counting those that span two recordings and so are unusable."""
        return max(0, self.rows - self.window + 1)

    @property
    def nearest_diagonal(self) -> int:
        """Gives the smallest b - a of any pair that counts."""
        if self.across:
            return self.window
        return self.exclusion + 1 if len(self.offsets) == 2 else min(self.exclusion + 1, self.window)

    @property
    def pairs(self) -> int:
        """Says how many pairs count, were every window usable."""
        counts = [max(0, int(rows) - self.window + 1) for rows in np.diff(self.offsets)]
        of_sides = counts if self.sides is None else np.add.reduceat(counts, self.sides).tolist()
        between = (sum(counts) ** 2 - sum(count**2 for count in of_sides)) // 2
        apart = [max(0, count - self.exclusion - 1) for count in counts]
        return between + (0 if self.across else sum(count * (count + 1) // 2 for count in apart))

    @property
    def floors(self) -> Array:
        """Gives the deviation that a window must exceed, in each dimension."""
        return np.array([floor if floor == TAKES_FLAT else max(floor, SMALLEST_STD) for floor in self.min_std])

    @property
    def largest_value(self) -> float:
        """Gives the largest size of a value whose windows can still be squared and summed."""
        return LARGEST_VALUE * min(1.0, LONG_SUM / self.window) ** 0.5

    def as_json(self) -> dict[str, Any]:
        """Gives its fields as JSON holds them. One that has its default is left out, so a new field breaks nothing."""
        stored = json.loads(json.dumps(asdict(self)))
        changed = (each.name for each in fields(self) if getattr(self, each.name) != each.default)
        return {name: stored[name] for name in (*changed, "breaks")}  # Released checkpoints hold even no breaks.

    def kept_arguments(self, *left_out: str) -> dict[str, Any]:
        """Says what a result keeps of the caller's arguments, with the defaults filled in."""
        kept = self.as_json() | {"n_dims": [self.n_dims[0], self.n_dims[-1]]}
        return {name: value for name, value in kept.items() if name not in (*NO_ARGUMENTS, *left_out)}

    def recording(self, starts: Any) -> Array:
        """Says which recording each start lies in."""
        return np.searchsorted(self.offsets, starts, "right") - 1

    def first_partner(self, starts: Array) -> Array:
        """Returns the lowest b that may pair with each start. It never decreases."""
        next_side = np.take(self.side_offsets, np.searchsorted(self.side_offsets, starts, "right"))
        return next_side if self.across else np.minimum(starts + self.exclusion + 1, next_side)

    def totals(self, each: Array, n_dims: tuple[int, ...]) -> Array:
        """Sums (..., D) distances in each dimension into (..., lists) distances, one for each d."""
        included = each[..., list(self.include)]
        rest = np.sort(np.delete(each, list(self.include), axis=-1), axis=-1)[..., :: -1 if self.largest else 1]
        return np.cumsum(np.concatenate([included, rest], axis=-1), axis=-1)[..., [d - 1 for d in n_dims]]
