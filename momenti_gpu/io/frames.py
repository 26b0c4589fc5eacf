"""Parquet, Arrow and spreadsheets."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from momenti_gpu.problem.inputs import polars_numbers, polars_times
from momenti_gpu.system.extras import require

from .cells import TIME_KINDS, kind_of
from .delimited import read_cells
from .numbers import NumberColumn, decimal_mark, tidy
from .source import Source
from .table import Column, Request, Table, check_size, choose
from .times import TimeColumn


def read_frame(source: Source, request: Request) -> Table:
    """Parquet or Arrow."""
    with source.file().open("rb") as file:  # a path would be taken for a pattern, or an address
        if source.format == "arrow stream":
            lazy = pl.read_ipc_stream(file).lazy()
        else:
            lazy = pl.scan_parquet(file) if source.format == "parquet" else pl.scan_ipc(file)
        if (request.rows.start or 0) >= 0 and (request.rows.stop or 0) > 0:
            lazy = lazy.head(request.rows.stop)
        check_size(lazy.select(pl.len()).collect().item(), len(lazy.collect_schema()), 16)
        return Table([_column(column, request) for column in lazy.collect().iter_columns()])


def _column(cells: pl.Series, request: Request) -> Column:
    """Numbers and times keep their type, and text is parsed as in a text file."""
    if (numbers := polars_numbers(cells, pl)) is not None:
        return Column(cells.name, "empty" if cells.null_count() == len(cells) else "number", numbers)
    if cells.dtype.is_temporal():
        times, zone = polars_times(cells, pl)
        return Column(
            cells.name,
            "clock" if times.dtype.kind == "m" else "date" if cells.dtype == pl.Date else "datetime",
            times,
            zone,
        )
    if cells.dtype != pl.String:
        return Column(cells.name, "text")
    kinds, rows = [kind_of(cell) for cell in cells.drop_nulls().head(100)], np.arange(1, len(cells) + 1)
    if (kind := max(kinds, key=kinds.count, default="gap")) in TIME_KINDS:
        times_read = TimeColumn(kind, request.day_first)
        times_read.add_cells(cells, rows, 0)
        return times_read.finish(cells.name)
    numbers_read = NumberColumn(request.decimal or decimal_mark(tidy(cells)), tuple(map(str, request.missing)))
    numbers_read.add_cells(cells, rows, None, ",", 0)
    return numbers_read.finish(cells.name)


def read_excel(source: Source, request: Request) -> Table:
    """One sheet, whose cells are then read as a text file's would be."""
    book = require("fastexcel", "formats", "A spreadsheet").read_excel(source.file().read_bytes())
    sizes: dict[Any, tuple[int, int, int]] = {}
    for name in book.sheet_names if source.table not in book.sheet_names else [source.table]:
        sheet = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="float")
        check_size(sheet.height, sheet.width, 100)
        if sheet.height > 2 and (count := sum(sheet.to_polars().count().row(0))) > 2:
            sizes[name] = (count, sheet.height, sheet.width)
    # Beside a sheet of data, one with a few notes or settings is no rival.
    most = max((count for count, _, _ in sizes.values()), default=0)
    options = {
        name: f"({rows:,} × {width})" for name, (count, rows, width) in sizes.items() if count > min(50, most / 20)
    }
    name = choose(options, source.table, "sheets")
    texts, numbers = (
        book.load_sheet(name, header_row=None, skip_rows=0, dtypes=kind).to_polars() for kind in ("string", "float")
    )
    columns = []
    for text, number in zip(texts.iter_columns(), numbers.iter_columns(), strict=True):
        # As text, numbers come rounded, and a bare time comes with the first day of the calendar.
        exact = (number.is_not_null() & text.cast(pl.Float64, strict=False).is_not_null()).fill_null(False)
        text = text.str.replace(r"^(1899-12-3[01]|1904-01-01) ", "")
        columns.append(number.cast(pl.String).zip_with(exact, text).fill_null("").to_list())
    table = read_cells(zip(*columns, strict=True), replace(request, delimiter="\t"))
    if len(book.sheet_names) > 1:
        table.notes.insert(0, f"Read the sheet {name!r}.")
    return table
