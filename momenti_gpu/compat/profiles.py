"""`mstump` and `stump`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from momenti_gpu.engine.in_turn import run_in_turn
from momenti_gpu.io.inputs import gather
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.checks import make_job, whole_number
from momenti_gpu.problem.job import TAKES_FLAT
from momenti_gpu.problem.options import Matching, Running
from momenti_gpu.tasks.profile.task import ProfileTask

from .rules import Windows, by_dimension, exclusion_zone, for_each_dimension, ordered, refuse

CELLS = 1 << 21  # So many distances are held at once, where all pairs are computed.


class _Columns(np.ndarray):
    """The (windows, 2k + 2) objects that `stump` returns, with its columns as arrays of numbers."""

    def _nearest(self, half: int, dtype: type) -> Array:
        """Returns the k distances or the k neighbours as a plain array, which is flat where k is 1."""
        k = self.shape[1] // 2 - 1
        return np.asarray(self)[:, half if k == 1 else slice(half * k, half * k + k)].astype(dtype)

    P_ = property(lambda self: self._nearest(0, np.float64), doc="The distances.")
    I_ = property(lambda self: self._nearest(1, np.int64), doc="The nearest neighbours.")
    left_I_ = property(lambda self: np.asarray(self)[:, -2].astype(np.int64), doc="The nearest earlier ones.")
    right_I_ = property(lambda self: np.asarray(self)[:, -1].astype(np.int64), doc="The nearest later ones.")


def mstump(
    T: Any, m: int, include: Any = None, discords: bool = False, normalize: bool = True, **others: Any
) -> tuple[Array, Array]:
    """The multidimensional matrix profile, as `stumpy.mstump` gives it.

    Args:
        T: (D, n), with one dimension in each row. A frame has one in each column.
        m: The length of a window.
        include: Dimensions that count first, in this order.
        discords: Take a pair's largest distances first, and not its smallest.
        normalize: False compares the values as they are.
        others: `T_subseq_isconstant` says which windows count as flat: flags, a function, or a list of those. It is
            far slower. Any other argument of stumpy's is refused, unless it has its default.

    Returns:
        P and I, each (D, n - m + 1). Row k holds the mean distance over k + 1 dimensions, and the neighbour.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu.compat import mstump
        >>> T = np.random.default_rng(0).standard_normal((3, 1000)).cumsum(axis=1)
        >>> T[:2, 700:750] = T[:2, 100:150]
        >>> P, I = mstump(T, 50)
        >>> P.shape, int(I[1, 100])
        ((3, 951), 700)
    """
    constant = others.pop("T_subseq_isconstant", None)
    refuse("mstump", others)
    values = by_dimension(T, m).T
    dims, listed = values.shape[1], [] if include is None else np.ravel(include).tolist()
    first = list(dict.fromkeys(whole_number(dim, "include", -dims, dims - 1) % dims for dim in listed))
    if constant is not None and normalize:
        flags = for_each_dimension(constant, dims)
        return _of_all_pairs(
            [Windows(own, m, True, each) for own, each in zip(values.T, flags, strict=True)], first, discords
        )
    # While the included dimensions are still coming in, each row is a profile of its own.
    jobs = [(first[:count], (count, count)) for count in range(1, len(first))] + [(first, (max(1, len(first)), dims))]
    distances, partners = (each[:, 0] for each in profiles_of([values], m, normalize, 1, jobs, bool(discords)))
    return distances / np.arange(1, dims + 1)[:, None], partners


def stump(
    T_A: Any, m: int, T_B: Any = None, ignore_trivial: bool = True, normalize: bool = True, **others: Any
) -> _Columns:
    """The matrix profile of one dimension, as `stumpy.stump` gives it.

    Args:
        T_A: (n,), whose windows get a neighbour each.
        m: The length of a window.
        T_B: Where the neighbours lie, if not in `T_A` itself.
        ignore_trivial: False lets a window match itself in a `T_B` that equals `T_A`. It has no other effect.
        normalize: False compares the values as they are.
        others: `k` asks for so many nearest neighbours. `T_A_subseq_isconstant` and `T_B_subseq_isconstant` say which
            windows count as flat: flags, or a function. Each is far slower. Any other argument of stumpy's is refused,
            unless it has its default.

    Returns:
        (n - m + 1, 2k + 2) objects: the distances, the neighbours, and the nearest earlier and later ones. The
        attributes `P_`, `I_`, `left_I_` and `right_I_` give them as numbers.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu.compat import stump
        >>> T = np.random.default_rng(0).standard_normal(1000).cumsum()
        >>> T[700:750] = T[100:150]
        >>> int(stump(T, 50).I_[100])
        700
    """
    k = whole_number(others.pop("k", 1), "k", 1)
    constant_a, constant_b = (others.pop(f"T_{side}_subseq_isconstant", None) for side in "AB")
    refuse("stump", others)
    parts = [np.asarray(T_A), *([] if T_B is None else [np.asarray(T_B)])]
    for name, part in zip(("T_A", "T_B"), parts, strict=False):
        if part.ndim != 1:
            raise ValueError(f"{name} has {part.ndim} axes: give one, or call mstump for several dimensions.")
    if ignore_trivial and np.array_equal(parts[0], parts[-1], equal_nan=True):
        del parts[1:]
    if k > 1 or (normalize and not (constant_a is constant_b is None)):
        own = Windows(parts[0], m, normalize, constant_a)
        return _k_nearest(own, Windows(parts[1], m, normalize, constant_b) if parts[1:] else own, k)
    [distances], [partners] = profiles_of(parts, m, normalize, 3 - len(parts), [([], (1, 1))], False)
    count = len(parts[0]) - m + 1
    if len(parts) == 2:
        nearest = np.where(partners[0, :count] < 0, -1, partners[0, :count] - len(parts[0]))
        columns = [distances[0, :count], nearest, np.full(count, -1), np.full(count, -1)]
    else:
        columns = [distances.min(axis=0), np.where(distances[0] < distances[1], *partners), partners[1], partners[0]]
    table = np.empty((count, 4), object)
    for index, column in enumerate(columns):
        table[:, index] = column
    return table.view(_Columns)


def profiles_of(
    parts: list[Array], m: int, normalize: bool, directions: int, jobs: list[Any], largest: bool
) -> tuple[Array, Array]:
    """Gives (lists, directions, windows) distances and partners, with stumpy's exclusion and its flat windows.

    Each job is the dimensions to include, and a range of d.
    """
    recordings, window, tasks = gather(parts), whole_number(m, "m", 3, min(map(len, parts))), []
    matching = Matching(exclusion=exclusion_zone(window), min_changes=0, normalize=bool(normalize))
    for include, n_dims in jobs:
        job = make_job(recordings, window, matching, n_dims, include, len(parts) > 1)
        job = replace(job, min_std=(TAKES_FLAT,) * job.dims, largest=largest)
        tasks.append(ProfileTask(recordings, job, 0, directions))
    run_in_turn(recordings, tasks, Running())
    distances, partners = zip(*((task.distances, task.partners) for task in tasks), strict=True)
    return np.concatenate(distances), np.concatenate(partners)


def _blocks(own: list[Windows], others: list[Windows]) -> Iterator[tuple[Array, Array]]:
    """Yields some starts with their (D, starts, windows) distances, less the trivial ones where both are one series."""
    count, columns = len(own[0]), np.arange(len(others[0]))
    for starts in np.array_split(np.arange(count), min(count, 1 + count * len(columns) * len(own) // CELLS)):
        distances = np.array([one.to_all(starts, other) for one, other in zip(own, others, strict=True)])
        if own[0] is others[0]:
            distances[:, np.abs(starts[:, None] - columns) <= exclusion_zone(own[0].length)] = np.inf
        yield starts, distances


def _least(distances: Array, k: int) -> tuple[Array, Array]:
    """Gives the k least along the last axis, and where they are, or -1."""
    distances = np.concatenate([distances, np.full((*distances.shape[:-1], k), np.inf)], axis=-1)
    nearest = np.sort(np.argpartition(distances, k - 1)[..., :k])
    nearest = np.take_along_axis(nearest, np.argsort(np.take_along_axis(distances, nearest, -1), kind="stable"), -1)
    least = np.take_along_axis(distances, nearest, -1)
    return least, np.where(least < np.inf, nearest, -1)


def _k_nearest(own: Windows, other: Windows, k: int) -> _Columns:
    """Does what `stump` does, by computing every pair."""
    table = np.empty((len(own), 2 * k + 2), object)
    for starts, [distances] in _blocks([own], [other]):
        table[starts, :k], table[starts, k : 2 * k] = _least(distances, k)
        is_earlier = np.arange(len(other)) < starts[:, None]
        for column, side in ((-2, is_earlier), (-1, ~is_earlier)):
            table[starts, column] = _least(np.where(side & (own is other), distances, np.inf), 1)[1][:, 0]
    return table.view(_Columns)


def _of_all_pairs(windows: list[Windows], include: list[int], discords: bool) -> tuple[Array, Array]:
    """Does what `mstump` does, by computing every pair."""
    found, counts = [], np.arange(1, len(windows) + 1)[:, None, None]
    for _, distances in _blocks(windows, windows):
        sums = np.cumsum(np.take_along_axis(distances, ordered(distances, include, discords), 0), axis=0)
        found.append([each[..., 0] for each in _least(sums / counts, 1)])
    distances, partners = map(np.hstack, zip(*found, strict=True))
    return distances, partners
