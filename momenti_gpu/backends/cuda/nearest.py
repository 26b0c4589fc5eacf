"""A matrix profile so far, which stays on the device, and the unit that follows given diagonals."""

from typing import Any

import numpy as np

from momenti_gpu.backends.nearest import Keys
from momenti_gpu.backends.units import Follow, Outcome
from momenti_gpu.problem.arrays import Array

from . import device
from .verify import Collector
from .windows import Windows


class DeviceNearest:
    """Implements `NearestStore`. `fields` are its part of the kernels' struct Collector."""

    def __init__(self, layout: Keys, windows: Windows) -> None:
        lists, sides, places = self.shape = layout.shape
        self.keys = device.empty((lists * sides, places), np.uint64)
        windows.launcher.launch(
            "nearest.start_keys", places, series=windows.series, rows=lists * sides, places=places, keys=self.keys,
            fewest=device.upload(np.repeat(layout.fewest_dims, sides), np.int32),
        )  # fmt: skip
        self.fields: dict[str, Any] = {
            "keys": self.keys, "partner_mask": layout.mask, "pitch": sides * places,
            "later_offset": (sides - 1) * places, "tie": layout.tie(windows.summary),
        }  # fmt: skip

    def fetch(self, starts: range) -> Array:
        rows = [device.download(self.keys[row, starts.start : starts.stop]) for row in range(self.keys.shape[0])]
        return ~np.array(rows).view(np.int64).reshape(*self.shape[:2], -1)

    def lower(self, first: int, keys: Array) -> None:
        starts = range(first, first + keys.shape[-1])
        lowest = np.minimum(self.fetch(starts), keys).reshape(self.keys.shape[0], -1)
        device.assign(self.keys[:, starts.start : starts.stop], device.upload((~lowest).view(np.uint64), np.uint64))


def follow(unit: Follow, collector: Collector) -> Outcome:
    """Runs one."""
    runs = {"a": device.upload(unit.a, np.int32), "b": device.upload(unit.b, np.int32), "runs": len(unit.a)}
    for _ in collector.launches("nearest.follow_runs", **runs, spread=unit.spread, count=unit.count):
        pass
    return Outcome(collector.result(), len(unit.a) * unit.spread)
