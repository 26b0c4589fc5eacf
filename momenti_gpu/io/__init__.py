"""Reads a file as it was saved. docs/files.md lists the formats, the guesses and the limits."""

import json
import os
import time as clock
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import timedelta
from importlib import import_module
from typing import Any

import numpy as np

from momenti_gpu.problem.checks import duration_seconds, one_of, real_number, whole_number
from momenti_gpu.problem.series import Series
from momenti_gpu.system.advice import announce, in_callers_terms
from momenti_gpu.system.bars import open_bar
from momenti_gpu.system.extras import MissingExtra
from momenti_gpu.system.terminal import is_interactive

from .meaning.clocks import TIME_UNITS
from .meaning.doubts import with_doubts
from .meaning.filling import checked_fill, filled
from .meaning.filtering import band_passed, checked_band
from .meaning.interpret import Interpretation
from .source import MissingFile, Source
from .table import ReadError, Request, Table
from .unread import refuse_known

_READERS = {
    "npy": "arrays.read_npy", "npz": "arrays.read_npz", "matlab": "matlab.read_matlab", "hdf5": "hdf5.read_hdf5",
    "edf": "recorders.read_edf", "bdf": "recorders.read_edf", "wav": "recorders.read_wav", "excel": "sheets.read_excel",
    "netcdf": "netcdf.read_netcdf", "tdms": "tdms.read_tdms", "miniseed": "traces.read_miniseed",
    "sac": "traces.read_sac", **dict.fromkeys(("parquet", "arrow", "arrow stream"), "columnar.read_frame"),
}  # fmt: skip
_REFUSALS = {
    "pickle": "is a pickle, which could run code and is never loaded: save it as CSV, Parquet or .npy.",
    "tar": "is a tar archive: unpack it, and name the files in it.",
}
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "bar": "|"}


def read_series(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[int | str] = (),
    exclude: Sequence[int | str] = (),
    time: int | str | Sequence[int | str] | None = None,
    rows: slice | tuple[int | None, int | None] | str | None = None,
    transpose: bool = False,
    missing: float | str | Sequence[float | str] = (),
    split_at_jumps: bool = False,
    table: str | None = None,
    rate: float | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    skip_lines: int = 0,
    day_first: bool | None = None,
    time_unit: str | None = None,
    keep_empty_rows: bool = False,
    difference: Sequence[int | str] = (),
    resample: float | str | timedelta | None = None,
    group_by: int | str | None = None,
    band: tuple[float | None, float | None] | str | None = None,
    names: Sequence[str] = (),
    fill: int | str | timedelta | None = None,
    progress: bool | None = None,
) -> Any:
    """Reads one recording from a file.

    Every option overrules a guess, and has a flag of the same name in the command. docs/files.md lists the formats.

    Args:
        path: The file, or "-" for standard input.
        columns: Read only these: by name, by a pattern such as "*PM2.5", or by number from 0.
        exclude: Leave these out.
        time: The time column, a date column and a time column, or "none".
        rows: Only these, as a slice, a pair or "START:STOP", counted from 0.
        transpose: Time runs along the rows of the file.
        missing: Numbers or words that mark a gap.
        split_at_jumps: Let no window span a jump in time.
        table: Which sheet, array or packed file.
        rate: Rows a second. It chooses among a file's rates, or gives it one.
        delimiter: One character, "tab" or "space".
        decimal: The decimal mark, "." or ",".
        encoding: Such as "utf-16" or "cp1252".
        header: Whether a row of names comes first.
        skip_lines: Ignore so many lines at the top.
        day_first: Whether 01/02/2024 is in February.
        time_unit: Of numeric times: "s", "ms", "us", "ns", "min", "h", "d", "serial" (a spreadsheet's days) or
            "datenum" (MATLAB's).
        keep_empty_rows: Read empty lines as gaps.
        difference: Search the changes of these columns, which are running totals.
        resample: Make one row for each such step: seconds, or a duration such as "1min".
        group_by: Make one recording for each value of this column, such as a device or a run.
        band: Keep only the frequencies from low to high, in Hz, as a pair or "LOW:HIGH". Either may be left out.
        names: One for each column, or for each signal, in place of the file's own. Other options use them.
        fill: Draw straight lines across gaps of up to so many rows, or such a duration.
        progress: None shows a bar on terminals and in notebooks only.

    Returns:
        A `Series`. What was understood is in its `notes`, and what looks wrong in its `warnings`. With
        `group_by`, a list of them.

    Raises:
        ValueError: The file cannot be read, or is ambiguous. The message names the cause and the cure.

    Example:
        >>> from momenti_gpu import read_series
        >>> with open("tank.csv", "w") as file:
        ...     print("time;level", "2024-01-01 00:00;1,5", "2024-01-01 00:01;2,5", sep="\\n", file=file)
        >>> series = read_series("tank.csv")
        >>> series.names, series.values.tolist(), series.step
        (('level',), [[1.5], [2.5]], 60.0)
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path is a {type(path).__name__}: give one file's path. Read several files one by one.")
    request = Request(
        _items(columns), _items(exclude), None if time is None else [] if _items(time) == ["none"] else _items(time),
        _row_range(rows), bool(transpose), [_code(item) for item in _items(missing)], bool(split_at_jumps), table,
        None if rate is None else real_number(rate, "rate", "a positive number of rows a second"),
        _delimiter(delimiter), one_of(decimal, "decimal", (None, ".", ",")), _encoding(encoding),
        one_of(header, "header", (None, True, False)), whole_number(skip_lines, "skip_lines", 0, 10**6),
        one_of(day_first, "day_first", (None, True, False)), one_of(time_unit, "time_unit", (None, *TIME_UNITS)),
        bool(keep_empty_rows), _items(difference), _step(resample), group_by,
        _names(names),
    )  # fmt: skip
    name, kept, longest = os.fspath(path), checked_band(band), checked_fill(fill)
    options = _options(request) | {"band": kept and list(kept), "fill": longest}
    options = {option: value for option, value in options.items() if value is not None}
    label = "standard input" if name == "-" else name
    with ExitStack() as stack, _explained(label):
        read = _read_table(Source(name, table, stack), request, stack.enter_context(_reporter(progress)))
        parts = Interpretation(read, request).series(label)
        parts = [replace(part, reading={**part.reading, "options": options}) for part in parts]
        parts = [with_doubts(filled(part, longest) if longest else part, request.split_at_jumps) for part in parts]
        parts = [_told(band_passed(part, *kept) if kept else part) for part in parts]
    announce(dict.fromkeys(warning for part in parts for warning in part.warnings), depth=1)
    return parts[0] if group_by is None else parts


def _options(request: Request) -> dict[str, Any]:
    """Gives the options that were set, as JSON that `read_series` takes again."""
    usual = vars(Request())
    options = {name: value for name, value in vars(request).items() if value != usual[name] and value != []}
    if "rows" in options:
        options["rows"] = ":".join("" if end is None else str(end) for end in (request.rows.start, request.rows.stop))
    if "missing" in options:
        options["missing"] = [
            code if isinstance(code, str) or np.isfinite(code) else str(code) for code in request.missing
        ]
    return json.loads(json.dumps(options | ({"time": "none"} if request.time == [] else {}), default=int))


def _told(series: Series) -> Series:
    """Puts its notes and warnings in the caller's terms."""
    return replace(
        series, notes=tuple(map(in_callers_terms, series.notes)), warnings=tuple(map(in_callers_terms, series.warnings))
    )


def _read_table(source: Source, request: Request, report: Callable[[float | None], None]) -> Table:
    """Calls the reader of the source's format, which is imported only now."""
    from .formats import recorders

    if source.path and source.is_plain and (header := recorders.wfdb_header(source.path)):
        return recorders.read_wfdb(header, request)
    if source.format in _REFUSALS:
        raise ReadError(_REFUSALS[source.format])
    if source.format == "text":
        refuse_known(source.head, source.path, bool(request.delimiter or request.skip_lines))
        from .formats.delimited import read_text

        return read_text(source, request, report)
    module, function = _READERS[source.format].split(".")
    return getattr(import_module(f".formats.{module}", __name__), function)(source, request)


@contextmanager
def _explained(label: str) -> Iterator[None]:
    """Each library has its own exceptions for a broken file, and one of them is not even an Exception."""
    try:
        yield
    except ReadError as error:
        raise ReadError(f"{label}{in_callers_terms(f' {error}', is_kept=False)}") from None
    except (MissingFile, MissingExtra, KeyboardInterrupt, SystemExit):
        raise
    except MemoryError:
        raise ReadError(f"{label} does not fit in memory: use a part of it, or a larger machine.") from None
    except BaseException as error:
        detail = " ".join(str(error).split())[:160] or type(error).__name__
        raise ReadError(
            f"{label} may be damaged or cut short, as its reader failed ({detail}): copy it again, or export it as CSV."
        ) from error


@contextmanager
def _reporter(wanted: bool | None) -> Iterator[Callable[[float | None], None]]:
    """Gives a function to call with the share that has been read. It shows a bar once reading takes a while."""
    started = clock.monotonic()
    bars: list[Any] = []

    def report(fraction: float | None) -> None:
        if fraction is not None and wanted is not False and is_interactive() and clock.monotonic() > started + 0.5:
            if not bars:
                bars.append(open_bar())
            bars[0].update(f"reading, {fraction:.0%}", fraction)

    try:
        yield report
    finally:
        for bar in bars:
            bar.stop()


def _items(value: Any) -> list[Any]:
    """Gives one item, or several, as a list."""
    return [] if value is None else [value] if isinstance(value, str) or not np.iterable(value) else list(value)


def _names(names: Any) -> list[str]:
    """Reads a list of names, or one text with commas between them."""
    items = [*map(str, _items(names))]
    return [name.strip() for name in (items[0].split(",") if len(items) == 1 else items)]


def _code(item: Any) -> float | str:
    """Reads a mark for a gap: as a number where it is one, and else as a word."""
    try:
        return float(str(item).replace("−", "-"))
    except ValueError:
        return str(item)


def _step(resample: Any) -> float | None:
    """Checks `resample`, and gives it in seconds."""
    if resample is None:
        return None
    seconds = duration_seconds(resample) or (_code(resample) if isinstance(resample, str) else resample)
    return real_number(seconds, "resample", "a number of seconds, or a duration such as 1min", 1e-7)


def _row_range(rows: Any) -> slice:
    """Checks `rows`."""
    try:
        if isinstance(rows, slice | range) and rows.step in (None, 1):
            rows = rows.start, rows.stop
        start, stop = (None, None) if rows is None else rows.split(":") if isinstance(rows, str) else rows
        return slice(*(None if end in (None, "") else int(end) for end in (start, stop)))
    except (TypeError, ValueError):
        raise ValueError(f"rows is {rows!r}: give START:STOP, such as 0:10000, counted from 0.") from None


def _delimiter(delimiter: Any) -> str | None:
    """Checks `delimiter`, and turns a name into its character."""
    chosen = _DELIMITERS.get(delimiter, delimiter)
    if chosen is not None and (not isinstance(chosen, str) or len(chosen) != 1 or chosen in '"\r\n'):
        raise ValueError(f"delimiter is {delimiter!r}: give one character, or 'tab' or 'space'.")
    return chosen


def _encoding(encoding: Any) -> str | None:
    """Checks `encoding`."""
    try:
        if encoding is not None:
            "a".encode(encoding)  # This also refuses codecs that are not for text.
        return encoding
    except (LookupError, TypeError):
        raise ValueError(f"encoding is {encoding!r}: give a name such as utf-8, utf-16 or cp1252.") from None
