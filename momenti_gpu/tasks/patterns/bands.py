"""The bands of lengths. Each is learnt in a sketch of its own, which is pooled so that it holds enough windows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from momenti_gpu.engine.workspace import Workspace
from momenti_gpu.problem.arrays import Array

from .job import PatternJob
from .leads import Leads
from .learning import Learning
from .seeds import ANCHOR_WORK, ANCHORS_PER_WINDOW
from .sets import Set, Sets
from .showing import Shown, framed, shared_rows, shown
from .significance import is_significant
from .sketch import SAMPLE_POINTS, Sketch, even_pieces, is_short
from .source import FEWEST_POINTS, level_of, moved, spread
from .whole import Whole, allowed_runs

BAND_LEVELS = 3  # Each band is pooled so many levels further than the last,
LONGEST_POINTS = 384  # and has windows of up to so many points.
WELL_SEEN = 6  # A sample needs so many members of a set. Those of a rarer one are added to it,
AROUND = (-2, 2)  # with so many of their lengths on either side.
LAYERS = 4  # The search is made again in the dimensions that its sets leave, up to so many times, or k.
UNRELATED = 0.3  # A set leaves a dimension in which its members agree less than this.
FILLS = 0.15  # A set with this share of the rows keeps others from being learnt in them.


class Band(NamedTuple):
    """Some lengths, and the level of their sketch."""

    level: int
    lengths: tuple[float, float]


class Learnt(NamedTuple):
    """A set in the rows of the series, as a checkpoint keeps it."""

    band: int
    pattern: int  # Those of a band with the same number are reported as one.
    cores: Array  # Its shape is that of these spans.
    frame: Array  # It is reported with their ends moved by these shares.
    free: Array  # It may use these dimensions,
    dims: Array  # and did use these.


def bands_of(job: PatternJob) -> list[Band]:
    """Gives them, the longest first. Each shares an octave with the next."""
    level, low, bands = level_of(job.shortest), float(job.shortest), []
    if job.has_one_length and level:
        # Pooling blurs what lies beside a window into its first and last points, so those are left out.
        return [Band(level, (low - (2 << level),) * 2)]
    while not is_short(job, level) and job.longest > LONGEST_POINTS << level:
        bands.append(Band(level, (low, LONGEST_POINTS << level)))
        level += BAND_LEVELS
        low = FEWEST_POINTS // 2 << level
    return [Band(level, (low, job.longest)), *reversed(bands)]


def is_too_short(each: Learnt, bands: list[Band]) -> bool:
    """Says whether a set, once its idle ends are cut off, is better learnt in the next band."""
    shorter = bands[each.band + 1 : each.band + 2]
    return bool(shorter) and np.diff(framed(each.cores, each.frame)).mean() < 0.7 * shorter[0].lengths[1]


def needs_hashing(job: PatternJob, band: Band) -> bool:
    """Says whether seeds could pass over a rare set: as the sketch is a sample, or too long for close anchors."""
    if job.is_rough:
        return False
    points = job.rows >> band.level
    is_sparse = points * job.dims * ANCHORS_PER_WINDOW[0] * points / FEWEST_POINTS > ANCHOR_WORK[1]
    return not is_short(job, band.level) or (job.has_one_length and is_sparse)  # Other lengths give other chances.


def even_sketch(job: PatternJob, workspace: Workspace, band: Band) -> Sketch:
    """Makes the sketch that stands for the series. It is the same each time."""
    return Sketch(job, workspace, band.level, even_pieces(job, allowed_runs(job, workspace.recordings), band.level))


class BandSearch:
    """The search in one band."""

    def __init__(
        self, workspace: Workspace, sketch: Sketch, number: int, band: Band, hashed: dict[int, list[Array]]
    ) -> None:
        self.sketch, self.number, self.band = sketch, number, band
        self.leads = Leads(Whole(sketch.job, sketch.background, workspace), band.lengths, hashed)
        self.done: list[Learnt] = []
        self._learning: Learning | None = None

    def run(self, handed_down: list[Learnt]) -> Iterator[None]:
        """Takes the sets that a longer band found, and that are too short for it. Yields after each step."""
        leads: list[Array] = []
        if needs_hashing(self.sketch.job, self.band):
            yield from self.leads.run()
            hashed = [each.spans for each in sorted(self.leads.sets, key=lambda each: -each.score / each.count)]
            leads = self._take_in([*(np.rint(framed(*each[2:4])).astype(np.int64) for each in handed_down), *hashed])
        job, free = self.sketch.job, np.ones(self.sketch.job.dims, bool)
        # Sets are learnt as rivals for whole rows. Else a signal that all events share would be split off from them.
        for layer in range(min(LAYERS, job.k)):
            self._learning = learning = Learning(self.sketch, free, self.band.lengths)
            yield from learning.run(leads if layer == 0 else [])
            sets = learning.filled_up(0 if layer else job.k if job.size else 1)
            found = [
                each
                for each in shown(
                    Sets(self.sketch, free, (min(job.shortest, self.band.lengths[0]), self.band.lengths[1])), sets
                )
                if not self._is_cut_short(each.set)
            ]
            self.done, self._learning = self.done + self._learnt(found), None
            filling = [each for each in learning.sets if np.diff(each.spans).sum() > FILLS * self.sketch.rows]
            for each in filter(
                lambda each: each in (*filling, learning.sets[0]) or is_significant(each), learning.sets
            ):
                free = free & (each.shares == 0) & ((each.agreement < UNRELATED) | (each not in filling))
            # Rare bursts in one signal are easily passed over for the events of another.
            is_left = filling or (learning.sets and self.sketch.background.is_peaked[free].any())
            if not is_left or free.sum() < job.n_dims[0] or not free[list(job.include)].all():
                break

    def so_far(self) -> list[Learnt]:
        """Gives all that it has, with the sets that are still being learnt."""
        return self.done + self._learnt([*map(Shown.of, self._learning.sets if self._learning else [])])

    def _is_cut_short(self, found: Set) -> bool:
        """Says whether a set may have been cut short by the band's end."""
        job = self.sketch.job
        return (
            not job.has_one_length and self.band.lengths[1] < job.longest and found.length > 0.85 * self.band.lengths[1]
        )

    def _learnt(self, found: list[Shown]) -> list[Learnt]:
        """Moves sets from the sketch to the series."""
        return [
            Learnt(self.number, number, self.sketch.in_series(core.spans), frame, core.free, core.dims)
            for number, each in enumerate(found, len(self.done))
            for core, frame in each.frames.items()
        ]

    def _take_in(self, sets: list[Array]) -> list[Array]:
        """Adds to the sketch some members of the sets that it hardly holds. Returns their spans in it."""
        sketch, room, added = self.sketch, min(SAMPLE_POINTS, self.sketch.job.sketch_points) << self.band.level, []
        for each in sets:
            spans = spread(each, max(WELL_SEEN, min(sketch.job.size or 0, 64)))
            if len(each) * sketch.rows < WELL_SEEN * sketch.job.rows and room > 0:
                added.append(spans)
                room -= int(np.diff(moved(spans, AROUND)).sum())
        if added:
            pieces = np.concatenate([sketch.pieces, *(moved(spans, AROUND) for spans in added)])
            self.sketch = Sketch(sketch.job, self.leads.whole.workspace, self.band.level, pieces, sketch.background)
        return [self.sketch.from_series(spans) for spans in added] + [
            self.sketch.from_series(each) for each in sets if len(each) * sketch.rows >= WELL_SEEN * sketch.job.rows
        ]


def is_relearnt(each: Learnt, search: BandSearch, bands: list[Band]) -> bool:
    """Says whether a set was handed down, and the next band has found its events, so that it can be dropped."""
    if each.band != search.number - 1 or not is_too_short(each, bands):
        return False
    found = [other.cores for other in search.done if np.isin(other.dims, each.dims).sum() > len(each.dims) / 2]
    held = sum(int(np.count_nonzero(shared_rows(each.cores, cores))) for cores in found)
    return held >= min(3, len(each.cores))
