"""Puts signals on one even grid of times. It never happens unasked."""

from collections.abc import Sequence

import numpy as np

from momenti_gpu.io.table import ReadError, check_size
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.series import JUMP

from .calendars import microseconds

USUAL_WAIT = 0.9  # This quantile of a signal's own steps counts as usual.


def resampled(signals: Sequence[tuple[Array, Array]], step: float) -> tuple[Array, Array]:
    """Makes (values, times) from each signal's (values, times), with a row every `step` seconds.

    A row is the mean of the values in its step. Where there are none, the last value holds for as long as that signal
    usually waits, and then comes a gap.
    """
    signals = [
        (values[known], times[known]) for values, times in signals for known in [np.isfinite(values) & ~np.isnan(times)]
    ]
    if not (firsts := [times.min() for _, times in signals if len(times)]):
        raise ReadError("has no value with a time, so it cannot be resampled: name the times with --time.")
    origin, is_numbers = min(firsts), firsts[0].dtype.kind == "f"
    seconds = [times - origin if is_numbers else (times - origin) / np.timedelta64(1, "s") for _, times in signals]
    slack = min(1e-6, step / 100) + 1e-9 * step  # Times are rounded to microseconds.
    rows = (max(own.max(initial=0) for own in seconds) + slack) / step + 1
    check_size(rows, len(signals) + 4)
    grid, wide = np.arange(int(rows)) * step, np.full((int(rows), len(signals)), np.nan, order="F")
    for column, (values, _), own in zip(wide.T, signals, seconds, strict=True):
        if len(own):
            order = np.argsort(own, kind="stable")
            own, values = own[order], values[order]
            places = np.minimum((own + slack) / step, len(grid) - 1).astype(np.int64)
            waits, last = np.diff(np.unique(own)), np.searchsorted(own, grid + slack, "right") - 1
            holds = (last >= 0) & (grid - own[last] <= (JUMP * np.quantile(waits, USUAL_WAIT) if len(waits) else 0))
            column[holds], counts = values[last[holds]], np.bincount(places, minlength=len(grid))
            column[counts > 0] = np.bincount(places, values, len(grid))[counts > 0] / counts[counts > 0]
    return wide, origin + (grid if is_numbers else microseconds(grid))
