"""How a core's means become bytes. Every backend that bounds blocks uses these numbers.

The means are scaled by `zoom`, folded back and forth into the range of a byte, and rounded. Folding never moves two
points further apart, so the distance between bytes is still a lower bound, whatever the size of the values.
"""

from typing import NamedTuple

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job

from .protocol import Summary
from .rounding import core_error
from .units import Blocks

LARGEST_BYTE = 90  # Two products of a byte with a byte plus this fit 15 bits.
UNIT_NORM = 180.0  # Half of the squared distance between two vectors of this norm fits 16 bits.
TIGHT_AT_BYTE_UNITS = 30.0  # Unnormalised, `Blocks.tight_at` is so many byte units.
FOLDED_ENERGY = 45_000.0  # The squares of the folds sum to about this, so that unrelated cores are far apart.
LEADING_STRIDES = 4  # So many come before the first later window, and only begin a line.
SPAN_STARTS = 1024  # So many later cores share one running sum, unless the window is longer.


class Coding(NamedTuple):
    """One shape of blocks, as kernels read it."""

    pool: int
    means: int
    stride: int
    rows: int
    zoom: float  # A norm of 1 or, unnormalised, a value of 1 is so many byte units.
    unit: float  # One byte unit stands for this distance.
    tight_at: float  # It is counted in byte units.
    rounding: float  # Making bytes moves a core by at most so many byte units.
    folds: Array  # Each byte runs so far either side of 0.


def make_coding(job: Job, summary: Summary, blocks: Blocks) -> Coding:
    """Works out the scales and folds of this shape for this series."""
    folds = np.full(blocks.means, float(LARGEST_BYTE))
    if job.normalize:
        zoom, unit = UNIT_NORM, job.window**0.5 / UNIT_NORM
    else:
        # Below this float64 could not hold the means to within a hundredth of a byte unit.
        unit = max(blocks.tight_at / TIGHT_AT_BYTE_UNITS, 1e-13 * summary.span * job.window**1.5)
        zoom = 1 / unit
        # Unequal folds keep two flat windows at different levels from meeting again.
        folds = np.minimum(
            folds, (FOLDED_ENERGY / blocks.means) ** 0.5 * (0.85 + 0.3 * (np.arange(len(folds)) * 0.618 % 1))
        )
    rounding = blocks.means**0.5 / 2 + 0.02 + UNIT_NORM * core_error(job.window)
    return Coding(*blocks[:3], blocks.rows(job.window), zoom, unit, max(blocks.tight_at / unit, 1.0), rounding, folds)


def tile_starts(job: Job, coding: Coding, rows: range, partners: range) -> tuple[range, range]:
    """Says where the cores of these earlier windows begin, and the strides of their partners among these later ones."""
    own = range(rows.start + coding.rows - 1, rows.stop + coding.rows - 1, coding.rows)
    end = min(partners.stop, job.windows) + coding.rows
    return own, range(partners.start - LEADING_STRIDES * coding.stride, end, coding.stride)


def trial_starts(coding: Coding, a: Array, b: Array) -> tuple[Array, Array]:
    """Does the same for blocks that hold these windows. Each stride comes after another, which only begins its line."""
    strides = np.column_stack([b - coding.stride, b]).ravel() + coding.rows // 2
    return a + coding.rows // 2, np.concatenate([np.full(LEADING_STRIDES, -coding.stride), strides])
