"""What is shown to a person at a terminal or in a notebook."""

import shutil
import sys
import textwrap
import unicodedata
from datetime import datetime, timedelta
from typing import Any


def in_notebook() -> bool:
    """Says whether this is a notebook's kernel."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def is_interactive() -> bool:
    """Says whether somebody is watching: on a terminal, or in a notebook."""
    return in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


def printable(text: str) -> str:
    """Control characters, and those that reverse the direction of text, are spelled out."""
    return "".join(
        ascii(character)[1:-1]
        if unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") or character in _DIRECTIONAL
        else character
        for character in text
    )


_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_DIRECTIONAL = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069\ufffe\uffff"


def terminal_width() -> int:
    """Returns 80 where there is no terminal."""
    return max(40, shutil.get_terminal_size((80, 24)).columns)


def sentences(text: str) -> list[str]:
    """Wraps text into lines that fit the terminal. An indent is kept, and no word is broken."""
    indent = " " * (len(text) - len(text.lstrip(" ")))
    wrapper = textwrap.TextWrapper(terminal_width(), "", indent, break_long_words=False, break_on_hyphens=False)
    return wrapper.wrap(printable(text)) or [""]


def duration_text(seconds: float) -> str:
    """Writes a duration in the largest unit that fits. Up to 2 hours, minutes are plainer than a fraction."""
    if 3600 < round(seconds) < 7200:
        return f"{seconds / 60:.4g} min"
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60), ("s", 1), ("ms", 1e-3)):
        if seconds >= size * (0.9995 if unit != "ms" else 1):
            return f"{seconds / size:.4g} {unit}"
    return f"{seconds * 1e6:.4g} us"


def time_text(time: Any) -> str:
    """Returns a row's time as a person would write it, to a millisecond; empty where it has none."""
    if time is None:
        return ""
    if hasattr(time, "dtype") and time.dtype.kind in "Mm":
        time = time.astype(f"{time.dtype.kind}8[us]").item()
    if isinstance(time, datetime):
        seconds = f":{time.second + time.microsecond // 1000 / 1000:06.3f}".rstrip("0").rstrip(".")
        clock = f"{time:%H:%M}{seconds if seconds != ':00' else ''} {time.tzname() or ''}".rstrip()
        return f"{time.day} {_MONTHS[time.month - 1]} {time.year} {clock}"
    if not isinstance(time, timedelta | float):  # Python's own type cannot hold its year.
        return str(time)
    elapsed = time.total_seconds() if isinstance(time, timedelta) else time
    if 0 < abs(elapsed) < 0.1:
        return "-" * (elapsed < 0) + duration_text(abs(elapsed))
    minutes, rest = divmod(round(abs(elapsed), 3), 60)
    seconds, (hours, minutes) = f"{rest:06.3f}".rstrip("0").rstrip("."), divmod(int(minutes), 60)
    days = f"{hours // 24:,} d {hours % 24}" if hours >= 48 else str(hours)
    text = f"{days}:{minutes:02}:{seconds}" if hours else f"{minutes}:{seconds}" if minutes else f"{rest:g} s"
    return "-" * (elapsed < 0) + text


def exact_time_text(time: Any) -> str:
    """Writes the same with all its digits, for programs."""
    if isinstance(time, float):
        return f"{time:,.6f}".rstrip("0").rstrip(".") + " s"
    return "" if time is None else str(time)
