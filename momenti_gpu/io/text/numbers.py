"""Columns of numbers as people write them: either decimal mark, thousands separators, and many gaps."""

import re

import numpy as np
import polars as pl

from momenti_gpu.io.cells import CELL_UNIT, GAPS, PREFIXED, PREFIXES
from momenti_gpu.io.frame_tables import label_codes
from momenti_gpu.io.table import Column, Labels
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.series import listed

_GROUPED = r"^[-+]?[1-9][0-9]{{0,2}}(?:[{0}][0-9]{{2,3}})*[{0}][0-9]{{3}}(?:[{1}][0-9]*)?$"
_EITHER = r"^[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}$"  # It matches 1.234 or 1,234.
_ENDS_IN_UNIT = rf"^([-+−]?[0-9][0-9.,]*)\s?({CELL_UNIT})$"
_ODD = r"[^\x00-\x7f]|[-%)]$|[0-9.][dD]"
_PLAIN = (
    pl.first().str.normalize("NFKC").str.replace_all("[−–]", "-").str.replace(r" ?%$", "")
    .str.replace(r"^\(([0-9.,][0-9., '’]*)\)$", "-$1").str.replace(r"^([0-9.,][0-9., '’]*)-$", "-$1")
    .str.replace(r"^([-+0-9.,]*[0-9.])[dD]([-+]?[0-9]+)$", "${1}e$2")
)  # fmt: skip


class Growing:
    """An array that is appended to. Pages that were never written cost no memory."""

    def __init__(self, dtype: type) -> None:
        self.array: Array = np.empty(0, dtype)
        self.size = 0

    def append(self, values: Array, expected: int) -> None:
        """`expected` is a guess at the final size."""
        end = self.size + len(values)
        if end > len(self.array):
            larger = np.empty(max(expected, end + end // 2), self.array.dtype)
            larger[: self.size] = self.array[: self.size]
            self.array = larger
        self.array[self.size : end], self.size = values, end

    @property
    def values(self) -> Array:
        """Says what has been appended."""
        return self.array[: self.size]


def _without_units(cells: pl.Series) -> tuple[pl.Series, pl.Series | None]:
    """Returns the cells less any unit that follows a number; and those units, if there are any."""
    cells = cells.str.strip_chars()
    if not cells.head(50).str.contains(_ENDS_IN_UNIT).any():
        return cells, None
    return cells.str.replace(_ENDS_IN_UNIT, "$1"), cells.str.extract(_ENDS_IN_UNIT, 2)


def _factor(unit: str, usual: str) -> float | None:
    """Gives the factor from one unit to another, such as from kW to W; None if they measure different things."""
    if unit == usual:
        return 1.0
    one, other = re.fullmatch(PREFIXED, unit), re.fullmatch(PREFIXED, usual)
    return PREFIXES[one[1]] / PREFIXES[other[1]] if one and other and one[2] == other[2] else None


def tidy(cells: pl.Series) -> pl.Series:
    """Leaves signs in front and plain characters, but the marks as they are."""
    cells = _without_units(cells)[0]
    return cells.to_frame().select(_PLAIN).to_series() if cells.str.contains(_ODD).any() else cells


def decimal_mark(cells: pl.Series) -> str | None:
    """Returns the mark that most of the tidied cells show beyond doubt, if any does."""
    if not cells.str.contains("[.,]").any():
        return None
    clear = cells.filter(~cells.str.contains(_EITHER))
    votes = {
        mark: int(
            clear.str.contains(
                rf"^[-+]?[0-9{other} '’]*[{mark}][0-9]+([eE][-+]?[0-9]+)?$"
                rf"|^[-+]?[0-9]{{1,3}}([{other}][0-9]{{3}}){{2,}}$"
            ).sum()
        )
        for mark, other in (".,", ",.")
    }
    return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None


def to_numbers(cells: pl.Series, mark: str) -> pl.Series:
    """Parses tidied cells, with null where one is no number with this decimal mark."""
    separators = ("," if mark == "." else ".") + " '’"
    if cells.str.contains(f"[{separators}]").any():
        grouped = cells.str.contains(_GROUPED.format(separators, mark))
        cells = cells.str.replace_all(f"[{separators}]", "").zip_with(
            grouped, cells.str.replace_all(f"[{separators}]", "?")
        )
    return (cells if mark == "." else cells.str.replace(",", ".", literal=True)).cast(pl.Float64, strict=False)


class NumberColumn:
    """Gathers a column that is not times. Whether it is numbers or text is known only at the end."""

    def __init__(self, mark: str | None, gaps: tuple[str, ...], keeps_words: bool = False) -> None:
        self.mark, self.gaps = mark, [*GAPS, *gaps]
        self.numbers = self.words = 0
        self._values = Growing(np.float64)
        self._first_word: tuple[int, str] | None = None
        self._refusal: str | None = None
        self._guessed: str | None = None
        self._unit = ""
        self._labels: list[str] = []
        self._codes = Growing(np.int16) if keeps_words else None

    def add_numbers(self, numbers: pl.Series, expected: int) -> None:
        """Appends cells that are numbers already."""
        self.numbers += len(numbers) - numbers.null_count()
        self._values.append(numbers.to_numpy(), expected)

    def add_cells(self, cells: pl.Series, lines: Array, usual_mark: str | None, delimiter: str, expected: int) -> None:
        """`usual_mark` is that of the file's other columns."""
        if self._codes:
            codes = label_codes(cells.str.strip_chars(), self._labels)
            self._codes = None if codes is None else self._codes
            if self._codes:
                self._codes.append(codes, expected)
        tidied = tidy(cells)
        mark = self.mark or usual_mark or self._guess_mark(tidied, lines, delimiter)
        if self._guessed not in (None, mark):
            self._refuse(lines[0], "numbers above that were read with the other mark")
        numbers = to_numbers(tidied, mark)
        if (units := _without_units(cells)[1]) is not None:
            self._unit = self._unit or units.drop_nulls()[0]
            factors = {unit: _factor(unit, self._unit) for unit in units.drop_nulls().unique()}
            numbers *= units.fill_null(self._unit).replace_strict(factors | {self._unit: 1.0}, return_dtype=pl.Float64)
        if numbers.null_count():
            words = (numbers.is_null() & ~cells.str.strip_chars(" \t\n,;").is_in(self.gaps)).fill_null(False)
            self.words += int(words.sum())
            if self._first_word is None and words.any():
                index = int(words.arg_true()[0])
                self._first_word = int(lines[index]), cells[index]
        self.add_numbers(numbers.fill_nan(None), expected)

    def _guess_mark(self, cells: pl.Series, lines: Array, delimiter: str) -> str:
        """Returns the decimal mark, where no cell has shown it beyond doubt."""
        either = cells.str.contains(_EITHER).fill_null(False)
        if not either.any():
            return self._guessed or "."
        index = int(either.arg_true()[0])
        mark, among_whole = "," if "," in cells[index] else ".", cells.str.contains(r"^[-+]?[0-9]+$").any()
        # With the mark in every cell, the wrong reading would only scale the column.
        if (among_whole and (mark, delimiter) != (".", ",")) or (mark == "," and delimiter != ";"):
            self._refuse(lines[index], f"{cells[index]!r}, whose mark may part decimals or thousands")
        self._guessed = self._guessed or mark
        return mark

    def _refuse(self, line: int, what: str) -> None:
        """Notes that the column is ambiguous. It is an error only if the column is used."""
        self._refusal = (
            self._refusal
            or f"has on line {line:,} {what}: say which is the decimal mark with --decimal . or --decimal ,"
        )

    def finish(self, name: str | None) -> Column:
        """Returns the column, as numbers or as text by the majority."""
        column = Column(name, "number", self._values.values, refusal=self._refusal, unit=self._unit)
        if self.numbers == 0:
            labels = Labels(self._labels, self._codes.values) if self._codes and self.words else None
            return Column(name, "text" if self.words else "empty", column.values, labels=labels)
        if self._first_word:
            line, word = self._first_word
            others = f" (and {self.words - 1:,} more such cells)" if self.words > 1 else ""
            column.warning = (
                f"has {listed([word])} on line {line:,}{others}, which is no number and was read as a gap: "
                "correct it, or accept it with --missing."
            )
            column.kind = "text" if self.words > self.numbers else "number"
        return column
