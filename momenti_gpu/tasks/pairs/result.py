"""What a search returns."""

import os
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from momenti_gpu import report
from momenti_gpu.engine.task import Stats
from momenti_gpu.problem.series import Time
from momenti_gpu.tasks.occurrences.result import Occurrences

from .presenter import MotifPresenter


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


class DimensionStep(NamedTuple):
    """One point of the curve behind `suggested_n_dims`, for the top motif of this d."""

    n_dims: int
    distance: float
    worst: float  # its distance in its worst dimension
    next_cost: float | None  # what one more dimension would add
    score: float  # how sharp that step is; from 1 up, the data supports this d


@dataclass(frozen=True)
class Result:
    """What `find_motifs` returns.

    Attributes:
        motifs: By `n_dims`, and then by rank.
        stats: How the search ran.
        warnings: What may be wrong with the input or the answer, in sentences.
        complete: False when the search was stopped before it had confirmed every list.
        suggested_n_dims: After a range of d, the one that the data supports, or None.
        n_dims_curve: What that suggestion rests on: one step for each d.
        arguments: Those that define the search, with the defaults filled in.
        searched: The `rows` of each recording, and the `dims`, `names` and `sources`.
        occurrences: Those of each motif, where the command was given --occurrences.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_motifs
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> series[700:750, :2] = series[100:150, :2]
        >>> result = find_motifs(series, 50, n_dims="all")
        >>> [motif.n_dims for motif in result.motifs], result.suggested_n_dims
        ([1, 2, 3], 2)
    """

    motifs: list[Motif]
    stats: Stats
    warnings: list[str]
    complete: bool
    suggested_n_dims: int | None
    n_dims_curve: list[DimensionStep]
    arguments: dict[str, Any] = field(repr=False)
    searched: dict[str, Any] = field(repr=False)
    occurrences: list[Occurrences] | None = field(default=None, repr=False)

    def to_frame(self) -> Any:
        """One row for each motif.

        Returns:
            A pandas DataFrame, or a Polars one where pandas is not installed.

        Example:
            >>> import numpy as np
            >>> from momenti_gpu import find_motifs
            >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
            >>> series[700:750, :2] = series[100:150, :2]
            >>> find_motifs(series, 50).to_frame()["start_b"].to_list()
            [700]
        """
        return report.to_frame(MotifPresenter(self))

    def plot(self, series: Any) -> Any:
        """Draws the signals with the motifs marked, and each motif's windows over each other.

        Args:
            series: The one that was searched, which a result does not keep.

        Returns:
            A Matplotlib figure.

        Example:
            >>> import numpy as np
            >>> from momenti_gpu import find_motifs
            >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
            >>> series[700:750, :2] = series[100:150, :2]
            >>> find_motifs(series, 50).plot(series).savefig("motifs.png")
        """
        return report.draw(MotifPresenter(self), series)

    def save(self, path: str | os.PathLike[str], *, series: Any = None, force: bool = False) -> None:
        """Writes a file, whole or not at all.

        Args:
            path: Ends in .json (which `load_result` opens), .csv, .html, .png, .svg or .pdf.
            series: The one that was searched. The page and the pictures need it.
            force: Overwrite a file that exists.

        Example:
            >>> import numpy as np
            >>> from momenti_gpu import find_motifs
            >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
            >>> series[700:750, :2] = series[100:150, :2]
            >>> find_motifs(series, 50).save("motifs.html", series=series)
        """
        report.write(MotifPresenter(self), path, series, force)

    def _repr_html_(self) -> str:
        """The table and the picture, in a notebook."""
        return report.html_display(MotifPresenter(self))

    def __str__(self) -> str:
        return report.plain_text(MotifPresenter(self))
