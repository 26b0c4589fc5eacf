"""Distance profiles, in time close to linear.

The naive loop is

    for each query, start and dimension:
        total[query, start] += weight * |compared(window at start) - query|        # O(w)

With c the query less its mean and E a window's sum of squared deviations, the squared distance is

    2w - 2 (window . c) sqrt(w / E)                                       normalised
    E + |c|² - 2 (window . c) + w (the difference of their means)²        otherwise

and one overlap-save FFT in float64 gives `window . c` for every start. Where its rounding could move a distance by
more than the unit's tolerance (a near copy, or a quiet window beside a spike), the definition is used instead.

A thread takes a slab of starts: `cut_rows` reads the values, the library transforms, `add_distances` reads the
products and the values, and `closest_of_blocks` reads the totals.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.cpu.jit.compiler import helper, kernel
from momenti_gpu.backends.cpu.jit.records import by_reference
from momenti_gpu.backends.cpu.jit.simd import LANES, at, keep_first, load, put, splat, total
from momenti_gpu.backends.cpu.jit.workers import Workers, spans
from momenti_gpu.backends.cpu.windows import Prepared, compared, moments, padded
from momenti_gpu.backends.rounding import EPS64, FFT_ERROR, moments_error
from momenti_gpu.backends.units import Match, Matches, make_matches
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job

LONG_QUERY = 1000  # A shorter one is soon compared by the definition, around a spike.
SPIKE, MOST_SPIKES = 100, 16  # A row's norm is spoilt if it is so many times the usual, by at most so many values.
SLAB_CELLS = 1 << 16  # A thread takes so many queries times starts at once.


@by_reference
class Query(NamedTuple):
    """One dimension of one query."""

    values: Array  # They are as compared, and padded with zeros to whole vectors.
    first: float
    shift: float  # This is its mean less its first value.
    energy: float  # This is its sum of squared deviations.
    tolerance: float
    weight: float


@by_reference
class Products(NamedTuple):
    """Of one query with a slab of windows: row i holds those from start low + i * hop."""

    rows: Array
    norms: Array  # The transform's error grows with the norm of each row's centred values.
    hop: int
    sum_error: float  # rounding.moments_error explains it.


def _row_length(job: Job) -> int:
    """Returns the size of a transform."""
    return 1 << max(8, min(4 * job.window, job.rows).bit_length())


def thread_bytes(job: Job) -> int:
    """Says what a thread holds for its slab."""
    return 96 * (SLAB_CELLS + 2 * _row_length(job))


def profiles(job: Job, series: Prepared, unit: Match, workers: Workers) -> Matches:
    """Runs one batch."""
    length, window = _row_length(job), job.window
    shifted = unit.queries - unit.queries[..., :1]
    shifts = shifted.mean(axis=-1)
    centred = shifted - shifts[..., None]
    filters, energies = np.fft.rfft(centred, length).conj(), np.square(centred).sum(axis=-1)
    values = np.pad(np.ascontiguousarray(unit.queries), ((0, 0), (0, 0), (0, padded(window) - window)))
    hop = length - window + 1

    def run_slab(worker: int, span: tuple[int, int]) -> Matches:
        low, count = span[0], span[1] - span[0]
        totals, scratch = np.zeros((len(values), count)), np.empty(padded(window))
        rows, norms, stats = np.empty((-(-count // hop), length)), np.empty(-(-count // hop)), np.empty((2, count))
        for dim in np.flatnonzero(unit.weights.any(axis=0)).tolist():
            cut_rows(series, dim, low, hop, rows, norms, stats)
            spikes = _take_out_spikes(rows, norms) if window > LONG_QUERY else []
            spectra = np.fft.rfft(rows)
            for index in np.flatnonzero(unit.weights[:, dim]):
                own, weights = values[index, dim], unit.weights[index].astype(np.float64)
                products = Products(np.fft.irfft(spectra * filters[index, dim]), norms, hop, moments_error(window))
                for row, place, size in spikes:
                    first = max(0, place - window + 1)
                    products.rows[row, first : place + 1] += size * centred[index, dim, place - first :: -1]
                query = Query(
                    own, own[0], shifts[index, dim], energies[index, dim], unit.tolerance / weights.sum(), weights[dim]
                )
                add_distances(series, dim, low, query, products, stats, scratch, totals[index], workers.halt)
        best, found = np.empty(-(-count // unit.block), np.int64), []
        for each in totals:
            kept = best[: closest_of_blocks(each, unit.block, unit.bound, best)]
            found.append(make_matches(each[kept], low + kept))
        return Matches(tuple(found), totals[:, replace(unit, starts=range(*span)).sampled].copy())

    slab = -(-max(SLAB_CELLS // len(values), hop) // unit.block) * unit.block
    slabs = workers.map(run_slab, spans(unit.starts.start, unit.starts.stop, slab))
    found = tuple(np.concatenate(each) for each in zip(*(part.found for part in slabs), strict=True))
    return Matches(found, np.hstack([part.sample for part in slabs]))


def _take_out_spikes(rows: Array, norms: Array) -> list[tuple[int, int, float]]:
    """Removes the few values that would spoil the rounding of a whole transform: their products are added apart."""
    spikes = []
    for row, values in enumerate(rows):
        sample = values[: 1024 * 8 : 8]
        if norms[row] > SPIKE * np.ptp(np.quantile(sample, (0.1, 0.9))) * math.sqrt(len(values)) > 0:
            places = np.flatnonzero(np.abs(values) > norms[row] / MOST_SPIKES)
            if len(places) <= MOST_SPIKES:
                centre = np.median(sample)  # A query's mean is 0, so no level changes a product.
                spikes += [(row, place, values[place] - centre) for place in places.tolist()]
                values[places] = centre
                values[: 1 + np.flatnonzero(values)[-1]] -= centre
                norms[row] = np.linalg.norm(values)
    return spikes


@kernel
def cut_rows(series: Prepared, dim: int, low: int, hop: int, rows: Array, norms: Array, stats: Array) -> None:
    """Fills each row with centred values, where a gap takes the centre, and `stats` with the windows' moments."""
    values, length = series.values, rows.shape[1]
    moments(values, dim * values.shape[1] + low, stats.shape[1], series.window, stats)
    for row in range(len(rows)):
        first = low + row * hop
        origin, count = dim * values.shape[1] + first, min(length, series.windows + series.window - 1 - first)
        sums, present = 0.0, 0
        for index in range(origin, origin + count):
            if not math.isnan(at(values, index)):
                sums += at(values, index)
                present += 1
        centre, squares = sums / max(present, 1), 0.0
        for index in range(length):
            value = at(values, origin + index) - centre if index < count else 0.0
            value = 0.0 if math.isnan(value) else value
            put(rows, row * length + index, value)
            squares += value * value
        put(norms, row, math.sqrt(squares))


@helper
def _by_definition(series: Prepared, dim: int, start: int, query: Array, scratch: Array) -> float:
    """Returns the distance from a usable window to a query."""
    origin, squares = dim * series.values.shape[1] + start, splat(0.0)
    if series.normalize:
        compared(series, dim, start, scratch, np.int64(0))
    for index in range(0, series.window, LANES):
        own = load(scratch, index) if series.normalize else load(series.values, origin + index)
        gap = keep_first(own - load(query, index), series.window - index)
        squares += gap * gap
    return math.sqrt(total(squares))


@kernel
def add_distances(
    series: Prepared,
    dim: int,
    low: int,
    query: Query,
    products: Products,
    stats: Array,
    scratch: Array,
    totals: Array,
    halt: Array,
) -> None:
    """Adds one dimension's distances to `totals`, and infinity where a window is unusable."""
    values, window, count = series.values, series.window, len(totals)
    origin, pivot = dim * values.shape[1] + low, window - 1
    for row in range(len(products.norms)):
        product_error = FFT_ERROR * EPS64 * at(products.norms, row) * math.sqrt(query.energy / window)
        for index in range(row * products.hop, min((row + 1) * products.hop, count)):
            pivot += window * (index > pivot)  # `moments` centred this window's sums on that value.
            if at(series.std, origin + index) == 0:
                put(totals, index, math.inf)
                continue
            first, shift, energy = at(values, origin + index), at(stats, index), at(stats, count + index)
            product = at(products.rows, row * (products.rows.shape[1] - products.hop) + index)
            off_centre = first - at(values, origin + pivot) + shift
            energy_error = products.sum_error * (energy + window * off_centre * off_centre)
            if series.normalize:
                scale = 2 * math.sqrt(window) / math.sqrt(energy)
                square, error = 2 * window - scale * product, scale * product_error + window * (energy_error / energy)
            else:
                means = first - query.first + shift - query.shift
                square = energy + query.energy - 2 * product + window * means * means
                error = 2 * product_error + energy_error + products.sum_error * query.energy
            distance = math.sqrt(max(square, 0.0))
            if not error <= query.tolerance * distance:
                if at(halt, 0):
                    return
                distance = _by_definition(series, dim, low + index, query.values, scratch)
            put(totals, index, at(totals, index) + query.weight * distance)


@kernel
def closest_of_blocks(totals: Array, block: int, bound: float, out: Array) -> int:
    """Writes the index of each block's least total, where that is finite and within the bound. Returns how many."""
    count = 0
    for low in range(0, len(totals), block):
        best, least = low, at(totals, low)
        for index in range(low + 1, min(low + block, len(totals))):
            if at(totals, index) < least:
                best, least = index, at(totals, index)
        if least <= bound and least < math.inf:
            put(out, count, best)
            count += 1
    return count
