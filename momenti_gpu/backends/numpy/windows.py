"""Window statistics, and windows as they are compared."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from momenti_gpu.backends.loading import chosen_columns, pieces
from momenti_gpu.backends.protocol import Summary
from momenti_gpu.problem.allowed import Allowed, is_allowed
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import FLAT_STD, Job
from momenti_gpu.problem.resources import StopSignal

PIECE_VALUES = 1 << 20


class Windows:
    """`values` is (D, rows). `std` is (D, windows), and 0 wherever a window cannot be part of a motif."""

    def __init__(self, job: Job, parts: list[Array], allowed: Allowed, signal: StopSignal) -> None:
        self.job, self.signal, self.allowed, self._edges = job, signal, allowed, allowed.edges(job)
        self._other: Windows | None = None
        self.values = np.empty((job.dims, job.rows))
        for offset, piece in pieces(parts, max(1, PIECE_VALUES // job.dims)):
            self.values[:, offset : offset + len(piece)] = chosen_columns(job, piece)
        self.values[~np.isfinite(self.values)] = np.nan
        self.view = sliding_window_view(self.values, job.window, axis=1)
        self.std = np.empty((job.dims, job.windows))
        for piece in self.pieces(job.windows):
            self.std[:, piece] = self._usable_std(np.arange(piece.start, piece.stop))
        usable = self.std > 0
        live = (usable.sum(axis=0) >= job.n_dims[0]) & usable[list(job.include)].all(axis=0)
        self.summary = Summary(
            live=int(live.sum()),
            usable=usable.sum(axis=1),
            low=np.nan_to_num(np.fmin.reduce(self.values, axis=1)),
            high=np.nan_to_num(np.fmax.reduce(self.values, axis=1)),
            least_std=float(self.std.min(where=usable, initial=np.inf)),
            most_std=float(self.std.max()),
        ).checked(job)
        self.std[:, ~live] = 0

    def at_length(self, window: int) -> "Windows":
        """Gives the windows of this length in the same values. The last other length is kept."""
        if window == self.job.window:
            return self
        if not self._other or self._other.job.window != window:
            job = replace(self.job, window=window, columns=None)
            self._other = Windows(job, [self.values.T], self.allowed, self.signal)
        return self._other

    def pieces(self, count: int) -> Iterator[slice]:
        """Slices of few enough windows to hold in all dimensions at once."""
        at_once = max(1, PIECE_VALUES // (self.job.dims * self.job.window))
        for low in range(0, count, at_once):
            self.signal.check()
            yield slice(low, min(low + at_once, count))

    def _usable_std(self, starts: Array) -> Array:
        """Returns (D, starts) deviations, and 0 where a window is unusable."""
        job, raw = self.job, self.view[:, starts]
        with np.errstate(over="ignore", invalid="ignore"):  # `checked` refuses such values by name.
            std = (raw - raw[..., :1]).std(axis=-1)
        usable = std > job.floors[:, None]
        usable &= (raw[..., 1:] != raw[..., :-1]).sum(axis=-1) >= job.min_changes
        usable &= is_allowed(self._edges, starts)
        return np.where(usable, np.where(std == 0, FLAT_STD, std), 0)

    def compared(self, starts: Array, dims: slice = slice(None)) -> Array:
        """Gives (dims, starts, w) windows, with NaN where unusable. Unnormalised ones lose their dimension's mean."""
        raw, std = self.view[dims, starts], self.std[dims, starts, None]
        std = np.where(std > 0, std, np.nan)
        if not self.job.normalize:
            return raw - self.summary.centres[dims, None, None] + 0 * std
        shifted = raw - raw[..., :1]
        return (shifted - shifted.mean(axis=-1, keepdims=True)) / std
