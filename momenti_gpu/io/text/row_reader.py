"""Gathers a table's rows a block at a time: by Polars where a block is regular, and row by row where it is not."""

import re
from collections import Counter
from datetime import UTC

import numpy as np
import polars as pl

from momenti_gpu.io.cells import GAPS, TIME_KINDS, kind_of
from momenti_gpu.io.table import ReadError, Request, Table
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.series import listed

from .decode import last_line_end
from .layout import Layout
from .numbers import NumberColumn, decimal_mark, tidy
from .rows import Row, single_spaced, split_rows
from .times import TimeColumn

FOOTER_BYTES = 1 << 12
MOST_FOOTER_ROWS = 10_000
_SUMMARY = re.compile(
    r"(?i)\W*((grand |sub)?totals?|sum|summe|gesamt|mean|average|avg|median|min|max|count|std)\w{0,4}\W*"
)


class RowReader:
    """Gathers the columns of one table."""

    def __init__(self, layout: Layout, request: Request) -> None:
        self.layout, self.request = layout, request
        self.gaps = tuple(word for word in request.missing if isinstance(word, str))
        self.columns = [
            TimeColumn(kind, request.day_first)
            if kind in TIME_KINDS
            else NumberColumn(request.decimal, self.gaps, kind == "text")
            for kind in layout.kinds
        ]
        self.line, self.rows, self.expected = layout.first_line, 0, 0
        self._undecided: list[Row] = []  # These rows are a footer, unless data follows.
        self._comments = 0
        self._empty_lines: list[int] = []
        self._repeated_headers: list[int] = []

    @property
    def has_enough(self) -> bool:
        """Says whether the rows that were asked for have all been read."""
        start, stop = self.request.rows.start or 0, self.request.rows.stop
        return stop is not None and start >= 0 and 0 <= stop < self.rows

    @property
    def _usual_mark(self) -> str | None:
        """Gives the decimal mark of most columns."""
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
        """Reads a block by Polars. Returns False, having taken nothing, if any row needs a closer look."""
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
        """Parses the `typed` columns as numbers and the rest as text. Returns None where that fails."""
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
        """Reads row by row. Rows that are no data wait until it is known whether data follows."""
        layout, width, kept = self.layout, len(self.columns), []
        for row in split_rows(block, layout.delimiter, self.line):
            if row.is_comment and not self._is_data_with_a_mark(row):
                self._comments += 1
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
        """Says whether the row fits the table, and is no total or note."""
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
            elif [" ".join(cell.split()) for cell in row.cells if cell.strip()] in self.layout.header.rows:
                self._repeated_headers.append(row.line)
            elif self.layout.fits(row):
                kept.append(row)
            else:
                raise self._ragged(row, "correct or remove that line, or give --delimiter or --skip-lines")
        self._undecided = []
        return kept

    def _ragged(self, row: Row, cure: str) -> ReadError:
        """Returns the error for a row of the wrong width."""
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
        """Returns the table, with notes on what was skipped."""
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
        if len(footer) > max(self.rows, 3):
            raise ReadError(
                f"has {self.rows:,} row{'s' * (self.rows > 1)} of numbers, and then from line {footer[0].line:,} "
                f"{len(footer):,} lines that do not fit them: give --skip-lines or --delimiter, or remove those lines."
            )
        header, blank = layout.header, [""] * len(self.columns)
        names, units = header.names or blank, header.units or blank
        columns = [column.finish(name or None) for column, name in zip(self.columns, names, strict=True)]
        for column, unit in zip(columns, units, strict=True):
            column.unit = unit or column.unit
        table = Table(columns, rate=header.rate, start=header.start, notes=header.notes, warnings=header.warnings)
        table.timezone = None if header.start is None else UTC
        if header.is_name_short and columns[0].kind == "number":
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
                f"Skipped a footer of {len(footer):,} line{'s' * (len(footer) > 1)} from line {footer[0].line:,}, "
                f"which begins {listed(footer[0].cells[:1])}."
            )
        if self._comments:
            (table.warnings if self._comments > self.rows else table.notes).append(
                f"Skipped {self._comments:,} line{'s' * (self._comments > 1)} of comments among the rows."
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
