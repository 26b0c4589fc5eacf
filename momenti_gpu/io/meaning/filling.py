"""Draws straight lines across short gaps. It never happens unasked."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from momenti_gpu.io.table import ReadError
from momenti_gpu.problem.arrays import Array, float_type
from momenti_gpu.problem.checks import duration_seconds, whole_number
from momenti_gpu.problem.series import Series


def checked_fill(fill: Any) -> int | str | None:
    """Gives the longest gap to fill, as rows or as a duration in seconds."""
    if fill is None:
        return None
    if seconds := duration_seconds(fill):
        return fill if isinstance(fill, str) else f"{seconds:f}s"
    if isinstance(fill, str) and not fill.isdecimal():
        raise ValueError(f"fill is {fill!r}: give a number of rows, or a duration such as 6h.")
    return whole_number(int(fill) if isinstance(fill, str) else fill, "fill", 1)


def filled(series: Series, longest: int | str) -> Series:
    """Fills each gap that lies between two values and is no longer. Rows that are missing count to its length."""
    step, clock = series.step, np.arange(len(series), dtype=float)  # The clock counts steps.
    if step and series.times is not None:
        since = series.times - series.times[np.isnan(series.times).argmin()]
        clock = (since / np.timedelta64(1, "s") if since.dtype.kind == "m" else since) / step
    elif isinstance(longest, str):
        raise ReadError("has no times, so a duration means nothing: give --fill a number of rows, or give --rate.")
    most = longest if isinstance(longest, int) else math.floor((duration_seconds(longest) or 0) / (step or 1) + 0.01)
    values: Array = np.array(series.values, float_type([series.values.dtype]), order="F")
    count = 0
    for column in values.T:
        known, gaps = np.flatnonzero(np.isfinite(column)), np.flatnonzero(~np.isfinite(column))
        gaps = gaps[(gaps > known[0]) & (gaps < known[-1])] if len(known) else gaps[:0]
        before, after = known[known.searchsorted(gaps) - 1], known[known.searchsorted(gaps)]
        is_short = (after - before <= most + 1) & (np.abs(clock[after] - clock[before]) < most + 1.5)
        gaps, before, after = gaps[is_short], before[is_short], after[is_short]
        column[gaps] = column[before] + (column[after] - column[before]) * (gaps - before) / (after - before)
        count += len(gaps)
    note = f"Filled in {count:,} values, by straight lines across gaps of up to {most:,} rows."
    return replace(series, values=values, notes=(*series.notes, note), reading={**series.reading, "filled": count})
