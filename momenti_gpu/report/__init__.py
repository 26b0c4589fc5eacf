"""Tables, pictures, pages and files, for any kind of result. presenter.py says what a result must tell."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from momenti_gpu.system.extras import require
from momenti_gpu.system.storage import check_writable, write_atomically

from .notebook import html_display, remember
from .presenter import Presenter, searched_recordings
from .rows import to_csv, to_frame
from .stored import json_text

__all__ = ["check_output", "draw", "html_display", "plain_text", "remember", "searched_recordings", "to_frame", "write"]

PICTURES = (".png", ".svg", ".pdf")
FORMATS = (".json", ".csv", ".html", *PICTURES)


def check_output(path: Path, force: bool, formats: Sequence[str] = FORMATS) -> None:
    """Everything that can be known before a search starts."""
    suffix = path.suffix.lower()
    if suffix not in formats:
        raise ValueError(f"{path} names no format that can be written: end it in one of {', '.join(formats)}.")
    check_writable(path, force)
    if suffix in PICTURES:
        require("matplotlib", "plot", f"Writing {suffix}")
    if suffix == ".html":
        from .page import bokeh_scripts

        require("jinja2", "plot", "Writing .html")
        bokeh_scripts()


def plain_text(presenter: Presenter) -> str:
    """As the command prints it."""
    from . import plain

    return plain.plain_text(presenter)


def draw(presenter: Presenter, series: Any) -> Any:
    """A Matplotlib figure."""
    from .figure import draw_result

    return draw_result(presenter, series)


def write(presenter: Presenter, path: str | os.PathLike[str], series: Any, force: bool) -> None:
    """In the format that the path's extension names."""
    path = Path(path)
    check_output(path, force)
    suffix = path.suffix.lower()
    if suffix == ".json":
        content = json_text(presenter.stored()).encode()
    elif suffix == ".csv":
        content = to_csv(presenter).encode("utf-8-sig")  # the mark tells Excel the encoding
    elif series is None:
        raise ValueError(f"A {suffix} file shows the signals, which a result does not keep: pass series=.")
    elif suffix == ".html":
        from .page import to_html

        content = to_html(presenter, series).encode()
    else:
        content = draw(presenter, series).to_bytes(suffix[1:])
    write_atomically(path, content, force)
