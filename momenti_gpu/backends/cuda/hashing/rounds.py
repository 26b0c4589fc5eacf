"""Runs rounds of hashing."""

from momenti_gpu.backends.cuda.device.gpu import DeviceArray
from momenti_gpu.backends.cuda.device.pipeline import Pausing
from momenti_gpu.backends.cuda.pairs.collector import Collector
from momenti_gpu.backends.cuda.windows import Windows
from momenti_gpu.backends.units import Outcome, Round

from . import collisions
from .keys import Hasher, cuts_bytes, tensor_bytes


class Rounds:
    """Keeps what does not depend on a round's draws. `room` is the memory that rounds may take."""

    def __init__(self, windows: Windows, warps: int, room: int) -> None:
        self.windows, self.warps, self.room = windows, warps, room - cuts_bytes(windows.job)
        self._hasher = Hasher(windows, warps)
        self._means = collisions.no_means()

    def run(self, unit: Round) -> Pausing[Outcome]:
        """Does both halves of a round."""
        keys = yield from self.half_keys(unit)
        yield
        return (yield from self.collide(unit, keys))

    def half_keys(self, unit: Round) -> Pausing[DeviceArray]:
        """cuFFT's work area may be as large as the buffer, and stays while the tables are sorted."""
        return self._hasher.half_keys(unit, self._spare(unit) // 4)

    def collide(self, unit: Round, keys: DeviceArray) -> Pausing[Outcome]:
        """Sorts as many tables at once as fit."""
        entries = self.windows.job.windows + self._spare(unit) // 2 // collisions.ENTRY_BYTES
        collector = Collector(self.windows, unit.thresholds, self.warps)
        return collisions.collide(collector, unit, keys, self._means, entries)

    def _spare(self, unit: Round) -> int:
        """Counts the bytes that are left beyond this round's needs. It keeps the means only if they fit."""
        job = self.windows.job
        spare = self.room - tensor_bytes(job) * unit.plan.tensoring - collisions.ENTRY_BYTES * job.windows
        if not 0 < collisions.means_bytes(job) <= spare:
            self._means = collisions.no_means() if self._means["pool"] else self._means
            return max(0, spare)
        if not self._means["pool"]:
            self._means = collisions.make_means(self.windows)
        return spare - collisions.means_bytes(job)
