"""The prepared series on the device."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np

from momenti_gpu.backends.loading import chosen_columns, pieces
from momenti_gpu.backends.protocol import Summary
from momenti_gpu.backends.rounding import screen_margins, sum_slop
from momenti_gpu.problem.allowed import Allowed
from momenti_gpu.problem.arrays import Array, on_device, to_host
from momenti_gpu.problem.job import Job, Pooling

from .device import gpu
from .device.gpu import DeviceArray
from .device.launcher import WARP, Launcher, Struct

PADDING = 8 * WARP  # Warps read a little past the last window.
UPLOAD_VALUES = 1 << 21
VALUES_PER_WARP = 1024
DOUBLE = 64  # A float64 operation costs so many simple ones on most GPUs.


def moments_work(window: int) -> float:
    """Estimates the operations for the mean and deviation of 32 windows."""
    return DOUBLE * 8 * (window + 16 * WARP)


def _from_ordered(bits: Array) -> Array:
    """Undoes the kernels' order-preserving map. Where nothing was recorded this gives NaN."""
    return np.where(bits >> 63 == 1, bits & (2**63 - 1), ~bits).view(np.float64)


class Windows:
    """`series` holds the fields of the kernels' struct Series."""

    def __init__(self, job: Job, parts: list[Any], allowed: Allowed, launcher: Launcher) -> None:
        self.job, self.allowed, self.launcher = job, allowed, launcher
        self._other: Windows | None = None
        self.nearest: dict[str, Any] = {}  # A `DeviceNearest` leaves its fields here, where the job has one.
        pitch, dtype = -(-job.rows // WARP) * WARP + PADDING, launcher.value_type
        values = gpu.empty((job.dims, pitch), dtype)
        gpu.assign(values[:, job.rows :], gpu.upload([np.nan], dtype))
        if job.pooling:
            self._pool(job.pooling, parts, values)
        else:
            self._copy(parts, values)
        self._prepare(values)

    def at_length(self, window: int) -> "Windows":
        """Gives the windows of this length in the same values. The last other length is kept."""
        if window == self.job.window:
            return self
        if not self._other or self._other.job.window != window:
            self._other = None
            other = copy.copy(self)
            other.job = replace(self.job, window=window)
            other._prepare(self.series["values"])
            self._other = other
        return self._other

    def _prepare(self, values: DeviceArray) -> None:
        """Makes `series` and `summary` for the job's window."""
        job, pitch, dtype = self.job, values.shape[1], values.dtype
        relative, absolute = screen_margins(job.window)
        self.series = Struct(
            values=values, std=gpu.zeros((job.dims, pitch), dtype), pitch=pitch,
            offsets=gpu.upload(job.side_offsets, np.int32), sides=len(job.side_offsets) - 1,
            included=gpu.upload(np.isin(np.arange(job.dims), job.include), np.uint8),
            included_count=len(job.include), centres=gpu.zeros(job.dims, np.float64), span=1.0, dims=job.dims,
            window=job.window, windows=job.windows, normalize=int(job.normalize), largest=int(job.largest),
            exclusion=job.rows if job.across else min(job.exclusion, job.rows), relative_margin=relative,
            absolute_margin=absolute, sum_slop=sum_slop(job.dims),
        )  # fmt: skip
        self.summary = self._measure().checked(job)
        self.series.update(centres=gpu.upload(self.summary.centres, np.float64), span=self.summary.span)

    def _copy(self, parts: list[Any], values: DeviceArray) -> None:
        """Lays the caller's rows along the second axis of `values`."""
        job = self.job
        for offset, piece in pieces(parts, max(1, UPLOAD_VALUES // job.dims)):
            self.launcher.signal.check()
            if not on_device(piece) or piece.device.id != self.launcher.number:
                rows = gpu.upload(chosen_columns(job, to_host(piece)).T, values.dtype)
                gpu.assign(values[:, offset : offset + len(piece)], rows.T)
            elif piece.dtype == np.float32 and values.dtype == np.float64:
                self._take_columns(piece, narrow := gpu.empty((job.dims, len(piece)), np.float32))
                self.launcher.launch(
                    "windows.widen_rows", job.dims * len(piece), narrow=narrow, dims=job.dims, rows=len(piece),
                    first_row=offset, pitch=values.shape[1], values=values,
                )  # fmt: skip
            else:
                self._take_columns(piece, values[:, offset : offset + len(piece)])

    def _take_columns(self, piece: DeviceArray, target: DeviceArray) -> None:
        """Copies the columns that the job reads, as rows."""
        if self.job.columns is None:
            gpu.assign(target, piece.T)
        for dim, column in enumerate(self.job.columns or ()):
            gpu.assign(target[dim], piece[:, column])

    def _pool(self, pooling: Pooling, parts: list[Any], points: DeviceArray) -> None:
        """Fills `points` with the pooled, shorter series."""
        values = gpu.empty((self.job.dims, pooling.stretches[-1]), points.dtype)
        self._copy(parts, values)
        self.launcher.launch(
            "pooling.pool_rows", self.job.dims * self.job.rows, 3 * DOUBLE * math.prod(values.shape), values=values,
            dims=self.job.dims, block=pooling.rows, first_rows=gpu.upload(pooling.stretches, np.int32),
            first_points=gpu.upload(pooling.points, np.int32), stretches=len(pooling.stretches) - 1,
            of_changes=int(pooling.of_changes), pitch=points.shape[1], out=points,
        )  # fmt: skip

    def _measure(self) -> Summary:
        """Finds the extremes, the deviations and the live windows."""
        job, launcher, edges = self.job, self.launcher, self.allowed.edges(self.job)
        tallies = gpu.zeros(3 * job.dims + 3, np.uint64)
        extremes, usable = tallies[: 2 * job.dims], tallies[2 * job.dims : -3]
        launcher.launch_items(
            "windows.scan_values", -(-job.rows // VALUES_PER_WARP) * job.dims, DOUBLE * 4 * VALUES_PER_WARP,
            series=self.series, extremes=extremes, fingerprint=tallies[-1:],
        )  # fmt: skip
        launcher.launch_items(
            "windows.window_deviations", -(-job.windows // WARP) * job.dims, moments_work(job.window),
            series=self.series, floors=gpu.upload(job.floors, np.float64),
            edges=gpu.upload(np.append(edges, 0), np.int32), edge_count=len(edges),
            min_changes=job.min_changes, usable=usable, extremes=tallies[-3:-1],
        )  # fmt: skip
        live = gpu.zeros(job.windows + 1, np.int32)
        launcher.launch("windows.mark_live", job.windows, series=self.series, fewest_dims=job.n_dims[0], live=live)
        self.live_before = gpu.running_sum(live)
        counts = gpu.download(tallies)
        self.fingerprint, found = int(counts[-1]), _from_ordered(counts)
        return Summary(
            live=int(gpu.download(self.live_before[-1:])[0]),
            usable=counts[2 * job.dims : -3].astype(np.int64),
            low=np.nan_to_num(-found[0 : 2 * job.dims : 2]),
            high=np.nan_to_num(found[1 : 2 * job.dims : 2]),
            least_std=float(np.fmin(-found[-3], np.inf)),
            most_std=float(np.fmax(found[-2], 0)),
        )

    def live_starts(self, ranks: Array) -> Array:
        """Implements `Backend.live_starts`."""
        starts = gpu.empty(len(ranks), np.int32)
        self.launcher.launch(
            "windows.find_live", len(ranks), live_before=self.live_before, windows=self.job.windows,
            ranks=gpu.upload(ranks, np.int32), count=len(ranks), starts=starts,
        )  # fmt: skip
        return gpu.download(starts).astype(np.int64)

    def read(self, starts: Array) -> Array:
        """Implements `Backend.read`."""
        shape = len(starts), self.job.dims, self.job.window
        out, count = gpu.empty(shape, np.float64), math.prod(shape)
        self.launcher.launch(
            "windows.read_windows", count, count, series=self.series, starts=gpu.upload(starts, np.int32),
            count=count, out=out,
        )  # fmt: skip
        return gpu.download(out)
