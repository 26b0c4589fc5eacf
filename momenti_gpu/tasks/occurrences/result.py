"""What `find_occurrences` returns."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, overload

import numpy as np

from momenti_gpu import report
from momenti_gpu.engine.task import Stats
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.series import Time
from momenti_gpu.report.stored import time_from_json

from .presenter import OccurrencePresenter


@dataclass(frozen=True)
class Occurrence:
    """One place where a shape occurs.

    Attributes:
        recording: Which recording it lies in; 0 where there is one.
        start: Its first row, counted within that recording.
        distance: From the shape, summed over the dimensions, and computed from your values in float64.
        time: That of its first row, or None where the input had none.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_occurrences
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> series[700:750, :2] = series[100:150, :2]
        >>> find_occurrences(series, series[100:150], radius=0)[0].start
        100
    """

    recording: int
    start: int
    distance: float
    time: Time | None


@dataclass(frozen=True)
class Occurrences(Sequence[Occurrence]):
    """A sequence of `Occurrence`, closest first.

    Attributes:
        items: The same as a tuple.
        radius: The largest distance that was let in: the one given, or the one that the data suggested.
        window: The length of each in rows.
        dims: The dimensions that the distance sums.
        complete: False when the search was stopped before it had seen every window.
        warnings: What may be wrong with the input or the answer, in sentences.
        stats: How the search ran. None where they are part of another result, as is the next.
        query: (window, d) the shape that was looked for.
        arguments: Those that define the search. Empty where they are part of another result, as is the next.
        searched: The `rows` of each recording, and the `dims`, `names` and `sources`.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_occurrences
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> series[700:750, :2] = series[100:150, :2]
        >>> found = find_occurrences(series, series[100:150, :2], radius=1, dims=[0, 1])
        >>> len(found), found.dims, [each.start for each in found]
        (2, (0, 1), [100, 700])
    """

    items: tuple[Occurrence, ...]
    radius: float
    window: int
    dims: tuple[int, ...]
    complete: bool = True
    warnings: tuple[str, ...] = field(default=(), compare=False)
    stats: Stats | None = field(default=None, compare=False)
    query: Array | None = field(default=None, compare=False)
    arguments: dict[str, Any] = field(default_factory=dict, compare=False)
    searched: dict[str, Any] = field(default_factory=dict, compare=False)

    def __len__(self) -> int:
        return len(self.items)

    @overload
    def __getitem__(self, index: int) -> Occurrence: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Occurrence]: ...
    def __getitem__(self, index: int | slice) -> Occurrence | Sequence[Occurrence]:
        return self.items[index]

    def __repr__(self) -> str:
        return f"<{len(self):,} occurrences within {self.radius:.4g} in dimensions {self.dims}>"

    def __str__(self) -> str:
        return report.plain_text(OccurrencePresenter(self))

    def to_frame(self) -> Any:
        """One row for each occurrence.

        Returns:
            A pandas DataFrame, or a Polars one where pandas is not installed.

        Example:
            >>> import numpy as np
            >>> from momenti_gpu import find_occurrences
            >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
            >>> found = find_occurrences(series, series[100:150], radius=1)
            >>> found.to_frame()["start"].to_list()
            [100]
        """
        return report.to_frame(OccurrencePresenter(self))

    def plot(self, series: Any) -> Any:
        """Draws the signals with every occurrence marked, and the occurrences behind the query.

        Args:
            series: The one that was searched, which a result does not keep.

        Returns:
            A Matplotlib figure.

        Example:
            >>> import numpy as np
            >>> from momenti_gpu import find_occurrences
            >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
            >>> found = find_occurrences(series, series[100:150], radius=1)
            >>> found.plot(series).savefig("matches.png")
        """
        return report.draw(OccurrencePresenter(self), series)

    def save(self, path: str | os.PathLike[str], *, series: Any = None, force: bool = False) -> None:
        """Writes a file, whole or not at all.

        Args:
            path: Ends in .json (which `load_result` opens), .csv, .html, .png, .svg or .pdf.
            series: The one that was searched. The page and the pictures need it.
            force: Overwrite a file that exists.

        Example:
            >>> import numpy as np
            >>> from momenti_gpu import find_occurrences
            >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
            >>> found = find_occurrences(series, series[100:150], radius=1)
            >>> found.save("matches.csv")
        """
        report.write(OccurrencePresenter(self), path, series, force)

    def _repr_html_(self) -> str:
        """The table and the picture, in a notebook."""
        return report.html_display(OccurrencePresenter(self))


def occurrences_from_json(stored: dict[str, Any]) -> Occurrences:
    """As other results hold them."""
    items = tuple(Occurrence(**item | {"time": time_from_json(item["time"])}) for item in stored["occurrences"])
    return Occurrences(
        items, math.inf if stored["radius"] is None else stored["radius"], stored["window"], tuple(stored["dims"])
    )


def matches_from_json(stored: dict[str, Any]) -> Occurrences:
    """As a result of their own."""
    return replace(
        occurrences_from_json(stored), complete=stored["complete"], warnings=tuple(stored["warnings"]),
        stats=stored["stats"] and Stats(**stored["stats"]), query=stored["query"] and np.array(stored["query"], float),
        arguments=stored["arguments"], searched=stored["searched"],
    )  # fmt: skip
