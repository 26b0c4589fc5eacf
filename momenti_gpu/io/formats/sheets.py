"""Spreadsheets."""

import re
import zipfile
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from momenti_gpu.io.source import Source
from momenti_gpu.io.table import ReadError, Request, Table, check_size, choose
from momenti_gpu.io.text.numbers import decimal_mark, tidy
from momenti_gpu.system.extras import require

from .delimited import read_cells


def _check_extent(path: Path) -> None:
    """The library makes room for every cell up to the farthest, and ends the process if there is none."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as book:
        for name in (name for name in book.namelist() if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name)):
            content = book.read(name)
            letters = max(
                set(re.findall(rb'<c r="([A-Z]{2,3})', content)), key=lambda each: (len(each), each), default=b"Z"
            )
            last = re.search(rb'r="(\d+)"', content[max(0, content.rfind(b"<row ")) :][:200])
            cells = int(last[1] if last else 0) * sum(
                (letter - 64) * 26**place for place, letter in enumerate(letters[::-1])
            )
            if cells > 10**7 and cells > 30 * content.count(b"<c "):
                raise ReadError(
                    f"has a stray cell far from its data, out to {letters.decode()}{int(last[1]) if last else ''}: "
                    "delete that, or save the table as CSV."
                )


def _durations(text: pl.Series) -> pl.Series:
    """A bare time comes with the first day of the calendar, and one of over 24 hours with a later day."""
    origin = text.str.extract(r"^(1899-12-3[01]|1904-01-01) ").drop_nulls().first()
    if origin is None:
        return text
    days = (
        text.str.slice(0, 10).str.to_date("%Y-%m-%d", strict=False) - date.fromisoformat(str(origin))
    ).dt.total_days()
    return (
        (days.cast(pl.String) + " days" + text.str.slice(10))
        .zip_with((days < 3650).fill_null(False), text)
        .str.replace("^0 days ", "")
    )


def read_excel(source: Source, request: Request) -> Table:
    """Reads one sheet, whose cells are then parsed as a text file's would be."""
    _check_extent(source.file())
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
    texts, numbers, truths = (
        book.load_sheet(name, header_row=None, skip_rows=0, dtypes=kind).to_polars()
        for kind in ("string", "float", "boolean")
    )
    # As text, numbers come rounded. As numbers, text such as "1.234" comes too; but it has no truth value.
    exact = [
        (number.is_not_null() & truth.is_not_null() & text.cast(pl.Float64, strict=False).is_not_null())
        for text, number, truth in zip(texts, numbers, truths, strict=True)
    ]
    # Those that were typed as text say which decimal mark the others must be given.
    marks = [decimal_mark(tidy(text.filter(~flags).drop_nulls())) for text, flags in zip(texts, exact, strict=True)]
    usual, columns = next(filter(None, marks), "."), []
    for text, number, flags, mark in zip(texts, numbers, exact, marks, strict=True):
        # A fourth decimal shows that the mark parts no thousands.
        own = number.cast(pl.String).str.replace(r"\.0$", "").str.replace(r"\.[0-9]{3}$", "${0}0")
        own = own.str.replace(".", request.decimal or mark or usual, literal=True)
        columns.append(own.zip_with(flags, _durations(text)).fill_null("").to_list())
    table = read_cells(zip(*columns, strict=True), replace(request, delimiter="\t"))
    if len(book.sheet_names) > 1:
        table.notes.insert(0, f"Read the sheet {name!r}.")
    return table
