"""A round's half keys: dot products by overlap-save in float32, quantised as they come.

The naive loop is

    for each dimension, random vector v and start:
        byte = floor(compared(window at start) . v / r + u) mod 256       # O(w)
        half_key[start, dimension] = fold(half_key[start, dimension], byte)

With the lattice, each eight of those projections are rounded together instead (lattice.py).

v has mean 0, so the product with a normalised window is the raw product over the deviation. One FFT of a block of
values, times v's spectrum, gives the raw products of all windows within that block, at O(log w) each. A window whose
deviation is too small against its block's norm (rounding.FFT_ERROR) is multiplied out in float64 instead.

A task takes sixteen consecutive blocks of one dimension, one in each lane. It reads their values and deviations and
that dimension's filters, and writes their keys, which the second half of a round reads.
"""

import math
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.cpu.jit.compiler import helper, inlined, kernel
from momenti_gpu.backends.cpu.jit.records import by_reference
from momenti_gpu.backends.cpu.jit.simd import (
    LANES,
    Lanes,
    aligned,
    at,
    floor,
    keep_first,
    lanes_at_most,
    load,
    low_short,
    minimum,
    narrow,
    put,
    splat,
    store,
    total,
    turn_square,
    unless_nan,
    unsigned_min,
    where_below,
)
from momenti_gpu.backends.cpu.jit.workers import Workers, spans
from momenti_gpu.backends.cpu.windows import Prepared, padded
from momenti_gpu.backends.draws import Draws, block_length, draw
from momenti_gpu.backends.lattice import COORDINATES, ONE
from momenti_gpu.backends.rounding import EPS32, FFT_ERROR, HASH_ERROR
from momenti_gpu.backends.units import FOLD_FACTOR, FOLD_MIX, UNUSABLE_KEY, Round
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job

from .lattice import fold_points
from .transform import POINT, Transform, make_spectra, plan_transform, transform

TASK_HASHES = 1 << 22
FILTER_VALUES = 1 << 15  # So many values are transformed at once.
BLOCK_WINDOWS = 2.5  # Sixteen blocks must share a core's cache, so each is shorter than on a GPU.
SCRATCH_BYTES = 4 * (3 * POINT + LANES) + 2 * COORDINATES * LANES  # Each point of a block takes so many.


@by_reference
class Hashes(NamedTuple):
    """A round's draws for all dimensions, indexed [position, tensor · byte]."""

    order: Array
    filters: Array  # They are in bit-reversed order.
    vectors: Array
    offsets: Array
    sums: Array
    gains: Array
    width: float
    half_bytes: int
    lattice: bool


@by_reference
class Scratch(NamedTuple):
    """One thread's working space, for sixteen blocks."""

    spectra: Array  # It is (length, 2, LANES), as are the next two.
    dots: Array
    folded: Array
    by_block: Array  # The keys are (LANES, length + LANES) here, in the bytes of `dots`.
    scales: Array  # (length, LANES)
    projections: Array  # The lattice reads these (COORDINATES, length + 2, LANES) 16-bit numbers.
    gains: Array  # Each lane's dot products are multiplied by this, to count widths.
    shifts: Array  # Each lane has its centre here, in widths.
    offsets: Array
    window: Array


def new_scratch(job: Job) -> Scratch:
    """Makes the working space for the job's transform."""
    length = block_length(job, BLOCK_WINDOWS)
    return Scratch(
        aligned(length * POINT),
        dots := aligned(length * POINT),
        aligned(length * POINT).view(np.int32),
        dots.view(np.int32),
        aligned(length * LANES),
        aligned(COORDINATES * (length + 2) * LANES, np.uint16),
        np.empty(LANES),
        np.empty(LANES),
        aligned(POINT),
        np.empty(padded(job.window)),
    )


def draw_hashes(job: Job, unit: Round) -> Hashes:
    """Returns the round's random vectors, laid out for the kernel."""
    draws = [draw(job, unit, dim) for dim in unit.order]
    length, pairs = block_length(job, BLOCK_WINDOWS), unit.plan.tensoring * unit.plan.key_bytes // 2
    vectors = np.zeros((job.dims, pairs, 2, padded(job.window)))
    half_bytes = unit.plan.key_bytes // 2
    together = Draws(*map(np.concatenate, zip(*draws, strict=True)))
    vectors[..., : job.window] = together.vectors.reshape(job.dims, pairs, 2, -1)
    filters = np.empty((job.dims * pairs, length), np.complex64)
    for low, high in spans(0, len(together.vectors), max(1, FILTER_VALUES // (pairs * length))):
        own = together._replace(vectors=together.vectors[low:high]).filters(length)
        filters[low * half_bytes : high * half_bytes] = own.take(plan_transform(length).reversed, axis=1)
    return Hashes(
        np.array(unit.order),
        filters.reshape(job.dims, pairs, -1).view(np.float32),
        vectors,
        np.array([each.offsets.ravel() for each in draws]),
        vectors.sum(axis=-1),
        np.array([each.gain for each in draws]),
        unit.plan.width,
        half_bytes,
        unit.plan.lattice,
    )


def hash_windows(
    job: Job, series: Prepared, unit: Round, keys: Array, scratch: list[Scratch], workers: Workers
) -> None:
    """Fills `keys`, which is (windows, D, m, 2) with dimensions in the round's order."""
    hashes, length = draw_hashes(job, unit), block_length(job, BLOCK_WINDOWS)
    plan, rows = plan_transform(length), LANES * (length - job.window + 1)
    # An item is sixteen blocks of one dimension. Dimensions vary fastest, as they do in `keys`.
    items = -(-job.windows // rows) * job.dims
    size = min(TASK_HASHES // (rows * unit.plan.key_bytes * unit.plan.tensoring), items // (8 * workers.threads))
    workers.map(
        lambda worker, span: hash_items(series, hashes, plan, *span, scratch[worker], keys.view(np.uint32)[..., 0]),
        spans(0, items, max(1, size)),
    )


@helper
def _transpose(source: Array, rows: int, pitch: int, target: Array, columns: int, target_pitch: int) -> None:
    """Transposes so many rows and columns, in whole squares of eight."""
    for row in range(0, rows, 8):
        for column in range(0, columns, 8):
            turn_square(source, row * pitch + column, pitch, target, column * target_pitch + row, target_pitch)


@inlined
def cut_block(series: Prepared, dim: int, low: int, length: int, out: Array, place: int) -> tuple[float, float]:
    """Centres a block and scales it to norm 1, into out[place:]. Gaps take the centre. Returns centre and norm."""
    values, origin = series.values, dim * series.values.shape[1] + low
    count = min(length, series.windows + series.window - 1 - low) if low < series.windows else 0
    zero, one = splat(0.0), splat(1.0)
    sums = present = squares = zero
    for offset in range(0, count, LANES):  # Past the last row the values are NaN.
        value = load(values, origin + offset)
        sums += unless_nan(value, zero)
        present += unless_nan(value * zero + one, zero)
    centre = total(sums) / max(total(present), 1.0)
    for offset in range(0, count, LANES):
        value = unless_nan(load(values, origin + offset) - splat(centre), zero)
        squares += value * value
    norm = math.sqrt(total(squares))
    scale, none = splat(1 / norm if norm > 0 else 0.0), splat(np.float32(0))
    for offset in range(0, count, LANES):
        store(out, place + offset, unless_nan(narrow((load(values, origin + offset) - splat(centre)) * scale), none))
    for offset in range(count + LANES - 1 & -LANES, length, LANES):
        store(out, place + offset, none)
    return centre, norm


@inlined
def _half_keys(folded: Lanes) -> Lanes:
    """Mixes folded bytes down to 16 bits, avoiding the value that marks an unusable window."""
    mixed = folded * splat(np.int32(FOLD_MIX)) >> splat(np.int32(16))
    return unsigned_min(mixed, splat(np.int32(UNUSABLE_KEY - 1)))


@inlined
def _whole_keys(folded: Array, row: int) -> Lanes:
    """Returns both halves of this row's keys, with the left in the low bits."""
    left, right = _half_keys(load(folded, row * POINT)), _half_keys(load(folded, row * POINT + LANES))
    return left | right << splat(np.int32(16))


@helper
def _quantise(hashes: Hashes, scratch: Scratch, byte: int, rows: int) -> None:
    """Takes the products in scratch.dots into so many rows' keys. After the last byte, scratch.folded has them."""
    dots, scales, offsets, folded = scratch.dots, scratch.scales, scratch.offsets, scratch.folded
    if hashes.lattice:
        projections, pitch, first = scratch.projections, len(scratch.projections) // COORDINATES, 2 * byte % COORDINATES
        for row in range(rows):
            for side in range(2):
                projection = load(dots, row * POINT + side * LANES) * load(scales, row * LANES) + load(
                    offsets, side * LANES
                )
                store(
                    projections,
                    (first + side) * pitch + row * LANES,
                    low_short(floor(projection * splat(np.float32(ONE)))),
                )
        if first + 2 == COORDINATES:
            fold_points(projections, rows, 2 * hashes.half_bytes == COORDINATES, folded, 2 * byte // COORDINATES)
        return
    factor = splat(np.int32(FOLD_FACTOR if byte else 0))
    for row in range(rows):
        for side in range(0, POINT, LANES):
            projection = floor(load(dots, row * POINT + side) * load(scales, row * LANES) + load(offsets, side))
            store(
                folded,
                row * POINT + side,
                load(folded, row * POINT + side) * factor + (projection & splat(np.int32(255))),
            )


@helper
def _hash_directly(series: Prepared, hashes: Hashes, position: int, start: int, scratch: Scratch, keys: Array) -> None:
    """Makes one window's keys by plain float64 products, where the transform's rounding would drown it."""
    (_, dims, tensors), window, dim = keys.shape, scratch.window, at(hashes.order, position)
    origin = dim * series.values.shape[1] + start
    # The vectors have mean 0, so any value of a normalised window will do for its mean.
    centre = splat(at(series.values, origin) if series.normalize else at(series.centres, dim))
    widths = hashes.width * (at(series.std, origin) if series.normalize else 1.0)
    for index in range(0, series.window, LANES):
        store(window, index, keep_first(load(series.values, origin + index) - centre, series.window - index))
    for tensor in range(tensors):
        for byte in range(hashes.half_bytes):
            vector, left, right = 2 * ((position * tensors + tensor) * hashes.half_bytes + byte), splat(0.0), splat(0.0)
            for index in range(0, len(window), LANES):
                left += load(window, index) * load(hashes.vectors, vector * len(window) + index)
                right += load(window, index) * load(hashes.vectors, (vector + 1) * len(window) + index)
            for side in range(2):
                projection = total(right if side else left) / widths + at(hashes.offsets, vector + side)
                store(scratch.dots, side * LANES, splat(np.float32(0)))
                store(scratch.offsets, side * LANES, splat(np.float32(projection - 256 * np.floor(projection / 256))))
            _quantise(hashes, scratch, byte, np.int64(1))
        store(scratch.folded, 0, _whole_keys(scratch.folded, np.int64(0)))
        put(keys, (start * dims + position) * tensors + tensor, at(scratch.folded, 0))


@helper
def _spectra(series: Prepared, dim: int, low: int, width: float, plan: Transform, scratch: Scratch) -> None:
    """Cuts sixteen blocks from row `low`, and transforms them."""
    length = len(plan.reversed)
    pitch = length + LANES  # A power of two would crowd one cache set.
    for lane in range(LANES):
        first = low + lane * (length - series.window + 1)
        centre, norm = cut_block(series, dim, first, length, scratch.dots, lane * pitch)
        put(scratch.gains, lane, norm / width)
        put(scratch.shifts, lane, 0.0 if series.normalize else (centre - at(series.centres, dim)) / width)
    _transpose(scratch.dots, np.int64(LANES), pitch, scratch.scales, length, np.int64(LANES))
    make_spectra(scratch.scales, plan, scratch.dots, scratch.spectra)


@helper
def _set_scales(series: Prepared, origin: int, count: int, hop: int, most: float, scratch: Scratch) -> int:
    """Finds what turns each window's products into widths, or -1. Returns a bit for each lane that reaches `most`."""
    pitch, drowned, zero, ceiling = len(scratch.scales) // LANES + LANES, 0, splat(0.0), splat(most)
    for lane in range(LANES):
        gain, rows = splat(at(scratch.gains, lane)), min(hop, count - lane * hop)
        for row in range(0, hop, LANES):
            std = keep_first(load(series.std, origin + lane * hop + row), rows - row) if row < rows else zero
            scale = where_below(zero, std, minimum(gain / std if series.normalize else gain, ceiling), splat(-1.0))
            store(scratch.dots, lane * pitch + row, narrow(scale))
            drowned |= (lanes_at_most(narrow(ceiling), narrow(scale)) != 0) << lane
    _transpose(scratch.dots, np.int64(LANES), pitch, scratch.scales, hop, np.int64(LANES))
    return drowned


@kernel
def hash_items(
    series: Prepared, hashes: Hashes, plan: Transform, first: int, last: int, scratch: Scratch, keys: Array
) -> None:
    """Fills these items of `keys`, which is (windows, D, m), with the left half in the low bits."""
    _, dims, tensors = keys.shape
    length, pairs = len(plan.reversed), hashes.filters.shape[1]
    hop, scales, folded = length - series.window + 1, scratch.scales, scratch.folded
    for item in range(first, last):
        position, low = item % dims, item // dims * LANES * hop
        dim, count = at(hashes.order, position), min(LANES * hop, series.windows - low)
        _spectra(series, dim, low, hashes.width, plan, scratch)
        # Above this scale the transform's rounding would drown a window.
        most = np.float32(HASH_ERROR / (FFT_ERROR * EPS32 * at(hashes.gains, position)))
        drowned = _set_scales(series, dim * series.std.shape[1] + low, count, hop, np.float64(most), scratch)
        for tensor in range(tensors):
            for byte in range(hashes.half_bytes):
                pair = position * pairs + tensor * hashes.half_bytes + byte
                transform(scratch.spectra, hashes.filters, pair * length, plan, scratch.dots)
                for index in range(POINT):
                    vector = 2 * pair + index // LANES
                    offset = at(hashes.offsets, vector) + at(scratch.shifts, index % LANES) * at(hashes.sums, vector)
                    put(scratch.offsets, index, offset - 256 * np.floor(offset / 256))
                _quantise(hashes, scratch, byte, hop)
            for row in range(hop):
                unusable = floor(minimum(load(scales, row * LANES), splat(np.float32(0))))  # Every bit is set.
                store(folded, row * LANES, _whole_keys(folded, row) | unusable)
            _transpose(folded, hop, np.int64(LANES), scratch.by_block, np.int64(LANES), length + LANES)
            for lane in range(LANES):
                slot = ((low + lane * hop) * dims + position) * tensors + tensor
                for row in range(min(hop, count - lane * hop)):
                    put(keys, slot + row * dims * tensors, at(scratch.by_block, lane * (length + LANES) + row))
        for lane in range(LANES):
            for row in range(min(hop, count - lane * hop) if drowned >> lane & 1 else 0):
                if at(scales, row * LANES + lane) == most:
                    _hash_directly(series, hashes, position, low + lane * hop + row, scratch, keys)
