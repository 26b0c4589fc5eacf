"""The CUDA backend: everything of the series' length stays on the device."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from momenti_gpu.backends import sampling
from momenti_gpu.backends.nearest import ProfileLayout
from momenti_gpu.backends.protocol import DeviceFailed, Needs, Traits
from momenti_gpu.backends.units import (
    JOINED_TILES,
    BackendUnit,
    Blocks,
    Follow,
    Goal,
    Match,
    Nearest,
    Outcome,
    Round,
    Scan,
    Tile,
)
from momenti_gpu.problem.allowed import EVERYWHERE, Allowed
from momenti_gpu.problem.arrays import Array, float_type
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.resources import Resources, Stopped

from . import survey
from .costs import unit_costs
from .device import gpu
from .device.failures import naming_failures
from .device.gpu import DeviceArray
from .device.launcher import Launcher
from .device.pipeline import Pausing, finish
from .hashing.rounds import Rounds
from .matching import profiles, references, scan
from .memory import share_memory
from .pairs.collector import Collector, distances
from .pairs.nearest import DeviceNearest
from .sweep.blocks import screening
from .sweep.refining import follow
from .sweep.tiles import Sweeper
from .windows import Windows


class CudaBackend:
    """Implements `Backend` and `WorksAhead`, which document its methods."""

    def __init__(
        self, number: int, job: Job, needs: Needs, parts: list[Any], resources: Resources, allowed: Allowed = EVERYWHERE
    ) -> None:
        self.job, self.signal, costs = job, resources.signal, unit_costs()
        self._engine: Rounds | Sweeper | None = None  # The two never hold their memory at once.
        self._begun: tuple[BackendUnit, Pausing[Outcome]] | None = None
        with naming_failures():
            self.card = gpu.Card(number)
        try:
            for dtype in dict.fromkeys([float_type(part.dtype for part in parts), np.float64]):
                self.close()
                with self.on_card():
                    launcher = Launcher(number, dtype, resources.signal)
                    self.shares = share_memory(job, needs, resources, launcher)
                    self.card.keep, self.card.limit = self.shares.total, self.shares.limit
                    self.windows = Windows(job, parts, allowed, launcher)
                self.summary = self.windows.summary
                if self.summary.fits_float32:
                    break
            if needs.profile_directions:
                self.nearest = DeviceNearest(ProfileLayout(job, needs.profile_directions), self.windows, self.on_card)
        except BaseException:
            self.close()
            raise
        is_roomy = self.shares.is_roomy
        joined = JOINED_TILES if is_roomy else 1
        self.traits = Traits(
            "cuda", costs, self.shares.max_tensoring, has_blocks=True, has_bundles=is_roomy, joined_tiles=joined
        )

    @contextmanager
    def on_card(self) -> Iterator[None]:
        """Surrounds every use of the device."""
        with naming_failures(), self.card.current():
            yield

    def live_starts(self, ranks: Array) -> Array:
        with self.on_card():
            return self.windows.live_starts(ranks)

    def sketch(self, starts: Array, vectors: Array) -> Array:
        with self.on_card():
            return survey.sketch(self.windows, starts, vectors)

    def draw_pairs(self, sample: sampling.Sample, random: np.random.Generator) -> sampling.Drawn:
        if sample.cells < survey.WORTH_CELLS:
            return sampling.draw_pairs(sample, random, self.signal)
        with self.on_card():
            return survey.draw_pairs(self.windows.launcher, sample, random)

    def distances(self, a: Array, b: Array) -> Array:
        with self.on_card():
            return distances(self.windows, a, b)

    def try_blocks(self, shape: Blocks, goal: Goal, a: Array, b: Array) -> float:
        with self.on_card():
            return screening.try_blocks(self._collector(goal), shape, a, b)

    def read(self, starts: Array, dims: Array | None = None) -> Array:
        with self.on_card():
            return self.windows.read(starts)[:, slice(None) if dims is None else dims]

    def fingerprint(self) -> int:
        return self.windows.fingerprint

    def half_keys(self, unit: Round) -> DeviceArray:
        """Does the first half of a round. The keys stay on the device."""
        with self.on_card():
            return finish(self._using(Rounds).half_keys(unit))

    def collide(self, unit: Round, keys: DeviceArray) -> Outcome:
        """Does the second half: sorts the tables, and verifies the pairs that collide."""
        with self.on_card():
            return finish(self._using(Rounds).collide(unit, keys))

    def begin(self, unit: BackendUnit) -> None:
        self._begun = None
        if isinstance(unit, Round | Tile):
            with self.on_card(), suppress(Stopped):
                next(work := self._work(unit))
                self._begun = unit, work

    def run(self, unit: BackendUnit) -> Any:
        with self.on_card():
            if isinstance(unit, Nearest):
                return references.nearest(self.windows.launcher, unit)
            if isinstance(unit, Scan):
                return scan.scan(self.windows, unit)
            if isinstance(unit, Match):
                return profiles.profiles(self.windows.at_length(unit.queries.shape[-1]), unit)
            if isinstance(unit, Follow):
                return follow(unit, self._collector(unit.goal))
            work = self._begun[1] if self._begun and self._begun[0] is unit else self._work(unit)
            self._begun = None
            return finish(work)

    def close(self) -> None:
        self._engine = self._begun = None
        for name in ("windows", "nearest"):
            self.__dict__.pop(name, None)
        with suppress(DeviceFailed), self.on_card():  # A device that has failed may refuse even this.
            self.card.release()

    def _work(self, unit: Round | Tile) -> Pausing[Outcome]:
        """Runs a unit, but does nothing until it is first resumed."""
        if isinstance(unit, Round):
            return (yield from self._using(Rounds).run(unit))
        return (yield from self._using(Sweeper).run(unit))

    def _using(self, kind: Any) -> Any:
        """Returns the engine of this kind, in place of the other."""
        if not isinstance(self._engine, kind):
            self._engine = None
            self._engine = kind(self.windows, self.shares.warps, self.shares.room)
        return self._engine

    def _collector(self, goal: Goal) -> Collector:
        """Makes an empty collector for one unit."""
        return Collector(self.windows, goal, self.shares.warps)
