"""A result in rows: as a frame, and as CSV."""

import csv
import io
from importlib.util import find_spec
from typing import Any

from momenti_gpu.system.terminal import printable

from .parts import Presentable
from .stored import time_to_json


def to_frame(result: Presentable) -> Any:
    """Returns a pandas DataFrame, or a Polars one where pandas is not installed."""
    if find_spec("pandas"):
        import pandas

        return pandas.DataFrame(result._columns())
    import polars

    return polars.DataFrame(result._columns(), strict=False)


def _inert(name: str) -> str:
    """A spreadsheet runs a cell that begins with one of these, and some split cells at a semicolon."""
    pieces = printable(name).split(";")
    return ";".join("'" + piece if piece.lstrip(' "').startswith(tuple("=+-@")) else piece for piece in pieces)


def cell_text(value: Any) -> str:
    """Gives a value as it is written in a CSV file."""
    if isinstance(value, tuple):
        return " | ".join(cell_text(item) for item in value)
    return _inert(value) if isinstance(value, str) else "" if value is None else str(time_to_json(value))


def to_csv(result: Presentable) -> str:
    """Writes the table, with a row of headings."""
    columns, text = result._columns(), io.StringIO()
    csv.writer(text).writerows([list(columns), *(map(cell_text, row) for row in zip(*columns.values(), strict=True))])
    return text.getvalue()
