"""How near some queries are to some references.

The naive loop is

    for each query and reference:
        least[query, group of the reference] = min(itself, |query - reference|²)

and this is that loop. Sixteen references take a lane each, and meet four queries at a time. Differences are squared,
and not expanded into products, so that float32 tells near copies apart.
"""

from dataclasses import replace

import numpy as np

from momenti_gpu.backends.cpu.jit.compiler import inlined, kernel
from momenti_gpu.backends.cpu.jit.simd import (
    LANES,
    Lanes,
    absolute,
    at,
    least_lane,
    load,
    minimum,
    put,
    splat,
    where_below,
)
from momenti_gpu.backends.cpu.jit.workers import Workers, spans
from momenti_gpu.backends.units import NEAREST_GROUPS, NEAREST_POINTS, Nearest
from momenti_gpu.problem.arrays import Array

TOGETHER = 4
SLAB_PAIRS = 1 << 22


def nearest(unit: Nearest, workers: Workers | None = None) -> Array:
    """Runs one unit: on the threads, or else in the caller's."""
    count, lanes = len(unit.queries), unit.references.reshape(-1, LANES, NEAREST_POINTS).swapaxes(1, 2).copy()
    rows = np.minimum(np.arange(count + -count % TOGETHER), count - 1)
    unit, found = (
        replace(unit, queries=unit.queries[rows], places=unit.places[rows]),
        np.empty((len(rows), NEAREST_GROUPS), np.float32),
    )

    def run(_: int, span: tuple[int, int]) -> None:
        own = slice(*span)
        least_squares(unit.queries[own], unit.places[own], lanes, unit.their_places, np.float32(unit.apart), found[own])

    if workers:
        workers.map(run, spans(0, len(rows), TOGETHER * max(1, SLAB_PAIRS // TOGETHER // len(unit.references))))
    else:
        run(0, (0, len(rows)))
    return found[:count]


@inlined
def _lowered(least: Lanes, squares: Lanes, theirs: Lanes, place: np.float32, apart: np.float32) -> Lanes:
    """Takes in the references that lie far enough from a query."""
    return where_below(absolute(theirs - splat(place)), splat(apart), least, minimum(squares, least))


@kernel
def least_squares(queries: Array, places: Array, lanes: Array, theirs: Array, apart: np.float32, found: Array) -> None:
    """Writes each query's least squared distance in each group. `lanes` is (blocks, points, LANES)."""
    blocks = len(lanes) // NEAREST_GROUPS
    for first in range(0, len(queries), TOGETHER):
        for group in range(NEAREST_GROUPS):
            least_a = least_b = least_c = least_d = splat(np.float32(np.inf))
            for block in range(group * blocks, (group + 1) * blocks):
                a = b = c = d = splat(np.float32(0))
                for point in range(NEAREST_POINTS):
                    values, own = load(lanes, (block * NEAREST_POINTS + point) * LANES), first * NEAREST_POINTS + point
                    gap = values - splat(at(queries, own))
                    a += gap * gap
                    gap = values - splat(at(queries, own + NEAREST_POINTS))
                    b += gap * gap
                    gap = values - splat(at(queries, own + 2 * NEAREST_POINTS))
                    c += gap * gap
                    gap = values - splat(at(queries, own + 3 * NEAREST_POINTS))
                    d += gap * gap
                where = load(theirs, block * LANES)
                least_a = _lowered(least_a, a, where, at(places, first), apart)
                least_b = _lowered(least_b, b, where, at(places, first + 1), apart)
                least_c = _lowered(least_c, c, where, at(places, first + 2), apart)
                least_d = _lowered(least_d, d, where, at(places, first + 3), apart)
            put(found, first * NEAREST_GROUPS + group, least_lane(least_a))
            put(found, (first + 1) * NEAREST_GROUPS + group, least_lane(least_b))
            put(found, (first + 2) * NEAREST_GROUPS + group, least_lane(least_c))
            put(found, (first + 3) * NEAREST_GROUPS + group, least_lane(least_d))
