"""`mstump`, `stump` and `stumpi`, which return what stumpy's do. A program that calls them changes one import.

docs/stumpy.md lists where the results can differ.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from momenti_gpu.engine.in_turn import run_in_turn
from momenti_gpu.io.inputs import gather
from momenti_gpu.problem.arrays import Array, as_compared
from momenti_gpu.problem.checks import make_job, whole_number
from momenti_gpu.problem.job import TAKES_FLAT
from momenti_gpu.problem.options import Matching, Running
from momenti_gpu.tasks.profile.task import ProfileTask
from momenti_gpu.tasks.streams.profile import RunningProfile
from momenti_gpu.tasks.streams.rows import Rows

__all__ = ["mstump", "stump", "stumpi"]

FEW_WINDOWS = 16  # For more new windows, a whole profile is quicker than the distances of each.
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


class stumpi:
    """The matrix profile of one dimension as values arrive, as `stumpy.stumpi` keeps it.

    An update finds only the new window's nearest earlier partner. What it changes for the older windows is worked out
    when `P_` or `I_` is next read, so read `left_P_` where that is enough.

    Args:
        T: (n,), the values so far.
        m: The length of a window.
        egress: Drop the oldest value whenever one arrives.
        normalize: False compares the values as they are.
        mp: What `stump` gives for `T`, if that is at hand.
        others: Any other argument of stumpy's is refused, unless it has its default.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu.compat import stumpi
        >>> T = np.random.default_rng(0).standard_normal(1000).cumsum()
        >>> stream = stumpi(T, 50)
        >>> for value in T[100:150]:
        ...     stream.update(value)
        >>> int(stream.I_[-1]), len(stream.T_)
        (100, 1000)
    """

    def __init__(
        self, T: Any, m: int, egress: bool = True, normalize: bool = True, *, mp: Any = None, **others: Any
    ) -> None:
        _refuse("stumpi", others)
        values = np.asarray(T, np.float64)
        table = np.asarray(stump(values, m, normalize=normalize) if mp is None else mp).astype(np.float64)
        if table.shape != (len(values) - m + 1, 4):
            raise ValueError(f"mp has shape {table.shape}, but must be ({len(values) - m + 1}, 4): pass stump(T, m).")
        self._m, self._normalize, self._zone = m, normalize, math.ceil(m / 4)
        self._count, self._settled = len(table) if egress else None, len(table)
        history = max(len(table) - 1, self._zone + 1) if egress else None
        self._running = RunningProfile(m, 1, history, values, exclusion=self._zone, normalize=normalize)
        self._values, self._answers = Rows(1, len(values) if egress else None), Rows(4, self._count)
        self._values.append(values[:, None])
        windows = sliding_window_view(values, m)
        self._last_flat = max(np.flatnonzero(np.ptp(windows, axis=1) == 0), default=-1)
        left = np.concatenate([
            np.linalg.norm(np.subtract(*as_compared(windows[[own, table[own, 2].astype(int)]], normalize)), axis=1)
            for own in np.array_split(np.arange(len(table)), 1 + windows.size // 2**20)
        ])  # fmt: skip
        self._answers.append(np.column_stack([table[:, :2], np.where(table[:, 2] < 0, np.inf, left), table[:, 2]]))

    @property
    def _first(self) -> int:
        """Gives the start of the oldest window that it has."""
        return self._answers.end - (self._count or self._answers.end)

    def update(self, t: float) -> None:
        """Takes in one value."""
        step, start = self._running.update(value := np.array([[t]], np.float64)), self._answers.end
        self._values.append(value)
        self._answers.append(np.tile([step.distances[0, 0], step.neighbors[0, 0]], (1, 2)))
        if (self._values.since(start) == t).all():
            self._last_flat = start
        if self._last_flat >= self._first and len(distances := self._distances(start)):  # stumpy uses flat windows.
            nearest = int(distances.argmin())
            self._answers.since(start)[:] = (
                distances[nearest],
                self._first + nearest if distances[nearest] < np.inf else -1,
            ) * 2

    def _distances(self, start: int) -> Array:
        """Gives those from one window to all its earlier partners."""
        windows = sliding_window_view(self._values.since(self._first, start + self._m)[:, 0], self._m)
        own, earlier = as_compared(windows[-1], self._normalize), windows[: -1 - self._zone]
        with np.errstate(invalid="ignore"):
            found = [
                np.linalg.norm(as_compared(piece, self._normalize) - own, axis=1)
                for piece in np.array_split(earlier, 1 + earlier.size // 2**16)
            ]
        return np.nan_to_num(np.concatenate(found), nan=np.inf, posinf=np.inf)

    def _column(self, index: int) -> Array:
        """Gives one of the four, once the later partners have been taken in."""
        answers, waiting = self._answers.since(self._first), range(max(self._settled, self._first), self._answers.end)
        if index < 2 and len(waiting) > FEW_WINDOWS:
            [found], [partners] = _profiles([self.T_], self._m, self._normalize, 2, [([], (1, 1))], False)
            is_nearer = found[0] < answers[:, 0]
            answers[is_nearer, :2] = np.column_stack([found[0], self._first + partners[0]])[is_nearer]
        elif index < 2:
            for start in waiting:
                nearer = np.flatnonzero((distances := self._distances(start)) < answers[: len(distances), 0])
                answers[nearer, 0], answers[nearer, 1] = distances[nearer], start
        self._settled = self._answers.end if index < 2 else self._settled
        return answers[:, index].astype(np.int64 if index % 2 else np.float64)

    P_ = property(lambda self: self._column(0), doc="The distances.")
    I_ = property(lambda self: self._column(1), doc="The nearest neighbours, counted from the very first value.")
    left_P_ = property(lambda self: self._column(2), doc="The distances to the nearest earlier ones.")
    left_I_ = property(lambda self: self._column(3), doc="The nearest earlier ones.")
    T_ = property(lambda self: self._values.since(self._first)[:, 0].copy(), doc="The values.")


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
