"""Turns learnt sets into the events that people mean: one shape at all its speeds, whole cycles, and no idle time."""

import math
from typing import NamedTuple

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.tasks.shared.chance import dot, unit

from .framing import FEW, agreed_ends, idle_ends, without_idle
from .sets import Set, Sets
from .source import moved, spread

SAME_SHAPE = (0.96, 0.85)  # Sets are one if they correlate so well: where one is a pair, and where both are large.
SAME_IN_MANY = 0.9  # In six dimensions or more, this is enough for small sets.
SAME_CYCLE = (0.92, 0.75)  # This is enough for two runs of cycles: in one dimension, and in three or more.
SAME_RUN = 0.5  # This is enough for tight sets of cycles that mingle in the same runs.
TIGHT = 0.9  # The members of a tight set agree so well.
MERGED_AGREEMENT = 0.6  # A merged set must keep this share of the better one's agreement.
LARGE = 16  # A set of so many members is large.
REGULAR = 0.2  # Spacings are alike if their logarithms are so close.
STEADY = 0.1  # Cycles keep their pause if one spacing usually differs from the next by less than this share.
TOGETHER = 0.8  # Two sets are parts of one event if this share of the second's members keep step with the first.
COVERED = 0.4  # An occurrence is lost where a better set has this share of it.
AGREEMENT_POWER = 4  # Dimensions count by this power of their agreement, when two shapes are compared or one is turned.
GROWTH = 2  # A pause is part of a cycle if it multiplies the score by so much.
KEPT_AGREEMENT = 0.85  # A set may grow to its spacing if it keeps this share of its agreement.


class Shown(NamedTuple):
    """A set as it is reported. It is looked for by its cores, of which a merged set has several."""

    set: Set
    frames: dict[Set, Array]  # The ends of each core are moved by these shares.
    is_joined: bool = False

    @classmethod
    def of(cls, found: Set) -> "Shown":
        """Makes one that is reported as it is."""
        return cls(found, {found: np.zeros(2)})

    def frames_moved(self, ends: Array | tuple[float, float]) -> dict[Set, Array]:
        """Gives the frames under which the set's ends move by these shares."""
        return {core: frame + np.array(ends) * (1 + frame[1] - frame[0]) for core, frame in self.frames.items()}

    def moved(self, maker: Sets, ends: tuple[float, float]) -> "Shown":
        """Moves the set's ends, where they can be moved, and leaves its cores in place."""
        return self.framed_by(maker, self.frames_moved(ends))

    def framed_by(self, maker: Sets, frames: dict[Set, Array]) -> "Shown":
        """Gives it other cores and frames, if those make a set."""
        spans = united([framed(core.spans, frame) for core, frame in frames.items()])
        made = maker.of(maker.source.inside(spans, 0.3 * (maker.source.job.stretch > 1)))
        return self._replace(set=made, frames=frames) if made else self


def united(sets: list[Array]) -> Array:
    """Joins the spans of some sets, less those that an earlier set covers."""
    spans = sets[0]
    for added in sets[1:]:
        spans = np.vstack([spans, uncovered(added, spans)])
        spans = spans[np.argsort(spans[:, 0], kind="stable")]
    return spans


def uncovered(spans: Array, others: Array) -> Array:
    """Leaves out the spans that lie largely in some others."""
    return spans[shared_rows(spans, others) < COVERED * np.diff(spans)[:, 0]]


def framed(cores: Array, frame: Array) -> Array:
    """Moves their ends. A short core says little of the length of a long event, which is then nearer the usual."""
    lengths = np.diff(cores)
    usual, trust = np.exp(np.log(lengths).mean()), min(1, 1.5 / (1 + frame[1] - frame[0]))
    return cores.mean(axis=1, keepdims=True) + usual * (lengths / usual) ** trust * (frame + np.array([-0.5, 0.5]))


def shown(maker: Sets, sets: list[Set]) -> list[Shown]:
    """Takes sets, the best first."""
    found = _merged(maker, [*map(Shown.of, sets)])
    if maker.source.has_set_starts:  # The caller has framed them.
        return found
    if maker.source.job.has_one_length:
        found = _merged(maker, found)
    else:
        found = _merged(maker, [_as_cycles(maker, each) for each in _joined(maker, found)])
        found = [each.moved(maker, agreed_ends(each.set, maker.lengths[1])) for each in found]
        found = [_trimmed(maker, _as_cycles(maker, each)) for each in found]
    return [_centred(maker, each) if is_cyclic(each.set.spans) else each for each in found]


def _joined(maker: Sets, found: list[Shown]) -> list[Shown]:
    """Adds each set to a better one that it always lies beside. They are two parts of one event."""
    kept: list[Shown] = []
    for each in found:
        for index, other in enumerate(kept):
            if (ends := _beside(other.set, each.set)) and (wider := other.moved(maker, ends)) is not other:
                kept[index] = wider._replace(is_joined=True)
                break
        else:
            kept.append(each)
    return kept


def _beside(found: Set, other: Set) -> tuple[float, float] | None:
    """Gives the move of a set's ends that takes in the other's members, if those keep step with its own."""
    middles, others = found.spans.mean(axis=1), other.spans.mean(axis=1)
    after, reach, best = middles.searchsorted(others), (found.length + other.length) / 2, None
    for neighbours in (after - 1, after):
        lags = others - middles[neighbours.clip(0, found.count - 1)]
        lag = float(np.median(lags))
        together = np.count_nonzero(np.abs(lags - lag) < 0.15 * reach)
        is_usual = together >= max(3, TOGETHER * other.count, (TOGETHER - 0.2) * found.count)
        if is_usual and abs(lag) < 1.5 * reach and (best is None or abs(lag) < abs(best)):
            best = lag
    if best is None or not found.shares_dims(other):
        return None
    overhang = (other.length - found.length) / 2
    return min(0, best - overhang) / found.length, max(0, best + overhang) / found.length


def spacing(spans: Array) -> tuple[float, float]:
    """Gives the usual distance from one member to the next over their length, or else 0, and its jitter."""
    lengths, gaps = np.diff(spans)[:, 0], np.log(np.maximum(np.diff(spans.mean(axis=1)), 1))
    logs = gaps - np.log((lengths[1:] + lengths[:-1]) / 2)
    near = np.abs(logs[:, None] - spread(logs, 32)) < REGULAR
    near = near[:, near.sum(axis=0).argmax()]
    usual = math.exp(np.median(logs[near]))
    if near.sum() < 3 or near.mean() < (0.5 if usual < 1.3 else 0.7):
        return 0.0, math.inf
    return usual, float(np.median(np.abs(np.diff(gaps))))


def is_cyclic(spans: Array) -> bool:
    """Says whether its members mostly follow one another without a pause."""
    return 0 < spacing(spans)[0] < 1.25


def _trimmed(maker: Sets, each: Shown) -> Shown:
    """Cuts off idle ends. A pause between steady cycles, or between the parts of an event, stays."""
    found, idle = each.set, idle_ends(each.set)
    if each.is_joined or not any(ends := without_idle(found, idle, maker.lengths[0])):
        return each
    trimmed = each.moved(maker, ends)
    is_whole = spacing(found.spans)[1] < STEADY or idle.sum() < 0.25 or found.score > GROWTH * trimmed.set.score
    return each if is_cyclic(found.spans) and is_whole else trimmed


def _as_cycles(maker: Sets, each: Shown) -> Shown:
    """Gives members that come at a regular spacing that length, if they still agree, and it adds no mere pause."""
    found = each.set
    usual, jitter = spacing(found.spans)
    if not usual or abs(usual - 1) < 0.05 or usual > (12 if found.count > 12 else 3):
        return each
    wider = each.moved(maker, ((1 - usual) / 2, (usual - 1) / 2))
    before, after = (own.agreement[found.dims] @ found.weights for own in (found, wider.set))
    is_pause = (
        idle_ends(wider.set).sum() > (0.7 if jitter < STEADY else 0.25) and wider.set.score < GROWTH * found.score
    )
    return wider if usual < 1 or (after >= KEPT_AGREEMENT * before and not is_pause) else each


def _centred(maker: Sets, each: Shown) -> Shown:
    """Turns a cycle so that its action is in the middle: the part that is farthest from rest."""
    found = each.set
    shape = found.centred(found.sample).mean(axis=0)
    weights = found.agreement[found.dims] ** AGREEMENT_POWER / (shape.var(axis=1) + 1e-30)
    rest = _rest(found, shape, weights).clip(shape.min(axis=1), shape.max(axis=1))
    energy = weights @ np.square(shape - rest[:, None])
    centre = (
        energy @ np.exp(2j * np.pi * ((np.arange(found.points) + 0.5) / found.points - 0.5)) / (energy.sum() + 1e-30)
    )
    shift = float(np.angle(centre)) / (2 * np.pi)
    return each.moved(maker, (shift, shift)) if abs(centre) > 0.15 else each


def _rest(found: Set, shape: Array, weights: Array) -> Array:
    """Gives the level at which the signals lie still before and after runs of cycles, or else the shape's median."""
    spans, lengths = found.spans, np.diff(found.spans)
    is_linked = np.diff(spans.mean(axis=1)) < 1.6 * lengths[1:, 0]
    sides = np.diff(is_linked.astype(int), prepend=0, append=0)  # It is 1 at the first of a run, and -1 at the last.
    ends = spread(np.flatnonzero(sides), 16)
    beyond = spans[ends] - (sides[ends, None] * lengths[ends]) * np.arange(1, 5)[:, None, None]
    values = found.read(beyond)[:, :, found.dims]
    is_still = (values.var(axis=-1) @ weights < 0.1 * shape.var(axis=1) @ weights) & (
        beyond[..., 0] > -lengths[ends, 0] / 2
    )
    is_still &= (beyond.mean(axis=-1) < found.source.rows) & (np.cumsum(is_still, axis=0) == 1)
    levels = np.nan_to_num(values.mean(axis=-1) - found.read(spans[ends])[:, found.dims].mean(axis=-1))[is_still]
    return np.median(levels, axis=0) if len(levels) else np.median(shape, axis=1)


def _likeness(found: Set, other: Set) -> tuple[float, Array]:
    """Gives the best correlation between their shapes, and the move of the other's ends that has it."""
    stretch = found.source.job.stretch
    if not found.shares_dims(other) or abs(math.log(found.length / other.length)) > 1.6 * math.log(stretch) + 1e-6:
        return -1, np.zeros(2)
    sizes, shifts = np.meshgrid([0.8, 0.9, 1, 1.12, 1.25] if stretch > 1 else [1], np.linspace(-0.5, 0.5, 65))
    shifts = (sizes - 1) / 2 if found.source.has_set_starts else shifts
    moves = np.column_stack([(shifts + (1 - sizes) / 2).ravel(), (shifts - (1 - sizes) / 2).ravel()])
    weights = np.zeros(len(found.shares))
    for each in (found, other):
        weights[each.dims] += each.agreement[each.dims] ** AGREEMENT_POWER + 1e-9
    dims, points = np.flatnonzero(weights), found.points
    context = found.source.read(moved(spread(other.spans, FEW), (-1, 1)), 6 * points, other.level)[:, dims]
    context = np.nan_to_num(context - context[..., 2 * points : 4 * points].mean(axis=-1, keepdims=True)).mean(axis=0)
    shares = 1 + moves[:, :1] + (1 + np.diff(moves)) * (np.arange(points) + 0.5) / points
    shapes = context[:, (shares * 2 * points).astype(int)]
    alike = dot(unit(shapes - shapes.mean(axis=-1, keepdims=True)), unit(found.shape[dims])[:, None])
    alike = weights[dims] @ alike / weights.sum()
    return float(alike.max()), moves[alike.argmax()]


def _merged(maker: Sets, found: list[Shown]) -> list[Shown]:
    """Adds each set to a better one of the same shape. The score would split any large set."""
    kept: list[Shown] = []
    for each in found:
        likeness = [_likeness(other.set, each.set) for other in kept]
        margins = [alike - _enough(other.set, each.set) for other, (alike, _) in zip(kept, likeness, strict=True)]
        if max(margins, default=0) <= 0:
            kept.append(each)
        elif not maker.source.job.size:
            index = int(np.argmax(margins))
            own = kept[index]
            merged = own.framed_by(maker, own.frames | each.frames_moved(likeness[index][1]))
            # Two means can be alike at a shift at which the members themselves are not.
            best = [one.set.agreement[own.set.dims].max() for one in (merged, own)]
            if best[0] >= MERGED_AGREEMENT * best[1]:
                kept[index] = merged
            else:
                kept.append(each)
    return kept


def _enough(found: Set, other: Set) -> float:
    """Gives the correlation above which two sets are one."""
    loosest = min(each.agreement[each.dims] @ each.weights for each in (found, other))
    if loosest > TIGHT and is_cyclic(found.spans) and is_cyclic(other.spans):
        nearest = np.abs(spread(other.spans[:, 0], 32)[:, None] - found.spans[:, 0]).min(axis=1)
        if np.median(nearest) < 1.5 * found.length:
            return SAME_RUN
    if is_cyclic(found.spans) and (is_cyclic(other.spans) or 2 * other.count < found.count):
        return float(np.interp(min(found.shares.sum(), other.shares.sum()), (1, 3), SAME_CYCLE))
    small = np.interp(min(len(found.dims), len(other.dims)), (3, 6), (SAME_SHAPE[0], SAME_IN_MANY))
    return float(np.interp(min(found.count, other.count), (6, LARGE), (small, np.clip(loosest, 0.75, SAME_SHAPE[1]))))


def shared_rows(spans: Array, others: Array) -> Array:
    """Counts the rows of each span that lie in any of some others, which ascend."""
    others = np.column_stack([others[:, 0], np.minimum(others[:, 1], np.append(others[1:, 0], np.inf))])
    covered = np.cumsum(np.diff(others)[:, 0])
    return np.diff(np.interp(spans, others.ravel(), np.append(0, np.repeat(covered, 2)[:-1])))[:, 0]
