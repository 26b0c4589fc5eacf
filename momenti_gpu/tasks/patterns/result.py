"""What `find_patterns` returns."""

import os
from dataclasses import dataclass, field
from typing import Any

from momenti_gpu import report
from momenti_gpu.engine.task import Stats
from momenti_gpu.problem.arrays import Array
from momenti_gpu.tasks.occurrences.result import Occurrences

from .presenter import PatternPresenter


@dataclass(frozen=True)
class Pattern:
    """A set of windows that are alike in the same dimensions. `find_occurrences` can look for it in other data.

    Attributes:
        window: Its length in rows.
        dims: The dimensions in which they are alike, ascending.
        dim_names: The names of `dims`, or None where the input had none.
        occurrences: Where it occurs, the most central first. Each distance is to `shape`.
        shape: (window, d) the mean of the occurrences, as they are compared.
        extent: The largest distance between two occurrences, summed over `dims`.
        significant: False if noise like this series would often give as good a set.
        correlation: The mean between any two occurrences, over its dimensions.
        duration: Its length in seconds, or None where the input had no times.
        rank: From 1.
        arguments: Those of the search that found it.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_patterns
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> for start in (300, 500, 700):
        ...     series[start : start + 50, :2] = series[100:150, :2]
        >>> pattern = find_patterns(series, 50).patterns[0]
        >>> pattern.dims, len(pattern.occurrences), pattern.shape.shape, pattern.significant
        ((0, 1), 4, (50, 2), True)
    """

    window: int
    dims: tuple[int, ...]
    dim_names: tuple[str, ...] | None
    occurrences: Occurrences
    shape: Array = field(repr=False, compare=False)
    extent: float
    significant: bool
    correlation: float
    duration: float | None
    rank: int
    arguments: dict[str, Any] = field(repr=False, compare=False)


@dataclass(frozen=True)
class Patterns:
    """What `find_patterns` returns.

    Attributes:
        patterns: The best first.
        stats: How the search ran. Its method is "search", as nothing proves that no better set exists.
        warnings: What may be wrong with the input or the answer, in sentences.
        complete: False when the search was stopped before its end.
        arguments: Those that define the search, with the defaults filled in.
        searched: The `rows` of each recording, and the `dims`, `names` and `sources`.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_patterns
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> for start in (300, 500, 700):
        ...     series[start : start + 50, :2] = series[100:150, :2]
        >>> found = find_patterns(series, 50, k=1)
        >>> len(found.patterns), found.complete
        (1, True)
    """

    patterns: list[Pattern]
    stats: Stats
    warnings: list[str]
    complete: bool
    arguments: dict[str, Any] = field(repr=False)
    searched: dict[str, Any] = field(repr=False)

    def to_frame(self) -> Any:
        """One row for each occurrence of each pattern.

        Returns:
            A pandas DataFrame, or a Polars one where pandas is not installed.

        Example:
            >>> import numpy as np
            >>> from momenti_gpu import find_patterns
            >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
            >>> for start in (300, 500, 700):
            ...     series[start : start + 50, :2] = series[100:150, :2]
            >>> find_patterns(series, 50, k=1).to_frame()["pattern"].to_list()
            [1, 1, 1, 1]
        """
        return report.to_frame(PatternPresenter(self))

    def plot(self, series: Any) -> Any:
        """Draws the signals with every occurrence marked, and each pattern's occurrences over their mean.

        Args:
            series: The one that was searched, which a result does not keep.

        Returns:
            A Matplotlib figure.

        Example:
            >>> import numpy as np
            >>> from momenti_gpu import find_patterns
            >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
            >>> for start in (300, 500, 700):
            ...     series[start : start + 50, :2] = series[100:150, :2]
            >>> find_patterns(series, 50).plot(series).savefig("patterns.png")
        """
        return report.draw(PatternPresenter(self), series)

    def save(self, path: str | os.PathLike[str], *, series: Any = None, force: bool = False) -> None:
        """Writes a file, whole or not at all.

        Args:
            path: Ends in .json (which `load_result` opens), .csv, .html, .png, .svg or .pdf.
            series: The one that was searched. The page and the pictures need it.
            force: Overwrite a file that exists.

        Example:
            >>> import numpy as np
            >>> from momenti_gpu import find_patterns
            >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
            >>> for start in (300, 500, 700):
            ...     series[start : start + 50, :2] = series[100:150, :2]
            >>> find_patterns(series, 50).save("patterns.csv")
        """
        report.write(PatternPresenter(self), path, series, force)

    def _repr_html_(self) -> str:
        """The table and the picture, in a notebook."""
        return report.html_display(PatternPresenter(self))

    def __str__(self) -> str:
        return report.plain_text(PatternPresenter(self))
