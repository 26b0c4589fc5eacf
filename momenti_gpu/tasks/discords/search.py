"""Finds discords without the whole profile.

A window's *score* is its distance to its nearest partner, and its entry in the profile bounds that from above. So the
window with the highest entry is the first discord as soon as it has been compared with every partner, which *proves*
its entry. Windows whose entries are at most a proved score (the *floor*) cannot beat it, and no unit looks for their
partners.

Entries fall in three ways. A *probe* compares a strip of windows with all others, and gives up once they are under the
floor. *Spreading* tries, for each window, the partner of a window near it, shifted. And where probes make too little
headway, tiles of the sweep take over.
"""

import math
from collections.abc import Iterator

import numpy as np

from momenti_gpu.backends.protocol import UnitCosts
from momenti_gpu.backends.units import partners_of
from momenti_gpu.problem.arrays import Array
from momenti_gpu.tasks.shared.neighbours import Neighbours

STRIP = 16
SEED_ROUNDS = 4
FIRST_SPREADS = 4
FIRST_PIECE = 1 << 12  # A probe tries so many partners before it first looks whether to give up.
STRETCH = 256  # It tries so many consecutive partners at a time.
FREE_PROBES = 6  # Each discord may have so many whole probes before any tile.
PROBING_SHARE = 0.12  # After that, probes may spend this share of the tiles' cost.
SKIPPED_CELL = 1 / 3000  # A cell costs this share where no window is above the floor.
BLOCK = 1024


def greatest_apart(values: Array, starts: Array, count: int, window: int) -> list[int]:
    """Picks up to `count` of these ascending starts: each time, the greatest positive one that overlaps none taken."""
    blocks = np.pad(values, (0, BLOCK - len(values) % BLOCK)).reshape(-1, BLOCK)
    tops, taken = blocks.max(axis=1), list[int]()
    while len(taken) < count and tops[block := int(tops.argmax())] > 0:
        taken.append(start := int(starts[block * BLOCK + int(blocks[block].argmax())]))
        low, high = starts.searchsorted([start - window + 1, start + window])
        blocks.reshape(-1)[low:high] = 0
        touched = slice(low // BLOCK, high // BLOCK + 1)
        tops[touched] = blocks[touched].max(axis=1)
    return taken


class DiscordSearch:
    """The entries, which of them are proved, and the pass of the sweep that is under way."""

    def __init__(self, neighbours: Neighbours, k: int, seed: int) -> None:
        self.neighbours, self.job, self.k, self.seed = neighbours, neighbours.job, k, seed
        self.is_proved = np.zeros(self.job.windows, bool)
        self.rounds = self.probes = self.swept = 0
        self.swept_floor = 0.0  # No tile of this pass had a higher one.
        self.leaders: list[int] = []  # They are the highest. Those before the first that is not proved are discords.
        self.floor, self.bounds = 0.0, np.zeros(self.job.windows)
        self.open = np.arange(self.job.windows)  # These reach the floor. The bounds of the others may be out of date.
        self.tie = neighbours.layout.tie(neighbours.backend.summary)
        self._probing = self._sweeping = 0.0  # Each has cost so much.

    @property
    def confirmed(self) -> int:
        """Says how many of the leaders are discords."""
        return next((rank for rank, start in enumerate(self.leaders) if not self.is_proved[start]), len(self.leaders))

    def update(self) -> None:
        """Reads those entries again that may be above the floor. Entries only fall, so the others stay under it."""
        self._read(self.open)
        proved = self._greatest(self.open[self.is_proved[self.open]])
        if len(proved) < self.k and self.floor:  # A new one overlaps two others, so one from under the floor moves up.
            self.floor, self.open = 0.0, np.arange(len(self.bounds))
            self.update()
            return
        self.floor = float(self.bounds[proved[-1]]) if len(proved) == self.k else 0.0
        least = np.float64(self.floor).view(np.int64) & ~self.neighbours.layout.mask
        self.open = self.open[self.bounds.view(np.int64)[self.open] >= max(int(least), 1)]
        self.leaders = self._greatest(self.open)
        if len(self.leaders) < self.k and least:  # That is rare: the leaders are nearly always above the floor.
            self._read(everything := np.arange(len(self.bounds)))
            self.leaders = self._greatest(everything)

    def _read(self, starts: Array) -> None:
        """Brings some of the bounds up to date."""
        self.bounds[starts] = self.neighbours.backend.nearest.gather(starts).view(np.float64)
        self.is_proved[starts] |= self.bounds[starts] <= self.tie  # No partner could be nearer.

    def _wanted(self, floor: float) -> Array:
        """Lists the windows that are above this floor, and not proved."""
        starts = self.open if floor >= self.floor else np.arange(len(self.bounds))
        return starts[(self.bounds[starts] > floor) & ~self.is_proved[starts]]

    def _greatest(self, starts: Array) -> list[int]:
        """Picks the k of these that lead. Equal distances go by their starts, and not by their partners."""
        entries = self.bounds.view(np.int64)[starts]
        ranked = np.where(entries > 0, np.maximum((entries & ~self.neighbours.layout.mask).view(np.float64), 1e-300), 0)
        ranked[self.is_proved[starts] & (self.bounds[starts] == np.inf)] = 0  # A window with no partner has no score.
        return greatest_apart(ranked, starts, self.k, self.job.window)

    def proceed(self, unit: UnitCosts) -> Iterator[None]:
        """Works until the leaders are all proved."""
        job, neighbours = self.job, self.neighbours
        while self.rounds < SEED_ROUNDS:
            neighbours.seed(self.seed, self.rounds)
            self.rounds += 1
            self.update()
            yield
        self.update()
        for _ in range(FIRST_SPREADS * (self.probes == 0)):
            self._spread(self.open)
        each_run = job.dims * (unit.run + job.window * unit.value / 2)
        allowed = FREE_PROBES * self.k * (job.windows * each_run + unit.unit)
        allowed = min(allowed, job.pairs * job.dims * unit.cell / 4)
        while self.confirmed < len(self.leaders):
            if self._probing <= allowed + PROBING_SHARE * self._sweeping or not neighbours.tiles:
                self._probing += self._probe(self.leaders[self.confirmed]) * each_run + unit.unit + 20 * len(self.open)
                yield
            else:
                yield from self._sweep(unit)

    def _floor_for(self, leader: int) -> float:
        """A leader can lie under the floor, where one discord overlaps two proved windows. It then needs none."""
        return self.floor if self.bounds[leader] > self.floor else 0.0

    def _spread(self, wanted: Array) -> None:
        """For each strip that holds one of these ascending starts, tries the diagonals of two windows nearby."""
        job, random = self.job, np.random.default_rng([self.seed, self.neighbours.compared])
        strips = wanted[np.diff(wanted // STRIP, prepend=-1) > 0] // STRIP * STRIP
        reach = random.integers(1, max(STRIP, job.window // 2) + 1, len(strips))
        strips, near = (
            np.tile(strips, 2),
            np.clip(np.concatenate([strips - reach, strips + STRIP + reach]), 0, job.windows - 1),
        )
        partners = self.neighbours.layout.partners(self.neighbours.backend.nearest.gather(near))
        strips, diagonals = strips[partners >= 0], (partners - near)[partners >= 0]
        if len(strips):
            self.neighbours.follow(strips, strips + diagonals, STRIP, floor=self.floor)
            self.update()

    def _probe(self, start: int) -> int:
        """Proves this window's entry, or brings it under the floor. Returns the diagonals that it tried."""
        job, neighbours = self.job, self.neighbours
        strip = range(max(0, start - STRIP // 2), min(start + STRIP // 2, job.windows))
        floor = self._floor_for(start)
        random = np.random.default_rng([self.seed, self.probes])
        firsts, low, size = (
            random.permutation(np.arange(1 - len(strip), job.windows, STRETCH)),
            0,
            FIRST_PIECE // STRETCH,
        )
        while low < len(firsts):
            piece, low, size = firsts[low : low + size], low + size, min(2 * size, 1024)
            neighbours.follow(np.full(len(piece), strip.start), piece, len(strip), STRETCH, floor)
            entries = neighbours.entries(strip)[0, 0]
            if low >= len(firsts):
                self.is_proved[strip.start : strip.stop] |= entries.view(np.float64) > floor
            elif entries.view(np.float64)[start - strip.start] <= max(floor, self.tie):
                break
        self.probes += 1
        partners = neighbours.layout.partners(entries)
        diagonals = np.unique((partners - np.array(strip))[partners >= 0])
        if len(diagonals):
            first = np.full(len(diagonals), start - job.window)
            neighbours.follow(first, first + diagonals - 1, 2 * job.window, 3, floor)
        self.update()
        return min(low, len(firsts)) * STRETCH

    def _sweep(self, unit: UnitCosts) -> Iterator[None]:
        """Sweeps the next few tiles of a pass. An entry that is still above all of its floors at the end is proved."""
        job, neighbours = self.job, self.neighbours
        floor = self._floor_for(self.leaders[self.confirmed])
        self.swept_floor = max(self.swept_floor, floor)
        wanted = self._wanted(floor)

        def holds_wanted(starts: range) -> bool:
            return bool(wanted.searchsorted(starts.stop) > wanted.searchsorted(starts.start))

        indices = range(self.swept, min(self.swept + neighbours.workspace.depth, len(neighbours.tiles)))
        precise = neighbours.needs_precision(self.bounds[None, self.leaders])
        tiles = [
            tile
            for tile in (neighbours.tile(index, None, precise, floor) for index in indices)
            if holds_wanted(tile.rows) or holds_wanted(partners_of(tile.rows, tile.diagonals))
        ]
        for walked, tile in zip(neighbours.sweep(tiles), tiles, strict=True):
            cells = walked * job.dims + len(tile.rows) * len(tile.diagonals) * SKIPPED_CELL
            self._sweeping += cells * unit.cell + unit.unit
        self.swept = indices.stop
        self.update()
        if self.swept == len(neighbours.tiles):
            self._read(wanted := self._wanted(self.swept_floor))
            self.is_proved[wanted] |= self.bounds[wanted] > self.swept_floor
            self.swept, self.swept_floor = 0, 0.0
            self.update()
        elif tiles:
            self._spread(self._wanted(self.floor))
        yield

    @property
    def tiles_left(self) -> float:
        """Counts them for the progress bar. While probes do the work, nothing foretells the end."""
        return len(self.neighbours.tiles) - self.swept if self.swept else math.inf
