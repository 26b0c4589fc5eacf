"""What `find_discords` returns."""

import os
from dataclasses import dataclass, field
from typing import Any

from momenti_gpu import report
from momenti_gpu.engine.task import Stats
from momenti_gpu.problem.series import Time
from momenti_gpu.report.stored import time_from_json

from .presenter import DiscordPresenter


@dataclass(frozen=True)
class Discord:
    """A window that is far from even its nearest partner.

    Attributes:
        recording: Which one it lies in, from 0.
        start: Its first row there.
        time: Of that row, or None where the input had no times.
        window: Its length in rows.
        distance: To its nearest partner, summed over `dims`.
        dims: The dimensions in which the two differ most, ascending.
        dim_names: The names of `dims`, or None where the input had none.
        dim_distances: In each of `dims`.
        neighbor: The first row of that partner.
        neighbor_recording: The recording that it lies in.
        neighbor_time: Of that row.
        rank: From 1.
        confirmed: False where a search was stopped before it had proved this one.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_discords
        >>> series = np.sin(np.arange(1000)[:, None] / 8 + [0, 1, 2])
        >>> series[600:640, 1] = 0
        >>> [discord] = find_discords(series, 50).discords
        >>> 550 < discord.start < 640, discord.dims
        (True, (1,))
    """

    recording: int
    start: int
    time: Time | None
    window: int
    distance: float
    dims: tuple[int, ...]
    dim_names: tuple[str, ...] | None
    dim_distances: tuple[float, ...]
    neighbor: int
    neighbor_recording: int
    neighbor_time: Time | None
    rank: int
    confirmed: bool


@dataclass(frozen=True)
class Discords:
    """What `find_discords` returns.

    Attributes:
        discords: The most unusual first. None overlaps an earlier one.
        stats: How the search ran.
        warnings: What may be wrong with the input or the answer, in sentences.
        complete: False when the search was stopped before its end.
        arguments: Those that define the search, with the defaults filled in.
        searched: The `rows` of each recording, and the `dims`, `names` and `sources`.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_discords
        >>> found = find_discords(np.random.default_rng(0).standard_normal((1000, 3)), 50, k=2)
        >>> len(found.discords), found.complete
        (2, True)
    """

    discords: list[Discord]
    stats: Stats
    warnings: list[str]
    complete: bool
    arguments: dict[str, Any] = field(repr=False)
    searched: dict[str, Any] = field(repr=False)

    def to_frame(self) -> Any:
        """One row for each discord.

        Returns:
            A pandas DataFrame, or a Polars one where pandas is not installed.

        Example:
            >>> import numpy as np
            >>> from momenti_gpu import find_discords
            >>> find_discords(np.random.default_rng(0).standard_normal(1000), 50, k=2).to_frame()["rank"].to_list()
            [1, 2]
        """
        return report.to_frame(DiscordPresenter(self))

    def plot(self, series: Any) -> Any:
        """Draws the signals with the discords marked, and each discord beside its nearest neighbour.

        Args:
            series: The one that was searched, which a result does not keep.

        Returns:
            A Matplotlib figure.

        Example:
            >>> import numpy as np
            >>> from momenti_gpu import find_discords
            >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
            >>> find_discords(series, 50).plot(series).savefig("discords.png")
        """
        return report.draw(DiscordPresenter(self), series)

    def save(self, path: str | os.PathLike[str], *, series: Any = None, force: bool = False) -> None:
        """Writes a file, whole or not at all.

        Args:
            path: Ends in .json (which `load_result` opens), .csv, .html, .png, .svg or .pdf.
            series: The one that was searched. The page and the pictures need it.
            force: Overwrite a file that exists.

        Example:
            >>> import numpy as np
            >>> from momenti_gpu import find_discords
            >>> find_discords(np.random.default_rng(0).standard_normal(1000), 50).save("discords.json")
        """
        report.write(DiscordPresenter(self), path, series, force)

    def _repr_html_(self) -> str:
        """The table and the picture, in a notebook."""
        return report.html_display(DiscordPresenter(self))

    def __str__(self) -> str:
        return report.plain_text(DiscordPresenter(self))


def discords_from_json(stored: dict[str, Any]) -> Discords:
    """The inverse of `DiscordPresenter.stored`."""
    discords = [
        Discord(
            **entry
            | {name: entry[name] and tuple(entry[name]) for name in ("dims", "dim_names", "dim_distances")}
            | {name: time_from_json(entry[name]) for name in ("time", "neighbor_time")}
        )
        for entry in stored["discords"]
    ]
    rest = (stored[name] for name in ("warnings", "complete", "arguments", "searched"))
    return Discords(discords, Stats(**stored["stats"]), *rest)
