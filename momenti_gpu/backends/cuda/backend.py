"""The CUDA backend: everything of the series' length stays on the device."""

from typing import Any

import numpy as np

from momenti_gpu.backends.draws import block_length
from momenti_gpu.backends.nearest import Keys
from momenti_gpu.backends.protocol import Needs, Traits, UnitCosts
from momenti_gpu.backends.units import (
    Blocks,
    Follow,
    Likeness,
    Matches,
    Outcome,
    Profiles,
    Round,
    Shortlist,
    Thresholds,
    Unit,
)
from momenti_gpu.problem.arrays import Array, float_type
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.resources import DoesNotFit, Resources

from . import blocks, device, hashing, likeness, profiles, tables, verify
from .collisions import collide
from .device import BLOCK, RESIDENT_WARPS, WARP, DeviceArray, Launcher
from .nearest import DeviceNearest, follow
from .sweep import SCRATCH_ROWS, Sweeper
from .terms import terms_bytes
from .windows import Windows

# Estimated from the memory traffic of each stage at 500 GB/s. None of them has been measured on a GPU.
COSTS = UnitCosts(
    hash=0.06,
    key=0.5,
    gather=0.0,
    collision=0.08,
    compare=0.004,
    candidate=1.0,
    value=0.01,
    cell=0.003,
    precise_cell=0.05,
    block=0.002,
    mean=0.0001,
    core=0.03,
    run=2.0,
    unit=5e5,
)
FIXED_BYTES = 24_000_000  # the sample's products, a piece of the upload, and allocator slack
LEAST_POINTS = 1 << 16


class CudaBackend:
    """Implements `Backend`, which documents its methods."""

    def __init__(self, job: Job, needs: Needs, parts: list[Any], resources: Resources) -> None:
        self.job = job
        self._sweeper: Sweeper | None = None
        for dtype in dict.fromkeys([float_type(part.dtype for part in parts), np.float64]):
            self.close()
            launcher = Launcher(dtype, resources.signal)
            self._share_memory(needs, resources, launcher)
            self.windows = Windows(job, parts, launcher)
            self.summary = self.windows.summary
            if self.summary.fits_float32:
                break
        if needs.nearest_sides:
            self.nearest = DeviceNearest(Keys(job, needs.nearest_sides), self.windows)
            self.windows.nearest = self.nearest.fields

    def _share_memory(self, needs: Needs, resources: Resources, launcher: Launcher) -> None:
        """Refuses the job if its smallest pieces do not fit, and spends what is left on larger ones."""
        job, cells, length = self.job, self.job.rows * self.job.dims, block_length(self.job)
        found = 24 * len(job.n_dims) * verify.room_for(needs.capacity) + profiles.CELL_BYTES * needs.profile_cells
        found += likeness.block_bytes(job) * needs.likeness_blocks
        found += Keys(job, needs.nearest_sides).bytes
        unpooled = job.pooling.stretches[-1] * job.dims * np.dtype(launcher.value_type).itemsize if job.pooling else 0
        warp_bytes, block_warps = job.dims * (16 + 4 * SCRATCH_ROWS * WARP), BLOCK // WARP
        fixed = 2 * np.dtype(launcher.value_type).itemsize * cells + 8 * job.rows + found + FIXED_BYTES
        keys = 4 * cells + 64 * job.dims * (length + 2 * job.window)  # with the draws, for each tensor
        working = max(tables.ENTRY_BYTES * job.windows, hashing.POINT_BYTES * max(length, LEAST_POINTS))
        hashed = needs.tensoring and keys * needs.tensoring + working
        terms = terms_bytes(job) * needs.sweeps
        needed = fixed + max(hashed, terms, unpooled) + block_warps * warp_bytes
        spare = resources.allowance(needed, device.free_memory(), "GPU memory") - needed
        blocks = min(
            RESIDENT_WARPS * launcher.multiprocessors // block_warps,
            1 + spare // (4 * block_warps * warp_bytes),
        )
        self.warps = blocks * block_warps
        self._room = needed + spare - fixed - self.warps * warp_bytes
        self._key_bytes = keys
        self.traits = Traits("cuda", COSTS, max(1, (self._room - working) // keys), has_blocks=True)

    def live_starts(self, ranks: Array) -> Array:
        return self.windows.live_starts(ranks)

    def sketch(self, starts: Array, vectors: Array) -> Array:
        return self.windows.sketch(starts, vectors)

    def distances(self, a: Array, b: Array) -> Array:
        return verify.distances(self.windows, a, b)

    def try_blocks(self, shape: Blocks, thresholds: Thresholds, a: Array, b: Array) -> float:
        return blocks.try_blocks(self.windows, shape, thresholds, a, b, self.warps)

    def read(self, starts: Array) -> Array:
        return self.windows.read(starts)

    def fingerprint(self) -> int:
        return self.windows.fingerprint

    def half_keys(self, unit: Round) -> DeviceArray:
        """The first half of a round. The keys stay on the device."""
        room = self._room - self._key_bytes * max(self.traits.max_tensoring, unit.plan.tensoring)
        return hashing.half_keys(self.windows, unit, room // hashing.POINT_BYTES)

    def collide(self, unit: Round, keys: DeviceArray) -> Outcome:
        """The second half: sorts the tables, and verifies the pairs that collide."""
        room = self._room - self._key_bytes * unit.plan.tensoring
        return collide(self.windows, unit, keys, room // tables.ENTRY_BYTES, self.warps)

    def run(self, unit: Unit) -> Outcome | Matches | Shortlist:
        try:
            if isinstance(unit, Likeness):
                return likeness.likeness(self.windows, unit)
            if isinstance(unit, Profiles):
                return profiles.profiles(self.windows, unit)
            if isinstance(unit, Follow):
                return follow(unit, verify.Collector(self.windows, unit.thresholds, self.warps))
            if isinstance(unit, Round):
                self._sweeper = None
                return self.collide(unit, self.half_keys(unit))
            self._sweeper = self._sweeper or Sweeper(self.windows, self.warps, self._room)
            return self._sweeper.run(unit)
        except MemoryError as error:
            raise DoesNotFit(
                "The GPU ran out of memory that was free at the start: stop whatever else uses it, "
                "or set memory_limit to this job's share."
            ) from error

    def close(self) -> None:
        self._sweeper = None
        for name in ("windows", "nearest"):
            self.__dict__.pop(name, None)
        device.release_memory()
