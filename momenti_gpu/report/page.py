"""One self-contained HTML page."""

import base64
from pathlib import Path, PurePath
from typing import Any

import jinja2

from momenti_gpu import __version__
from momenti_gpu.system.terminal import printable, time_text

from . import figure
from .presenter import Presenter, searched_recordings

MOST_FINDINGS = 12
MOST_LISTED = 200


def _image(picture: figure.Picture) -> str:
    """As an address that holds the picture itself."""
    return "data:image/png;base64," + base64.b64encode(picture.to_bytes("png")).decode()


def to_html(presenter: Presenter, series: Any) -> str:
    """The whole page."""
    recordings, result, text = searched_recordings(presenter, series), presenter.result, presenter.text()
    findings = presenter.findings(recordings, MOST_FINDINGS, with_matches=True)
    images = [_image(figure.draw_matches(presenter, recordings, each, index)) for index, each in enumerate(findings)]
    environment = jinja2.Environment(
        autoescape=True,
        trim_blocks=True,
        finalize=lambda value: printable(value) if isinstance(value, str) and len(value) < 10**4 else value,
    )
    return environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8")).render(
        result=result,
        text=text,
        title=text.title or f"{text.noun.capitalize()}s",
        # The page is for sending on, so it names files and not the folders that they lie in.
        sources=[PurePath(source).name for source in result.searched["sources"] if source],
        time_text=time_text,
        rows=list(zip(*text.table.values(), strict=True)),
        overview=_image(figure.draw_overview(presenter, recordings, findings)),
        sections=list(zip(findings, images, strict=True)),
        most_listed=MOST_LISTED,
        version=__version__,
    )
