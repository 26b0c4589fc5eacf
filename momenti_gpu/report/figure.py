"""Lays panels out as pictures. It uses no pyplot, so it needs no display and leaves no global state."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from momenti_gpu.problem.series import Recordings
from momenti_gpu.system.extras import require
from momenti_gpu.system.terminal import printable

from . import panels
from .panels import COLOURS, MOST_OVERLAID, Mark
from .parts import Finding, Presentable, Timeline, shown_recordings
from .timeline import tallies

WIDTH = 10.0
LANE = 0.46
CURVES = 1.6
MOST_FINDINGS = 6
MOST_BEHIND = 40


class Picture(require("matplotlib.figure", "plot", "Plotting").Figure):  # type: ignore[misc]
    """A Matplotlib figure that can show and save itself without pyplot."""

    def titled(self, title: str | None) -> "Picture":
        """Gives it a heading, if there is one."""
        if title:
            self.suptitle(printable(title), parse_math=False, fontweight="bold")
        return self

    def to_bytes(self, format: str, dpi: int = 160) -> bytes:
        """Renders it as a file of this format."""
        content = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # The font may lack a name's script.
            self.savefig(content, format=format, dpi=dpi)
        return content.getvalue()

    def _repr_png_(self) -> bytes:
        """Shows it in a notebook."""
        return self.to_bytes("png", 100)


def _picture(height: float) -> Picture:
    """Makes an empty picture, so many inches high."""
    return Picture(figsize=(WIDTH, height), layout="constrained", facecolor="white")


def _colour(index: int) -> str:
    """Picks the colour of the finding at this place in the list."""
    return COLOURS[index % len(COLOURS)]


def _marks(recordings: Recordings, findings: list[Finding]) -> tuple[list[int], list[Mark]]:
    """Returns the dimensions to draw, and what to mark on them."""
    offsets = panels.offsets_of(recordings)
    marks = [
        Mark(
            np.array([offsets[place.recording] + place.start for place in finding.marked]),
            np.array([place.end - place.start for place in finding.marked]),
            finding.dims,
            _colour(index),
            finding.name,
        )
        for index, finding in enumerate(findings)
        if finding.marked
    ]
    spanned = dict.fromkeys(dim for finding in findings for dim in finding.dims)
    return panels.lanes_for(recordings.dims, list(spanned)), marks


def _signals_height(lanes: Sequence[int]) -> float:
    """Gives the inches that these dimensions take."""
    return 0.8 + max(1.2, min(LANE * len(lanes), 5.6))


def _overlay_height(findings: list[Finding]) -> float:
    """Gives the inches that these findings take side by side."""
    return 1.2 + max(1.4, min(LANE * min(max(len(finding.dims) for finding in findings), MOST_OVERLAID), 4.0))


def _draw_signals(part: Any, recordings: Recordings, lanes: list[int], marks: list[Mark], result: Presentable) -> None:
    """Draws the marked signals, above any curves."""
    curves = result._curves()
    heights = [_signals_height(lanes), *[CURVES] * bool(curves)]
    signals, *below = part.subplots(len(heights), height_ratios=heights, sharex=True, squeeze=False)[:, 0]
    panels.draw_signals(signals, recordings, lanes, marks)
    for axes in below:
        panels.draw_curves(axes, curves, signals.get_xlabel(), result._curve_label)
        signals.set_xlabel("")


def _draw_overlay(axes: Any, result: Presentable, recordings: Recordings, finding: Finding, index: int) -> None:
    """Draws a finding's own shapes, over a spread of its matches."""
    shown = finding.matches[:: -(-len(finding.matches) // MOST_BEHIND) or 1]
    windows = (recordings.window(place.recording, place.start, place.end - place.start) for place in shown)
    behind = [own[np.arange(finding.window) * len(own) // finding.window][:, finding.dims] for own in windows]
    title = f"{finding.title or f'{result._text().noun.capitalize()} {finding.name}'}: {finding.facts}"
    panels.draw_overlay(
        axes, finding, behind, result.arguments["normalize"], _colour(index), title, recordings.parts[0].step
    )


def _draw_counts(part: Any, timeline: Timeline) -> None:
    """Draws the timeline, above its counts. Names that have events come first, and so have their findings' colours."""
    timeline = timeline._replace(lanes=dict(sorted(timeline.lanes.items(), key=lambda lane: not len(lane[1]))))
    counted, colours = tallies(timeline), [*map(_colour, range(len(timeline.lanes)))]
    top, *below = part.subplots(1 + len(counted), height_ratios=_count_heights(timeline))
    panels.draw_timeline(top, timeline, colours)
    for axes, tally in zip(below, counted, strict=True):
        panels.draw_tally(axes, tally, colours)


def _count_heights(timeline: Timeline) -> list[float]:
    """Gives the inches of a timeline, and of each of its counts."""
    return [0.5 + min(6, 0.25 * len(timeline.lanes)), *[CURVES] * len(tallies(timeline))]


def draw_result(result: Presentable, series: Any) -> Picture:
    """Draws the marked signals, above the leading findings and any timeline."""
    recordings, text, timeline = shown_recordings(result, series), result._text(), result._timeline()
    if recordings is None:
        assert timeline
        _draw_counts(picture := _picture(sum(_count_heights(timeline))), timeline)
        return picture
    findings = result._findings(recordings, MOST_FINDINGS, with_matches=False)
    lanes, marks = _marks(recordings, findings)
    across = min(len(findings), 2 if len(findings) == 4 else 3) or 1
    rows = [findings[low : low + across] for low in range(0, len(findings), across)]
    curves = result._curves()
    heights = [_signals_height(lanes) + CURVES * bool(curves), *map(_overlay_height, rows)]
    heights += [sum(_count_heights(timeline))] if timeline else []
    picture = _picture(sum(heights))
    top, *below = picture.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
    _draw_signals(top, recordings, lanes, marks, result)
    if timeline:
        _draw_counts(below.pop(), timeline)
    for index, axes in enumerate(axes for strip in below for axes in strip.subplots(1, across, squeeze=False)[0]):
        if index < len(findings):
            _draw_overlay(axes, result, recordings, findings[index], index)
        else:
            axes.set_visible(False)
    if len(findings) < text.total:
        picture.supxlabel(f"{len(findings)} of the {text.total} are shown.", fontsize=8.5)
    return picture
