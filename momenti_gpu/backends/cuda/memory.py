"""Shares out the device's memory, or refuses a job whose smallest pieces do not fit."""

from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.nearest import ProfileLayout
from momenti_gpu.backends.protocol import Needs
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.resources import DoesNotFit, Resources, format_bytes

from .device import gpu
from .device.launcher import BLOCK, RESIDENT_WARPS, WARP, Launcher
from .hashing import collisions
from .hashing.keys import cuts_bytes, tensor_bytes
from .matching import profiles, references, scan
from .pairs.collector import room_for
from .sweep.blocks.screening import bundles_bytes
from .sweep.tiles import warp_bytes
from .sweep.walk.terms import terms_bytes

FIXED_BYTES = 48_000_000  # They hold the planner's samples, a piece of the upload, and small arrays.
MOST_WARP_DIMS = 1 << 23  # Kernels index their scratch in 32 bits, which limits warps times dimensions.


class Shares(NamedTuple):
    """What a job may use."""

    total: int
    limit: float  # Past this it must fail, however much is free.
    warps: int  # Each kernel of a pipeline has so many.
    room: int  # Rounds, or the sweep, may take so many bytes.
    max_tensoring: int
    is_roomy: bool  # There is enough for bundles, and so also for the cores of any joined tiles.


def share_memory(job: Job, needs: Needs, resources: Resources, launcher: Launcher) -> Shares:
    """What is left over the least goes to more warps, and then to larger batches and tensoring."""
    value_bytes = np.dtype(launcher.value_type).itemsize
    found = 48 * len(job.n_dims) * room_for(needs.capacity) + profiles.CELL_BYTES * needs.profile_cells
    found += scan.bytes_for(job, needs.scan_starts) + ProfileLayout(job, needs.profile_directions).bytes
    found += references.ROW_BYTES * needs.nearest_rows
    values = value_bytes * (job.rows + 10 * WARP) * job.dims
    fixed = values + (values + 8 * job.rows) * (1 + bool(needs.longest_query)) + found + FIXED_BYTES
    tables = collisions.ENTRY_BYTES * job.windows + cuts_bytes(job)
    hashed = needs.tensoring and tensor_bytes(job) * needs.tensoring + tables
    unpooled = job.pooling.stretches[-1] * job.dims * value_bytes if job.pooling else 0
    block_bytes = warp_bytes(job) * BLOCK // WARP
    needed = fixed + max(hashed, terms_bytes(job) * needs.sweeps, unpooled) + block_bytes

    free, pool_room = gpu.free_memory(), gpu.pool_room()
    total = resources.allowance(needed, free, "GPU memory")
    if needed > free or needed > pool_room:
        obstacle = (
            f"only {format_bytes(free)} is free: stop whatever else uses the GPU"
            if needed > free
            else f"the limit of CuPy's memory pool leaves {format_bytes(pool_room)}: raise it (CUPY_GPU_MEMORY_LIMIT)"
        )
        raise DoesNotFit(
            f"This job needs {format_bytes(needed)} of GPU memory, but {obstacle}, or search fewer rows or columns."
        )
    total = int(min(total, pool_room))
    blocks = min(RESIDENT_WARPS * launcher.multiprocessors * WARP // BLOCK, 1 + (total - needed) // (4 * block_bytes))
    blocks = min(blocks, MOST_WARP_DIMS * WARP // BLOCK // job.dims)
    room = total - fixed - blocks * block_bytes
    bundled, tried = bundles_bytes(job)
    is_roomy = needs.sweeps and room > max(hashed, bundled) + tried
    room -= tried * is_roomy
    tensoring = max(1, (room - tables) // tensor_bytes(job))
    return Shares(
        total, min(resources.memory_limit or np.inf, pool_room), blocks * BLOCK // WARP, room, tensoring, is_roomy
    )
