"""Where one shape gains, by the definition."""

import numpy as np

from momenti_gpu.backends.units import FARTHEST, QUIET_POWER, Gains, Scan, Terms
from momenti_gpu.problem.arrays import Array


def scan(values: Array, unit: Scan) -> Gains:
    """Compares the shape, at each length, with every window of the unit in (D, rows) values."""
    count, rooms = len(unit.starts), _rooms(unit)
    scaled = _scaled(unit, values, count + unit.lengths[-1])
    best, choices = np.zeros((2, count + -count % unit.block))
    terms, head = Terms(*(each[:, None] for each in unit.terms)), scaled[:, :count].astype(np.float64)
    sums, squares = np.zeros((2, *head.shape))
    for choice, (before, length) in enumerate(zip((0, *unit.lengths), unit.lengths, strict=False)):
        for index in range(before, length):  # The sums go on from those of the shorter length.
            step = scaled[:, index : index + count] - head
            sums += step
            squares += step * step
        shapes = unit.shapes[:, choice, :length].astype(np.float64)
        product = np.array([np.correlate(*pair)[:count] for pair in zip(scaled, shapes, strict=True)])
        product -= head * shapes.sum(axis=1, keepdims=True)  # In float32 a shape's mean is not quite 0.
        variance, level = squares / length - (sums / length) ** 2, unit.kept_level * (head + sums / length)
        power = variance + level**2
        evened = 1 / np.sqrt(np.sqrt(power + QUIET_POWER)) if unit.evens_sizes else 1
        with np.errstate(divide="ignore", invalid="ignore"):
            gain = terms.constant + terms.correlation * product / np.sqrt(variance)
            gain += evened * (terms.product * product + terms.level * level) - terms.power * evened**2 * power
        gain = np.where(variance > terms.least_variance, np.maximum(gain, terms.floor), terms.floor)
        is_whole = ~np.isnan(sums)
        whole = is_whole.sum(axis=0)
        total = gain.sum(axis=0, where=is_whole) * len(unit.dims) / np.maximum(whole, 1)
        total = unit.weights[choice] * total - unit.costs[choice]
        is_better = (total > best[:count]) & (rooms >= length) & (whole >= unit.fewest_dims)
        best[:count][is_better], choices[:count][is_better] = total[is_better], choice
    kept = best.reshape(-1, unit.block).argmax(axis=1) + np.arange(0, len(best), unit.block)
    kept = kept[best[kept] > 0]
    return Gains(kept + unit.starts.start, unit.lengths[choices[kept].astype(np.intp)], best[kept])


def _rooms(unit: Scan) -> Array:
    """Says how long a window may be, at each start."""
    starts = np.arange(unit.starts.start, unit.starts.stop)
    runs = unit.runs[np.maximum(unit.runs[:, 0].searchsorted(starts, "right") - 1, 0)]
    return np.where((runs[:, 0] <= starts) & (starts < runs[:, 1]), runs[:, 2] - starts, 0)


def _scaled(unit: Scan, values: Array, count: int) -> Array:
    """Gives (dims, count) float32 from the first start on, of (D, rows) values. Past their end it has NaN."""
    own = values[unit.dims, unit.starts.start : unit.starts.start + count]
    scaled = np.full((len(unit.dims), count), np.nan, np.float32)
    scaled[:, : own.shape[1]] = ((own - unit.terms.centre[:, None]) * unit.terms.factor[:, None]).clip(
        -FARTHEST, FARTHEST
    )
    return scaled
