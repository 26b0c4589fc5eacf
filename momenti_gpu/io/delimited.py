"""Reads delimited text a block at a time: by Polars where a block is regular, and row by row where it is not."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.series import listed

from .cells import GAPS, TIME_KINDS, kind_of
from .decode import BLOCK_BYTES, check_is_text, detect_encoding, last_line_end, line_blocks
from .layout import Layout, Row, find_delimiter, find_layout, single_spaced, split_rows
from .numbers import NumberColumn, decimal_mark, tidy
from .source import Source
from .table import ReadError, Request, Table, check_bytes, check_size
from .times import TimeColumn

FOOTER_BYTES = 1 << 12
HEAD_LINES = 12
MOST_FOOTER_ROWS = 10_000
_SUMMARY = re.compile(
    r"(?i)\W*((grand |sub)?totals?|sum|summe|gesamt|mean|average|avg|median|min|max|count|std)\w{0,4}\W*"
)


def read_text(source: Source, request: Request, report: Callable[[float | None], None]) -> Table:
    """Reads a text file in any encoding."""
    encoding, guessed = (request.encoding, False) if request.encoding else detect_encoding(source.head)
    check_is_text(source.head, encoding)

    def fraction() -> float | None:
        report(source.fraction())
        return source.fraction()

    table = _read_blocks(line_blocks(source.stream, encoding), request, fraction)
    if guessed:
        used = "cp1252" if encoding == "utf-8" else encoding
        table.notes.append(f"The text is not UTF-8 and was read as {used}; if names look wrong, give --encoding.")
    return table


def read_cells(rows: Iterable[Iterable[str]], request: Request) -> Table:
    """For a grid of cells that came from elsewhere."""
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
    reader = _Reader(layout, request)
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
        if (rows := max(reader.expected / 1.1, reader.rows)) > 1.05 * checked:  # asking for the free memory is slow
            check_size(checked := rows, len(layout.kinds))
    # A row of totals looks regular, so the end is always read row by row.
    last = last_line_end(block, max(0, len(block) - FOOTER_BYTES))
    reader.read(block[:last])
    reader.read(block[last:], carefully=True)
    return reader.finish()


def _after_lines(text: bytes, count: int) -> bytes:
    """The text after so many lines."""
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


class _Reader:
    """Gathers the columns of one table."""

    def __init__(self, layout: Layout, request: Request) -> None:
        self.layout, self.request = layout, request
        self.gaps = tuple(word for word in request.missing if isinstance(word, str))
        self.columns = [
            TimeColumn(kind, request.day_first) if kind in TIME_KINDS else NumberColumn(request.decimal, self.gaps)
            for kind in layout.kinds
        ]
        self.line, self.rows, self.expected = layout.first_line, 0, 0
        self._undecided: list[Row] = []  # rows that are a footer, unless data follows
        self._empty_lines: list[int] = []
        self._repeated_headers: list[int] = []

    @property
    def has_enough(self) -> bool:
        """Whether the rows that were asked for have all been read."""
        start, stop = self.request.rows.start or 0, self.request.rows.stop
        return stop is not None and start >= 0 and 0 <= stop < self.rows

    @property
    def _usual_mark(self) -> str | None:
        """The decimal mark of most columns."""
        marks = Counter(column.mark for column in self.columns if isinstance(column, NumberColumn) and column.mark)
        return marks.most_common(1)[0][0] if marks else None

    def read(self, block: bytes, carefully: bool = False) -> None:
        """Takes in one block of lines; with `carefully`, row by row."""
        if not block:
            return
        lines = int(np.count_nonzero(np.frombuffer(block, np.uint8) == 10))
        if carefully or self._undecided or not self._read_regular(block, lines):
            # Halving finds the odd rows, and leaves the rest to the parser.
            if not carefully and len(block) > 16 * FOOTER_BYTES and (half := last_line_end(block, len(block) // 2)):
                self.read(block[:half])
                return self.read(block[half:], carefully=self._undecided != [] and len(block) < 64 * FOOTER_BYTES)
            self._read_rows(block)
        self.line += lines

    def _read_regular(self, block: bytes, lines: int) -> bool:
        """By Polars. False, having taken nothing, if any row needs a closer look."""
        delimiter, usual = self.layout.delimiter, self._usual_mark
        block = single_spaced(block) if delimiter == " " else block
        if len(delimiter.encode()) > 1 or any(
            mark in block and (block.startswith(mark) or b"\n" + mark in block) for mark in (b"#", b"%", b"`")
        ):
            return False
        # The parser takes "1.234" under either mark, so with decimal commas it is trusted only where no point occurs.
        has_point = b"." in block
        commas = usual == "," and delimiter != "," and not has_point
        typed = [
            isinstance(column, NumberColumn) and kind == "number"
            and ((column.mark or usual) == ("," if commas else ".") or not (has_point or commas))
            for column, kind in zip(self.columns, self.layout.kinds, strict=True)
        ]  # fmt: skip
        frame = self._parse(block, typed, commas)
        if frame is None and any(typed):
            frame = self._parse(block, [False] * len(typed), False)
        if frame is None or len(frame) != lines:
            return False
        # The parser pads a short row, and keeps an empty one, without a word.
        if frame[:, -1].null_count():
            if b'"' in block and any(len(row.cells) != len(typed) for row in split_rows(block, delimiter, 0)):
                return False
            if b'"' not in block and block.count(delimiter.encode()) != lines * (len(typed) - 1):
                return False
        valued = [
            name for name, kind in zip(frame.columns, self.layout.kinds, strict=True) if kind not in ("text", "gap")
        ]
        no_value = [
            pl.col(name).is_null()
            if frame[name].dtype == pl.Float64
            else ~pl.col(name).str.contains("^[^A-Za-z]*[0-9]").fill_null(False)
            for name in valued
        ]
        if not any(frame[name].dtype == pl.Float64 and not frame[name].null_count() for name in valued) and (
            not no_value or frame.select(pl.all_horizontal(no_value).any()).item()
        ):
            return False
        self._add(frame.get_columns(), np.arange(self.line, self.line + lines))
        return True

    def _parse(self, block: bytes, typed: list[bool], commas: bool) -> pl.DataFrame | None:
        """With the `typed` columns as numbers and the rest as text; None where that fails."""
        schema = {f"column_{index + 1}": pl.Float64 if number else pl.String for index, number in enumerate(typed)}
        try:
            # Looking for the spellings of a gap costs time, so it is tried only when a plain parse fails.
            for gaps in (None, [*GAPS, *self.gaps]):
                try:
                    return pl.read_csv(
                        block, has_header=False, separator=self.layout.delimiter, schema=schema, null_values=gaps,
                        decimal_comma=commas, truncate_ragged_lines=False,
                    )  # fmt: skip
                except pl.exceptions.ComputeError:
                    if not any(typed):
                        break
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
            pass
        return None

    def _read_rows(self, block: bytes) -> None:
        """Row by row. Rows that are no data wait until it is known whether data follows."""
        layout, width, kept = self.layout, len(self.columns), []
        for row in split_rows(block, layout.delimiter, self.line):
            if row.is_comment and not self._is_data_with_a_mark(row):
                continue
            if self._is_data(row):
                kept += [*self._release(), row]
            else:
                self._undecided.append(row)
                if len(self._undecided) > MOST_FOOTER_ROWS and not row.is_blank:
                    kept += self._release()
                elif len(self._undecided) > 1 << 21:
                    raise ReadError(f"has millions of empty lines from line {self._undecided[0].line:,}: remove them.")
        if kept:
            cells = zip(*((row.cells + [""] * width)[:width] for row in kept), strict=True)
            self._add([pl.Series(column, dtype=pl.String) for column in cells], np.array([row.line for row in kept]))

    def _is_data_with_a_mark(self, row: Row) -> bool:
        """A first column of text may well begin with #."""
        return self.layout.kinds[0] == "text" and self.layout.fits(row) and self.layout.tally(row)[0] > 0

    def _is_data(self, row: Row) -> bool:
        """Whether the row fits the table, and is no total or note."""
        if not self.layout.fits(row) or row.is_blank:
            return False
        if any(_SUMMARY.fullmatch(cell) for cell in (row.cells[0], row.cells[-1]) if len(cell) < 30):
            return False
        quick = (
            self.layout.kinds[-1] == "number"
            and len(row.cells) == len(self.columns)
            and kind_of(row.cells[-1]) == "number"
        )
        if quick and kind_of(row.cells[0]) != "text":
            return True
        values, words = self.layout.tally(row)
        return values > 0 or words == 0

    def _release(self) -> list[Row]:
        """Data follows, so the undecided rows lie within the table."""
        kept = []
        for row in self._undecided:
            if row.is_blank and self.request.keep_empty_rows:
                kept.append(Row(row.line, []))
            elif row.is_blank:
                self._empty_lines.append(row.line)
            elif self.layout.names and [" ".join(cell.split()) for cell in row.cells if cell.strip()] == [
                *filter(None, self.layout.names)
            ]:
                self._repeated_headers.append(row.line)
            elif self.layout.fits(row):
                kept.append(row)
            else:
                raise self._ragged(row, "correct or remove that line, or give --delimiter or --skip-lines")
        self._undecided = []
        return kept

    def _ragged(self, row: Row, cure: str) -> ReadError:
        """The error for a row of the wrong width."""
        count = len(row.cells)
        return ReadError(
            f"has {count} cell{'s' * (count != 1)} on line {row.line:,}, "
            f"but {len(self.columns)} in the other rows: {cure}."
        )

    def _add(self, columns: list[pl.Series], lines: Array) -> None:
        """Appends these cells, which come from these lines."""
        pairs = list(zip(self.columns, columns, strict=True))
        for column, cells in pairs:
            if isinstance(column, NumberColumn) and column.mark is None and cells.dtype == pl.String:
                column.mark = decimal_mark(tidy(cells))
        usual = self._usual_mark
        for column, cells in pairs:
            if isinstance(column, TimeColumn):
                column.add_cells(cells, lines, self.expected)
            elif cells.dtype == pl.String:
                column.add_cells(cells, lines, usual, self.layout.delimiter, self.expected)
            else:
                column.add_numbers(cells, self.expected)
        self.rows += len(lines)

    def finish(self) -> Table:
        """The table, with notes on what was skipped."""
        layout = self.layout
        footer = [] if self.has_enough else [row for row in self._undecided if not row.is_blank]
        if footer and not layout.fits(footer[0]):
            kinds = [kind_of(cell) for cell in footer[0].cells]
            resembles = all(kind in (usual, "gap") for kind, usual in zip(kinds[:-1], layout.kinds, strict=False))
            if resembles and any(kind != "text" for kind in kinds) | bool(
                re.match(r"\s*[-0-9]", footer[0].cells[0]) and " " not in footer[0].cells[0][:10].strip()
            ):
                raise self._ragged(footer[0], "the file may be cut short, so copy it again or remove that line")
        if not self.rows:
            raise ReadError("has no rows of data: export it again.")
        names: list[str] = layout.names or [""] * len(self.columns)
        columns = [column.finish(name or None) for column, name in zip(self.columns, names, strict=True)]
        table = Table(columns, notes=layout.notes, warnings=layout.warnings)
        if layout.is_name_short and columns[0].kind == "number":
            first = columns[0].values
            if (first == np.floor(first)).all() and len(np.unique(first)) == len(first):
                columns[0].kind = "label"
            else:
                table.warnings.append(
                    "The header is one name short, so the names are not used: add the one that is missing."
                )
                for column in columns:
                    column.name = None
        if footer:
            table.notes.append(
                f"Skipped a footer from line {footer[0].line:,}, which begins {listed(footer[0].cells[:1])}."
            )
        if self._repeated_headers:
            table.notes.append(f"Skipped the repeated header on line {listed(self._repeated_headers, 3)}.")
        if self._empty_lines:
            has_times = any(kind in TIME_KINDS for kind in layout.kinds)
            (table.notes if has_times or len(columns) > 1 else table.warnings).append(
                f"Skipped the empty line {listed(self._empty_lines, 3)}; "
                "--keep-empty-rows would read such lines as gaps."
            )
        return table
