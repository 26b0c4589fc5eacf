"""Sorts the later cores into bundles that are alike. bundles.cu is the other half."""

import numpy as np

from momenti_gpu.backends.coding import Coding
from momenti_gpu.backends.cuda.device import gpu
from momenti_gpu.backends.cuda.device.launcher import WARP, Struct
from momenti_gpu.backends.cuda.windows import Windows
from momenti_gpu.backends.units import BUNDLE
from momenti_gpu.problem.arrays import Array

from .cores import empty_cores, filled_cores

SORTING_BYTES = 24  # Each core has its place in the order, the sort's copy of that, and its start.


def make_bundles(
    windows: Windows, coding: Coding, fields: Struct, firsts: Array | range, batch: int
) -> tuple[Struct, Struct]:
    """Returns the centres and the members of the batches that begin at these rows."""
    launcher, count, width = windows.launcher, len(firsts) * batch, windows.job.dims * (4 * fields["words"] + 1)
    whole = range(firsts.start, firsts.start + count) if isinstance(firsts, range) else None
    cores = filled_cores(windows, coding, fields, whole or np.add.outer(firsts, np.arange(batch)).ravel(), True)
    halving = Struct(
        order=gpu.empty(count, np.uint64),
        lines=gpu.empty((count // WARP, width), np.float32),
        batch=batch,
        size=batch,
    )
    arguments = {"series": windows.series, "coding": fields, "cores": cores, "halving": halving}
    while (size := halving["size"]) > BUNDLE:
        launcher.launch_items("bundles.order_parts", count // size, 4 * width * (size + 16 * WARP), **arguments)
        gpu.radix_sort(halving["order"])
        halving.update(size=size // 2)
    members = empty_cores(windows, fields, gpu.empty(count, np.int32))
    # A centre is listed by the start of its batch. The first is no centre: it only begins the screen's line.
    listed = np.repeat(firsts, batch // BUNDLE)
    centres = empty_cores(windows, fields, gpu.upload(np.append(listed[0], listed), np.int32), gpu.zeros)
    launcher.launch_items(
        "bundles.fill_bundles", count // WARP * windows.job.dims, 64 * WARP * fields["words"], **arguments,
        members=members, centres=centres, starts=members["starts"],
    )  # fmt: skip
    return centres, members
