"""What is normal for one signal at one length, and how strange other windows are beside that.

In every view a window's *oddness* is a distance, and its *surprise* is that on one scale: the nats by which it
exceeds what the highest of all normal windows usually is. docs/searches.md has the reasons.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.units import NEAREST_GROUPS, NEAREST_POINTS, Nearest, Summaries
from momenti_gpu.problem.arrays import Array
from momenti_gpu.tasks.shared.chance import GOLDEN

from .views import LEVEL, ROUGHNESS, SHAPE, VIEWS, Signal, batches, peaks_of

LENGTHS = (16, 32, 64, 128, 256, 512)
FEWEST_WINDOWS = (8, 3)  # A length must fit so many times: in a series that is its own normal, and in another.
QUIET = 0.01  # A window with this share of the usual variance is at rest, and its shape counts half.
TWINS = 3  # A window is set against so many other places in its own series, so that twins cannot hide each other.
RANKS = (3, 18)  # The scale comes from the peaks of these ranks. The higher ones may be anomalies themselves.
LEAST_STEP = 0.3  # Between those two, oddness is taken to fall by at least this share,
LEAST_ODDNESS = 0.1  # as if it were this much higher.
DRIFT = 1.5  # For a level, it is higher by so many times what the signal drifts in an eighth of its rows.
ALARM = 3.5  # The surprise of clean signals stays under this.
UNIT_ROWS = 1 << 14  # A unit has at most so many queries, and twice as many references.
MOST_CHECKED = 512  # So many windows at most are compared with all that is normal, where the references are a sample.
ELSEWHERE = -1e9  # It is the place of a window that lies in another series.

Runner = Callable[[Iterable[Nearest]], Iterator[Array]]


def lengths_for(window: int | None, room: int, rows: int, is_own: bool) -> list[int]:
    """Gives the lengths to look at, where a window has so much room and the normal series so many rows."""
    if window:
        return [window // 4] * (window >= 4 * LENGTHS[0]) + [window]
    longest = min(room, rows // FEWEST_WINDOWS[not is_own])
    return [each for each in LENGTHS if each <= longest] or [longest] * (longest >= 4)


def stride_for(length: int, dims: int) -> int:
    """Gives the rows from one window that is judged to the next."""
    return max(1, length // (8 if dims <= 2 else 4))


def alarm_level(dims: int) -> float:
    """Gives the surprise that a series with no anomaly seldom reaches. Each further signal is another try."""
    return ALARM + math.log(dims) / 2


def centre_and_scale(values: Array) -> tuple[float, float]:
    """Gives the mean and the deviation of one signal. A wild reading counts as the nearest usual one."""
    known = values[:: 1 + len(values) // 200_000]
    if not len(known := known[np.isfinite(known)]):
        return 0.0, 1.0
    low, high = np.quantile(known, (0.001, 0.999), method="nearest")
    known = known.clip(2 * low - high, 2 * high - low) if low < high else known
    size = float(np.abs(known).max()) or 1.0
    # Any change at all is strange in a signal that has never moved.
    return float(np.mean(known / size) * size), float(np.std(known / size) * size) or 0.01 * size


class Scale(NamedTuple):
    """Turns oddness into surprise. The highest peaks are taken to fall off exponentially."""

    high: float
    low: float
    ranks: tuple[int, int]
    least: float

    @classmethod
    def of(cls, oddness: Array, size: int, is_clean: bool, least: float) -> "Scale":
        """Learns from the oddness of consecutive windows, of which so many overlap."""
        peaks = peaks_of(oddness, size)
        first = min(1 if is_clean else RANKS[0], len(peaks) // 3)
        last = max(first + 1, min(max(6 * first, first + 6), int(0.6 * len(peaks))))
        return cls(float(peaks[first]), float(peaks[min(last, len(peaks) - 1)]), (first, last), least)

    def surprise(self, oddness: Array) -> Array:
        """Gives nats."""
        fall = max(self.high - self.low, LEAST_STEP * self.high + self.least)
        first, last = self.ranks
        return (oddness - self.high) * math.log((last + 1) / (first + 1)) / fall - math.log(first + 1)

    def at_least(self, oddness: Array, size: int) -> "Scale":
        """Raises it to the peaks of another series. A view in which much of that is strange then says less."""
        if len(peaks := peaks_of(oddness, size)) <= 3 * RANKS[0]:
            return self
        high, low = peaks[np.minimum(RANKS, len(peaks) - 1)].tolist()
        return self._replace(high=max(self.high, high), low=max(self.low, low))


class Normal:
    """The normal windows of one signal at one length. At least two have no gap."""

    def __init__(self, signal: Signal, starts: Array, length: int, most: int) -> None:
        """Of the `close_starts`, at most so many are kept as references."""
        self.signal, self.starts, self.length = signal, starts, length
        self.is_sampled = len(starts) > most
        self.kept = (
            starts[np.unique((np.arange(most) * GOLDEN % 1 * len(starts)).astype(np.int64))]
            if self.is_sampled
            else starts
        )
        self.kept = _filled(self.kept)
        means = signal.summaries(self.kept, length).means()
        self.quiets = {SHAPE: QUIET * float(np.quantile(means.var(axis=1), 0.75)) + 1e-8, LEVEL: 0.0}
        self.references = [signal.summaries(self.kept, length, quiet).points() for quiet in self.quiets.values()]
        roughness = signal.roughness(self.kept, length)
        self.least_roughness = 0.05 * float(roughness.mean()) + 1e-3
        self.usual_roughness = np.quantile(np.log(roughness + self.least_roughness), (0.25, 0.75))
        self.scales: list[Scale] = []

    def oddness(self, run: Runner, signal: Signal, starts: Array, count: int = 1) -> Array:
        """Gives (views, starts), by the nearest so many places. Its own windows are not set against themselves."""
        found = np.empty((len(VIEWS), len(starts)), np.float32)
        parts = batches(len(starts), UNIT_ROWS)
        units = (
            self._unit(signal, starts[part], view, self.references[view], self.kept)
            for part in parts
            for view in (SHAPE, LEVEL)
        )
        for index, squares in enumerate(run(units)):
            found[index % 2, parts[index // 2]] = _nearest(squares, count)
        roughness = np.log(signal.roughness(starts, self.length) + self.least_roughness)
        found[ROUGHNESS] = np.maximum(roughness - self.usual_roughness[1], self.usual_roughness[0] - roughness).clip(0)
        return found

    def _side(self, signal: Signal, starts: Array, view: int) -> Array | Summaries:
        """Gives windows for a unit. Where they lie far apart, their points are less to send than their sums."""
        summaries = signal.summaries(starts, self.length, self.quiets[view])
        return summaries if len(summaries.sums) <= NEAREST_POINTS * len(starts) else summaries.points()

    def _unit(self, signal: Signal, starts: Array, view: int, references: Array | Summaries, theirs: Array) -> Nearest:
        """Sets some windows against some references. Places count in lengths, so that float32 holds them."""
        places = starts / self.length if signal is self.signal else np.full(len(starts), ELSEWHERE)
        queries = self._side(signal, starts, view)
        return Nearest(queries, places.astype(np.float32), references, (theirs / self.length).astype(np.float32), 1.0)

    def checked(
        self, run: Runner, signal: Signal, starts: Array, view: int, count: int, source: tuple[Signal, Array]
    ) -> Array:
        """Gives the oddness of a few windows against all these starts of a signal, and not only the references."""
        parts = (_filled(source[1][part]) for part in batches(len(source[1]), 2 * UNIT_ROWS))
        units = (self._unit(signal, starts, view, self._side(source[0], own, view), own) for own in parts)
        return _nearest(np.hstack([np.sort(squares)[:, :count] for squares in run(units)]), count)

    def check_highest(self, run: Runner, signal: Signal, starts: Array, oddness: Array, count: int) -> None:
        """Lowers the highest oddness where a rare normal window was not among the references."""
        for view in (SHAPE, LEVEL) * self.is_sampled:
            highest = np.sort(np.argpartition(-oddness[view], min(MOST_CHECKED, len(starts)) - 1)[:MOST_CHECKED])
            if len(highest := highest[oddness[view, highest] > self.scales[view].high]):
                oddness[view, highest] = np.minimum(
                    oddness[view, highest],
                    self.checked(run, signal, starts[highest], view, count, (self.signal, self.starts)),
                )


def _filled(starts: Array) -> Array:
    """Repeats some, until they fill whole groups of a unit."""
    count = len(starts) + -len(starts) % (16 * NEAREST_GROUPS)
    return starts[np.arange(count) * len(starts) // count]


def _nearest(squares: Array, count: int) -> Array:
    """Gives the mean distance to the nearest so many groups, of those that have a reference far enough away."""
    nearest = np.sqrt(np.sort(squares)[:, :count])
    is_known = np.isfinite(nearest)
    return np.where(is_known, nearest, 0).sum(axis=1) / np.maximum(is_known.sum(axis=1), 1)


def learnt(
    run: Runner, signal: Signal, allowed: Callable[[Array], Array], length: int, dims: int, is_own: bool
) -> tuple[Normal, Array, Array] | None:
    """Learns what is normal. Returns that with its own windows' starts and oddness, or None if there are too few."""
    stride = stride_for(length, dims)
    close, starts = close_starts(signal, allowed, length), np.arange(0, signal.rows - length + 1, stride)
    starts = starts[allowed(starts) & signal.is_whole(starts, length)]
    if min(len(starts), len(close)) < 2 or close[-1] - close[0] < length:
        return None
    normal = Normal(signal, close, length, most_references(dims))
    oddness = normal.oddness(run, signal, starts, TWINS if is_own else 1)
    levels = [part.mean() for part in np.array_split(signal.summaries(normal.kept, length).means(), 8)]
    leasts = LEAST_ODDNESS + DRIFT * np.median(np.abs(np.diff(levels))) * np.equal(VIEWS, LEVEL)
    normal.scales = [
        Scale.of(own, length // stride, not is_own, least) for own, least in zip(oddness, leasts.tolist(), strict=True)
    ]
    return normal, starts, oddness


def close_starts(signal: Signal, allowed: Callable[[Array], Array], length: int) -> Array:
    """Gives starts of usable windows, so close together that any other is nearly one of them."""
    starts = np.arange(0, signal.rows - length + 1, max(1, length // 32))
    return starts[allowed(starts) & signal.is_whole(starts, length)]


def most_references(dims: int) -> int:
    """Says how many windows stand for a signal. That bounds the work for each row."""
    return 8192 if dims <= 2 else 4096 if dims <= 8 else 2048
