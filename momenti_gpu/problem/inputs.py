"""Turns what users pass (arrays, frames, lists of them) into recordings with the same dimensions."""

import numbers
import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from .arrays import Array, float_type, on_device
from .job import MAX_DIMS, MAX_ROWS
from .series import Recordings, Series, listed, unique_names


def gather(series: Any) -> Recordings:
    """The recordings in whatever was passed as `series`."""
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
    """Whether a list that begins with this is one recording, and not several."""
    return item is None or isinstance(item, numbers.Number | np.generic)


def _match_columns(recordings: Recordings) -> None:
    """Puts every recording's columns in the order of the first, or refuses where they differ."""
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
    """One recording, from any kind of input."""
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
    """A real (rows, D) array, not copied where it is one already."""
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


def stack_columns(columns: Sequence[Array]) -> Array:
    """In the narrower float that holds them all."""
    values: Array = np.empty((len(columns[0]), len(columns)), float_type(column.dtype for column in columns), order="F")
    for index, column in enumerate(columns):
        values[:, index] = column
    return values


def _from_columns(signals: dict[str, Array], others: list[str], times: Array | None, zone: tzinfo | None) -> Series:
    """A series from a frame's numbers and times, with a warning of its other columns."""
    if not signals:
        raise ValueError(f"The frame has no column of numbers (it has {listed(others) or 'none'}): convert them first.")
    warnings = (f"Left out, as they do not hold numbers: {listed(others)}.",) if others else ()
    return Series(stack_columns(list(signals.values())), tuple(signals), times, zone, warnings=warnings)


def _from_pandas(item: Any, pandas: Any) -> Series:
    """The times come from the index, or else from the first column of them."""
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
    """A Polars column of times as NumPy's, with their zone."""
    if column.dtype == polars.Time:
        column = column.cast(polars.Int64).cast(polars.Duration("ns"))
    zone = getattr(column.dtype, "time_zone", None)
    return column.to_numpy(), None if zone is None else UTC if zone == "UTC" else ZoneInfo(zone)


def _from_polars(frame: Any, polars: Any) -> Series:
    """The times come from the first column of them."""
    signals, others, times, zone = {}, [], None, None
    for column in frame.iter_columns():
        if (values := polars_numbers(column, polars)) is not None:
            signals[column.name] = values
        elif column.dtype.is_temporal() and times is None:
            times, zone = polars_times(column, polars)
        else:
            others.append(column.name)
    return _from_columns(signals, others, times, zone)
