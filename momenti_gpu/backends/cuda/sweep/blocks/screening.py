"""The sweep by blocks: makes the cores, screens a tile, and refines what that leaves."""

import math
from bisect import bisect_left
from typing import NamedTuple

from momenti_gpu.backends.coding import Coding, make_coding, tile_starts, trial_starts
from momenti_gpu.backends.cuda.device.launcher import WARP, Struct
from momenti_gpu.backends.cuda.device.pipeline import COLLISIONS, DISTANCES, Pausing, Stage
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
    arguments: dict[str, Struct]  # They are `coding`, `earlier` and `later`.
    members: Struct | None  # With bundles, `later` has their centres, and this their members.
    batch: int


def cores_bytes(windows: Windows, blocks: Blocks, rows: int, partners: int) -> int:
    """Says what both sides take, for so many earlier and later windows."""
    job, means = windows.job, blocks.means + 3
    shared = blocks.rows(job.window)
    earlier, later = rows // shared + 2 * OCTET, (partners + shared) // blocks.stride + 2 * OCTET
    each = job.dims * (means + 4 * FACTS) + 4
    if blocks.batch:  # They are held twice while they are sorted, with their centres and the lines that halve them.
        later, each = later + blocks.batch, math.ceil(2.2 * each) + SORTING_BYTES
    return earlier * (job.dims * (means + 4 * FACTS) + 4) + later * each


def bundles_bytes(job: Job) -> tuple[int, int]:
    """Says what bundles of a usual shape take: those of the whole series, and those of a trial."""
    each = math.ceil(2.2 * job.dims * (USUAL_MEANS + 4 * FACTS)) + SORTING_BYTES
    return each * job.rows, each * TRIED_CORES


def can_number(tile: Tile, block_pairs: int) -> bool:
    """Says whether the items of this tile fit 31 bits. Only tiny blocks in a series of 200 million rows do not."""
    return len(tile.rows) * len(tile.diagonals) < 2**30 * WARP * (WARP - 1) * block_pairs


def make_cores(windows: Windows, coding: Coding, earlier: Array | range, later: Array | range, batch: int) -> BothCores:
    """Makes the cores, and the strides or batches, that begin at these rows."""
    fields = coding_fields(windows, coding)
    arguments, members = {"coding": fields, "earlier": filled_cores(windows, coding, fields, earlier, False)}, None
    if batch:
        arguments["later"], members = make_bundles(windows, coding, fields, later, batch)
    else:
        arguments["later"] = filled_cores(windows, coding, fields, later, True)
    return BothCores(coding, earlier, arguments, members, batch)


def cores_of(windows: Windows, blocks: Blocks, rows: range, partners: range) -> BothCores:
    """Makes the cores of these earlier windows, and those of their partners among these later ones."""
    coding = make_coding(windows.job, windows.summary, blocks)
    earlier, later = tile_starts(windows.job, coding, rows, partners)
    return make_cores(windows, coding, earlier, later[:: blocks.batch or 1], blocks.batch)


def _stages(
    collector: Collector, cores: BothCores, runs: Struct, earlier: range, entries: int, is_trial: bool
) -> list[Stage]:
    """Lists the kernels that screen these earlier cores against so many later entries each, and sift what is left."""
    fields = Struct(
        across=-(-entries // (WARP - 1)),
        trial=int(is_trial), batch=cores.batch, first_core=earlier.start, last_core=earlier.stop,
    )  # fmt: skip
    arguments = collector.arguments | cores.arguments | {"screen": fields}
    stages = [Stage("screening.screen_blocks", arguments | {"runs": runs}, PIECE)]
    if cores.members:
        arguments = arguments | {"later": cores.members}
        stages.append(Stage("bundles.open_bundles", arguments, WARP))
    return [*stages, Stage("screening.sift_blocks", arguments | {"runs": runs}, 1)]


def screen(cores: BothCores, tile: Tile, collector: Collector) -> Pausing[Outcome]:
    """Runs one tile."""
    coding, batch = cores.coding, cores.batch
    low, high = (bisect_left(cores.starts, row) for row in (tile.rows.start, tile.rows.stop + coding.rows - 1))
    earlier = range(low - low % 4, high)  # They are read by fours. Refining keeps to the tile's own rows.
    reached = len(tile.diagonals) + min(WARP, len(earlier)) * coding.rows
    entries = 2 + ((reached // batch + 2) * batch // BUNDLE if batch else reached // coding.stride)
    runs = make_runs(collector, 1, coding.rows, coding.stride, tile.rows, tile.diagonals)
    stages = _stages(collector, cores, runs, earlier, entries, False)
    yield from collector.run(*stages, refining(collector, runs), collector.verifying)
    return Outcome(
        collector.result(), int(collector.tallies[DISTANCES] + collector.tallies[COLLISIONS] * coding.stride)
    )


def try_blocks(collector: Collector, blocks: Blocks, a: Array, b: Array) -> float:
    """Implements `Backend.try_blocks`."""
    coding = make_coding(collector.windows.job, collector.windows.summary, blocks)
    earlier, later = trial_starts(coding, a, b)
    cores = make_cores(collector.windows, coding, earlier, b if blocks.batch else later, blocks.batch)
    runs, entries = make_runs(collector, 0, 0, 0, range(0), range(0)), cores.arguments["later"]["count"]
    for _ in collector.run(*_stages(collector, cores, runs, range(len(a)), entries, True)):
        pass
    return int(collector.tallies[COLLISIONS]) / (len(a) * len(b) * (blocks.batch // BUNDLE or 1))
