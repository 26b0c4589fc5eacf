"""`stumpi`, on top of the running profile."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from momenti_gpu.problem.arrays import Array, as_compared
from momenti_gpu.tasks.streams.profile import RunningProfile
from momenti_gpu.tasks.streams.rows import Rows

from .profiles import profiles_of, stump
from .rules import exclusion_zone, refuse

FEW_WINDOWS = 16  # For more new windows, a whole profile is quicker than the distances of each.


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
        refuse("stumpi", others)
        values = np.asarray(T, np.float64)
        table = np.asarray(stump(values, m, normalize=normalize) if mp is None else mp).astype(np.float64)
        if table.shape != (len(values) - m + 1, 4):
            raise ValueError(f"mp has shape {table.shape}, but must be ({len(values) - m + 1}, 4): pass stump(T, m).")
        self._m, self._normalize, self._zone = m, normalize, exclusion_zone(m)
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
            [found], [partners] = profiles_of([self.T_], self._m, self._normalize, 2, [([], (1, 1))], False)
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
