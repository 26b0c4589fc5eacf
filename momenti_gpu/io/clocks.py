"""Tells the columns of numbers that only count rows or time, and turns columns into times."""

import re
from datetime import UTC

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import LARGEST_VALUE

from .table import Column, ReadError

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
TIME_UNITS = (*SECONDS, "serial")
CALENDAR = ("year", "month", "day", "hour", "minute", "second")
EPOCH_RANGE = (3e8, 4.2e9)  # 1979 to 2103
SERIAL_1970 = 25569  # spreadsheets count days from the end of 1899
_UNIT_WORDS = {
    "ns": "ns|nanos?|nanoseconds?", "us": "[uµμ]s|usec|micros|microseconds?", "ms": "ms|msec|millis|milliseconds?",
    "s": "s|secs?|seconds?", "min": "mins?|minutes?", "h": "h|hrs?|hours?", "d": "d|days?",
}  # fmt: skip
_TIME_WORDS = r"t|ts|times?|timestamps?|date|datetime|epoch|unix|unixtime|utc|elapsed|zeit|datum|temps|tiempo|fecha"
_COUNTER = re.compile(
    r"(index|idx|id|no|nr|n|i|row|line|sample|samples|record|seq|frame|unnamed|index level)"
    r"( (no|nr|number|id|index|\d+))?"
)


def _words(name: str | None) -> str:
    """A name in lower case, with one space between its words."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"([a-z])([A-Z][a-z])", r"\1 \2", name or "").lower()))


def is_time_name(name: str | None) -> bool:
    """Whether a column's name suggests times."""
    words = _words(name)
    return bool(
        re.fullmatch(rf"({_TIME_WORDS})( .*)?|.* (time|timestamp|date|epoch)( \w+)?", words)
        or (len(words) > 1 and re.fullmatch("|".join(_UNIT_WORDS.values()), words))
    )


def _steps(values: Array) -> Array:
    """The finite differences between neighbours."""
    with np.errstate(all="ignore"):
        steps = np.diff(values.astype(np.float64))
    return steps[np.isfinite(steps)]


def _epoch_unit(value: float) -> str | None:
    """The unit in which this would be a recent time since 1970, if there is one."""
    return next(
        (unit for unit in ("s", "ms", "us", "ns") if EPOCH_RANGE[0] < value * SECONDS[unit] < EPOCH_RANGE[1]),
        None,
    )


def role_of(column: Column, is_leading: bool) -> str:
    """Of a column of numbers: "time", "counter" or "signal". A leading one has no signal before it."""
    for values in (column.values[:1000], column.values):  # most signals show in their first rows
        steps = _steps(values)
        if len(steps) < 3 or (steps >= 0).mean() < 0.9 or not steps.max() > 0:
            return "signal"
    usual, first = np.median(steps), float(column.values[np.isfinite(column.values).argmax()])
    even = usual > 0 and (np.abs(steps - usual) <= 0.01 * usual).mean() > 0.95
    # A clock printed with too few digits steps unevenly, but never strays from its line.
    straight = (
        usual > 0 and np.ptp(np.cumsum(steps - steps.mean())) <= usual * 0.75 and len(np.unique(steps.round(9))) <= 3
    )
    if is_time_name(column.name) and (
        len(_words(column.name)) > 1 or even or straight or (is_leading and steps.min() > 0)
    ):
        return "time"
    counts = (steps == 1).mean() > 0.95 and first == round(first)
    if _epoch_unit(first) and (even or straight) and is_leading:
        return "time"
    if (counts and (is_leading or first in (0, 1))) or (
        _COUNTER.fullmatch(_words(column.name)) and (steps > 0).all() and (steps % 1 == 0).all()
    ):
        return "counter"
    if is_leading and (even or straight):
        return "counter" if usual % 1 == 0 else "time"
    return "signal"


def calendar_columns(columns: list[Column]) -> list[int]:
    """Where the time is split into year, month, day, and perhaps more."""
    names = [_words(column.name) if column.kind == "number" else "" for column in columns]
    found = []
    for part in CALENDAR:
        if part not in names:
            break
        found.append(names.index(part))
    return found if len(found) >= 3 else []


def _from_calendar(parts: list[Array]) -> Array:
    """Moments from year, month, day, and perhaps hour, minute and second."""
    year, month, day, *clock = (np.asarray(part, np.float64) for part in parts)
    known = (np.abs(year - 5000) < 5000) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    months = np.where(known, (year - 1970) * 12 + month - 1, 0).astype(np.int64).astype("M8[M]")
    seconds = (day - 1) * 86400 + sum(part * size for part, size in zip(clock, (3600, 60, 1), strict=False))
    return months.astype("M8[us]") + _microseconds(np.where(known, seconds, np.nan))


def _microseconds(seconds: Array) -> Array:
    """Seconds as durations; NaT where they are missing or too large."""
    known = np.abs(seconds) < 2.5e11
    return np.where(
        known,
        np.round(np.where(known, seconds, 0) * 1e6).astype(np.int64).view("m8[us]"),
        np.timedelta64("NaT", "us"),
    )


def _from_numbers(column: Column, unit: str | None) -> tuple[Column, str]:
    """A column of numbers as times, and how they were read."""
    values, words = column.values.astype(np.float64), _words(column.name).split()
    values[np.abs(values) > LARGEST_VALUE] = np.nan  # no time, and its steps would overflow
    first = float(values[np.isfinite(values).argmax()])
    named = next(
        (key for key, pattern in _UNIT_WORDS.items() if any(re.fullmatch(pattern, word) for word in words)),
        None,
    )
    digits = f"{first:.0f}"
    if unit is None and re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6})?", digits):
        parts = [
            values // 10 ** (len(digits) - end) % (10_000 if end == 4 else 100) for end in range(4, len(digits) + 1, 2)
        ]
        return Column(
            column.name, "date" if len(digits) == 8 else "datetime", _from_calendar(parts)
        ), "as digits of dates"
    if unit is None and named is None and SERIAL_1970 < first < 3 * SERIAL_1970:
        step = 86400 * float(np.median(_steps(values[:1000]))) if len(values) > 1 else 0.0
        by_clock = any(
            abs(step / size - 1) < 0.01 for size in (1, 10, 60, 300, 600, 900, 1800, 3600, 7200, 10800, 21600)
        )
        unit = "serial" if by_clock or any(word.startswith("dat") for word in words) else None
    if unit == "serial":
        moments = np.datetime64(0, "us") + _microseconds(np.round((values - SERIAL_1970) * 86400, 3))
        return Column(column.name, "datetime", moments), "as spreadsheet dates"
    unit = unit or named or _epoch_unit(first) or "s"
    if EPOCH_RANGE[0] < first * SECONDS[unit] < EPOCH_RANGE[1]:
        moments = np.datetime64(0, "us") + _microseconds(values * SECONDS[unit])
        return Column(column.name, "datetime", moments, UTC), f"in {unit} since 1970"
    return Column(column.name, "clock", values * SECONDS[unit]), f"in {unit}"


def combine(columns: list[Column], unit: str | None) -> tuple[Column, str]:
    """One column of times from those that hold it, and how numbers among them were read."""
    if len(columns) >= 3 and all(column.kind == "number" for column in columns):
        return Column(None, "datetime", _from_calendar([column.values for column in columns])), ""
    if len(columns) > 2 or any(column.kind in ("text", "empty") for column in columns):
        raise ReadError("has no times that can be read in the --time columns: name one column, or a date and a time.")
    how = ""
    for index, column in enumerate(columns):
        if column.kind in ("number", "label"):
            columns[index], how = _from_numbers(column, unit)
    columns.sort(key=lambda column: column.kind == "clock")
    first, last = columns[0], columns[-1]
    if len(columns) == 2:
        if first.kind == "clock" or last.kind != "clock":
            raise ReadError("has no date and time of day in the two --time columns: name one column, or those two.")
        clock = last.values if last.values.dtype.kind == "m" else _microseconds(last.values)
        return Column(None, "datetime", first.values.astype("M8[us]") + clock, last.timezone or first.timezone), how
    if first.values.dtype.kind == "m":  # a clock with no date starts again each midnight
        midnights = np.cumsum(np.diff(first.values, prepend=first.values[:1]) < np.timedelta64(-20, "h"))
        return Column(None, "clock", first.values + midnights * np.timedelta64(1, "D")), how
    if first.values.dtype.kind == "M" and np.datetime_data(first.values.dtype)[0] != "ns":
        return Column(None, "datetime", first.values.astype("M8[us]", copy=False), first.timezone), how
    return first, how
