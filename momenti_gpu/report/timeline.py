"""What a timeline shows, in a picture and on a page alike: its ticks, its marks, and its counts."""

from typing import NamedTuple

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.system.terminal import time_text

from .parts import Timeline

PIXELS = 1200
PARTS = 40  # What has no dates is counted in so many equal parts.
MOST_BARS = 400
MOST_TICKS = 6
DAY = 86400


class Tally(NamedTuple):
    """Counts of events."""

    title: str
    labels: list[str]
    counts: Array  # They are (lanes, labels).

    @property
    def ticks(self) -> range:
        """Says which labels are written out."""
        return range(0, len(self.labels), -(-len(self.labels) // (MOST_TICKS if len(self.labels[0]) > 5 else 8)))


def _label(timeline: Timeline, place: float) -> str:
    """Words a place on it."""
    if timeline.unit == "date":
        text = time_text(np.datetime64(round(1000 * place), "ms"))
        return text.removesuffix(" 00:00") if timeline.last - timeline.first > 2 * DAY else text
    return f"{place:,.0f}" if timeline.unit == "row" else time_text(float(place))


def ticks(timeline: Timeline) -> list[tuple[float, str]]:
    """Gives a few round places, as shares of its length, with their labels."""
    span, steps = (
        timeline.last - timeline.first or 1,
        [step * 10.0**power for power in range(-3, 12) for step in (1, 2, 5)],
    )
    if timeline.unit != "row" and span > 60:
        steps = [
            15,
            30,
            60,
            120,
            300,
            900,
            1800,
            3600,
            3 * 3600,
            6 * 3600,
            12 * 3600,
            *(DAY * each for each in steps[9:]),
        ]
    step = next(each for each in steps if span / each <= MOST_TICKS)
    places = np.arange(np.ceil(timeline.first / step), timeline.last // step + 1) * step
    return [((place - timeline.first) / span, _label(timeline, place)) for place in places.tolist()]


def marks_of(timeline: Timeline) -> list[Array]:
    """Gives each lane's (count, 2) starts and widths, as shares of its length. Those that touch are drawn as one."""
    found = []
    for spans in timeline.lanes.values():
        starts, ends = ((spans - timeline.first) / (timeline.last - timeline.first or 1) * (PIXELS - 2)).astype(int).T
        is_marked = (
            np.cumsum(
                np.bincount(starts, minlength=PIXELS + 1)
                - np.bincount(np.maximum(ends, starts + 2), minlength=PIXELS + 1)
            )
            > 0
        )
        edges = np.flatnonzero(np.diff(is_marked, prepend=False)).reshape(-1, 2) / PIXELS
        found.append(np.column_stack([edges[:, 0], edges[:, 1] - edges[:, 0]]))
    return found


def tallies(timeline: Timeline) -> list[Tally]:
    """Counts the events by whichever of hours, days and months give a few bars, and by the hour of the day."""
    starts, first, last = [own[:, 0] for own in timeline.lanes.values()], timeline.first, timeline.last

    def tally(title: str, labels: list[str], bins: list[Array]) -> Tally:
        counts = [np.bincount(own.astype(np.int64).clip(0, len(labels) - 1), minlength=len(labels)) for own in bins]
        return Tally(title, labels, np.array(counts, np.int64).reshape(len(starts), len(labels)))

    found = []
    for title, unit, fewest in (("hour", "h", 3), ("day", "D", 3), ("month", "M", 3)) * (timeline.unit == "date"):
        (low, high), *own = (
            np.floor(each).astype("M8[s]").astype(f"M8[{unit}]") for each in (np.array([first, last]), *starts)
        )
        if fewest <= len(bins := np.arange(low, high + 1)) <= (72 if unit == "h" else MOST_BARS):
            words = (time_text(each.astype("M8[s]")).split() for each in bins)
            labels = [" ".join(each if unit == "h" else each[:3] if unit == "D" else each[1:3]) for each in words]
            found.append(tally(f"Events by {title}", labels, [each - low for each in own]))
    if timeline.unit == "date" and last - first > 2 * DAY:
        found.append(
            tally(
                "Events by the hour of the day",
                [f"{hour:02}:00" for hour in range(24)],
                [own % DAY // 3600 for own in starts],
            )
        )
    found = [each for each in found if each.counts.sum(axis=0).max() > 1] or found[:1]  # The marks say as much.
    if not found:
        size = (last - first or 1) / PARTS
        digits = max(0, -int(np.floor(np.log10(size))))
        labels = [_label(timeline, round(first + part * size, digits)) for part in range(PARTS)]
        found.append(tally(f"Events in {PARTS} equal parts", labels, [(own - first) / size for own in starts]))
    return found
