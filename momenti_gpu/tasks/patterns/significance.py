"""Whether a set is beyond chance: for a series as smooth as this one, and for one with these values."""

import math

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.tasks.shared.chance import GOLDEN, dot, unit

from .sets import Set
from .showing import is_cyclic

MARGIN = 6.0  # One search in a few hundred has so many nats of luck beyond the usual.
TONE = 0.3  # A shape counts in full once this share of it is not one sine wave.
SMOOTH = (0.01, 0.04)  # A shape counts half, and in full, where its second differences have this share of its energy.
PARTS = 4  # A window is cut into so many, each of which is compared with the series itself.
RIVALS = 1024  # They are compared with so many windows,
MOST_DIMS = 12  # in the strongest so many dimensions.


def is_significant(found: Set) -> bool:
    """Says whether its members tell more of each other than it takes to say where they are, by both counts."""
    cost = min(found.cost, found.length_cost + _rhythm_cost(found.spans))
    luck = found.counted * cost + math.log(found.source.rows) + MARGIN
    copies = found.source.background.overlap(found.level)[np.ix_(found.dims, found.dims)].sum(axis=1)
    detail = float(found.measure.detail[found.dims] @ (_beyond_a_tone(found) / copies))
    return detail > luck and (found.counted - 1) * _rarity(found) > found.counted * cost + MARGIN


def _rhythm_cost(spans: Array) -> float:
    """Says what it takes to tell where an occurrence is from the two before it. That is little in a steady rhythm."""
    if len(spans) < 6:
        return np.inf
    surprises = np.abs(np.diff(spans[:, 0] + spans[:, 1], 2)) / (2 * (spans[2:, 1] - spans[2:, 0]))
    return 2 + float(np.log1p(16 * surprises).mean())


def _beyond_a_tone(found: Set) -> Array:
    """Gives the share of each shape's detail that counts. Noise in a narrow band repeats a sine wave by itself."""
    shapes, points = found.measure.shape[found.dims], found.points
    eighths = np.arange(4 if is_cyclic(found.spans) else 12, max(13, 4 * points))  # One swing alone is no tone.
    waves = np.exp(2j * np.pi * eighths[:, None] / 8 * (np.arange(points) - (points - 1) / 2) / points)
    cosines, sines = (unit(_centred(each)) for each in (waves.real, waves.imag))
    explained = (np.square(unit(shapes) @ cosines.T) + np.square(unit(shapes) @ sines.T)).max(axis=1)
    # In a very smooth shape the finer octaves only see the coarser ones again.
    bends = np.square(np.diff(unit(shapes), 2)).sum(axis=1)
    return np.clip((1 - explained) / TONE, 0, 1) * np.interp(bends, SMOOTH, (0.5, 1))


def _rarity(found: Set) -> float:
    """Counts how seldom the series matches each part of the shape as well as a member does, in nats.

    The score takes values to be normal. A step, a spike or a run of equal values is far commoner than that makes it.
    """
    source, order = found.source, np.argsort(-found.weights)[:MOST_DIMS]
    dims, firsts = found.dims[order], np.arange(RIVALS) * GOLDEN % 1 * (source.rows - found.length)
    rivals = np.rint(firsts)[:, None] + (0, round(found.length))
    members, rivals = (source.read(spans, found.points, found.level, dims) for spans in (found.sample, rivals))
    nats = np.zeros(len(dims))
    for part in np.array_split(np.arange(found.points), min(PARTS, max(1, found.points // 3))):
        # Pooling and stretching spread a spike over two points, which must not count in two parts.
        own, others = (_centred(each[..., part[1:] if len(part) > 4 else part]) for each in (members, rivals))
        is_whole = ~np.isnan(own[..., :1])
        summed, count = np.nansum(own, axis=0), np.maximum(is_whole.sum(axis=0), 2)
        misfits = own - (summed - own) / (count - 1)  # A member is left out of the mean that it is judged by.
        others -= summed / count
        closer = (dot(others, others) <= 1.001 * dot(misfits, misfits)[:, None] + 1e-12).sum(axis=1)
        usable = np.maximum((~np.isnan(others[..., 0])).sum(axis=0), 1)
        # A part that no window matches is as rare as its place, which is the most that one part can be.
        rarities = np.where(closer > 0, np.log(usable / np.maximum(closer, 1)), np.maximum(np.log(usable), found.cost))
        nats += np.maximum(((rarities - 1) * is_whole[..., 0]).sum(axis=0) / count[:, 0], 0)
    return float(nats @ (1 / source.background.overlap(found.level)[np.ix_(dims, dims)].sum(axis=1)))


def _centred(parts: Array) -> Array:
    """Takes each one's mean away."""
    return parts - parts.mean(axis=-1, keepdims=True)
