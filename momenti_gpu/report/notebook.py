"""How a result shows itself in a notebook: its table and, where its series is still known, its picture."""

import base64
import weakref
from html import escape
from importlib.util import find_spec
from typing import Any

from momenti_gpu.system.terminal import in_notebook, printable

from .parts import Presentable

MOST_ROWS = 60
_series: dict[int, Any] = {}  # They are listed by the id of a result.


def remember(result: Any, series: Any) -> None:
    """Keeps the series for as long as the result lives, but only in a notebook."""
    if in_notebook():
        _series[id(result)] = series
        weakref.finalize(result, _series.pop, id(result), None)


def _picture(result: Presentable) -> str:
    """Gives the picture as HTML, or nothing where none is to be had."""
    if id(result) not in _series or not find_spec("matplotlib"):
        return ""
    from .figure import draw_result

    try:
        content = draw_result(result, _series[id(result)]).to_bytes("png", 100)
    except ValueError:  # The caller has changed the series since.
        return ""
    address = "data:image/png;base64," + base64.b64encode(content).decode()
    return f'<img src="{address}" alt="The signals, with the findings marked" style="max-width: 100%">'


def html_display(result: Presentable) -> str:
    """Returns the table, with the verdict, the warnings and the picture under it."""

    def cells(tag: str, texts: Any) -> str:
        return "".join(f"<{tag}>{escape(printable(text))}</{tag}>" for text in texts)

    text = result._text()
    rows = [f"<tr>{cells('td', row)}</tr>" for row in zip(*text.table.values(), strict=True)]
    cut = [f"{len(rows) - MOST_ROWS:,} more rows are in to_frame()."] * (len(rows) > MOST_ROWS)
    sentences = [*cut, text.verdict, *text.notes, *result.warnings]
    # These classes keep a notebook from typesetting a name that has dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><table><thead><tr>{cells("th", text.table)}</tr></thead>'
        f"<tbody>{''.join(rows[:MOST_ROWS])}</tbody></table>{cells('p', sentences)}{_picture(result)}</div>"
    )
