"""Dot products by overlap-save, and the half keys made of their bytes."""

import numpy as np

from momenti_gpu.backends.draws import Draws, block_length, draw
from momenti_gpu.backends.lattice import fold_points
from momenti_gpu.backends.rounding import EPS64, FFT_ERROR, HASH_ERROR
from momenti_gpu.backends.units import FOLD_FACTOR, FOLD_MIX, UNUSABLE_KEY, Round
from momenti_gpu.problem.arrays import Array

from .windows import Windows

LONG_BLOCK = 4096  # Fewer calls matter more here than cache does.


def half_keys(windows: Windows, unit: Round) -> Array:
    """Returns (windows, D, m, 2) uint16 keys, with dimensions in the round's order."""
    job, plan = windows.job, unit.plan
    keys = np.empty((job.windows, job.dims, plan.tensoring, 2), np.uint16)
    length = max(block_length(job), min(LONG_BLOCK, 1 << job.rows.bit_length()))
    hop = length - job.window + 1
    for position, dim in enumerate(unit.order):
        draws = draw(job, unit, dim)
        filters = draws.filters(length)
        for low in range(0, job.windows, hop):
            windows.signal.check()
            starts = np.arange(low, min(low + hop, job.windows))
            dots = _dot_products(windows, dim, starts, draws, filters, plan.width)
            keys[starts, position] = keys_of(dots / plan.width + draws.offsets, plan.lattice)
        keys[windows.std[dim] == 0, position] = UNUSABLE_KEY
    return keys


def keys_of(projections: Array, lattice: bool) -> Array:
    """Turns (..., K / 2, 2) projections, in widths, into (..., 2) half keys."""
    folded = np.zeros_like(projections[..., 0, :], np.uint32)
    if lattice:
        folded[:] = fold_points(projections.reshape(*projections.shape[:-2], -1))
    else:
        for byte in np.moveaxis((np.floor(projections).astype(np.int64) & 255).astype(np.uint32), -2, 0):
            folded = folded * np.uint32(FOLD_FACTOR) + byte
    return np.minimum(folded * np.uint32(FOLD_MIX) >> 16, UNUSABLE_KEY - 1).astype(np.uint16)


def _dot_products(windows: Windows, dim: int, starts: Array, draws: Draws, filters: Array, width: float) -> Array:
    """Returns the (starts, m, K / 2, 2) products of one block."""
    job = windows.job
    block = windows.values[dim, starts[0] : starts[-1] + job.window]
    gaps = np.isnan(block)
    centre = 0.0 if gaps.all() else block[~gaps].mean()
    block = np.where(gaps, 0, block - centre)
    paired = np.fft.ifft(np.fft.fft(block, filters.shape[1]) * filters, norm="forward")[:, : len(starts)]
    dots = np.stack([paired.real.T, paired.imag.T], axis=-1).reshape(len(starts), *draws.offsets.shape)
    std = windows.std[dim, starts]
    scale = np.where(std > 0, std, np.inf) if job.normalize else np.ones(len(starts))
    dots /= scale[:, None, None, None]
    if not job.normalize:
        dots += (centre - windows.summary.centres[dim]) * draws.vectors.sum(axis=-1)
    error = FFT_ERROR * EPS64 * np.linalg.norm(block) * draws.gain
    drowned = np.flatnonzero((std > 0) & (error > HASH_ERROR * width * scale))
    for piece in windows.pieces(len(drowned)):
        compared = windows.compared(starts[drowned[piece]], slice(dim, dim + 1))[0]
        dots[drowned[piece]] = np.tensordot(compared, draws.vectors, axes=(1, 3))
    return dots
