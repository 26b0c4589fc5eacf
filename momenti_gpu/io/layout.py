"""Finds the table in the first lines of a text: its delimiter, where its rows begin, and its names."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from momenti_gpu.problem.job import MAX_DIMS

from .cells import TIME_KINDS, kind_of
from .table import ReadError, Request, check_size, too_wide

DELIMITERS = ("\t", ";", "|", ",", " ")
SAMPLE_LINES = 2000
SAMPLE_CELLS = 3000
RUN = 4  # so many rows of data in a row mark the table's start
COMMENT = re.compile(r"\s*(#(?!N/A|NV|[A-Z/0]+[!?])|%|//|```)")
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%/].{0,4}|-|[munµkMGh]?(s|m|g|V|A|W|Wh|Hz|Pa|N|J|l|L|bar)|deg ?[CF]?|[CFK]|ppm|rpm|min|h|units?"
)
_TANGLED = re.compile(r"[0-9][,;|\t]|[,;|\t] ?[-0-9]|^[-0-9.,]+ +[-0-9.,]")


class Row(NamedTuple):
    """One row of a text, split into cells."""

    line: int  # from 1
    cells: list[str]
    is_comment: bool = False

    @property
    def is_blank(self) -> bool:
        """Whether it holds nothing but spaces and delimiters."""
        return not "".join(self.cells).strip(" \t,;|\u00a0")


@dataclass
class Layout:
    """Where the table lies in a text, and what its columns hold."""

    delimiter: str
    first_line: int
    kinds: list[str]  # of each column, by majority
    names: list[str] | None = None
    is_name_short: bool = False
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def tally(self, row: Row) -> tuple[int, int]:
        """In the columns of numbers and times: how many cells hold such, and how many hold words."""
        kinds = [
            kind_of(cell) for cell, kind in zip(row.cells, self.kinds, strict=False) if kind not in ("text", "gap")
        ]
        words = kinds.count("text")
        return len(kinds) - words - kinds.count("gap"), words

    def fits(self, row: Row) -> bool:
        """Missing or surplus cells are forgiven only where the table has nothing."""
        width = len(self.kinds)
        if len(row.cells) >= width:
            return Row(0, row.cells[width:]).is_blank
        return all(kind == "gap" for kind in self.kinds[len(row.cells) :])


def single_spaced(block: bytes) -> bytes:
    """With one space between cells, and none at the ends of lines."""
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


def _sample(rows: list[Row]) -> list[Row]:
    """Rows of the usual width, spread over the text."""
    rows = [row for row in rows if not row.is_comment and not row.is_blank]
    rows = [row for row in rows if any(kind_of(cell) not in ("text", "gap") for cell in row.cells[:64])] or rows
    widths = Counter(len(row.cells) for row in rows)
    width = max(widths, key=lambda count: (widths[count], count), default=0)
    rows = [row for row in rows if len(row.cells) == width]
    return rows[:: max(1, len(rows) // max(8, SAMPLE_CELLS // max(width, 1)))]


def find_delimiter(head: bytes) -> str:
    """The one that splits the first lines most cleanly into numbers."""
    lines = head.split(b"\n")[:-1]
    probe = (
        b"\n".join(lines[:20] + [line for line in lines[20 :: max(1, len(lines) // 60)] if line.count(b'"') % 2 == 0])
        + b"\n"
    )
    scores = {}
    for delimiter in DELIMITERS:
        rows = [row for row in split_rows(probe, delimiter, 1) if not row.is_comment and not row.is_blank]
        sample = _sample(rows)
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
    """Whether "1,5" is a number with a decimal comma, and not two whole numbers."""
    body = [line.strip() for line in lines[1:] if line.strip() and not line.startswith(b"#")]
    if not body or sum(bool(re.fullmatch(rb"-?[0-9]+(,[0-9]+([eE][-+]?[0-9]+)?)?", line)) for line in body) < 0.9 * len(
        body
    ):
        return False
    if re.search(rb"[A-Za-z]{2}|^[A-Za-z]", lines[0]):
        counts = all(line.startswith(b"%d," % number) for number, line in enumerate(body, 1))
        return b"," not in lines[0] and not counts
    return any(re.search(rb"^-0,|,0[0-9]", line) for line in body) or sum(b"," not in line for line in body) > 2


def find_layout(head: bytes, request: Request, delimiter: str) -> Layout:
    """`head` begins after any skipped lines."""
    rows = [
        row for _, row in zip(range(SAMPLE_LINES), split_rows(head, delimiter, request.skip_lines + 1), strict=False)
    ]
    sample = _sample(rows)
    check_size(0, len(sample[0].cells) if sample else 0)
    kinds: list[str] = []
    for cells in zip(*(row.cells for row in sample), strict=True):
        counts = Counter(kind for cell in cells if (kind := kind_of(cell)) != "gap" and not Row(0, [cell]).is_blank)
        kind = max(counts, key=lambda kind: (counts[kind], kind != "text"), default="gap")
        if (
            kind == "date"
            and (counts["clock"] or kinds[-1:] == ["date"])
            and re.fullmatch(r"[\d.]{7,8}", cells[0].strip())
        ):
            kind = "clock"  # 10.03.04
        kinds.append("datetime" if kind == "date" and counts["datetime"] else kind)
    if "number" not in kinds and not request.columns and (len(sample) < 50 or "gap" not in kinds):
        raise ReadError(
            "has no rows with columns of numbers: check that the export is complete, "
            "or give --delimiter, --encoding or --skip-lines."
        )
    if kinds.count("number") > MAX_DIMS + len(request.exclude) + 16 and not request.columns:
        raise too_wide(kinds.count("number"))  # a few may yet be times or counters; parsing the rest would be slow
    layout = Layout(delimiter, 0, kinds)
    filled = [row for row in rows if not row.is_blank]
    start = _first_data_row(layout, filled, request.header)
    layout.first_line = filled[start].line if start < len(filled) else filled[-1].line + 1
    if request.header is not False:
        _read_names(layout, filled[:start])
    elif start:
        layout.notes.append(f"Skipped the {start} lines above line {layout.first_line}.")
    return layout


def _first_data_row(layout: Layout, rows: list[Row], header: bool | None) -> int:
    """Its index among these rows."""

    def is_data(row: Row) -> bool:
        values, words = layout.tally(row)
        return layout.fits(row) and values >= words

    def is_ragged_data(row: Row) -> bool:
        kinds = [kind_of(cell) for cell in row.cells if cell.strip()]
        return not layout.fits(row) and "number" in kinds and kinds.count("text") <= layout.kinds.count("text")

    plain = [index for index, row in enumerate(rows) if not row.is_comment]
    for place in range(len(plain)):
        run = [rows[later] for later in plain[place : place + RUN]]
        if not is_data(run[0]) or not layout.tally(run[0])[0]:
            continue
        if len(plain) <= 2 * RUN or (
            all(map(is_data, run)) and 2 * sum(layout.tally(row)[1] > 0 for row in run) <= len(run)
        ):
            break
    else:
        place = next((place for place, index in enumerate(plain) if is_data(rows[index])), 0)
    # Rows of data just above belong to the table, even broken ones: they must be reported, not skipped.
    top = place
    for above in range(place - 1, -1, -1):
        row = rows[plain[above]]
        if is_ragged_data(row) or (is_data(row) and (layout.tally(row)[1] == 0 or above == top - 1)):
            top = above if layout.tally(row)[0] or _is_row_of_gaps(layout, row) or not layout.fits(row) else top
        elif not (
            layout.fits(row)
            and above > 0
            and is_data(rows[plain[above - 1]])
            and layout.tally(rows[plain[above - 1]])[1] == 0
        ):
            break
    has_header = (
        top > 0 and not is_data(rows[plain[top - 1]]) and len(rows[plain[top - 1]].cells) >= len(layout.kinds) - 1
    )
    if (
        header is not False
        and not has_header
        and (header or _has_numbers_as_names(layout, [rows[i] for i in plain[top : top + 50]]))
    ):
        top += 1
    return plain[top] if top < len(plain) else len(rows)


def _is_row_of_gaps(layout: Layout, row: Row) -> bool:
    """At the top of a table, a row of dashes, or one with no time, gives the units."""
    is_dashes = len(row.cells) > 1 and not "".join(row.cells).strip(" -–—")
    return not is_dashes and not set(layout.kinds) & set(TIME_KINDS)


def _has_numbers_as_names(layout: Layout, rows: list[Row]) -> bool:
    """Such as "time,400,410", or the 0,1,2 that pandas writes."""
    first = [cell.strip() for cell in rows[0].cells]
    if any(kind in TIME_KINDS and kind_of(cell) == "text" for cell, kind in zip(first, layout.kinds, strict=False)):
        return True
    labelled = kind_of(first[0]) in ("gap", "text")
    if (
        labelled
        and first[0]
        and len(first) > 2
        and layout.kinds[0] == "number"
        and re.match(r"(?i)t(ime)?\b|index|sample", first[0])
    ):
        return True
    numbers = first[labelled:]
    counted = any(numbers == [str(n) for n in range(low, low + len(numbers))] for low in (0, 1))
    fractional = [
        any(re.search("[.,][0-9]", row.cells[-1 - back]) for row in rows[1:] if len(row.cells) > back)
        for back in range(len(numbers))
    ]
    return (
        counted
        and bool(numbers)
        and (first[0] == "" or (any(fractional) and (len(numbers) > 2 or all(fractional)) and len(numbers) > 1))
    )


def _read_names(layout: Layout, above: list[Row]) -> None:
    """Takes the names from the best of the rows above the data."""
    used = max((index + 1 for index, kind in enumerate(layout.kinds) if kind != "gap"), default=1)

    def names_of(row: Row) -> list[str]:
        names = [" ".join(cell.split()) for cell in row.cells]
        while names and len(names) > used and Row(0, names[-1:]).is_blank:
            names.pop()
        return names

    def merit(row: Row) -> int:
        return len({name for name in names_of(row) if name and not _UNIT.fullmatch(name[:40])})

    block: list[Row] = []
    for row in above[::-1][:4]:
        if not max(used - 1, 1) <= len(names_of(row)) <= len(layout.kinds) or (row.is_comment and block):
            if row.is_comment and not block:
                continue
            break
        if row.is_comment and (len(names_of(row)) < used or any(re.search("[:=]", name) for name in names_of(row))):
            continue
        block.append(row)
    full = [row for row in block if len(names_of(row)) >= used]
    chosen = max(full or block, key=lambda row: merit(row) + all(names_of(row)[1:used]) * used, default=None)
    if chosen:
        names = names_of(chosen)
        layout.is_name_short = len(names) < used
        layout.names = ([""] * layout.is_name_short + names + [""] * len(layout.kinds))[: len(layout.kinds)]
    elif above and not above[-1].is_comment and layout.delimiter != " " and len(above[-1].cells) > 1:
        mismatch = f"has {len(above[-1].cells)} names on line {above[-1].line}, but {used} cells in each row"
        if layout.delimiter == "," and len(above[-1].cells) < used:
            raise ReadError(
                f"{mismatch}: if commas also mark decimals, save it with another delimiter; otherwise pass --no-header."
            )
        layout.warnings.append(f"The file {mismatch}, so the names are not used.")
    if skipped := len(above) - bool(chosen):
        layout.notes.append(
            f"Skipped {skipped} line{'s' * (skipped > 1)} of titles, comments or units above line {layout.first_line}."
        )
