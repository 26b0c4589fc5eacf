"""A result in rows: as a frame, as CSV, and as a notebook's table."""

import csv
import io
from html import escape
from importlib.util import find_spec
from typing import Any

from momenti_gpu.system.terminal import printable

from .presenter import Presenter
from .stored import time_to_json


def to_frame(presenter: Presenter) -> Any:
    """A pandas DataFrame, or a Polars one where pandas is not installed."""
    if find_spec("pandas"):
        import pandas

        return pandas.DataFrame(presenter.columns())
    import polars

    return polars.DataFrame(presenter.columns(), strict=False)


def _inert(name: str) -> str:
    """A spreadsheet runs a cell that begins with one of these, and some split cells at a semicolon."""
    pieces = printable(name).split(";")
    return ";".join("'" + piece if piece.lstrip(' "').startswith(tuple("=+-@")) else piece for piece in pieces)


def _cell(value: Any) -> Any:
    """As it is written in a CSV file."""
    if isinstance(value, tuple):
        return " | ".join(str(_cell(item)) for item in value)
    return _inert(value) if isinstance(value, str) else time_to_json(value)


def to_csv(presenter: Presenter) -> str:
    """With a row of headings."""
    columns, text = presenter.columns(), io.StringIO()
    csv.writer(text).writerows([list(columns), *(map(_cell, row) for row in zip(*columns.values(), strict=True))])
    return text.getvalue()


def html_table(presenter: Presenter) -> str:
    """The table, with the verdict and the warnings under it."""

    def cells(tag: str, texts: Any) -> str:
        return "".join(f"<{tag}>{escape(printable(text))}</{tag}>" for text in texts)

    text = presenter.text()
    rows = "".join(f"<tr>{cells('td', row)}</tr>" for row in zip(*text.table.values(), strict=True))
    sentences = [text.verdict, *text.notes, *presenter.result.warnings]
    # These classes keep a notebook from typesetting a name that has dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><table><thead><tr>{cells("th", text.table)}</tr></thead>'
        f"<tbody>{rows}</tbody></table>{cells('p', sentences)}</div>"
    )
