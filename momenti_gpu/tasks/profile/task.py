"""The matrix profile, as the engine runs it: seeds from hashing, one pass of the sweep, and the distances afresh."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from momenti_gpu.backends.nearest import NEAR_TIE, Keys
from momenti_gpu.backends.units import Tile
from momenti_gpu.engine.task import Run, Stats, Status, Task
from momenti_gpu.engine.workspace import Workspace
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.series import Recordings
from momenti_gpu.tasks.shared.block_shapes import BlockChooser
from momenti_gpu.tasks.shared.neighbours import Neighbours, arguments_of

from .result import MatrixProfile

WINDOWS_A_ROUND = 6000  # for each so many, a round of seeds costs well under a hundredth of the sweep
MOST_ROUNDS = 24
SEEDS_GAIN = 0.97  # seeding goes on while two rounds bring the mean distance under this share of itself
MEASURED_VALUES = 1 << 19  # distances that are computed afresh at once
RESULT_BYTES = 6  # for each byte of the keys: the result, its keys, and a checkpoint's text


class ProfileTask(Task[MatrixProfile]):
    """Implements `Task`, which documents its methods. With two sides, `distances` and `partners` hold both."""

    name = "profile"

    def __init__(self, recordings: Recordings, job: Job, seed: int, sides: int = 1) -> None:
        self.recordings, self.job, self.seed, self.layout = recordings, job, seed, Keys(job, sides)
        self.state_bytes = 2 * self.layout.bytes
        self.neighbours: Neighbours | None = None
        self.rounds = self.swept = 0
        self.distances: Array | None = None  # (lists, sides, windows), once it is complete
        self.partners: Array | None = None

    def identity(self) -> dict[str, Any]:
        return self.job.as_json()

    def start(self, workspace: Workspace) -> None:
        held = RESULT_BYTES * self.layout.bytes + 40 * MEASURED_VALUES
        self.neighbours = Neighbours(self.job, self.layout.sides, held, workspace)
        self.rounds = self.swept = 0

    @property
    def _started(self) -> Neighbours:
        """The keys, in the calls that come after `start`."""
        assert self.neighbours
        return self.neighbours

    def steps(self, workspace: Workspace) -> Iterator[None]:
        neighbours = self._started
        chooser = BlockChooser(self.job, neighbours.backend, workspace.traits())
        levels = [math.inf] * 2
        while not self.swept and self.rounds < min(MOST_ROUNDS, 1 + self.job.windows // WINDOWS_A_ROUND):
            neighbours.seed(self.seed, self.rounds)
            self.rounds += 1
            yield
            levels.append(float(typical[-1].mean()) if (typical := neighbours.typical()).size else 0.0)
            if levels[-1] >= SEEDS_GAIN * levels[-3]:
                break
        for _ in neighbours.sweep(self._tiles(chooser)):
            self.swept += 1
            yield
        self._measure(workspace)

    def _tiles(self, chooser: BlockChooser) -> Iterator[Tile]:
        """Those that are left. The thresholds fall as it goes, so it chooses how to sweep again at each doubling."""
        neighbours, job, first = self._started, self.job, self.swept
        blocks, precise, count = None, False, len(neighbours.tiles)
        for index in range(first, count):
            if index == first or (index & (index - 1) == 0 and 2 * index < count):
                typical = neighbours.typical()
                precise = neighbours.needs_precision(typical)
                if typical.size:
                    reach = float(np.median(typical[0])) / job.n_dims[0]
                    walking = (
                        chooser.live_pairs * job.dims * (chooser.unit.precise_cell if precise else chooser.unit.cell)
                    )
                    left = min(1 - index / count, max(4, 2 * index) / count)
                    blocks = chooser.cheapest(neighbours.thresholds(), reach, walking, left, math.inf)[1]
            yield neighbours.tile(index, blocks, precise)

    def _measure(self, workspace: Workspace) -> None:
        """From the definition. A window often has one partner for several d, and that pair is computed once."""
        job, partners = self.job, self.layout.partners(self._started.keys())
        distances = np.full(partners.shape, np.inf)
        step = max(1, MEASURED_VALUES // (job.dims * len(job.n_dims) * self.layout.sides))
        for low in range(0, job.windows, step):
            workspace.signal.check()
            lists, sides, starts = np.nonzero(partners[..., low : low + step] >= 0)
            own, other = starts + low, partners[lists, sides, starts + low]
            pairs, places = np.unique(np.minimum(own, other) << 32 | np.maximum(own, other), return_inverse=True)
            if len(pairs):
                totals = job.totals(self._started.backend.distances(pairs >> 32, pairs & 0xFFFFFFFF), job.n_dims)
                distances[lists, sides, own] = totals[places, lists]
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

    def result(self, run: Run) -> MatrixProfile:
        distances, partners, warnings = self.distances, self.partners, run.warnings
        if distances is None or partners is None:
            distances, partners = self._upper_bounds()
            warnings = [*warnings, "The search was stopped early, so each distance is only an upper bound."]
        stats = Stats(
            "exact", run.backend, self.rounds, self.neighbours.compared if self.neighbours else 0, run.seconds
        )
        return MatrixProfile(
            self.job.n_dims, distances[:, 0], partners[:, 0], self.job.window, stats, warnings,
            self.distances is not None, arguments_of(self.job), self.recordings.facts(),
        )  # fmt: skip

    def _upper_bounds(self) -> tuple[Array, Array]:
        """From the keys alone, rounded up past all that they may have lost."""
        shape = (*self.layout.shape[:2], self.job.windows)
        keys = self.neighbours.keys() if self.neighbours else np.zeros(shape, np.int64)
        partners = self.layout.partners(keys)
        keys[partners < 0] = 0
        bounds = (keys | self.layout.mask).view(np.float64) * (1 + NEAR_TIE / 100) + NEAR_TIE * self.job.normalize
        bounds[partners < 0] = np.inf
        return bounds, partners
