"""The tiles that together hold every pair."""

import numpy as np

from momenti_gpu.backends.units import tile_side
from momenti_gpu.problem.job import Job


def make_tiles(job: Job) -> list[tuple[range, range]]:
    """(rows, diagonals) of each tile that holds a pair that counts.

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
    """Whether any window of the tile overlaps the one at `start`."""
    rows, diagonals = tile
    return (
        rows[0] - window < start < rows[-1] + window
        or rows[0] + diagonals[0] - window < start < rows[-1] + diagonals[-1] + window
    )
