"""The panels of a picture: the signals with marks on them, and windows laid over each other."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from momenti_gpu.problem.arrays import Array, as_compared, to_host
from momenti_gpu.problem.series import Recordings, seconds_between
from momenti_gpu.system.terminal import printable, time_text

from .parts import Finding, Timeline
from .timeline import Tally, marks_of, ticks

COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")  # They are safe for colour-blind readers.
INK, GREY, PALE = "#222222", "#7d8794", "#c3c9d1"
PIXELS = 1500
MOST_LANES = 20
MOST_OVERLAID = 12
NAME_LENGTH = 22
TITLE_LENGTH = 30
TIME_UNITS = (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1), ("ms", 1e-3), ("µs", 1e-6))
MOST_LABELS = 16  # A finding with more marks is named only at its first.


class Mark(NamedTuple):
    """Where one finding lies on the signals."""

    starts: Array  # They count rows with the recordings laid end to end.
    lengths: Array
    dims: Sequence[int]
    colour: str
    label: str


def label(text: str) -> str:
    """Matplotlib would typeset what lies between dollar signs."""
    text = printable(text)
    return (text if len(text) <= NAME_LENGTH else text[: NAME_LENGTH - 1] + "…").replace("$", r"\$")


def offsets_of(recordings: Recordings) -> Array:
    """Says where each recording starts, and then the end."""
    return np.cumsum([0, *map(len, recordings.parts)])


def lanes_for(dims: int, marked: list[int]) -> list[int]:
    """Returns the marked dimensions, and then as many others as stay legible."""
    others = np.setdiff1d(np.arange(dims), marked)
    room = len(others) if dims <= 16 else max(0, 10 - len(marked))
    spread = others[np.linspace(0, len(others) - 1, min(room, len(others))).astype(int)].tolist()
    return sorted([*marked[:MOST_LANES], *spread])


def _envelope(recordings: Recordings, dim: int, size: int) -> tuple[Array, Array, Array]:
    """Rows, and the least and the most of each `size` of them. NaN parts the recordings."""
    pieces = []
    for offset, part in zip(offsets_of(recordings), recordings.parts, strict=False):
        if len(part):
            column, firsts = to_host(part.values[:, dim]), np.arange(0, len(part), size)
            piece = [
                offset + firsts + (size - 1) / 2,
                np.fmin.reduceat(column, firsts),
                np.fmax.reduceat(column, firsts),
            ]
            pieces.append(np.pad(np.array(piece, float), ((0, 0), (0, 1)), constant_values=np.nan))
    rows, low, high = np.where(np.isfinite(whole := np.hstack(pieces)), whole, np.nan)
    return rows, low, high


def _tidy(axes: Any, names: list[str], colours: list[str] | None = None) -> None:
    """Names the lanes, and takes away the frame."""
    axes.set_yticks(-np.arange(len(names)), names)
    for text, colour in zip(axes.get_yticklabels(), colours or [], strict=False):
        text.set_color(colour)
    axes.set_ylim(0.45 - len(names), 0.55)
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.spines["bottom"].set_color(GREY)
    axes.tick_params(axis="y", length=0, labelsize=8.5)
    axes.tick_params(axis="x", color=GREY, labelsize=8)


def draw_signals(axes: Any, recordings: Recordings, lanes: list[int], marks: list[Mark]) -> None:
    """Draws one lane for each of these dimensions, with the marks on those that they span."""
    offsets, marked = offsets_of(recordings), {dim for mark in marks for dim in mark.dims}
    total = int(offsets[-1])
    for lane, dim in enumerate(lanes):
        rows, low, high = _envelope(recordings, dim, max(1, total // PIXELS))
        if np.isnan(low).all():
            continue
        # A rare spike is cut off, so that it does not flatten the rest.
        bottom, top = np.nanquantile(low, 0.003), np.nanquantile(high, 0.997)
        bottom, top = (bottom, top) if bottom < top else (np.nanmin(low), np.nanmax(high))
        low, high = (
            0.8 * np.clip((edge - (bottom + top) / 2) / (top - bottom or 1), -0.56, 0.56) - lane for edge in (low, high)
        )
        axes.fill_between(rows, low, high, color=GREY if dim in marked else PALE, linewidth=0.5)
        for mark in (mark for mark in marks if dim in mark.dims):
            widths = np.maximum(mark.lengths, total / (300 if len(mark.starts) <= MOST_LABELS else PIXELS))
            lefts = mark.starts + (mark.lengths - widths) / 2
            bars = sorted(zip(lefts, widths, strict=True))[:: -(-len(lefts) // (2 * PIXELS))]
            axes.broken_barh(bars, (-lane - 0.47, 0.94), color=mark.colour, alpha=0.25, linewidth=0)
            inside = np.searchsorted(np.sort(lefts), rows, "right") > np.searchsorted(np.sort(lefts + widths), rows)
            axes.fill_between(rows, low, high, where=inside, color=mark.colour, linewidth=0.7)
    line_ends: list[float] = []
    for middle, name, colour in sorted(
        (middle, mark.label, mark.colour)
        for mark in marks
        for middle in np.sort(mark.starts + mark.lengths / 2)[
            : None if len(mark.starts) * len(mark.label) <= 2 * MOST_LABELS else 1
        ]
    ):
        line = next((line for line, end in enumerate(line_ends) if middle > end), len(line_ends))
        line_ends[line : line + 1] = [middle + total * 0.011 * (len(name) + 0.5)]
        axes.annotate(
            name, (middle, 1), (0, 2 + 9 * line), ("data", "axes fraction"), "offset points",
            ha="center", fontsize=8.5, fontweight="bold", color=colour,
        )  # fmt: skip
    for edge in offsets[1:-1] if len(offsets) < 100 else []:
        axes.axvline(edge, color=INK, linewidth=0.5, linestyle=":")
    _tidy(
        axes,
        [label(recordings.label(dim)) for dim in lanes],
        [INK if dim in marked else GREY for dim in lanes],
    )
    _time_axis(axes, recordings, recordings.dims - len(lanes))


def draw_timeline(axes: Any, timeline: Timeline, colours: list[str]) -> None:
    """Draws one lane of marks for each name."""
    for lane, (own, colour) in enumerate(zip(marks_of(timeline), colours, strict=True)):
        axes.broken_barh(own.tolist(), (-lane - 0.35, 0.7), color=colour, linewidth=0)
    _tidy(axes, [f"{label(name)} ({len(own):,})" for name, own in timeline.lanes.items()], colours)
    axes.set_xticks(*zip(*ticks(timeline), strict=True))
    axes.set_xlim(0, 1)


def draw_tally(axes: Any, tally: Tally, colours: list[str]) -> None:
    """Draws the counts of all names on top of each other."""
    for own, below, colour in zip(tally.counts, tally.counts.cumsum(axis=0) - tally.counts, colours, strict=True):
        axes.bar(range(len(own)), own, 0.85, below, color=colour, linewidth=0)
    axes.set_xticks(tally.ticks, [tally.labels[index] for index in tally.ticks])
    axes.set_title(tally.title, fontsize=9, loc="left", color=INK)
    axes.set_xlim(-0.6, len(tally.labels) - 0.4)
    axes.locator_params(axis="y", nbins=4, integer=True)
    axes.tick_params(labelsize=8, color=GREY)
    axes.spines[["top", "right"]].set_visible(False)


def draw_curves(axes: Any, curves: dict[str, Array], axis_label: str, meaning: str) -> None:
    """Distances by the start of their window. Where many share a pixel, it shows their least and their most."""
    for (name, curve), colour in zip(curves.items(), (INK, *COLOURS[2:]), strict=False):
        firsts = np.arange(0, len(curve), max(1, len(curve) // PIXELS))
        known = np.where(np.isfinite(curve), curve, np.nan)
        low, high = np.fmin.reduceat(known, firsts), np.fmax.reduceat(known, firsts)
        axes.fill_between(firsts, low, high, color=colour, linewidth=0.6, alpha=0.8, label=name)
    axes.set_ylim(bottom=0 if 2 * axes.get_ylim()[0] < axes.get_ylim()[1] else None)
    axes.set_ylabel(meaning, fontsize=8)
    axes.set_xlabel(axis_label, fontsize=8.5, color=INK)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.95), ncols=len(curves), frameon=False, fontsize=8)
    axes.tick_params(labelsize=8, color=GREY)
    axes.spines[["top", "right"]].set_visible(False)


def _time_axis(axes: Any, recordings: Recordings, hidden: int) -> None:
    """Labels it in rows, and in times where the recordings have them."""
    offsets = offsets_of(recordings)
    total = int(offsets[-1])
    axes.set_xlim(0, total)
    axes.locator_params(axis="x", nbins=8, integer=True)
    timed = any(part.times is not None for part in recordings.parts)

    def tick(row: float, _: Any) -> str:
        part = recordings.parts[index := min(int(offsets.searchsorted(row, "right")), len(offsets) - 1) - 1]
        time = part.time_at(int(row - offsets[index])) if 0 <= row < total else None
        if time is None or part.times is None:
            return f"{row:,.0f}"
        long = abs(seconds_between(part.times[[0, -1]])[0]) > 60 * 86400
        return f"{row:,.0f}\n" + (str(time)[:10] if long and part.times.dtype.kind == "M" else time_text(time))

    axes.xaxis.set_major_formatter(tick)
    name = (
        "row"
        + " and time" * timed
        + f", with the {len(recordings.parts)} recordings end to end" * (len(recordings.parts) > 1)
    )
    axes.set_xlabel(name + f"   ({hidden} more dimensions are not shown)" * (hidden > 0), fontsize=8.5, color=INK)


def draw_overlay(
    axes: Any, finding: Finding, behind: list[Array], normalize: bool, colour: str, title: str, step: float | None
) -> None:
    """Draws the finding's own shapes in full, and the other windows faintly behind them."""
    own = len(finding.lines)
    stack = np.array([*finding.lines.values(), *behind])[:, :, :MOST_OVERLAID]
    stack = as_compared(stack.swapaxes(1, 2), normalize).swapaxes(1, 2)
    low, high = (reduce.reduce(stack[:own], axis=(0, 1)) for reduce in (np.fmin, np.fmax))
    stack = 0.86 * (stack - (low + high) / 2) / np.where(high > low, high - low, 1) - np.arange(len(low))
    for other in stack[own:]:
        axes.plot(other, color=PALE, linewidth=0.6, alpha=0.6)
    lines = [
        axes.plot(shape, color=ink, linewidth=width)[0]
        for shape, ink, width in zip(stack[:own], (colour, INK), (1.8, 0.8), strict=False)
    ]
    axes.legend(
        lines, list(finding.lines), loc="upper center", frameon=False,
        fontsize=8, bbox_to_anchor=(0.5, 0), borderaxespad=3.8, handlelength=1.4, labelspacing=0.2,
    )  # fmt: skip
    _tidy(axes, [label(name) for name in finding.labels[:MOST_OVERLAID]])
    axes.set_xlim(0, finding.window - 1)
    axes.locator_params(axis="x", nbins=5, integer=True)
    hidden = len(finding.dims) - MOST_OVERLAID
    if step:
        unit, size = next((each for each in TIME_UNITS if step * finding.window >= 3 * each[1]), TIME_UNITS[-1])
        moments = axes.xaxis.get_major_locator().tick_values(0, step * finding.window / size)
        moments = moments[moments * size <= step * (finding.window - 1)]
        axes.set_xticks(moments * size / step, [f"{moment:g}" for moment in moments])
    axes.set_xlabel(
        f"{unit if step else 'rows'} into the window" + f" ({hidden} more dimensions)" * (hidden > 0),
        fontsize=8,
        color=INK,
        labelpad=2,
    )
    title = title if len(title) <= TITLE_LENGTH else title.replace(": ", ":\n", 1)
    axes.set_title(title, fontsize=9, color=colour, loc="left", fontweight="bold")
