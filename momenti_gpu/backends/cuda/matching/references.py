"""How near some queries are to some references."""

from typing import Any

import numpy as np

from momenti_gpu.backends.cuda.device import gpu
from momenti_gpu.backends.cuda.device.launcher import WARP, Launcher
from momenti_gpu.backends.units import NEAREST_GROUPS, NEAREST_POINTS, Nearest, Summaries
from momenti_gpu.problem.arrays import Array

ROW_BYTES = 4 * (NEAREST_POINTS + NEAREST_GROUPS + 1) + 8 * (NEAREST_POINTS + 1)


def nearest(launcher: Launcher, unit: Nearest) -> Array:
    """Runs one unit."""
    count, size = len(unit.queries), len(unit.references) // NEAREST_GROUPS
    arrays = {name: _points(launcher, getattr(unit, name)) for name in ("queries", "references")}
    arrays |= {name: gpu.upload(getattr(unit, name), np.float32) for name in ("places", "their_places")}
    found = gpu.empty((count, NEAREST_GROUPS), np.float32)
    launcher.launch_items(
        "references.least_squares", -(-count // WARP) * NEAREST_GROUPS, 2 * WARP * size * NEAREST_POINTS, count=count,
        group_size=size, apart=unit.apart, found=found, **arrays,
    )  # fmt: skip
    return gpu.download(found)


def _points(launcher: Launcher, side: Array | Summaries) -> Any:
    """Gives one side's points, on the device."""
    if not isinstance(side, Summaries):
        return gpu.upload(side, np.float32)
    points = gpu.empty((len(side), NEAREST_POINTS), np.float32)
    launcher.launch(
        "references.summarise", len(side), 40 * NEAREST_POINTS * len(side), sums=gpu.upload(side.sums, np.float64),
        starts=gpu.upload(side.starts, np.int64), count=len(side), edges=gpu.upload(side.edges, np.int64),
        parts=len(side.edges) - 1, quiet=side.quiet, points=points,
    )  # fmt: skip
    return points
