"""The panels of a picture: the signals with marks on them, and windows laid over each other."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backends import to_host
from ..job import Array
from ..result import Motif, Result
from ..series import Recordings, seconds_between
from ..terminal import printable
from . import words

COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")  # safe for colour-blind readers
INK, GREY, PALE = "#222222", "#7d8794", "#c3c9d1"
PIXELS = 1500
MOST_LANES = 20
MOST_OVERLAID = 12
NAME_LENGTH = 22


class Mark(NamedTuple):
    start: int  # with the recordings laid end to end
    window: int
    dims: Sequence[int]
    colour: str
    label: str


def label(text: str) -> str:
    """Matplotlib would typeset what lies between dollar signs."""
    text = printable(text)
    return (text if len(text) <= NAME_LENGTH else text[: NAME_LENGTH - 1] + "…").replace("$", r"\$")


def offsets_of(recordings: Recordings) -> Array:
    return np.cumsum([0, *map(len, recordings.parts)])


def lanes_for(dims: int, marked: list[int]) -> list[int]:
    """The marked dimensions, and then as many others as stay legible."""
    others = np.setdiff1d(np.arange(dims), marked)
    room = len(others) if dims <= 16 else max(0, 10 - len(marked))
    spread = others[np.linspace(0, len(others) - 1, min(room, len(others))).astype(int)].tolist()
    return sorted([*marked[:MOST_LANES], *spread])


def _envelope(recordings: Recordings, dim: int, step: int) -> tuple[Array, Array, Array]:
    """Rows, and the least and the most of each `step` of them. NaN parts the recordings."""
    pieces = []
    for offset, part in zip(offsets_of(recordings), recordings.parts, strict=False):
        if len(part):
            column, firsts = to_host(part.values[:, dim]), np.arange(0, len(part), step)
            piece = [
                offset + firsts + (step - 1) / 2,
                np.fmin.reduceat(column, firsts),
                np.fmax.reduceat(column, firsts),
            ]
            pieces.append(np.pad(np.array(piece, float), ((0, 0), (0, 1)), constant_values=np.nan))
    rows, low, high = np.where(np.isfinite(joined := np.hstack(pieces)), joined, np.nan)
    return rows, low, high


def _tidy(axes: Any, names: list[str], colours: list[str] | None = None) -> None:
    axes.set_yticks(-np.arange(len(names)), names)
    for text, colour in zip(axes.get_yticklabels(), colours or [], strict=False):
        text.set_color(colour)
    axes.set_ylim(0.45 - len(names), 0.55)
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.spines["bottom"].set_color(GREY)
    axes.tick_params(axis="y", length=0, labelsize=8.5)
    axes.tick_params(axis="x", color=GREY, labelsize=8)


def draw_signals(axes: Any, recordings: Recordings, lanes: list[int], marks: list[Mark]) -> None:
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
            middle, half = mark.start + mark.window / 2, max(mark.window, total / 300) / 2
            axes.fill_between(
                [middle - half, middle + half],
                -lane - 0.47,
                -lane + 0.47,
                color=mark.colour,
                alpha=0.25,
                linewidth=0,
            )
            axes.fill_between(rows, low, high, where=np.abs(rows - middle) <= half, color=mark.colour, linewidth=0.7)
    levels: list[float] = []
    for mark in sorted(marks):
        middle = mark.start + mark.window / 2
        level = next((level for level, end in enumerate(levels) if middle > end), len(levels))
        levels[level : level + 1] = [middle + total * 0.011 * (len(mark.label) + 0.5)]
        axes.annotate(
            mark.label, (middle, 1), (0, 2 + 9 * level), ("data", "axes fraction"), "offset points",
            ha="center", fontsize=8.5, fontweight="bold", color=mark.colour,
        )  # fmt: skip
    for edge in offsets[1:-1] if len(offsets) < 100 else []:
        axes.axvline(edge, color=INK, linewidth=0.5, linestyle=":")
    _tidy(
        axes,
        [label(recordings.label(dim)) for dim in lanes],
        [INK if dim in marked else GREY for dim in lanes],
    )
    _time_axis(axes, recordings, recordings.dims - len(lanes))


def _time_axis(axes: Any, recordings: Recordings, hidden: int) -> None:
    total, first = int(offsets_of(recordings)[-1]), recordings.parts[0]
    axes.set_xlim(0, total)
    axes.locator_params(axis="x", nbins=8, integer=True)
    timed = len(recordings.parts) == 1 and first.times is not None

    def tick(row: float, _: Any) -> str:
        time = first.time_at(int(row)) if timed and 0 <= row < total else None
        if time is None or first.times is None:
            return f"{row:,.0f}"
        long = abs(seconds_between(first.times[[0, -1]])[0]) > 60 * 86400
        return f"{row:,.0f}\n" + (f"{time:,.6g} s" if isinstance(time, float) else str(time)[: 10 if long else 19])

    axes.xaxis.set_major_formatter(tick)
    name = (
        "row"
        + " and time" * timed
        + f", with the {len(recordings.parts)} recordings end to end" * (len(recordings.parts) > 1)
    )
    axes.set_xlabel(name + f"   ({hidden} more dimensions are not shown)" * (hidden > 0), fontsize=8.5, color=INK)


def draw_overlay(axes: Any, result: Result, motif: Motif, windows: list[Array], colour: str, title: str) -> None:
    """The first two windows are the motif's. Any others are drawn faintly behind them."""
    stack = np.array(windows)[:, :, :MOST_OVERLAID]
    if result.arguments["normalize"]:
        stack = stack - stack[:, :1]
        stack = (stack - stack.mean(axis=1, keepdims=True)) / stack.std(axis=1, keepdims=True)
    low, high = stack[:2].min(axis=(0, 1)), stack[:2].max(axis=(0, 1))
    stack = 0.86 * (stack - (low + high) / 2) / (high - low) - np.arange(len(low))
    for other in stack[2:]:
        axes.plot(other, color=PALE, linewidth=0.6, alpha=0.6)
    lines = [
        axes.plot(stack[0], color=colour, linewidth=1.8)[0],
        axes.plot(stack[1], color=INK, linewidth=0.8)[0],
    ]
    axes.legend(
        lines, [f"from {words.place(result, motif, side)}" for side in (0, 1)], loc="upper center", frameon=False,
        fontsize=8, bbox_to_anchor=(0.5, 0), borderaxespad=3.8, handlelength=1.4, labelspacing=0.2,
    )  # fmt: skip
    _tidy(axes, [label(name) for name in words.dim_labels(motif)[:MOST_OVERLAID]])
    axes.set_xlim(0, motif.window - 1)
    axes.locator_params(axis="x", nbins=5, integer=True)
    hidden = motif.n_dims - MOST_OVERLAID
    axes.set_xlabel(
        "rows into the window" + f" ({hidden} more dimensions)" * (hidden > 0),
        fontsize=8,
        color=INK,
        labelpad=2,
    )
    correlation = "" if motif.correlation is None else f", r = {motif.correlation:.3f}"
    unsure = "" if motif.confirmed else ", unconfirmed"
    axes.set_title(
        f"{title}: distance {motif.distance:.3g}{correlation}{unsure}",
        fontsize=9,
        color=colour,
        loc="left",
        fontweight="bold",
    )
