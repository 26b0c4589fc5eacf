"""Writes a result in the format that a path's extension names."""

import os
from pathlib import Path
from typing import Any

from ..extras import require
from ..result import Result
from ..storage import check_writable, write_atomically

PICTURES = (".png", ".svg", ".pdf")
FORMATS = (".json", ".csv", ".html", *PICTURES)


def check_output(path: Path, force: bool) -> None:
    """Everything that can be known before a search starts."""
    suffix = path.suffix.lower()
    if suffix not in FORMATS:
        raise ValueError(f"{path} names no format that can be written: end it in one of {', '.join(FORMATS)}.")
    check_writable(path, force)
    if suffix in (".html", *PICTURES):
        require("matplotlib", "plot", f"Writing {suffix}")
    if suffix == ".html":
        require("jinja2", "plot", "Writing .html")


def write_result(result: Result, path: str | os.PathLike[str], series: Any, force: bool) -> None:
    path = Path(path)
    check_output(path, force)
    suffix = path.suffix.lower()
    if suffix == ".json":
        from .stored import to_json

        content = to_json(result).encode()
    elif suffix == ".csv":
        from .rows import to_csv

        content = to_csv(result).encode("utf-8-sig")  # the mark tells Excel the encoding
    elif series is None:
        raise ValueError(f"A {suffix} file shows the signals, which a result does not keep: pass series=.")
    elif suffix == ".html":
        from .page import to_html

        content = to_html(result, series).encode()
    else:
        from .figure import draw_result

        content = draw_result(result, series).to_bytes(suffix[1:])
    write_atomically(path, content, force)
