"""`mstump` and `stump`, which return what stumpy's do. A program that calls them changes one import.

docs/stumpy.md lists where the results can differ.
"""

import math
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

__all__ = ["mstump", "stump"]

# Arguments of stumpy's that exist here only at these, their defaults.
_LACKING = {"p": 2.0, "k": 1, "T_subseq_isconstant": None, "T_A_subseq_isconstant": None, "T_B_subseq_isconstant": None}


class _Columns(np.ndarray):
    """The (windows, 4) objects that `stump` returns, with each column as an array of numbers."""

    def _column(self, index: int, dtype: type) -> Array:
        """Returns a plain array."""
        return np.asarray(self)[:, index].astype(dtype)

    P_ = property(lambda self: self._column(0, np.float64), doc="The distances.")
    I_ = property(lambda self: self._column(1, np.int64), doc="The nearest neighbours.")
    left_I_ = property(lambda self: self._column(2, np.int64), doc="The nearest earlier ones.")
    right_I_ = property(lambda self: self._column(3, np.int64), doc="The nearest later ones.")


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
        others: Any other argument of stumpy's is refused, unless it has its default.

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
    _refuse("mstump", others)
    values = np.asarray(T.to_numpy()) if hasattr(T, "columns") else np.asarray(T).T
    if values.ndim != 2:
        raise ValueError(f"T has {values.ndim} axes: give (D, n), or call stump for one dimension.")
    dims, listed = values.shape[1], [] if include is None else np.ravel(include).tolist()
    first = list(dict.fromkeys(whole_number(dim, "include", -dims, dims - 1) % dims for dim in listed))
    # While the included dimensions are still coming in, each row is a profile of its own.
    jobs = [(first[:count], (count, count)) for count in range(1, len(first))] + [(first, (max(1, len(first)), dims))]
    distances, partners = (each[:, 0] for each in _profiles([values], m, normalize, 1, jobs, bool(discords)))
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
        others: Any other argument of stumpy's is refused, unless it has its default.

    Returns:
        (n - m + 1, 4) objects: the distance, the neighbour, and the nearest earlier and later ones. The attributes
        `P_`, `I_`, `left_I_` and `right_I_` give them as numbers.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu.compat import stump
        >>> T = np.random.default_rng(0).standard_normal(1000).cumsum()
        >>> T[700:750] = T[100:150]
        >>> int(stump(T, 50).I_[100])
        700
    """
    _refuse("stump", others)
    parts = [np.asarray(T_A), *([] if T_B is None else [np.asarray(T_B)])]
    for name, part in zip(("T_A", "T_B"), parts, strict=False):
        if part.ndim != 1:
            raise ValueError(f"{name} has {part.ndim} axes: give one, or call mstump for several dimensions.")
    if ignore_trivial and np.array_equal(parts[0], parts[-1], equal_nan=True):
        del parts[1:]
    [distances], [partners] = _profiles(parts, m, normalize, 3 - len(parts), [([], (1, 1))], False)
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


def _refuse(function: str, others: dict[str, Any]) -> None:
    """Names the first argument that is not supported."""
    for name, value in others.items():
        if name not in _LACKING or not (value is _LACKING[name] or (np.isscalar(value) and value == _LACKING[name])):
            raise TypeError(
                f"{function}() does not support the argument {name}: leave it out, or keep stumpy for this call."
            )


def _profiles(
    parts: list[Array], m: int, normalize: bool, directions: int, jobs: list[Any], largest: bool
) -> tuple[Array, Array]:
    """Gives (lists, directions, windows) distances and partners, with stumpy's exclusion and its flat windows.

    Each job is the dimensions to include, and a range of d.
    """
    recordings, window, tasks = gather(parts), whole_number(m, "m", 3, min(map(len, parts))), []
    matching = Matching(exclusion=math.ceil(window / 4), min_changes=0, normalize=bool(normalize))
    for include, n_dims in jobs:
        job = make_job(recordings, window, matching, n_dims, include, len(parts) > 1)
        job = replace(job, min_std=(TAKES_FLAT,) * job.dims, largest=largest)
        tasks.append(ProfileTask(recordings, job, 0, directions))
    run_in_turn(recordings, tasks, Running())
    distances, partners = zip(*((task.distances, task.partners) for task in tasks), strict=True)
    return np.concatenate(distances), np.concatenate(partners)
