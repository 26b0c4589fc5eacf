"""Runs tiles of the exact engine."""

from dataclasses import replace

import numpy as np

from momenti_gpu.backends.cuda.device import gpu
from momenti_gpu.backends.cuda.device.launcher import WARP, Struct
from momenti_gpu.backends.cuda.device.pipeline import DISTANCES, Pausing, Stage, queue_length
from momenti_gpu.backends.cuda.pairs.collector import Collector
from momenti_gpu.backends.cuda.windows import Windows
from momenti_gpu.backends.rounding import MEAN_ERROR, correlation_margin
from momenti_gpu.backends.units import Blocks, NearestPartners, Outcome, Tile, partners_of
from momenti_gpu.problem.job import Job

from .blocks import screening
from .refining import make_runs, refining
from .walk.terms import make_terms, terms_bytes

STRIP = WARP
DIAGONALS = 4 * WARP  # diagonals.cuh has the same number.
LEAST_HEIGHT = 8 * STRIP


def warp_bytes(job: Job) -> int:
    """Counts a warp's scratch and queues: for the walk, which needs the most, and for one small question meanwhile."""
    scratch, queues = job.dims * (16 + 8 * WARP), 8 * queue_length(1, screening.PIECE) + 64
    return 2 * scratch + 6 * queues + 4 * job.dims * (3 * DIAGONALS + queue_length(1, DIAGONALS))


class Sweeper:
    """Keeps the terms, or the cores, from one tile to the next. `room` is the memory that they may take."""

    def __init__(self, windows: Windows, warps: int, room: int) -> None:
        self.windows, self.warps, self.room = windows, warps, room
        self._terms: dict[bool, Struct] = {}  # This, by precision, and the next hold one entry at most together.
        self._cores: dict[Blocks, screening.BothCores] = {}

    def run(self, tile: Tile) -> Pausing[Outcome]:
        """Sweeps a tile. It walks one whose cores do not fit, and in float32 one whose precise terms do not."""
        collector = Collector(self.windows, tile.goal, self.warps)
        if tile.blocks and isinstance(tile.goal, NearestPartners):
            tile = replace(tile, blocks=tile.blocks._replace(batch=0))
        if cores := self._cores_of(tile):
            return (yield from screening.screen(cores, tile, collector))
        return (yield from self._walk(tile, tile.precise and 2 * terms_bytes(self.windows.job) <= self.room, collector))

    def _cores_of(self, tile: Tile) -> screening.BothCores | None:
        """Gives the whole series' cores if they fit, with bundles or without, or else the tile's own."""
        if tile.blocks is None or not screening.can_number(
            tile, tile.blocks.rows(self.windows.job.window) * tile.blocks.stride
        ):
            return None
        if tile.blocks in self._cores:
            return self._cores[tile.blocks]
        whole, partners = range(self.windows.job.windows), partners_of(tile.rows, tile.diagonals)
        plain = tile.blocks._replace(batch=0)
        for shape, *ranges in ((tile.blocks, whole, whole), (plain, whole, whole), (plain, tile.rows, partners)):
            if screening.cores_bytes(self.windows, shape, *map(len, ranges)) <= self.room:
                self._forget()
                cores = screening.cores_of(self.windows, shape, *ranges)
                self._cores = {tile.blocks: cores} if ranges[0] is whole else {}
                return cores
        return None

    def _forget(self) -> None:
        """Makes room for other terms or cores."""
        self._terms, self._cores = {}, {}

    def _walk(self, tile: Tile, precise: bool, collector: Collector) -> Pausing[Outcome]:
        """Walks a tile. Tall items pay for their first product, and short ones fill the device."""
        job = self.windows.job
        if precise not in self._terms:
            self._forget()
            self._terms[precise] = make_terms(self.windows.launcher, self.windows.series, precise)
        groups = -(-len(tile.diagonals) // DIAGONALS)
        height = min(len(tile.rows) * groups // (2 * self.warps), max(4096, 8 * job.window))
        height = max(height // STRIP * STRIP, LEAST_HEIGHT)
        walk = Struct(
            live_before=self.windows.live_before, height=height, groups=groups,
            items=groups * -(-len(tile.rows) // height),
            scratch=gpu.empty((self.warps, 3, job.dims, DIAGONALS), np.float32), root=job.window**0.5,
            margin=correlation_margin(job.window, precise), mean_error=MEAN_ERROR * job.window**0.5,
        )  # fmt: skip
        runs = make_runs(collector, DIAGONALS, STRIP, 1, tile.rows, tile.diagonals)
        arguments = collector.arguments | {"runs": runs, "walk": walk, "terms": self._terms[precise]}
        walking = Stage("precise.precise_sweep" if precise else "diagonals.fine_sweep", arguments, DIAGONALS)
        yield from collector.run(walking, refining(collector, runs, precise), collector.verifying)
        return Outcome(collector.result(), int(collector.tallies[DISTANCES]))
