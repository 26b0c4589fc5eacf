"""Each window's nearest partner so far: the matrix profile while it is being found.

A *key* is a float64 distance whose lowest bits are replaced by the partner's start plus one. Positive floats sort as
their bits do, so one atomic minimum of integers updates both. Read as a float, a key is its distance to within
2⁻³² for a million windows. Infinity means no partner yet, and 0 that the window can have none.
"""

from typing import NamedTuple

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job

from .protocol import Summary

NO_PARTNER = int(np.float64(np.inf).view(np.int64))
PADDING = 256  # kernels read a little past the last window
NEAR_TIE = 1e-7  # a partner must be nearer by so much to be looked for. Unnormalised, it is in least deviations.


class Keys(NamedTuple):
    """The layout of one job's keys: (lists, sides, places).

    With two sides, the first holds each window's nearest later partner, and the second its nearest earlier one.
    """

    job: Job
    sides: int

    @property
    def shape(self) -> tuple[int, int, int]:
        """With the padding."""
        return len(self.job.n_dims), self.sides, self.job.windows + PADDING

    @property
    def bytes(self) -> int:
        """Of all of them."""
        return 8 * int(np.prod(self.shape, dtype=object))

    @property
    def mask(self) -> int:
        """The bits that hold the partner."""
        return (1 << self.job.windows.bit_length()) - 1

    @property
    def fewest_dims(self) -> list[int]:
        """For each list, in how many dimensions a window must be usable to have a partner."""
        job = self.job
        return [job.dims if job.largest and n_dims > len(job.include) else n_dims for n_dims in job.n_dims]

    def tie(self, summary: Summary) -> float:
        """NEAR_TIE, as a distance."""
        return NEAR_TIE * (1.0 if self.job.normalize or not summary.live else min(1.0, summary.least_std))

    def joined(self, distances: Array, partners: Array) -> Array:
        """The keys of these."""
        return np.asarray(distances, np.float64).view(np.int64) & ~self.mask | partners + 1

    def partners(self, keys: Array) -> Array:
        """-1 where there is none."""
        return (keys & self.mask) - 1


class HostNearest:
    """Implements `NearestStore`. `std` is as the backend holds it: 0 where a window is unusable."""

    def __init__(self, layout: Keys, std: Array, summary: Summary) -> None:
        self.layout, self.tie, self.keys = layout, layout.tie(summary), np.zeros(layout.shape, np.int64)
        usable = np.zeros(layout.job.windows, np.int16)
        for own in std:
            usable += own[: len(usable)] > 0
        for keys, fewest in zip(self.keys, layout.fewest_dims, strict=True):
            np.copyto(keys[:, : len(usable)], NO_PARTNER, where=usable >= fewest)

    def fetch(self, starts: range) -> Array:
        return self.keys[..., starts.start : starts.stop].copy()

    def lower(self, first: int, keys: Array) -> None:
        own = self.keys[..., first : first + keys.shape[-1]]
        np.minimum(own, keys, out=own)
