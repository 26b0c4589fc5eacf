"""What a set of windows is worth, and which of a ranked list belong to it. docs/patterns.md gives the reasons."""

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.tasks.shared.chance import Shapes, agreement, clearest_count, dot, information, place_cost, unit

from .view import View

DETAIL_FREEDOM = 12  # the degrees of freedom that agreement in detail counts for
STEADY_FLOOR = 0.15  # of the usual spread of levels or scales, below which more steadiness earns nothing
COUNT_POWER = 0.62
LENGTH_POWER = 0.5
EDGE_POWER = 0.7
PART_DISCOUNT = 0.2  # for a set that is only a part of something longer
CYCLES_DISCOUNT = 0.7  # for one that holds several cycles of something longer, where the length is open
SAME_CYCLE = 0.9


def vectors(view: View, windows: Shapes) -> Array:
    """The windows as they are compared, over the root of their length."""
    if view.job.normalize:
        return windows.shape
    return windows.shape * windows.scale[..., None] + windows.level[..., None] / np.sqrt(view.points)


def mean_shape(view: View, sums: Array, count: int) -> Shapes:
    """From the sum of so many `vectors`."""
    return Shapes.of(sums * (np.sqrt(view.points) / count))


def _running_agreement(view: View, windows: Shapes, counts: Array) -> Array:
    """(windows, dims) the mean likeness of any two among the first so many. Each stands for `counts` of them."""
    totals, counts = np.cumsum(counts)[:, None], counts[:, None].astype(np.float32)
    if view.job.normalize:
        return agreement(np.cumsum(windows.shape * counts[..., None], axis=0), totals)
    each = vectors(view, windows)
    each = each - each[0]
    sums = np.cumsum(each * counts[..., None], axis=0)
    scatter = np.cumsum(dot(each, each) * counts, axis=0) - dot(sums, sums) / totals
    energy = np.cumsum(windows.scale**2 * counts, axis=0) / totals
    return 1 - scatter / np.maximum(totals - 1, 1) / np.where(energy > 0, energy, np.nan)


def best_count(view: View, ranked: Shapes, counts: Array, weights: Array, worths: Array) -> int:
    """How many belong together, of ranked windows that each stand for `counts`, and have these worths."""
    totals = np.cumsum(counts)[1:]
    told = information(_running_agreement(view, ranked, counts)[1:], totals[:, None]) @ weights / (totals - 1)
    return int(totals[clearest_count(told, worths[1:] @ weights, totals, view.places)[0]])


def merits(view: View, members: Shapes, dims: Array) -> Array:
    """(..., dims) what each of (..., count, dims) members tells of the others."""
    chance, count, sums = view.chance, members.scale.shape[-2], members.shape.sum(axis=-3)
    alike = agreement(sums, count)
    if not view.job.normalize:
        energy = np.square(members.scale).mean(axis=-2)
        alike = 1 - vectors(view, members).var(axis=-3, ddof=1).sum(axis=-1) / np.where(energy > 0, energy, np.inf)
    weights, usable = view.weights(unit(sums), dims), members.scale > 0
    outline = weights * information(alike, count)
    detail = DETAIL_FREEDOM * information(agreement(chance.whitened(members.shape, dims).sum(axis=-3), count), count)
    # Occurrences of one event tend to share their level and their size too.
    steady = _steadiness(members.level, chance.level_spread[dims])
    steady += _steadiness(np.log(np.where(usable, members.scale, 1)), chance.scale_spread[dims])
    told = (outline + detail) / (2 * count - 2) + steady * alike
    return told * _centred(sums) * ((weights > 0) & (alike > 0)) * usable.mean(axis=-2) ** 2


def _steadiness(values: Array, usual_spread: Array) -> Array:
    """What it tells that (..., count, dims) values spread less than is usual."""
    return np.maximum(-np.log(values.std(axis=-2, ddof=1) / np.maximum(usual_spread, 1e-300) + STEADY_FLOOR), 0)


def _centred(shapes: Array) -> Array:
    """1 for shapes whose changes are spread evenly or lie in the middle, and less as they lie towards an edge."""
    changes, arch = np.square(np.diff(shapes)), np.sin(np.linspace(0, np.pi, shapes.shape[-1] + 1)[1:-1])
    return np.minimum(changes @ (arch / arch.mean()) / (changes.sum(axis=-1) + 1e-30), 1) ** EDGE_POWER


def score(view: View, members: Shapes, dims: Array, count: int, is_significant: bool) -> float:
    """Of a set of so many windows, from a sample. Good members count most, and then the rows that they cover."""
    margin = merits(view, members, dims).sum() - place_cost(view.places, count)
    # Chance gives as good a set at any length, so length earns such a set nothing.
    length = view.window if is_significant else view.asked.window
    return float(margin * (count - 1) ** COUNT_POWER * length**LENGTH_POWER)


def framing(view: View, starts: Array, dims: Array) -> float:
    """1 for windows that hold a whole event, and less the more that the windows beside them agree too."""
    around = view.read(starts + np.array([[0], [-1], [1]]) * view.points).within(dims)
    told = information(agreement(around.shape.sum(axis=1), (around.scale > 0).sum(axis=1)).mean(axis=1), 2)
    is_part = float(min(1, told[1:].mean() / max(told[0], 1e-6)))
    is_several = view.asked.longest > view.asked.window and _repeats_itself(around.shape[0].sum(axis=0))
    return 1 - (CYCLES_DISCOUNT if is_several else PART_DISCOUNT) * is_part


def _repeats_itself(shape: Array) -> bool:
    """Whether a (dims, points) shape holds two cycles or more: it swings away from itself, and then back."""
    points = shape.shape[-1]
    lagged = [dot(unit(shape[:, lag:]), unit(shape[:, :-lag])).mean() for lag in range(1, points // 2 + 2)]
    return bool(((np.array(lagged) > SAME_CYCLE) & (np.minimum.accumulate(lagged) < 0)).any())
