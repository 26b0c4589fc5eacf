"""What `find_occurrences` returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, overload

import numpy as np

from momenti_gpu.engine.task import Stats
from momenti_gpu.problem.series import Time
from momenti_gpu.report.stored import time_from_json, time_to_json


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
        stats: How the search ran. None where they are part of another result.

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


def occurrences_to_json(found: Occurrences) -> dict[str, Any]:
    """As results and `momenti match --json` hold them."""
    items = [vars(item) | {"time": time_to_json(item.time)} for item in found]
    radius = found.radius if np.isfinite(found.radius) else None
    return {"radius": radius, "window": found.window, "dims": found.dims, "occurrences": items}


def occurrences_from_json(stored: dict[str, Any]) -> Occurrences:
    """The inverse of `occurrences_to_json`."""
    items = tuple(Occurrence(**item | {"time": time_from_json(item["time"])}) for item in stored["occurrences"])
    return Occurrences(
        items, math.inf if stored["radius"] is None else stored["radius"], stored["window"], tuple(stored["dims"])
    )
