"""One recording with its names and times, and several with the same dimensions."""

import numbers
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any, TypeAlias

import numpy as np

from .allowed import EVERYWHERE, Allowed
from .arrays import Array, to_host

JUMP = 1.6  # A step this many times the usual one means that rows are missing.
Time: TypeAlias = datetime | timedelta | float | np.datetime64 | np.timedelta64


@dataclass(frozen=True, eq=False)
class Series:
    """One recording, as `read_series` returns it. You can also make one, to give an array names and times.

    Attributes:
        values: (rows, dimensions). NaN is a gap.
        names: One for each dimension, or None.
        times: One for each row (datetime64, timedelta64, or seconds as floats), or None.
        timezone: When set, `times` are in UTC, and results give them in this zone.
        source: The file that it came from.
        notes: What was understood of the file, and what was left out.
        warnings: What looks wrong in it.
        breaks: Rows where time jumps. No window holds such a row together with the one before.
        units: One for each dimension, as the file states it, or None where it states none.
        reading: How the file was read. A result keeps it in its `sources`.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import Series
        >>> series = Series(np.zeros((100, 2)), ("flow", "level"), times=np.arange(100) / 4)
        >>> len(series), series["flow"].shape, series[["level"]].names
        (100, (100,), ('level',))
    """

    values: Array
    names: tuple[str, ...] | None = None
    times: Array | None = None
    timezone: tzinfo | None = None
    source: str | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    breaks: tuple[int, ...] = ()
    units: tuple[str, ...] | None = None
    reading: Mapping[str, Any] = field(default_factory=dict)

    __iter__ = None  # It would be unclear whether rows or signals are meant.

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype, copy=copy)

    def __getitem__(self, key: str | Sequence[str] | slice) -> Any:
        """A name gives that signal's values. A list of names gives a series of those, and a slice one of its rows."""
        if isinstance(key, slice):
            return self._rows(range(len(self))[key])
        names, wanted = self.names or (), [key] if isinstance(key, str) or not np.iterable(key) else list(key)
        if unknown := [name for name in wanted if name not in names]:
            raise KeyError(f"The series has no signal {unknown[0]!r}: its names are {listed(names) or 'none'}.")
        dims = [*map(names.index, wanted)]
        if isinstance(key, str):
            return self.values[:, dims[0]]
        units = self.units and tuple(self.units[dim] for dim in dims)
        return replace(self, values=self.values[:, dims], names=tuple(wanted), units=units)

    def _rows(self, kept: range) -> "Series":
        """Cuts out some rows, which still know their place in the file."""
        if kept.step != 1:
            raise ValueError("A series is cut without a step: to thin it, read it with resample=.")
        rows, reading = slice(kept.start, kept.stop), dict(self.reading)
        if not reading.get("options", {}).get("resample"):
            reading["first_row"] = reading.get("first_row", 0) + kept.start
        reading["first_second"] = reading.get("first_second", 0) + kept.start * (self.step or 0)
        breaks = tuple(row - kept.start for row in self.breaks if kept.start < row < kept.stop)
        times = None if self.times is None else self.times[rows]
        return replace(self, values=self.values[rows], times=times, breaks=breaks, reading=reading)

    @property
    def step(self) -> float | None:
        """The usual time between rows, in seconds; None without times.

        Example:
            >>> import numpy as np
            >>> from momenti_gpu import Series
            >>> Series(np.zeros((100, 1)), times=np.arange(100) / 4).step
            0.25
        """
        if self.times is None:
            return None
        steps = seconds_between(self.times[:1_000_001])
        if not (steps > 0).any():
            return None
        # Times are often rounded (0.002, 0.003, 0.003 at 360 Hz, or one second many times over),
        # which the mean of all steps but the jumps undoes.
        usual = np.quantile(steps[steps > 0], 0.5, method="lower")
        coarse = (steps == 0).mean() > 0.25
        return float(steps[(steps >= 0 if coarse else steps > 0) & (steps <= JUMP * usual)].mean())

    def time_at(self, row: int) -> Time | None:
        """The time of one row.

        Args:
            row: Counted from 0.

        Returns:
            A datetime, a timedelta or seconds; NumPy's type where those would lose digits; None where unknown.

        Example:
            >>> import numpy as np
            >>> from momenti_gpu import Series
            >>> Series(np.zeros((100, 1)), times=np.arange(100) / 4).time_at(10)
            2.5
        """
        if self.times is None or np.isnan(time := self.times[row]):
            return None
        if time.dtype.kind not in "Mm":
            return float(time)
        rounded = time.astype(f"{time.dtype.kind}8[us]")
        if self.timezone is not None:
            return rounded.item().replace(tzinfo=UTC).astimezone(self.timezone)
        return rounded.item() if rounded == time else time


def reading_of(series: Series | None) -> dict[str, Any]:
    """Says where a recording lies in its file, and how that was read. It takes None for what is not known."""
    plain: dict[str, Any] = {"first_row": 0, "first_second": 0.0, "step": None, "filled": 0, "options": {}}
    return plain if series is None else plain | dict(series.reading) | {"step": series.step}


def wall_seconds(times: Array, zone: tzinfo | None) -> Array:
    """Gives moments as the clocks of a zone show them, in seconds from 1970. An unknown one is NaN."""
    seconds = (times - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    if zone is None:
        return seconds
    quarters, places = np.unique(np.nan_to_num(seconds) // 900, return_inverse=True)  # Clocks change only on those.
    shifts = (datetime.fromtimestamp(900 * quarter, zone).utcoffset() or timedelta() for quarter in quarters.tolist())
    return seconds + np.array([shift.total_seconds() for shift in shifts])[places]


def is_same_step(one: float | None, other: float | None) -> bool:
    """Says whether two steps in time are alike, as far as they are known."""
    return not (one and other) or abs(one / other - 1) < 0.01


def seconds_between(times: Array) -> Array:
    """Returns the steps from each time to the next."""
    steps = np.diff(times)
    return steps / np.timedelta64(1, "s") if steps.dtype.kind == "m" else steps


@dataclass
class Recordings:
    """One or more recordings with the same dimensions."""

    parts: list[Series]
    warnings: list[str] = field(default_factory=list)
    hint: str = ""  # It is added to errors about size, when the layout looks wrong.
    # These, by label, were taken from whole numbers too large for float64.
    origins: dict[str, int] = field(default_factory=dict)
    allowed: Allowed = EVERYWHERE

    @property
    def names(self) -> tuple[str, ...] | None:
        """Gives the names of the dimensions, where any recording has some."""
        return next((part.names for part in self.parts if part.names), None)

    @property
    def units(self) -> tuple[str, ...] | None:
        """Gives the units of the dimensions, where any recording has some."""
        return next((part.units for part in self.parts if part.units), None)

    @property
    def dims(self) -> int:
        """Counts the dimensions."""
        return int(self.parts[0].values.shape[1])

    @property
    def arrays(self) -> list[Any]:
        """Gives the values of each recording."""
        return [part.values for part in self.parts]

    def window(self, recording: int, start: int, length: int) -> Array:
        """Reads (length, D) float64 values to the host."""
        return np.asarray(to_host(self.parts[recording].values[start : start + length]), np.float64)

    def facts(self) -> dict[str, Any]:
        """Says what a result keeps of them, as its field `searched`."""
        return {
            "rows": [len(part) for part in self.parts],
            "dims": self.dims,
            "names": list(self.names) if self.names else None,
            "sources": [part.source for part in self.parts],
            "readings": [*map(reading_of, self.parts)],
        }

    def label(self, dim: int) -> str:
        """Returns a dimension's name, or else its number."""
        return self.names[dim] if self.names else str(dim)

    def index_of(self, dim: Any, argument: str) -> int:
        """Finds a dimension that is given by name or by number."""
        if self.names and isinstance(dim, str) and dim in self.names:
            return self.names.index(dim)
        if isinstance(dim, numbers.Integral) and not isinstance(dim, bool) and -self.dims <= int(dim) < self.dims:
            return int(dim) % self.dims
        names = f", or one of the names {listed(self.names)}" if self.names else ""
        raise ValueError(f"{argument} has no dimension {dim!r}: give a number from 0 to {self.dims - 1}{names}.")


def listed(items: Iterable[Any], most: int = 12) -> str:
    """Returns the first few items, for a message."""
    shown = [repr(item[:60]) if isinstance(item, str) else str(item) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def unique_names(names: Iterable[Any]) -> tuple[str, ...]:
    """Repeats get _2, _3, ..."""
    texts = [str(name) for name in names]
    taken, seen, unique = set(texts), Counter[str](), []
    for name in texts:
        seen[name] += 1
        renamed = name
        while seen[name] > 1 and renamed in taken:
            renamed = f"{name}_{seen[name]}"
            seen[name] += renamed in taken
        taken.add(renamed)
        unique.append(renamed)
    return tuple(unique)
