"""Turns a candidate into a Pattern: each member is placed to the row, and measured on the caller's values."""

from collections.abc import Iterator

import numpy as np

from momenti_gpu.problem.arrays import Array, as_compared
from momenti_gpu.problem.job import SMALLEST_STD
from momenti_gpu.problem.resources import StopSignal
from momenti_gpu.problem.series import Recordings
from momenti_gpu.tasks.occurrences.result import Occurrence, Occurrences
from momenti_gpu.tasks.shared.chance import agreement, dot, pool_for

from .job import PatternJob
from .result import Pattern
from .sets import Candidate, sample_of
from .view import HOST_VALUES

EXTENT_MEMBERS = 2048  # of more, the extent is taken among so many of the least central


class Members:
    """A candidate's windows, at the resolution of the caller's rows."""

    def __init__(self, job: PatternJob, recordings: Recordings, candidate: Candidate, signal: StopSignal) -> None:
        self.job, self.recordings, self.signal = job, recordings, signal
        self.window, self.dims, self.surprise = candidate.window, candidate.dims, candidate.surprise
        ends, rows = np.array(job.stretches), np.sort(candidate.rows)
        owners = np.searchsorted(ends, rows, "right")
        # The lowest and the highest row at which each could start.
        self.lows, self.highs = ends[owners - 1], ends[owners] - self.window
        self.rows = np.minimum(rows, self.highs)
        self._keep(self.highs >= self.lows)
        self._keep(np.append(self._slack() >= 0, True)[: len(self.rows)])
        self._keep(np.concatenate([np.empty(0, bool), *(self._usable(values) for values in self._pieces(self.rows))]))

    def _keep(self, flags: Array) -> None:
        """Only these members."""
        self.rows, self.lows, self.highs = self.rows[flags], self.lows[flags], self.highs[flags]

    def _slack(self) -> Array:
        """How much closer each member and the next could be."""
        gaps = np.diff(self.rows) - self.job.exclusion_for(self.window) - 1
        return np.where(np.diff(self.job.recording(self.rows)) == 0, gaps, self.job.rows)

    def _pieces(self, rows: Array) -> Iterator[Array]:
        """(some, d, w) values of the windows at these rows."""
        step, owners = max(1, HOST_VALUES // (self.window * len(self.dims))), self.job.recording(rows)
        places = list(zip(owners.tolist(), (rows - np.take(self.job.offsets, owners)).tolist(), strict=True))
        for low in range(0, len(rows), step):
            self.signal.check()
            yield np.array(
                [self.recordings.window(*place, self.window).T[self.dims] for place in places[low : low + step]]
            )

    def _usable(self, values: Array) -> Array:
        """Whether each window is, in every dimension."""
        floors = np.maximum(np.take(self.job.min_std, self.dims), SMALLEST_STD)
        with np.errstate(invalid="ignore"):
            varied = (values - values[..., :1]).std(axis=-1) > floors
            return (varied & (np.count_nonzero(np.diff(values), axis=-1) >= self.job.min_changes)).all(axis=1)

    def _mean(self, rows: Array) -> Array:
        """(d, w) of the windows at these rows, as they are compared."""
        return np.sum([as_compared(values, self.job.normalize).sum(axis=0) for values in self._pieces(rows)], 0) / len(
            rows
        )

    def _distances(self, rows: Array, shape: Array) -> Array:
        """From a shape, as `find_occurrences` measures them."""
        found, shape = [], as_compared(shape, self.job.normalize)
        for values in self._pieces(rows):
            with np.errstate(invalid="ignore", divide="ignore"):
                gaps = as_compared(values, self.job.normalize) - shape
            found.append(np.where(self._usable(values), np.sqrt(dot(gaps, gaps)).sum(axis=1), np.inf))
        return np.concatenate(found)

    def align(self) -> None:
        """Moves each by up to about a pooled point, to where it is closest to the most central member."""
        step = -(-pool_for(self.window) // 2)
        if len(self.rows) < 2 or pool_for(self.window) == 1:
            return
        # A mean would be blurred by the very shifts that are to be undone.
        sample = sample_of(self.rows)
        shape = self._mean(sample[[self._distances(sample, self._mean(sample)).argmin()]])
        best = self._distances(self.rows, shape)
        while step:
            for shift in (-step, step):
                slack = self._slack()
                room = np.append(self.job.rows, slack) if shift < 0 else np.append(slack, self.job.rows)
                moved = np.where(room >= step, np.clip(self.rows + shift, self.lows, self.highs), self.rows)
                distances = self._distances(moved, shape)
                self.rows, best = np.where(distances < best, moved, self.rows), np.minimum(distances, best)
            step = step // 2 if step < 3 else -(-step // 2)

    def described(self, rank: int) -> Pattern | None:
        """None where too few are left."""
        job, owners = self.job, self.job.recording(self.rows)
        if len(self.rows) < (job.size or 2) or len(set(owners.tolist())) < job.min_recordings:
            return None
        shape = self._mean(self.rows)
        if not np.ptp(shape, axis=1).all():  # the members cancel
            return None
        distances = self._distances(self.rows, shape)
        order = np.argsort(distances, kind="stable")
        starts, parts = self.rows - np.take(job.offsets, owners), self.recordings.parts
        items = tuple(
            Occurrence(owner, start, distance, parts[owner].time_at(start))
            for owner, start, distance in zip(
                *(each[order].tolist() for each in (owners, starts, distances)), strict=True
            )
        )
        dims, names, step = tuple(self.dims.tolist()), self.recordings.names, parts[items[0].recording].step
        sums = np.sum([as_compared(values, True).sum(axis=0) for values in self._pieces(self.rows)], 0)
        return Pattern(
            window=self.window, dims=dims, dim_names=tuple(names[dim] for dim in dims) if names else None,
            occurrences=Occurrences(items, items[-1].distance, self.window, dims), shape=shape.T.copy(),
            extent=self._extent(self.rows[order[-EXTENT_MEMBERS:]]), significant=self.surprise > 0,
            correlation=min(1.0, float(agreement(sums / np.sqrt(self.window), len(items)).mean())),
            duration=step and step * self.window, rank=rank, arguments=job.arguments(),
        )  # fmt: skip

    def _extent(self, rows: Array) -> float:
        """The largest distance between two of these windows. Products find the pair, and the definition measures it."""
        windows = np.concatenate([as_compared(values, self.job.normalize) for values in self._pieces(rows)])
        windows -= windows[0].copy()
        totals = np.zeros((len(rows), len(rows)))
        for own in windows.swapaxes(0, 1):
            self.signal.check()
            squares = -2 * own @ own.T
            squares += dot(own, own)
            squares += dot(own, own)[:, None]
            totals += np.sqrt(squares.clip(0, out=squares), out=squares)
        first, second = divmod(int(totals.argmax()), len(rows))
        return float(np.linalg.norm(windows[first] - windows[second], axis=1).sum())
