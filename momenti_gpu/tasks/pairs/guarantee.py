"""The chance that one round finds a pair. docs/guarantee.md has the proof."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from momenti_gpu.backends.units import Plan, quorum_share
from momenti_gpu.problem.arrays import Array

GRID = 96
GRID_MARGIN = 1 + 2e-4  # covers the majorant's peak falling between two grid points
_erf = np.frompyfunc(math.erf, 1, 1)


def byte_match(ratio: Any) -> Array:
    """P: the chance that two windows share a byte, at this distance over the bucket width."""
    s = 1 / np.clip(ratio, 1e-12, 1e12)
    return np.asarray(_erf(s / math.sqrt(2)), float) + math.sqrt(2 / math.pi) / s * np.expm1(-s * s / 2)


def agreement(byte: Array, key_bytes: Any, tensoring: Any) -> Array:
    """π: the chance that some left half and some right half match."""
    return (1 - (1 - byte ** (key_bytes // 2)) ** tensoring) ** 2


def at_least(quorum: int, trials: int, chance: Any) -> Array:
    """Pr[Binomial(trials, chance) ≥ quorum]."""
    chance = np.clip(chance, 1e-300, 1 - 1e-16)
    hits = np.arange(quorum, trials + 1).reshape(-1, *[1] * np.ndim(chance))
    ways = np.reshape([math.log(math.comb(trials, count)) for count in range(quorum, trials + 1)], hits.shape)
    return np.minimum(np.exp(ways + hits * np.log(chance) + (trials - hits) * np.log1p(-chance)).sum(axis=0), 1)


def subset_sizes(quorum: int, n_dims: int) -> list[int]:
    """The values of j that are tried. Each gives a valid bound, so any selection does."""
    sizes = {*range(quorum, quorum + 5), *(round(quorum * 1.5**power) for power in range(16)), n_dims}
    return sorted(size for size in sizes if quorum <= size <= n_dims)


@lru_cache(maxsize=1 << 14)
def round_success(plan: Plan, n_dims: int, distance: float, rounding: float = 0.0) -> float:
    """s: a lower bound for any pair within this distance, however that is split over its dimensions.

    `rounding` is the error of a dot product, in widths.
    """
    if plan.quorum > n_dims or not math.isfinite(distance):
        return 0.0
    least, outlier = 1.0, distance * quorum_share(plan.quorum, n_dims) / plan.quorum
    for fewest, most in _outlier_counts(plan.quorum, n_dims):
        if (rest := distance - fewest * outlier) < 0:
            break
        mean, best = max(rest / (n_dims - fewest) / plan.width, 1e-12), 0.0
        for size in reversed(subset_sizes(plan.quorum, n_dims - most)):
            best = max(best, _quorum_chance(plan, size, mean, rounding))
            if best >= least:
                break
        least = min(least, best)
    return least


def _outlier_counts(quorum: int, n_dims: int) -> Iterator[tuple[int, int]]:
    """Ranges for the number of a pair's dimensions that are too far for their agreement to count."""
    fewest, last = 0, n_dims - quorum if quorum_share(quorum, n_dims) < 1 else 0
    while fewest <= last:
        yield fewest, min(fewest + fewest // 4, last)
        fewest += fewest // 4 + 1


def _quorum_chance(plan: Plan, size: int, mean: float, rounding: float) -> float:
    """s_j: of so many dimensions, whose mean distance is at most this many widths."""

    def surprise(ratios: Array) -> Array:
        byte = np.maximum(byte_match(ratios) - 2 * rounding, 0)
        with np.errstate(divide="ignore"):
            return -np.log(agreement(byte, plan.key_bytes, plan.tensoring))

    near = np.linspace(0, mean, GRID // 3)
    near_surprise = surprise(near)
    majorant = near_surprise[-1]
    if size > 1:
        far = np.geomspace(mean, size * mean, GRID + 8 * int(math.log(size)) ** 2)[1:, None]
        far_surprise = surprise(far)
        if not np.isfinite(far_surprise[-1, 0]):
            return 0.0
        # At one point, the least concave majorant is the highest chord across it.
        majorant = (near_surprise + (far_surprise - near_surprise) * (mean - near) / (far - near)).max()
    return float(at_least(plan.quorum, size, math.exp(-majorant * GRID_MARGIN)))
