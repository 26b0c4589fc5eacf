"""Turns what users pass (arrays, frames, lists of them) into recordings with the same dimensions."""

import numbers
import os
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any, TypeAlias
from zoneinfo import ZoneInfo

import numpy as np

from .backends import on_device, to_host
from .job import MAX_DIMS, MAX_ROWS, Array

JUMP = 1.6  # a step this many times the usual one means that rows are missing
Time: TypeAlias = datetime | timedelta | float | np.datetime64 | np.timedelta64


@dataclass(frozen=True, eq=False)
class Series:
    """One recording, as `read_series` returns it."""

    values: Array  # (rows, dimensions)
    names: tuple[str, ...] | None = None
    times: Array | None = None  # datetime64, timedelta64, or seconds as floats
    timezone: tzinfo | None = None  # when set, `times` are in UTC
    source: str | None = None
    notes: tuple[str, ...] = ()  # what was understood, and left out
    warnings: tuple[str, ...] = ()
    breaks: tuple[int, ...] = ()  # rows that no window may reach from the row before

    def __len__(self) -> int:
        return len(self.values)

    @property
    def step(self) -> float | None:
        """The usual time between rows, in seconds."""
        if self.times is None:
            return None
        steps = seconds_between(self.times[:1_000_001])
        if not (steps > 0).any():
            return None
        # Times are often rounded (0.002, 0.003, 0.003 at 360 Hz, or one second many times over),
        # which the mean of all steps but the jumps undoes.
        usual = np.quantile(steps[steps > 0], 0.5, method="lower")
        coarse = (steps == 0).mean() > 0.25
        return float(steps[(steps >= 0 if coarse else steps > 0) & (steps <= JUMP * usual)].mean())

    def time_at(self, row: int) -> Time | None:
        if self.times is None or np.isnan(time := self.times[row]):
            return None
        if time.dtype.kind not in "Mm":
            return float(time)
        rounded = time.astype(f"{time.dtype.kind}8[us]")
        if self.timezone is not None:
            return rounded.item().replace(tzinfo=UTC).astimezone(self.timezone)
        return rounded.item() if rounded == time else time


def seconds_between(times: Array) -> Array:
    steps = np.diff(times)
    return steps / np.timedelta64(1, "s") if steps.dtype.kind == "m" else steps


@dataclass
class Recordings:
    parts: list[Series]
    warnings: list[str] = field(default_factory=list)
    hint: str = ""  # added to errors about size, when the layout looks wrong

    @property
    def names(self) -> tuple[str, ...] | None:
        return next((part.names for part in self.parts if part.names), None)

    @property
    def dims(self) -> int:
        return int(self.parts[0].values.shape[1])

    @property
    def arrays(self) -> list[Any]:
        return [part.values for part in self.parts]

    def window(self, recording: int, start: int, length: int) -> Array:
        """(length, D) float64 on the host."""
        return np.asarray(to_host(self.parts[recording].values[start : start + length]), np.float64)

    def label(self, dim: int) -> str:
        return self.names[dim] if self.names else str(dim)

    def index_of(self, dim: Any, argument: str) -> int:
        """A dimension given by name or by number."""
        if self.names and isinstance(dim, str) and dim in self.names:
            return self.names.index(dim)
        if isinstance(dim, numbers.Integral) and not isinstance(dim, bool) and -self.dims <= int(dim) < self.dims:
            return int(dim) % self.dims
        names = f", or one of the names {listed(self.names)}" if self.names else ""
        raise ValueError(f"{argument} has no dimension {dim!r}: give a number from 0 to {self.dims - 1}{names}.")


def listed(items: Iterable[Any], most: int = 12) -> str:
    shown = [repr(item[:60]) if isinstance(item, str) else str(item) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def unique_names(names: Iterable[Any]) -> tuple[str, ...]:
    """Repeats get _2, _3, ..."""
    texts = [str(name) for name in names]
    taken, seen, unique = set(texts), Counter[str](), []
    for name in texts:
        seen[name] += 1
        renamed = name
        while seen[name] > 1 and renamed in taken:
            renamed = f"{name}_{seen[name]}"
            seen[name] += renamed in taken
        taken.add(renamed)
        unique.append(renamed)
    return tuple(unique)


def gather(series: Any) -> Recordings:
    several = isinstance(series, list | tuple) and len(series) > 0 and not _is_scalar(series[0])
    parts = [_as_series(item) for item in (series if several else [series])]
    recordings = Recordings(parts, list(dict.fromkeys(warning for part in parts for warning in part.warnings)))
    _match_columns(recordings)
    rows, dims = max(map(len, parts)), recordings.dims
    if rows == 0 or dims == 0:
        raise ValueError("The series is empty: pass an array of shape (rows, dimensions) that holds values.")
    if dims > rows:
        recordings.hint = (
            f"The series has {rows:,} rows and {dims:,} columns, so it looks transposed: time runs down the rows. "
            "Pass series.T, or --transpose."
        )
    elif len(parts) > 1 and dims == 1 and len(set(map(len, parts))) == 1 and not isinstance(series[0], Series):
        recordings.hint = (
            f"The list was read as {len(parts):,} recordings of one dimension. If these are the dimensions of one "
            "recording, pass np.column_stack(series); if they are its rows, np.array(series)."
        )
    if dims > MAX_DIMS:
        raise ValueError(f"{dims:,} dimensions pass the limit of {MAX_DIMS:,}: choose fewer. {recordings.hint}".strip())
    if sum(map(len, parts)) > MAX_ROWS:
        raise ValueError(f"The series passes the limit of {MAX_ROWS:,} rows: search a part of it.")
    return recordings


def _is_scalar(item: Any) -> bool:
    return item is None or isinstance(item, numbers.Number | np.generic)


def _match_columns(recordings: Recordings) -> None:
    names, first = recordings.names, recordings.parts[0]
    for index, part in enumerate(recordings.parts):
        which = part.source or f"Recording {index}"
        if names and part.names and part.names != names:
            if set(part.names) != set(names):
                raise ValueError(
                    f"{which} has other columns than the first ({listed(sorted(set(names) ^ set(part.names)))} "
                    "are not in both): keep only those that all share, with --columns or by selecting them."
                )
            order = [part.names.index(name) for name in names]
            recordings.parts[index] = replace(part, values=part.values[:, order], names=names)
        elif part.values.shape[1] != first.values.shape[1]:
            raise ValueError(
                f"{which} has {part.values.shape[1]} dimensions, but the first has {first.values.shape[1]}: "
                "all recordings need the same ones."
            )


def _as_series(item: Any) -> Series:
    if isinstance(item, str | bytes | os.PathLike):
        raise ValueError("The series is a path or text: read a file with read_series(path), and pass that.")
    pandas, polars = sys.modules.get("pandas"), sys.modules.get("polars")
    if isinstance(item, Series):
        return replace(item, values=_as_matrix(item.values))
    if pandas and isinstance(item, pandas.DataFrame | pandas.Series):
        return _from_pandas(item, pandas)
    if polars and isinstance(item, polars.DataFrame | polars.Series | polars.LazyFrame):
        return _from_polars(item.to_frame() if isinstance(item, polars.Series) else item.lazy().collect(), polars)
    return Series(_as_matrix(item))


def _as_matrix(item: Any) -> Any:
    values = item
    if not on_device(item):
        try:
            values = np.asarray(item)
            if values.dtype.kind == "O":
                values = values.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(f"The series is not an array of numbers ({error}): convert it first.") from None
    if values.dtype.kind not in "biuf":
        cure = (
            "pass np.abs(series), or both parts as dimensions" if values.dtype.kind == "c" else "convert it to numbers"
        )
        raise ValueError(f"The series has dtype {values.dtype}, but must be real: {cure}.")
    if values.ndim not in (1, 2):
        raise ValueError(
            f"The series has shape {values.shape}, but must be (rows, dimensions) or (rows,). "
            "Pass several recordings as a list."
        )
    if isinstance(item, np.ma.MaskedArray) and np.ma.is_masked(item):
        values = np.where(np.ma.getmaskarray(item), np.nan, values.astype(float_type([values.dtype])))
    return values[:, None] if values.ndim == 1 else values


def float_type(dtypes: Iterable[Any]) -> type:
    """The narrower float that holds values of these dtypes exactly."""
    return np.float32 if all(np.can_cast(dtype, np.float32) for dtype in dtypes) else np.float64


def stack_columns(columns: Sequence[Array]) -> Array:
    values: Array = np.empty((len(columns[0]), len(columns)), float_type(column.dtype for column in columns), order="F")
    for index, column in enumerate(columns):
        values[:, index] = column
    return values


def _from_columns(signals: dict[str, Array], others: list[str], times: Array | None, zone: tzinfo | None) -> Series:
    if not signals:
        raise ValueError(f"The frame has no column of numbers (it has {listed(others) or 'none'}): convert them first.")
    warnings = (f"Left out, as they do not hold numbers: {listed(others)}.",) if others else ()
    return Series(stack_columns(list(signals.values())), tuple(signals), times, zone, warnings=warnings)


def _from_pandas(item: Any, pandas: Any) -> Series:
    frame = item.to_frame() if isinstance(item, pandas.Series) else item
    clock = frame.index.to_timestamp() if isinstance(frame.index, pandas.PeriodIndex) else frame.index
    clock = clock if clock.dtype.kind in "Mm" else None
    signals, others = {}, []
    for name, (_, column) in zip(unique_names(frame.columns), frame.items(), strict=True):
        if column.dtype == object:
            column = column.convert_dtypes()
        if column.dtype.kind in "biufc":
            plain = isinstance(column.dtype, np.dtype)
            signals[name] = _as_matrix(column.to_numpy() if plain else column.to_numpy(np.float64, na_value=np.nan))[
                :, 0
            ]
        elif column.dtype.kind in "Mm" and clock is None:
            clock = column
        else:
            others.append(name)
    zone = None
    if clock is not None and clock.dtype.kind == "M":
        clock = pandas.DatetimeIndex(clock)
        zone, clock = clock.tz, clock.tz_convert(None) if clock.tz else clock
    series = _from_columns(signals, others, None if clock is None else np.asarray(clock), zone)
    return replace(series, names=None) if list(frame.columns) == list(range(frame.shape[1])) else series


def polars_numbers(column: Any, polars: Any) -> Array | None:
    """A Polars column as numbers with NaN for null, or None if it holds something else."""
    if column.dtype.is_float():
        return column.to_numpy()
    if column.dtype.is_numeric() or column.dtype in (polars.Boolean, polars.Null):
        small = column.dtype in (polars.Boolean, polars.Int8, polars.Int16, polars.UInt8, polars.UInt16)
        return column.cast(polars.Float32 if small else polars.Float64).to_numpy()
    return None


def polars_times(column: Any, polars: Any) -> tuple[Array, tzinfo | None]:
    if column.dtype == polars.Time:
        column = column.cast(polars.Int64).cast(polars.Duration("ns"))
    zone = getattr(column.dtype, "time_zone", None)
    return column.to_numpy(), None if zone is None else UTC if zone == "UTC" else ZoneInfo(zone)


def _from_polars(frame: Any, polars: Any) -> Series:
    signals, others, times, zone = {}, [], None, None
    for column in frame.iter_columns():
        if (values := polars_numbers(column, polars)) is not None:
            signals[column.name] = values
        elif column.dtype.is_temporal() and times is None:
            times, zone = polars_times(column, polars)
        else:
            others.append(column.name)
    return _from_columns(signals, others, times, zone)
