"""Runs tiles of the exact engine."""

from typing import Any

import numpy as np

from momenti_gpu.backends.rounding import MEAN_ERROR, correlation_margin
from momenti_gpu.backends.units import GROUP, Outcome, Tile, pooled_window

from . import device
from .device import WARP
from .terms import Pooled, make_pooled, make_terms
from .verify import Collector
from .windows import Windows

STEP = WARP
SCRATCH_ROWS = 6  # of floats for each dimension of a warp: two sums that may be doubles, and two bounds
LEAST_HEIGHT = 8 * STEP
ITEM_ROWS = 1 << 17  # rows times dimensions that one warp walks before it looks at the budget again


class Sweeper:
    """Keeps the terms from one tile to the next."""

    def __init__(self, windows: Windows, warps: int) -> None:
        self.windows, self.warps = windows, warps
        self._terms: dict[bool, dict[str, Any]] = {}  # of one precision at a time
        self._pooled: Pooled | None = None

    def _height(self, tile: Tile, pool: int) -> int:
        """Tall items pay for their first product, and short ones fill the device."""
        job, groups = self.windows.job, -(-len(tile.diagonals) // GROUP)
        share = len(tile.rows) // pool * groups // (2 * self.warps)
        height = min(share, max(2048, 8 * job.window), ITEM_ROWS // job.dims)
        return max(height // STEP * STEP, LEAST_HEIGHT) * pool

    def run(self, tile: Tile) -> Outcome:
        """The pooled walk if there is one, and then the full walk over what that left."""
        job, collector = self.windows.job, Collector(self.windows, tile.thresholds, self.warps)
        steps, groups = -(-len(tile.rows) // STEP), -(-len(tile.diagonals) // GROUP)
        fields = {
            "live_before": self.windows.live_before, "steps": steps, "marked": int(tile.pool > 1),
            "marks": device.zeros((groups, steps) if tile.pool > 1 else 1, np.uint32),
            "scratch": device.empty((self.warps, SCRATCH_ROWS, job.dims, WARP), np.float32),
            "pool": tile.pool, "stretch": 0,
            "first_row": tile.rows.start, "last_row": tile.rows.stop,
            "first_diagonal": tile.diagonals.start, "last_diagonal": tile.diagonals.stop,
            "mean_error": MEAN_ERROR * job.window**0.5,
        }  # fmt: skip
        if tile.precise not in self._terms:
            self._terms.clear()
            self._terms[tile.precise] = make_terms(self.windows.launcher, self.windows.series, precise=tile.precise)
        fine = "sweep.precise_sweep" if tile.precise else "sweep.fine_sweep"
        walks: list[tuple[str, int, dict[str, Any]]] = [(fine, 1, {"terms": self._terms[tile.precise]})]
        if tile.pool > 1:
            if not self._pooled or self._pooled.pool != tile.pool:
                self._pooled = None
                self._pooled = make_pooled(self.windows, tile.pool)
            fields["stretch"] = self._pooled.stretch
            walks.insert(
                0, ("sweep.coarse_sweep", tile.pool, {"pooled": self._pooled.series, "terms": self._pooled.terms})
            )
        for kernel, pool, arguments in walks:
            window = job.window if pool == 1 else pooled_window(job.window, pool)
            fields["height"] = self._height(tile, pool)
            fields["margin"] = correlation_margin(window, tile.precise and pool == 1)
            for _ in collector.launches(kernel, tile=fields, **arguments):
                pass
        return Outcome(collector.result(), collector.distances)
