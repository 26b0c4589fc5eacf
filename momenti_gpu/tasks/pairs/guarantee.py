"""The chance that one round finds a pair. docs/guarantee.md has the proof."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from momenti_gpu.backends.lattice import PROJECTION_ERROR
from momenti_gpu.backends.units import Plan, quorum_share
from momenti_gpu.problem.arrays import Array

GRID = 96
GRID_MARGIN = 1 + 2e-4  # This covers the majorant's peak falling between two grid points.
MOST_SPLIT = 32  # Up to so many dimensions have their splits tried one by one.
CELLS_EACH, MOST_CELLS = 128, 768  # Their distance is cut into so many. Each dimension is given one cell too many.
# Eight coordinates share a cell of the lattice at least as often as they would share eight bytes at this share of their
# distance. `python -m bench lattice` shows that between these ratios; docs/guarantee.md proves it outside them.
SAMPLED_RATIOS = (1e-3, 0.8)
_LATTICE_SHARES = {
    0.0: 0.716, 0.02: 0.72, 0.05: 0.733, 0.1: 0.759, 0.15: 0.789, 0.2: 0.821, 0.25: 0.854, 0.3: 0.886, 0.35: 0.911,
    0.4: 0.931, 0.5: 0.958, 0.6: 0.973, 0.8: 1.0,
}  # fmt: skip
_erf = np.frompyfunc(math.erf, 1, 1)


def byte_match(ratio: Any) -> Array:
    """Gives P: the chance that two windows share a byte, at this distance over the bucket width."""
    s = 1 / np.clip(ratio, 1e-12, 1e12)
    return np.asarray(_erf(s / math.sqrt(2)), float) + math.sqrt(2 / math.pi) / s * np.expm1(-s * s / 2)


def as_bytes(ratio: Array) -> Array:
    """Returns the ratio at which plain bytes match no more often than the lattice's do at this one."""
    return ratio * np.interp(ratio, list(_LATTICE_SHARES), list(_LATTICE_SHARES.values()))


def lattice_match(ratio: Array, rounding: float = 0.0) -> Array:
    """Gives P for the lattice: the eighth root of the chance that two windows share its point.

    Errors of `rounding` widths move no projection out of its cell, if it lies in the cell shrunk by four times that.
    """
    shrunk = max(1 - 4 * rounding, 1e-9)
    return shrunk * byte_match(as_bytes(ratio / shrunk))


def agreement(byte: Array, key_bytes: Any, tensoring: Any) -> Array:
    """Gives π: the chance that some left half and some right half match."""
    return (1 - (1 - byte ** (key_bytes // 2)) ** tensoring) ** 2


def at_least(quorum: int, trials: int, chance: Any) -> Array:
    """Gives Pr[Binomial(trials, chance) ≥ quorum]."""
    chance = np.clip(chance, 1e-300, 1 - 1e-16)
    hits = np.arange(quorum, trials + 1).reshape(-1, *[1] * np.ndim(chance))
    ways = np.reshape([math.log(math.comb(trials, count)) for count in range(quorum, trials + 1)], hits.shape)
    return np.minimum(np.exp(ways + hits * np.log(chance) + (trials - hits) * np.log1p(-chance)).sum(axis=0), 1)


def subset_sizes(quorum: int, n_dims: int) -> list[int]:
    """Returns the values of j that are tried. Each gives a valid bound, so any selection does."""
    sizes = {*range(quorum, quorum + 5), *(round(quorum * 1.5**power) for power in range(16)), n_dims}
    return sorted(size for size in sizes if quorum <= size <= n_dims)


@lru_cache(maxsize=1 << 14)
def round_success(plan: Plan, n_dims: int, distance: float, rounding: float = 0.0) -> float:
    """Gives s: the least chance to find a pair within this distance, however that is split over its dimensions.

    `rounding` is the error of a dot product, in widths.
    """
    if plan.quorum > n_dims or not math.isfinite(distance):
        return 0.0
    least, outlier = 1.0, distance * quorum_share(plan.quorum, n_dims) / plan.quorum
    for fewest, most in _outlier_counts(plan.quorum, n_dims):
        if (rest := distance - fewest * outlier) < 0:
            break
        mean, best = max(rest / (n_dims - fewest) / plan.width, 1e-12), 0.0
        for bound in _bounds(plan, n_dims - most, mean, rounding):
            if (best := max(best, bound)) >= least:
                break
        least = min(least, best)
    return least


def _bounds(plan: Plan, size: int, mean: float, rounding: float) -> Iterator[float]:
    """Yields valid values of S, for so many dimensions whose mean distance is at most this many widths."""
    yield _quorum_chance(plan, size, mean, rounding)
    if plan.quorum < (tried := min(size, MOST_SPLIT)):
        yield _worst_split(plan, tried, tried * mean, rounding)
    for fewer in reversed(subset_sizes(plan.quorum, size)[:-1]):
        yield _quorum_chance(plan, fewer, mean, rounding)


def _outlier_counts(quorum: int, n_dims: int) -> Iterator[tuple[int, int]]:
    """Ranges for the number of a pair's dimensions that are too far for their agreement to count."""
    fewest, last = 0, n_dims - quorum if quorum_share(quorum, n_dims) < 1 else 0
    while fewest <= last:
        yield fewest, min(fewest + fewest // 4, last)
        fewest += fewest // 4 + 1


def _agreement_at(plan: Plan, ratios: Array, rounding: float) -> Array:
    """Gives π at these distances, in widths."""
    byte = lattice_match(ratios, rounding + PROJECTION_ERROR) if plan.lattice else byte_match(ratios) - 2 * rounding
    return agreement(np.maximum(byte, 0), plan.key_bytes, plan.tensoring)


def _quorum_chance(plan: Plan, size: int, mean: float, rounding: float) -> float:
    """Gives s_j for so many dimensions, whose mean distance is at most this many widths."""

    def surprise(ratios: Array) -> Array:
        with np.errstate(divide="ignore"):
            return -np.log(_agreement_at(plan, ratios, rounding))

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


def _worst_split(plan: Plan, size: int, total: float, rounding: float) -> float:
    """Gives V_j(t) for so many dimensions, whose distances sum to at most this many widths."""
    cells = min(CELLS_EACH * size, MOST_CELLS)
    cell = 2 ** (math.floor(2 * math.log2(total) + 1) / 2) / cells  # Nearby distances share their tables.
    spent = min(int(total / cell), cells - 1)
    first, second = (
        _tails(plan._replace(width=1.0), part, cell, cells, rounding) for part in (size // 2, size - size // 2)
    )
    return float((first[:, : spent + 1] * _rises(second)[:, spent::-1]).sum(axis=0).min())


@lru_cache(maxsize=64)
def _tails(plan: Plan, size: int, cell: float, cells: int, rounding: float) -> Array:
    """Gives V_j(c, n): the least chance that c of so many dimensions agree, if their distances fill n whole cells."""
    tails = np.zeros((plan.quorum + 1, cells))
    tails[0] = 1
    if size == 1:
        tails[1] = _agreement_at(plan, cell * np.arange(1, cells + 1), rounding)
        return tails
    first, second = (_tails(plan, part, cell, cells, rounding) for part in (size // 2, size - size // 2))
    second = np.pad(second, ((0, 0), (cells - 1, 0)), constant_values=1)  # No split leaves it fewer than 0 cells.
    for count in range(1, min(plan.quorum, size) + 1):
        rises = sliding_window_view(_rises(second[: count + 1]), cells, axis=1)[:, ::-1]  # [k, first's cells, n]
        tails[count] = 1
        for low in range(0, cells if size % 2 else cells // 2, CELLS_EACH):  # Of equal parts, the first takes less.
            chances = np.einsum(
                "ka,kan->an", first[: count + 1, low : low + CELLS_EACH], rises[:, low : low + CELLS_EACH, low:]
            )
            np.minimum(tails[count, low:], chances.min(axis=0), out=tails[count, low:])
    return tails


def _rises(tails: Array) -> Array:
    """Says what the k-th agreement elsewhere adds to the chance of reaching the last count of these tails."""
    return np.diff(tails[::-1], axis=0, prepend=0)
