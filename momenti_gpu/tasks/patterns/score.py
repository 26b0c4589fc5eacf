"""The score: the nats that are saved when some windows are told by one shape. docs/searches.md gives the reasons.

There are two ways of telling them, and a set takes the one that saves more. Its *outline* is told against the spread
of the whole series, so level and size count in part. Its *detail* is told against the windows' own roughness, so a
precise copy counts wherever it lies, even in a random walk.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.units import QUIET_POWER, Terms
from momenti_gpu.problem.arrays import Array
from momenti_gpu.tasks.shared.chance import dot, unit

from .source import Source

# docs/searches.md says what each of these rests on.
KEPT_LEVEL = 0.7  # An outline keeps this share of a window's mean.
EMPHASIS = 14.0  # Each independent value of an outline counts so many times.
OUTLINE_TOLL = 28.0  # Each occurrence pays so many nats for that, which is what chance gains by it,
TOLL_SHARE = 0.5  # but at most this share of its outline.
COPIES = 0.5  # A dimension's nats are divided by this power of the number of its copies.
# A set's nats count by this power of (K - 1) / K, as a small one is often a lucky part of a larger. That is likelier
# where nothing is stretched, as events then fall apart by their speed.
FEWNESS, RIGID_FEWNESS = 0.3, 1.0
OUTLINE_NOISE = 0.01  # This share of the series' variance is never explained.
LEAST_SCATTER = 0.03  # Outlines that agree more closely than this earn no more.
SHARPNESS = (4.0, 1.5, 1.0)  # An outline counts by this power of its agreement: in 1, 3, and 6 or more dimensions.
LEVEL_PENALTY = 0.3  # A shape counts half where its variance is this share of its squared level.
BREADTH = 0.6  # An outline counts by this power of the number of dimensions that it fills.
DETAIL_NOISE = 0.004  # This share of a window's variance is never explained.
DETAIL_IN_OUTLINE = 0.2  # A set that is told by its outline keeps this share of its detail.
LEAST_SHARE = 0.15  # A dimension takes part if it saves this share of what the best one does.
WHOLENESS = 0.25  # A set's nats count by this power of those of one occurrence, over
USUAL_NATS = 20.0  # so many.
TIGHTNESS = 0.7  # A further window is judged as if the members had only this share of their scatter.
LEAST_CENTRAL = 0.3  # So much of a shape's energy must lie in the middle four fifths of its window,
LEAST_BENT = 0.03  # and so much be left once the best straight line is taken out.
TINY = 1e-12


class Measure(NamedTuple):
    """What the members of a set have in common. Each field is (..., dims), and the shape has its points too."""

    nats: Array  # They are saved by all the members together.
    outline: Array  # This part of them is the outline's.
    toll: Array  # It is one number, which each member pays.
    members: Array  # So many members have no gap.
    agreement: Array  # It is the mean correlation between any two.
    shape: Array  # It is the mean outline, less the next.
    level: Array
    scatter: Array  # This much variance is left in a member's outline,
    noise: Array  # of which this much is noise.
    outline_values: Array  # An outline counts as so many independent values,
    detail_values: Array  # and the detail as so many.
    detail_noise: Array


def measure(source: Source, windows: Array, length: Array, count: float, level: int, dims: Array | slice) -> Measure:
    """Measures (..., members, dims, points) windows that stand for `count` members of (...) rows each."""
    job, background, points = source.job, source.background, windows.shape[-1]
    means = windows @ np.full(points, 1 / points, np.float32)
    centred = windows - means[..., None]
    if not (whole := means == means).all():
        means, centred = np.where(whole, means, 0), np.where(whole[..., None], centred, 0)
    variances, members = dot(centred, centred) / points, np.maximum(whole.sum(axis=-2), 2)
    variances[variances <= least_variance(source)[dims] + TINY * means**2] = 0
    counts = np.maximum(count * (whole.sum(axis=-2) > 1) * np.minimum(1.5 * whole.mean(axis=-2), 1), 1.001)
    mean_variance = variances.sum(axis=-2) / members + 1e-30
    sizes = variances if job.normalize else np.where(variances > 0, mean_variance[..., None, :], 0)
    shapes = centred / np.sqrt(np.where(sizes > 0, sizes * points, np.inf), dtype=np.float32)[..., None]
    summed = shapes.sum(axis=-3)
    agreement = (dot(summed, summed) - dot(shapes, shapes).sum(axis=-2)) / (members * (members - 1))
    rounding, levels = background.rounding_noise[dims] / 2**level, means * kept_level(source)
    detail_noise = DETAIL_NOISE + rounding / mean_variance
    if not job.normalize:  # A difference in level is then a misfit like any other.
        apart = (means - (means.sum(axis=-2) / members)[..., None, :]) * whole
        misfit = np.square(apart).sum(axis=-2) / (members - 1) / mean_variance
        agreement, detail_noise = agreement - misfit, detail_noise + misfit * points
    agreement = np.minimum(np.maximum(agreement, 0), 1)

    powers = variances + levels**2
    evening = (powers + QUIET_POWER) ** -0.25 * whole if job.normalize else whole * np.float32(1)
    shape = np.einsum("...kd,...kdt->...dt", evening / members[..., None, :].astype(np.float32), centred)
    own_level, variance = (evening * levels).sum(axis=-2) / members, dot(shape, shape) / points
    evening *= evening
    power, noise = (
        (evening * powers).sum(axis=-2) / members,
        (OUTLINE_NOISE + rounding) * evening.sum(axis=-2) / members,
    )
    left = np.maximum(power - variance - own_level**2, 0) * members / (members - 1) + noise
    scatter = np.minimum(np.maximum(left, np.maximum(LEAST_SCATTER, bool(level) * _between_points(shape))), 1)
    values = outline_values(source, length[..., None], level, dims) * agreement ** sharpness(source) * fullness(shape)
    values *= variance / (variance + LEVEL_PENALTY * (own_level**2 + noise) + 1e-30)
    within, shared = (counts - 1) * left, scatter + counts * (1 - scatter)
    between = counts * (power + noise) - within
    outline = within + between - within / scatter - between / shared - (counts - 1) * np.log(scatter) - np.log(shared)
    outline = np.maximum(values / 2 * outline, 0) * (scatter < 1)

    band_values, alike = _bands_agreement(shapes, summed, members, detail_noise)
    bands = -band_values / 2 * ((counts[..., None] - 1) * np.log1p(-alike) + np.log1p((counts[..., None] - 1) * alike))
    detail = bands.sum(axis=-1)
    is_event = frames_event(summed)
    if job.min_changes > 1:
        is_event &= np.median(np.count_nonzero(np.diff(centred), axis=-1), axis=-2) >= job.min_changes >> level
    outline, detail = outline * is_event, detail * is_event

    most = outline.max(axis=-1, keepdims=True)
    copies = np.maximum((outline > LEAST_SHARE * most) @ background.overlap(level)[dims][:, dims], 1) ** COPIES
    breadth = (outline.sum(axis=-1, keepdims=True) / (most + TINY) / copies.mean(axis=-1, keepdims=True)).clip(1, 4)
    breadth **= BREADTH
    lead = ((breadth * outline - (1 - DETAIL_IN_OUTLINE) * detail) / copies).sum(axis=-1, keepdims=True)
    toll = np.minimum(OUTLINE_TOLL, TOLL_SHARE * (breadth * outline / copies).sum(axis=-1, keepdims=True) / count)
    by_outline = lead > toll * count
    outline, share = outline * breadth * by_outline, np.where(by_outline, DETAIL_IN_OUTLINE, 1)
    return Measure(
        outline + share * detail, outline, (toll * by_outline)[..., 0], counts, agreement, shape, own_level,
        scatter, noise, values * breadth * (outline > 0), share * (band_values * alike).sum(axis=-1), detail_noise,
    )  # fmt: skip


def sharpness(source: Source) -> float:
    """Gives the power of its agreement by which an outline counts. In few dimensions, chance agrees rather well."""
    return float(np.interp(source.job.dims, (1, 3, 6), SHARPNESS))


def kept_level(source: Source) -> float:
    """Gives the share of a window's mean that its outline keeps. Rigid windows are plain shapes, as in motifs."""
    return KEPT_LEVEL * (source.job.stretch > 1) if source.job.normalize else 1.0


def least_variance(source: Source) -> Array:
    """Gives the variance that a window must exceed in each dimension, as the source scales it."""
    return np.square(np.minimum(np.array(source.job.min_std) / source.background.scale, 1e15)) + 1e-24


def outline_values(source: Source, length: Array | float, level: int, dims: Array | slice) -> Array:
    """Says as how many independent values a window counts. It has at most one for two points, and loses about one."""
    values = length / np.hypot(source.background.memory(level, kept_level(source) > 0)[dims], 2 * 2**level)
    return EMPHASIS * values * values / (values + 1)


def _between_points(shapes: Array) -> Array:
    """Gives the variance by which a perfect copy differs, merely because it begins between two points."""
    changes = shapes[..., 1:] - shapes[..., :-1]
    return dot(changes, changes) / (12 * shapes.shape[-1])


def frames_event(shapes: Array) -> Array:
    """Says which shapes of mean 0 are neither a straight line, nor mostly at an edge of their window."""
    points = shapes.shape[-1]
    middle = shapes[..., points // 10 : points - points // 10]
    return (dot(middle, middle) > LEAST_CENTRAL * dot(shapes, shapes)) & is_bent(shapes)


def is_bent(shapes: Array) -> Array:
    """Says which shapes of mean 0 are more than a straight line."""
    line = unit(np.arange(shapes.shape[-1], dtype=np.float32) - (shapes.shape[-1] - 1) / 2)
    return (shapes @ line) ** 2 < (1 - LEAST_BENT) * dot(shapes, shapes)


def fullness(shapes: Array) -> Array:
    """Gives about the share of their length in which shapes are not idle, so that idle time earns nothing."""
    points = shapes.shape[-1]
    away = np.abs(shapes - np.sort(shapes, axis=-1)[..., points // 2, None]).sum(axis=-1)
    return np.minimum(2 * away * away / (points * dot(shapes, shapes) + 1e-30), 1)


@cache
def _wavelets(points: int) -> tuple[Array, Array, Array]:
    """Gives (points, count) wavelets, the (count, bands) flags of their bands, and what each counts for in a band.

    The first is a straight line. The others are second differences, of means over 1, 2, 4 and more points.
    """
    wavelets, bands, shares, side = [np.arange(points) - (points - 1) / 2], [0], [1.0], 1
    while 3 * side <= points:
        step = max(1, side // 2)
        firsts = range((points - 3 * side) % step // 2, points - 3 * side + 1, step)
        wavelets += [np.pad(np.repeat([-1.0, 2, -1], side), (first, points - first - 3 * side)) for first in firsts]
        bands += [len(shares)] * len(firsts)
        shares.append(max(step / side / 2, 1 / len(firsts)))
        side *= 2
    flags = np.eye(len(shares), dtype=np.float32)[bands]
    return unit(np.array(wavelets)).T.astype(np.float32), flags, np.array(shares, np.float32)


def _bands_agreement(shapes: Array, summed: Array, members: Array, noise: Array) -> tuple[Array, Array]:
    """Gives the independent values of each (..., dims, bands), and the members' mean correlation there."""
    points, members = shapes.shape[-1], members[..., None]
    wavelets, flags, shares = _wavelets(points)
    sizes, common = flags.sum(axis=0), np.square(summed @ wavelets)
    total = np.square(shapes.reshape(-1, points) @ wavelets).reshape(*shapes.shape[:-1], -1).sum(axis=-3) @ flags
    shared = common @ flags
    alike = (shared - total) / (members - 1) / (total + noise[..., None] / points * sizes * members)
    # A band whose energy lies in a few wavelets, as that of a spike does, has only those few values.
    values = shares * np.minimum(sizes, 3 * shared * shared / ((common * common) @ flags + 1e-30))
    return values, np.minimum(np.maximum(alike, 0), 0.9999)


def chosen_dims(source: Source, nats: Array, count: Array | int, level: int) -> Array:
    """Says how much each dimension counts in a set with these (..., D) nats: 0, 1, or less where some are copies."""
    job, most = source.job, nats.max(axis=-1, keepdims=True)
    chosen = nats >= np.minimum(most, np.maximum(LEAST_SHARE * most, (count - 1) / 2 + 4))  # Luck saves about so many.
    if job.include or len(job.n_dims) < job.dims:
        ranked = np.where(np.isin(np.arange(job.dims), job.include), np.inf, nats)
        ranks = np.argsort(np.argsort(-ranked, axis=-1, kind="stable"), axis=-1)
        chosen = (ranks < max(job.n_dims[0], len(job.include))) | (chosen & (ranks < job.n_dims[-1]))
    return chosen / np.maximum(chosen @ source.background.overlap(level), 1) ** COPIES


def place_cost(rows: int, count: Array | int, length: Array | float) -> Array:
    """Says what it takes to tell where an occurrence is, to a sixteenth of its length, in the rows that are left."""
    return 1 + np.log1p(16 * np.maximum(rows / (count * length) - 1, 0))


def wholeness(source: Source, nats: Array, count: Array | int) -> Array:
    """Gives the factor by which a set's nats count, so that a whole event outranks its parts."""
    return (np.maximum(nats / (count - 1), 1) / USUAL_NATS) ** WHOLENESS * (1 - 1 / count) ** (
        FEWNESS if source.job.stretch > 1 else RIGID_FEWNESS
    )


def shape_terms(source: Source, weights: Array, least: float) -> Terms:
    """Gives the terms by which a window gains its weighted correlation with a shape, less `least`."""
    zero = 0 * weights
    return Terms(zero, zero + 1, least_variance(source), -least * weights, weights, zero, zero, zero, -2 * weights)


def scan_terms(source: Source, found: Measure, shares: Array, members: int, leeway: float) -> Terms:
    """Gives the terms by which a further window gains what it would add to a set. More `leeway` lets in poorer ones."""
    others, variance = np.maximum(found.members - 1, 1), dot(found.shape, found.shape) / found.shape.shape[-1]
    scatter, half = np.minimum(found.scatter * leeway * TIGHTNESS, 1), found.outline_values * shares / 2
    trust = found.members * (1 - found.scatter) / (found.scatter + found.members * (1 - found.scatter))
    constant = half * (found.noise - np.log(scatter) - (trust**2 * (variance + found.level**2) + found.noise) / scatter)
    pull, power = 2 * half / scatter * trust, half * (1 / scatter - 1)
    # The detail's nats fall with a window's misfit, as steeply as they do where the members lie.
    between = _between_points(found.shape) / (variance + 1e-30)
    misfit, room = np.maximum(1 - found.agreement, between), (members + 1) / members * leeway
    slope = found.detail_values * shares / 2 / (misfit + found.detail_noise) / room
    constant += (found.nats - found.outline) / others * shares + slope * misfit * room
    zero, floor = 0 * shares, -found.nats / others * shares
    terms = Terms(zero, zero + 1, least_variance(source), constant - 2 * slope, 2 * slope, pull * np.sqrt(variance),
                  pull * found.level, power, floor)  # fmt: skip
    if source.job.normalize:
        return terms
    # The misfit is then the plain distance. Values are taken from the shape's own level, where float32 is finest.
    slope = slope / (variance + 1e-30)
    return terms._replace(
        centre=found.level, correlation=zero, product=terms.product + 2 * slope * np.sqrt(variance),
        power=power + slope,
        constant=constant - slope * variance + (terms.level - power * found.level) * found.level,
        level=terms.level - 2 * power * found.level,
    )  # fmt: skip
