"""How near some queries are to some references."""

import numpy as np

from momenti_gpu.backends.cuda.device import gpu
from momenti_gpu.backends.cuda.device.launcher import WARP, Launcher
from momenti_gpu.backends.units import NEAREST_GROUPS, NEAREST_POINTS, Nearest
from momenti_gpu.problem.arrays import Array

ROW_BYTES = 4 * (NEAREST_POINTS + NEAREST_GROUPS + 1)


def nearest(launcher: Launcher, unit: Nearest) -> Array:
    """Runs one unit."""
    count, size = len(unit.queries), len(unit.references) // NEAREST_GROUPS
    arrays = {
        name: gpu.upload(getattr(unit, name), np.float32)
        for name in ("queries", "places", "references", "their_places")
    }
    found = gpu.empty((count, NEAREST_GROUPS), np.float32)
    launcher.launch_items(
        "references.least_squares", -(-count // WARP) * NEAREST_GROUPS, 2 * WARP * size * NEAREST_POINTS, count=count,
        group_size=size, apart=unit.apart, found=found, **arrays,
    )  # fmt: skip
    return gpu.download(found)
