"""Proposes window lengths: the periods at which the signals repeat."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from momenti_gpu.problem.arrays import Array, to_host
from momenti_gpu.problem.inputs import gather
from momenti_gpu.problem.series import Recordings, listed
from momenti_gpu.system.terminal import duration_text

MOST_SUGGESTIONS = 4
LAGS = (4, 40)  # looked at in each scale; the next scale keeps one row in SCALE_STEP
SCALE_STEP = 4
LEAST_CYCLES = 6
MOST_ROWS = 1 << 18  # at each scale
LEAST_CORRELATION = 0.2
SAME_PERIOD = 0.08
# A plain mean of four rows would let short periods fold over into long ones.
_SMOOTHING = np.hanning(4 * SCALE_STEP + 1) / (2 * SCALE_STEP)


@dataclass(frozen=True)
class WindowSuggestion:
    """A window length to try. It can be passed as a `window` by its field of that name.

    Attributes:
        window: In rows.
        strength: The autocorrelation at this lag, once slower change is removed.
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
    strength: float  # the autocorrelation at this lag, once slower change is removed
    dims: tuple[int, ...]
    reason: str

    def __index__(self) -> int:
        return self.window


class _Peak(NamedTuple):
    """Of one dimension's autocorrelation."""

    period: float
    strength: float
    dim: int


def suggest_windows(series: Any) -> list[WindowSuggestion]:
    """Proposes window lengths: the periods at which the signals repeat.

    Args:
        series: As for `find_motifs`.

    Returns:
        Up to four, the strongest first; none when nothing stands out.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import suggest_windows
        >>> [each.window for each in suggest_windows(np.sin(np.arange(2000) * 2 * np.pi / 25))]
        [25]
    """
    recordings = gather(series)
    peaks = []
    for dim in range(recordings.dims):
        values = np.concatenate([to_host(part.values[:, dim]) for part in recordings.parts], dtype=np.float64)
        peaks += [_Peak(*peak, dim) for peak in _fundamentals(_peaks(values))]
    groups: list[list[_Peak]] = []
    for peak in sorted(peaks, key=lambda peak: -peak.strength):
        group = next((group for group in groups if abs(peak.period / group[0].period - 1) < SAME_PERIOD), None)
        group.append(peak) if group else groups.append([peak])
    groups.sort(key=lambda group: -sum(peak.strength for peak in group))
    return [_suggestion(recordings, group) for group in groups[:MOST_SUGGESTIONS]]


def _suggestion(recordings: Recordings, group: list[_Peak]) -> WindowSuggestion:
    """From the peaks of several dimensions at about one period, the strongest first."""
    window, dims = (
        round(float(np.median([peak.period for peak in group]))),
        sorted({peak.dim for peak in group}),
    )
    step = recordings.parts[0].step
    names = listed((recordings.names[dim] if recordings.names else dim for dim in dims), 4)
    reason = (
        f"{'Dimension' if len(dims) == 1 else 'Dimensions'} {names} repeat{'s' * (len(dims) == 1)} "
        f"about every {window:,} rows"
        f"{f' ({duration_text(window * step)})' if step else ''}, "
        f"with an autocorrelation of up to {group[0].strength:.2f}."
    )
    return WindowSuggestion(window, group[0].strength, tuple(dims), reason)


def _peaks(values: Array) -> list[tuple[float, float]]:
    """(period, strength), from short to long."""
    present = np.isfinite(values)
    if present.sum() < LEAST_CYCLES * LAGS[0]:
        return []
    if not present.all():
        values = np.interp(np.arange(len(values)), np.flatnonzero(present), values[present])
    values = values - values[0]
    values /= np.abs(values).max() or 1
    peaks, scale = [], 1
    while len(values) >= LEAST_CYCLES * LAGS[0]:
        peaks += [(period * scale, strength) for period, strength in _peaks_at_scale(values[:MOST_ROWS], scale == 1)]
        values, scale = np.convolve(values, _SMOOTHING, "valid")[::SCALE_STEP], scale * SCALE_STEP
    return sorted(peaks)


def _peaks_at_scale(values: Array, is_finest: bool) -> list[tuple[float, float]]:
    """(lag, strength) where the autocorrelation of the quick changes peaks beyond chance."""
    span = min(LAGS[1] + 1, len(values) // 4) | 1
    sums = np.cumsum(np.concatenate([[0], values]))
    wiggles = values[span // 2 : len(values) - span // 2] - (sums[span:] - sums[:-span]) / span
    wiggles -= wiggles.mean()
    if wiggles.std() < 1e-9:
        return []
    limit = 2 * np.quantile(np.abs(wiggles), 0.99)  # a few spikes must not outvote the rest
    wiggles = np.clip(wiggles, -limit, limit) if limit > 1e-9 else wiggles
    lags = range(min(2 * LAGS[1] + 4, len(wiggles) // 2))
    correlation = np.array([(wiggles[lag:] * wiggles[: len(wiggles) - lag]).mean() for lag in lags])
    correlation /= correlation[0]
    peaks = []
    for lag in range(
        LAGS[0] if is_finest else LAGS[1] // SCALE_STEP,
        min(LAGS[1], len(values) // LEAST_CYCLES, len(lags) - 2) + 1,
    ):
        before, here, after = correlation[lag - 1 : lag + 2]
        # Bartlett's formula gives the spread of a correlation that is only chance.
        chance = np.sqrt((1 + 2 * np.square(correlation[1 : lag // 2]).sum()) / (len(wiggles) - lag))
        stands_out = here > LEAST_CORRELATION + 3 * chance and here - correlation[:lag].min() > 1.5 * LEAST_CORRELATION
        if stands_out and before < here >= after:
            peaks.append((lag + (after - before) / (2 * (2 * here - before - after)), min(1.0, float(here))))
    return peaks


def _fundamentals(peaks: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """Drops each small multiple of a shorter period, unless it is clearly the stronger (a week over a day)."""
    kept: list[tuple[float, float]] = []
    for period, strength in peaks:
        ratios = [(period / shorter, other) for shorter, other in kept]
        if not any(
            ratio < 40 and abs(ratio / round(ratio) - 1) < SAME_PERIOD and (strength < other + 0.15 or ratio < 4.5)
            for ratio, other in ratios
        ):
            kept.append((period, strength))
    return kept
