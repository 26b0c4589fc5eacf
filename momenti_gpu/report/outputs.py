"""Which files a result can be written to."""

from collections.abc import Sequence
from pathlib import Path

from momenti_gpu.system.extras import require
from momenti_gpu.system.storage import check_writable

PICTURES = (".png", ".svg", ".pdf")
FORMATS = (".json", ".csv", ".tsv", ".html", *PICTURES)
TABLE_FORMATS = (*FORMATS, ".parquet")


def check_output(path: Path, force: bool, formats: Sequence[str] = FORMATS) -> None:
    """Refuses a file that could not be written, as far as that can be known before a search starts."""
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
