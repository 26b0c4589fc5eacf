"""Each kernel's time on a GPU, and the planner's unit costs."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np

from momenti_gpu.backends.draws import block_length
from momenti_gpu.backends.units import Blocks, Plan, Round, Thresholds, Tile

from .cases import background
from .measure import Rows, timed
from .stages import opened

WINDOW, DIMS = 300, 4
BLOCKS = Blocks(15, 16, 4, 1.5)


@contextmanager
def _timing_kernels(seconds: Counter[str]) -> Iterator[None]:
    """Waits for the device around every kernel, sort and transform."""
    from momenti_gpu.backends.cuda.device import gpu, launcher

    check, names = launcher.Launcher._checked, {}

    def naming(self: Any, kernel: str, arguments: Any) -> Any:
        function, values = check(self, kernel, arguments)
        names[id(function)] = kernel.partition(".")[2]
        return function, values

    def timing(call: Callable[..., Any], name: str | None) -> Callable[..., None]:
        def wrapped(*given: Any) -> None:
            started = gpu.wait()
            call(*given)
            seconds[name or names[id(given[1])]] += gpu.wait() - started

        return wrapped

    with (
        patch.object(launcher.Launcher, "_checked", naming),
        patch.object(launcher.Launcher, "_run", timing(launcher.Launcher._run, None)),
        patch.object(gpu, "radix_sort", timing(gpu.radix_sort, "sort")),
        patch.object(gpu.Transform, "__call__", timing(gpu.Transform.__call__, "cuFFT")),
    ):
        yield


def _bandwidth(size: int) -> float:
    """Bytes read and written in a second, by a copy within the device."""
    from momenti_gpu.backends.cuda.device import gpu

    source, target = gpu.zeros(size, np.uint8), gpu.zeros(size, np.uint8)
    return 2 * size / timed(lambda: (gpu.assign(target, source), gpu.wait()), 4)


def measure_kernels(rows: int, side: int) -> tuple[Rows, dict[str, float]]:
    """On random walks of so many rows, with tiles of this side. Returns each kernel's time, and the unit costs."""
    from momenti_gpu.backends.cuda.costs import ESTIMATES

    job, backend = opened("cuda", background("walks", rows, DIMS), WINDOW)
    thresholds = Thresholds((2,), np.empty(0, np.int64), np.array([[3.0]]), (1,))
    bandwidth, cells, table = _bandwidth(100 * rows), job.windows * DIMS, []

    def run(work: str, unit: Any, least_bytes: Callable[[Any], dict[str, float]]) -> tuple[Any, Counter[str]]:
        """`least_bytes` is what each kernel must move, at the least."""
        seconds: Counter[str] = Counter()
        with _timing_kernels(seconds):
            backend.run(unit)  # makes what later units keep, which is timed only here
            once, _ = seconds.copy(), seconds.clear()
            outcome = backend.run(unit)
        for kernel, spent in (dict(once) | dict(seconds)).items():
            moved = least_bytes(outcome).get(kernel)
            share = {"share of the bandwidth": moved / spent / bandwidth} if moved else {}
            table.append({"work": work, "kernel": kernel, "ms": 1e3 * spent, **share})
        return outcome, Counter(dict(once) | dict(seconds))

    def round_of(*plan: Any) -> Round:
        return Round(Plan(*plan), tuple(range(DIMS)), (0, 0), thresholds)

    def tile_of(blocks: Blocks | None, precise: bool = False) -> Tile:
        return Tile(range(side), range(WINDOW, WINDOW + side), blocks, thresholds, precise)

    with closing(backend):
        points = cells * block_length(job) / (block_length(job) - WINDOW + 1)
        each = {"turn_batches": 12 * cells, "cuFFT": 9 * 16 * points, "pack_entries": 12 * cells, "sort": 128 * cells}
        _, sparse = run(
            "a round with few collisions", round_of(16, 4.0, 1, 1), lambda _: each | {"expand_buckets": 8 * cells}
        )
        busy, crowded = run(
            "a round with many",
            round_of(12, 8.0 * (500_000 / rows) ** 0.15, 1, 1),
            lambda found: {"expand_buckets": 72 * found.collisions, "screen_candidates": 192 * DIMS * found.distances},
        )
        walked = [
            run(f"a walk in float{bits}", tile_of(None, bits == 64), lambda _: {})[1][kernel] / (side * side * DIMS)
            for bits, kernel in ((32, "fine_sweep"), (64, "precise_sweep"))
        ]
        _, blocked = run("a tile by blocks", tile_of(BLOCKS), lambda _: {})
        overhead = timed(lambda: backend.run(Tile(range(1), range(WINDOW, WINDOW + 1), BLOCKS, thresholds)), 5)

    def scaled(seconds: float, predicted: float, *names: str) -> dict[str, float]:
        """Costs that one timing cannot tell apart keep their estimated proportions."""
        return {name: getattr(ESTIMATES, name) * 1e9 * seconds / max(predicted, 1e-9) for name in names}

    guess, blocks = ESTIMATES, side * side / (BLOCKS.rows(WINDOW) * BLOCKS.stride)
    costs = {
        "hash": 1e9 * (sparse["turn_batches"] + sparse["cuFFT"]) / (21 * points),
        "key": 1e9 * (sparse["pack_entries"] + sparse["sort"] + sparse["expand_buckets"]) / cells,
        "cell": 1e9 * walked[0], "precise_cell": 1e9 * walked[1], "unit": 1e9 * overhead,
        "core": 1e9 * blocked["fill_cores"] / (cells * (BLOCKS.means + 48 / BLOCKS.stride + 24)),
    }  # fmt: skip
    costs |= scaled(crowded["expand_buckets"], busy.collisions * guess.collision, "collision", "compare")
    screening = busy.distances * (4 / 3 * guess.candidate + WINDOW * guess.value)
    costs |= scaled(crowded["screen_candidates"] + crowded["verify_pairs"], screening, "candidate", "value", "run")
    bounding = blocks * (guess.block + DIMS * (guess.block + BLOCKS.means * guess.mean))
    costs |= scaled(blocked["screen_blocks"] + blocked["sift_blocks"], bounding, "block", "mean")
    return [{"work": "a copy", "kernel": "", "GB/s": bandwidth / 1e9}, *table], costs
