"""Each window's nearest partner so far: the matrix profile while it is being found.

An *entry* is a float64 distance whose lowest bits are replaced by the partner's start plus one. Positive floats sort as
their bits do, so one atomic minimum of integers updates both. Read as a float, an entry is its distance to within
2⁻³² for a million windows. Infinity means no partner yet, and 0 that the window can have none.
"""

from typing import NamedTuple

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job

from .protocol import Summary

NO_PARTNER = int(np.float64(np.inf).view(np.int64))
PADDING = 256  # Kernels read a little past the last window.
NEAR_TIE = 1e-7  # A partner must be nearer by so much to be looked for. Unnormalised, it is in least deviations.


class ProfileLayout(NamedTuple):
    """The layout of one job's entries: (lists, directions, places).

    With two directions, the first holds each window's nearest later partner, and the second its nearest earlier one.
    """

    job: Job
    directions: int

    @property
    def shape(self) -> tuple[int, int, int]:
        """Includes the padding."""
        return len(self.job.n_dims), self.directions, self.job.windows + PADDING

    @property
    def bytes(self) -> int:
        """Counts all of the entries."""
        return 8 * int(np.prod(self.shape, dtype=object))

    @property
    def mask(self) -> int:
        """Gives the bits that hold the partner."""
        return (1 << self.job.windows.bit_length()) - 1

    @property
    def fewest_dims(self) -> list[int]:
        """Says for each list in how many dimensions a window must be usable to have a partner."""
        job = self.job
        return [job.dims if job.largest and n_dims > len(job.include) else n_dims for n_dims in job.n_dims]

    def tie(self, summary: Summary) -> float:
        """Gives NEAR_TIE as a distance."""
        return NEAR_TIE * (1.0 if self.job.normalize or not summary.live else min(1.0, summary.least_std))

    def entries_of(self, distances: Array, partners: Array) -> Array:
        """Packs distances and partners into entries."""
        return np.asarray(distances, np.float64).view(np.int64) & ~self.mask | partners + 1

    def partners(self, entries: Array) -> Array:
        """Unpacks the partners, with -1 where there is none."""
        return (entries & self.mask) - 1


class HostNearest:
    """Implements `NearestStore`. `std` is as the backend holds it: 0 where a window is unusable."""

    def __init__(self, layout: ProfileLayout, std: Array, summary: Summary) -> None:
        self.layout, self.tie, self.entries = layout, layout.tie(summary), np.zeros(layout.shape, np.int64)
        usable = np.zeros(layout.job.windows, np.int16)
        for own in std:
            usable += own[: len(usable)] > 0
        for entries, fewest in zip(self.entries, layout.fewest_dims, strict=True):
            np.copyto(entries[:, : len(usable)], NO_PARTNER, where=usable >= fewest)

    def fetch(self, starts: range) -> Array:
        return self.entries[..., starts.start : starts.stop].copy()

    def gather(self, starts: Array) -> Array:
        return self.entries[0, 0, starts]

    def lower(self, first: int, entries: Array) -> None:
        own = self.entries[..., first : first + entries.shape[-1]]
        np.minimum(own, entries, out=own)
