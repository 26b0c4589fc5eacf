"""A result's places in seconds, as BIDS and MNE hold them."""

import csv
import io
from typing import Any

from momenti_gpu.system.advice import either
from momenti_gpu.system.extras import require

from .parts import Presentable, sources_of
from .rows import cell_text, in_order_of_time


def annotation_columns(result: Presentable) -> dict[str, list[Any]]:
    """Gives `onset`, `duration` and `trial_type`, and then the table's own columns. Time 0 is a file's start."""
    places, sources = in_order_of_time(result._annotated()), sources_of(result)
    owners = [sources[recording] for recording in places["recording"]] if sources else [{}] * len(places["start"])
    if not all(source.get("step") for source in owners):
        raise ValueError(
            f"Annotations are in seconds, but the result has no times: search again with {either('rate=', '--rate')}."
        )
    spans = list(zip(owners, places["start"], places["end"], strict=True))
    columns = {
        "onset": [round(own["first_second"] + start * own["step"], 9) for own, start, _ in spans],
        "duration": [round((end - start) * own["step"], 9) for own, start, end in spans],
        "trial_type": places.pop("trial_type"),
    }
    if len(sources) > 1 and all(source["name"] for source in sources):
        columns["file"] = [own["name"] for own in owners]
    return columns | {name: cells for name, cells in places.items() if name not in columns}


def to_tsv(result: Presentable) -> str:
    """Writes a BIDS events table."""
    columns, text = annotation_columns(result), io.StringIO()
    rows = [columns, *zip(*columns.values(), strict=True)]
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        [cell_text(cell) or "n/a" for cell in row] for row in rows
    )
    return text.getvalue()


def to_mne(result: Presentable, recording: int) -> Any:
    """Gives those of one recording."""
    if recording not in range(count := len(result.searched.get("rows", ()))):
        raise ValueError(f"recording is {recording!r}, but {count:,} were searched: give its number, from 0.")
    columns = annotation_columns(result)
    rows = [row for row, own in enumerate(columns["recording"]) if own == recording]
    lists = ([columns[name][row] for row in rows] for name in ("onset", "duration", "trial_type"))
    return require("mne", "mne", "Making annotations").Annotations(*lists)
