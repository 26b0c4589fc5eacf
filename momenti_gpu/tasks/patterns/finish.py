"""Turns a set into a Pattern: each member is placed to the row, and measured on the caller's values."""

from collections.abc import Iterator

import numpy as np

from momenti_gpu.backends.numpy.members import energies
from momenti_gpu.problem.arrays import Array, as_compared
from momenti_gpu.problem.job import SMALLEST_STD
from momenti_gpu.problem.resources import StopSignal
from momenti_gpu.problem.series import Recordings
from momenti_gpu.tasks.occurrences.result import Occurrence, Occurrences
from momenti_gpu.tasks.shared.chance import agreement, dot, unit

from .job import HOST_VALUES, PatternJob
from .lags import lags
from .laying import Laid
from .result import Pattern
from .score import is_bent
from .sets import SAMPLE
from .source import level_of, nearest_runs, spread
from .whole import allowed_runs, values_between

EXTENT_MEMBERS = 2048  # Of more, the extent is taken among so many of the least central.
ALIGNED_POINTS = 256  # Members are aligned by at most so many of their rows.


def sizes_of(ranges: Array, usual: Array) -> Array:
    """Says how large each of some (count, d) ranges is, as a factor of the usual ones. A gap takes no part."""
    return np.exp(np.nanmean(np.log(np.maximum(ranges / usual, 1e-9)), axis=1))


class Members:
    """A set's spans, at the resolution of the caller's rows."""

    def __init__(self, job: PatternJob, recordings: Recordings, laid: Laid, signal: StopSignal) -> None:
        self.job, self.recordings, self.signal, self.laid, self.dims = job, recordings, signal, laid, laid.dims
        lengths = np.diff(laid.spans)[:, 0]
        typical = float(np.median(lengths))
        self.window = window = int(np.clip(round(typical), job.shortest, job.longest))
        self.shortest, self.longest = max(2, int(np.ceil(window / job.stretch))), int(window * job.stretch)
        lengths = np.rint(lengths * window / typical).clip(self.shortest, self.longest).astype(np.int64)
        starts = np.rint(laid.spans.mean(axis=1) - lengths / 2).astype(np.int64)
        self.spans = np.column_stack([starts, starts + lengths])
        # Neighbours that overlap meet half way, as far as their lengths may shrink.
        overlaps, room = np.maximum(self.spans[:-1, 1] - self.spans[1:, 0], 0), (lengths - self.shortest) // 2
        overlaps *= job.given_exclusion is None
        self.spans[:-1, 1] -= np.minimum(overlaps // 2, room[:-1])
        self.spans[1:, 0] += np.minimum(overlaps - overlaps // 2, room[1:])
        self._runs = allowed_runs(job, recordings)
        placed = self._placed(self.spans)
        self.spans = placed[self._fits(placed) & (np.abs(placed - self.spans).max(axis=1) <= 0.3 * lengths)]
        self._keep_apart()
        self.spans = self.spans[self._distances(self.spans, None, window) < np.inf]

    def _limits(self, spans: Array) -> tuple[Array, Array, Array]:
        """Gives the lowest and the highest start that each span may have, and its highest end."""
        runs = nearest_runs(
            self._runs, spans[:, 0] if self.recordings.allowed.starts is not None else spans.mean(axis=1)
        )
        # A program that slices by the window must not run off the end of the recording.
        last = np.take(self.job.offsets, self.job.recording(runs[:, 0]) + 1) - self.window
        return runs[:, 0], np.minimum(runs[:, 1] - 1, last), runs[:, 2]

    def _placed(self, spans: Array) -> Array:
        """Cuts spans to their limits, and moves those that may not shrink."""
        lowest, highest, end = self._limits(spans)
        starts = np.maximum(np.minimum(spans[:, 0], np.minimum(highest, end - self.shortest)), lowest)
        return np.column_stack(
            [starts, np.minimum(spans[:, 1].clip(starts + self.shortest, starts + self.longest), end)]
        )

    def _fits(self, spans: Array) -> Array:
        """Says which spans are within their limits."""
        (lowest, highest, end), (starts, ends) = self._limits(spans), spans.T
        lengths = ends - starts
        return (
            (lowest <= starts)
            & (starts <= highest)
            & (ends <= end)
            & (self.shortest <= lengths)
            & (lengths <= self.longest)
        )

    def _are_apart(self, earlier: Array, later: Array) -> Array:
        """Says for pairs of spans whether their starts are as far apart as the exclusion asks."""
        apart = later[:, 0] - earlier[:, 0] > self.job.exclusion_for(earlier[:, 1] - earlier[:, 0])
        return apart | (self.job.recording(earlier[:, 0]) != self.job.recording(later[:, 0]))

    def _keep_apart(self) -> None:
        """Drops the later of any two that are too close."""
        while not (apart := np.append(True, self._are_apart(self.spans[:-1], self.spans[1:]))).all():
            self.spans = self.spans[apart | ~np.roll(apart, 1)]

    def _pieces(self, spans: Array, points: int) -> Iterator[Array]:
        """Yields (some, d, points) values of these spans, stretched evenly from their first row to their last."""
        step = max(1, HOST_VALUES // (points * self.job.dims))
        for low in range(0, len(spans), step):
            self.signal.check()
            own = spans[low : low + step]
            places = own[:, :1] + (np.diff(own) - 1) * np.arange(points) / (points - 1)
            places = places if points == self.window else np.rint(places)
            yield np.ascontiguousarray(values_between(self.job, self.recordings, places, self.dims).swapaxes(1, 2))

    def _compared(self, spans: Array, points: int) -> Iterator[tuple[Array, Array]]:
        """Yields the same as they are compared, with NaN for a dimension that has a gap, and whether each is usable."""
        floors = np.maximum(np.take(self.job.min_std, self.dims), SMALLEST_STD)
        for values in self._pieces(spans, points):
            has_gap = np.isnan(values.sum(axis=-1))
            with np.errstate(invalid="ignore"):
                is_lively = (values - values[..., :1]).std(axis=-1) > floors
            if self.job.min_changes > 1:
                is_lively &= np.count_nonzero(np.diff(values), axis=-1) >= self.job.min_changes * points // self.window
            compared = np.where(has_gap[..., None], np.nan, as_compared(values, self.job.normalize))
            is_usable = (is_lively | has_gap).all(axis=1) & (2 * has_gap.sum(axis=1) < len(self.dims))
            yield compared, is_usable & ~has_gap[:, np.isin(self.dims, self.job.include)].any(axis=1)

    def _mean(self, spans: Array, points: int) -> Array:
        """Gives (d, points) of these spans, as they are compared. A gap takes no part."""
        sums, counts = np.zeros((len(self.dims), points)), np.zeros((len(self.dims), 1))
        for values, _ in self._compared(spans, points):
            sums, counts = sums + np.nansum(values, axis=0), counts + (~np.isnan(values[..., :1])).sum(axis=0)
        return sums / np.maximum(counts, 1)

    def _distances(self, spans: Array, shape: Array | None, points: int) -> Array:
        """Measures them as `find_occurrences` does. A dimension with a gap counts as the mean of the others."""
        found, target = [np.empty(0)], 0 if shape is None else as_compared(shape, self.job.normalize)
        for values, is_usable in self._compared(spans, points):
            each = np.sqrt(dot(values - target, values - target))
            whole = np.maximum((~np.isnan(each)).sum(axis=1), 1)
            found.append(np.where(is_usable, np.nansum(each, axis=1) * (len(self.dims) / whole), np.inf))
        return np.concatenate(found)

    def align(self) -> None:
        """Moves each by up to about a pooled point, to where it is closest to the most central member."""
        step, points = 2 ** level_of(self.window) // 2, min(self.window, ALIGNED_POINTS)
        if len(self.spans) < 2 or not step:
            return
        # A mean would be blurred by the very shifts that are to be undone.
        sample = spread(self.spans, SAMPLE)
        shape = self._mean(sample[[self._distances(sample, self._mean(sample, points), points).argmin()]], points)
        best = self._distances(self.spans, shape, points)
        moves = np.array([(1, 1), (-1, -1), (-1, 1), (1, -1)][: 4 if self.job.stretch > 1 else 2])
        while step:
            for move in moves * step:
                tried = self.spans + move
                is_free = self._fits(tried)
                is_free[1:] &= self._are_apart(self.spans[:-1], tried[1:]) & self._are_apart(tried[:-1], tried[1:])
                is_free[:-1] &= self._are_apart(tried[:-1], self.spans[1:])
                distances = np.full(len(tried), np.inf)
                distances[is_free] = self._distances(tried[is_free], shape, points)
                self.spans, best = np.where((distances < best)[:, None], tried, self.spans), np.minimum(distances, best)
            step //= 2

    def described(self, rank: int) -> Pattern | None:
        """Returns None where too few are left."""
        job, window, owners = self.job, self.window, self.job.recording(self.spans[:, 0])
        if len(self.spans) < (job.size or 2) or len(set(owners.tolist())) < job.min_recordings:
            return None
        shape = self._mean(self.spans, window)
        energy, _, straight = energies(as_compared(shape, True))
        if not np.ptp(shape, axis=1).all() or not is_bent(energy, straight).any():  # They show nothing.
            return None
        distances, (correlations, alike, each) = self._distances(self.spans, shape, window), self._likeness(shape)
        ranges = np.nanmedian(each, axis=0)
        order, parts = np.argsort(distances, kind="stable"), self.recordings.parts
        starts, ends = (self.spans - np.take(job.offsets, owners)[:, None]).T
        items = tuple(
            Occurrence(owner, start, distance, parts[owner].time_at(start), end, correlation)
            for owner, start, distance, end, correlation in zip(
                *(each[order].tolist() for each in (owners, starts, distances, ends, correlations)), strict=True
            )
        )
        dims, names, step = tuple(self.dims.tolist()), self.recordings.names, parts[items[0].recording].step
        return Pattern(
            window=window, dims=dims, dim_names=tuple(names[dim] for dim in dims) if names else None,
            occurrences=Occurrences(items, items[-1].distance, window, dims), shape=shape.T.copy(),
            extent=self._extent(self.spans[order[-EXTENT_MEMBERS:]], shape), significant=self.laid.is_significant,
            correlation=float(alike.mean()), duration=step and step * window, rank=rank, arguments=job.arguments(),
            dim_correlations=tuple(alike.tolist()), dim_amplitudes=tuple(ranges.tolist()),
            dim_lags=lags(shape, alike, ranges), least_amplitude=float(np.quantile(sizes_of(each, ranges), 0.05)),
        )  # fmt: skip

    def _likeness(self, shape: Array) -> tuple[Array, Array, Array]:
        """Gives each member's correlation with the shape, and each dimension's agreement, and all the ranges."""
        target, sums, each, ranges = unit(as_compared(shape, True)), np.zeros(shape.shape), [], []
        for values in self._pieces(self.spans, self.window):
            shapes = as_compared(values, True) / np.sqrt(self.window)
            sums += np.nansum(shapes, axis=0)
            each.append(dot(shapes, target))
            ranges.append(np.ptp(values, axis=-1))
        correlations = np.concatenate(each)
        alike = agreement(sums, (~np.isnan(correlations)).sum(axis=0))
        return (
            np.nanmean(correlations, axis=1).clip(-1, 1),
            alike.clip(-1, 1),
            np.concatenate(ranges),
        )

    def _extent(self, spans: Array, shape: Array) -> float:
        """Gives the largest distance between two of these. Products find the pair, and the definition measures it."""
        windows = np.concatenate([np.where(np.isnan(own), shape, own) for own, _ in self._compared(spans, self.window)])
        windows -= windows[0].copy()
        totals = np.zeros((len(spans), len(spans)))
        for own in windows.swapaxes(0, 1):
            self.signal.check()
            squares = -2 * own @ own.T
            squares += dot(own, own)
            squares += dot(own, own)[:, None]
            totals += np.sqrt(squares.clip(0, out=squares), out=squares)
        first, second = divmod(int(totals.argmax()), len(spans))
        return float(np.linalg.norm(windows[first] - windows[second], axis=1).sum())
