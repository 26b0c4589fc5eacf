"""The bound on a block of pairs, as the fast backends compute it. docs/method.md derives each part.

The naive sweep compares all w values of every pair. But consecutive windows share most of their rows, which are their
*core*, and consecutive cores are nearly alike. So one distance between a few means bounds hundreds of pairs. In NumPy
that gains nothing, so only `try_blocks` calls this.
"""

from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.coding import Coding
from momenti_gpu.backends.rounding import SHARE_DISCOUNT
from momenti_gpu.problem.arrays import Array

from .windows import Windows


class Cores(NamedTuple):
    """The first axis of each field is the dimension, and the second the core."""

    points: Array  # A core's means are scaled and folded into the range of a byte, but not yet rounded.
    shares: Array  # They keep at least this share of each window's norm. It is NaN if no window is usable.


class Cover(NamedTuple):
    """Stands for several later cores, each of which lies within `slack` of the line from `first` to `last`."""

    first: Array
    last: Array
    slack: Array
    shares: Array


def make_cores(windows: Windows, coding: Coding, starts: Array) -> Cores:
    """Projects the rows from each start on their means. No projection, and no folding, can lengthen a distance."""
    job = windows.job
    values = windows.values.take(starts[..., None] + np.arange(coding.means * coding.pool), axis=1, mode="clip")
    values = values - (
        values[..., :1] if job.normalize else windows.summary.centres.reshape(-1, *[1] * (values.ndim - 1))
    )
    points = np.nan_to_num(values).reshape(*values.shape[:-1], coding.means, -1).sum(axis=-1) / coding.pool**0.5
    holders = starts[..., None] - np.arange(coding.rows)
    most = (windows.std.take(holders, axis=1, mode="clip") * ((holders >= 0) & (holders < job.windows))).max(axis=-1)
    shares = np.where(most > 0, SHARE_DISCOUNT, np.nan)
    if job.normalize:
        points -= points.mean(axis=-1, keepdims=True)
        norms = np.linalg.norm(points, axis=-1)
        points /= np.where(norms > 0, norms, 1)[..., None]
        shares *= norms / (np.where(most > 0, most, 1) * job.window**0.5)
    folds = coding.folds
    return Cores(np.abs((points * coding.zoom - folds) % (4 * folds) - 2 * folds) - folds, shares)


def cover_strides(windows: Windows, coding: Coding, starts: Array) -> Cover:
    """Covers the `stride` cores from each start, by the line from the core before them to the last of them."""
    points, shares = make_cores(windows, coding, starts[:, None] + np.arange(-1, coding.stride))
    first, last = np.rint(points[:, :, 0 if coding.stride > 1 else -1]), np.rint(points[:, :, -1])
    along = np.arange(1, coding.stride + 1)[:, None] / coding.stride
    line = first[:, :, None] + along * (last - first)[:, :, None]
    return Cover(first, last, *_slack_and_shares(Cores(points[:, :, 1:], shares[:, :, 1:]), line))


def cover_bundles(windows: Windows, coding: Coding, bundles: Array) -> Cover:
    """Covers each row of starts by one centre. Any grouping gives a true bound, and alike cores a tight one."""
    members = make_cores(windows, coding, bundles)
    centres = np.rint(members.points.mean(axis=2))
    return Cover(centres, centres, *_slack_and_shares(members, centres[:, :, None]))


def _slack_and_shares(members: Cores, places: Array) -> tuple[Array, Array]:
    """Gives the farthest that a usable member lies from its place, and the least share of any."""
    apart = np.linalg.norm(members.points - places, axis=-1)
    return np.where(np.isnan(members.shares), 0, apart).max(axis=2), np.fmin.reduce(members.shares, axis=2)


def block_bounds(coding: Coding, earlier: Cores, later: Cover) -> Array:
    """Gives (D, earlier, later) lower bounds on the distance of every pair of windows that hold those cores."""
    own = np.rint(earlier.points)[:, :, None]
    to_ends = np.minimum(*(np.square(own - end[:, None]).sum(axis=-1) for end in (later.first, later.last)))
    # A point is at least t from the line, where t² is its square to the nearer end less L² / 4.
    to_line = to_ends - np.square(later.last - later.first).sum(axis=-1)[:, None] / 4
    # So it is at least t - e from each core. (t - e)² >= (1 - f)(t² - e² / f) for any f, which spares kernels a root.
    slack = later.slack[:, None] + coding.rounding
    f = slack / (slack + coding.tight_at / np.fmax(later.shares[:, None], 0.3))
    squares = np.maximum((1 - f) * (to_line - slack**2 / f), 0)
    # For shares g and h, and means u and v of norm 1, |gu - hv| >= (g + h) / 2 * |u - v|.
    shares = (earlier.shares[:, :, None] + later.shares[:, None]) / 2
    return np.where(np.isnan(shares), np.inf, coding.unit * shares * np.sqrt(squares))
