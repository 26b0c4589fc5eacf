"""A result in rows: as a frame, and as CSV."""

import csv
import io
from datetime import UTC, datetime
from importlib.util import find_spec
from typing import Any

import numpy as np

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


def to_parquet(result: Presentable) -> bytes:
    """Writes the table. Times keep their type, and a zone is given as UTC."""
    import polars

    columns, content = result._columns(), io.BytesIO()
    columns = {name: [*map(_listed, own)] if isinstance(own, list) else own for name, own in columns.items()}
    if "time" in columns:
        times = [each.astimezone(UTC) if getattr(each, "tzinfo", None) else each for each in columns["time"]]
        is_fine = any(isinstance(each, np.datetime64 | np.timedelta64) for each in times)
        columns["time"] = (
            np.array(times, "M8[ns]" if isinstance(times[0], datetime | np.datetime64) else "m8[ns]")
            if is_fine
            else times
        )
    polars.DataFrame(columns, strict=False, nan_to_null=True).write_parquet(content)
    return content.getvalue()


def _listed(cell: Any) -> Any:
    """Polars takes a tuple for a row, and not for a cell."""
    return list(cell) if isinstance(cell, tuple) else cell


def _inert(name: str) -> str:
    """A spreadsheet runs a cell that begins with one of these, and some split cells at a semicolon."""
    pieces = printable(name).split(";")
    return ";".join("'" + piece if piece.lstrip(' "').startswith(tuple("=+-@")) else piece for piece in pieces)


def cell_text(value: Any) -> str:
    """Gives a value as it is written in a CSV file."""
    if isinstance(value, tuple):
        return " | ".join(cell_text(item) for item in value)
    return (
        _inert(value) if isinstance(value, str) else "" if value is None or value != value else str(time_to_json(value))
    )


def in_order_of_time(columns: dict[str, Any]) -> dict[str, list[Any]]:
    """Sorts a table of places by recording and start."""
    order = np.lexsort((columns["start"], columns["recording"])).tolist()
    return {name: [cells[row] for row in order] for name, cells in columns.items()}


def to_csv(columns: dict[str, Any]) -> str:
    """Writes a table, with a row of headings."""
    text = io.StringIO()
    csv.writer(text).writerows(
        [map(_inert, columns), *(map(cell_text, row) for row in zip(*columns.values(), strict=True))]
    )
    return text.getvalue()
