"""Reads the lines of a stream one by one: delimited text, or one JSON object to a line."""

import csv
import json
import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np

from momenti_gpu.problem.series import JUMP, Series, listed

from .meaning.clocks import epoch_unit

MOST_MISSING = 100_000  # A longer pause becomes only so many rows of gaps.
GAPS = ("", "na", "n/a", "nan", "null", "none", "-", "?")
_TIME_NAME = re.compile(r"(?i)(date_?)?time(_?stamp)?|ts?|date")
_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


class Lines:
    """`known` is what it has learnt of the stream, as JSON. A later one can go on from it."""

    def __init__(self, known: dict[str, Any], reading: dict[str, Any], warn: Callable[[str], None]) -> None:
        """At first `known` has the `names`, `dims` and `step` of what is normal, each of which may be None."""
        self.known: dict[str, Any] = {"line": 0, "header": None, "delimiter": None, "last": None, "clock": None} | known
        self.reading, self.warn = reading, warn
        self.missing = {str(code).lower() for code in (*GAPS, *(reading["missing"] or ()))}

    def begin_file(self) -> None:
        """The next line may be a header."""
        self.known["line"] = 0

    def rows(self, lines: Sequence[bytes]) -> Series:
        """Gives their rows. A time that is missing, and a bad line where there are no times, each become a gap."""
        known, rows, times = self.known, [], []
        for line in lines:
            known["line"] += 1
            text = line.decode(self.reading["encoding"] or "utf-8", "replace").lstrip("\ufeff").strip("\r\n ")
            if not text or text.startswith("#") or known["line"] <= self.reading["skip_lines"]:
                continue
            try:
                if not (row := self._row(text)):
                    continue
            except (ValueError, csv.Error, RecursionError) as error:
                if isinstance(error, Unusable):
                    raise
                self.warn(f"Line {known['line']:,} is left out, as {error}: {listed([text])}")
                if known["clock"] or not known["dims"]:
                    continue
                row = [math.nan] * known["dims"], math.nan
            values, time = row
            if known["last"] is not None and time > known["last"]:
                known["step"] = known["step"] or time - known["last"]
                steps = (time - known["last"]) / known["step"]
                lost = min(round(steps) - 1, MOST_MISSING) * (steps > JUMP)
                rows += [[math.nan] * len(values)] * lost
                times += [math.nan] * lost
            known["last"] = time if time == time else known["last"]
            rows.append(values)
            times.append(time)
        return self._series(np.array(rows, float).reshape(len(rows), known["dims"] or 0), np.array(times))

    def _series(self, values: Any, seconds: Any) -> Series:
        """Puts rows and their times together."""
        names, clock = self.known["names"] and tuple(self.known["names"]), self.known["clock"]
        if clock in (None, "seconds"):
            return Series(values, names, seconds if clock else None)
        times = np.where(
            np.isnan(seconds), np.datetime64("NaT"), np.rint(np.nan_to_num(seconds) * 1e6).astype("M8[us]")
        )
        return Series(values, names, times, UTC if clock == "zoned" else None)

    def _row(self, text: str) -> tuple[list[float], float] | None:
        """Gives one line's values and its time in seconds, or None for a header."""
        known = self.known
        if text.startswith("{"):
            try:
                cells = {
                    name: "" if cell is None else str(cell + 0 if isinstance(cell, bool) else cell)
                    for name, cell in json.loads(text).items()
                }
            except ValueError:
                raise ValueError("it is not JSON") from None
        else:
            delimiter = {"tab": "\t", "space": " "}.get(given := self.reading["delimiter"], given)
            delimiter = known["delimiter"] or delimiter or next((mark for mark in "\t;,|" if mark in text), " ")
            parts = (
                text.split()
                if delimiter == " "
                else [part.strip() for part in next(csv.reader([text], delimiter=delimiter))]
            )
            known["delimiter"] = delimiter if len(parts) > 1 else known["delimiter"]
            if parts == known["header"] or self._is_header(parts):
                known["header"] = parts
                return None
            names = known["header"] or [*map(str, range(len(parts)))]
            if len(parts) != len(names):
                raise ValueError(f"it has {len(parts)} cells and not {len(names)}")
            cells = dict(zip(names, parts, strict=True))
        is_named = text.startswith("{") or bool(known["header"])
        clock = self._clock(cells)
        time = self._seconds(cells.pop(clock)) if clock else math.nan
        return self._values(cells, is_named), time

    def _is_header(self, parts: list[str]) -> bool:
        """Says whether a line near the top of a file holds the names."""
        known, wanted = self.known, {name.casefold() for name in self.known["names"] or ()}
        if self.reading["header"] is False:
            return False
        if wanted and wanted <= {part.casefold() for part in parts}:
            return True
        is_first = known["line"] == 1 + self.reading["skip_lines"] or not (known["header"] or known.get("has_rows"))
        return is_first and all(part and not re.match(r"[-+]?\.?\d|nan$", part.lower()) for part in parts[1:] or parts)

    def _clock(self, cells: dict[str, str]) -> str | None:
        """Gives the name of the cell that holds the time, if one does."""
        given, signals = self.reading["time"], [name.casefold() for name in self.known["names"] or ()]
        if given:
            return given[0] if given[0] in cells else None
        others = (name for name in cells if name.casefold() not in signals)
        return next(
            (name for name in others if _TIME_NAME.fullmatch(name) or re.match(r"\d{4}-\d\d-\d\d", cells[name])), None
        )

    def _seconds(self, cell: str) -> float:
        """Reads a moment in ISO 8601, a time since 1970, or seconds."""
        with suppress(ValueError):
            if math.isfinite(number := float(cell)):
                unit = epoch_unit(number)
                self.known["clock"] = "zoned" if unit else "seconds"
                return number / _PER_SECOND[unit or self.reading["time_unit"] or "s"]
        try:
            moment = datetime.fromisoformat(cell)
        except ValueError:
            if not self.known.get("has_rows"):
                raise Unusable(f"The time {cell!r} is not in ISO 8601: convert it, or pass --time none.") from None
            raise ValueError("its time cannot be read") from None
        self.known["clock"] = "zoned" if moment.tzinfo else "plain"
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()

    def _values(self, cells: dict[str, str], is_named: bool) -> list[float]:
        """Picks the signals: by name where both sides have names, and else all numbers in their order."""
        known, chosen = self.known, self.reading["columns"]
        if not (is_named and known["names"]):
            left_out = self.reading["exclude"] or ()
            names = [name for name in chosen or cells if name in cells and name not in left_out]
            names = names if len(names) == known["dims"] else [name for name in names if self._is_number(cells[name])]
            if len(names) != (known["dims"] or max(1, len(names))):
                raise ValueError(f"it has {len(names)} numbers and not {known['dims'] or 'any'}")
            known["names"] = known["names"] or (names if is_named and not known["dims"] else None)
            own = [cells[name] for name in names]
        else:
            folded = {name.casefold(): cell for name, cell in cells.items()}
            absent = [name for name in known["names"] if name.casefold() not in folded]
            if absent and known["header"]:
                raise Unusable(
                    f"The stream lacks the columns {listed(absent)}: rename its own, or choose with --columns."
                )
            if len(absent) == len(known["names"]):
                raise ValueError(f"it has none of {listed(absent)}")
            own = [folded.get(name.casefold(), "") for name in known["names"]]
        if not all(map(self._is_number, own)):
            raise ValueError("a cell is no number")
        known["dims"], known["has_rows"] = len(own), True
        return [*map(self._number, own)]

    def _number(self, cell: str) -> float:
        """Reads one cell. A value too large to square is a mark for a gap."""
        if cell.lower() in self.missing:
            return math.nan
        number = float(cell.replace(",", ".") if self.known["delimiter"] != "," else cell)
        return number if abs(number) < 1e150 and f"{number:g}" not in self.missing else math.nan

    def _is_number(self, cell: str) -> bool:
        """Says whether a cell can be read."""
        try:
            self._number(cell)
        except ValueError:
            return False
        return True


class Unusable(ValueError):
    """No later line could be read either."""
