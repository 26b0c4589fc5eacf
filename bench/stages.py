"""The cost of each stage on one thread, beside what this machine could do at best."""

from contextlib import closing
from typing import Any

import numpy as np

from momenti_gpu.api.motifs import pairs_task
from momenti_gpu.backends import open_backend
from momenti_gpu.backends.units import Blocks, Plan, Round, Thresholds, Tile
from momenti_gpu.problem.arrays import to_host
from momenti_gpu.problem.checks import make_resources
from momenti_gpu.problem.options import Running
from momenti_gpu.tasks.pairs.sizes import needs_of

from .cases import background
from .measure import Rows, Settings, motifs_call, timed

WINDOW, DIMS = 300, 4


def _machine() -> tuple[float, float]:
    """Nanoseconds for one float32 multiply-add in a vector, and to copy one byte of memory."""
    import numba

    from momenti_gpu.backends.cpu.jit.simd import splat, total

    @numba.njit
    def chains(count: int, value: Any) -> Any:
        a = b = c = d = e = f = factor = splat(value)
        b, c, d, e, f = b + a, c + b + a, d * a, e * a * a, f - a
        for _ in range(count):
            a, b, c = a * factor + factor, b * factor + factor, c * factor + factor
            d, e, f = d * factor + factor, e * factor + factor, f * factor + factor
        return total(a + b + c + d + e + f)

    source, target = np.ones(1 << 27, np.uint8), np.ones(1 << 27, np.uint8)
    multiply_add = timed(lambda: chains(10**7, np.float32(0.5)), 4) / (96 * 10**7)
    return 1e9 * multiply_add, 1e9 * timed(lambda: np.copyto(target, source), 3) / len(source)


def opened(name: str, values: Any, window: int) -> tuple[Any, Any]:
    """A search's job, and its backend on one thread."""
    task, resources = pairs_task(motifs_call(values, window)), make_resources(Running(threads=1), 0)
    return task.job, open_backend(name, task.job, needs_of(task.job), task.recordings.arrays, resources, print)


def stages(settings: Settings) -> Rows:
    """Nanoseconds on one thread, for random walks of 4 dimensions with windows of 300."""
    job, backend = opened(settings.backend, background("walks", 100_000 if settings.quick else 500_000, DIMS), WINDOW)
    thresholds = Thresholds((2,), np.empty(0, np.int64), np.array([[3.0]]), (1,))
    with closing(backend):

        def round_of(*plan: Any) -> Round:
            return Round(Plan(*plan), tuple(range(DIMS)), (0, 0), thresholds)

        def hashing(key_bytes: int) -> float:
            return timed(lambda: to_host(backend.half_keys(round_of(key_bytes, 8.0, 1, 1))[:1]), 3)

        def colliding(*plan: Any) -> tuple[float, Any]:
            keys = backend.half_keys(unit := round_of(*plan))
            return timed(lambda: backend.collide(unit, keys), 3), backend.collide(unit, keys)

        per_hash = (hashing(16) - hashing(4)) / (12 * job.windows * DIMS)
        per_key = colliding(16, 1.0, 1, 1)[0] / (job.windows * DIMS)
        seconds, crowded = colliding(10, 14.0, 4, 2)  # four tables, and a quorum that few pairs reach
        per_collision = (seconds - 4 * per_key * job.windows) / crowded.collisions
        seconds, verified = colliding(10, 8.0, 1, 1)
        per_candidate = (seconds - per_key * job.windows * DIMS) / verified.distances
        tile = Tile(range(16_384), range(WINDOW, WINDOW + 4096), None, thresholds)
        per_cell = timed(lambda: backend.run(tile), 3) / (16_384 * 4096 * DIMS)
        tile = Tile(range(65_536), range(WINDOW, WINDOW + 32_768), blocks := Blocks(15, 16, 4, 1.5), thresholds)
        per_block = timed(lambda: backend.run(tile), 3) / (65_536 * 32_768 * DIMS) * blocks.rows(WINDOW) * blocks.stride
    flop, byte = _machine()
    measured = (
        ("a hash", per_hash, 27 * flop, "27 operations: its share of a transform of 1,024 points"),
        ("a key", per_key, 32 * byte, "32 bytes moved"),
        ("a collision", per_collision, 5 * flop, "10 operations on 16 bits"),
        ("a verified pair", per_candidate, 128 * byte, "one cache line of each window, if it is abandoned there"),
        ("a swept cell", per_cell, 5 * flop, "5 operations"),
        ("a block of 244 cells", per_block, 14 * flop, "16 products of bytes, and 12 operations on 16 bits"),
    )
    on_cpu = backend.traits.name != "cuda"
    return [
        {"stage": name, "ns": 1e9 * seconds, "millions a second": 1e-6 / seconds}
        | ({"limit ns": limit, "the limit is": why} if on_cpu else {})
        for name, seconds, limit, why in measured
    ]
