"""Which windows may be used at all, whatever their values. Backends are given the answer, and need not know why."""

import hashlib
from typing import Any, NamedTuple

import numpy as np

from .arrays import Array
from .job import Job


class Allowed(NamedTuple):
    """Each field is None for no limit, or (count, 2) ranges of rows from first to end, ascending and disjoint.

    Rows are counted with the recordings laid end to end.
    """

    rows: Array | None = None  # A window must lie wholly in one of these.
    starts: Array | None = None  # Its first row must lie in one of these.

    def edges(self, job: Job) -> Array:
        """Gives the starts at which windows begin and cease to be allowed, in turns. None spans two stretches.

        So a start is allowed where an odd number of edges are at or before it.
        """
        stretches = np.column_stack([job.stretches[:-1], job.stretches[1:]])
        limits = [stretches - (0, job.window - 1)]
        for ranges, overhang in ((self.rows, job.window - 1), (self.starts, 0)):
            if ranges is not None:
                limits.append((job.pooling.points_before(ranges) if job.pooling else ranges) - (0, overhang))
        ranges = np.concatenate(limits)
        firsts, ends = np.sort(ranges[ranges[:, 0] < ranges[:, 1]], axis=0).T
        places = np.union1d(firsts, ends)
        is_inside = firsts.searchsorted(places, "right") - ends.searchsorted(places, "right") == len(limits)
        return places[np.diff(is_inside, prepend=False)]

    def identity(self) -> dict[str, Any]:
        """Gives a checksum of each limit that is set, for a checkpoint."""
        return {
            f"allowed {name}": hashlib.sha256(ranges.astype("<i8").tobytes()).hexdigest()[:16]
            for name, ranges in self._asdict().items()
            if ranges is not None
        }


EVERYWHERE = Allowed()


def is_allowed(edges: Array, starts: Array) -> Array:
    """Reads `Allowed.edges` for each of these starts."""
    return edges.searchsorted(starts, "right") % 2 == 1
