"""Sorts a round's tables, several small ones at a time, and expands and verifies their collisions."""

import numpy as np

from momenti_gpu.backends.cuda.device import gpu
from momenti_gpu.backends.cuda.device.gpu import DeviceArray
from momenti_gpu.backends.cuda.device.launcher import WARP, Struct
from momenti_gpu.backends.cuda.device.pipeline import COLLISIONS, DISTANCES, Pausing, Stage
from momenti_gpu.backends.cuda.pairs.collector import Collector
from momenti_gpu.backends.cuda.windows import DOUBLE, Windows
from momenti_gpu.backends.rounding import EPS32
from momenti_gpu.backends.units import Outcome, Round
from momenti_gpu.problem.job import Job

ENTRY_BYTES = 17  # They hold the entry, and the sort's own copy and counts.
BATCH_ENTRIES = 1 << 26
MOST_MEANS = WARP // 2
SHORTEST_FOR_MEANS = 2 * WARP  # A shorter window is read as quickly as its means.


def means_bytes(job: Job) -> int:
    """Says what the means take, or 0 where they would not help."""
    return 4 * job.dims * (job.rows + job.window) * (job.window >= SHORTEST_FOR_MEANS)


def no_means() -> Struct:
    """With these, candidates are screened by their values alone."""
    return Struct(values=gpu.empty(1, np.float32), pool=0, length=0, count=0, rounding=0)


def make_means(windows: Windows) -> Struct:
    """Makes the means that candidates.cu describes."""
    job, pool = windows.job, -(-windows.job.window // MOST_MEANS)
    length = -(-job.rows // pool)
    values = gpu.empty((job.dims, pool, length), np.float32)
    means = Struct(
        values=values, pool=pool, length=length, count=job.window // pool, rounding=4 * EPS32 * job.window**0.5
    )
    items, work = -(-job.rows // WARP) * job.dims, DOUBLE * WARP * (pool + 8)
    windows.launcher.launch_items("candidates.fill_means", items, work, series=windows.series, means=means)
    return means


def collide(collector: Collector, unit: Round, keys: DeviceArray, means: Struct, room: int) -> Pausing[Outcome]:
    """Sorts at most `room` entries at once, or one table."""
    job, launcher, series = collector.windows.job, collector.windows.launcher, collector.windows.series
    wanted, start_bits = unit.sorted_dims * unit.plan.tensoring**2, max(1, job.windows - 1).bit_length()
    at_once = max(1, min(wanted, min(room, BATCH_ENTRIES) // job.windows, 1 << (32 - start_bits)))
    entries, order = gpu.empty(at_once * job.windows, np.uint64), gpu.upload(unit.order, np.int32)
    room_for_quorum = float(collector.screened(np.array(unit.quorum_room)))

    def is_over_budget() -> bool:
        tallies = collector.tallies
        return bool(tallies[COLLISIONS] > unit.max_collisions or tallies[DISTANCES] > unit.max_candidates)

    for first in range(0, wanted, at_once):
        count = min(at_once, wanted - first)
        tables = Struct(
            keys=keys, entries=entries[: count * job.windows], size=count * job.windows, first=first, count=count,
            tensors=unit.plan.tensoring, start_bits=start_bits,
        )  # fmt: skip
        launcher.launch(
            "collisions.pack_entries", tables["size"], tables=tables, dims=job.dims, merged_from=unit.merged_from
        )
        gpu.radix_sort(tables["entries"])
        common = {"series": series, "tables": tables, "quorum": unit.plan.quorum}
        screening = common | {"collector": collector.fields, "means": means, "order": order, "room": room_for_quorum}
        stages = (
            Stage("collisions.expand_buckets", common, WARP),
            Stage("candidates.screen_candidates", screening, 1),
        )
        for _ in collector.run(*stages, collector.verifying):
            if is_over_budget():
                break
            yield
        if is_over_budget():
            return Outcome.abandon(unit)
    return Outcome(collector.result(), int(collector.tallies[DISTANCES]), int(collector.tallies[COLLISIONS]))
