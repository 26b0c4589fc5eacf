"""One row for each motif: as a frame, as CSV, and as a notebook's table."""

import csv
import io
from html import escape
from importlib.util import find_spec
from typing import Any

from ..result import Result
from ..terminal import printable
from . import words
from .stored import time_to_json

_PLAIN = (
    "distance",
    "dims",
    "dim_names",
    "dim_distances",
    "window",
    "correlation",
    "typical_distance",
    "contrast",
)


def _columns(result: Result) -> dict[str, list[Any]]:
    def each(name: str) -> list[Any]:
        return [getattr(motif, name) for motif in result.motifs]

    columns = {"n_dims": each("n_dims"), "rank": each("rank")}
    for name in ("start", "recording", "time"):
        for side, letter in enumerate("ab"):
            columns[f"{name}_{letter}"] = [pair and pair[side] for pair in each(f"{name}s")]
    columns |= {name: each(name) for name in (*_PLAIN, "confirmed", "miss_probability")}
    if result.occurrences is not None:
        columns["occurrences"] = [len(found) for found in result.occurrences]
        columns["radius"] = [found.radius for found in result.occurrences]
    return columns


def to_frame(result: Result) -> Any:
    if find_spec("pandas"):
        import pandas

        return pandas.DataFrame(_columns(result))
    import polars

    return polars.DataFrame(_columns(result), strict=False)


def _inert(name: str) -> str:
    """A spreadsheet runs a cell that begins with one of these, and some split cells at a semicolon."""
    pieces = printable(name).split(";")
    return ";".join("'" + piece if piece.lstrip(' "').startswith(tuple("=+-@")) else piece for piece in pieces)


def to_csv(result: Result) -> str:
    columns = _columns(result)
    columns["dim_names"] = [names and " | ".join(map(_inert, names)) for names in columns["dim_names"]]
    for name in ("dims", "dim_distances"):
        columns[name] = [" | ".join(map(str, items)) for items in columns[name]]
    for name in ("time_a", "time_b"):
        columns[name] = [time_to_json(time) for time in columns[name]]
    text = io.StringIO()
    csv.writer(text).writerows([list(columns), *zip(*columns.values(), strict=True)])
    return text.getvalue()


def html_table(result: Result) -> str:
    def cells(tag: str, texts: Any) -> str:
        return "".join(f"<{tag}>{escape(printable(text))}</{tag}>" for text in texts)

    table = words.table(result)
    rows = "".join(f"<tr>{cells('td', row)}</tr>" for row in zip(*table.values(), strict=True))
    sentences = [words.verdict(result), *filter(None, [words.supported_dims(result)]), *result.warnings]
    # These classes keep a notebook from typesetting a name that has dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><table><thead><tr>{cells("th", table)}</tr></thead>'
        f"<tbody>{rows}</tbody></table>{cells('p', sentences)}</div>"
    )
