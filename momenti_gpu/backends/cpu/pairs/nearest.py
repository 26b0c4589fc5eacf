"""The handler of a matrix profile. A pair need only beat the nearest partner so far of one of its two windows.

All threads share the profile, and improve it by atomic minimums.
"""

import math
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.cpu.jit.compiler import inlined
from momenti_gpu.backends.cpu.jit.records import by_reference
from momenti_gpu.backends.cpu.jit.simd import (
    LANES,
    Lanes,
    at,
    bits_of,
    greatest_lane,
    keep_first,
    load,
    lower_item,
    maximum,
    splat,
)
from momenti_gpu.backends.nearest import HostNearest
from momenti_gpu.backends.rounding import sum_slop
from momenti_gpu.backends.units import NearestPartners
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import TAKES_FLAT


@by_reference
class Nearest(NamedTuple):
    """A matrix profile so far, as backends/nearest.py describes it. It is empty in a search for the closest pairs."""

    entries: Array = np.empty((0, 0), np.int64)  # Each list has one row, with its directions end to end.
    distances: Array = np.empty((0, 0))  # These are the same bytes, read as floats.
    partner_mask: int = 0
    later_offset: int = 0  # A pair's later window has its entry so much further on.
    windows: int = 0
    tie: float = 0.0
    floor: float = 0.0  # It is at least the tie.
    # A flat window is √w from any other, so such pairs tie by the million. Where one dimension decides, the walk takes
    # them as farther by a factor, and they fail. The limits of entries beyond √w are raised to let them pass.
    flat_factor: float = 1.0
    past_flat: float = math.inf


def nearest_of(held: HostNearest, goal: NearestPartners) -> Nearest:
    """Lays the backend's profile out for the kernels of one unit."""
    entries, (_, directions, places) = held.entries.reshape(len(held.entries), -1), held.entries.shape
    job = held.layout.job
    has_flat_ties = job.normalize and TAKES_FLAT in job.min_std and job.n_dims == (1,)
    return Nearest(
        entries, entries.view(np.float64), held.layout.mask, (directions - 1) * places, job.windows,
        held.tie, max(float(goal.floor), held.tie),
        *(sum_slop(job.dims) ** 3, math.sqrt(job.window) + held.tie) * has_flat_ties,
    )  # fmt: skip


@inlined
def nearest_distances(nearest: Nearest, index: int, start: int, later: int) -> Lanes:
    """Reads one list's distances for sixteen windows, as the earlier (0) or the later (1) of their pairs."""
    return load(nearest.distances, index * nearest.distances.shape[1] + later * nearest.later_offset + start)


@inlined
def nearest_threshold(nearest: Nearest, index: int, low: int, high: int, later: int) -> float:
    """Gives the highest threshold of one list over the windows from low to high, or 0 if none needs a partner."""
    low, high, highest = max(low, 0), min(high, nearest.windows), splat(0.0)
    if high - low == 1:
        distance = at(nearest.distances, index * nearest.distances.shape[1] + later * nearest.later_offset + low)
    else:
        for start in range(low, high, LANES):
            highest = maximum(keep_first(nearest_distances(nearest, index, start, later), high - start), highest)
        distance = greatest_lane(highest)
    return distance - nearest.tie if distance > nearest.floor else 0.0


@inlined
def keep_nearest(nearest: Nearest, index: int, distance: float, a: int, b: int) -> None:
    """Makes each window the other's nearest partner in one list, unless it has a nearer one."""
    row, bits = index * nearest.entries.shape[1], bits_of(distance) & ~nearest.partner_mask
    lower_item(nearest.entries, row + a, bits | b + 1)
    lower_item(nearest.entries, row + nearest.later_offset + b, bits | a + 1)
