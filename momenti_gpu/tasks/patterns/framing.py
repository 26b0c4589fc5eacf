"""Where a set's events begin and end. A set reaches as far as its members agree, and holds one cycle at most."""

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.tasks.shared.chance import dot, unit

from . import score
from .cover import rents
from .sets import Set, Sets
from .source import less_mean, moved, spread, without_gaps

FEW = 12  # A frame is judged on at most so many members.
AGREES = 0.85  # What lies beside a set belongs to it, where it has this share of the agreement within.
LEAST_AGREEMENT = 0.3
FINE, LEAST_FINE = 0.7, 0.4  # These are the same two, for a single point.
LOOSE = 0.3  # An end is padding if it has under this share of the agreement of the set's best parts,
PADDED = 0.45  # and is cut off if the two together are more than this share of the set.
QUIET = 0.05  # A change of this share of the usual energy counts half.
ZOOMS = (4, 1)  # What lies beside it is looked at in pieces of so many thirds of its length.
SAME_CYCLE = (0.7, 0.85)  # A shape holds cycles if it is so like itself a little later: where they are many, and few.
IDLE = 0.07  # A shape is idle while it stays within this share of its range.
STILL = 0.25  # A stretch is still if it has under this share of a shape's deviation.
MOST_IDLE = 0.6  # A set that is idle for more of its length is cut down to
SOME_IDLE = 0.4  # this. Some rest on either side is part of what tells an event from others.
RENT = 0.7  # Of what other sets save in some rows, this share is taken to be lost with them.
MOVES = np.array(
    [(a, b) for a in (-1, -0.5, -0.25, -0.1, 0, 0.1, 0.25, 0.5) for b in (-0.5, -0.25, -0.1, 0, 0.1, 0.25, 0.5, 1)]
)
PIECES = np.arange(0, 96, 2)[:, None] + np.arange(10)  # `_extended` cuts its context into these points.
SHIFTS = np.repeat([-0.5, -0.35, -0.2, -0.1, -0.05, 0, 0.05, 0.1, 0.2, 0.35, 0.5], 2).reshape(-1, 2)


def whole(maker: Sets, found: Set | None) -> Set | None:
    """Makes it one whole event. The score alone would often go to a precise part, or to several cycles."""
    if found is None or maker.source.job.has_one_length:
        return found
    for zoom in ZOOMS:
        found = _extended(maker, found, zoom)
    found = _unpadded(maker, found)
    if (idle := idle_ends(found)).sum() > MOST_IDLE:
        wanted = idle - (1 - idle.sum()) * SOME_IDLE / (1 - SOME_IDLE) / 2
        if any(ends := without_idle(found, np.maximum(wanted, 0), maker.source.job.shortest)):
            return maker.of(found.reframed(ends))
    return _one_cycle(maker, found)


def idle_ends(found: Set) -> Array:
    """Gives the shares of its length for which the shape is idle, at its start and at its end."""
    shape = found.shape[found.dims]
    shape = shape / (np.ptp(shape, axis=1, keepdims=True) + 1e-30)
    away = (np.abs(each - np.cumsum(each, axis=1) / np.arange(1, found.points + 1)) for each in (shape, shape[:, ::-1]))
    idle: Array = np.maximum([(found.weights @ each > IDLE).argmax() / found.points - 0.05 for each in away], 0)
    return idle * (idle.sum() < 1)


def without_idle(found: Set, idle: Array, shortest: float) -> tuple[float, float]:
    """Gives the move that cuts off these ends, where the series often rests so. Else a pause is part of the event."""
    source, usual = found.source, np.median(found.centred(found.sample).std(axis=-1), axis=0) + 1e-30

    def unrest(spans: Array) -> Array:
        values = source.read(spans, max(4, found.points // 3), found.level, found.dims)
        return np.nan_to_num(values.std(axis=-1)) / usual @ found.weights

    beside = np.median(unrest(moved(found.sample, np.array([[[-1 / 3, -1]], [[1, 1 / 3]]]))), axis=1)
    anywhere = unrest(np.linspace(0, source.rows - found.length / 3, 64)[:, None] + (0, found.length / 3))
    idle = idle * (beside < STILL) * (np.mean(anywhere <= 2 * beside.min() + 0.01) > 1 / 3)
    first, last = idle * min(1, max(0, 1 - shortest / found.length) / max(idle.sum(), 1e-9))
    return (first, -last) if first + last > 0.02 else (0, 0)


def _extended(maker: Sets, found: Set, zoom: int) -> Set:
    """Adds whatever agrees on either side, but never reaches into the next member."""
    source, spans = found.source, spread(found.spans, FEW)
    room = min(_room(found), maker.lengths[1] / found.length - 1)
    if room < zoom / 4:
        return found
    # The context has 104 points, and the pieces ten each, at a step of two. So a step is zoom / 16 of the set's length.
    reach = zoom * (np.diff(spans) if zoom == 1 else np.sqrt(np.diff(spans) * found.length))
    context = spans.mean(axis=1, keepdims=True) + reach * np.array([-1.625, 1.625])
    values = source.read(context, 104, source.level_of(found.length * zoom), found.dims)
    pieces = unit(without_gaps(less_mean(values.take(PIECES, axis=2))))
    summed, half = pieces.sum(axis=0), 8 // zoom
    local = found.weights @ (dot(summed, summed) - dot(pieces, pieces).sum(axis=0)) / (len(spans) * (len(spans) - 1))
    local -= max(AGREES * local[24 - half : 24 + half].mean(), LEAST_AGREEMENT)
    before, after = (np.cumsum(np.append(0, side[:16])) for side in (local[23 - half :: -1], local[24 + half :]))
    steps = np.arange(17) * zoom / 16
    gains = np.where(steps[:, None] + steps <= room, before[:, None] + after, -np.inf)
    # A piece agrees as soon as part of it does, so the agreement reaches two steps too far.
    first, last = steps[np.maximum(np.array(np.unravel_index(gains.argmax(), gains.shape)) - 2, 0)]
    return (first + last > 0.1 * zoom**2 and maker.of(found.reframed((-first, last)))) or found


def _agreement_along(found: Set, side: int) -> Array:
    """Gives how well the members agree in each change from one point to the next, with so many more on either side."""
    points = found.points
    context = found.source.read(
        moved(found.sample, (-side / points, side / points)), points + 2 * side, found.level, found.dims
    )
    changes, inner = without_gaps(np.diff(context)), slice(side, side + points - 1)
    sizes = np.sqrt(dot(changes[..., inner], changes[..., inner]))[..., None]
    changes /= np.where(sizes > 1e-6 * np.abs(changes).max(axis=-1, keepdims=True), sizes, np.inf)
    own = found.weights @ np.square(changes).sum(axis=0)
    shared = found.weights @ np.square(changes.sum(axis=0)) - own
    return shared / (len(changes) - 1) / (own + QUIET * own[inner].mean() + 1e-30)


def _best_share(gains: Array, points: int) -> float:
    """Says how many of the first gains have the highest sum, as a share of so many points."""
    return float(np.cumsum(np.append(0, gains)).argmax() / points)


def agreed_ends(found: Set, longest: float) -> tuple[float, float]:
    """Gives the move that takes in the last few points on either side in which the members still change alike."""
    alike = _agreement_along(found, side := found.points // 2)
    alike -= max(FINE * alike[side:-side].mean(), LEAST_FINE)
    first, last = (_best_share(each, found.points) for each in (alike[side - 1 :: -1], alike[-side:]))
    share = min(1, max(0, min(_room(found), longest / found.length - 1)) / max(first + last, 1e-9))
    return -first * share, last * share


def _unpadded(maker: Sets, found: Set) -> Set:
    """Cuts off the ends in which the members do not agree, where those are much of a set that has room around it."""
    if found.points <= 8 or _room(found) < 0.1:
        return found
    alike = _agreement_along(found, 0)
    high = np.interp(0.8 * (len(alike) - 1), np.arange(len(alike)), np.sort(alike))  # It is a quicker np.quantile.
    losses, most = LOOSE * high - alike, int(0.45 * found.points)
    first, last = (max(0, _best_share(each[:most], found.points) - 0.05) for each in (losses, losses[::-1]))
    return (first + last > PADDED and maker.of(found.reframed((first, -last)))) or found


def _room(found: Set) -> float:
    """Gives the share by which its members can grow before a quarter of them meet the next."""
    starts, ends = found.spans.T
    spacings = (starts[1:] + ends[1:] - starts[:-1] - ends[:-1]) / (2 * (ends[1:] - starts[1:]))
    return float(np.sort(spacings)[(found.count - 2) // 4] - 1)


def _one_cycle(maker: Sets, found: Set) -> Set | None:
    """Cuts the members into their cycles, where the shape comes round again within its own length."""
    source, points = found.source, 2 * found.points  # A short cycle falls between two points.
    context = source.read(moved(spread(found.spans, FEW), (-1, 1)), 3 * points, found.level, found.dims)
    mean = without_gaps(context - context[..., points : 2 * points].mean(axis=-1, keepdims=True)).mean(axis=0)
    shifted = unit(less_mean(mean.take(np.arange(2 * points + 1)[:, None] + np.arange(points), axis=1)))
    alike = found.weights @ dot(shifted, shifted[:, points, None])
    alike = np.maximum(alike[points:], alike[points::-1])[: int(0.8 * points)]
    shares, inner = np.arange(1, len(alike) - 1) / points, alike[1:-1]
    is_peak = (inner >= alike[2:]) & (inner > alike[:-2]) & (np.minimum.accumulate(alike)[1:-1] < LEAST_AGREEMENT)
    peaks = inner * (is_peak & (shares * found.length >= source.job.shortest))
    if not (peaks > np.where(shares < 0.3, *SAME_CYCLE)).any():
        return found
    share = shares[(peaks >= 0.9 * peaks.max()).argmax()]
    cycles = max(1, int(1 / share + 0.1))
    firsts = (1 - cycles * share) / 2 + share * np.arange(cycles)
    return maker.of(np.concatenate([found.reframed((first, first + share - 1)) for first in firsts]))


def better_frames(maker: Sets, found: Set, others: list[Set]) -> Array:
    """Proposes up to two moves of its ends: those under which its own members would save most."""
    source, dims = found.source, found.dims
    moves = SHIFTS if source.job.has_one_length else MOVES
    lengths, stays = found.length * (1 + moves[:, 1] - moves[:, 0]), np.abs(moves).sum(axis=1) == 0
    fits = (lengths > max(0.3 * found.length, 0.9 * maker.lengths[0])) & (lengths < 1.1 * maker.lengths[1]) | stays
    moves, lengths, stays = moves[fits], lengths[fits], stays[fits]
    spans = moved(spread(found.sample, max(3, min(FEW, 256 // len(dims)))), moves[:, None])
    measured = score.measure(source, found.read(spans, dims), lengths, found.counted, found.level, dims)
    nats = measured.each["nats"] @ found.shares[dims] - found.counted * (found.cost + measured.toll)
    finest = source.background.level
    paid = np.diff(rents(others, source.rows, finest)[spans.astype(int).clip(0, source.rows) >> finest]).mean(
        axis=(1, 2)
    )
    # Members that would overlap each other save only in part.
    apart = np.minimum(np.append(spread(np.diff(found.spans[:, 0]), 64), np.inf) / lengths[:, None], 1).mean(axis=1)
    gains = (nats * score.wholeness(source, nats, found.counted) - RENT * paid * found.count) * apart ** (
        1 + score.WHOLENESS
    )
    best, now = np.argsort(-gains)[:2], gains[stays][0]
    return moves[best[(gains[best] > now - 0.03 * abs(now)) & ~stays[best]]]
