"""The tuned CPU backend: Numba kernels on a thread pool."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from momenti_gpu.backends.coding import make_coding
from momenti_gpu.backends.draws import block_length
from momenti_gpu.backends.fingerprint import fingerprint
from momenti_gpu.backends.nearest import HostNearest, ProfileLayout
from momenti_gpu.backends.protocol import Needs, Traits, UnitCosts
from momenti_gpu.backends.sampling import Drawn, Sample, draw_pairs
from momenti_gpu.backends.units import (
    JOINED_TILES,
    MATCH,
    PAIR,
    BackendUnit,
    Blocks,
    Follow,
    Gains,
    Goal,
    Match,
    Matches,
    Nearest,
    NearestPartners,
    Outcome,
    Round,
    Scan,
    tile_side,
)
from momenti_gpu.problem.allowed import EVERYWHERE, Allowed
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.resources import Resources, free_memory

from . import windows
from .hashing import collisions
from .hashing.keys import SCRATCH_BYTES, Scratch, hash_windows, new_scratch
from .hashing.tables import Table
from .jit.simd import LANES
from .jit.workers import Workers, spans
from .matching import profiles, references, scan
from .pairs import verify
from .sweep import tiles
from .sweep.blocks import cores
from .sweep.blocks.bundles import BATCH_BYTES

# Fitted to timed rounds and tiles. `python -m bench stages` measures the main ones.
COSTS = UnitCosts(
    hash=0.8, key=10.0, gather=1.4, collision=0.07, compare=0.07, candidate=100.0, value=0.4, cell=0.52,
    precise_cell=1.1, block=0.3, mean=0.011, core=1.3, run=160.0, unit=2e6, loading=8e7, tagging=0.25,
)  # fmt: skip
THREAD_BYTES = 10_000_000
# Tensoring multiplies the keys. Past this much memory its gain is not worth taking unasked.
TENSORING_BYTES = 1 << 29
# A job is brief if even verifying all of its pairs would take under so many ns. Its tasks are then so short that
# the calling thread can run them too, and still see Ctrl-C in time.
BRIEF_COST = 2e10
LIVE_PIECE = 1 << 16
BUNDLED_BYTES = 64  # A usual core in a bundle takes so many.


class CpuBackend:
    """Implements `Backend`, which documents its methods."""

    def __init__(
        self, job: Job, needs: Needs, parts: list[Array], resources: Resources, allowed: Allowed = EVERYWHERE
    ) -> None:
        self.job, self.allowed = job, allowed
        self._other_length: windows.Prepared | None = None
        self._keys: Array | None = None
        self._tables: list[Table] = []
        self._scratch: list[Scratch] = []
        self._sweeper: tiles.Sweeper | None = None
        brief = needs.cells * (COSTS.candidate + COSTS.value * job.window) < BRIEF_COST
        narrow = all(np.can_cast(part.dtype, np.float32) for part in parts)
        for dtype in (np.float32, np.float64)[not narrow :]:
            self.workers = Workers(
                self._share_memory(needs, resources, np.dtype(dtype).itemsize), resources.signal, brief
            )
            try:
                loaded = windows.load_values(job, parts, dtype, self.workers)
                self.series, self.live, self.summary = windows.prepare(job, *loaded, allowed, self.workers)
                del loaded
            except BaseException:
                self.close()
                raise
            if dtype is np.float64 or self.summary.fits_float32:
                break
            self.close()
        if needs.profile_directions:
            self.nearest = HostNearest(ProfileLayout(job, needs.profile_directions), self.series.std, self.summary)

    def _share_memory(self, needs: Needs, resources: Resources, itemsize: int) -> int:
        """Decides what the keys and the terms may take, and returns how many threads fit."""
        job, cells = self.job, self.job.rows * self.job.dims
        fixed = (
            (2 + bool(needs.longest_query)) * itemsize * cells
            + job.rows
            + needs.host_bytes
            + ProfileLayout(job, needs.profile_directions).bytes
        )
        tables = 5 * max(job.rows, min(collisions.BATCH_ENTRIES, 16 * cells))
        draws = 160 * job.dims * (block_length(job) + 2 * job.window)
        hashing = needs.tensoring and (4 * cells + draws) * needs.tensoring + tables
        side, each = tile_side(job), 32 if job.normalize else 56  # A window's terms take `each` bytes in float64.
        tile = min(3 * side, 2 * job.rows) + 2 * job.window + 3 * tiles.OVERHANG
        sweeping = 4 * job.rows + each * job.dims * tile
        found = 2 * PAIR.itemsize * len(job.n_dims) * needs.capacity  # A thread's pairs are copied once.
        thread = THREAD_BYTES + (needs.tensoring and SCRATCH_BYTES * block_length(job)) + found
        thread += needs.sweeps and cores.scratch_bytes(job.window)
        thread += needs.profile_cells and profiles.thread_bytes(replace(job, window=needs.longest_query or job.window))
        fixed += 2 * MATCH.itemsize * needs.profile_cells + scan.START_BYTES * needs.scan_starts
        needed = fixed + max(hashing, sweeping * needs.sweeps) + thread
        allowance = resources.allowance(needed, free := free_memory())
        threads = min(resources.threads, 1 + (allowance - needed) // thread)
        self._spare = allowance - fixed - threads * thread
        if resources.memory_limit is None:  # What only adds speed must not crowd out the machine's other programs.
            self._spare = min(self._spare, max(hashing, sweeping, free // 2))
        batches = threads * BATCH_BYTES
        has_bundles = needs.sweeps and self._spare - batches > max(hashing, sweeping + BUNDLED_BYTES * cells)
        self._spare -= batches * has_bundles
        self._for_keys = self._spare - tables
        max_tensoring = max(1, min(self._for_keys, TENSORING_BYTES) // (4 * cells + draws))
        self.traits = Traits(
            "cpu", COSTS, max_tensoring, has_blocks=True, has_bundles=has_bundles, joined_tiles=JOINED_TILES
        )
        return threads

    def live_starts(self, ranks: Array) -> Array:
        found, before = [], 0
        for low, high in spans(0, len(self.live), LIVE_PIECE):
            count = int(np.count_nonzero(self.live[low:high]))
            wanted = ranks[slice(*np.searchsorted(ranks, [before, before + count]))] - before
            found.append(low + (wanted if count == high - low else np.flatnonzero(self.live[low:high])[wanted]))
            before += count
        return np.concatenate(found)

    def _in_pieces(self, count: int, work: Callable[[slice], None]) -> None:
        """Calls `work` on slices of so many windows, on the threads where there are enough."""
        at_once = max(1, windows.PIECE_VALUES // (self.job.dims * self.job.window))
        if count <= at_once:
            work(slice(count))
        else:
            self.workers.map(lambda _, span: work(slice(*span)), spans(0, count, at_once))

    def sketch(self, starts: Array, vectors: Array) -> Array:
        width = windows.padded(self.job.window)
        vectors = np.pad(vectors, ((0, 0), (0, width - self.job.window)))
        used = vectors != 0
        extents = np.column_stack([used.argmax(axis=1) // LANES * LANES, width - used[:, ::-1].argmax(axis=1)])
        out = np.full((len(starts), self.job.dims, len(vectors)), np.nan)
        self._in_pieces(
            len(starts),
            lambda piece: windows.sketch(self.series, starts[piece], vectors, extents, np.empty(width), out[piece]),
        )
        return out.swapaxes(0, 1)

    def draw_pairs(self, sample: Sample, random: np.random.Generator) -> Drawn:
        return draw_pairs(sample, random, self.workers.signal)

    def distances(self, a: Array, b: Array) -> Array:
        a, b = np.array(a, np.int64), np.array(b, np.int64)
        out = np.empty((len(a), self.job.dims))
        self._in_pieces(len(a), lambda piece: verify.distances(self.series, a[piece], b[piece], out[piece]))
        return out

    def read(self, starts: Array, dims: Array | None = None) -> Array:
        view = sliding_window_view(self.series.values, self.job.window, axis=1)
        return view[np.arange(self.job.dims) if dims is None else dims, starts[:, None]].astype(np.float64, copy=False)

    def fingerprint(self) -> int:
        return fingerprint(self.series.values[:, : self.job.rows], self.workers.signal)

    def half_keys(self, unit: Round) -> Array:
        """Does the first half of a round. Returns (windows, D, m, 2) keys, in an array that the next round reuses."""
        shape = (self.job.windows, self.job.dims, unit.plan.tensoring, 2)
        # The sweep's cores take as long to make as several tiles, so they stay where both fit with room to spare.
        if self._sweeper and 2 * (self._sweeper.held_bytes + 2 * math.prod(shape)) > self._for_keys:
            self._sweeper = None
        if self._keys is None or self._keys.shape != shape:
            self._keys = None
            self._keys = np.empty(shape, np.uint16)
        self._scratch = self._scratch or [new_scratch(self.job) for _ in range(self.workers.threads)]
        hash_windows(self.job, self.series, unit, self._keys, self._scratch, self.workers)
        return self._keys

    def collide(self, unit: Round, keys: Array) -> Outcome:
        """Does the second half: sorts the tables, and verifies the pairs that collide."""
        spare = self._for_keys - keys.nbytes - (self._sweeper.held_bytes if self._sweeper else 0)
        return collisions.Collider(self.series, keys, unit, self.workers, self._tables, spare).run()

    def run(self, unit: BackendUnit) -> Outcome | Matches | Gains | Array:
        if isinstance(unit, Nearest):
            return references.nearest(unit, self.workers)
        if isinstance(unit, Scan):
            return scan.scan(self.series.values, unit, self.workers)
        if isinstance(unit, Match):
            job = replace(self.job, window=unit.queries.shape[-1])
            return profiles.profiles(job, self._prepared_for(job), unit, self.workers)
        if isinstance(unit, Round):
            return self.collide(unit, self.half_keys(unit))
        if isinstance(unit, Follow):
            return self._sweeping().follow(unit, self._profile)
        if unit.blocks and (not self.traits.has_bundles or isinstance(unit.goal, NearestPartners)):
            unit = replace(unit, blocks=unit.blocks._replace(batch=0))
        return self._sweeping().run(unit, self._profile)

    def _prepared_for(self, job: Job) -> windows.Prepared:
        """Gives the same values, prepared for this job's window. The last other length is kept."""
        if job.window == self.job.window:
            return self.series
        if not self._other_length or self._other_length.window != job.window:
            self._other_length, loaded = None, (self.series.values, self.summary.low, self.summary.high)
            self._other_length = windows.prepare(job, *loaded, self.allowed, self.workers)[0]
        return self._other_length

    @property
    def _profile(self) -> HostNearest | None:
        """Holds the matrix profile so far, where the job has one."""
        return vars(self).get("nearest")

    def try_blocks(self, shape: Blocks, goal: Goal, a: Array, b: Array) -> float:
        coding = make_coding(self.job, self.summary, shape)
        return tiles.try_blocks(self.series, coding, shape.batch, goal, a, b, self._profile, self.workers)

    def _sweeping(self) -> tiles.Sweeper:
        """Returns the sweeper. It is made at the first tile, in the memory that the keys had."""
        self._keys, self._tables = None, []
        if self._sweeper is None:
            spare = self._spare - 4 * self.job.rows
            self._sweeper = tiles.Sweeper(self.job, self.series, self.summary, self.live, self.workers, spare)
        return self._sweeper

    def close(self) -> None:
        self.workers.close()
        self._keys = self._sweeper = self._other_length = None
        self._tables = []
        for name in ("series", "nearest"):
            self.__dict__.pop(name, None)
