"""Sets to begin from: each of some anchors in a sketch, with the windows that are most like it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from momenti_gpu.backends.members import FLAT
from momenti_gpu.backends.numpy.members import away, energies
from momenti_gpu.backends.units import QUIET_POWER
from momenti_gpu.problem.arrays import Array
from momenti_gpu.tasks.shared.chance import GOLDEN, dot, unit

from . import score
from .framing import RENT
from .job import HOST_VALUES
from .sketch import Sketch
from .source import nearest_runs, without_gaps

LENGTH_RATIO = 1.4  # Seeds are looked for at lengths that are so far apart.
ANCHOR_WORK = (2e6, 2e7)  # Anchors times windows times dimensions: this is always spent, and at most that.
ANCHORS_PER_WINDOW = (2, 6)
FEWEST_ANCHORS = 48
CACHED_VALUES = 1 << 17  # So many likenesses stay in a core's cache.
SPENT = -1e18


class Seeds(NamedTuple):
    """Those of one length."""

    length: int
    starts: Array  # They are (anchors, windows) rows: the anchor, and then its partners, the best first.
    counts: Array  # A seed is the first so many of them,
    promises: Array  # and would have about this (anchors, counts) score.


def seed_lengths(lengths: tuple[float, float]) -> list[int]:
    """Gives the lengths at which seeds are looked for."""
    steps = math.ceil(math.log(lengths[1] / lengths[0], LENGTH_RATIO))
    return sorted({round(length) for length in np.geomspace(*lengths, steps + 1)})


def find_seeds(sketch: Sketch, length: int, free: Array) -> Seeds | None:
    """Compares anchors with all windows, in the free dimensions. Returns None where there is no room for a set."""
    job, level, dims = sketch.job, sketch.level_of(length), np.flatnonzero(free)
    points, pooling = max(3, round(length / 2**level)), sketch.pooling(level)
    if points >= pooling.points[-1]:
        return None
    step = max(1, points // 16)
    windows = sliding_window_view(sketch.values(level)[dims], points, axis=1)[:, ::step]
    starts = pooling.first_rows(np.arange(windows.shape[1]) * step)
    owners = sketch.stretches.searchsorted(starts, "right") - 1
    means = np.einsum("dwt->dw", windows) / np.float32(points)
    shapes = without_gaps(windows - means[..., None])
    sizes = np.sqrt(dot(shapes, shapes) / points)
    sizes *= sizes**2 > score.least_variance(sketch)[dims, None] + FLAT * means**2
    sizes *= starts + length <= sketch.stretches[owners + 1]
    runs = nearest_runs(sketch.runs, middles := starts + (step << level) // 2)
    sizes *= np.abs(middles.clip(runs[:, 0], runs[:, 1] - 1) - middles) <= (step << level) // 2
    shapes /= np.where(sizes > 0, sizes * np.float32(points**0.5), np.float32(np.inf))[..., None]
    if not sizes.any():
        return None
    values = score.outline_values(length, score.settings(sketch, level)["memory"][dims])
    block = max(1, points // step // 4)
    apart = max(1, round(int(job.exclusion_for(length)) / (block * step << level)))
    # Where a window holds under about two independent values, all are slopes, and only their changes tell them apart.
    lag = max(1, points // 10)
    compared = [
        _by_phase(own if count > score.EMPHASIS else unit(own[:, lag:] - own[:, :-lag]), block)
        for own, count in zip(shapes, values, strict=True)
    ]
    anchors, ranked = _anchors(sketch, sizes, len(starts) * step / points), []
    for some in np.array_split(anchors, -(-len(anchors) // max(8, CACHED_VALUES // len(starts)))):
        sketch.signal.check()
        ranked.append(
            _partners(sketch, compared, 4 + values[:, None] * np.sqrt(sizes[:, some]), some, block, apart, owners)
        )
    partners = np.concatenate(ranked)[:, : job.size or max(2, sketch.rows // length)]
    if partners.shape[1] < (fewest := job.size or max(2, sketch.min_recordings)):
        return None
    # The first few are read, and then a few that each stand for those before.
    most = partners.shape[1]
    ranks = np.unique(
        [*range(min(8, most)), fewest - 1, *(np.geomspace(min(8, most), most, 6).round().astype(int) - 1)]
    )
    pieces = min(len(anchors), -(-len(anchors) * len(ranks) * points * len(dims) // HOST_VALUES))
    promises = np.concatenate([
        _promises(sketch, length, level, dims, shapes[:, some], sizes[:, some], np.nan_to_num(means[:, some]), ranks)
        for some in np.array_split(partners[:, ranks], pieces)
    ])  # fmt: skip
    promises[(partners[:, ranks[1:]] < 0) | (ranks[1:] + 1 < fewest)] = SPENT
    return Seeds(length, starts[partners].clip(0, sketch.rows - length), ranks[1:] + 1, promises)


def _anchors(sketch: Sketch, sizes: Array, lengths: float) -> Array:
    """Spreads them over the (dims, windows), more densely where these are larger. Those are so many lengths long."""
    usual, most = (work / sizes.size for work in ANCHOR_WORK)
    fewest = min(ANCHORS_PER_WINDOW[0] * lengths, most) if sketch.is_whole else 0  # Else hashing finds what is rare.
    if sketch.job.has_one_length and usual >= sizes.shape[1]:
        return np.flatnonzero(sizes.any(axis=0))
    count = math.ceil(min(max(usual, fewest, FEWEST_ANCHORS), ANCHORS_PER_WINDOW[1] * lengths))
    shares = (np.arange(count) + (np.arange(count) + sketch.job.seed % 2**20 + 1) * GOLDEN % 1) / count
    summed = np.cumsum(sizes.sum(axis=0), dtype=np.float64)
    return np.unique(summed.searchsorted(shares * summed[-1]).clip(0, len(summed) - 1))


def _by_phase(shapes: Array, block: int) -> Array:
    """Lists the first window of each block, then the second of each, and so on. NumPy is slow along a short axis."""
    ordered = np.zeros((block, -(-len(shapes) // block), shapes.shape[1]), np.float32)
    for phase, own in enumerate(ordered):
        own[: len(shapes[phase::block])] = shapes[phase::block]
    return ordered.reshape(-1, shapes.shape[1])


def _partners(
    sketch: Sketch, shapes: list[Array], weights: Array, anchors: Array, block: int, apart: int, owners: Array
) -> Array:
    """Ranks the windows that are more like each anchor than any within `apart` blocks. -1 fills up the rows.

    The shapes are as `_by_phase` orders them.
    """
    blocks, rows = len(shapes[0]) // block, np.arange(len(anchors))
    places, likeness = anchors % block * blocks + anchors // block, np.zeros((len(anchors), blocks * block), np.float32)
    for own, weight in zip(shapes, weights.astype(np.float32), strict=True):
        alike = own[places] @ own.T
        alike += np.abs(alike)  # This is twice the positive part, and quicker than a maximum.
        for _ in range(3):  # Only a close match counts for much.
            alike *= alike
        alike *= weight[:, None]
        likeness += alike
    likeness[rows, places] = np.inf
    phases = likeness.reshape(len(anchors), block, blocks)
    best, within = phases[:, 0].copy(), np.zeros((len(anchors), blocks), np.uint8)
    for index in range(1, block):
        np.maximum(within, (phases[:, index] > best) * np.uint8(index), out=within)
        np.maximum(best, phases[:, index], out=best)
    is_peak = np.ones(best.shape, bool)
    for shift in range(1, min(apart + 1, blocks)):
        rises = best[:, shift:] > best[:, :-shift]
        is_peak[:, shift:] &= rises
        is_peak[:, :-shift] &= ~rises
    best *= is_peak
    order = np.argsort(-best, axis=1)[:, : max(2, blocks // (apart + 1) + 1)]
    flat = order + blocks * rows[:, None]
    ranked = np.where(best.take(flat) > 0, order * block + within.take(flat), -1)
    if sketch.job.min_recordings > 1:  # Only the best in each recording counts.
        for row in ranked:
            firsts = row[np.sort(np.unique(sketch.recordings[owners[row[row >= 0]]], return_index=True)[1])]
            row[: len(firsts)], row[len(firsts) :] = firsts, -1
    return ranked


def _promises(
    sketch: Sketch, length: int, level: int, dims: Array, shapes: Array, sizes: Array, means: Array, ranks: Array
) -> Array:
    """Estimates the score from how each partner matches its anchor. The arrays begin with (dims, anchors, ranks)."""
    alike, changes = dot(shapes[:, :, 1:], shapes[:, :, :1]).clip(0, 1), np.diff(shapes)
    levels = means * score.kept_level(sketch)
    evening = (sizes**2 + levels**2 + QUIET_POWER) ** (-0.25 * sketch.job.normalize)
    sizes, levels = sizes * evening, levels * evening
    powers = sizes**2 + levels**2
    power, shared = (powers[..., 1:] + powers[..., :1]) / 2, alike * sizes[..., 1:] * sizes[..., :1]
    level_product = levels[..., 1:] * levels[..., :1]
    left = power - shared - level_product + score.OUTLINE_NOISE * evening[..., 1:] * evening[..., :1]
    scatter = left.clip(score.LEAST_SCATTER, 1)
    (energy, central, straight), points = energies(shapes[:, :, 0]), shapes.shape[-1]
    values = score.outline_values(length, score.settings(sketch, level)["memory"][dims, None])
    values = (values * score.fullness(away(shapes[:, :, 0]), energy / points, points))[..., None]
    values = (
        values
        * alike ** score.sharpness(sketch.job.dims)
        * shared
        / (shared + score.LEVEL_PENALTY * (np.abs(level_product) + 0.01))
    )
    outline = values / 2 * np.maximum(power - left / scatter - np.log(scatter), 0)

    roughness, changes = np.sqrt(dot(changes[:, :, 0], changes[:, :, 0])), unit(changes)
    fine, peaks = dot(changes[:, :, 1:], changes[:, :, :1]).clip(0, 1), np.square(changes[:, :, 0])
    if not sketch.job.normalize:
        fine *= (1 - left / (sizes[..., :1] ** 2 + left)) ** 4
    values = np.minimum(shapes.shape[-1] * roughness / 2, 3 / (dot(peaks, peaks) + 1e-9))
    detail = values[..., None] * fine**2 * -np.log(1.02 - fine)

    toll = np.minimum(score.OUTLINE_TOLL / len(dims) ** 0.5, score.TOLL_SHARE * outline)
    nats = np.maximum(outline + score.DETAIL_IN_OUTLINE * detail - toll, detail)
    nats *= score.frames_event(energy, central, straight)[..., None]
    nats, counts = np.cumsum(nats * np.diff(ranks), axis=-1), ranks[1:] + 1
    padded = np.full((*nats.shape[1:], sketch.job.dims), -1.0)
    padded[..., dims] = np.moveaxis(nats, 0, -1)
    saved = (padded * score.chosen_dims(sketch, padded, counts[:, None], level)).sum(axis=-1)
    saved -= counts * (1 + score.place_cost(sketch.rows, counts, length))
    return saved * score.wholeness(sketch, saved, counts)


def best_seeds(sketch: Sketch, seeds: list[Seeds], rent: Array, count: int, by_member: bool) -> list[Array]:
    """Takes the so many best under this rent, at different lengths: by their whole score, or that of one member."""
    finest, taken, gains = sketch.background.level, list[Array](), []
    for own in seeds:
        counts = np.append(1, own.counts)
        starts = own.starts[:, counts - 1] >> finest
        paid = np.cumsum((rent[starts + (own.length >> finest)] - rent[starts]) * np.diff(counts, prepend=0), axis=1)
        gains.append(np.where(own.promises > SPENT, (own.promises - RENT * paid[:, 1:]) / own.counts**by_member, SPENT))
    while len(taken) < count and (left := [index for index, own in enumerate(gains) if own.max() > SPENT]):
        for index in sorted(left, key=lambda index: -gains[index].max())[: count - len(taken)]:
            own, (anchor, column) = seeds[index], np.unravel_index(gains[index].argmax(), gains[index].shape)
            starts = own.starts[anchor, : own.counts[column]]
            is_same = np.abs(own.starts[:, :3, None] - starts[:3]).min(axis=(1, 2)) < own.length / 4
            own.promises[is_same] = gains[index][is_same] = SPENT
            taken.append(starts[:, None] + (0, own.length))
    return taken


def folded(sketch: Sketch, length: int) -> list[Array]:
    """Gives the windows that follow one another, at two phases. A faint cycle shows only in all of them together."""
    starts = [np.arange(first, sketch.rows - length + 1, sketch.job.window) for first in (0, length // 2)]
    return [sketch.inside(each[:, None] + (0, length), 0) for each in starts]
