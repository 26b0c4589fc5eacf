"""Expands and verifies the collisions of one round."""

import numpy as np

from momenti_gpu.backends.units import Outcome, Round

from . import device
from .device import DeviceArray
from .tables import sorted_tables
from .verify import Collector
from .windows import Windows


def collide(windows: Windows, unit: Round, keys: DeviceArray, entries: int, warps: int) -> Outcome:
    """Sorts as many tables at once as fit in `entries`, and expands each batch."""
    collector, order = Collector(windows, unit.thresholds, warps), device.upload(unit.order, np.int32)
    collisions = 0
    for batch in sorted_tables(windows, unit, keys, entries):
        in_batch = 0
        for in_batch in collector.launches("collisions.expand_runs", order=order, quorum=unit.plan.quorum, **batch):
            if collisions + in_batch > unit.max_collisions or collector.distances > unit.max_candidates:
                return Outcome.abandon(unit)
        collisions += in_batch
    return Outcome(collector.result(), collector.distances, collisions)
