"""One HTML page to explore, which holds all that it needs. explorer.js draws it, from the data that this packs."""

import base64
import hashlib
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from momenti_gpu.problem.arrays import as_compared
from momenti_gpu.report.parts import Finding, Presentable, shown_recordings, sources_of
from momenti_gpu.report.timeline import marks_of, tallies, ticks
from momenti_gpu.report.words import filled_text
from momenti_gpu.system.advice import without_advice
from momenti_gpu.system.extras import require
from momenti_gpu.system.terminal import printable
from momenti_gpu.system.version import __version__

from .contents import pack

MOST_FINDINGS = 20
MOST_ROWS = 200  # The table shows no more.
SKETCH_POINTS, SKETCH_DIMS = 160, 3
SCRIPTS = ("data.js", "axis.js", "signals.js", "overlay.js", "explorer.js")
TERMS = {
    "signal, dimension": "One column of the data.",
    "window": "A stretch of consecutive rows. Its start is its first row, counted from 0 within its recording.",
    "normalised": "Shifted and scaled to a mean of 0 and a deviation of 1, so that only the shape is left.",
    "distance": "How unlike two windows are: 0 for the same shape. It is summed over the signals that take part.",
}


def bokeh_scripts() -> list[Path]:
    """Finds them in Bokeh's wheel. Nothing of its Python side is needed, so it is not imported."""
    spec = find_spec("bokeh") or require("bokeh", "plot", "Writing .html").__spec__
    folder = Path(spec.origin or "").parent / "server" / "static" / "js"
    return [folder / "bokeh.min.js", folder / "bokeh-api.min.js"]


def _sketch(finding: Finding) -> list[str]:
    """Gives the points of a small picture of its shape, for its first few dimensions, in a box of 100 by 40."""
    shape = next(iter(finding.lines.values()))[:: -(-finding.window // SKETCH_POINTS), :SKETCH_DIMS]
    lanes = np.nan_to_num(as_compared(shape.T, True))
    lanes = (lanes - lanes.min(axis=1, keepdims=True)) / np.maximum(np.ptp(lanes, axis=1, keepdims=True), 1e-9)
    across = np.linspace(0, 100, lanes.shape[1])
    return [
        " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(across, (lane + 0.92 - 0.84 * own) * 40 / len(lanes), strict=True))
        for lane, own in enumerate(lanes)
    ]


def _arguments(arguments: dict[str, Any]) -> dict[str, Any]:
    """Keeps the arguments that say something."""
    floors = arguments.get("min_std")
    return {name: value for name, value in arguments.items() if name not in ("tuning", "patterns")} | (
        {"min_std": 0} if isinstance(floors, list) and not any(floors) else {}
    )


def _origin(result: Presentable) -> str:
    """Says how the first file was read, where that was not simply whole."""
    [source] = sources_of(result)[:1]
    options = "; ".join(f"{name} = {value}" for name, value in source["options"].items())
    start = f"Row 0 here is row {source['first_row']:,} of the file. " * bool(source["first_row"])
    return start + f"Read with {options}." * bool(options)


def to_html(result: Presentable, series: Any, title: str | None = None, note: str | None = None) -> str:
    """Returns the whole page."""
    jinja2, here = require("jinja2", "plot", "Writing .html"), Path(__file__).parent
    recordings, text, timeline = shown_recordings(result, series), result._text(), result._timeline()
    findings = result._findings(recordings, MOST_FINDINGS, with_matches=True) if recordings else []
    scripts = [path.read_text("utf-8").replace("</script", r"<\/script") for path in bokeh_scripts()]
    scripts.append("\n".join(['"use strict";', *((here / name).read_text("utf-8") for name in SCRIPTS)]))
    scripts *= bool(recordings)
    digests = [base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in scripts]
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, finalize=lambda value: printable(value) if type(value) is str else value
    )
    trusted = require("markupsafe", "plot", "Writing .html").Markup
    return environment.from_string((here / "page.html").read_text("utf-8")).render(
        result=result,
        text=text,
        title=title,
        subject=text.title or f"{text.noun.capitalize()}s",
        note=note,
        verdict=" ".join(filter(None, map(without_advice, (text.verdict, *text.notes)))),
        warnings=[*filter(None, map(without_advice, result.warnings))],
        filled=filled_text(result.searched),
        origin=_origin(result),
        # The page is for sending on, so it names files and not the folders that they lie in.
        sources=[source["name"] for source in sources_of(result) if source["name"]],
        findings=[(finding, _sketch(finding)) for finding in findings],
        rows=list(zip(*text.table.values(), strict=True)),
        most_rows=MOST_ROWS,
        terms=TERMS | text.terms,
        arguments=_arguments(result.arguments),
        style=trusted((here / "page.css").read_text("utf-8")),
        scripts=[*map(trusted, scripts)],
        digests=digests,
        data=recordings and trusted(base64.b64encode(pack(result, recordings, findings)).decode()),
        timeline=timeline
        and {
            "lanes": [*zip(timeline.lanes.items(), marks_of(timeline), strict=True)],
            "ticks": ticks(timeline),
            "tallies": tallies(timeline),
        },
        version=__version__,
    )
