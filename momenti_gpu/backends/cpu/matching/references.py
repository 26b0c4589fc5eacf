"""How near some queries are to some references.

The naive loop is

    for each query and reference:
        least[query, group of the reference] = min(itself, |query - reference|²)

and this is that loop. Sixteen references take a lane each, and meet four queries at a time. Differences are squared,
and not expanded into products, so that float32 tells near copies apart.
"""

import math

import numpy as np

from momenti_gpu.backends.cpu.jit.compiler import inlined, kernel
from momenti_gpu.backends.cpu.jit.simd import (
    LANES,
    Lanes,
    absolute,
    aligned,
    at,
    keep_first,
    least_lane,
    load,
    minimum,
    narrow,
    put,
    splat,
    store,
    total,
    where_below,
)
from momenti_gpu.backends.cpu.jit.workers import Workers, spans
from momenti_gpu.backends.units import NEAREST_GROUPS, NEAREST_POINTS, Nearest, Summaries
from momenti_gpu.problem.arrays import Array

TOGETHER = 4
SLAB_PAIRS = 1 << 22


def nearest(unit: Nearest, workers: Workers | None = None) -> Array:
    """Runs one unit: on the threads, or else in the caller's."""
    count, lanes = len(unit.queries), aligned(len(unit.references) * NEAREST_POINTS).reshape(-1, NEAREST_POINTS, LANES)
    lanes[:] = _points(unit.references).reshape(-1, LANES, NEAREST_POINTS).swapaxes(1, 2)
    rows = np.minimum(np.arange(count + -count % TOGETHER), count - 1)
    queries, places = _points(unit.queries).take(rows, axis=0), unit.places[rows]
    found = np.empty((len(rows), NEAREST_GROUPS), np.float32)

    def run(_: int, span: tuple[int, int]) -> None:
        own = slice(*span)
        least_squares(queries[own], places[own], lanes, unit.their_places, np.float32(unit.apart), found[own])

    if workers:
        workers.map(run, spans(0, len(rows), TOGETHER * max(1, SLAB_PAIRS // TOGETHER // len(unit.references))))
    else:
        run(0, (0, len(rows)))
    return found[:count]


def _points(side: Array | Summaries) -> Array:
    """Gives one side's points."""
    if not isinstance(side, Summaries):
        return side
    points = np.empty((len(side), NEAREST_POINTS), np.float32)
    summarise(side.sums, side.starts, side.edges, side.quiet, np.zeros((len(side) + 1, NEAREST_POINTS)), points)
    return points


@kernel
def summarise(sums: Array, starts: Array, edges: Array, quiet: float, scratch: Array, points: Array) -> None:
    """Does what `Summaries.points` does, with a part in each lane. The last row of `scratch` takes their widths."""
    parts, last = len(edges) - 1, len(starts) * LANES
    for part in range(LANES):
        put(scratch, last + part, float(at(edges, part + 1) - at(edges, part) if part < parts else 1))
    for index in range(len(starts)):
        for part in range(parts):
            low, high = at(starts, index) + at(edges, part), at(starts, index) + at(edges, part + 1)
            put(scratch, index * LANES + part, at(sums, high) - at(sums, low))
    for slot in range(0, last, LANES):
        means = load(scratch, slot) / load(scratch, last)
        if quiet:
            means = keep_first(means - splat(total(means) / parts), parts)
            means = means * splat(1 / math.sqrt(total(means * means) / parts + quiet))
        store(points, slot, narrow(means))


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
