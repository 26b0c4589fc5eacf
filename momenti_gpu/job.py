"""The frozen description of a search, which every layer reads."""

from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

MAX_ROWS = 2**31 - 2**24  # starts are 32-bit, with room for padding
MAX_DIMS = 4096
MAX_K = 10_000
# Beyond these, squares leave the range of float64 and the distance itself is undefined.
LARGEST_VALUE = 1e150
SMALLEST_STD = 1e-150


@dataclass(frozen=True)
class Tuning:
    """Pins parts of the hashing plan. The planner chooses whatever is left as None."""

    key_bytes: int | None = None  # K, even
    width: float | None = None  # r, in units of distance
    quorum: int | None = None  # t
    tensoring: int | None = None  # m
    max_rounds: int | None = None


@dataclass(frozen=True)
class Job:
    """One problem. Recordings lie end to end: `offsets` holds where each starts, and then the end."""

    offsets: tuple[int, ...]
    dims: int
    window: int
    n_dims: tuple[int, ...]
    k: int
    delta: float
    exclusion: int
    min_std: tuple[float, ...]
    min_changes: int
    include: tuple[int, ...]
    normalize: bool
    across: bool
    method: str = "auto"
    seed: int = 0
    tuning: Tuning = field(default_factory=Tuning)
    breaks: tuple[int, ...] = ()  # rows within recordings where time jumps

    @property
    def stretches(self) -> list[int]:
        """Where each unbroken stretch starts, and then the end. No window spans two."""
        return sorted({*self.offsets, *self.breaks})

    @property
    def rows(self) -> int:
        return self.offsets[-1]

    @property
    def windows(self) -> int:
        return max(0, self.rows - self.window + 1)

    @property
    def nearest_diagonal(self) -> int:
        """The smallest b - a of any pair that counts."""
        if self.across:
            return self.window
        return self.exclusion + 1 if len(self.offsets) == 2 else min(self.exclusion + 1, self.window)

    @property
    def pairs(self) -> int:
        """How many pairs count, were every window usable."""
        counts = [max(0, int(rows) - self.window + 1) for rows in np.diff(self.offsets)]
        between = (sum(counts) ** 2 - sum(count**2 for count in counts)) // 2
        apart = [max(0, count - self.exclusion - 1) for count in counts]
        return between + (0 if self.across else sum(count * (count + 1) // 2 for count in apart))

    def recording(self, starts: Any) -> Array:
        return np.searchsorted(self.offsets, starts, "right") - 1

    def first_partner(self, starts: Array) -> Array:
        """The lowest b that may pair with each start. It never decreases."""
        next_recording = np.asarray(self.offsets)[self.recording(starts) + 1]
        return next_recording if self.across else np.minimum(starts + self.exclusion + 1, next_recording)

    def totals(self, each: Array, n_dims: tuple[int, ...]) -> Array:
        """From (..., D) distances in each dimension to (..., lists) distances, one for each d."""
        included = each[..., list(self.include)]
        rest = np.sort(np.delete(each, list(self.include), axis=-1), axis=-1)
        return np.cumsum(np.concatenate([included, rest], axis=-1), axis=-1)[..., [d - 1 for d in n_dims]]
