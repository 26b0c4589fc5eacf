"""The checked arguments of a search for patterns."""

import numbers
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from momenti_gpu.problem.checks import make_job, whole_number, window_rows
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.series import Recordings

from .options import PatternArguments

MAX_K = 1000
SHORTEST = 16  # Unless the caller says otherwise, a typical window has so many rows, or at the least half as many.
FEWEST_POINTS = 4  # any two shorter windows are alike or opposite
USUAL_STRETCH = 2.0
MOST_STRETCH = 4.0
SKETCH_VALUES = 1 << 19
SKETCH_POINTS = (4096, 32_768)  # A sketch may have at least and at most so many points.
HOST_VALUES = 1 << 20  # So many are read and worked on at once.
APART = 0.75  # of a window, between two starts, unless the caller says otherwise


@dataclass(frozen=True, kw_only=True)
class PatternJob(Job):
    """Its `window` is the lower end of the range of lengths."""

    longest: int
    given_exclusion: int | None
    k: int
    size: int | None
    min_recordings: int
    seed: int
    given_stretch: float | None = None
    is_open: bool = False  # The caller gave no window.
    is_rough: bool = False  # Only the lengths of the plainest patterns are wanted, and not their best members.

    @property
    def shortest(self) -> int:
        """Gives the shortest window that a pattern may have."""
        return max(FEWEST_POINTS, self.window // 2, self.min_changes + 1) if self.is_open else self.window

    @property
    def has_one_length(self) -> bool:
        """Says whether every pattern has the same window."""
        return self.shortest == self.longest

    @cached_property
    def stretch(self) -> float:
        """Gives the factor by which an occurrence may be longer or shorter than its pattern's window."""
        return self.given_stretch or (1.0 if self.has_one_length else USUAL_STRETCH)

    @property
    def sketch_points(self) -> int:
        """Says how many points a series may have, to be learnt from whole."""
        return int(np.clip(SKETCH_VALUES // self.dims, *SKETCH_POINTS))

    @property
    def host_bytes(self) -> int:
        """Counts the most that the search itself holds: a sketch with its windows, some members, and all the places."""
        sketch = 600 * min(self.rows, 2 * self.sketch_points, SKETCH_POINTS[1]) * self.dims + 32 * self.dims**2
        return sketch + 48 * max(HOST_VALUES, self.dims * max(self.longest, 4096)) + 60 * self.rows

    def exclusion_for(self, window: Any) -> Any:
        """Occurrences of this length start more than so many rows apart."""
        return np.int64(APART * window) if self.given_exclusion is None else min(self.given_exclusion, self.rows)

    def arguments(self) -> dict[str, Any]:
        """What a result keeps of them."""
        stored = self.as_json()
        kept = ("k", "size", "min_recordings", "min_std", "min_changes", "include", "normalize", "seed")
        ranges = {"window": [self.shortest, self.longest], "n_dims": [self.n_dims[0], self.n_dims[-1]]}
        return (
            ranges
            | {"exclusion": self.given_exclusion, "stretch": self.stretch}
            | {name: stored[name] for name in kept}
        )


def make_pattern_job(recordings: Recordings, given: PatternArguments) -> PatternJob:
    """Checks every argument that defines the answer."""
    size = None if given.size is None else whole_number(given.size, "size", 2)
    wanted = whole_number(given.min_recordings, "min_recordings", 1)
    if wanted > len(recordings.parts):
        raise ValueError(
            f"min_recordings is {wanted}, but there {'is' if len(recordings.parts) == 1 else 'are'} only "
            f"{len(recordings.parts)}: pass a list of more recordings, or lower it."
        )
    if size and size < wanted:
        raise ValueError(f"size is {size}, too few to occur in {wanted} recordings: raise it, or lower min_recordings.")
    low, high = _window_range(recordings, given, size or 2, wanted)
    job = make_job(recordings, low, given, "all" if given.n_dims is None else given.n_dims, given.include)
    job = PatternJob(
        **vars(job), longest=high, given_exclusion=None if given.exclusion is None else job.exclusion,
        k=whole_number(given.k, "k", 1, MAX_K), size=size, min_recordings=wanted,
        seed=whole_number(given.seed, "seed", 0), given_stretch=checked_stretch(given.stretch),
        is_open=given.window is None,
    )  # fmt: skip
    lengths = np.diff(job.offsets)
    if (np.maximum(lengths - low, -1) // (job.exclusion_for(low) + 1) + 1).sum() < (size or 2):
        raise ValueError(
            f"{job.rows:,} rows leave no room for {size or 2} windows of {low:,} that start more than "
            f"{job.exclusion_for(low):,} apart: ask for a shorter window, a smaller exclusion or a smaller size. "
            f"{recordings.hint}".strip()
        )
    return replace(job, longest=max(low, min(high, int(lengths.max()))))


def checked_stretch(stretch: Any) -> float | None:
    """Refuses any but None and a factor."""
    if stretch is None:
        return None
    if isinstance(stretch, bool) or not isinstance(stretch, numbers.Real) or not 1 <= float(stretch) <= MOST_STRETCH:
        raise ValueError(f"stretch is {stretch!r}: give a factor from 1, for occurrences of one length, to 4.")
    return float(stretch)


def _window_range(recordings: Recordings, given: PatternArguments, fewest: int, wanted: int) -> tuple[int, int]:
    """The shortest and the longest window, in rows."""
    if given.window is None:
        lengths = sorted(map(len, recordings.parts), reverse=True)
        high = min(lengths[wanted - 1], sum(lengths) // (fewest + (len(lengths) == 1)))
        low = max(FEWEST_POINTS, min(SHORTEST, high // 2), whole_number(given.min_changes, "min_changes", 0) + 1)
        return low, max(low, high)
    ends = given.window if isinstance(given.window, tuple | list) and len(given.window) == 2 else [given.window] * 2
    low, high = (window_rows(end, recordings) for end in ends)
    if low > high:
        raise ValueError(f"window is {given.window!r}: give the shorter length first.")
    if low < FEWEST_POINTS:
        raise ValueError(f"A window of {low} rows has no shape to speak of: give at least {FEWEST_POINTS}.")
    return low, high
