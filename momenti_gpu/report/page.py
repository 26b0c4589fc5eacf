"""One self-contained HTML page."""

import base64
from pathlib import Path, PurePath
from typing import Any

import jinja2

from .. import __version__
from ..analysis.occurrences import find_occurrences
from ..result import Result
from ..terminal import printable, time_text
from . import figure, words

MOST_MOTIFS = 12
MOST_LISTED = 200


def _image(picture: figure.Picture) -> str:
    return "data:image/png;base64," + base64.b64encode(picture.to_bytes("png")).decode()


def to_html(result: Result, series: Any) -> str:
    recordings, motifs = (
        figure.searched_recordings(result, series),
        figure.leading_motifs(result, MOST_MOTIFS),
    )
    sections = []
    for index, motif in enumerate(motifs):
        found = (
            result.occurrences[result.motifs.index(motif)]
            if result.occurrences
            else find_occurrences(recordings.parts, motif)
        )
        sections.append(
            {
                "name": figure.short_name(result, motif),
                "motif": motif,
                "dims": ", ".join(words.dim_labels(motif)),
                "found": found,
                "listed": found[:MOST_LISTED],
                "image": _image(figure.draw_occurrences(result, recordings, motif, found, figure.colour_of(index))),
            }
        )
    environment = jinja2.Environment(
        autoescape=True,
        trim_blocks=True,
        finalize=lambda value: printable(value) if isinstance(value, str) and len(value) < 10**4 else value,
    )
    table = words.table(result)
    return environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8")).render(
        result=result,
        # The page is for sending on, so it names files and not the folders that they lie in.
        sources=[PurePath(source).name for source in result.searched["sources"] if source],
        words=words,
        time_text=time_text,
        headings=list(table),
        rows=list(zip(*table.values(), strict=True)),
        overview=_image(figure.draw_overview(result, recordings, motifs)),
        sections=sections,
        version=__version__,
    )
