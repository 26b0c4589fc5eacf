"""Spreadsheets."""

from dataclasses import replace
from typing import Any

import polars as pl

from momenti_gpu.io.source import Source
from momenti_gpu.io.table import Request, Table, check_size, choose
from momenti_gpu.system.extras import require

from .delimited import read_cells


def read_excel(source: Source, request: Request) -> Table:
    """Reads one sheet, whose cells are then parsed as a text file's would be."""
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
