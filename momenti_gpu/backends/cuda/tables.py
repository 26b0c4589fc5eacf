"""The sorted arrays, several small tables to one radix sort."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from momenti_gpu.backends.units import Round

from . import device
from .device import DeviceArray
from .windows import Windows

ENTRY_BYTES = 36  # the entry, its cursor, its count and their running sum, and the sort's own copy
BATCH_ENTRIES = 1 << 26


def sorted_tables(windows: Windows, unit: Round, keys: DeviceArray, room: int) -> Iterator[dict[str, Any]]:
    """Yields batches of at most `room` entries, or of one table: struct Tables, and `ends` beside it."""
    job, launcher = windows.job, windows.launcher
    wanted, start_bits = unit.sorted_dims * unit.plan.tensoring**2, max(1, job.windows - 1).bit_length()
    step = max(1, min(wanted, min(room, BATCH_ENTRIES) // job.windows, 1 << (32 - start_bits)))
    entries, cursors, counts = (device.empty(step * job.windows, dtype) for dtype in (np.uint64, np.int32, np.int64))
    for first in range(0, wanted, step):
        count = min(step, wanted - first)
        size = count * job.windows
        tables = {
            "keys": keys, "entries": entries[:size], "cursors": cursors[:size], "size": size, "first": first,
            "count": count, "tensors": unit.plan.tensoring, "start_bits": start_bits,
        }  # fmt: skip
        launcher.launch("tables.pack_entries", size, tables=tables, dims=job.dims, joined=unit.joined)
        device.radix_sort(tables["entries"])
        launcher.launch("tables.count_collisions", size, series=windows.series, tables=tables, counts=counts[:size])
        batch = {"tables": tables, "ends": device.running_sum(counts[:size])}
        yield batch
        batch.clear()  # frees the sums before the next are made
