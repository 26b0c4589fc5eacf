"""A matrix profile so far, which stays on the device."""

from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np

from momenti_gpu.backends.cuda.device import gpu
from momenti_gpu.backends.cuda.windows import Windows
from momenti_gpu.backends.nearest import ProfileLayout
from momenti_gpu.problem.arrays import Array

PIECE_ENTRIES = 1 << 20  # So many are uploaded at once.


class DeviceNearest:
    """Implements `NearestStore`. It gives `windows` its part of the kernels' struct Collector."""

    def __init__(
        self, layout: ProfileLayout, windows: Windows, on_card: Callable[[], AbstractContextManager[None]]
    ) -> None:
        lists, directions, places = self.shape = layout.shape
        self._on_card, self._launcher = on_card, windows.launcher
        with on_card():
            self.entries = gpu.empty((lists * directions, places), np.uint64)
            windows.launcher.launch(
                "nearest.start_profile", places, series=windows.series, rows=lists * directions, places=places,
                entries=self.entries, fewest=gpu.upload(np.repeat(layout.fewest_dims, directions), np.int32),
            )  # fmt: skip
        windows.nearest = {
            "entries": self.entries, "partner_mask": layout.mask, "pitch": directions * places,
            "later_offset": (directions - 1) * places, "tie": layout.tie(windows.summary),
        }  # fmt: skip

    def fetch(self, starts: range) -> Array:
        with self._on_card():
            rows = [gpu.download(self.entries[row, starts.start : starts.stop]) for row in range(len(self.entries))]
        return ~np.array(rows).view(np.int64).reshape(*self.shape[:2], -1)

    def gather(self, starts: Array) -> Array:
        pieces = [np.empty(0, np.uint64)]
        with self._on_card():
            for low in range(0, len(starts), PIECE_ENTRIES):
                places = gpu.upload(starts[low : low + PIECE_ENTRIES], np.uint64)
                self._launcher.launch(
                    "nearest.gather_entries", len(places), entries=self.entries, count=len(places), places=places
                )
                pieces.append(gpu.download(places))
        return ~np.concatenate(pieces).view(np.int64)

    def lower(self, first: int, entries: Array) -> None:
        lowest = np.minimum(self.fetch(range(first, first + entries.shape[-1])), entries).reshape(len(self.entries), -1)
        at_once = max(1, PIECE_ENTRIES // len(lowest))
        with self._on_card():
            for low in range(0, lowest.shape[1], at_once):
                piece = gpu.upload((~lowest[:, low : low + at_once]).view(np.uint64), np.uint64)
                gpu.assign(self.entries[:, first + low : first + low + piece.shape[1]], piece)
