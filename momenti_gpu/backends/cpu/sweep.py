"""The exact engine: walks groups of diagonals, and hands the rare survivors to verification.

With a stride, a first walk over every stride-th diagonal marks the (group, chunk of rows) cells that the
triangle inequality cannot rule out, and only those are walked in full.
"""

import math
from typing import NamedTuple

import numpy as np

from ...job import Array, Job
from ..protocol import GROUP, Outcome, Tile
from ..rounding import correlation_margin
from .compiler import helper, inlined, kernel
from .simd import (
    LANES, Lanes, absolute, at, first_lane, keep_first, lanes_at_most, lanes_nan, load, maximum, minimum, narrow,
    put, splat, splat_like, sqrt, store, total, unless_nan,
)  # fmt: skip
from .terms import (
    DF,
    DG,
    INVERSE,
    MEAN,
    MEAN_REST,
    NORM,
    SHIFT,
    SLACK,
    Terms,
    make_strided,
    make_terms,
    terms_bytes,
)
from .verify import Collector, merged, new_collector, verify, worst_kept
from .windows import Prepared, first_partner
from .workers import Workers, spans

CHUNK = 64  # rows that are marked or skipped together
TASK_ROWS = 4096
TASK_CELLS = 1 << 23
OVERHANG = GROUP * GROUP + GROUP  # how far past its last pair a walk may read
SLOP = np.float32(1 + 1e-3)  # covers the rounding of a sum of up to MAX_DIMS float32 distances
MEAN_ERROR = 1e-13


class Walk(NamedTuple):
    """A thread's view of one tile, and its scratch space."""

    rows: Terms
    columns: Terms
    strided: Terms
    margin: float
    last_diagonal: int
    products: Array  # (D, GROUP) centred sums of products
    each: Array  # (D, LANES)
    ranked: Array  # (D, LANES)
    limits: Array  # for each list, in the sweep's units
    marks: Array  # (groups, chunks)
    halt: Array


class Sweeper:
    """Runs tiles. Keeps the whole series' terms when they fit, and otherwise makes each tile's anew."""

    def __init__(self, job: Job, series: Prepared, live: Array, workers: Workers, spare_bytes: int) -> None:
        self.job, self.series, self.workers, self.spare_bytes = job, series, workers, spare_bytes
        self.live_before = np.zeros(job.windows + 1, np.int32)
        np.cumsum(live, out=self.live_before[1:])
        self._whole: dict[int, Terms] = {}

    def _terms(self, tile: Tile) -> tuple[Terms, Terms, Terms]:
        series, workers, end = self.series, self.workers, self.job.windows + OVERHANG
        if terms_bytes(series, self.job.windows, tile.stride) <= self.spare_bytes:
            self._whole = {stride: self._whole[stride] for stride in {1, tile.stride} & set(self._whole)}
            if 1 not in self._whole:
                self._whole[1] = make_terms(series, 0, end, workers)
            if tile.stride not in self._whole:
                self._whole[tile.stride] = make_strided(series, self._whole[1], end, tile.stride, workers)
            return self._whole[1], self._whole[1], self._whole[tile.stride]
        self._whole = {}
        end = min(end, tile.rows.stop + tile.diagonals.stop + OVERHANG)
        columns = make_terms(series, min(tile.rows.start + tile.diagonals.start, end - 1), end, workers)
        strided = make_strided(series, columns, end, tile.stride, workers) if tile.stride > 1 else columns
        return make_terms(series, tile.rows.start, tile.rows.stop, workers), columns, strided

    def run(self, tile: Tile) -> Outcome:
        job, threads = self.job, self.workers.threads
        terms, height = self._terms(tile), min(max(TASK_ROWS, 4 * job.window), len(tile.rows))
        collectors = [new_collector(self.series, tile.bar) for _ in range(threads)]
        walks = [
            Walk(
                *terms, correlation_margin(job.window), min(tile.diagonals.stop, job.windows) - 1,
                *(_aligned(job.dims * lanes) for lanes in (GROUP, LANES, LANES)), _aligned(len(tile.bar.n_dims)),
                np.empty((tile.stride, -(-height // CHUNK)), np.uint8), self.workers.halt,
            )
            for _ in range(threads)
        ]  # fmt: skip
        band, bands = GROUP * tile.stride, spans(tile.rows.start, tile.rows.stop, height)
        groups = min(
            TASK_CELLS // (GROUP * height * job.dims),
            len(tile.diagonals) * len(bands) // (band * 16 * threads),
        )
        tasks = [
            (*rows, *diagonals)
            for rows in bands
            for diagonals in spans(
                tile.diagonals.start, min(tile.diagonals.stop, job.windows - rows[0]), band * max(1, groups)
            )
        ]

        def sweep_task(worker: int, task: tuple[int, int, int, int]) -> int:
            return sweep(self.series, collectors[worker], walks[worker], self.live_before, *task)

        swept = sum(self.workers.map(sweep_task, tasks))
        return Outcome(merged(collectors), swept)


def _aligned(count: int) -> Array:
    """float32 scratch on cache lines of its own."""
    spare = np.zeros(count + 64, np.float32)
    skip = 16 + -spare.ctypes.data % 64 // 4
    return spare[skip : skip + count]


@helper
def _restart(series: Prepared, rows: Terms, columns: Terms, dim: int, a: int, b: int) -> float:
    """The centred sum of products of one pair, from its values, in the scale of its terms."""
    values, window = series.values, series.window
    origin = dim * values.shape[1]
    if b >= series.windows or at(series.std, origin + a) == 0 or at(series.std, origin + b) == 0:
        return 0.0
    pitch_a, pitch_b = rows.data.shape[3], columns.data.shape[3]
    slot_a = dim * rows.data.shape[1] * pitch_a + a - rows.origin
    slot_b = dim * columns.data.shape[1] * pitch_b + b - columns.origin
    first_a, first_b = splat(at(values, origin + a)), splat(at(values, origin + b))
    scale_a = splat_like(values, 1 / (math.sqrt(window) * at(series.std, origin + a)))
    scale_b = splat_like(values, 1 / (math.sqrt(window) * at(series.std, origin + b)))
    shift_a, shift_b = (
        splat(at(rows.data, slot_a + SHIFT * pitch_a)),
        splat(at(columns.data, slot_b + SHIFT * pitch_b)),
    )
    sums = splat(np.float32(0))
    for index in range(0, window, LANES):
        left = narrow((load(values, origin + a + index) - first_a) * scale_a) - shift_a
        right = narrow((load(values, origin + b + index) - first_b) * scale_b) - shift_b
        if window - index < LANES:
            left, right = keep_first(left, window - index), keep_first(right, window - index)
        sums += left * right
    return total(sums) / (
        at(rows.data, slot_a + INVERSE * pitch_a) * at(columns.data, slot_b + INVERSE * pitch_b)
    )


@helper
def _set_limits(series: Prepared, collector: Collector, walk: Walk, tighten: bool) -> tuple[float, float]:
    """Fills walk.limits, and returns the farthest that a pair's best and second dimensions can be."""
    unit = math.sqrt(2 * series.window) if series.normalize else series.span
    best = second = 0.0
    for index in range(len(walk.limits)):
        level = 0.0
        for step in range(collector.levels.shape[1]):
            level = max(level, at(collector.levels, index * collector.levels.shape[1] + step))
        if tighten:
            level = min(level, worst_kept(collector, index))
        limit, count = min(level / unit * SLOP + 1e-18, 1e15), at(collector.n_dims, index)
        put(walk.limits, index, limit)
        best, second = max(best, limit / count), max(second, limit / (count - 1) if count > 1 else math.inf)
    return best, second


@inlined
def _raw_distance(series: Prepared, walk: Walk, dim: int, a: int, b: int, apart: Lanes) -> Lanes:
    """A lower bound on the squared distance of windows as they are, in spans, from 1 - correlation."""
    rows, columns = walk.rows.data, walk.columns.data
    pitch_a, pitch_b = rows.shape[3], columns.shape[3]
    a += dim * rows.shape[1] * pitch_a - walk.rows.origin
    b += dim * columns.shape[1] * pitch_b - walk.columns.origin
    norm_a, norm_b = splat(at(rows, a + NORM * pitch_a)), load(columns, b + NORM * pitch_b)
    gap = splat(at(rows, a + MEAN * pitch_a)) - load(columns, b + MEAN * pitch_b)
    gap += splat(at(rows, a + MEAN_REST * pitch_a)) - load(columns, b + MEAN_REST * pitch_b)
    error = splat(np.float32(MEAN_ERROR * math.sqrt(series.window)))
    gap = maximum(absolute(gap) - error, splat(np.float32(0)))
    return gap * gap + (norm_a - norm_b) * (norm_a - norm_b) + (norm_a + norm_a) * norm_b * apart


@helper
def _survivors(
    series: Prepared, collector: Collector, walk: Walk, coarse: bool, a: int, b: int, own: int, column: int, lane: int
) -> int:  # fmt: skip
    """Bounds sixteen pairs in every dimension, into walk.each, and returns those that may fit a list."""
    rows, terms = walk.rows.data, (walk.strided if coarse else walk.columns).data
    pitch_a, pitch_b = rows.shape[3], terms.shape[2] * terms.shape[3]
    zero, far, one = splat(np.float32(0)), splat(np.float32(math.inf)), splat(np.float32(1 - walk.margin))
    dims, n_dims, ranked = len(series.values), collector.n_dims, walk.ranked
    included = 0
    for dim in range(dims):
        included += at(series.included, dim)
    free, filled, sums = at(n_dims, len(n_dims) - 1) - included, 0, zero
    for dim in range(dims):
        slot = column + dim * terms.shape[1] * pitch_b
        scale = splat(at(rows, own + (dim * rows.shape[1] + INVERSE) * pitch_a))
        squared = one - load(walk.products, dim * GROUP + lane) * scale * load(
            terms, slot + INVERSE * pitch_b
        )
        if not series.normalize:
            squared = _raw_distance(series, walk, dim, a, b, squared)
        distance = sqrt(maximum(zero, squared))
        if coarse:
            distance = maximum(zero, distance - load(terms, slot + SLACK * pitch_b))
        distance = unless_nan(distance, far)
        store(walk.each, dim * LANES, distance)
        if at(series.included, dim):
            sums += distance
        else:
            for rank in range(filled):
                kept = load(ranked, rank * LANES)
                store(ranked, rank * LANES, minimum(kept, distance))
                distance = maximum(kept, distance)
            if filled < free:
                store(ranked, filled * LANES, distance)
                filled += 1
    lanes = rank = 0
    for index in range(len(n_dims)):
        while rank < at(n_dims, index) - included:
            sums += load(ranked, rank * LANES)
            rank += 1
        lanes |= lanes_at_most(sums, splat(at(walk.limits, index)))
    return lanes


@inlined
def _advance(
    series: Prepared, walk: Walk, terms: Array, a: int, b: int, own: int, column: int, lane: int, leeway: Lanes,
    mode: int,
) -> tuple[Lanes, Lanes, int]:  # fmt: skip
    """Moves sixteen diagonals down one row. Returns the two best squared distances, and lanes to restart.

    `mode` is a constant at each call, so each gets a loop of its own: 0 plain, 1 coarse, 2 not normalised.
    """
    rows, products = walk.rows.data, walk.products
    pitch_a, pitch_b = rows.shape[3], terms.shape[2] * terms.shape[3]
    one = splat(np.float32(1 - walk.margin))
    best = second = splat(np.float32(math.inf))
    check = splat(np.float32(0))
    for dim in range(len(series.values)):
        change = splat(at(rows, own + DF * pitch_a)) * load(terms, column + DG * pitch_b)
        change += splat(at(rows, own + DG * pitch_a)) * load(terms, column + DF * pitch_b)
        product = load(products, lane) + change
        store(products, lane, product)
        check += product
        squared = one - product * (
            splat(at(rows, own + INVERSE * pitch_a)) * load(terms, column + INVERSE * pitch_b)
        )
        if mode == 1:
            slack = load(terms, column + SLACK * pitch_b)
            squared -= slack * (slack + leeway)
        elif mode == 2:
            squared = _raw_distance(series, walk, dim, a, b, squared)
        second = minimum(maximum(best, squared), second)
        best = minimum(squared, best)
        own += rows.shape[1] * pitch_a
        column += terms.shape[1] * pitch_b
        lane += GROUP
    return best, second, lanes_nan(check)


@helper
def _walk(
    series: Prepared, collector: Collector, walk: Walk, coarse: bool, low: int, high: int, diagonal: int, top: int
) -> None:  # fmt: skip
    """Rows low to high of GROUP diagonals. A coarse walk marks chunks, counted from the row `top`."""
    terms, origin = walk.strided if coarse else walk.columns
    stride, length = terms.shape[2], terms.shape[3]
    dims, zero, n_dims = len(series.values), splat(np.float32(0)), collector.n_dims
    unit = (math.sqrt(2 * series.window) if series.normalize else series.span) / SLOP
    for index in range(dims * GROUP):
        put(walk.products, index, math.nan)
    best_limit, second_limit = _set_limits(series, collector, walk, not coarse)
    bar = splat(np.float32(best_limit * best_limit))
    leeway = splat(np.float32(2 * min(best_limit, 1e3)))
    phase, place = (low + diagonal - origin) % stride, (low + diagonal - origin) // stride
    for a in range(low, high):
        own = a - walk.rows.origin
        for lane in range(0, GROUP, LANES):
            b, column = a + diagonal + lane * stride, phase * length + place + lane
            if coarse:
                best, second, stale = _advance(series, walk, terms, a, b, own, column, lane, leeway, 1)
            elif series.normalize:
                best, second, stale = _advance(series, walk, terms, a, b, own, column, lane, leeway, 0)
            else:
                best, second, stale = _advance(series, walk, terms, a, b, own, column, lane, leeway, 2)
            if not stale:
                if not lanes_at_most(best, bar):
                    continue
                if not coarse and second_limit < math.inf:
                    best, second, lanes = sqrt(maximum(zero, best)), sqrt(maximum(zero, second)), 0
                    for index in range(len(n_dims)):
                        least = best + second * splat(np.float32(at(n_dims, index) - 1))
                        lanes |= lanes_at_most(least, splat(at(walk.limits, index)))
                    if not lanes:
                        continue
            while stale:
                offset = first_lane(stale)
                stale &= stale - 1
                for dim in range(dims):
                    if math.isnan(at(walk.products, dim * GROUP + lane + offset)):
                        product = _restart(series, walk.rows, walk.columns, dim, a, b + offset * stride)
                        put(walk.products, dim * GROUP + lane + offset, product)
            lanes = _survivors(series, collector, walk, coarse, a, b, own, column, lane)
            while lanes:
                offset = first_lane(lanes)
                lanes &= lanes - 1
                if coarse:
                    put(
                        walk.marks,
                        (lane + offset) * stride // GROUP * walk.marks.shape[1] + (a - top) // CHUNK,
                        1,
                    )
                elif first_partner(series, a) <= b + offset <= a + walk.last_diagonal:
                    for dim in range(dims):
                        put(collector.each, dim, at(walk.each, dim * LANES + offset) * unit)
                    if verify(series, collector, a, b + offset, np.int64(0)):
                        best_limit, second_limit = _set_limits(series, collector, walk, not coarse)
                        bar = splat(np.float32(best_limit * best_limit))
            if at(walk.halt, 0):
                return
        phase += 1
        if phase == stride:
            phase, place = 0, place + 1


@inlined
def _has_pairs(series: Prepared, live_before: Array, low: int, high: int, diagonal: int, count: int) -> bool:
    first = max(low + diagonal, first_partner(series, low))
    last = min(high + diagonal + count - 1, series.windows)
    if first >= last:
        return False
    return at(live_before, high) > at(live_before, low) and at(live_before, last) > at(live_before, first)


@kernel
def sweep(
    series: Prepared, collector: Collector, walk: Walk, live_before: Array, top: int, bottom: int, low: int, high: int
) -> int:  # fmt: skip
    """Rows top to bottom of diagonals low to high. Returns the number of pairs walked."""
    stride, pitch = walk.marks.shape
    bridge = series.window // (4 * CHUNK)  # walking a shorter gap is cheaper than restarting after it
    walked = 0
    for band in range(low, high, GROUP * stride):
        for index in range(stride * pitch):
            put(walk.marks, index, stride == 1)
        for group in range(-1 if stride > 1 else 0, min(stride, -((band - high) // GROUP))):
            coarse = group < 0
            diagonal, count = (band, GROUP * stride) if coarse else (band + group * GROUP, GROUP)
            end = min(bottom, series.windows - diagonal)
            chunks = -((top - end) // CHUNK)
            first = last = -1
            for chunk in range(chunks + 1):
                row = top + chunk * CHUNK
                if (
                    chunk < chunks
                    and (coarse or at(walk.marks, group * pitch + chunk))
                    and _has_pairs(series, live_before, row, min(row + CHUNK, end), diagonal, count)
                ):
                    first, last = first if first >= 0 else chunk, chunk
                elif first >= 0 and (chunk == chunks or chunk - last > bridge):
                    begin, finish = top + first * CHUNK, min(top + (last + 1) * CHUNK, end)
                    centre = diagonal + stride // 2 if coarse else diagonal
                    _walk(series, collector, walk, coarse, begin, finish, centre, top)
                    walked += (finish - begin) * GROUP
                    first = -1
            if at(walk.halt, 0):
                return walked
    return walked
