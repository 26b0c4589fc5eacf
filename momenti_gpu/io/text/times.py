"""Columns of dates and clock times in text. Day or month first is settled by the whole column."""

import re
from datetime import timedelta, timezone

import numpy as np
import polars as pl

from momenti_gpu.io.cells import CLOCK, COMPACT, DATE, DAYS, GAPS, MONTHS, REWRITES, ZONE, ZONES
from momenti_gpu.io.table import Column
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.series import listed, seconds_between

from .numbers import Growing

_PARTS = rf"^(?P<date>{DATE})?(?:,? +|[T_:])?(?P<clock>{CLOCK})? ?(?P<zone>{ZONE})?$"
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ])\d\d:\d\d:\d\d(\.\d+)?(Z|[-+]\d\d:\d\d)?", re.ASCII)
_SHORT_YEAR = r"^[0-9]{2}[-/.][0-9]{2}[-/.][0-9]{2}\b"
NOT_A_TIME = np.iinfo(np.int64).min


def _fields(cells: pl.Series, pattern: str) -> list[pl.Series]:
    """Returns one column for each group of the pattern."""
    return cells.str.extract_groups(pattern).struct.unnest().get_columns()


def _number(cells: pl.Series) -> pl.Series:
    """Parses numbers, with null where a cell is none."""
    return cells.cast(pl.Float64, strict=False)


def _days(dates: pl.Series, first: str) -> pl.Series:
    """Counts days since 1970, or gives null. Where the order is open, "day", "month" or "year" comes first."""
    unique = dates.unique().drop_nulls()

    def parse(text: str) -> int | None:
        numbers, name = re.findall("[0-9]+", text), re.search("[A-Za-z]{3}", text)
        if name:
            (day, year), month = numbers, str(MONTHS.index(name[0].lower()) + 1)
        elif len(numbers[0]) == 4 or first == "year":
            year, month, day = numbers
        else:
            day, month, year = numbers if first == "day" else (numbers[1], numbers[0], numbers[2])
        year = year if len(year) == 4 else ("19" if year >= "69" else "20") + year
        try:
            return int(np.datetime64(f"{year}-{month:0>2}-{day:0>2}", "D").astype(np.int64))
        except ValueError:
            return None

    if unique.is_empty():
        return _number(dates)
    return dates.replace_strict(unique, pl.Series([parse(text) for text in unique], dtype=pl.Float64), default=None)


def _seconds(clocks: pl.Series) -> pl.Series:
    """Turns clock times into seconds since midnight."""
    # With two fields and a fraction, as in 0:01.250, they are minutes and seconds.
    clocks = clocks.str.replace(r"^([0-9]+:[0-9]{2}[.,][0-9]+)$", "0:$1")
    pattern = r"^([0-9]+)[:.]([0-9]+)(?:[:.]([0-9]{2}))?(?:[.,:]([0-9]+))? ?([AaPp])?"
    hour, minute, second, fraction, half = _fields(clocks, pattern)
    hours = (_number(hour) % 12 + 12 * half.is_in(["P", "p"]).cast(pl.Int8)).zip_with(half.is_not_null(), _number(hour))
    return 3600 * hours + 60 * _number(minute) + _number(second).fill_null(0) + _number("0." + fraction).fill_null(0)


def _offset(zone: str) -> int | None:
    """Gives the zone's offset in seconds."""
    if match := re.search(r"([-+])(\d\d?):?(\d\d)?$", zone):
        offset = int(f"{match[1]}1") * (3600 * int(match[2]) + 60 * int(match[3] or 0))
        return offset if abs(offset) < 86400 else None
    return 3600 * ZONES[zone] if zone in ZONES else None


class TimeColumn:
    """Gathers a column of times. Where the order of a date's parts is unknown, it keeps each reading."""

    def __init__(self, kind: str, day_first: bool | None) -> None:
        self.kind = kind
        orders = ("day", "month", "year") if day_first is None else ("day" if day_first else "month",)
        self._readings = {order: Growing(np.int64) for order in orders}
        self._failures = dict.fromkeys(self._readings, 0)
        self._first_failure: dict[str, tuple[int, str]] = {}
        self._zone: int | None = None
        self._differ = False

    def add_cells(self, cells: pl.Series, lines: Array, expected: int) -> None:
        """Appends these cells, which come from these lines."""
        if (ticks := self._read_iso(cells)) is not None:
            self._readings = self._readings if self._differ else dict([next(iter(self._readings.items()))])
            for reading in self._readings.values():
                reading.append(ticks, expected)
            return
        cells = cells.str.strip_chars()
        for pattern, replacement in REWRITES if cells.str.contains(r"^[A-Z]|\]$").any() else ():
            cells = cells.str.replace(pattern, re.sub(r"\\(\d)", r"${\1}", replacement))
        if "year" in self._readings and not self._readings["year"].size and not cells.str.contains(_SHORT_YEAR).any():
            del self._readings["year"]
        text, whole_days = cells, None
        if self.kind == "clock" and cells.str.contains(f"^{DAYS}").any():
            text, whole_days = cells.str.replace(f"^{DAYS}", ""), _number(cells.str.extract("^(-?[0-9]+) day"))
        if cells.str.contains(f"^{COMPACT}$").any():
            text = cells.str.replace(r"^(\d{4})(\d\d)(\d\d)[T:_ -](\d\d)(\d\d)(\d\d)(Z?)$", "$1-$2-$3 $4:$5:$6$7")
            text = text.str.replace(r"^(\d{4})(\d\d)(\d\d)[T:_ -](\d\d)(\d\d)(Z?)$", "$1-$2-$3 $4:$5$6")
        date, clock, zone = _fields(text, _PARTS if self.kind != "clock" else _PARTS.replace(DATE, "x^"))
        seconds = _seconds(clock) + (0 if whole_days is None else 86400 * whole_days.fill_null(0))
        if offsets := {name: _offset(name) for name in zone.drop_nulls().unique(maintain_order=True)}:
            self._zone = self._zone if self._zone is not None else next(iter(offsets.values()))
            seconds = seconds - zone.replace_strict(offsets, default=None, return_dtype=pl.Float64).fill_null(0)
        made = []
        for order, reading in self._readings.items():
            ticks_of = (seconds * 1e6).round().cast(pl.Int64)
            if self.kind != "clock":
                ticks_of = _days(date, order).cast(pl.Int64) * 86_400_000_000 + ticks_of.fill_null(0)
            failed = (ticks_of.is_null() & ~cells.is_in(list(GAPS))).fill_null(False)
            if failed.any():
                index = int(failed.arg_true()[0])
                self._failures[order] += int(failed.sum())
                self._first_failure.setdefault(order, (int(lines[index]), cells[index]))
            made.append(ticks_of.fill_null(NOT_A_TIME).to_numpy())
            reading.append(made[-1], expected)
        self._differ |= any(not np.array_equal(made[0], other) for other in made[1:])

    def _read_iso(self, cells: pl.Series) -> Array | None:
        """Reads the quick way, for a block in which every cell is written alike."""
        if not len(cells) or not (match := _ISO.fullmatch(cells[0] or "")):
            return None
        layout = f"%Y-%m-%d{match[1]}%H:%M:%S" + ("%.f" if match[2] else "") + ("%#z" if match[3] else "")
        reading = pl.first().str.to_datetime(layout, time_unit="us", strict=False, cache=False)
        # It runs on every core.
        parsed = cells.to_frame().lazy().select(reading).collect(engine="streaming").to_series()
        if parsed.null_count():
            return None
        if match[3] and self._zone is None:
            self._zone = _offset(match[3])
        return parsed.to_physical().to_numpy()

    def finish(self, name: str | None) -> Column:
        """Returns the reading with the fewest failures, and then with the most even steps."""
        unit = "m8[us]" if self.kind == "clock" else "M8[us]"
        readings = {order: reading.values.view(unit) for order, reading in self._readings.items()}
        faults = {
            order: (self._failures[order], _irregularity(times) if self._differ else 0)
            for order, times in readings.items()
        }
        order = min(faults, key=lambda order: faults[order])
        column = Column(
            name,
            self.kind,
            readings[order],
            None if self._zone is None else timezone(timedelta(seconds=self._zone)),
        )
        rivals = [other for other in faults if faults[other][0] == faults[order][0] and other not in (order, "year")]
        if self._differ and rivals:
            why = "either order fits" if faults[order] in map(faults.get, rivals) else "that makes the steps even"
            column.warning = f"was read with the {order} first, as {why}: settle it with --day-first or --month-first."
        if order in self._first_failure:
            line, cell = self._first_failure[order]
            column.warning = f"has {listed([cell])} on line {line:,}, which is no time: that row is kept, without one."
        return column


def _irregularity(times: Array) -> int:
    """Says how many steps are far from the usual one."""
    steps = seconds_between(times)
    steps = steps[np.isfinite(steps) & (steps != 0)]
    return int((np.abs(steps - np.median(steps)) > 0.2 * np.abs(np.median(steps))).sum()) if len(steps) else 0
