"""Runs tiles of the exact engine."""

from typing import Any

import numpy as np

from ..protocol import GROUP, Outcome, Tile
from ..rounding import MEAN_ERROR, correlation_margin
from . import device
from .device import WARP
from .terms import make_strided, make_terms
from .verify import Collector
from .windows import Windows

STEP = WARP
LEAST_HEIGHT = 8 * STEP
ITEM_ROWS = 1 << 17  # rows times dimensions that one warp walks before it looks at the budget again


class Sweeper:
    def __init__(self, windows: Windows, warps: int) -> None:
        self.windows, self.warps = windows, warps
        self._terms = make_terms(windows)
        self._strided: dict[str, Any] = {}

    def _height(self, tile: Tile, stride: int) -> int:
        """Tall items pay for their first product, and short ones fill the device."""
        job, bands = self.windows.job, -(-len(tile.diagonals) // (GROUP * stride))
        height = min(len(tile.rows) * bands // (2 * self.warps), max(2048, 8 * job.window), ITEM_ROWS // job.dims)
        return max(height // STEP * STEP, LEAST_HEIGHT)

    def run(self, tile: Tile) -> Outcome:
        job, collector = self.windows.job, Collector(self.windows, tile.bar, self.warps)
        steps, groups = -(-len(tile.rows) // STEP), -(-len(tile.diagonals) // GROUP) + tile.stride
        fields = {
            "live_before": self.windows.live_before, "steps": steps, "marked": int(tile.stride > 1),
            "marks": device.zeros((groups, steps) if tile.stride > 1 else 1, np.uint8),
            "scratch": device.empty((self.warps, 4, job.dims, WARP), np.float32),
            "first_row": tile.rows.start, "last_row": tile.rows.stop,
            "first_diagonal": tile.diagonals.start, "last_diagonal": tile.diagonals.stop,
            "margin": correlation_margin(job.window), "mean_error": MEAN_ERROR * job.window**0.5,
        }  # fmt: skip
        walks: list[tuple[str, int, dict[str, Any]]] = [("sweep.fine_sweep", 1, {})]
        if tile.stride > 1:
            if self._strided.get("stride") != tile.stride:
                self._strided.clear()
                self._strided = make_strided(self.windows, self._terms, tile.stride)
            walks.insert(0, ("sweep.coarse_sweep", tile.stride, {"strided": self._strided}))
        for kernel, stride, extra in walks:
            fields["height"] = self._height(tile, stride)
            for _ in collector.launches(kernel, tile=fields, terms=self._terms, **extra):
                pass
        return Outcome(collector.result(), collector.distances)
