"""The score: the nats that are saved when some windows are told by one shape. docs/searches.md gives the reasons.

There are two ways of telling them, and a set takes the one that saves more. Its *outline* is told against the spread
of the whole series, so level and size count in part. Its *detail* is told against the windows' own roughness, so a
precise copy counts wherever it lies, even in a random walk.
"""

import math
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from momenti_gpu.backends.members import wavelets
from momenti_gpu.backends.units import Terms
from momenti_gpu.problem.arrays import Array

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


SETTING = np.dtype([
    ("least_variance", "f8"),  # A window must exceed this, as the source scales it.
    ("rounding", "f8"),  # The rounding of the values adds so much.
    ("memory", "f8"),  # So many rows make an independent value.
])  # fmt: skip
MEASURE = np.dtype([
    ("nats", "f8"),  # They are saved by all the members together.
    ("outline", "f8"),  # This part of them is the outline's.
    ("members", "f8"),  # So many members have no gap.
    ("agreement", "f8"),  # It is the mean correlation between any two.
    ("level", "f8"),  # The mean outline has this level,
    ("variance", "f8"),  # and this variance.
    ("between", "f8"),  # A perfect copy differs by this much, merely because it begins between two points.
    ("scatter", "f8"),  # This much variance is left in a member's outline,
    ("noise", "f8"),  # of which this much is noise.
    ("outline_values", "f8"),  # An outline counts as so many independent values,
    ("detail_values", "f8"),  # and the detail as so many.
    ("detail_noise", "f8"),
    ("copies", "f8"),  # The outline is divided by this, for the other dimensions that show the same.
])  # fmt: skip
Row: TypeAlias = Any  # It is one item of an array with named fields.


class Measure(NamedTuple):
    """What the members of some sets have in common."""

    each: Array  # It is (sets, dims) `MEASURE`.
    shape: Array  # It is the (sets, dims, points) mean outline, less its level.
    toll: Array  # Each member of a set pays so many nats.


class Sizes(NamedTuple):
    """What is the same in all the sets that are measured together."""

    members: int  # They stand for so many members,
    read: int  # of which so many were read,
    points: int  # at so many points.
    is_pooled: bool
    normalize: bool
    sharpness: float


def measure(source: Source, windows: Array, lengths: Array, count: int, level: int, dims: Array | slice) -> Measure:
    """Measures (sets, members, dims, points) windows. Each set stands for `count` members of its length in rows."""
    job, host, setting = source.job, source.host, settings(source, level)[dims]
    sums, octaves, shapes = host.common(windows, setting["least_variance"].copy(), kept_level(source), job.normalize)
    if job.min_changes > 1:
        changes = np.count_nonzero(np.diff(windows), axis=-1) * ~np.isnan(windows.sum(axis=-1))
        sums["central"] *= np.median(changes, axis=1) >= job.min_changes >> level  # It then frames no event.
    sizes = Sizes(count, windows.shape[1], shapes.shape[2], level > 0, job.normalize, sharpness(job.dims))
    found, (_, counts, shares) = (
        Measure(np.empty(sums.shape, MEASURE), shapes, np.empty(len(sums))),
        wavelets(sizes.points),
    )
    overlap = np.ascontiguousarray(source.background.overlap(level)[dims][:, dims])
    host.compiled(score_sets)(sums, octaves, counts, shares, setting, overlap, lengths, sizes, found.each, found.toll)
    return found


def score_sets(
    sums: Array, octaves: Array, counts: Array, shares: Array, setting: Array, overlap: Array, lengths: Array,
    sizes: Sizes, each: Array, tolls: Array,
) -> None:  # fmt: skip
    """Fills the last two. The octaves have so many wavelets, each of which has this share of a value."""
    for number in range(len(sums)):
        for dim in range(len(setting)):
            summed, own = sums[number, dim], each[number, dim]
            _agree(summed, setting[dim]["rounding"], sizes, own)
            _tell_outline(summed, setting[dim], lengths[number], sizes, own)
            _tell_detail(summed, octaves[number, dim], counts, shares, sizes, own)
            if not frames_event(summed["energy"], summed["central"], summed["straight"]):
                own["outline"] = own["nats"] = 0
        tolls[number] = _choose_telling(each[number], overlap, sizes.members)


def _agree(summed: Row, rounding: float, sizes: Sizes, own: Row) -> None:
    """Notes how many members count in one dimension, and how well they agree."""
    whole, members = summed["whole"], max(summed["whole"], 2.0)
    own["members"] = max(sizes.members * min(1.5 * whole / sizes.read, 1.0) if whole > 1 else 0.0, 1.001)
    # Without normalising, a difference in level is a misfit like any other.
    misfit = 0.0 if sizes.normalize else summed["apart"] / (members - 1) / summed["size"]
    agreement = (summed["energy"] - summed["own_energy"]) / (members * (members - 1)) - misfit
    own["agreement"] = min(max(agreement, 0.0), 1.0)
    own["detail_noise"] = DETAIL_NOISE + rounding / summed["size"] + misfit * sizes.points


def _tell_outline(summed: Row, setting: Row, length: float, sizes: Sizes, own: Row) -> None:
    """Notes what one dimension's outline would save."""
    members, count = max(summed["whole"], 2.0), own["members"]
    power, variance, level = summed["power"], summed["variance"], summed["level"]
    noise, between = (
        (OUTLINE_NOISE + setting["rounding"]) * summed["evening"],
        summed["roughness"] / (12 * sizes.points),
    )
    left = max(power - variance - level * level, 0.0) * members / (members - 1) + noise
    scatter = min(max(max(left, LEAST_SCATTER), between if sizes.is_pooled else 0.0), 1.0)
    values = outline_values(length, setting["memory"]) * own["agreement"] ** sizes.sharpness
    values *= fullness(summed["away"], variance, sizes.points)
    values *= variance / (variance + LEVEL_PENALTY * (level * level + noise) + 1e-30)
    within, shared = (count - 1) * left, scatter + count * (1 - scatter)
    rest = count * (power + noise) - within
    nats = within + rest - within / scatter - rest / shared - (count - 1) * math.log(scatter) - math.log(shared)
    own["outline"], own["outline_values"] = max(values / 2 * nats, 0.0) if scatter < 1 else 0.0, values
    own["level"], own["variance"], own["between"] = level, variance, between
    own["scatter"], own["noise"] = scatter, noise


def _tell_detail(summed: Row, octaves: Array, counts: Array, shares: Array, sizes: Sizes, own: Row) -> None:
    """Notes what one dimension's detail would save, as its nats."""
    members, others, nats, alike_values = max(summed["whole"], 2.0), own["members"] - 1, 0.0, 0.0
    for index in range(len(octaves)):
        energy, own_energy = octaves[index]["energy"], octaves[index]["own_energy"]
        noise = own["detail_noise"] / sizes.points * counts[index] * members
        alike = min(max((energy - own_energy) / (members - 1) / (own_energy + noise), 0.0), 0.9999)
        # An octave whose energy lies in a few wavelets, as that of a spike does, has only those few values.
        values = shares[index] * min(counts[index], 3 * energy * energy / (octaves[index]["squares"] + 1e-30))
        nats -= values / 2 * (others * math.log1p(-alike) + math.log1p(others * alike))
        alike_values += values * alike
    own["nats"], own["detail_values"] = nats, alike_values


def _choose_telling(each: Array, overlap: Array, count: int) -> float:
    """Makes one set's nats those of the way that saves more, over all its dimensions. Returns the toll."""
    most = summed = copies = outlines = details = 0.0
    for own in each:
        most, summed, own["copies"] = max(most, own["outline"]), summed + own["outline"], 0
    for dim in range(len(each)):
        for other in range(len(each) if each[dim]["outline"] > LEAST_SHARE * most else 0):
            each[other]["copies"] += overlap[dim, other]
    for own in each:
        own["copies"] = max(own["copies"], 1.0) ** COPIES
        copies += own["copies"] / len(each)
        outlines += own["outline"] / own["copies"]
        details += own["nats"] / own["copies"]
    breadth = min(max(summed / (most + TINY) / copies, 1.0), 4.0) ** BREADTH
    toll, share = min(OUTLINE_TOLL, TOLL_SHARE * breadth * outlines / count), DETAIL_IN_OUTLINE
    if breadth * outlines - (1 - share) * details <= toll * count:
        breadth, toll, share = 0.0, 0.0, 1.0
    for own in each:
        own["outline"] *= breadth
        own["outline_values"] *= breadth if own["outline"] > 0 else 0.0
        own["nats"] = own["outline"] + share * own["nats"]
        own["detail_values"] *= share
    return toll


def settings(source: Source, level: int) -> Array:
    """Gives each dimension's `SETTING`."""
    if level not in source.settings:
        background, setting = source.background, np.empty(source.job.dims, SETTING)
        setting["least_variance"], setting["rounding"] = least_variance(source), background.rounding_noise / 2**level
        # A window has at most one independent value for two points.
        setting["memory"] = np.hypot(background.memory(level, kept_level(source) > 0), 2 * 2**level)
        source.settings[level] = setting
    return source.settings[level]


@cache
def sharpness(dims: int) -> float:
    """Gives the power of its agreement by which an outline counts. In few dimensions, chance agrees rather well."""
    return float(np.interp(dims, (1, 3, 6), SHARPNESS))


def kept_level(source: Source) -> float:
    """Gives the share of a window's mean that its outline keeps. Rigid windows are plain shapes, as in motifs."""
    return KEPT_LEVEL * (source.job.stretch > 1) if source.job.normalize else 1.0


def least_variance(source: Source) -> Array:
    """Gives the variance that a window must exceed in each dimension, as the source scales it."""
    return np.square(np.minimum(np.array(source.job.min_std) / source.background.scale, 1e15)) + 1e-24


def outline_values(length: float, memory: Any) -> Any:
    """Says as how many independent values a window counts. It loses about one with its mean."""
    values = length / memory
    return EMPHASIS * values * values / (values + 1)


def frames_event(energy: Any, central: Any, straight: Any) -> Any:
    """Says whether a shape with these parts of its energy is neither a straight line, nor mostly at an edge."""
    return (central > LEAST_CENTRAL * energy) & is_bent(energy, straight)


def is_bent(energy: Any, straight: Any) -> Any:
    """Says whether a shape is more than a straight line."""
    return straight < (1 - LEAST_BENT) * energy


def fullness(away: Any, variance: Any, points: int) -> Any:
    """Gives about the share of its length in which a shape is not idle, so that idle time earns nothing."""
    return np.minimum(2 * away * away / (points * points * variance + 1e-30), 1.0)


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


def wholeness(source: Source, nats: Array | float, count: Array | int) -> Array:
    """Gives the factor by which a set's nats count, so that a whole event outranks its parts."""
    return (np.maximum(nats / (count - 1), 1) / USUAL_NATS) ** WHOLENESS * (1 - 1 / count) ** (
        FEWNESS if source.job.stretch > 1 else RIGID_FEWNESS
    )


def shape_terms(source: Source, weights: Array, least: float) -> Terms:
    """Gives the terms by which a window gains its weighted correlation with a shape, less `least`."""
    zero = 0 * weights
    return Terms(zero, zero + 1, least_variance(source), -least * weights, weights, zero, zero, zero, -2 * weights)


def scan_terms(source: Source, each: Array, shares: Array, members: int, leeway: float) -> Terms:
    """Gives the terms by which a further window gains what it would add to a set.

    More `leeway` lets in poorer ones.
    """
    terms, setting = np.zeros((len(Terms._fields), len(each))), settings(source, source.background.level)
    room = (members + 1) / members * leeway
    source.host.compiled(fill_scan_terms)(each, shares, setting, leeway, room, source.job.normalize, terms)
    return Terms(*terms)


def fill_scan_terms(
    each: Array, shares: Array, setting: Array, leeway: float, room: float, normalize: bool, terms: Array
) -> None:
    """Fills a row for each field of `Terms`, in the columns of the dimensions that have a share."""
    for dim in range(len(each)):
        own, share, centre = each[dim], shares[dim], 0.0
        if not share:
            continue
        members, variance, level, noise = own["members"], own["variance"], own["level"], own["noise"]
        scatter, half = min(own["scatter"] * leeway * TIGHTNESS, 1.0), own["outline_values"] * share / 2
        trust = members * (1 - own["scatter"]) / (own["scatter"] + members * (1 - own["scatter"]))
        constant = half * (noise - math.log(scatter) - (trust * trust * (variance + level * level) + noise) / scatter)
        pull, power = 2 * half / scatter * trust, half * (1 / scatter - 1)
        # The detail's nats fall with a window's misfit, as steeply as they do where the members lie.
        misfit, others = max(1 - own["agreement"], own["between"] / (variance + 1e-30)), max(members - 1, 1.0)
        slope = own["detail_values"] * share / 2 / (misfit + own["detail_noise"]) / room
        constant += (own["nats"] - own["outline"]) / others * share + slope * misfit * room
        correlation, product, by_level = 2 * slope, pull * math.sqrt(variance), pull * level
        if normalize:
            constant -= correlation
        else:  # The misfit is the plain distance. Values are taken from the shape's own level, where float32 is finest.
            slope, centre, correlation = slope / (variance + 1e-30), level, 0.0
            constant += (by_level - power * level) * level - slope * variance
            product, by_level, power = (
                product + 2 * slope * math.sqrt(variance),
                by_level - 2 * power * level,
                power + slope,
            )
        least, floor = setting[dim]["least_variance"], -own["nats"] / others * share
        for field, value in enumerate((centre, 1.0, least, constant, correlation, product, by_level, power, floor)):
            terms[field, dim] = value
