"""The doubts that depend on what is asked: on the window, the distance, or the recordings together."""

from itertools import pairwise

import numpy as np

from momenti_gpu.problem.arrays import on_device
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.series import Recordings, is_same_step, listed

SHAPELESS = 3  # A window of so few rows has no shape.
SAMPLE_WINDOWS = 32
SAMPLE_VALUES = 1 << 19
UNLIKE_SCALES = 50


def search_doubts(recordings: Recordings, job: Job) -> list[str]:
    """Warnings for this job."""
    warnings = (_overlaps(recordings) or _twins(recordings)) + _rates(recordings)
    if any(ranges is not None for ranges in recordings.allowed) and not len(recordings.allowed.edges(job)):
        warnings.append(f"where and starts leave no room for a window of {job.window:,} rows: let more rows in.")
    if job.normalize and job.window <= SHAPELESS:
        warnings.append(
            f"A window of {job.window} rows has hardly any shape, so nearly all match: choose a longer one."
        )
    values = max(recordings.arrays, key=len)
    if on_device(values) or len(values) < job.window:
        return warnings
    dims = np.array(job.columns or range(job.dims))
    count = max(4, min(SAMPLE_WINDOWS, SAMPLE_VALUES // (job.window * values.shape[1])))
    starts = np.arange(count) * (len(values) - job.window) // (count - 1)
    windows = np.array([values[start : start + job.window] for start in starts.tolist()])[..., dims]
    gaps = ~np.isfinite(windows)
    if gaps.any() and len(hidden := dims[(gaps.any(axis=1).mean(axis=0) > 0.5) & (gaps.mean(axis=(0, 1)) < 0.25)]):
        warnings.append(
            f"Scattered gaps make most windows unusable in {listed(map(recordings.label, hidden), 5)}, so the best "
            "match may be hidden: fill the short gaps, as the option fill does when a file is read, or choose a "
            "shorter window."
        )
    if not job.normalize and len(dims) > 1:
        with np.errstate(all="ignore"):
            scales = np.nan_to_num(windows.astype(np.float64).std(axis=1), posinf=0).max(axis=0)
        least, most = np.where(scales > 0, scales, np.inf).argmin(), scales.argmax()
        if scales[most] / UNLIKE_SCALES > scales[least] > 0:
            warnings.append(
                f"{listed([recordings.label(dims[most])])} varies {scales[most] / scales[least]:,.0f} times as much as "
                f"{listed([recordings.label(dims[least])])}. Without normalising, the smallest units always match best "
                "and "
                "the largest make the distance: bring the columns to one scale."
            )
    return warnings


def _twins(recordings: Recordings) -> list[str]:
    """Warns of one recording that is given twice, with or without times."""
    seen: dict[bytes, str] = {}
    for index, part in enumerate(recordings.parts if len(recordings.parts) > 1 else []):
        if on_device(part.values) or len(part) < 2:
            continue
        sample, name = part.values[:: 1 + len(part) // 200], part.source or f"recording {index}"
        if (key := sample.tobytes()) in seen and (sample[0] != sample).any():
            return [f"{seen[key]} and {name} hold the same rows, which match each other perfectly: leave one out."]
        seen[key] = name
    return []


def _rates(recordings: Recordings) -> list[str]:
    """Warns of recordings in which the same event would have different lengths."""
    steps = [step for part in recordings.parts[:100] if len(recordings.parts) > 1 and (step := part.step)]
    if not steps or is_same_step(min(steps), max(steps)):
        return []
    return [
        f"The recordings have different rates, with steps from {min(steps):g} to {max(steps):g} s, so the same event "
        "has different lengths in them and will not match: resample them to one rate (--resample)."
    ]


def _overlaps(recordings: Recordings) -> list[str]:
    """Warns of two exports that hold the same rows, which would match each other perfectly."""
    dated = [
        (part.times[0], index)
        for index, part in enumerate(recordings.parts)
        if part.times is not None and part.times.dtype.kind == "M" and len(part) > 1 and not on_device(part.values)
    ]
    for (_, earlier), (start, later) in pairwise(sorted(dated)):
        one, other = recordings.parts[earlier], recordings.parts[later]
        assert one.times is not None
        row = int(np.searchsorted(one.times, start))
        rows = min(len(one) - row, len(other), 100)
        if rows > 1 and np.array_equal(one.values[row : row + rows], other.values[:rows], equal_nan=True):
            first, second = (part.source or f"recording {index}" for part, index in ((one, earlier), (other, later)))
            return [
                f"The times of {first} and {second} overlap from {other.time_at(0)}, so the same rows are there twice "
                "and "
                "match each other perfectly: cut them from one."
            ]
    return []
