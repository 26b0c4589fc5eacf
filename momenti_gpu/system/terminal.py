"""What is shown to a person at a terminal or in a notebook."""

import sys
import unicodedata
from typing import Any


def is_interactive() -> bool:
    """Whether somebody is watching: on a terminal, or in a notebook."""
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


def printable(text: str) -> str:
    """Control characters, and those that reverse the direction of text, are spelled out."""
    return "".join(
        ascii(character)[1:-1]
        if unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") or character in _DIRECTIONAL
        else character
        for character in text
    )


_DIRECTIONAL = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069\ufffe\uffff"


def open_bar() -> Any:
    """A Rich progress display on standard error, with one task whose total is 1."""
    from rich import progress
    from rich.console import Console

    columns = progress.SpinnerColumn(), progress.BarColumn(12), progress.TextColumn("{task.description}")
    bar = progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    bar.add_task("", total=1)
    bar.start()
    return bar


def duration_text(seconds: float) -> str:
    """In the largest unit that fits."""
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60), ("s", 1), ("ms", 1e-3)):
        if seconds >= size * (0.9995 if unit != "ms" else 1):
            return f"{seconds / size:.4g} {unit}"
    return f"{seconds * 1e6:.4g} us"


def time_text(time: Any) -> str:
    """A row's time; empty where it has none."""
    if time is None:
        return ""
    if isinstance(time, float):
        return f"{time:,.6f}".rstrip("0").rstrip(".") + " s"
    return str(time)
