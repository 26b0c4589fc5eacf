"""Dot products by overlap-save in float32, quantised straight to half keys."""

import math
from typing import NamedTuple

import numpy as np

from ...job import Array, Job
from ..draws import block_length, draw
from ..protocol import FOLD_MIX, FOLD_STEP, UNUSABLE_KEY, Round
from ..rounding import EPS32, FFT_ERROR, HASH_ERROR
from .compiler import helper, inlined, kernel
from .simd import LANES, at, keep_first, load, narrow, put, splat, store, total, unless_nan, widen
from .windows import Prepared, compared, dot, padded
from .workers import Workers, spans

BATCH_VALUES = 1 << 16  # complex products in one transform call: half a megabyte, to stay in cache
TASK_BLOCKS = 16


class Hashes(NamedTuple):
    """A round's draws for all dimensions, indexed [position, tensor · byte, side]."""

    order: Array
    vectors: Array
    offsets: Array
    sums: Array
    gains: Array
    width: float
    half_bytes: int


def hash_windows(job: Job, series: Prepared, unit: Round, keys: Array, workers: Workers) -> None:
    """Fills `keys`, which is (windows, D, m, 2) with dimensions in the round's order."""
    from scipy import fft

    length = block_length(job)
    pairs = unit.plan.tensoring * unit.plan.key_bytes // 2
    filters = np.empty((job.dims, pairs, length), np.complex64)
    hashes = Hashes(
        np.array(unit.order), np.zeros((job.dims, pairs, 2, padded(job.window))),
        np.empty((job.dims, pairs, 2)), np.empty((job.dims, pairs, 2)), np.empty(job.dims),
        unit.plan.width, unit.plan.key_bytes // 2,
    )  # fmt: skip

    def draw_dim(worker: int, position: int) -> None:
        draws = draw(job, unit, unit.order[position])
        filters[position] = draws.filters(length)
        hashes.vectors[position, :, :, : job.window] = draws.vectors.reshape(pairs, 2, -1)
        hashes.sums[position] = hashes.vectors[position].sum(axis=-1)
        hashes.offsets[position], hashes.gains[position] = draws.offsets.reshape(pairs, 2), draws.gain

    workers.map(draw_dim, range(job.dims))
    batch = max(1, BATCH_VALUES // (pairs * length))
    scratch = [
        (
            np.empty((batch, pairs, length), np.complex64), np.empty(2 * length, np.float32),
            np.empty(2 * length, np.uint32), np.empty(padded(job.window)),
        )
        for _ in range(workers.threads)
    ]  # fmt: skip

    # An item is one block of one dimension. Dimensions vary fastest, as they do in `keys`.
    def hash_items(worker: int, span: tuple[int, int]) -> None:
        low, high = span
        buffer, *spare = scratch[worker]
        blocks, facts = np.empty((high - low, length), np.float32), np.empty((high - low, 2))
        cut_blocks(series, hashes.order, low, blocks, facts)
        spectra = fft.fft(blocks)
        for first, last in spans(0, high - low, batch):
            products = buffer[: last - first]
            multiply(
                spectra[first:last].view(np.float32),
                filters.view(np.float32),
                low + first,
                products.view(np.float32),
            )
            dots = fft.ifft(products, norm="forward", overwrite_x=True).view(np.float32)
            quantise(series, hashes, low + first, dots, facts[first:last], *spare, keys)

    items = -(-job.windows // (length - job.window + 1)) * job.dims
    most = max(batch, min(TASK_BLOCKS, 8 * BATCH_VALUES // length)) * (2 if length <= 4096 else 1)
    workers.map(hash_items, spans(0, items, max(1, min(most, items // (4 * workers.threads)))))


@kernel
def cut_blocks(series: Prepared, order: Array, first_item: int, blocks: Array, facts: Array) -> None:
    """Centres each block and scales it to norm 1. Gaps take the centre. `facts` gets centre and norm."""
    values, length = series.values, blocks.shape[1]
    zero, one = splat(0.0), splat(1.0)
    for index in range(len(blocks)):
        item = first_item + index
        low = item // len(order) * (length - series.window + 1)
        count = min(length, series.windows + series.window - 1 - low)
        origin = at(order, item % len(order)) * values.shape[1] + low
        sums = present = squares = zero
        for offset in range(0, count, LANES):
            value = widen(load(values, origin + offset))
            sums += keep_first(unless_nan(value, zero), count - offset)
            present += keep_first(unless_nan(value * zero + one, zero), count - offset)
        centre = total(sums) / max(total(present), 1.0)
        for offset in range(0, count, LANES):
            value = unless_nan(widen(load(values, origin + offset)) - splat(centre), zero)
            squares += keep_first(value * value, count - offset)
        norm = math.sqrt(total(squares))
        scale = splat(1 / norm if norm > 0 else 0.0)
        for offset in range(0, length, LANES):
            value = zero
            if offset < count:
                value = unless_nan(widen(load(values, origin + offset)) - splat(centre), zero)
            store(blocks, index * length + offset, narrow(keep_first(value, count - offset) * scale))
        put(facts, 2 * index, centre)
        put(facts, 2 * index + 1, norm)


@kernel
def multiply(spectra: Array, filters: Array, first_item: int, products: Array) -> None:
    """Complex products, on interleaved real and imaginary parts."""
    dims, pairs, floats = filters.shape
    for index in range(len(spectra)):
        for pair in range(pairs):
            left, right = index * floats, ((first_item + index) % dims * pairs + pair) * floats
            out = (index * pairs + pair) * floats
            for term in range(floats // 2):
                x, y = at(spectra, left + 2 * term), at(spectra, left + 2 * term + 1)
                u, v = at(filters, right + 2 * term), at(filters, right + 2 * term + 1)
                put(products, out + 2 * term, x * u - y * v)
                put(products, out + 2 * term + 1, x * v + y * u)


@inlined
def _half_key(folded: int) -> int:
    return min(np.uint32(np.uint32(folded) * np.uint32(FOLD_MIX)) >> np.uint32(16), UNUSABLE_KEY - 1)


@helper
def _hash_directly(
    series: Prepared, hashes: Hashes, position: int, start: int, window: Array, keys: Array
) -> None:
    compared(series, at(hashes.order, position), start, window, np.int64(0))
    _, dims, tensors, _ = keys.shape
    for half in range(2 * tensors):
        folded = 0
        for byte in range(hashes.half_bytes):
            vector = 2 * ((position * tensors + (half >> 1)) * hashes.half_bytes + byte) + (half & 1)
            level = dot(window, hashes.vectors, vector * len(window)) / hashes.width
            folded = folded * FOLD_STEP + (math.floor(level + at(hashes.offsets, vector)) & 255)
        put(keys, (start * dims + position) * 2 * tensors + half, _half_key(folded))


@kernel
def quantise(
    series: Prepared, hashes: Hashes, first_item: int, dots: Array, facts: Array, scales: Array,
    folded: Array, window: Array, keys: Array,
) -> None:  # fmt: skip
    """`dots` is (items, tensor · byte, 2 · length): left and right products, interleaved."""
    _, dims, tensors, _ = keys.shape
    pairs, floats = dots.shape[1], dots.shape[2]
    step = floats // 2 - series.window + 1
    for index in range(len(dots)):
        position, low = (first_item + index) % dims, (first_item + index) // dims * step
        dim, count = at(hashes.order, position), min(step, series.windows - low)
        origin = dim * series.std.shape[1] + low
        gain = at(facts, 2 * index + 1) / hashes.width
        # Above this scale the transform's rounding would drown the window.
        most = np.float32(HASH_ERROR / (FFT_ERROR * EPS32 * at(hashes.gains, position)))
        drowned = 0
        for row in range(count):
            std = at(series.std, origin + row)
            scale = np.float32(gain / std if series.normalize else gain)
            drowned += (scale > most) & (std > 0)
            put(scales, row, min(scale, most))
        shift = 0.0 if series.normalize else (at(facts, 2 * index) - at(series.centres, dim)) / hashes.width
        for tensor in range(tensors):
            for row in range(2 * count):
                put(folded, row, 0)
            for byte in range(hashes.half_bytes):
                pair = tensor * hashes.half_bytes + byte
                vector, source = 2 * (position * pairs + pair), (index * pairs + pair) * floats
                left = np.float32((at(hashes.offsets, vector) + shift * at(hashes.sums, vector)) % 256)
                right = np.float32(
                    (at(hashes.offsets, vector + 1) + shift * at(hashes.sums, vector + 1)) % 256
                )
                for row in range(count):
                    level = np.int32(np.floor(at(dots, source + 2 * row) * at(scales, row) + left))
                    put(folded, row, at(folded, row) * np.uint32(FOLD_STEP) + np.uint8(level))
                    level = np.int32(np.floor(at(dots, source + 2 * row + 1) * at(scales, row) + right))
                    put(folded, count + row, at(folded, count + row) * np.uint32(FOLD_STEP) + np.uint8(level))
            for row in range(count):
                usable = at(series.std, origin + row) > 0
                slot = 2 * (((low + row) * dims + position) * tensors + tensor)
                put(keys, slot, _half_key(at(folded, row)) if usable else UNUSABLE_KEY)
                put(keys, slot + 1, _half_key(at(folded, count + row)) if usable else UNUSABLE_KEY)
        if drowned:
            for row in range(count):
                if at(scales, row) == most and at(series.std, origin + row) > 0:
                    _hash_directly(series, hashes, position, low + row, window, keys)
