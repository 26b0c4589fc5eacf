"""Small pieces of wording that every kind of result shares."""

import math
from collections.abc import Sequence
from typing import Any

from momenti_gpu.problem.series import Time
from momenti_gpu.system.terminal import duration_text, printable, time_text

from .stats import Stats


def plural(count: int, thing: str) -> str:
    """Gives a phrase such as "1 row" or "2,000 rows"."""
    return f"{count:,} {thing}{'s' * (count != 1)}"


def figure_text(value: float | None, layout: str) -> str:
    """Returns a number for a table; empty where it is unknown."""
    return "" if value is None or not math.isfinite(value) else format(value, layout)


def dim_labels(dims: Sequence[int], names: Sequence[str] | None) -> list[str]:
    """Returns their names where they have some, and else their numbers."""
    return [printable(name) for name in names] if names else [str(dim) for dim in dims]


def place_text(searched: dict[str, Any], recording: int, start: int, time: Time | None) -> str:
    """Returns a start, with its recording where there are several and its time where there is one."""
    which = f"#{recording} " if len(searched["rows"]) > 1 else ""
    return f"{which}{start}{'' if time is None else f' ({time_text(time)})'}"


def rows_text(searched: dict[str, Any]) -> str:
    """Says how much was searched."""
    rows = searched["rows"]
    return f"{plural(sum(rows), 'row')}{f' in {len(rows):,} recordings' * (len(rows) > 1)}"


def filled_text(searched: dict[str, Any]) -> str:
    """Says how many values are not the file's own, if any."""
    count = sum(each["filled"] for each in searched.get("readings", ()))
    return f"{plural(count, 'value')} in gaps had been filled in." * bool(count)


def windows_text(searched: dict[str, Any], window: int) -> str:
    """Says the same as a sentence, with the dimensions and the window."""
    return f"{rows_text(searched)} of {plural(searched['dims'], 'dimension')}, windows of {window:,}."


def time_taken_text(stats: Stats | None) -> str:
    """Says how long a search took, and where it ran."""
    return f"It took {stats.seconds:.2f} s on the {stats.backend} backend." if stats else ""


def span_text(low: int, high: int) -> str:
    """Gives a phrase such as "2" or "2 to 4"."""
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


def names_text(names: Sequence[str], most: int = 4) -> str:
    """Gives a phrase such as "flow, level and valve". A bare number is called a signal."""
    listed = [*names[:most], *[f"{len(names) - most:,} more"] * (len(names) > most)]
    kind = f"signal{'s' * (len(names) > 1)} " * all(name.isdecimal() for name in names)
    return kind + " and ".join(filter(None, [", ".join(listed[:-1]), listed[-1]]))


def length_text(window: int, step: float | None) -> str:
    """Gives a length in rows, and as a duration where there are times."""
    rows = plural(window, "row")
    return rows if step is None else f"{duration_text(window * step)} ({rows})"


def moment_text(searched: dict[str, Any], place: tuple[int, int, Time | None]) -> str:
    """Says where a window starts, within a sentence: its time, or else its row."""
    recording, start, time = place
    return (time_text(time) or f"row {start:,}") + f" of #{recording}" * (len(searched["rows"]) > 1)
