"""Times that are split over several columns of numbers: year, month, day and so on."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from momenti_gpu.io.table import Column
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.series import seconds_between

from .names import words_of

PARTS = {
    "year": "year|yr|yyyy|jahr", "doy": "doy|jday|day of year|julian day", "month": "month|mo|mon|monat",
    "day": "day|dy|dd|tag", "hour": "hour|hr|hh|stunde", "minute": "minute|min|mn", "second": "second|sec|ss",
}  # fmt: skip
IN_ORDER = ("year", "month", "day", "hour", "minute", "second")
_RANGES = {
    "year": (1900, 2100), "doy": (1, 366), "month": (1, 12), "day": (1, 31), "hour": (0, 24), "minute": (0, 59),
    "second": (0, 60), "hhmm": (0, 2400),
}  # fmt: skip
_UNNAMED = (
    ("year", "doy", *IN_ORDER[1:]),
    IN_ORDER,
    ("year", "doy", "hhmm"),
    ("year", "doy", *IN_ORDER[3:]),
    ("doy", "hhmm"),
)
_SIZES = {"hour": 3600, "minute": 60, "second": 1}
SAMPLE_ROWS = 2000
COMMON_YEAR = 2001  # Dates that have no year get this one.


class Calendar(NamedTuple):
    """Which column holds each part."""

    parts: dict[str, int]

    def times(self, columns: Sequence[Column], rows: int | None = None) -> Array:
        """Gives moments; or, where there is no year, the time since the year began."""
        parts = {part: columns[index].values[:rows] for part, index in self.parts.items()}
        if "year" in parts:
            return moments(parts)
        has_leap_day = "month" in parts and ((parts["month"] == 2) & (parts["day"] == 29)).any()
        year = COMMON_YEAR - int(has_leap_day)
        return moments(parts | {"year": np.array(year)}) - np.datetime64(str(year), "us")


def microseconds(seconds: Array) -> Array:
    """Turns seconds into durations, with NaT where they are missing or too large."""
    known = np.abs(seconds) < 2.5e11
    ticks = np.round(np.where(known, seconds, 0) * 1e6).astype(np.int64)
    return np.where(known, ticks.view("m8[us]"), np.timedelta64("NaT", "us"))


def moments(given: dict[str, Array]) -> Array:
    """Makes moments from a year, a month and day or a day of the year, and any smaller parts."""
    parts = {part: np.asarray(values, np.float64) for part, values in given.items()}
    year, month, day = parts["year"], parts.get("month", 1), parts["day" if "month" in parts else "doy"]
    known = (
        (np.abs(year - 5000) < 5000)
        & (month >= 1)
        & (month <= 12)
        & (day >= 1)
        & (day <= (31 if "month" in parts else 366))
    )
    months = np.where(known, (year - 1970) * 12 + month - 1, 0).astype(np.int64).astype("M8[M]")
    with np.errstate(all="ignore"):
        seconds = (day - 1) * 86400 + sum(parts.get(part, 0) * size for part, size in _SIZES.items())
        if "hhmm" in parts:
            seconds += parts["hhmm"] // 100 * 3600 + parts["hhmm"] % 100 * 60
    return months.astype("M8[us]") + microseconds(np.where(known, seconds, np.nan))


def find_calendar(columns: Sequence[Column]) -> Calendar | None:
    """Finds such columns by their names, or else by the values of the first few."""
    names = [words_of(column.name) if column.kind == "number" else "" for column in columns]
    named = {
        part: index for index, name in enumerate(names) if name for part in PARTS if re.fullmatch(PARTS[part], name)
    }
    # A signal whose unit is "sec" or "min" lies apart from the date, or outside the range of a clock.
    for part in [each for each in _SIZES if each in named]:
        values, beside = columns[named[part]].values[:SAMPLE_ROWS], {named[part] - 1, named[part] + 1}
        if not beside & set(named.values()) or (np.abs(values) > 60).mean() > 0.5:
            del named[part]
    if "doy" in named or {"month", "day"} <= set(named):
        smaller = list(_SIZES)
        missing = next((index for index, part in enumerate(smaller) if part not in named), len(smaller))
        calendar = Calendar(
            {
                part: index
                for part, index in named.items()
                if part not in smaller[missing:] and (part != "month" or "day" in named)
            }
        )
        if {"year", "month", "day"} <= set(named) or _evenness(calendar, columns) > 0.5:
            return calendar
    for layout in _UNNAMED:
        for count in range(min(3, len(layout)), min(len(layout), len(columns) - 1) + 1):
            if not _fits(layout[:count], columns):
                break
            calendar = Calendar({part: index for index, part in enumerate(layout[:count])})
            if (layout[count - 1] != "month") and _evenness(calendar, columns) > 0.9:
                return calendar
    return None


def _fits(layout: Sequence[str], columns: Sequence[Column]) -> bool:
    """Says whether the first columns hold whole numbers in the ranges of these parts."""
    for part, column in zip(layout, columns, strict=False):
        if column.kind != "number" or len(values := column.values[:SAMPLE_ROWS]) < 10:
            return False
        if not _RANGES[part][0] <= values.min() <= values.max() <= _RANGES[part][1] or (values % 1).any():
            return False
        if part == "hhmm" and not (values.max() > 100 and (values % 100 < 60).all() and len(set(values % 100)) > 1):
            return False
    return True


def _evenness(calendar: Calendar, columns: Sequence[Column]) -> float:
    """Returns the share of the first rows that follow the last by the usual step."""
    steps = seconds_between(calendar.times(columns, SAMPLE_ROWS))
    steps = steps[np.isfinite(steps)]
    return float((np.abs(steps / usual - 1) < 0.15).mean()) if len(steps) and (usual := np.median(steps)) > 0 else 0.0
