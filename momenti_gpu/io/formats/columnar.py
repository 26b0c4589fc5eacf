"""Parquet and Arrow files."""

import json
import re
from typing import IO

import numpy as np
import polars as pl

from momenti_gpu.io.cells import TIME_KINDS, kind_of
from momenti_gpu.io.frame_tables import flat_columns, period_column, polars_column, zone_named
from momenti_gpu.io.meaning.clocks import epoch_unit
from momenti_gpu.io.source import Source
from momenti_gpu.io.table import Column, ReadError, Request, Table, check_size
from momenti_gpu.io.text.numbers import NumberColumn, decimal_mark, tidy
from momenti_gpu.io.text.times import TimeColumn
from momenti_gpu.system.extras import require

LONGEST_CELL = 400
FOOTER_BYTES = 1 << 20
_OFFSET_ZONE = re.compile(rb'"timezone": *"(UTC)?[-+]\d\d:\d\d"')


def read_frame(source: Source, request: Request) -> Table:
    """Reads by Polars, and by PyArrow where a sound Parquet file has something that Polars lacks."""
    if request.transpose:
        raise ReadError("is stored by named columns, so it cannot be transposed: leave --transpose out.")
    with source.file().open("rb") as file:  # A path would be taken for a pattern, or an address.
        if source.format == "parquet" and _has_offset_zone(file):
            return _by_pyarrow(file, request, "a fixed offset as its time zone")
        try:
            table = table_of(_by_polars(file, source.format, request), request)
            return _as_pandas_meant(table, file) if source.format == "parquet" else table
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            if source.format != "parquet" or not re.search(
                "(?i)not (yet )?(implemented|supported)|unsupported|time zone", str(error)
            ):
                raise
            return _by_pyarrow(file, request, "an encoding or a type that Polars lacks")


def _as_pandas_meant(table: Table, file: IO[bytes]) -> Table:
    """pandas notes beside its columns which were an index with no name, and which were periods."""
    file.seek(0)
    about = json.loads(pl.read_parquet_metadata(file).get("pandas", "{}"))
    types = {each.get("field_name"): str(each.get("numpy_type")) for each in about.get("columns", ())}
    for index, column in enumerate(table.columns):
        if period := re.fullmatch(r"period\[(.*)\]", types.get(column.name, "")):
            table.columns[index] = period_column(column, period[1])
        elif (
            (column.name or "").startswith("__index_level_")
            and column.kind == "number"
            and column.values.dtype.kind in "iu"
        ):
            column.kind = "number" if len(column.values) and epoch_unit(column.values[0]) else "label"
    return table


def _has_offset_zone(file: IO[bytes]) -> bool:
    """Polars would print a page of its own on meeting one."""
    file.seek(max(0, file.seek(0, 2) - FOOTER_BYTES))
    found = _OFFSET_ZONE.search(file.read())
    file.seek(0)
    return bool(found)


def _by_polars(file: IO[bytes], format: str, request: Request) -> pl.DataFrame:
    """Reads no more rows than are asked for."""
    if format == "arrow stream":
        lazy = pl.read_ipc_stream(file).lazy()
    else:
        lazy = pl.scan_parquet(file) if format == "parquet" else pl.scan_ipc(file)
    if (request.rows.start or 0) >= 0 and (request.rows.stop or 0) > 0:
        lazy = lazy.head(request.rows.stop)
    check_size(lazy.select(pl.len()).collect().item(), len(lazy.collect_schema()), 16)
    return lazy.collect()


def _by_pyarrow(file: IO[bytes], request: Request, cause: str) -> Table:
    """Times go to Polars without their zones."""
    parquet = require("pyarrow.parquet", "arrow", f"A Parquet file with {cause}").ParquetFile(file)
    import pyarrow

    check_size(parquet.metadata.num_rows, parquet.metadata.num_columns, 16)
    read, columns = parquet.read(), []
    for name, cells in zip(read.column_names, read.columns, strict=True):
        zone = getattr(cells.type, "tz", None)
        own = table_of(
            pl.Series(name, cells.cast(pyarrow.timestamp(cells.type.unit)) if zone else cells).to_frame(), request
        )
        own.columns[0].timezone = zone_named(zone) or own.columns[0].timezone
        columns += own.columns
    return Table(columns)


def table_of(frame: pl.DataFrame, request: Request) -> Table:
    """Structs and lists of one length become several columns."""
    columns = [_column(flat, request) for cells in frame.iter_columns() for flat in flat_columns(cells)]
    if frame.columns == [str(index) for index in range(len(columns))]:
        for column in columns:
            column.name = None
    return Table(columns)


def _column(cells: pl.Series, request: Request) -> Column:
    """Numbers and times keep their type, and text is parsed as in a text file."""
    if cells.null_count() == len(cells):
        return Column(cells.name, "empty", np.full(len(cells), np.nan, np.float32))
    if cells.dtype != pl.String:
        return polars_column(cells)
    if (cells.str.len_bytes().mean() or 0) > LONGEST_CELL:  # type: ignore[operator]
        return Column(cells.name, "text")  # A few long texts, repeated, could fill any memory if they were looked at.
    kinds, rows = [kind_of(cell) for cell in cells.drop_nulls().head(100)], np.arange(1, len(cells) + 1)
    if (kind := max(kinds, key=kinds.count, default="gap")) in TIME_KINDS:
        times_read = TimeColumn(kind, request.day_first)
        times_read.add_cells(cells, rows, 0)
        return times_read.finish(cells.name)
    numbers_read = NumberColumn(
        request.decimal or decimal_mark(tidy(cells)), tuple(map(str, request.missing)), kind == "text"
    )
    numbers_read.add_cells(cells, rows, None, ",", 0)
    return numbers_read.finish(cells.name)
