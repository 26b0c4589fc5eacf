"""Reads a file as it was saved. docs/files.md lists the formats, the guesses and the limits."""

import os
import time as clock
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from momenti_gpu.problem.checks import one_of, real_number, whole_number
from momenti_gpu.problem.series import Series
from momenti_gpu.system.extras import MissingExtra
from momenti_gpu.system.terminal import is_interactive, open_bar

from .clocks import TIME_UNITS
from .doubts import with_doubts
from .interpret import interpret
from .source import MissingFile, Source
from .table import ReadError, Request, Table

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
    progress: bool | None = None,
) -> Series:
    """Reads one recording from a file.

    Every option overrules a guess, and has a flag of the same name in the command. docs/files.md lists the formats.

    Args:
        path: The file, or "-" for standard input.
        columns: Read only these, by name or by number from 0.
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
        time_unit: Of numeric times: "s", "ms", "us", "ns", "min", "h", "d" or "serial".
        keep_empty_rows: Read empty lines as gaps.
        progress: None shows a bar on terminals and in notebooks only.

    Returns:
        A `Series`. What was understood is in its `notes`, and what looks wrong in its `warnings`.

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
        bool(keep_empty_rows),
    )  # fmt: skip
    name = os.fspath(path)
    label = "standard input" if name == "-" else name
    with ExitStack() as stack, _explained(label):
        read = _read_table(Source(name, table, stack), request, stack.enter_context(_reporter(progress)))
        return with_doubts(interpret(read, request, label), request.split_at_jumps)


def _read_table(source: Source, request: Request, report: Callable[[float | None], None]) -> Table:
    """By the reader of the source's format."""
    from . import arrays, recorders

    if source.path and source.is_plain and (header := recorders.wfdb_header(source.path)):
        return recorders.read_wfdb(header, request)
    if source.format == "pickle":
        raise ReadError("is a pickle, which could run code and is never loaded: save it as CSV, Parquet or .npy.")
    if source.format == "tar":
        raise ReadError("is a tar archive: unpack it, and name the files in it.")
    readers = {
        "npy": arrays.read_npy, "npz": arrays.read_npz, "matlab": arrays.read_matlab, "hdf5": arrays.read_hdf5,
        "edf": recorders.read_edf, "bdf": recorders.read_edf, "wav": recorders.read_wav,
    }  # fmt: skip
    if source.format in readers:
        return readers[source.format](source, request)
    from . import delimited, frames

    if source.format == "text":
        return delimited.read_text(source, request, report)
    if source.format == "excel":
        return frames.read_excel(source, request)
    if request.transpose:
        raise ReadError("is stored by named columns, so it cannot be transposed: leave --transpose out.")
    return frames.read_frame(source, request)


@contextmanager
def _explained(label: str) -> Iterator[None]:
    """Each library has its own exceptions for a broken file, and one of them is not even an Exception."""
    try:
        yield
    except ReadError as error:
        raise ReadError(f"{label} {error}") from None
    except (MissingFile, MissingExtra, KeyboardInterrupt, SystemExit):
        raise
    except MemoryError:
        raise ReadError(f"{label} does not fit in memory: use a part of it, or a larger machine.") from None
    except BaseException as error:
        detail = " ".join(str(error).split())[:160] or type(error).__name__
        raise ReadError(f"{label} is damaged or cut short ({detail}): copy or export it again.") from error


@contextmanager
def _reporter(wanted: bool | None) -> Iterator[Callable[[float | None], None]]:
    """Gives a function to call with the share that has been read. It shows a bar once reading takes a while."""
    started = clock.monotonic()
    bars: list[Any] = []

    def report(fraction: float | None) -> None:
        if fraction is not None and wanted is not False and is_interactive() and clock.monotonic() > started + 0.5:
            if not bars:
                bars.append(open_bar())
            bars[0].update(bars[0].task_ids[0], description=f"reading, {fraction:.0%}", completed=fraction)

    try:
        yield report
    finally:
        for bar in bars:
            bar.stop()


def _items(value: Any) -> list[Any]:
    """One item or several, as a list."""
    return [] if value is None else [value] if isinstance(value, str) or not np.iterable(value) else list(value)


def _code(item: Any) -> float | str:
    """A mark for a gap: a number where it is one, and else a word."""
    try:
        return float(str(item).replace("−", "-"))
    except ValueError:
        return str(item)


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
            "a".encode(encoding)  # also refuses codecs that are not for text
        return encoding
    except (LookupError, TypeError):
        raise ValueError(f"encoding is {encoding!r}: give a name such as utf-8, utf-16 or cp1252.") from None
