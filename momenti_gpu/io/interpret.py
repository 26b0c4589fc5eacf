"""From a table to a series: which columns are signals, which are times, and which are neither."""

import unicodedata
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from momenti_gpu.problem.arrays import Array, float_type
from momenti_gpu.problem.job import MAX_DIMS
from momenti_gpu.problem.series import Series, listed, unique_names

from .cells import TIME_KINDS
from .clocks import calendar_columns, combine, role_of
from .table import Column, ReadError, Request, Table, too_wide

_LEFT_OUT = {"time": "time", "counter": "row counter", "label": "row names", "text": "text", "empty": "empty"}


def _folded(name: str) -> str:
    """A name, without regard to case or to the form of its characters."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


def _find(wanted: Sequence[int | str], names: tuple[str, ...], flag: str) -> list[int]:
    """Columns by name, in any case, or by their number in the file from 0."""
    found, folded = [], [_folded(name) for name in names]
    for item in wanted:
        if isinstance(item, str) and (item in names or folded.count(_folded(item)) == 1):
            found.append(names.index(item) if item in names else folded.index(_folded(item)))
        elif str(item).removeprefix("-").isdecimal() and -len(names) <= int(item) < len(names):
            found.append(int(item) % len(names))
        elif isinstance(item, str) and "," in item:
            found += _find(item.split(","), names, flag)
        else:
            raise ReadError(
                f"has no column {item!r} for {flag}: choose from {listed(names, 20)}, or number them from 0."
            )
    return list(dict.fromkeys(found))


def _roles(table: Table) -> list[str]:
    """What each column is: "signal", "time", "counter", or its kind."""
    roles: list[str] = []
    calendar = calendar_columns(table.columns)
    for index, column in enumerate(table.columns):
        role = "time" if column.kind in TIME_KINDS or index in calendar else column.kind
        if role == "number":
            role = "signal" if table.all_signals else role_of(column, "signal" not in roles and "time" not in roles)
        roles.append(role)
    if "signal" not in roles:  # a lone ramp is all there is to search
        return [
            "signal" if column.kind == "number" else role for column, role in zip(table.columns, roles, strict=True)
        ]
    return roles


def _time_columns(table: Table, roles: list[str]) -> list[int]:
    """Those that together give the best times."""
    kinds = [column.kind if role == "time" else None for column, role in zip(table.columns, roles, strict=True)]
    if "date" in kinds and "clock" in kinds:
        return [kinds.index("date"), kinds.index("clock")]
    if "datetime" in kinds:
        column = table.columns[kinds.index("datetime")]
        is_date = "clock" in kinds and (column.values[:1000] == column.values[:1000].astype("M8[D]")).all()
        return [kinds.index("datetime"), *([kinds.index("clock")] if is_date else [])]
    if calendar := [index for index in calendar_columns(table.columns) if roles[index] == "time"]:
        return calendar
    return [kinds.index(kind) for kind in ("date", "clock", "number") if kind in kinds][:1]


def _values(table: Table, chosen: list[int], request: Request) -> Array:
    """The chosen columns as one array, with gaps in place of the codes in `missing`."""
    codes = [code for code in request.missing if not isinstance(code, str)]
    if table.matrix is not None and not codes and chosen == list(range(chosen[0], chosen[-1] + 1)):
        return table.matrix[request.rows, chosen[0] : chosen[-1] + 1]
    dtype = float_type(table.columns[index].values.dtype for index in chosen)
    values: Array = np.empty((len(table.columns[chosen[0]].values[request.rows]), len(chosen)), dtype, order="F")
    for target, index in zip(values.T, chosen, strict=True):
        target[:], table.columns[index].values = table.columns[index].values[request.rows], None
        if codes:
            with np.errstate(over="ignore"):
                target[np.isin(target, np.array(codes, dtype))] = np.nan
    return values


def _ends_in_totals(columns: list[Column]) -> bool:
    """An unlabelled last row that sums each column."""
    for column in columns:
        with np.errstate(all="ignore"):
            last, rest = float(column.values[-1]), column.values[:-1]
            total = rest.sum(dtype=np.float64, where=rest == rest)
            if len(rest) < 10 or not abs(last) > 0 or not abs(total - last) <= 1e-6 * abs(last):
                return False
    return True


def interpret(table: Table, request: Request, source: str) -> Series:
    """Chooses the signals and the times, and notes what was left out."""
    columns, notes, warnings = table.columns, list(table.notes), list(table.warnings)
    names = unique_names(
        unicodedata.normalize("NFC", column.name or str(index)) for index, column in enumerate(columns)
    )
    is_named = any(column.name for column in columns)
    labels = [listed([name]) if column.name else f"column {name}" for name, column in zip(names, columns, strict=True)]
    roles, asked = _roles(table), _find(request.columns, names, "--columns")
    for index in asked:
        if (
            columns[index].kind in TIME_KINDS
            or columns[index].values is None
            or columns[index].values.dtype.kind not in "biuf"
        ):
            raise ReadError(f"holds no numbers in {labels[index]}: leave it out of --columns.")
        if columns[index].kind == "text" and np.isnan(columns[index].values).all():
            raise ReadError(f"holds only text in {labels[index]}: leave it out of --columns.")
        roles[index] = "signal"
    excluded = _find(request.exclude, names, "--exclude")
    if request.time is None:
        timed = _time_columns(table, ["" if index in excluded else role for index, role in enumerate(roles)])
    else:
        timed = _find(request.time, names, "--time")
        roles = ["time" if index in timed and index not in asked else role for index, role in enumerate(roles)]
    chosen = [index for index in asked or range(len(columns)) if roles[index] == "signal" and index not in excluded]
    if not chosen:
        raise ReadError(
            f"has no column of numbers left to search among {listed(names)}: "
            "check --delimiter, --columns and --exclude."
        )
    if len(chosen) > MAX_DIMS:
        raise too_wide(len(chosen))
    for index in [*chosen, *timed]:
        if columns[index].refusal:
            raise ReadError(f"in {labels[index]} {columns[index].refusal}")
        if columns[index].warning:
            warnings.append(f"{labels[index][0].upper()}{labels[index][1:]} {columns[index].warning}")

    clock_columns = [columns[index] for index in timed] or (
        [table.times] if table.times and request.time is None else []
    )
    clock, how = combine(clock_columns, request.time_unit) if clock_columns else (None, "")
    unnamed_and_empty = [index for index, column in enumerate(columns) if column.kind == "empty" and not column.name]
    left = [
        index for index, role in enumerate(roles) if role != "signal" and index not in [*excluded, *unnamed_and_empty]
    ]
    if left and not asked:
        told = [
            f"{labels[index]} ({_LEFT_OUT[roles[index]]}{f', read {how}' if how and index in timed else ''})"
            for index in left
        ]
        notes.append(f"Not signals, so left out: {', '.join(told[:12])}{', ...' * (len(told) > 12)}.")
        warnings += [
            f"{labels[index]} holds some numbers but more words, so it was left out: add it with --columns."
            for index in left
            if roles[index] == "text" and columns[index].warning
        ]

    count, rows = len(columns[chosen[0]].values), request.rows
    if (
        rows == slice(None)
        and table.matrix is None
        and not table.all_signals
        and _ends_in_totals([columns[i] for i in chosen])
    ):
        rows = slice(count - 1)
        notes.append("Skipped the last row, which holds the sums of the others.")
    kept = range(count)[rows]
    if not kept:
        raise ReadError(f"has {count:,} rows, and --rows chooses none of them: give START:STOP within that.")
    if kept.start:
        notes.append(f"Starts are counted from row {kept.start:,} of the file.")
    times = clock.values[rows] if clock else None
    rate = table.rate or request.rate
    if rate and (times is None or request.rate):
        times, clock = np.arange(kept.start, kept.stop) / rate, None
    return Series(
        _values(table, chosen, replace(request, rows=rows)),
        tuple(names[index] for index in chosen) if is_named else None,
        times,
        clock.timezone if clock else None,
        source,
        tuple(notes),
        tuple(warnings),
    )
