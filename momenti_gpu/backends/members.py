"""What the members of a set of windows have in common, as sums. tasks/patterns/score.py turns those into a score.

A member is *whole* in a dimension where it has no gap. Its *unit shape* has mean 0 and norm 1, and is all zeros where
it is flat or not whole. Unless sizes are normalised, all members are scaled by one factor, and the norm is 1 on
average. Its *outline* is the window itself with a share of its mean, evened as `Terms` describes.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from momenti_gpu.problem.arrays import Array

FLAT = 1e-12  # A window is flat if its variance is no more than this share of its squared mean.

SUMS = np.dtype([
    ("whole", "f8"),  # So many members are whole. Means are taken over that many, and at least two.
    ("size", "f8"),  # It is their mean variance,
    ("apart", "f8"),  # and this the sum of the squares by which their means differ from the mean of all.
    ("energy", "f8"),  # The sum of the unit shapes has this energy,
    ("central", "f8"),  # of which this lies in the middle four fifths of the window,
    ("straight", "f8"),  # and this in a straight line.
    ("own_energy", "f8"),  # It is the sum of their own energies.
    ("level", "f8"),  # These three are means over the outlines: of their level,
    ("power", "f8"),  # of their mean square,
    ("evening", "f8"),  # and of the square of the factor by which they were evened.
    ("variance", "f8"),  # The mean outline has this variance,
    ("roughness", "f8"),  # this sum of squared changes,
    ("away", "f8"),  # and this sum of distances from its median.
])  # fmt: skip
OCTAVE = np.dtype([
    ("own_energy", "f8"),  # The unit shapes have this energy in the octave's wavelets,
    ("energy", "f8"),  # and their sum has this.
    ("squares", "f8"),  # It is the sum of the squares of the latter's energy in each wavelet.
])  # fmt: skip


class Common(NamedTuple):
    """What is found for some sets."""

    sums: Array  # They are (sets, dims) `SUMS`,
    octaves: Array  # and these (sets, dims, octaves) `OCTAVE`.
    shapes: Array  # They are the (sets, dims, points) mean outlines, less their level.

    @classmethod
    def empty(cls, sets: int, dims: int, points: int) -> "Common":
        """Makes room for them."""
        return cls(
            np.empty((sets, dims), SUMS),
            np.zeros((sets, dims, len(wavelets(points).counts)), OCTAVE),
            np.empty((sets, dims, points), np.float32),
        )


class Wavelets(NamedTuple):
    """Octave 0 is a straight line. The others are second differences, of means over 1, 2, 4 and more points."""

    places: Array  # The latter have a row each: their octave, their first point, and the points in each mean.
    counts: Array  # Each octave has so many,
    shares: Array  # and each counts as this share of an independent value, as they overlap.


@cache
def wavelets(points: int) -> Wavelets:
    """Gives those for windows of so many points."""
    places, counts, shares, side = [], [1], [1.0], 1
    while 3 * side <= points:
        step = max(1, side // 2)
        firsts = range((points - 3 * side) % step // 2, points - 3 * side + 1, step)
        places += [(len(counts), first, side) for first in firsts]
        counts.append(len(firsts))
        shares.append(max(step / side / 2, 1 / len(firsts)))
        side *= 2
    return Wavelets(np.array(places, np.int64), np.array(counts, np.float64), np.array(shares))
