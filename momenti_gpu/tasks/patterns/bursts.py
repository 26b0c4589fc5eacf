"""Events on a signal that is mostly at rest. Each lasts from where the signal leaves its rest to where it is back."""

from typing import NamedTuple

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.tasks.shared.chance import GOLDEN

from .job import HOST_VALUES
from .source import spread
from .whole import Whole, values_at

AT_REST = 0.01  # A signal is at rest within this share of the events' height,
MOSTLY = 0.75  # and must be so for this share of its rows.
PAUSE = 0.25  # A burst goes on through a pause of this share of the usual burst.
MOST_MEMBERS = 4  # A burst that holds more of a set's members is a run of them, and not one event.
REACH = 6  # A burst is looked for within so many lengths of a set's core.
SAMPLED_ROWS = 2048


class Rest(NamedTuple):
    """A dimension that is mostly at rest."""

    dim: int
    level: float
    height: float  # A set's events usually go so far from it.

    @property
    def threshold(self) -> float:
        """Says how far from its level it must be, to have left its rest."""
        return AT_REST * self.height


def resting(whole: Whole, spans: Array, dims: Array) -> Rest | None:
    """Gives the first of these dimensions that rests between some spans."""
    job, recordings = whole.job, whole.workspace.recordings
    usual = values_at(job, recordings, (np.arange(SAMPLED_ROWS) * GOLDEN % 1 * job.rows).astype(np.int64), dims)
    values = read_rows(whole, spread(spans, 32), 256, dims)[1]
    for index, own in enumerate(usual.T):
        if len(own := own[~np.isnan(own)]):
            level = float(np.median(own))
            height = float(np.median(np.nan_to_num(np.abs(values[..., index] - level)).max(axis=1)))
            if height and np.mean(np.abs(own - level) <= AT_REST * height) >= MOSTLY:
                return Rest(int(dims[index]), level, height)
    return None


def bursts_of(whole: Whole, rest: Rest, members: Array, others: Array, core: float) -> tuple[Array, Array] | None:
    """Gives the bursts of a set's members, and of any other spans whose bursts are as high and about as long.

    Returns the bursts in order and a span for each, or None if a burst is a whole run of members.
    """
    spans, actives, owners = np.vstack([members, others]), [], []
    reach = REACH * max(core, np.diff(members).mean())
    step = max(1, HOST_VALUES // (SAMPLED_ROWS * whole.job.dims))
    for low in range(0, len(spans), step):
        whole.signal.check()
        context = read_rows(
            whole, spans[low : low + step] + np.array([-reach, reach]), SAMPLED_ROWS, np.array([rest.dim])
        )
        for index, (rows, values) in enumerate(zip(*context, strict=True), low):
            away = np.nan_to_num(np.abs(values[:, 0] - rest.level))
            own = away * (spans[index, 0] <= rows) * (rows < spans[index, 1])
            # A faint blip of the same shape is no such event.
            if own.max() > rest.height * (10 * AT_REST if index < len(members) else 0.5):
                actives.append((rows[away > rest.threshold], rows[own.argmax()]))
                owners.append(index)
    is_member = np.less(owners, len(members))
    if is_member.sum() < 2:
        return None
    length = reach / 2
    for _ in range(3):  # The pause and the length depend on each other.
        bursts = np.array(
            [burst_around(rows, peak, max(1, PAUSE * length) + 4 * reach / SAMPLED_ROWS) for rows, peak in actives]
        )
        length = np.median(np.diff(bursts[is_member]))
    if is_member.sum() > MOST_MEMBERS * len(np.unique(bursts[is_member, 0])) or length > reach:
        return None
    kept = np.flatnonzero(is_member | (np.abs(np.log(np.diff(bursts)[:, 0] / length)) < np.log(2)))
    kept = kept[np.argsort(bursts[kept, 0], kind="stable")]
    kept = kept[np.append(True, bursts[kept[1:], 0] >= np.maximum.accumulate(bursts[kept[:-1], 1]))]
    return bursts[kept].astype(np.float64), spans[np.take(owners, kept)]


def read_rows(whole: Whole, spans: Array, most: int, dims: Array) -> tuple[Array, Array]:
    """Gives up to so many rows of each span, within its stretch, and their values."""
    count, owners = int(min(most, np.diff(spans).max() + 1)), whole.stretch_of(spans)[:, None]
    rows = np.rint(spans[:, :1] + np.diff(spans) * np.arange(count) / count).astype(np.int64)
    rows = rows.clip(whole.stretches[owners], whole.stretches[owners + 1] - 1)
    return rows, values_at(whole.job, whole.workspace.recordings, rows, dims)


def burst_around(rows: Array, peak: int, pause: float) -> tuple[int, int]:
    """Gives the first and the end of the active rows that no longer pause parts from the peak."""
    bursts = np.cumsum(np.append(0, np.diff(rows) > pause))
    own = rows[bursts == bursts[rows.searchsorted(peak)]]
    return own[0], own[-1] + 1
