"""Proposes window lengths: those of the patterns in a sample of the series."""

from dataclasses import dataclass, replace

import numpy as np

from momenti_gpu.engine.in_turn import run_in_turn
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.options import Running
from momenti_gpu.problem.series import Recordings, Series, listed
from momenti_gpu.system.terminal import duration_text
from momenti_gpu.tasks.shared.chance import dot, unit

from .job import FEWEST_POINTS, SHORTEST
from .options import PatternArguments
from .result import Pattern
from .task import PatternsTask

MOST_SUGGESTIONS = 4
BAND = 32  # the longest window over the shortest, in one search
PIECES = 3  # of the series make its sample, each with
PIECE_WINDOWS = 3  # so many of the longest windows
FEWEST_OCCURRENCES = 3
LEAST_CORRELATION = 0.5
CYCLES = 6  # so many occurrences at a regular spacing make a cycle
CYCLE_CORRELATION = 0.6  # with which a cycle is worth trying, even where the spectrum explains it
SAME_CYCLE = 0.9
SAME_LENGTH = 0.15


@dataclass(frozen=True)
class WindowSuggestion:
    """A window length to try. It can be passed as a `window` by its field of that name.

    Attributes:
        window: In rows.
        strength: The mean correlation between the occurrences of the pattern behind it.
        dims: The dimensions that suggest it.
        reason: The same in a sentence.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import suggest_windows
        >>> [suggestion] = suggest_windows(np.sin(np.arange(2000) * 2 * np.pi / 25))
        >>> suggestion.window, suggestion.dims
        (25, (0,))
    """

    window: int
    strength: float
    dims: tuple[int, ...]
    reason: str

    def __index__(self) -> int:
        return self.window


def suggested_windows(recordings: Recordings, running: Running) -> list[WindowSuggestion]:
    """Does the work of `suggest_windows`."""
    tasks = []
    longest = max(recordings.parts, key=len)
    low = max(FEWEST_POINTS, min(SHORTEST // 2, len(longest) // 8))
    while low * FEWEST_OCCURRENCES <= len(longest):
        sample = _sample(longest, low * BAND * PIECE_WINDOWS)
        high = min(low * BAND, len(longest) // FEWEST_OCCURRENCES)
        tasks.append(PatternsTask(sample, PatternArguments(sample, (low, high), k=2), is_rough=True))
        low *= BAND
    found = [pattern for each in run_in_turn(recordings, tasks, running) for pattern in each.patterns]
    kept: list[WindowSuggestion] = []
    for suggestion in filter(None, map(_suggestion, found)):
        if not any(_repeats(suggestion, other) for other in kept):
            kept.append(suggestion)
    return sorted(kept, key=lambda each: -each.strength * len(each.dims))[:MOST_SUGGESTIONS]


def _sample(series: Series, rows: int) -> Recordings:
    """A few pieces of so many rows, or else the whole."""
    if len(series) <= PIECES * rows:
        return Recordings([series])
    firsts = (len(series) - rows) * (2 * np.arange(PIECES) + 1) // (2 * PIECES)
    return Recordings([replace(series, values=series.values[first : first + rows], breaks=()) for first in firsts])


def _period(pattern: Pattern) -> int | None:
    """The spacing of its occurrences, where that is regular and not far beyond their length."""
    recordings, starts = np.array(sorted((item.recording, item.start) for item in pattern.occurrences)).T
    spacings = np.diff(starts)[np.diff(recordings) == 0]
    if len(spacings) + 1 < CYCLES or (median := np.median(spacings)) > BAND * pattern.window:
        return None
    usual = spacings[np.abs(spacings / median - 1) < SAME_LENGTH]
    if 2 * len(usual) <= len(spacings):
        return None
    period = round(usual.mean())
    # A set may take only every second or third of a run of equal cycles.
    lags = [round(period / parts) for parts in range(CYCLES, 1, -1)]
    return next(
        (lag for lag in lags if 2 < lag <= 2 * pattern.window / 3 and _comes_round(pattern.shape.T, lag)), period
    )


def _comes_round(shape: Array, lag: int) -> bool:
    """Whether a (d, w) shape is the same so many rows on, and not half way there."""
    later, half = (dot(unit(shape[:, rows:]), unit(shape[:, :-rows])).mean() for rows in (lag, lag // 2))
    return bool(later > SAME_CYCLE and half < 0)


def _suggestion(pattern: Pattern) -> WindowSuggestion | None:
    """A pattern's length with the reason, if it is worth trying."""
    period, is_one = _period(pattern), len(pattern.dims) == 1
    least = LEAST_CORRELATION if pattern.significant else CYCLE_CORRELATION if period else np.inf
    if pattern.correlation < least or len(pattern.occurrences) < FEWEST_OCCURRENCES:
        return None
    window = period or pattern.window
    duration = f" ({duration_text(pattern.duration * window / pattern.window)})" if pattern.duration else ""
    reason = (
        f"Dimension{'s' * (not is_one)} {listed(pattern.dim_names or pattern.dims, 4)} repeat{'s' * is_one} "
        f"{'about every' if period else 'a shape of'} {window:,} rows{duration}, "
        f"with a correlation of {pattern.correlation:.2f}."
    )
    return WindowSuggestion(window, pattern.correlation, pattern.dims, reason)


def _repeats(suggestion: WindowSuggestion, earlier: WindowSuggestion) -> bool:
    """Whether it is about the same length, or only several of the earlier one's cycles."""
    ratio = suggestion.window / earlier.window
    is_several = (
        ratio > 1 and suggestion.strength < earlier.strength + 0.1 and set(suggestion.dims) <= set(earlier.dims)
    )
    return abs(ratio - 1) < SAME_LENGTH or (is_several and "about every" in earlier.reason)
