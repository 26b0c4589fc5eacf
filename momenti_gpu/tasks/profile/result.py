"""What `matrix_profile` returns."""

import os
from dataclasses import dataclass, field
from typing import Any

from momenti_gpu import report
from momenti_gpu.engine.task import Stats
from momenti_gpu.problem.arrays import Array

from . import stored
from .presenter import ProfilePresenter


@dataclass(frozen=True, eq=False)
class MatrixProfile:
    """Each window's nearest partner. Windows are numbered over the recordings laid end to end.

    Attributes:
        n_dims: The d of each row of the next two.
        distances: (len(n_dims), windows) to the nearest window that may pair with it; infinite where there is none.
        neighbors: The same shape: that window, or -1. Of several that are equally near, it may be any.
        window: Its length in rows.
        stats: How the search ran.
        warnings: What may be wrong with the input or the answer, in sentences.
        complete: False when the search was stopped before its end. Each distance is then an upper bound.
        arguments: Those that define the search, with the defaults filled in.
        searched: The `rows` of each recording, and the `dims`, `names` and `sources`.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import matrix_profile
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> profile = matrix_profile(series, 50, n_dims="all")
        >>> profile.n_dims, profile.distances.shape, profile.complete
        ((1, 2, 3), (3, 951), True)
    """

    n_dims: tuple[int, ...]
    distances: Array = field(repr=False)
    neighbors: Array = field(repr=False)
    window: int
    stats: Stats
    warnings: list[str]
    complete: bool
    arguments: dict[str, Any] = field(repr=False)
    searched: dict[str, Any] = field(repr=False)

    def to_frame(self) -> Any:
        """One row for each window, with a distance and a neighbour for each d.

        Returns:
            A pandas DataFrame, or a Polars one where pandas is not installed.

        Example:
            >>> import numpy as np
            >>> from momenti_gpu import matrix_profile
            >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
            >>> list(matrix_profile(series, 50).to_frame().columns)
            ['index', 'recording', 'start', 'distance_2', 'neighbor_2']
        """
        return report.to_frame(ProfilePresenter(self))

    def plot(self, series: Any) -> Any:
        """Draws the signals over the profile, and its lowest and its highest window, each beside its neighbour.

        Args:
            series: The one that was searched, which a result does not keep.

        Returns:
            A Matplotlib figure.

        Example:
            >>> import numpy as np
            >>> from momenti_gpu import matrix_profile
            >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
            >>> matrix_profile(series, 50).plot(series).savefig("profile.png")
        """
        return report.draw(ProfilePresenter(self), series)

    def save(self, path: str | os.PathLike[str], *, series: Any = None, force: bool = False) -> None:
        """Writes a file, whole or not at all.

        Args:
            path: Ends in .npz (which `load_result` opens), .parquet, .csv, .html, .png, .svg or .pdf.
            series: The one that was searched. The page and the pictures need it, and a table takes its times.
            force: Overwrite a file that exists.

        Example:
            >>> import numpy as np
            >>> from momenti_gpu import load_result, matrix_profile
            >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
            >>> matrix_profile(series, 50).save("profile.npz")
            >>> load_result("profile.npz").distances.shape
            (1, 951)
        """
        stored.write(ProfilePresenter(self), path, series, force)

    def _repr_html_(self) -> str:
        """The table and the picture, in a notebook."""
        return report.html_display(ProfilePresenter(self))

    def __str__(self) -> str:
        return report.plain_text(ProfilePresenter(self))
