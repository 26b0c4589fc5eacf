"""The tiles that together hold every pair."""

from collections import OrderedDict

import numpy as np

from momenti_gpu.backends.units import tile_side
from momenti_gpu.problem.job import Job


def make_tiles(job: Job) -> list[tuple[range, range]]:
    """Lists the (rows, diagonals) of each tile that holds a pair that counts.

    The order is scrambled, the same way every time, so that a good threshold turns up early wherever it lies.
    """
    side, tiles = tile_side(job), []
    for top in range(0, job.windows, side):
        rows = range(top, min(top + side, job.windows))
        first_partner = int(job.first_partner(np.array(top)))
        for low in range(job.nearest_diagonal, job.windows - top, side):
            diagonals = range(low, min(low + side, job.windows - top))
            if first_partner <= min(rows[-1] + diagonals[-1], job.windows - 1):
                tiles.append((rows, diagonals))
    golden = (5**0.5 - 1) / 2
    return [tiles[index] for index in np.argsort(np.arange(len(tiles)) * golden % 1, kind="stable")]


def touches(tile: tuple[range, range], window: int, start: int) -> bool:
    """Says whether any window of the tile overlaps the one at `start`."""
    rows, diagonals = tile
    return (
        rows[0] - window < start < rows[-1] + window
        or rows[0] + diagonals[0] - window < start < rows[-1] + diagonals[-1] + window
    )


class Waiting:
    """The tiles that one pass has yet to sweep, by their indices."""

    def __init__(self, tiles: list[tuple[range, range]], indices: list[int]) -> None:
        self.tiles, self.taken, self._takes = tiles, 0, 0
        self._left = OrderedDict(((tiles[index][0].start, tiles[index][1].start), index) for index in indices)
        self._side = max((len(diagonals) for _, diagonals in tiles), default=0)

    def __len__(self) -> int:
        return len(self._left)

    @property
    def units(self) -> float:
        """Says how many they will make, if they are joined as much as those so far."""
        return len(self) * (self._takes + 1) / (self.taken + 1)

    def take(self, most: int) -> list[int]:
        """Takes the next tile, with others that lie beside it on the same rows, in the order of their diagonals."""
        (top, low), index = self._left.popitem(last=False)
        indices = [index]
        for stride in (self._side, -self._side):
            place = low + stride
            while len(indices) < most and (top, place) in self._left:
                indices.insert(len(indices) if stride > 0 else 0, self._left.pop((top, place)))
                place += stride
        self.taken, self._takes = self.taken + len(indices), self._takes + 1
        return indices

    def joined(self, indices: list[int]) -> tuple[range, range]:
        """Returns the rows and diagonals of what `take` gave."""
        (rows, first), (_, last) = self.tiles[indices[0]], self.tiles[indices[-1]]
        return rows, range(first.start, last.stop)
