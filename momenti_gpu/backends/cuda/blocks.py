"""The sweep by blocks: makes the cores, screens a tile, and refines what that leaves."""

from bisect import bisect_left
from typing import Any, NamedTuple

import numpy as np

from momenti_gpu.backends.cores import Coding, make_coding, tile_starts, trial_starts
from momenti_gpu.backends.rounding import FLAT_CORE, SHARE_DISCOUNT
from momenti_gpu.backends.units import Blocks, Thresholds, Tile
from momenti_gpu.problem.arrays import Array

from . import device
from .device import WARP
from .verify import Collector
from .windows import DOUBLE, Windows

FACTS = 4
OCTET = 8  # earlier cores that a warp reads at once, and so may read past the last
ITEM_BLOCKS = WARP * WARP
QUEUE_BYTES = 2 * 8 * ITEM_BLOCKS  # for each warp: one item's blocks, and as many before a launch ends


class BothCores(NamedTuple):
    """The kernels' arguments, and the earlier starts on the host."""

    coding: Coding
    starts: Array | range
    arguments: dict[str, Any]


def cores_bytes(windows: Windows, blocks: Blocks, rows: int, partners: int) -> int:
    """What both sides take, for so many earlier and later windows."""
    job, means = windows.job, blocks.means + 3
    shared = blocks.rows(job.window)
    earlier, later = rows // shared + 2 * OCTET, (partners + shared) // blocks.step + 2 * OCTET
    return earlier * (job.dims * 4 * (means + FACTS) + 4) + later * (job.dims * (means + 4 * FACTS) + 4)


def make_cores(windows: Windows, coding: Coding, earlier: Array | range, later: Array | range) -> BothCores:
    """For cores, and steps, that begin at these rows."""
    job, words = windows.job, -(-coding.means // 4)
    fields = coding._asdict() | {
        "folds": device.upload(coding.folds, np.float64), "flat": FLAT_CORE, "discount": SHARE_DISCOUNT, "words": words,
        "unit": coding.unit / (1.0 if job.normalize else windows.summary.span),
    }  # fmt: skip
    arguments = {"coding": fields}
    for side, starts in (("earlier", earlier), ("later", later)):
        is_later, count = side == "later", len(starts) + OCTET * (side == "earlier")
        stride, listed = (starts.step, [0]) if isinstance(starts, range) else (0, np.resize(starts, count))
        arguments[side] = {
            "starts": device.upload(listed, np.int32), "count": count, "origin": int(starts[0]), "stride": stride,
            "floats": device.empty(1 if is_later else (count, job.dims, words, 4), np.float32),
            "bytes": device.empty((job.dims, words, count) if is_later else 1, np.uint32),
            "facts": device.empty((job.dims, FACTS, count), np.float32),
        }  # fmt: skip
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


def screen(cores: BothCores, tile: Tile, collector: Collector) -> None:
    """Refines after each launch of the screen, so that what is found lowers the threshold of the next."""
    coding, enough = cores.coding, collector.warps * ITEM_BLOCKS
    first, last = (bisect_left(cores.starts, row) for row in (tile.rows.start, tile.rows.stop + coding.rows - 1))
    steps = (len(tile.diagonals) + min(WARP, last - first) * coding.rows) // coding.step + 2
    fields = {
        "queue": device.empty((2 * enough + 1, 2), np.int32), "enough": enough, "across": -(-steps // (WARP - 1)),
        "trial": 0, "first_core": first, "last_core": last, "first_row": tile.rows.start, "last_row": tile.rows.stop,
        "first_diagonal": tile.diagonals.start, "last_diagonal": tile.diagonals.stop,
    }  # fmt: skip
    for queued in collector.launches("blocks.screen_blocks", screen=fields, **cores.arguments):
        if queued:
            for _ in collector.launches("blocks.refine_blocks", screen=fields, queued=queued, **cores.arguments):
                collector.tighten()
            collector.distances += queued * coding.step


def try_blocks(windows: Windows, blocks: Blocks, thresholds: Thresholds, a: Array, b: Array, warps: int) -> float:
    """As `Backend.try_blocks`."""
    coding = make_coding(windows.job, windows.summary, blocks)
    earlier, later = trial_starts(coding, a, b)
    fields = dict.fromkeys(("enough", "first_core", "first_row", "last_row", "first_diagonal", "last_diagonal"), 0) | {
        "queue": device.empty(1, np.int32), "across": -(-len(later) // (WARP - 1)), "trial": 1, "last_core": len(a),
    }  # fmt: skip
    cores, collector = make_cores(windows, coding, earlier, later), Collector(windows, thresholds, warps)
    return sum(collector.launches("blocks.screen_blocks", screen=fields, **cores.arguments)) / (len(a) * len(b))
