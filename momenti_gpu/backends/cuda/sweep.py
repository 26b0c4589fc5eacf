"""Runs tiles of the exact engine."""

from typing import Any

import numpy as np

from momenti_gpu.backends.rounding import MEAN_ERROR, correlation_margin
from momenti_gpu.backends.units import GROUP, Blocks, Outcome, Tile, partners_of

from . import blocks, device
from .device import WARP
from .terms import make_terms, terms_bytes
from .verify import Collector
from .windows import Windows

STEP = WARP
SCRATCH_ROWS = 6  # of floats for each dimension of a warp: two sums that may be doubles, and two bounds
LEAST_HEIGHT = 8 * STEP
ITEM_ROWS = 1 << 17  # rows times dimensions that one warp walks before it looks at the budget again


class Sweeper:
    """Keeps the terms, or the cores, from one tile to the next. `room` is the memory that they may take."""

    def __init__(self, windows: Windows, warps: int, room: int) -> None:
        self.windows, self.warps, self.room = windows, warps, room
        self._terms: dict[bool, dict[str, Any]] = {}  # by precision. One entry at most, in this and the next together
        self._cores: dict[Blocks, blocks.BothCores] = {}

    def run(self, tile: Tile) -> Outcome:
        """It walks a tile whose cores do not fit, and in float32 one whose precise terms do not."""
        collector = Collector(self.windows, tile.thresholds, self.warps)
        if cores := self._cores_of(tile):
            blocks.screen(cores, tile, collector)
        else:
            self._walk(tile, tile.precise and 2 * terms_bytes(self.windows.job) <= self.room, collector)
        return Outcome(collector.result(), collector.distances)

    def _cores_of(self, tile: Tile) -> blocks.BothCores | None:
        """The whole series' if they fit, or else the tile's own."""
        if tile.blocks is None or tile.blocks in self._cores:
            return tile.blocks and self._cores[tile.blocks]
        whole, room = range(self.windows.job.windows), self.room - self.warps * blocks.QUEUE_BYTES
        partners = partners_of(tile.rows, tile.diagonals)
        for ranges in ((whole, whole), (tile.rows, partners)):
            if blocks.cores_bytes(self.windows, tile.blocks, *map(len, ranges)) <= room:
                self._forget()
                cores = blocks.cores_of(self.windows, tile.blocks, *ranges)
                self._cores = {tile.blocks: cores} if ranges[0] is whole else {}
                return cores
        return None

    def _forget(self) -> None:
        """Makes room for other terms or cores."""
        if self._terms or self._cores:
            self._terms, self._cores = {}, {}
            device.release_memory()

    def _walk(self, tile: Tile, precise: bool, collector: Collector) -> None:
        """Tall items pay for their first product, and short ones fill the device."""
        job = self.windows.job
        if precise not in self._terms:
            self._forget()
            self._terms[precise] = make_terms(self.windows.launcher, self.windows.series, precise)
        share = len(tile.rows) * -(-len(tile.diagonals) // GROUP) // (2 * self.warps)
        height = min(share, max(2048, 8 * job.window), ITEM_ROWS // job.dims)
        fields = {
            "live_before": self.windows.live_before, "height": max(height // STEP * STEP, LEAST_HEIGHT),
            "scratch": device.empty((self.warps, SCRATCH_ROWS, job.dims, WARP), np.float32),
            "first_row": tile.rows.start, "last_row": tile.rows.stop,
            "first_diagonal": tile.diagonals.start, "last_diagonal": tile.diagonals.stop,
            "margin": correlation_margin(job.window, precise), "mean_error": MEAN_ERROR * job.window**0.5,
        }  # fmt: skip
        kernel = "sweep.precise_sweep" if precise else "sweep.fine_sweep"
        for _ in collector.launches(kernel, tile=fields, terms=self._terms[precise]):
            collector.tighten()
