"""The last rows of a stream, and the file in which a stream's state is kept."""

import io
import os
from pathlib import Path
from typing import Any

import numpy as np

from momenti_gpu.io.inputs import gather
from momenti_gpu.problem.arrays import Array, to_host
from momenti_gpu.problem.job import LARGEST_VALUE
from momenti_gpu.problem.series import Recordings, Series, listed
from momenti_gpu.report.outputs import check_output
from momenti_gpu.report.stored import Format, json_text
from momenti_gpu.system.storage import write_atomically
from momenti_gpu.tasks.occurrences.query import spelled_as


class Rows:
    """Keeps at least the last `kept` rows, or all where that is None. Rows count from the first of the stream."""

    def __init__(self, dims: int, kept: int | None, first: int = 0) -> None:
        self.kept, self.first, self.end = kept, first, first
        self._held = np.empty((64, dims))

    def append(self, rows: Array) -> None:
        """Adds some. Older ones are dropped only when there is no room, so that costs little for each."""
        if self.end - self.first + len(rows) > len(self._held):
            old = self.since(self.first if self.kept is None else self.end - self.kept)
            self._held = np.empty((2 * len(old) + len(rows) + 64, self._held.shape[1]))
            self._held[: len(old)], self.first = old, self.end - len(old)
        self._held[self.end - self.first : self.end - self.first + len(rows)] = rows
        self.end += len(rows)

    def since(self, first: int, end: int | None = None) -> Array:
        """Gives a view of those that it has from this row on."""
        return self._held[max(first - self.first, 0) : (self.end if end is None else end) - self.first]


def checked_rows(rows: Any, dims: int | None, names: tuple[str, ...] | None) -> Series:
    """Gives any input as float64 in the stream's columns, as far as it has any yet."""
    if isinstance(rows, list | tuple | np.ndarray) and not np.size(rows):
        return Series(np.empty((0, dims or 0)))
    if type(rows) is np.ndarray and rows.dtype.kind == "f" and 1 <= rows.ndim <= 2:  # This must be quick.
        series = Series(np.ascontiguousarray(rows.reshape(len(rows), -1), np.float64))
    elif hasattr(rows, "__len__") and getattr(rows, "ndim", None) != 0 and not len(rows):
        return Series(np.empty((0, dims or 0)))
    else:
        [series] = gather(np.atleast_1d(rows) if np.isscalar(rows) or isinstance(rows, list | tuple) else rows).parts
        values = np.ascontiguousarray(to_host(series.values), np.float64)
        if names and series.names:
            own = spelled_as(Recordings([Series(values, names)]), series.names)
            if set(own) != set(names):
                raise ValueError(
                    f"The rows have the columns {listed(own)}, but the stream has {listed(names)}: pass those."
                )
            values = np.ascontiguousarray(values[:, [own.index(name) for name in names]])
        series = Series(values, series.names and (names or series.names), series.times, series.timezone)
    values = series.values
    if dims and values.shape[1] != dims:
        raise ValueError(
            f"The rows have {values.shape[1]} dimensions, but the stream has {dims}: give (rows, {dims}). "
            "A flat array is rows of one dimension, so pass a single row as [row]."
        )
    if not np.abs(values).max() <= LARGEST_VALUE and np.abs(values[np.isfinite(values)]).max(initial=0) > LARGEST_VALUE:
        raise ValueError("The rows hold a value too large to square: if it marks a gap, replace it with NaN.")
    return series


def save_state(
    path: str | os.PathLike[str], force: bool, kind: Format, about: dict[str, Any], arrays: dict[str, Any]
) -> None:
    """Writes an .npz file with no pickle, whole or not at all."""
    check_output(Path(path), force, (".npz",))
    content = io.BytesIO()
    np.savez(content, about=json_text(kind.heading() | about), **arrays)
    write_atomically(Path(path), content.getvalue(), force)
