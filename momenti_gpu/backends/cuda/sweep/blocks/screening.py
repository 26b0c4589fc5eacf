"""The sweep by blocks: makes the cores, screens a tile, and refines what that leaves."""

import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.cores import Coding, make_coding, tile_starts, trial_starts
from momenti_gpu.backends.cuda.device import gpu
from momenti_gpu.backends.cuda.device.launcher import WARP, Struct
from momenti_gpu.backends.cuda.device.pipeline import COLLISIONS, DISTANCES, Station, Steps
from momenti_gpu.backends.cuda.pairs.collector import Collector
from momenti_gpu.backends.cuda.sweep.refining import make_runs, refining
from momenti_gpu.backends.cuda.windows import Windows
from momenti_gpu.backends.units import BUNDLE, TRIED_CORES, Blocks, Outcome, Tile
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job

from .bundles import SORTING_BYTES, make_bundles
from .cores import FACTS, OCTET, coding_fields, filled_cores

PIECE = OCTET * WARP
USUAL_MEANS = 64


class BothCores(NamedTuple):
    """The kernels' arguments, and the earlier starts on the host."""

    coding: Coding
    starts: Array | range
    arguments: dict[str, Struct]  # `coding`, `earlier` and `later`
    members: Struct | None  # of the bundles, where `later` has their centres
    crate: int


def cores_bytes(windows: Windows, blocks: Blocks, rows: int, partners: int) -> int:
    """What both sides take, for so many earlier and later windows."""
    job, means = windows.job, blocks.means + 3
    shared = blocks.rows(job.window)
    earlier, later = rows // shared + 2 * OCTET, (partners + shared) // blocks.step + 2 * OCTET
    each = job.dims * (means + 4 * FACTS) + 4
    if blocks.crate:  # they are held twice while they are sorted, with their centres and the lines that halve them
        later, each = later + blocks.crate, math.ceil(2.2 * each) + SORTING_BYTES
    return earlier * (job.dims * 4 * (means + FACTS) + 4) + later * each


def bundles_bytes(job: Job) -> tuple[int, int]:
    """What bundles of a usual shape take: those of the whole series, and those of a trial."""
    each = math.ceil(2.2 * job.dims * (USUAL_MEANS + 4 * FACTS)) + SORTING_BYTES
    return each * job.rows, each * TRIED_CORES


def can_number(tile: Tile, block_pairs: int) -> bool:
    """Whether the items of this tile fit 31 bits. Only tiny blocks in a series of 200 million rows do not."""
    return len(tile.rows) * len(tile.diagonals) < 2**30 * WARP * (WARP - 1) * block_pairs


def make_cores(windows: Windows, coding: Coding, earlier: Array | range, later: Array | range, crate: int) -> BothCores:
    """For cores, and for steps or crates, that begin at these rows."""
    fields = coding_fields(windows, coding)
    arguments, members = {"coding": fields, "earlier": filled_cores(windows, coding, fields, earlier, False)}, None
    if crate:
        arguments["later"], members = make_bundles(windows, coding, fields, later, crate)
    else:
        arguments["later"] = filled_cores(windows, coding, fields, later, True)
    return BothCores(coding, earlier, arguments, members, crate)


def cores_of(windows: Windows, blocks: Blocks, rows: range, partners: range) -> BothCores:
    """Of these earlier windows, and of their partners among these later ones."""
    coding = make_coding(windows.job, windows.summary, blocks)
    earlier, later = tile_starts(windows.job, coding, rows, partners)
    return make_cores(windows, coding, earlier, later[:: blocks.crate or 1], blocks.crate)


def _stations(
    collector: Collector, cores: BothCores, runs: Struct, earlier: range, entries: int, focus: tuple[int, ...] | None
) -> list[Station]:
    """The screen of these earlier cores against so many later entries each, and the sifting of what it leaves.

    A trial has None for its focus.
    """
    fields = Struct(
        focus=gpu.upload(focus or [0], np.int32), focus_count=len(focus or ()), across=-(-entries // (WARP - 1)),
        trial=int(focus is None), crate=cores.crate, first_core=earlier.start, last_core=earlier.stop,
    )  # fmt: skip
    arguments = collector.arguments | cores.arguments | {"screen": fields}
    stations = [Station("screening.screen_blocks", arguments | {"runs": runs}, PIECE)]
    if cores.members:
        arguments = arguments | {"later": cores.members}
        stations.append(Station("bundles.open_bundles", arguments, WARP))
    return [*stations, Station("screening.sift_blocks", arguments | {"runs": runs}, 1)]


def screen(cores: BothCores, tile: Tile, collector: Collector) -> Steps[Outcome]:
    """Runs one tile."""
    coding, crate = cores.coding, cores.crate
    earlier = range(*(bisect_left(cores.starts, row) for row in (tile.rows.start, tile.rows.stop + coding.rows - 1)))
    reached = len(tile.diagonals) + min(WARP, len(earlier)) * coding.rows
    entries = 2 + ((reached // crate + 2) * crate // BUNDLE if crate else reached // coding.step)
    runs = make_runs(collector, 1, coding.rows, coding.step, tile.rows, tile.diagonals)
    stations = _stations(collector, cores, runs, earlier, entries, tile.focus)
    yield from collector.run(*stations, refining(collector, runs), collector.verifying)
    return Outcome(collector.result(), int(collector.tallies[DISTANCES] + collector.tallies[COLLISIONS] * coding.step))


def try_blocks(collector: Collector, blocks: Blocks, a: Array, b: Array) -> float:
    """As `Backend.try_blocks`."""
    coding = make_coding(collector.windows.job, collector.windows.summary, blocks)
    earlier, later = trial_starts(coding, a, b)
    cores = make_cores(collector.windows, coding, earlier, b if blocks.crate else later, blocks.crate)
    runs, entries = make_runs(collector, 0, 0, 0, range(0), range(0)), cores.arguments["later"]["count"]
    for _ in collector.run(*_stations(collector, cores, runs, range(len(a)), entries, None)):
        pass
    return int(collector.tallies[COLLISIONS]) / (len(a) * len(b) * (blocks.crate // BUNDLE or 1))
