"""Cuts a run of recordings into the pieces that are searched at once, so that only a few are ever in memory."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from momenti_gpu.io.archive import joined, rows_from, runs_on
from momenti_gpu.io.selecting import allowed_by
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.series import Recordings, Series, is_same_step

PIECE_VALUES = 1 << 20  # Short files are searched together, up to so many, as chance cannot be judged from little.


class Segment(NamedTuple):
    """A recording, from one of its rows on."""

    recording: int
    first: int
    series: Series
    step: float | None
    where: Array | None
    starts: Array | None

    def from_row(self, row: int) -> "Segment":
        """Leaves out so many more rows."""
        where, starts = (None if each is None else each[row:] for each in (self.where, self.starts))
        return Segment(self.recording, self.first + row, rows_from(self.series, row), self.step, where, starts)


class Piece:
    """Some segments as one series. Those of a run follow one another in time, and are one recording in it."""

    def __init__(self, runs: list[list[Segment]], following: Segment | None, goes_on: bool) -> None:
        self.runs, self.following, self.goes_on = runs, following, goes_on
        self.segments = [segment for run in runs for segment in run]
        self.offsets = np.cumsum([0, *(len(each.series) for each in self.segments)])
        self.recordings = Recordings([joined([each.series for each in run]) for run in runs])
        flags = (
            None
            if getattr(runs[0][0], name) is None
            else [np.concatenate([getattr(each, name) for each in run]) for run in runs]
            for name in ("where", "starts")
        )
        self.recordings.allowed = allowed_by(self.recordings, *flags)
        self.tail: list[Segment] = []

    def is_linked(self, recording: int, index: int) -> bool:
        """Says whether times run on from an earlier recording to one of its segments."""
        return any(
            run[0].recording <= recording <= self.segments[index].recording <= run[-1].recording for run in self.runs
        )

    def keep_tail(self, rows: int) -> None:
        """Has the next piece begin with so many of its last rows, where times run on into that."""
        for segment in reversed(self.runs[-1] if self.goes_on else []):
            if rows > 0:
                self.tail.insert(0, segment.from_row(max(0, len(segment.series) - rows)))
                rows -= len(segment.series)


def pieces_of(segments: Iterable[Segment], is_archive: bool, done: int) -> Iterator[Piece]:
    """Yields pieces of one rate each. The recordings before `done` are only the tail of a piece that was searched."""
    runs: list[list[Segment]] = []
    held = 0
    for segment in segments:
        last = runs[-1][-1] if runs else segment
        is_alike = is_same_step(last.step, segment.step)
        goes_on = bool(runs) and is_archive and is_alike and runs_on(last.series, segment.series)
        if runs and (not is_alike or (is_archive and held >= PIECE_VALUES)):
            piece = Piece(runs, segment, goes_on)
            yield piece
            runs, held = [piece.tail] if piece.tail else [], 0
            del piece, last
        if goes_on and runs:
            runs[-1].append(segment)
        else:
            runs.append([segment])
        held += segment.series.values.size * (segment.recording >= done)
    if runs:
        yield Piece(runs, None, False)
