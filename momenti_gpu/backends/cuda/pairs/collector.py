"""Collects the best pairs of a unit on the device. Only a status and those pairs ever cross to the host."""

from collections.abc import Iterator

import numpy as np

from momenti_gpu.backends.cuda.device import gpu
from momenti_gpu.backends.cuda.device.gpu import DeviceArray
from momenti_gpu.backends.cuda.device.launcher import WARP, Struct
from momenti_gpu.backends.cuda.device.pipeline import FOUND, Stage, passes
from momenti_gpu.backends.cuda.windows import Windows, moments_work
from momenti_gpu.backends.rounding import sum_slop
from momenti_gpu.backends.units import PAIR, Goal, Thresholds, lowest, make_pairs
from momenti_gpu.problem.arrays import Array

SPARE_ROOM = 1024


def room_for(capacity: int) -> int:
    """Leaves more room than is wanted, so that each overflow lowers the cutoff by a good deal."""
    return 2 * capacity + SPARE_ROOM


def distances(windows: Windows, a: Array, b: Array) -> Array:
    """Implements `Backend.distances`."""
    out = gpu.empty((len(a), windows.job.dims), np.float64)
    windows.launcher.launch_items(
        "verify.pair_distances", len(a) * windows.job.dims, 2 * moments_work(windows.job.window), series=windows.series,
        a=gpu.upload(a, np.int32), b=gpu.upload(b, np.int32), out=out,
    )  # fmt: skip
    return gpu.download(out)


class Collector:
    """One unit's best pairs. `fields` are those of the kernels' struct Collector."""

    def __init__(self, windows: Windows, goal: Goal, warps: int) -> None:
        thresholds = goal if isinstance(goal, Thresholds) else goal.as_thresholds
        self.windows, self.thresholds, self.warps = windows, thresholds, warps
        job, lists = windows.job, len(thresholds.n_dims)
        self.tallies = np.zeros(FOUND + lists, np.uint64)  # Its FOUND count the pairs that are still on the device.
        self._best = [np.empty(0, PAIR) for _ in thresholds.n_dims]
        self._room = room_for(max(thresholds.capacity))
        self.fields = Struct(
            n_dims=gpu.upload(thresholds.n_dims, np.int32), lists=lists,
            edges=gpu.upload(thresholds.edges, np.int32), edge_count=len(thresholds.edges),
            thresholds=gpu.upload(thresholds.distances, np.float64), widest=self.screened(thresholds.highest).max(),
            found=gpu.empty((lists, self._room, 3), np.float64), room=self._room,
            scratch=gpu.empty((warps, 2, job.dims), np.float64),
            lanes=gpu.empty((warps, 2, job.dims, WARP), np.float32),
        )  # fmt: skip
        if isinstance(goal, Thresholds):
            self.fields.update(entries=gpu.empty(1, np.uint64), partner_mask=0, pitch=0, later_offset=0, tie=0, floor=0)
        else:
            self.fields.update(**windows.nearest, floor=max(goal.floor, windows.nearest["tie"]))
        self._set_cutoffs()
        self.arguments = {"series": windows.series, "collector": self.fields}
        self.verifying = Stage("verify.verify_pairs", self.arguments)

    def run(self, *stages: Stage, given: DeviceArray = None) -> Iterator[None]:
        """Runs a pipeline to its end. What one pass has found lowers the limits of the next."""
        for goes_on in passes(self.windows.launcher, self.warps, stages, self.tallies, given):
            if not goes_on:
                yield
            elif self.tallies[FOUND:].any():
                self.result()
                self._set_cutoffs()

    def result(self) -> tuple[Array, ...]:
        """Fetches what the device holds, and returns each list's best pairs so far."""
        held = self.tallies[FOUND:]
        for index in np.flatnonzero(held).tolist():
            found = gpu.download(self.fields["found"][index, : min(int(held[index]), self._room)])
            pairs = np.concatenate([self._best[index], make_pairs(*found.T)])
            pairs = pairs[np.unique(pairs["a"] << 32 | pairs["b"], return_index=True)[1]]
            self._best[index] = lowest(pairs, self.thresholds.capacity[index])
        held[:] = 0
        return tuple(self._best)

    def screened(self, distances: Array) -> Array:
        """Turns distances into limits for float32 bounds, with room for their rounding."""
        unit = 1.0 if self.windows.job.normalize else self.windows.summary.span
        return np.minimum(distances / unit * sum_slop(self.windows.job.dims) + 1e-18, 1e15)

    def _set_cutoffs(self) -> None:
        """Tells the kernels the worst pair that each full list still wants."""
        cutoffs = np.array(
            [
                best[-1].item() if len(best) == capacity else (np.inf, 0, 0)
                for best, capacity in zip(self._best, self.thresholds.capacity, strict=True)
            ]
        )
        limits = self.screened(np.minimum(self.thresholds.highest, cutoffs[:, 0]))
        self.fields.update(
            cutoffs=gpu.upload(cutoffs, np.float64),
            limits=gpu.upload(limits, np.float32),
            best_limit=(limits / self.thresholds.n_dims).max(),
        )
