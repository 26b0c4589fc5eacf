"""A matrix profile so far, which stays on the device, and the unit that follows given diagonals."""

from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np

from momenti_gpu.backends.cuda.device import gpu
from momenti_gpu.backends.cuda.sweep.refining import make_runs, refining
from momenti_gpu.backends.cuda.windows import Windows
from momenti_gpu.backends.nearest import Keys
from momenti_gpu.backends.units import Follow, Outcome
from momenti_gpu.problem.arrays import Array

from .collector import Collector

PIECE_KEYS = 1 << 20  # that are uploaded at once


class DeviceNearest:
    """Implements `NearestStore`. It gives `windows` its part of the kernels' struct Collector."""

    def __init__(self, layout: Keys, windows: Windows, on_card: Callable[[], AbstractContextManager[None]]) -> None:
        lists, sides, places = self.shape = layout.shape
        self._on_card = on_card
        with on_card():
            self.keys = gpu.empty((lists * sides, places), np.uint64)
            windows.launcher.launch(
                "nearest.start_keys", places, series=windows.series, rows=lists * sides, places=places, keys=self.keys,
                fewest=gpu.upload(np.repeat(layout.fewest_dims, sides), np.int32),
            )  # fmt: skip
        windows.nearest = {
            "keys": self.keys, "partner_mask": layout.mask, "pitch": sides * places,
            "later_offset": (sides - 1) * places, "tie": layout.tie(windows.summary),
        }  # fmt: skip

    def fetch(self, starts: range) -> Array:
        with self._on_card():
            rows = [gpu.download(self.keys[row, starts.start : starts.stop]) for row in range(len(self.keys))]
        return ~np.array(rows).view(np.int64).reshape(*self.shape[:2], -1)

    def lower(self, first: int, keys: Array) -> None:
        lowest = np.minimum(self.fetch(range(first, first + keys.shape[-1])), keys).reshape(len(self.keys), -1)
        step = max(1, PIECE_KEYS // len(lowest))
        with self._on_card():
            for low in range(0, lowest.shape[1], step):
                piece = gpu.upload((~lowest[:, low : low + step]).view(np.uint64), np.uint64)
                gpu.assign(self.keys[:, first + low : first + low + piece.shape[1]], piece)


def follow(unit: Follow, collector: Collector) -> Outcome:
    """Runs one."""
    windows = collector.windows.job.windows
    runs = make_runs(collector, 0, unit.count, unit.spread, range(windows), range(1, windows))
    starts, step = (
        np.column_stack([unit.a, unit.b]).astype(np.int32).view(np.int64),
        min(PIECE_KEYS, 2**30 // unit.spread),
    )
    for low in range(0, len(starts), step):
        given = gpu.upload(starts[low : low + step], np.int64)
        for _ in collector.run(refining(collector, runs), collector.verifying, given=given):
            pass
    return Outcome(collector.result(), len(unit.a) * unit.spread)
