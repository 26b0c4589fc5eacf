"""Batched overlap-save dot products, and the half keys."""

from typing import Any

import numpy as np

from momenti_gpu.backends.draws import block_length, draw
from momenti_gpu.backends.rounding import EPS32, FFT_ERROR, HASH_ERROR
from momenti_gpu.backends.units import Round
from momenti_gpu.problem.job import Job

from . import device
from .device import BLOCK, DeviceArray
from .windows import DOUBLE, Windows

BATCH_POINTS = 1 << 22
POINT_BYTES = 40  # spectra, products, folded bytes, and cuFFT's work area
DIRECT_LAUNCHES = 16  # were every window multiplied out, a launch would take this many budgets


def _items(job: Job) -> int:
    """Blocks times dimensions."""
    return -(-job.windows // (block_length(job) - job.window + 1)) * job.dims


def batch_rows(job: Job, points: float) -> int:
    """The same for a whole search, so that cuFFT needs one plan."""
    return max(1, min(_items(job), int(min(points, BATCH_POINTS)) // block_length(job)))


def half_keys(windows: Windows, unit: Round, points: int) -> DeviceArray:
    """(windows, D, m) uint32 with dimensions in the round's order, and the left half in the low bits."""
    job, launcher, plan = windows.job, windows.launcher, unit.plan
    length, pairs = block_length(job), plan.tensoring * plan.key_bytes // 2
    rows = batch_rows(job, min(points, DIRECT_LAUNCHES * launcher.budget / (DOUBLE * job.window)))
    draws = [draw(job, unit, dim) for dim in unit.order]
    hashes = {
        "order": device.upload(unit.order, np.int32),
        "filters": device.upload([each.filters(length) for each in draws], np.complex64),
        "vectors": device.upload([each.vectors for each in draws], np.float64),
        "offsets": device.upload([each.offsets for each in draws], np.float64),
        "sums": device.upload([each.vectors.sum(axis=-1) for each in draws], np.float64),
        "trusted": device.upload([HASH_ERROR / (FFT_ERROR * EPS32 * each.gain) for each in draws], np.float32),
        "width": plan.width, "length": length, "half_bytes": plan.key_bytes // 2, "tensors": plan.tensoring,
    }  # fmt: skip
    batch: dict[str, Any] = {
        "centres": device.empty(rows, np.float64),
        "gains": device.empty(rows, launcher.value_type),
        "norms": device.empty(rows, np.float32),
    }
    spectra, dots = device.zeros((rows, length), np.complex64), device.zeros((rows, length), np.complex64)
    folded = device.empty((rows, length), np.uint64)
    keys = device.empty((job.windows, job.dims, plan.tensoring), np.uint32)
    for first in range(0, _items(job), rows):
        count = min(rows, _items(job) - first)
        batch |= {"first_item": first, "items": count}
        common = {"hashes": hashes, "batch": batch}
        launcher.launch("hashing.cut_blocks", count * BLOCK, series=windows.series, blocks=spectra, **common)
        spectra = device.transform(spectra)
        for pair in range(pairs):
            launcher.launch(
                "hashing.multiply_spectra", count * length, dims=job.dims, pair=pair, spectra=spectra, products=dots,
                **common,
            )  # fmt: skip
            dots = device.transform(dots, inverse=True)
            launcher.launch(
                "hashing.quantise", count * length, 1000 * rows * length, series=windows.series, pair=pair, dots=dots,
                folded=folded, keys=keys, **common,
            )  # fmt: skip
    return keys
