"""Proposes window lengths: those of the patterns in a sample of the series."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from momenti_gpu.engine.driver import Execution
from momenti_gpu.problem.inputs import gather
from momenti_gpu.problem.series import Recordings, listed
from momenti_gpu.system.terminal import duration_text

from .job import FEWEST_POINTS, SHORTEST
from .options import PatternArguments
from .result import Pattern
from .task import PatternsTask

MOST_SUGGESTIONS = 4
BAND = 32  # the longest window over the shortest, in one search
BAND_WINDOWS = 6  # its sample holds so many of the longest
FEWEST_OCCURRENCES = 3
CYCLES = 6  # so many occurrences in a row that are so alike make a cycle, even where a spectrum explains them:
CYCLE_CORRELATION = 0.8
SAME_LENGTH = 0.15


@dataclass(frozen=True)
class WindowSuggestion:
    """A window length to try. It can be passed as a `window` by its field of that name.

    Attributes:
        window: In rows.
        strength: The mean correlation between the occurrences of the pattern that has this length.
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


def suggest_windows(series: Any) -> list[WindowSuggestion]:
    """Proposes window lengths: those that `find_patterns` chooses, in a sample from the start of the series.

    Args:
        series: As for `find_motifs`.

    Returns:
        Up to four, the best first; none when nothing stands out.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import suggest_windows
        >>> [each.window for each in suggest_windows(np.sin(np.arange(2000) * 2 * np.pi / 25))]
        [25]
    """
    recordings, found = gather(series), []
    longest = max(recordings.parts, key=len)
    low = max(FEWEST_POINTS, min(SHORTEST // 2, len(longest) // 8))
    while low * FEWEST_OCCURRENCES <= len(longest):
        rows = min(len(longest), low * BAND * BAND_WINDOWS)
        sample = Recordings([replace(longest, values=longest.values[:rows])])
        given = PatternArguments(sample, (low, min(low * BAND, rows // FEWEST_OCCURRENCES)), k=2, progress=False)
        found += Execution(PatternsTask(sample, given), sample, given, time.monotonic()).finish().patterns
        low *= BAND
    kept: list[Pattern] = []
    for pattern in sorted(filter(_stands_out, found), key=lambda pattern: pattern.rank):
        if all(abs(pattern.window / other.window - 1) > SAME_LENGTH for other in kept):
            kept.append(pattern)
    return [_suggestion(pattern) for pattern in kept[:MOST_SUGGESTIONS]]


def _is_cycle(pattern: Pattern) -> bool:
    """Whether most of its occurrences follow straight on from another."""
    spacings = np.diff(sorted(item.start for item in pattern.occurrences))
    return len(spacings) + 1 >= CYCLES and abs(np.median(spacings) / pattern.window - 1) < SAME_LENGTH / 2


def _stands_out(pattern: Pattern) -> bool:
    """Whether its length is worth trying."""
    is_steady = _is_cycle(pattern) and pattern.correlation > CYCLE_CORRELATION
    return len(pattern.occurrences) >= FEWEST_OCCURRENCES and (pattern.significant or is_steady)


def _suggestion(pattern: Pattern) -> WindowSuggestion:
    """A pattern's length, with the reason."""
    is_one, duration = len(pattern.dims) == 1, pattern.duration
    reason = (
        f"Dimension{'s' * (not is_one)} {listed(pattern.dim_names or pattern.dims, 4)} repeat{'s' * is_one} "
        f"{'about every' if _is_cycle(pattern) else 'a shape of'} {pattern.window:,} rows"
        f"{f' ({duration_text(duration)})' if duration else ''}, with a correlation of {pattern.correlation:.2f}."
    )
    return WindowSuggestion(pattern.window, pattern.correlation, pattern.dims, reason)
