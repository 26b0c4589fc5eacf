"""A motif, as users read it."""

from dataclasses import dataclass, field
from typing import Any

from momenti_gpu.problem.series import Time


@dataclass(frozen=True)
class Motif:
    """A pair of windows, and the dimensions in which they match.

    Attributes:
        starts: The first row of each window, counted within its recording. The earlier comes first.
        recordings: Which recording each lies in; (0, 0) where there is one.
        distance: The sum of `dim_distances`, computed from your values in float64.
        n_dims: How many dimensions it spans.
        dims: Which ones, ascending.
        dim_distances: The distance in each of them.
        window: Its length in rows.
        dim_names: The names of `dims`, or None where the input had none.
        times: The times of `starts`, or None where the input had none.
        confirmed: Whether the evidence that no closer pair exists has reached what `delta` asks for.
        miss_probability: The chance that it or an earlier motif is not exact; 0 where the sweep proved it.
        rank: From 1, among the motifs with this `n_dims`.
        correlation: The mean over its dimensions; None when not normalised.
        typical_distance: The median over all pairs, from a sample.
        contrast: How far it stands out from the next closest pairs, where 1 is not at all. It is an estimate.
        arguments: Those of the search that found it.
        significant: False if noise like this series would often hold as close a pair. None in a result that was
            stored in format version 1.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_motifs
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> series[700:750, :2] = series[100:150, :2]
        >>> motif = find_motifs(series, 50).motifs[0]
        >>> motif.starts, motif.dims, motif.confirmed
        ((100, 700), (0, 1), True)
    """

    starts: tuple[int, int]
    recordings: tuple[int, int]
    distance: float
    n_dims: int
    dims: tuple[int, ...]
    dim_distances: tuple[float, ...]
    window: int
    dim_names: tuple[str, ...] | None
    times: tuple[Time | None, Time | None] | None
    confirmed: bool
    miss_probability: float
    rank: int
    correlation: float | None
    typical_distance: float | None
    contrast: float | None
    arguments: dict[str, Any] = field(repr=False, compare=False)
    significant: bool | None = None
