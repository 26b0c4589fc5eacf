"""The matrix profile, as the engine runs it: seeds from hashing, one pass of the sweep, and the distances afresh."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from momenti_gpu.backends.nearest import NEAR_TIE, ProfileLayout
from momenti_gpu.backends.units import NearestPartners, Tile
from momenti_gpu.engine.task import Status, Task
from momenti_gpu.engine.workspace import Ending, Workspace
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.series import Recordings
from momenti_gpu.report.stats import Stats
from momenti_gpu.tasks.shared.block_shapes import BlockChooser
from momenti_gpu.tasks.shared.neighbours import Neighbours
from momenti_gpu.tasks.shared.nth import NthTask

from .result import MatrixProfile

WINDOWS_A_ROUND = 6000  # For each so many, a round of seeds costs well under a hundredth of the sweep.
MOST_ROUNDS = 24
SEEDS_GAIN = 0.97  # Seeding goes on while two rounds bring the mean distance under this share of itself.
MEASURED_VALUES = 1 << 19  # So many distances are computed afresh at once.
RESULT_BYTES = 6  # Each byte of the entries needs so many: for the result, and for a checkpoint's text.


class ProfileTask(Task[MatrixProfile]):
    """Implements `Task`, which documents its methods. With two directions, `distances` and `partners` hold both."""

    name = "profile"

    def __init__(self, recordings: Recordings, job: Job, seed: int, directions: int = 1) -> None:
        self.recordings, self.job, self.seed, self.layout = recordings, job, seed, ProfileLayout(job, directions)
        self.state_bytes = 2 * self.layout.bytes
        self.neighbours: Neighbours | None = None
        self.rounds = self.swept = 0
        self.distances: Array | None = None  # They are (lists, directions, windows), once it is complete.
        self.partners: Array | None = None

    def identity(self) -> dict[str, Any]:
        return self.job.as_json()

    def start(self, workspace: Workspace) -> None:
        held = RESULT_BYTES * self.layout.bytes + 40 * MEASURED_VALUES
        self.neighbours = Neighbours(self.job, self.layout.directions, held, workspace)
        self.rounds = self.swept = 0

    @property
    def _started(self) -> Neighbours:
        """Gives the entries, in the calls that come after `start`."""
        assert self.neighbours
        return self.neighbours

    def proceed(self, workspace: Workspace) -> Iterator[None]:
        neighbours = self._started
        chooser = BlockChooser(self.job, neighbours.backend, workspace.traits())
        means = [math.inf] * 2
        while not self.swept and self.rounds < min(MOST_ROUNDS, 1 + self.job.windows // WINDOWS_A_ROUND):
            neighbours.seed(self.seed, self.rounds)
            self.rounds += 1
            yield
            means.append(float(typical[-1].mean()) if (typical := neighbours.typical()).size else 0.0)
            if means[-1] >= SEEDS_GAIN * means[-3]:
                break
        for _ in neighbours.sweep(self._tiles(chooser)):
            self.swept += 1
            yield
        self._measure(workspace)

    def _tiles(self, chooser: BlockChooser) -> Iterator[Tile]:
        """Yields the tiles that are left. Thresholds fall as it goes, so it plans afresh at each doubling."""
        neighbours, job, first = self._started, self.job, self.swept
        blocks, precise, count = None, False, len(neighbours.tiles)
        for index in range(first, count):
            if index == first or (index & (index - 1) == 0 and 2 * index < count):
                typical = neighbours.typical()
                precise = neighbours.needs_precision(typical)
                if typical.size:
                    dim_threshold = float(np.median(typical[0])) / job.n_dims[0]
                    unit = chooser.traits.costs
                    walking = chooser.costs.walked_pairs * job.dims * (unit.precise_cell if precise else unit.cell)
                    left = min(1 - index / count, max(4, 2 * index) / count)
                    blocks = chooser.cheapest(NearestPartners(job.n_dims), dim_threshold, walking, left, math.inf)[1]
            yield neighbours.tile(index, blocks, precise)

    def _measure(self, workspace: Workspace) -> None:
        """Computes the distances from the definition. A pair that serves several d is computed once."""
        job, partners = self.job, self.layout.partners(self._started.entries())
        distances = np.full(partners.shape, np.inf)
        at_once = max(1, MEASURED_VALUES // (job.dims * len(job.n_dims) * self.layout.directions))
        for low in range(0, job.windows, at_once):
            workspace.signal.check()
            lists, directions, starts = np.nonzero(partners[..., low : low + at_once] >= 0)
            own, other = starts + low, partners[lists, directions, starts + low]
            pairs, places = np.unique(np.minimum(own, other) << 32 | np.maximum(own, other), return_inverse=True)
            if len(pairs):
                totals = job.totals(self._started.backend.distances(pairs >> 32, pairs & 0xFFFFFFFF), job.n_dims)
                distances[lists, directions, own] = totals[places, lists]
        self.distances, self.partners = distances, partners

    def status(self) -> Status:
        tiles = len(self._started.tiles)
        return Status("sweeping" if self.swept else "seeding", tiles - self.swept)

    def state(self) -> dict[str, Any]:
        return self._started.state() | {"rounds": self.rounds, "swept": self.swept}

    def restore(self, state: dict[str, Any]) -> None:
        self._started.restore(state)
        self.rounds, self.swept = int(state["rounds"]), int(state["swept"])
        if not 0 <= self.swept <= len(self._started.tiles):
            raise ValueError("it counts tiles that the series does not have")

    def result(self, ending: Ending) -> MatrixProfile:
        distances, partners, warnings = self.distances, self.partners, ending.warnings
        if distances is None or partners is None:
            distances, partners = self._upper_bounds()
            warnings = [*warnings, "The search was stopped early, so each distance is only an upper bound."]
        stats = Stats(
            "exact", ending.backend, self.rounds, self.neighbours.compared if self.neighbours else 0, ending.seconds
        )
        return MatrixProfile(
            self.job.n_dims, distances[:, 0], partners[:, 0], self.job.window, stats, warnings,
            self.distances is not None, self.job.kept_arguments(), self.recordings.facts(),
        )  # fmt: skip

    def _upper_bounds(self) -> tuple[Array, Array]:
        """Gives upper bounds from the entries alone, rounded up past all that they may have lost."""
        shape = (*self.layout.shape[:2], self.job.windows)
        entries = self.neighbours.entries() if self.neighbours else np.zeros(shape, np.int64)
        partners = self.layout.partners(entries)
        entries[partners < 0] = 0
        bounds = (entries | self.layout.mask).view(np.float64) * (1 + NEAR_TIE / 100) + NEAR_TIE * self.job.normalize
        bounds[partners < 0] = np.inf
        return bounds, partners


class NthProfileTask(NthTask[MatrixProfile]):
    """Finds the profile of the nth nearest partners."""

    name = "profile"

    def result(self, ending: Ending) -> MatrixProfile:
        stopped = ["The search was stopped early, so later windows have no partner yet."] * (not self.is_complete)
        return MatrixProfile(
            self.job.n_dims, self.distances, self.partners, self.job.window, self.stats(ending),
            ending.warnings + stopped, self.is_complete, self.job.kept_arguments() | {"nth": self.nth},
            self.recordings.facts(),
        )  # fmt: skip
