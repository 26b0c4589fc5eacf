"""Lays panels out as pictures. It uses no pyplot, so it needs no display and leaves no global state."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

from ..analysis.occurrences import Occurrences, motif_windows
from ..extras import require
from ..result import Motif, Result
from ..series import Recordings, gather
from . import panels
from .panels import COLOURS, MOST_OVERLAID, Mark

WIDTH = 10.0
LANE = 0.46
MOST_MOTIFS = 6
MOST_BEHIND = 40


class Picture(require("matplotlib.figure", "plot", "Plotting").Figure):  # type: ignore[misc]
    def to_bytes(self, format: str, dpi: int = 160) -> bytes:
        content = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
            self.savefig(content, format=format, dpi=dpi)
        return content.getvalue()

    def _repr_png_(self) -> bytes:
        return self.to_bytes("png", 100)


def _picture(height: float) -> Picture:
    return Picture(figsize=(WIDTH, height), layout="constrained", facecolor="white")


def searched_recordings(result: Result, series: Any) -> Recordings:
    recordings = gather(series)
    if [len(part) for part in recordings.parts] != result.searched["rows"] or recordings.dims != result.searched[
        "dims"
    ]:
        raise ValueError(
            f"This is not the series that was searched, which had {sum(result.searched['rows']):,} rows and "
            f"{result.searched['dims']} dimensions: pass that one."
        )
    return recordings


def leading_motifs(result: Result, most: int) -> list[Motif]:
    """When there are too many: the suggested d, and then the top ranks."""
    chosen = sorted(result.motifs, key=lambda motif: (motif.n_dims != result.suggested_n_dims, motif.rank))[:most]
    return sorted(chosen, key=lambda motif: (motif.n_dims, motif.rank))


def short_name(result: Result, motif: Motif) -> str:
    low, high = result.arguments["n_dims"]
    return str(motif.rank) if low == high else f"d{motif.n_dims}.{motif.rank}"


def colour_of(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def _marks(result: Result, recordings: Recordings, motifs: list[Motif]) -> tuple[list[int], list[Mark]]:
    offsets = panels.offsets_of(recordings)
    marks = [
        Mark(
            int(offsets[recording]) + start,
            motif.window,
            motif.dims,
            colour_of(index),
            short_name(result, motif),
        )
        for index, motif in enumerate(motifs)
        for recording, start in zip(motif.recordings, motif.starts, strict=True)
    ]
    return panels.lanes_for(recordings.dims, list(dict.fromkeys(dim for motif in motifs for dim in motif.dims))), marks


def _signals_height(lanes: Sequence[int]) -> float:
    return 0.8 + max(1.2, min(LANE * len(lanes), 5.6))


def _overlay_height(motifs: list[Motif]) -> float:
    return 1.2 + max(1.4, min(LANE * min(max(motif.n_dims for motif in motifs), MOST_OVERLAID), 4.0))


def draw_result(result: Result, series: Any) -> Picture:
    recordings, motifs = searched_recordings(result, series), leading_motifs(result, MOST_MOTIFS)
    lanes, marks = _marks(result, recordings, motifs)
    across = 2 if len(motifs) == 4 else 3
    rows = [list(enumerate(motifs))[low : low + across] for low in range(0, len(motifs), across)]
    heights = [_signals_height(lanes), *(_overlay_height([motif for _, motif in row]) for row in rows)]
    picture = _picture(sum(heights))
    top, *below = picture.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
    panels.draw_signals(top.subplots(), recordings, lanes, marks)
    for strip, row in zip(below, rows, strict=True):
        for axes, (index, motif) in zip(
            strip.subplots(1, len(rows[0]), squeeze=False)[0], [*row, (0, None), (0, None)], strict=False
        ):
            if motif is None:
                axes.set_visible(False)
            else:
                title = f"Motif {short_name(result, motif)}"
                panels.draw_overlay(axes, result, motif, motif_windows(recordings, motif), colour_of(index), title)
    if len(motifs) < len(result.motifs):
        picture.supxlabel(f"{len(motifs)} of the {len(result.motifs)} motifs are shown.", fontsize=8.5)
    return picture


def draw_overview(result: Result, recordings: Recordings, motifs: list[Motif]) -> Picture:
    lanes, marks = _marks(result, recordings, motifs)
    picture = _picture(_signals_height(lanes))
    panels.draw_signals(picture.subplots(), recordings, lanes, marks)
    return picture


def draw_occurrences(result: Result, recordings: Recordings, motif: Motif, found: Occurrences, colour: str) -> Picture:
    """The motif over its closest occurrences, beside where and how close all of them are."""
    picture = _picture(_overlay_height([motif]))
    left, right = picture.subplots(1, 2)
    behind = [
        recordings.window(item.recording, item.start, motif.window)[:, motif.dims] for item in found[:MOST_BEHIND]
    ]
    windows = [*motif_windows(recordings, motif), *behind]
    panels.draw_overlay(left, result, motif, windows, colour, f"Motif {short_name(result, motif)}")
    offsets = panels.offsets_of(recordings)
    rows = [offsets[item.recording] + item.start for item in found]
    right.scatter(rows, [item.distance for item in found], s=18 if len(found) < 200 else 4, color=colour, clip_on=False)
    for name, level, style in (("radius", found.radius, "--"), ("typical pair", motif.typical_distance, ":")):
        if level is not None and level < float("inf"):
            right.axhline(level, color=panels.INK, linewidth=0.8, linestyle=style)
            right.annotate(name, (1, level), (0, 2), ("axes fraction", "data"), "offset points", ha="right", fontsize=8)
    right.set(xlim=(0, offsets[-1]), ylim=(0, 1.08 * right.get_ylim()[1]))
    right.set_xlabel("row", fontsize=8, labelpad=2)
    right.set_ylabel("distance from the first window", fontsize=8)
    right.set_title(f"{len(found):,} occurrences", fontsize=9, loc="left", fontweight="bold")
    right.locator_params(axis="x", nbins=5)
    right.xaxis.set_major_formatter("{x:,.0f}")
    right.tick_params(labelsize=8, color=panels.GREY)
    right.spines[["top", "right"]].set_visible(False)
    return picture
