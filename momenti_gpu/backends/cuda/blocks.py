"""The sweep by blocks: makes the cores, screens a tile, and refines what that leaves."""

from bisect import bisect_left
from typing import Any, NamedTuple

import numpy as np

from momenti_gpu.backends.cores import Coding, make_coding, tile_starts, trial_starts
from momenti_gpu.backends.rounding import FLAT_CORE, SHARE_DISCOUNT
from momenti_gpu.backends.units import Blocks, Outcome, Tile
from momenti_gpu.problem.arrays import Array

from . import device
from .launcher import WARP, Struct
from .line import COLLISIONS, DISTANCES, Station, Steps
from .runs import make_runs, refining
from .verify import Collector
from .windows import DOUBLE, Windows

FACTS = 4
OCTET = 8  # earlier cores that a warp reads at once, and so may read past the last
PIECE = OCTET * WARP


class BothCores(NamedTuple):
    """The kernels' arguments, and the earlier starts on the host."""

    coding: Coding
    starts: Array | range
    arguments: dict[str, Struct]


def cores_bytes(windows: Windows, blocks: Blocks, rows: int, partners: int) -> int:
    """What both sides take, for so many earlier and later windows."""
    job, means = windows.job, blocks.means + 3
    shared = blocks.rows(job.window)
    earlier, later = rows // shared + 2 * OCTET, (partners + shared) // blocks.step + 2 * OCTET
    return earlier * (job.dims * 4 * (means + FACTS) + 4) + later * (job.dims * (means + 4 * FACTS) + 4)


def can_number(tile: Tile, block_pairs: int) -> bool:
    """Whether the items of this tile fit 31 bits. Only tiny blocks in a series of 200 million rows do not."""
    return len(tile.rows) * len(tile.diagonals) < 2**30 * WARP * (WARP - 1) * block_pairs


def make_cores(windows: Windows, coding: Coding, earlier: Array | range, later: Array | range) -> BothCores:
    """For cores, and steps, that begin at these rows."""
    job, words = windows.job, -(-coding.means // 4)
    fields = Struct(**coding._asdict(), flat=FLAT_CORE, discount=SHARE_DISCOUNT, words=words)
    unit = coding.unit / (1.0 if job.normalize else windows.summary.span)
    fields.update(folds=device.upload(coding.folds, np.float64), unit=unit)
    arguments = {"coding": fields}
    for side, starts in (("earlier", earlier), ("later", later)):
        is_later, count = side == "later", len(starts) + OCTET * (side == "earlier")
        stride, listed = (starts.step, [0]) if isinstance(starts, range) else (0, np.resize(starts, count))
        arguments[side] = Struct(
            starts=device.upload(listed, np.int32), count=count, origin=int(starts[0]), stride=stride,
            floats=device.empty(1 if is_later else (count, job.dims, words, 4), np.float32),
            bytes=device.empty((job.dims, words, count) if is_later else 1, np.uint32),
            facts=device.empty((job.dims, FACTS, count), np.float32),
        )  # fmt: skip
        work = DOUBLE * 4 * (job.window + 16 * WARP) * (coding.step + 1 if is_later else 1)
        windows.launcher.launch_items(
            "cores.fill_cores", count * job.dims, work, series=windows.series, coding=fields, cores=arguments[side],
            later=int(is_later),
        )  # fmt: skip
    return BothCores(coding, earlier, arguments)


def cores_of(windows: Windows, blocks: Blocks, rows: range, partners: range) -> BothCores:
    """Of these earlier windows, and of their partners among these later ones."""
    coding = make_coding(windows.job, windows.summary, blocks)
    return make_cores(windows, coding, *tile_starts(windows.job, coding, rows, partners))


def _focus(starts: tuple[int, ...]) -> dict[str, Any]:
    """Those fields of struct Screen."""
    return {"focus": device.upload(starts or [0], np.int32), "focus_count": len(starts)}


def _stations(collector: Collector, cores: BothCores, runs: Struct, fields: Struct) -> list[Station]:
    """The screen, and the sifting of what it leaves."""
    arguments = collector.arguments | cores.arguments | {"runs": runs, "screen": fields}
    return [Station("blocks.screen_blocks", arguments, PIECE), Station("blocks.sift_blocks", arguments, 1)]


def screen(cores: BothCores, tile: Tile, collector: Collector) -> Steps[Outcome]:
    """Runs one tile."""
    coding = cores.coding
    first, last = (bisect_left(cores.starts, row) for row in (tile.rows.start, tile.rows.stop + coding.rows - 1))
    steps = (len(tile.diagonals) + min(WARP, last - first) * coding.rows) // coding.step + 2
    fields = Struct(across=-(-steps // (WARP - 1)), trial=0, first_core=first, last_core=last, **_focus(tile.focus))
    runs = make_runs(collector, 1, coding.rows, coding.step, tile.rows, tile.diagonals)
    stations = _stations(collector, cores, runs, fields)
    yield from collector.run(*stations, refining(collector, runs), collector.verifying)
    return Outcome(collector.result(), int(collector.tallies[DISTANCES] + collector.tallies[COLLISIONS] * coding.step))


def try_blocks(collector: Collector, blocks: Blocks, a: Array, b: Array) -> float:
    """As `Backend.try_blocks`."""
    coding = make_coding(collector.windows.job, collector.windows.summary, blocks)
    earlier, later = trial_starts(coding, a, b)
    fields = Struct(across=-(-len(later) // (WARP - 1)), trial=1, first_core=0, last_core=len(a), **_focus(()))
    cores, runs = (
        make_cores(collector.windows, coding, earlier, later),
        make_runs(collector, 0, 0, 0, range(0), range(0)),
    )
    for _ in collector.run(*_stations(collector, cores, runs, fields)):
        pass
    return int(collector.tallies[COLLISIONS]) / (len(a) * len(b))
