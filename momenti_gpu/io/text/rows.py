"""Splits text into rows of cells, and finds the delimiter that does so best."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from momenti_gpu.io.cells import kind_of
from momenti_gpu.io.table import ReadError

DELIMITERS = ("\t", ";", "|", ",", " ")
SAMPLE_CELLS = 3000
COMMENT = re.compile(r"\s*(#(?!N/A|NV|[A-Z/0]+[!?]|[,;]\"?[^,;\s])|%|//|```)")
_TANGLED = re.compile(r"[0-9][,;|\t]|[,;|\t] ?[-0-9]|^[-0-9.,]+ +[-0-9.,]")


class Row(NamedTuple):
    """One row of a text, split into cells."""

    line: int  # It counts from 1.
    cells: list[str]
    is_comment: bool = False

    @property
    def is_blank(self) -> bool:
        """Says whether it holds nothing but spaces and delimiters."""
        return not "".join(self.cells).strip(" \t,;|\u00a0")


def single_spaced(block: bytes) -> bytes:
    """Leaves one space between cells, and none at the ends of lines."""
    block = block.replace(b"\t", b" ")
    while b"  " in block:
        block = block.replace(b"  ", b" ")
    return block.replace(b"\n ", b"\n").replace(b" \n", b"\n").removeprefix(b" ")


def split_rows(block: bytes, delimiter: str, first_line: int) -> Iterator[Row]:
    """A quote may span lines. One that is never closed is an ordinary character."""
    lines, index = (single_spaced(block) if delimiter == " " else block).decode().split("\n")[:-1], 0
    while index < len(lines):
        line, taken = lines[index], 1
        comment = COMMENT.match(line)
        cells = (line.lstrip("#%/ ") if comment else line).split(delimiter)
        if '"' in line and not comment:
            reader = csv.reader(
                (f"{text}\n" for text in lines[index : index + 50]),
                delimiter=delimiter,
                skipinitialspace=True,
            )
            try:
                quoted = next(reader)
                spans = "".join(lines[index : index + reader.line_num])
                # A cell that swallows whole rows of the table was opened by a stray quote.
                swallowed = (
                    reader.line_num > 1
                    and line.count(delimiter) >= len(quoted) - 1
                    and all(
                        text.count(delimiter) == line.count(delimiter) > 0
                        for text in lines[index : index + reader.line_num]
                    )
                )
                if reader.line_num == 1 or (spans.count('"') % 2 == 0 and not swallowed):
                    cells, taken = quoted, reader.line_num
            except csv.Error:
                pass
        yield Row(first_line + index, cells, bool(comment))
        index += taken


def usual_rows(rows: list[Row]) -> list[Row]:
    """Picks rows of the usual width, spread over the text."""
    rows = [row for row in rows if not row.is_comment and not row.is_blank]
    rows = [row for row in rows if any(kind_of(cell) not in ("text", "gap") for cell in row.cells[:64])] or rows
    widths = Counter(len(row.cells) for row in rows)
    width = max(widths, key=lambda count: (widths[count], count), default=0)
    rows = [row for row in rows if len(row.cells) == width]
    return rows[:: max(1, len(rows) // max(8, SAMPLE_CELLS // max(width, 1)))]


def find_delimiter(head: bytes) -> str:
    """Returns the one that splits the first lines most cleanly into numbers."""
    lines = head.split(b"\n")[:-1]
    probe = (
        b"\n".join(lines[:20] + [line for line in lines[20 :: max(1, len(lines) // 60)] if line.count(b'"') % 2 == 0])
        + b"\n"
    )
    scores = {}
    for delimiter in DELIMITERS:
        rows = [row for row in split_rows(probe, delimiter, 1) if not row.is_comment and not row.is_blank]
        sample = usual_rows(rows)
        cells = [cell for row in sample[-30:] for cell in row.cells[:64]]
        if cells:
            words = [cell for cell in cells if kind_of(cell) == "text"]
            tangled = sum(bool(_TANGLED.search(cell[:400])) for cell in words) / len(cells)
            splits = len(sample[0].cells) > 1
            # Spaces also part words, and a date from its time, so a clean split by anything else wins.
            clean = splits and delimiter != " " and tangled < 0.05 and len(words) < len(cells)
            scores[delimiter] = (clean, round(1 - len(words) / len(cells) - 2 * tangled, 1), splits)
    if not scores:
        raise ReadError("holds no rows of data: export it again.")
    best = max(scores, key=lambda delimiter: scores[delimiter])
    return "\t" if best == "," and _is_one_column(lines) else best


def _is_one_column(lines: list[bytes]) -> bool:
    """Says whether "1,5" is a number with a decimal comma, and not two whole numbers."""
    body = [line.strip() for line in lines[1:] if line.strip() and not line.startswith(b"#")]
    if not body or sum(bool(re.fullmatch(rb"-?[0-9]+(,[0-9]+([eE][-+]?[0-9]+)?)?", line)) for line in body) < 0.9 * len(
        body
    ):
        return False
    if re.search(rb"[A-Za-z]{2}|^[A-Za-z]", lines[0]):
        counts = all(line.startswith(b"%d," % number) for number, line in enumerate(body, 1))
        return b"," not in lines[0] and not counts
    return any(re.search(rb"^-0,|,0[0-9]", line) for line in body) or sum(b"," not in line for line in body) > 2
