"""Distance profiles. The totals stay on the device, and only the matches and the sample come back."""

import numpy as np

from momenti_gpu.backends.cuda.device import gpu
from momenti_gpu.backends.cuda.device.launcher import WARP
from momenti_gpu.backends.cuda.windows import DOUBLE, Windows, moments_work
from momenti_gpu.backends.units import Match, Matches, make_matches

CELL_BYTES = 32  # They hold a total, and room for it as a match.


def profiles(windows: Windows, unit: Match) -> Matches:
    """Runs one batch."""
    job, launcher, queries, count = windows.job, windows.launcher, len(unit.queries), len(unit.starts)
    totals = gpu.empty((queries, count), np.float64)
    launcher.launch_items(
        "profiles.profile_distances", queries * -(-count // WARP),
        job.dims * (moments_work(job.window) + 4 * DOUBLE * WARP * job.window), series=windows.series,
        queries=gpu.upload(unit.queries, np.float64), weights=gpu.upload(unit.weights, np.float64),
        first_start=unit.starts.start, count=count, totals=totals,
    )  # fmt: skip
    blocks = queries * -(-count // unit.block)
    found, size = gpu.empty((blocks, 3), np.float64), gpu.zeros(1, np.uint64)
    launcher.launch(
        "profiles.closest_of_blocks", blocks, queries * count, totals=totals, queries=queries, count=count,
        block=unit.block, bound=unit.bound, found=found, size=size,
    )  # fmt: skip
    kept = gpu.download(found[: int(gpu.download(size)[0])])
    owners, starts, distances = kept[np.lexsort((kept[:, 1], kept[:, 0]))].T
    matches = make_matches(distances, starts + unit.starts.start)
    by_query = np.split(matches, np.searchsorted(owners, np.arange(1, queries)))
    return Matches(tuple(by_query), gpu.download(totals[:, unit.sampled]))
