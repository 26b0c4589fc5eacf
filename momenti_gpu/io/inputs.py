"""Turns what users pass (arrays, frames, lists of them) into recordings with the same dimensions."""

import numbers
import os
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from momenti_gpu.problem.arrays import Array, float_type, on_device
from momenti_gpu.problem.checks import real_number
from momenti_gpu.problem.job import MAX_DIMS, MAX_ROWS
from momenti_gpu.problem.series import Recordings, Series, is_same_step, listed, unique_names
from momenti_gpu.system.advice import either

from .frame_tables import frame_table
from .meaning.doubts import with_doubts
from .meaning.interpret import EXACT_INTEGERS, LEFT_OUT, find_clock, mark_other_clocks, origin_of
from .meaning.long_tables import find_key
from .meaning.roles import roles_of
from .table import Column, ReadError, Request, Table

JUDGED_ROWS = 10_000  # So many rows of an array are looked at for columns that are no signals.
MOST_WARNINGS = 20  # Each of many recordings may have its own.


def gather(series: Any, doubting: bool = False, rate: Any = None) -> Recordings:
    """Returns the recordings in whatever was passed as `series`. With `doubting`, their warnings are worked out too."""
    several = isinstance(series, list | tuple) and len(series) > 0 and not _is_scalar(series[0])
    try:
        parts, origins = zip(*(_as_series(item, doubting) for item in (series if several else [series])), strict=True)
    except ReadError as error:
        raise ValueError(f"The series {error}") from None
    if sum(map(len, parts)) > MAX_ROWS:
        raise ValueError(f"The series passes the limit of {MAX_ROWS:,} rows: search a part of it.")
    if rate is not None:
        parts = tuple(at_rate(part, rate) for part in parts)
    if doubting:  # A file has been doubted already, and values on a GPU are not fetched for it.
        parts = tuple(part if part.source or on_device(part.values) else with_doubts(part) for part in parts)
    warnings = list(dict.fromkeys(warning for part in parts for warning in part.warnings))
    recordings = Recordings(list(parts), warnings[:MOST_WARNINGS])
    _share_origins(recordings, origins)
    _match_columns(recordings)
    rows, dims = max(map(len, parts)), recordings.dims
    if rows == 0 or dims == 0:
        raise ValueError("The series is empty: pass an array of shape (rows, dimensions) that holds values.")
    if dims > rows:
        recordings.hint = (
            f"The series has {rows:,} rows and {dims:,} columns, so it looks transposed: time runs down the rows. "
            + either("Pass series.T.", "Pass --transpose.")
        )
    elif len(parts) > 1 and dims == 1 and len(set(map(len, parts))) == 1 and not isinstance(series[0], Series):
        recordings.hint = (
            f"The list was read as {len(parts):,} recordings of one dimension. If these are the dimensions of one "
            "recording, pass np.column_stack(series); if they are its rows, np.array(series)."
        )
    if dims > MAX_DIMS:
        raise ValueError(f"{dims:,} dimensions pass the limit of {MAX_DIMS:,}: choose fewer. {recordings.hint}".strip())
    return recordings


def at_rate(series: Series, rate: Any) -> Series:
    """Gives it times, in seconds from its first row. Times that it has must agree with the rate."""
    rate = real_number(rate, "rate", "a positive number of rows a second")
    if series.times is None:
        return replace(series, times=np.arange(len(series)) / rate)
    if not is_same_step(series.step, 1 / rate):
        raise ValueError(
            f"rate is {rate:g}, but the series has times, with {1 / (series.step or 1):g} rows a second: leave it out."
        )
    return series


def _from_raw(raw: Any) -> Series:
    """Takes the channels of an MNE recording, but for its triggers and those that are marked as bad."""
    kinds = dict(zip(raw.ch_names, raw.get_channel_types(), strict=True))
    names = tuple(name for name, kind in kinds.items() if kind != "stim" and name not in raw.info["bads"])
    others = [name for name in kinds if name not in names]
    if not names:
        raise ValueError("The recording has only triggers and bad channels: pass raw.get_data().T to search those.")
    warnings = (f"Left out, as they are triggers or marked as bad: {listed(others)}.",) * bool(others)
    return Series(raw.get_data(list(names)).T, names, raw.times, warnings=warnings)


def _is_scalar(item: Any) -> bool:
    """Says whether a list that begins with this is one recording, and not several."""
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
                    f"are not in both): keep only those that all share{either('', ', with --columns')}."
                )
            recordings.parts[index] = part[names]
        elif part.values.shape[1] != first.values.shape[1]:
            raise ValueError(
                f"{which} has {part.values.shape[1]} dimensions, but the first has {first.values.shape[1]}: "
                "all recordings need the same ones."
            )


def _share_origins(recordings: Recordings, origins: tuple[dict[str, int], ...]) -> None:
    """Where huge whole numbers had something taken from them, makes that the same in every recording."""
    for own in origins:
        recordings.origins = own | recordings.origins
    for index, (part, own) in enumerate(zip(recordings.parts, origins, strict=True)):
        if own != recordings.origins:
            names = part.names or map(str, range(part.values.shape[1]))
            shifts = [float(own.get(name, 0) - recordings.origins.get(name, 0)) for name in names]
            recordings.parts[index] = replace(part, values=part.values + shifts)


def _as_series(item: Any, doubting: bool) -> tuple[Series, dict[str, int]]:
    """Returns one recording from any kind of input, and what was taken from each column of huge whole numbers."""
    if isinstance(item, str | bytes | os.PathLike):
        raise ValueError("The series is a path or text: read a file with read_series(path), and pass that.")
    if isinstance(item, getattr(sys.modules.get("mne.io"), "BaseRaw", ())):
        return _from_raw(item), {}
    if not isinstance(item, Series | np.ndarray) and (table := frame_table(item)):
        return _from_table(table, doubting)
    series = replace(item, values=_as_matrix(item.values)) if isinstance(item, Series) else Series(_as_matrix(item))
    values = series.values
    if on_device(values) or not values.size or not values.shape[1] <= len(values) <= MAX_ROWS:
        return series, {}
    names = series.names or tuple(map(str, range(values.shape[1])))
    if doubting and not series.source and _has_a_rising_column(values):
        columns = [
            Column(name if series.names else None, "number", own)
            for name, own in zip(names, values[:JUDGED_ROWS].T, strict=False)
        ]
        series = replace(series, warnings=(*series.warnings, *_misfits(Table(columns), names)))
    if values.dtype.kind in "iu" and origin_of(values):
        return _stacked(series, dict(zip(names, values.T, strict=True)))
    return series, {}


def _has_a_rising_column(values: Array) -> bool:
    """Says whether the rules for clocks and counters are worth their time."""
    first = values[:200]
    return len(first) > 20 and bool(((first[1:] > first[:-1]).mean(axis=0) > 0.7).any())


def _stacked(series: Series, signals: dict[str, Array]) -> tuple[Series, dict[str, int]]:
    """Gives it these columns as its values, in the narrower float that holds them all."""
    origins = {name: origin for name, column in signals.items() if (origin := origin_of(column))}
    shape = len(next(iter(signals.values()))), len(signals)
    values: Array = np.empty(shape, float_type(column.dtype for column in signals.values()), order="F")
    for target, (name, column) in zip(values.T, signals.items(), strict=True):
        target[:] = (column - column.dtype.type(origins[name])).view(np.int64) if name in origins else column
    wide = [name for name, own in zip(signals, values.T, strict=True) if name in origins and own.max() > EXACT_INTEGERS]
    lost = (f"The whole numbers in {listed(wide)} span more than float64 holds, so their last digits are lost.",)
    return replace(series, values=values, warnings=series.warnings + lost * bool(wide)), origins


def _from_table(table: Table, doubting: bool) -> tuple[Series, dict[str, int]]:
    """Every column of numbers is a dimension, so that the caller's numbers for them hold."""
    names = unique_names(column.name or index for index, column in enumerate(table.columns))
    clocks = [
        column for column in (table.times, *table.columns) if column and column.kind in ("datetime", "date", "clock")
    ]
    signals = {
        name: column.values for name, column in zip(names, table.columns, strict=True) if column.kind == "number"
    }
    others = [
        name
        for name, column in zip(names, table.columns, strict=True)
        if name not in signals and not (clocks and column is clocks[0])
    ]
    if not signals:
        raise ValueError(f"The frame has no column of numbers (it has {listed(others) or 'none'}): convert them first.")
    warnings = [f"Left out, as they do not hold numbers: {listed(others)}."] * bool(others)
    warnings += table.notes
    warnings += _misfits(table, names) if doubting and len(next(iter(signals.values()))) else []
    named = tuple(signals) if any(column.name for column in table.columns) else None
    times, zone = (clocks[0].values, clocks[0].timezone) if clocks else (None, None)
    return _stacked(Series(np.empty(0), named, times, zone, warnings=tuple(warnings)), signals)


def _misfits(table: Table, names: tuple[str, ...]) -> list[str]:
    """Warnings of what would be left out of a file, or pivoted, by the same rules."""
    roles = roles_of(table)
    clock = find_clock(table, roles, Request())[1]
    mark_other_clocks(table, roles, clock)
    numbers = [index for index, column in enumerate(table.columns) if column.kind == "number"]
    told = [
        f"{listed([names[i]])} ({LEFT_OUT[roles[i].kind]}: {roles[i].evidence})"
        for i in numbers
        if roles[i].kind != "signal"
    ]
    warnings = [
        f"These are searched, but seem to be no signals, and would match themselves anywhere: {', '.join(told[:8])}. "
        "Drop those columns."
    ] * bool(told)
    signals = [index for index in numbers if roles[index].kind == "signal"]
    if key := find_key(table.columns, signals, clock.values if clock else None):
        name = names[key.column]
        warnings.append(
            f"This seems to be a long table, with the rows of several devices or tags in {name!r} mixed in one series: "
            f"pivot it, or pass a list with a frame for each {name!r}."
        )
    return warnings


def _as_matrix(item: Any) -> Any:
    """Returns a real (rows, D) array, not copied where it is one already."""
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
