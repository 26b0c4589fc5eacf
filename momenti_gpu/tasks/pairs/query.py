"""A motif as something to look for."""

import math

import numpy as np

from momenti_gpu.problem.arrays import Array, as_compared
from momenti_gpu.problem.series import Recordings
from momenti_gpu.tasks.occurrences.query import Query, matching_of

from .motif import Motif


def motif_windows(recordings: Recordings, motif: Motif) -> list[Array]:
    """Returns its two (w, d) windows. Refuses a series in which they are not what the motif says."""
    windows = [
        recordings.window(recording, start, motif.window)[:, motif.dims]
        for recording, start in zip(motif.recordings, motif.starts, strict=True)
        if recording < len(recordings.parts) and len(motif.arguments["min_std"]) == recordings.dims
    ]
    if [len(window) for window in windows] == [motif.window] * 2:
        with np.errstate(all="ignore"):
            first, second = (as_compared(window.T, motif.arguments["normalize"]) for window in windows)
            distance = np.linalg.norm(first - second, axis=1).sum()
        if math.isclose(distance, motif.distance, rel_tol=1e-4, abs_tol=1e-4):
            return windows
    raise ValueError(
        "The motif does not come from this series: pass the series that was searched, with the same rows and "
        "columns. To look for it elsewhere, pass its window as a query."
    )


def motif_query(recordings: Recordings, motif: Motif) -> Query:
    """Returns its first window, under its own job's options. The default radius takes in its second."""
    return Query(motif_windows(recordings, motif)[0], motif.dims, matching_of(motif.arguments), motif.distance)
