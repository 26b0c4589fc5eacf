"""Whether a set is beyond chance: for a series as smooth as this one, and for one with these values."""

import math

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.tasks.shared.chance import EVIDENCE_MARGIN, GOLDEN, dot, unit
from momenti_gpu.tasks.shared.noise import Noise, unit_shapes

from .sets import MOST_DIMS, Set
from .source import less_mean

PARTS = 4  # A window is cut into so many, each of which is compared with the series itself.
RIVALS = 1024  # So many windows stand for the series.


def is_significant(found: Set) -> bool:
    """Says whether its members tell more of each other than it takes to say where they are, by both counts."""
    if found.is_significant is None:
        source, dims = found.source, found.dims[np.argsort(-found.weights)[:MOST_DIMS]]
        lengths = np.resize(np.diff(found.sample), (RIVALS, 1))  # Stretching smooths a window, so they share it.
        rivals = np.rint(np.arange(RIVALS)[:, None] * GOLDEN % 1 * (source.rows - lengths)) + lengths * (0, 1)
        is_other = np.abs(found.sample[:, :1] - rivals[:, 0]) > 2**found.level  # A member is not its own rival.
        members, rivals = (source.read(spans, found.points, found.level, dims) for spans in (found.sample, rivals))
        # Dimensions are copies only as far as the members show it too: a few shared jumps do not make them so.
        own = unit(unit_shapes(members).swapaxes(0, 1).reshape(len(dims), -1))
        copies = np.minimum(source.background.overlap(found.level)[np.ix_(dims, dims)], np.square(own @ own.T))
        shares = 1 / np.maximum(copies.sum(axis=1), 1)
        cost = min(found.cost, found.length_cost + _rhythm_cost(found.spans))
        luck, others = found.counted * cost + math.log(source.rows) + EVIDENCE_MARGIN, found.counted - 1
        # Likeness shows in the values of some shapes, and in the changes of those that ride on a drift.
        found.is_significant = others * (
            _rarity_of_parts(members, rivals, is_other, found.cost) @ shares
        ) > luck and any(
            others * (_rarity_in_noise(*pair) @ shares + math.log(2)) > luck
            for pair in ((members, rivals), (np.diff(members), np.diff(rivals)))
        )
    return bool(found.is_significant)


def _rhythm_cost(spans: Array) -> float:
    """Says what it takes to tell where an occurrence is from the two before it. That is little in a steady rhythm."""
    if len(spans) < 6:
        return np.inf
    surprises = np.abs(np.diff(spans[:, 0] + spans[:, 1], 2)) / (2 * (spans[2:, 1] - spans[2:, 0]))
    return 2 + float(np.log1p(16 * surprises).mean())


def _rarity_in_noise(members: Array, rivals: Array) -> Array:
    """Says how seldom normal noise as smooth as the rivals matches as well as a member, in nats for each dimension."""
    is_whole, members = ~np.isnan(members.sum(axis=-1).T), unit_shapes(members).swapaxes(0, 1)
    shapes = unit(members.sum(axis=1, keepdims=True) - members)  # A member is left out of the mean that judges it.
    return Noise(rivals).rarity(shapes, dot(shapes, members)).sum(axis=1) / np.maximum(is_whole.sum(axis=1), 1)


def _rarity_of_parts(members: Array, rivals: Array, is_other: Array, cost: float) -> Array:
    """Counts how seldom the rivals match each part of the shape as well as a member does, in nats for each dimension.

    A step, a spike or a run of equal values is far commoner in a series of them than in normal noise.
    """
    dims, points = members.shape[1:]
    nats = np.zeros(dims)
    for part in np.array_split(np.arange(points), min(PARTS, max(1, points // 3))):
        # Pooling and stretching spread a spike over two points, which must not count in two parts.
        own, others = (less_mean(each[..., part[1:] if len(part) > 4 else part]) for each in (members, rivals))
        is_whole = ~np.isnan(own[..., :1])
        summed, count = np.nansum(own, axis=0), np.maximum(is_whole.sum(axis=0), 2)
        misfits = own - (summed - own) / (count - 1)  # A member is left out of the mean that it is judged by.
        others -= summed / count
        closer = (dot(others, others) <= 1.001 * dot(misfits, misfits)[:, None] + 1e-12).sum(
            axis=1, where=is_other[..., None]
        )
        usable = np.maximum((~np.isnan(others[..., 0])).sum(axis=0), 1)
        # A part that no window matches is as rare as its place, which is the most that one part can be.
        rarities = np.where(closer > 0, np.log(usable / np.maximum(closer, 1)), np.maximum(np.log(usable), cost))
        nats += np.maximum(((rarities - 1) * is_whole[..., 0]).sum(axis=0) / count[:, 0], 0)
    return nats
