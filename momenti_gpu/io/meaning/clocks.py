"""Turns columns into times."""

import re
from dataclasses import replace
from datetime import UTC

import numpy as np

from momenti_gpu.io.table import Column, ReadError
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import LARGEST_VALUE

from .calendars import IN_ORDER, microseconds, moments
from .names import time_unit_in, words_of

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
TIME_UNITS = (*SECONDS, "serial", "datenum")
EPOCH_RANGE = (3e8, 4.2e9)  # That is from 1979 to 2103.
DAYS_TO_1970 = {"serial": 25569, "datenum": 719529}  # Spreadsheets count from the end of 1899, and MATLAB from year 0.
CLOCK_STEPS = (1, 10, 60, 300, 600, 900, 1800, 3600, 7200, 10800, 21600)


def finite_steps(values: Array) -> Array:
    """Returns the finite differences between neighbours."""
    with np.errstate(all="ignore"):
        steps = np.diff(values.astype(np.float64))
    return steps[np.isfinite(steps)]


def epoch_unit(value: float) -> str | None:
    """Returns the unit in which this would be a recent time since 1970, if there is one."""
    return next(
        (unit for unit in ("s", "ms", "us", "ns") if EPOCH_RANGE[0] < value * SECONDS[unit] < EPOCH_RANGE[1]), None
    )


def _day_numbers(first: float, step: float, name: str | None) -> str | None:
    """Says whose count of days these are, if they lie in its recent range and step or are named like dates."""
    by_clock = any(abs(86400 * step / size - 1) < 0.01 for size in CLOCK_STEPS)
    is_dates = by_clock or any(word.startswith("dat") for word in words_of(name).split())
    return next((unit for unit, days in DAYS_TO_1970.items() if is_dates and 0 < first - days < 51_138), None)


def _from_numbers(column: Column, unit: str | None) -> tuple[Column, str]:
    """Returns a column of numbers as times, and how they were read."""
    values = column.values.astype(np.float64)
    values[np.abs(values) > LARGEST_VALUE] = np.nan  # It is no time, and its steps would overflow.
    first, steps = float(values[np.isfinite(values).argmax()]), finite_steps(values[:1000])
    step, digits = float(np.median(steps)) if len(steps) else 0.0, f"{first:.0f}"
    if unit is None and re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6})?", digits):
        ends = range(4, len(digits) + 1, 2)
        parts = [values // 10 ** (len(digits) - end) % (10_000 if end == 4 else 100) for end in ends]
        kind = "date" if len(digits) == 8 else "datetime"
        return Column(column.name, kind, moments(dict(zip(IN_ORDER, parts, strict=False)))), "as digits of dates"
    unit = unit or time_unit_in(column.unit) or time_unit_in(column.name) or _day_numbers(first, step, column.name)
    if unit in DAYS_TO_1970:
        times = np.datetime64(0, "us") + microseconds(np.round((values - DAYS_TO_1970[unit]) * 86400, 3))
        return Column(column.name, "datetime", times), f"as {'spreadsheet' if unit == 'serial' else 'MATLAB'} dates"
    doubt, may_be_seconds = None, epoch_unit(first) in (None, "s") and not 1e9 < first < 2e9
    # No logger waits so many seconds that make no whole minutes. These count microseconds since it was switched on.
    if unit is None and may_be_seconds and 200 <= step <= 10**5 and 1 < step % 60 < 59 and not (steps % 1).any():
        unit = "us" if first > 10**6 else None
        doubt = f"steps by {step:g}, and was read in {unit or 's'}: if that is wrong, give --time-unit."
    unit = unit or epoch_unit(first) or "s"
    if EPOCH_RANGE[0] < first * SECONDS[unit] < EPOCH_RANGE[1]:
        times = np.datetime64(0, "us") + microseconds(values * SECONDS[unit])
        return Column(column.name, "datetime", times, UTC, doubt), f"in {unit} since 1970"
    seconds = values * SECONDS[unit]
    if 80_000 < np.nanmax(seconds, initial=0) <= 86_401:  # Seconds of the day start again each midnight.
        seconds += 86_400 * np.cumsum(np.diff(seconds, prepend=seconds[:1]) < -72_000)
    return Column(column.name, "clock", seconds, None, doubt), f"in {unit}"


def combine(columns: list[Column], unit: str | None) -> tuple[Column, str]:
    """Returns one column of times from those that hold it, and how numbers among them were read."""
    if len(columns) >= 3 and all(column.kind == "number" for column in columns):
        return Column(
            None, "datetime", moments({part: column.values for part, column in zip(IN_ORDER, columns, strict=False)})
        ), ""
    if len(columns) > 2 or any(column.kind in ("text", "empty") for column in columns):
        raise ReadError("has no times that can be read in the --time columns: name one column, or a date and a time.")
    how, columns = "", list(columns)
    for index, column in enumerate(columns):
        if column.kind in ("number", "label"):
            columns[index], how = _from_numbers(column, unit)
        else:
            columns[index] = replace(column, warning=None)  # It has been given.
    columns.sort(key=lambda column: column.kind == "clock")
    first, last = columns[0], columns[-1]
    if len(columns) == 2:
        if first.kind == "clock" or last.kind != "clock":
            raise ReadError("has no date and time of day in the two --time columns: name one column, or those two.")
        clock = last.values if last.values.dtype.kind == "m" else microseconds(last.values)
        return Column(None, "datetime", first.values.astype("M8[us]") + clock, last.timezone or first.timezone), how
    if first.values.dtype.kind == "m":  # A clock with no date starts again each midnight.
        midnights = np.cumsum(np.diff(first.values, prepend=first.values[:1]) < np.timedelta64(-20, "h"))
        return Column(None, "clock", first.values + midnights * np.timedelta64(1, "D")), how
    if first.values.dtype.kind == "M" and np.datetime_data(first.values.dtype)[0] != "ns":
        return Column(None, "datetime", first.values.astype("M8[us]", copy=False), first.timezone), how
    return first, how
