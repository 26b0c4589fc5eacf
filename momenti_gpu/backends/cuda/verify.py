"""Collects the best pairs of a unit on the device. Only a status and those pairs ever cross to the host."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from momenti_gpu.backends.rounding import sum_slop
from momenti_gpu.backends.units import PAIR, Thresholds, lowest, make_pairs
from momenti_gpu.problem.arrays import Array

from . import device
from .device import WARP
from .windows import Windows, moments_work

NEXT_ITEM, ITEMS, WORK, DISTANCES, COLLISIONS, OVERFLOWED, FOUND = range(7)  # enum Status
SPARE_ROOM = 1024


def room_for(capacity: int) -> int:
    """More than is wanted, so that each overflow lowers the cutoff by a good deal."""
    return 2 * capacity + SPARE_ROOM


def distances(windows: Windows, a: Array, b: Array) -> Array:
    """As `Backend.distances`."""
    out = device.empty((len(a), windows.job.dims), np.float64)
    windows.launcher.launch_items(
        "verify.pair_distances", len(a) * windows.job.dims, 2 * moments_work(windows.job.window), series=windows.series,
        a=device.upload(a, np.int32), b=device.upload(b, np.int32), out=out,
    )  # fmt: skip
    return device.download(out)


class Collector:
    """One unit's best pairs. `fields` are those of the kernels' struct Collector."""

    def __init__(self, windows: Windows, thresholds: Thresholds, warps: int) -> None:
        self.windows, self.thresholds, self.warps = windows, thresholds, warps
        self.distances = 0
        self._best = [np.empty(0, PAIR) for _ in thresholds.n_dims]
        self._held = np.zeros(len(thresholds.n_dims), np.uint64)  # pairs still on the device, in each list
        self._room = room_for(max(thresholds.capacity))
        self.fields: dict[str, Any] = {
            "n_dims": device.upload(thresholds.n_dims, np.int32), "lists": len(thresholds.n_dims),
            "edges": device.upload(thresholds.edges, np.int32), "edge_count": len(thresholds.edges),
            "levels": device.upload(thresholds.levels, np.float64), "widest": self._screened(thresholds.highest).max(),
            "found": device.empty((len(thresholds.n_dims), self._room, 3), np.float64), "room": self._room,
            "scratch": device.empty((warps, 2, windows.job.dims), np.float64), "budget": windows.launcher.budget,
        }  # fmt: skip
        if thresholds.floor is None:
            unused = ("partner_mask", "pitch", "later_offset", "tie", "floor")
            self.fields |= dict.fromkeys(unused, 0) | {"keys": device.empty(1, np.uint64)}
        else:
            self.fields |= windows.nearest | {"floor": max(thresholds.floor, windows.nearest["tie"])}
        self._set_cutoffs()

    def launches(self, kernel: str, **arguments: Any) -> Iterator[int]:
        """Launches until the kernel's queue is empty. After each launch, yields its collisions or blocks."""
        first_item = 0
        while True:
            status = np.zeros(FOUND + len(self._held), np.uint64)
            status[NEXT_ITEM], status[FOUND:] = first_item, self._held
            self.fields["status"] = device.upload(status, np.uint64)
            self.windows.launcher.launch(
                kernel, self.warps * WARP, series=self.windows.series, collector=self.fields, **arguments
            )
            status = device.download(self.fields["status"])
            self._held = status[FOUND:]
            if status[OVERFLOWED]:
                # Pairs were lost, so the same items run again, under the cutoff that the kept pairs give.
                self.tighten()
                continue
            self.distances += int(status[DISTANCES])
            yield int(status[COLLISIONS])
            first_item = int(status[NEXT_ITEM])
            if first_item >= status[ITEMS]:
                return

    def tighten(self) -> None:
        """Lowers the limits of the next launch to what the pairs so far allow."""
        if self._held.any():
            self.result()
            self._set_cutoffs()

    def result(self) -> tuple[Array, ...]:
        """Fetches what the device holds, and returns each list's best pairs so far."""
        for index in np.flatnonzero(self._held).tolist():
            found = device.download(self.fields["found"][index, : min(int(self._held[index]), self._room)])
            pairs = np.concatenate([self._best[index], make_pairs(*found.T)])
            pairs = pairs[np.unique(pairs["a"] << 32 | pairs["b"], return_index=True)[1]]
            self._best[index] = lowest(pairs, self.thresholds.capacity[index])
        self._held = np.zeros_like(self._held)
        return tuple(self._best)

    def _screened(self, levels: Array) -> Array:
        """In the screen's units, with room for its rounding."""
        unit = 1.0 if self.windows.job.normalize else self.windows.summary.span
        return np.minimum(levels / unit * sum_slop(self.windows.job.dims) + 1e-18, 1e15)

    def _set_cutoffs(self) -> None:
        """Tells the kernels the worst pair that each full list still wants."""
        cutoffs = np.array(
            [
                best[-1].item() if len(best) == capacity else (np.inf, 0, 0)
                for best, capacity in zip(self._best, self.thresholds.capacity, strict=True)
            ]
        )
        limits = self._screened(np.minimum(self.thresholds.highest, cutoffs[:, 0]))
        self.fields |= {
            "cutoffs": device.upload(cutoffs, np.float64),
            "limits": device.upload(limits, np.float32),
            "best_limit": (limits / self.thresholds.n_dims).max(),
        }
