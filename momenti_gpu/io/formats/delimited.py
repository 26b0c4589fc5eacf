"""Reads delimited text: finds the layout in its first blocks, and then reads them all."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from momenti_gpu.io.cells import kind_of
from momenti_gpu.io.source import Source
from momenti_gpu.io.table import ReadError, Request, Table, check_bytes, check_size
from momenti_gpu.io.text.decode import BLOCK_BYTES, check_is_text, detect_encoding, last_line_end, line_blocks
from momenti_gpu.io.text.layout import find_layout
from momenti_gpu.io.text.row_reader import FOOTER_BYTES, RowReader
from momenti_gpu.io.text.rows import find_delimiter, split_rows

from .dialects import read_dialect, requoted

HEAD_LINES = 12


def read_text(source: Source, request: Request, report: Callable[[float | None], None]) -> Table:
    """Reads a text file in any encoding."""
    encoding, guessed = (request.encoding, False) if request.encoding else detect_encoding(source.head)
    check_is_text(source.head, encoding)

    def fraction() -> float | None:
        report(source.fraction())
        return source.fraction()

    blocks = line_blocks(source.stream, encoding)
    first = next(blocks, b"")
    blocks = itertools.chain([first], blocks)
    is_open = not (request.delimiter or request.skip_lines)
    table = (is_open and read_dialect(first, blocks, request, fraction)) or _read_blocks(
        requoted(first, blocks), request, fraction
    )
    if guessed:
        used = "cp1252" if encoding == "utf-8" else encoding
        table.notes.append(f"The text is not UTF-8 and was read as {used}; if names look wrong, give --encoding.")
    return table


def read_cells(rows: Iterable[Iterable[str]], request: Request) -> Table:
    """Reads a grid of cells that came from elsewhere."""
    text = io.StringIO()
    csv.writer(text, delimiter=request.delimiter or "\t", lineterminator="\n").writerows(rows)
    blocks = line_blocks(io.BytesIO(text.getvalue().encode()), "utf-8")
    return _read_blocks(blocks, replace(request, delimiter=request.delimiter or "\t"), lambda: None)


def _read_blocks(blocks: Iterator[bytes], request: Request, fraction: Callable[[], float | None]) -> Table:
    """Finds the layout in the first blocks, and then reads them all."""
    head = b""
    for block in blocks:
        head += block
        if head.count(b"\n") > request.skip_lines + HEAD_LINES or len(head) > 8 * BLOCK_BYTES:
            break
    head = _after_lines(head, request.skip_lines)
    delimiter = request.delimiter
    if declared := re.match(rb'(?i)"?sep=(.)"?[,;\t]*\n', head):
        delimiter, head = delimiter or declared[1].decode(errors="replace"), head[declared.end() - 1 :]
    delimiter = delimiter or find_delimiter(head)
    if request.transpose:
        return _read_transposed(itertools.chain([head], blocks), replace(request, delimiter=delimiter))
    layout = find_layout(head, request, delimiter)
    reader = RowReader(layout, request)
    block = _after_lines(head, layout.first_line - request.skip_lines - 1)
    first = last_line_end(block, FOOTER_BYTES * 8)
    reader.read(block[:first], carefully=True)
    block, size, checked = block[first:], len(head), 0.0
    for following in blocks:
        reader.read(block)
        if reader.has_enough:
            return reader.finish()
        share, size, block = fraction(), size + len(following), following
        if share and request.rows.stop is None:
            reader.expected = int(1.1 * reader.rows * size / (size - len(block)) / share)
        if (rows := max(reader.expected / 1.1, reader.rows)) > 1.05 * checked:  # Asking for the free memory is slow.
            check_size(checked := rows, len(layout.kinds))
    # A row of totals looks regular, so the end is always read row by row.
    last = last_line_end(block, max(0, len(block) - FOOTER_BYTES))
    reader.read(block[:last])
    reader.read(block[last:], carefully=True)
    return reader.finish()


def _after_lines(text: bytes, count: int) -> bytes:
    """Returns the text after so many lines."""
    parts = text.split(b"\n", count)
    return parts[count] if len(parts) > count else b""


def _read_transposed(blocks: Iterable[bytes], request: Request) -> Table:
    """Turns rows into columns, and reads those."""
    rows, size = [], 0
    for block in blocks:
        size += len(block)
        check_bytes(20 * size)
        rows += [
            row for row in split_rows(block, request.delimiter or ",", 1) if not row.is_comment and not row.is_blank
        ]
        check_size(0, len(rows))
    width = max((len(row.cells) for row in rows), default=0)
    rows = list(itertools.dropwhile(lambda row: 2 * len(row.cells) <= width and kind_of(row.cells[-1]) == "text", rows))
    if short := [number for number, row in enumerate(rows, 1) if len(row.cells) < width]:
        raise ReadError(
            f"is ragged: its row {short[0]} has fewer than the {width:,} cells of the longest. Fill or remove it."
        )
    return read_cells(zip(*(row.cells for row in rows), strict=True), replace(request, transpose=False, skip_lines=0))
