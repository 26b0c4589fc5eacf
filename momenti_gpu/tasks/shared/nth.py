"""Each window's nth nearest partner, where those that are only shifted copies of a nearer one do not count.

Which partners count depends on all the nearer ones, so nothing is ruled out: matrix products compute every pair.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from momenti_gpu.backends.protocol import Needs
from momenti_gpu.engine.checkpoint import packed, unpacked
from momenti_gpu.engine.task import Answer, Status, Task
from momenti_gpu.engine.workspace import Ending, Workspace
from momenti_gpu.problem.arrays import Array, as_compared
from momenti_gpu.problem.checks import whole_number
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.series import Recordings
from momenti_gpu.report.stats import Stats

MOST_NTH = 100
CELLS = 1 << 21  # So many distances are held at once.


class NthTask(Task[Answer]):
    """Implements all of `Task` but its result. `distances` and `partners` are (lists, windows)."""

    def __init__(self, recordings: Recordings, job: Job, nth: int) -> None:
        self.recordings, self.job, self.nth = recordings, job, whole_number(nth, "nth", 1, MOST_NTH)
        self.distances = np.full((len(job.n_dims), job.windows), np.inf)
        self.partners = np.full(self.distances.shape, -1)
        self.done, self.state_bytes = 0, 24 * self.distances.size
        self.step = max(1, CELLS // (job.windows * job.dims))

    @property
    def is_complete(self) -> bool:
        """Says whether every window has its answer."""
        return self.done >= self.job.windows

    def identity(self) -> dict[str, Any]:
        return self.job.as_json() | {"nth": self.nth}

    def start(self, workspace: Workspace) -> None:
        job = self.job
        held = (
            8 * job.windows * job.dims * (job.window + 2)
            + 48 * max(CELLS, job.windows * job.dims)
            + 2 * self.state_bytes
        )
        self.backend = workspace.open(job, Needs(0, host_bytes=held))

    def proceed(self, workspace: Workspace) -> Iterator[None]:
        job = self.job
        windows, energies = np.empty((job.dims, job.windows, job.window)), np.empty((job.dims, job.windows))
        for starts in np.array_split(np.arange(job.windows), min(job.windows, 1 + 4 * windows.size // CELLS)):
            workspace.signal.check()
            is_usable = ~np.isnan(self.backend.sketch(starts, np.ones((1, job.window)))[..., 0])
            values = np.where(
                is_usable.T[..., None],
                self.backend.read(starts) - self.backend.summary.centres[:, None] * (not job.normalize),
                0,
            )
            windows[:, starts] = as_compared(values, job.normalize).swapaxes(0, 1)
            energies[:, starts] = np.where(is_usable, np.square(windows[:, starts]).sum(axis=2), np.inf)
        while not self.is_complete:
            workspace.signal.check()
            self._settle(np.arange(self.done, min(self.done + self.step, job.windows)), windows, energies)
            self.done = min(self.done + self.step, job.windows)
            yield

    def _settle(self, starts: Array, windows: Array, energies: Array) -> None:
        """Answers for some windows."""
        job, each = self.job, -2 * windows[:, starts] @ windows.swapaxes(1, 2)
        each += energies[:, None]
        each += energies[:, starts, None]
        each = np.moveaxis(np.sqrt(each.clip(0, out=each), out=each), 0, -1)
        for row, totals in enumerate(np.moveaxis(each if job.dims == 1 else job.totals(each, job.n_dims), -1, 0)):
            for start, own in zip(starts.tolist(), totals, strict=True):
                partner = start
                for turn in range(self.nth):
                    side = int(job.recording(partner))
                    low, high = job.offsets[side : side + 2]
                    if turn or not job.across:
                        low, high = max(low, partner - job.exclusion), min(high, partner + job.exclusion + 1)
                    own[low:high] = np.inf
                    partner = int(own.argmin())
                self.partners[row, start] = partner if own[partner] < np.inf else -1
            if len(found := starts[self.partners[row, starts] >= 0]):
                exact = self.backend.distances(found, self.partners[row, found])
                self.distances[row, found] = job.totals(exact, job.n_dims)[:, row]

    def status(self) -> Status:
        return Status(f"{self.done:,} of {self.job.windows:,} windows", (self.job.windows - self.done) / self.step)

    def state(self) -> dict[str, Any]:
        return {"done": self.done, "distances": packed(self.distances), "partners": packed(self.partners)}

    def restore(self, state: dict[str, Any]) -> None:
        self.done = whole_number(state["done"], "done", 0, self.job.windows)
        for own, name in ((self.distances, "distances"), (self.partners, "partners")):
            own[:] = unpacked(state[name]).reshape(own.shape)
        if self.partners.min() < -1 or self.partners.max() >= self.job.windows:
            raise ValueError("a partner lies outside the series")

    def stats(self, ending: Ending) -> Stats:
        """Says how it ran."""
        return Stats("exact", ending.backend, 0, self.done * self.job.windows, ending.seconds)
