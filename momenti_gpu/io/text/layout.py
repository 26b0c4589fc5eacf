"""Finds the table in the first lines of a text: where its rows begin, and what its columns hold."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from momenti_gpu.io.cells import TIME_KINDS, kind_of
from momenti_gpu.io.meaning.clocks import epoch_unit
from momenti_gpu.io.table import ReadError, Request, check_size, too_wide
from momenti_gpu.problem.job import MAX_DIMS

from .headers import Header, is_setting, read_header
from .rows import Row, split_rows, usual_rows

SAMPLE_LINES = 2000
RUN = 4  # So many rows of data in a row mark the table's start.
RAMP_CELLS = 16
HEADER_ROWS = 20


@dataclass
class Layout:
    """Where the table lies in a text, and what its columns hold."""

    delimiter: str
    first_line: int
    kinds: list[str]  # Each column has the kind of most of its cells.
    header: Header = field(default_factory=Header)

    def tally(self, row: Row) -> tuple[int, int]:
        """Counts, in the columns of numbers and times, how many cells hold such and how many hold words."""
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


def find_layout(head: bytes, request: Request, delimiter: str) -> Layout:
    """`head` begins after any skipped lines."""
    rows = [
        row for _, row in zip(range(SAMPLE_LINES), split_rows(head, delimiter, request.skip_lines + 1), strict=False)
    ]
    sample = usual_rows(rows)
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
            kind = "clock"  # It is a time such as 10.03.04.
        kinds.append("datetime" if kind == "date" and counts["datetime"] else kind)
    if "number" not in kinds and not request.columns and (len(sample) < 50 or "gap" not in kinds):
        raise ReadError(
            "has no rows with columns of numbers: check that the export is complete, "
            "or give --delimiter, --encoding or --skip-lines."
        )
    if kinds.count("number") > MAX_DIMS + len(request.exclude) + 16 and not request.columns:
        raise too_wide(kinds.count("number"))  # A few may yet be times or counters; parsing the rest would be slow.
    layout = Layout(delimiter, 0, kinds)
    filled = [row for row in rows if not row.is_blank]
    start = _first_data_row(layout, filled, request.header)
    above, body = filled[:start], [row for row in filled[start : start + 200] if not row.is_comment]
    used = max((index + 1 for index, kind in enumerate(kinds) if kind != "gap"), default=1)
    layout.header = read_header(above, used, len(kinds), delimiter, request.header is not False)
    if request.header is None and not layout.header.names:
        if skipped := _settings_as_numbers(body, layout.header):
            start = filled.index(body[skipped])
        elif _has_codes_as_names(body):
            layout.header.names, start = [cell.strip() for cell in body[0].cells], filled.index(body[1])
            layout.header.warnings.append(
                f"Line {body[0].line} is unlike the rows below it, and was taken for their names: if it is data, pass "
                "--no-header."
            )
        else:
            _check_upright(body)
    layout.first_line = filled[start].line if start < len(filled) else filled[-1].line + 1
    return layout


def _first_data_row(layout: Layout, rows: list[Row], header: bool | None) -> int:
    """Returns its index among these rows."""

    def is_data(row: Row) -> bool:
        values, words = layout.tally(row)
        return layout.fits(row) and values >= words and not (layout.kinds[0] != "text" and is_setting(row))

    def is_count(row: Row) -> bool:
        """A line or two of sizes may stand above a table that is wider."""
        is_whole = all(cell.strip().isdecimal() for cell in row.cells)
        return is_whole and row in rows[:2] and 2 * len(row.cells) <= len(layout.kinds)

    def is_ragged_data(row: Row) -> bool:
        kinds = [kind_of(cell) for cell in row.cells if cell.strip()]
        return (
            not (layout.fits(row) or is_setting(row) or is_count(row))
            and "number" in kinds
            and kinds.count("text") <= layout.kinds.count("text")
        )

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
    if len(layout.kinds) == 1:  # Several words at the top of one column, and none below, are a header.
        words = [
            at
            for at, index in enumerate(plain[:200])
            if layout.tally(rows[index])[1] or kind_of(rows[index].cells[0]) in TIME_KINDS
        ]
        if layout.kinds == ["number"] and len(words) > 2 and words[-1] < min(HEADER_ROWS, len(plain) // 4):
            return plain[words[-1] + 1]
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
    """Recognises a header such as "time,400,410", or the 0,1,2 that pandas writes."""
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


def _numbers(rows: list[Row]) -> np.ndarray:
    """Returns (rows, cells) of rows of one width, with NaN for what is no plain number."""

    def number(cell: str) -> float:
        try:
            return float(cell)
        except ValueError:
            return np.nan

    kept = min(256, len(rows[0].cells) - (not rows[0].cells[-1].strip()))  # A line may end in a delimiter.
    return np.array([list(map(number, row.cells[:kept])) for row in rows if len(row.cells) == len(rows[0].cells)])


def _settings_as_numbers(rows: list[Row], header: Header) -> int:
    """Counts the first rows that give the start in seconds since 1970 and then the rate, as wristbands write them."""
    if len(rows) < 10 or len(values := _numbers(rows)) < 10:
        return 0
    start, rate = values[:2, 0]
    if epoch_unit(start) != "s" or not (np.abs(values[1:, 0]) < start / 100).all():
        return 0
    if not (np.isnan(values[0]) | (values[0] == start)).all():
        return 0
    has_rate = (values[0] == start).all() and (values[1] == rate).all() and rate > 0
    header.start, header.rate = np.datetime64(round(start * 1e6), "us"), float(rate) if has_rate else None
    if not has_rate and len(values[0]) > 1:
        header.names = ["time", *(cell.strip() * (kind_of(cell) == "text") for cell in rows[0].cells[1:])]
    header.notes.append(
        f"Took the start{' and the rate' * bool(has_rate)} from the numbers on line {rows[0].line} onwards."
    )
    return 1 + int(has_rate)


def _has_codes_as_names(rows: list[Row]) -> bool:
    """Says whether the first row has whole numbers, and in many columns they lie far outside those below."""
    if len(rows) < 20 or len(values := _numbers(rows)) < 20 or not np.isfinite(values).all():
        return False
    with np.errstate(over="ignore"):
        apart = np.abs(values[0]) > 30 * np.maximum(np.abs(values[1:]).max(axis=0), 10)
    return not (values[0] % 1).any() and apart.sum() >= max(3, len(apart) / 2)


def _check_upright(rows: list[Row]) -> None:
    """Refuses a table whose first row is an even ramp, as times are, and whose first column is not."""
    if len(rows) > 3 and len(rows[0].cells) >= RAMP_CELLS and len(values := _numbers(rows[:50])) > 3:
        with np.errstate(all="ignore"):
            along, below = ((steps > 0).all() and np.ptp(steps) < 0.02 * steps[0] for steps in np.diff(values[:2]))
        if along and not below:
            raise ReadError(
                f"has on line {rows[0].line} a row that rises evenly. If those are times, which run along the rows, "
                "pass "
                "--transpose; if they are names, --header; and if they are values, --no-header."
            )
