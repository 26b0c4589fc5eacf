"""What the matrix profile and discords share: the nearest partners so far, their seeds, and the sweep for them."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from momenti_gpu.backends.nearest import NO_PARTNER, ProfileLayout
from momenti_gpu.backends.protocol import Needs
from momenti_gpu.backends.rounding import correlation_margin
from momenti_gpu.backends.units import Blocks, Exchange, Follow, NearestPartners, Tile, partners_of
from momenti_gpu.engine.checkpoint import packed, unpacked
from momenti_gpu.engine.workspace import Workspace
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.resources import free_memory

from .block_shapes import TRIAL_BYTES
from .tiling import make_tiles

SEED_STREAM = 1 << 42
SEED_VALUES = 1 << 21  # One round of seeds is drawn from a sketch of so many.
SEED_BITS = 24  # A hash has so many, over all dimensions.
SEED_BYTES = 24 * SEED_VALUES
SEEDS_IN_A_WINDOW = 8
SAMPLE_SPANS, SAMPLE_STARTS = 16, 256
PRECISE_SHARE = 0.2  # Float64 is used if more than this share of the windows have a partner too near for float32.


class Neighbours:
    """One job's profile so far, which lies in the workspace's backend. Each entry is an upper bound."""

    def __init__(self, job: Job, directions: int, host_bytes: int, workspace: Workspace) -> None:
        self.job, self.workspace, self.layout = job, workspace, ProfileLayout(job, directions)
        host_bytes += TRIAL_BYTES + min(SEED_BYTES, 400 * job.windows * job.dims)
        if workspace.resources.memory_limit is None:  # A GPU counts only its own memory.
            workspace.resources.allowance(host_bytes + self.layout.bytes, free_memory())
        needs = Needs(
            job.pairs * job.dims, sweeps=True, capacity=1, host_bytes=host_bytes, profile_directions=directions
        )
        self.backend = workspace.open(job, needs)
        self.tiles = make_tiles(job) if self.backend.summary.live > 1 else []
        self.compared = 0

    def entries(self, starts: range | None = None) -> Array:
        """Fetches the (lists, directions, starts) entries, of all windows by default."""
        return self.backend.nearest.fetch(starts or range(self.job.windows))

    def follow(self, a: Array, b: Array, count: int, spread: int = 1, floor: float = 0.0) -> None:
        """Runs a `Follow` in this process. On a cluster, the entries would take longer to send."""
        self.workspace.signal.check()
        self.compared += self.backend.run(
            Follow(a, b, count, spread, NearestPartners(self.job.n_dims, floor))
        ).distances

    def seed(self, seed: int, number: int) -> None:
        """Hashes once: sorts a sample of windows by their signs on random vectors, and pairs neighbours."""
        job, live, random = self.job, self.backend.summary.live, np.random.default_rng([seed, SEED_STREAM, number])
        bits = -(-SEED_BITS // job.dims)
        stride = max(1, job.window // SEEDS_IN_A_WINDOW, live * job.dims * bits // SEED_VALUES)
        ranks = np.arange(0, live - stride + 1, stride)
        if len(ranks) < 2:
            return
        starts = self.backend.live_starts(ranks + random.integers(stride, size=len(ranks)))
        sketch = np.nan_to_num(self.backend.sketch(starts, random.standard_normal((bits, job.window))))
        signs = (sketch > np.median(sketch, axis=1, keepdims=True))[random.permutation(job.dims)]
        signs = signs.transpose(1, 2, 0).reshape(len(starts), -1)[:, :SEED_BITS]
        hashes = signs @ (1 << np.arange(SEED_BITS)[::-1]) + random.random(len(starts))
        starts = starts[np.argsort(hashes)] - stride
        self.follow(starts[:-1], starts[1:], 2 * stride)

    def typical(self) -> Array:
        """Gives (lists, windows) distances so far, for a sample of the windows that have a partner."""
        firsts = np.unique(np.linspace(0, max(0, self.job.windows - SAMPLE_STARTS), SAMPLE_SPANS).astype(int)).tolist()
        entries = np.hstack([self.entries(range(first, first + SAMPLE_STARTS)).max(axis=1) for first in firsts])
        return entries[:, (entries[0] > self.layout.mask) & (entries[0] < NO_PARTNER)].view(np.float64)

    def needs_precision(self, typical: Array) -> bool:
        """Says whether the walk should be in float64."""
        unit = math.sqrt(self.job.window) * (1.0 if self.job.normalize else self.backend.summary.least_std)
        blurred = unit * math.sqrt(2 * correlation_margin(self.job.window)) * self.job.n_dims[0]
        return bool(typical.size and np.mean(typical[0] < blurred) > PRECISE_SHARE)

    def tile(self, index: int, blocks: Blocks | None, precise: bool, floor: float = 0.0) -> Tile:
        """Returns the unit for one of `tiles`."""
        return Tile(*self.tiles[index], blocks, NearestPartners(self.job.n_dims, floor), precise)

    def sweep(self, tiles: Iterable[Tile]) -> Iterator[int]:
        """Runs them, and after each yields the pairs that it looked at."""

        def with_entries(tile: Tile) -> Exchange:
            partners = partners_of(tile.rows, tile.diagonals)
            spans = [range(span.start, min(span.stop, self.job.windows)) for span in (tile.rows, partners)]
            return Exchange(tile, {span.start: self.entries(span) for span in sorted(spans, key=len)})

        if self.workspace.is_local:
            for outcome in self.workspace.outcomes(tiles):
                self.compared += outcome.distances
                yield outcome.distances
            return
        for outcome, found in self.workspace.outcomes(map(with_entries, tiles)):
            for first, entries in found.items():
                self.backend.nearest.lower(first, entries)
            self.compared += outcome.distances
            yield outcome.distances

    def state(self) -> dict[str, Any]:
        """Gives what a checkpoint keeps."""
        return {"keys": packed(self.entries().view(np.float64).ravel()), "compared": self.compared}

    def restore(self, state: dict[str, Any]) -> None:
        """Undoes `state`."""
        entries = unpacked(state["keys"]).view(np.int64).reshape(*self.layout.shape[:2], self.job.windows)
        if entries.min() < 0 or entries.max() > NO_PARTNER or self.layout.partners(entries).max() >= self.job.windows:
            raise ValueError("a partner lies outside the series")
        self.backend.nearest.lower(0, entries)
        self.compared = int(state["compared"])
