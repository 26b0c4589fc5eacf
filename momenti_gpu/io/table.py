"""What every format's reader takes and gives."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import tzinfo
from typing import Any, NamedTuple

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import MAX_DIMS, MAX_ROWS
from momenti_gpu.problem.resources import format_bytes, free_memory
from momenti_gpu.problem.series import listed

CUT_SHORT = "holds less than its header says: it is cut short, so copy it again."
MAX_LABELS = MAX_DIMS  # A column that names signals or devices has at most so many different words.
MAX_COLUMNS = 4 * MAX_DIMS  # A file may have so many, before any are chosen.


class ReadError(ValueError):
    """A file cannot be read. The message goes on from the file's name."""


@dataclass(frozen=True)
class Request:
    """The options of `read_series`."""

    columns: Sequence[int | str] = ()
    exclude: Sequence[int | str] = ()
    time: Sequence[int | str] | None = None  # It is empty for none at all.
    rows: slice = field(default_factory=lambda: slice(None))
    transpose: bool = False
    missing: Sequence[float | str] = ()
    split_at_jumps: bool = False
    table: str | None = None
    rate: float | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_lines: int = 0
    day_first: bool | None = None
    time_unit: str | None = None
    keep_empty_rows: bool = False
    difference: Sequence[int | str] = ()
    resample: float | None = None  # It counts seconds.
    group_by: int | str | None = None
    names: Sequence[str] = ()


class Labels(NamedTuple):
    """A column of words, each stored once."""

    words: list[str]
    codes: Array  # Each row has the index of its word here.


class Onsets(NamedTuple):
    """When each of a recording's equal blocks begins."""

    starts: Array  # They count seconds.
    duration: float

    def seconds(self, rows: slice, rate: float) -> Array:
        """Gives the times of these rows of a signal with this rate."""
        blocks, within = np.divmod(np.arange(rows.start, rows.stop), round(self.duration * rate))
        return self.starts[blocks] + within / rate


@dataclass
class Column:
    """One column, as its file holds it."""

    name: str | None
    kind: str  # It is "number", "text", "empty", "label" (row names), "datetime", "date" or "clock".
    values: Any = None
    timezone: tzinfo | None = None
    warning: str | None = None  # It goes on from the column's name, and is shown only if the column is used.
    refusal: str | None = None  # It is the same, but as an error.
    unit: str = ""  # It is as the file states it.
    rate: float | None = None  # It counts values a second, in formats where each signal has its own.
    labels: Labels | None = None  # A column of text with few different words has them.


@dataclass
class Table:
    """What a reader yields."""

    columns: list[Column]
    matrix: Array | None = None  # It is set when the columns are views of one array, which then need not be copied.
    rate: float | None = None  # It counts rows a second, where the format states it.
    start: Any = None  # It is the datetime64 of the first row, where the format states it.
    timezone: tzinfo | None = None
    onsets: Onsets | None = None  # They are set where the rows come in blocks with pauses between.
    times: Column | None = None  # They are set where they lie beside the columns.
    all_signals: bool = False  # The format has no counters or time columns.
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def check_size(rows: float, columns: int, item_bytes: int = 8) -> None:
    """Refuses, before anything is allocated, what passes the limits or would not fit."""
    if columns > MAX_COLUMNS:
        raise ReadError(
            f"has {columns:,} columns, and the limit is {MAX_DIMS:,} dimensions: if time runs along "
            "its rows it is transposed, so pass --transpose."
        )
    if rows > MAX_ROWS:
        raise ReadError(f"has or claims {rows:,.0f} rows, and the limit is {MAX_ROWS:,}: use a part of it.")
    check_bytes(1.5 * rows * columns * item_bytes)


def too_wide(signals: int) -> ReadError:
    """Returns the error for too many signals."""
    return ReadError(
        f"has {signals:,} signals, and the limit is {MAX_DIMS:,}: choose with --columns, or pass --transpose."
    )


def check_bytes(needed: float) -> None:
    """Refuses to go on where so many bytes are not free."""
    if needed > 10**8 and needed > (free := free_memory()):
        raise ReadError(
            f"holds or claims data that needs {format_bytes(needed)} of memory, but {format_bytes(free)} is free: "
            "use a part of it, or a larger machine."
        )


def choose(options: dict[str, str], wanted: str | None, things: str) -> str:
    """Returns the one wanted, or the only one. `options` maps each name to a description."""
    if not options:
        raise ReadError(f"holds no {things} with numbers in them: check that it is the right file.")
    if wanted is None and len(options) == 1:
        return next(iter(options))
    if wanted is not None and wanted.lstrip("/") in options:
        return wanted.lstrip("/")
    shown = ", ".join(f"{listed([name])} {about}".strip() for name, about in list(options.items())[:20])
    problem = f"holds several {things}" if wanted is None else f"has no {wanted!r} among its {things}"
    raise ReadError(f"{problem} ({shown}{', ...' * (len(options) > 20)}): choose one with --table NAME.")


def column_of(name: str | None, values: Array) -> Column:
    """Makes a column of the kind that its dtype says."""
    if values.dtype.kind == "c":
        raise ReadError("holds complex numbers: save their size, or their two parts as columns.")
    kinds = {"M": "datetime", "m": "clock", **dict.fromkeys("biuf", "number")}
    column = Column(name, kinds.get(values.dtype.kind, "text") if values.ndim == 1 else "text", values)
    if values.dtype.kind in "SUO" and values.ndim == 1 and len(set(map(str, values[: 2 * MAX_LABELS]))) <= MAX_LABELS:
        words, codes = np.unique(
            np.char.decode(values, "utf-8", "replace") if values.dtype.kind == "S" else values.astype(str),
            return_inverse=True,
        )
        column.labels = Labels(words.tolist(), codes)
    return column
