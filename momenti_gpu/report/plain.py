"""A result as plain text that fits a terminal: sentences are wrapped, and a number or a time is never folded."""

import re
from collections.abc import Iterable, Mapping, Sequence

from rich.cells import cell_len, chop_cells

from momenti_gpu.system.terminal import printable, sentences, terminal_width

from .parts import Presentable
from .words import filled_text

GAP = 2
LONGEST_PIECE = 32  # A longer name is folded.
COMFORTABLE = 18  # A column of lists is not squeezed below this to make room for another.
MOST_SOURCES = 50
# A cell may break after a comma, before a bracket, or before "and 3 more".
_BREAKS = re.compile(r"(?<=,) | (?=\()| (?=and [\d,]+ more$)")
_NUMBER = re.compile(r"[-+\d.,e%?]*")


def _wrapped(pieces: Iterable[str], width: int) -> list[str]:
    """Lays the pieces out in as few lines as hold them."""
    lines: list[str] = []
    for piece in pieces:
        if lines and cell_len(lines[-1]) + 1 + cell_len(piece) <= width:
            lines[-1] += f" {piece}"
        else:
            lines += chop_cells(piece, width) or [""]
    return lines


class _Column:
    """A heading and its cells, in the pieces between which a line may break."""

    def __init__(self, heading: str, cells: Sequence[str]) -> None:
        cells = [*map(printable, cells)]
        self.cells = [heading.split(), *map(_BREAKS.split, cells)]
        self.is_numeric = all(map(_NUMBER.fullmatch, cells))
        self.natural = max(1, *map(cell_len, (heading, *cells)))
        self.least = min(LONGEST_PIECE, max(1, *(cell_len(piece) for cell in self.cells for piece in cell)))
        self.comfortable = max(self.least, min(COMFORTABLE, max(map(cell_len, cells), default=0)))

    def lines(self, row: int, width: int) -> list[str]:
        """Gives the padded lines of one cell. Row 0 is the heading."""
        lines = _wrapped(self.cells[row], width)
        pads = [" " * (width - cell_len(line)) for line in lines]
        return [pad + line if self.is_numeric else line + pad for line, pad in zip(lines, pads, strict=True)]


def _band(columns: list[_Column], width: int) -> list[str]:
    """Lays these columns side by side. The one with the most to spare gives way first."""
    widths = [column.natural for column in columns]
    while sum(widths) + GAP * (len(widths) - 1) > width:
        spare = [own - column.least for own, column in zip(widths, columns, strict=True)]
        if max(spare) == 0:
            break
        widths[spare.index(max(spare))] -= 1
    lines = []
    for row in range(len(columns[0].cells)):
        cells = [column.lines(row, own) for column, own in zip(columns, widths, strict=True)]
        height = max(map(len, cells))
        for cell, own in zip(cells, widths, strict=True):  # Headings rest on the rule.
            cell[len(cell) if row else 0 : len(cell) if row else 0] = [" " * own] * (height - len(cell))
        lines += [(" " * GAP).join(parts).rstrip() for parts in zip(*cells, strict=True)]
        if row == 0:
            lines.append("-" * (sum(widths) + GAP * (len(widths) - 1)))
    return lines


def table(cells: Mapping[str, Sequence[str]], naming: int = 1) -> list[str]:
    """Columns that do not fit go to a further table, which repeats the first `naming`."""
    columns, width = [_Column(*item) for item in cells.items()], terminal_width()
    bands = [columns[:naming]]
    for column in columns[naming:]:
        if len(bands[-1]) > naming and sum(each.comfortable + GAP for each in bands[-1]) + column.comfortable > width:
            bands.append(columns[:naming])
        bands[-1].append(column)
    return [line for band in bands for line in ("", *_band(band, width))][1:]


def plain_text(result: Presentable) -> str:
    """Returns the verdict, the table, and what was searched."""
    text, sources = result._text(), result.searched.get("sources", [])
    lines = [line for sentence in (text.verdict, *text.notes) for line in sentences(sentence)]
    if any(text.table.values()):
        lines += ["", *table(text.table, text.naming_columns), ""]
    named = {int(number) for cells in text.table.values() for number in re.findall(r"#(\d+) ", " ".join(cells))}
    named |= set(map(int, text.table.get("recording", [])))
    for index in sorted(named & set(range(len(sources))))[:MOST_SOURCES]:
        lines += sentences(f"#{index} is {sources[index]}") if sources[index] else []
    lines += sentences(" ".join(filter(None, [text.searched, filled_text(result.searched), text.how_it_ran])))
    for heading, cells, rest in text.lists:
        lines += ["", *sentences(heading), *(table(cells) if cells else []), *sentences(rest) * bool(rest)]
    return "\n".join(lines).rstrip()
