"""A band-pass that shifts nothing in time, and does not ring across gaps."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from momenti_gpu.io.table import ReadError
from momenti_gpu.problem.arrays import Array, float_type
from momenti_gpu.problem.series import JUMP, Series, seconds_between

ORDER = 4


def checked_band(band: Any) -> tuple[float | None, float | None] | None:
    """Reads a pair or "LOW:HIGH". Either end may be left out."""
    if band is None:
        return None
    try:
        ends = band.replace(",", ":").split(":") if isinstance(band, str) else band
        low, high = (None if end in (None, "") else float(end) for end in ends)
        if (low or high) and 0 <= (low or 0) < (np.inf if high is None else high):
            return low or None, high
    except (TypeError, ValueError):
        pass
    raise ValueError(f"band is {band!r}: give the lowest and the highest frequency in Hz, such as 0.5:40 or (0.5, 40).")


def band_passed(series: Series, low: float | None, high: float | None) -> Series:
    """Runs a Butterworth filter forwards and backwards over each unbroken run of each signal."""
    from scipy.signal import butter, sosfiltfilt

    if not (step := series.step) or series.times is None:
        raise ReadError("has no times, so a band in Hz means nothing: give its rows a second with --rate.")
    if max(low or 0, high or 0) >= 0.5 / step:
        raise ReadError(f"has {1 / step:g} rows a second, so the band must lie under {0.5 / step:g} Hz: lower it.")
    ends = [end for end in (low, high) if end]
    kind = "bandpass" if low and high else "highpass" if low else "lowpass"
    sections = butter(ORDER, ends if len(ends) == 2 else ends[0], kind, fs=1 / step, output="sos")
    jumps = 1 + np.flatnonzero(np.abs(seconds_between(series.times)) > JUMP * step)
    values: Array
    values, padding = (
        np.full(series.values.shape, np.nan, float_type([series.values.dtype]), "F"),
        round(1 / step / ends[0]),
    )
    for column, out in zip(series.values.T, values.T, strict=True):
        is_known = np.isfinite(column)
        cuts = np.unique([0, len(column), *series.breaks, *jumps, *(1 + np.flatnonzero(np.diff(is_known)))])
        for first, end in pairwise(cuts.tolist()):
            if is_known[first] and end - first > 3 * ORDER:  # Less would be all edge, and becomes a gap.
                own = column[first:end].astype(np.float64)
                if own.min() == own.max():
                    out[first:end] = 0 if low else own[0]
                else:
                    out[first:end] = sosfiltfilt(sections, own, padlen=min(3 * padding, len(own) - 1))
    kept = f"from {low:g} to {high:g}" if low and high else f"above {low:g}" if low else f"below {high:g}"
    return replace(series, values=values, notes=(*series.notes, f"Only frequencies {kept} Hz are kept."))
