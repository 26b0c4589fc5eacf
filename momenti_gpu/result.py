"""What a search returns."""

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from .series import Time

if TYPE_CHECKING:
    from .analysis.occurrences import Occurrences


@dataclass(frozen=True)
class Motif:
    """A pair of windows, and the dimensions in which they match."""

    starts: tuple[int, int]  # each counted within its recording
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
    rank: int  # from 1, within its n_dims
    correlation: float | None  # the mean over its dimensions; None when not normalised
    typical_distance: float | None  # the median of all pairs with this n_dims, from a sample
    contrast: float | None  # an estimate; docs/method.md defines it
    arguments: dict[str, Any] = field(repr=False, compare=False)  # of its job


@dataclass(frozen=True)
class Stats:
    method: str  # whichever finished the job: "lsh" or "exact"
    backend: str
    rounds: int
    distance_computations: int
    seconds: float


class DimensionStep(NamedTuple):
    """One point of the curve behind `suggested_n_dims`, for the top motif of this d."""

    n_dims: int
    distance: float
    worst: float  # its distance in its worst dimension
    next_cost: float | None  # what one more dimension would add
    score: float  # how sharp that step is; from 1 up, the data supports this d


@dataclass(frozen=True)
class Result:
    motifs: list[Motif]  # by n_dims, then rank
    stats: Stats
    warnings: list[str]
    complete: bool  # False when the search was stopped before it had confirmed every list
    suggested_n_dims: int | None
    n_dims_curve: list[DimensionStep]
    arguments: dict[str, Any] = field(repr=False)
    searched: dict[str, Any] = field(repr=False)  # rows of each recording, dims, names, sources
    occurrences: "list[Occurrences] | None" = field(default=None, repr=False)  # of each motif, with --occurrences

    def to_frame(self) -> Any:
        """One row for each motif: a pandas DataFrame, or a Polars one where pandas is not installed."""
        from .report.rows import to_frame

        return to_frame(self)

    def plot(self, series: Any) -> Any:
        """A Matplotlib figure of the series that was searched, with the motifs marked and overlaid."""
        from .report.figure import draw_result

        return draw_result(self, series)

    def save(self, path: str | os.PathLike[str], *, series: Any = None, force: bool = False) -> None:
        """Writes .json or .csv; with the series, also .html, .png, .svg or .pdf. Only `force` overwrites."""
        from .report import write_result

        write_result(self, path, series, force)

    def _repr_html_(self) -> str:
        from .report.rows import html_table

        return html_table(self)
