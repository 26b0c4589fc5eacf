"""The running profile: each new window's nearest earlier partner, exactly."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from momenti_gpu.backends import BACKENDS, has_cpu
from momenti_gpu.problem.arrays import Array, as_compared
from momenti_gpu.problem.checks import duration_seconds, make_job, make_resources, one_of, whole_number, window_rows
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.options import Matching, Running
from momenti_gpu.problem.series import Recordings, Series
from momenti_gpu.report.stored import Format

from .rows import Rows, checked_rows, save_state
from .sweeping import swept

FEW_ROWS = 128  # For fewer, preparing the history for a sweep would take longer than the sweep.
MOST_ROWS = 1 << 16  # A larger update is taken in pieces.


@dataclass(frozen=True, eq=False)
class ProfileStep:
    """The answers for the windows that one update completes.

    Attributes:
        first: The start of the first of them.
        distances: (len(n_dims), windows) to the nearest earlier partner; infinite where there is none.
        neighbors: The same shape: the start of that partner, or -1.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import RunningProfile
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> series[700:750, :2] = series[100:150, :2]
        >>> profile = RunningProfile(50, past=series[:749])
        >>> step = profile.update(series[749:760])
        >>> step.first, step.distances.shape, int(step.neighbors[0, 0])
        (700, (1, 11), 100)
    """

    first: int
    distances: Array
    neighbors: Array


@dataclass(frozen=True)
class RunningMotif:
    """The closest pair that a running profile has seen.

    Attributes:
        n_dims: Its d.
        starts: Of the earlier window, and of the later.
        distance: Summed over `dims`.
        dims: The dimensions in which they match, ascending.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import RunningProfile
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> series[700:750, :2] = series[100:150, :2]
        >>> profile = RunningProfile(50, past=series[:749])
        >>> step = profile.update(series[749:760])
        >>> [(motif.starts, motif.dims) for motif in profile.motifs]
        [((100, 700), (0, 1))]
    """

    n_dims: int
    starts: tuple[int, int]
    distance: float
    dims: tuple[int, ...]


class RunningProfile:
    """Gives each new window its nearest earlier partner, exactly, in whichever `n_dims` dimensions they match.

    Args:
        window: In rows, or a duration where `past` or the first rows have times.
        n_dims: As for `find_motifs`.
        history: A partner starts at most so many rows, or so long, before. With it, memory is bounded.
        past: Rows that came before. They are partners, get no answers, and count in the starts.
        exclusion, min_std, min_changes, include, normalize, backend, threads: As for `find_motifs`.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import RunningProfile
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> series[700:750, :2] = series[100:150, :2]
        >>> profile = RunningProfile(50, past=series[:749])
        >>> step = profile.update(series[749:760])
        >>> float(step.distances[0, 0].round(6))
        0.0
    """

    _format = Format("momenti-running-profile", 1)

    def __init__(
        self,
        window: Any,
        n_dims: Any = None,
        history: Any = None,
        past: Any = None,
        *,
        exclusion: int | None = None,
        min_std: Any = 0.0,
        min_changes: int = 1,
        include: Sequence[int | str] = (),
        normalize: bool = True,
        backend: str = "auto",
        threads: int | None = None,
    ) -> None:
        matching = {"exclusion": exclusion, "min_std": min_std, "min_changes": min_changes, "normalize": normalize}
        self._given = {"window": window, "n_dims": n_dims, "history": history, "include": include} | matching
        self._running = Running(backend=one_of(backend, "backend", BACKENDS), threads=threads, progress=False)
        make_resources(self._running, 0)
        for name, length in (("window", window), ("history", history)):
            if duration_seconds(length) is None and (length is not None or name == "window"):
                whole_number(length, name, 2)
        self._job: Job | None = None
        self._names: tuple[str, ...] | None = None
        self._lags: Any = None
        if past is not None and len(series := checked_rows(past, None, None)):
            self._begin(series)
            self._rows.append(series.values)

    def _begin(self, series: Series, first: int = 0) -> None:
        """Checks the arguments that depend on the columns, which the first rows bring."""
        given, recordings = self._given, Recordings([series])
        matching = Matching(**{name: given[name] for name in ("exclusion", "min_std", "min_changes", "normalize")})
        job = make_job(recordings, given["window"], matching, given["n_dims"], given["include"])
        self._history = None if given["history"] is None else window_rows(given["history"], recordings)
        if self._history is not None and self._history <= job.exclusion:
            raise ValueError(
                f"history is {self._history:,} rows, but a partner must start more than {job.exclusion:,} before: "
                "give a longer history, or a smaller exclusion."
            )
        self._job, self._names, self._has_cpu = job, series.names, has_cpu(self._running.backend)
        self._rows = Rows(job.dims, self._history and self._history + job.window, first)
        self._best, self._last_lags = np.full(len(job.n_dims), np.inf), np.zeros(len(job.n_dims), np.int64)
        self._motifs: dict[int, RunningMotif] = {}

    @property
    def motifs(self) -> list[RunningMotif]:
        """For each d, the closest pair among the answers so far.

        Example:
            >>> import numpy as np
            >>> from momenti_gpu import RunningProfile
            >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
            >>> series[700:750, :2] = series[100:150, :2]
            >>> profile = RunningProfile(50, past=series[:749])
            >>> step = profile.update(series[749:760])
            >>> profile.motifs[0].starts
            (100, 700)
        """
        return [self._motifs[n_dims] for n_dims in sorted(self._motifs)] if self._job else []

    def update(self, rows: Any) -> ProfileStep:
        """Takes in more rows.

        Args:
            rows: Any number, or none: an array or a frame. A flat array is rows of one dimension.

        Returns:
            The answers for the windows that they complete.

        Example:
            >>> import numpy as np
            >>> from momenti_gpu import RunningProfile
            >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
            >>> series[700:750, :2] = series[100:150, :2]
            >>> profile = RunningProfile(50, past=series[:749])
            >>> step = profile.update(series[749:760])
            >>> profile.update(series[760:]).first
            711
        """
        series = checked_rows(rows, self._job.dims if self._job else None, self._names)
        if not self._job:
            if not len(series):
                return self._before_any_rows()
            self._begin(series)
        job, values = self._job, series.values
        assert job
        first, early = max(0, self._rows.end - job.window + 1), max(0, job.window - 1 - self._rows.end)
        if early:
            self._rows.append(values[:early])
            values = values[early:]
        if 0 < len(values) <= MOST_ROWS:
            return ProfileStep(first, *self._answers(job, values, first))
        pieces = [(np.empty((len(job.n_dims), 0)), np.empty((len(job.n_dims), 0), np.int64))]
        pieces += [
            self._answers(job, values[low : low + MOST_ROWS], first + low) for low in range(0, len(values), MOST_ROWS)
        ]
        return ProfileStep(first, *map(np.hstack, zip(*pieces, strict=True)))

    def _before_any_rows(self) -> ProfileStep:
        """Gives no answers. With "all", not even the number of lists is known yet."""
        n_dims = self._given["n_dims"]
        lists = n_dims[1] - n_dims[0] + 1 if isinstance(n_dims, tuple | list) else 1
        return ProfileStep(0, np.empty((lists, 0)), np.empty((lists, 0), np.int64))

    def _answers(self, job: Job, values: Array, first: int) -> tuple[Array, Array]:
        """Takes in rows that each complete a window."""
        count, history = len(values), self._history or 1 << 62
        if self._has_cpu and count < FEW_ROWS and first:
            lags, self._lags = self._lags, None  # It is of no use if this is interrupted.
            if lags is None or lags.room < count or lags.lags < min(history, first + count):
                from momenti_gpu.backends.cpu.sweep.running import ROOM, Lags

                reach = min(history, first + ROOM)
                lags = Lags(job, self._rows.since(first - 1 - reach), reach)
            distances, partners = np.empty((len(job.n_dims), count)), np.empty((len(job.n_dims), count), np.int64)
            lags.update(values, distances, partners, first)
        else:
            rows, lags = np.concatenate([self._rows.since(first - history), values]), None
            distances, back = swept(job, rows, count, history, self._last_lags, self._running)
            partners, self._last_lags = np.where(back, first + np.arange(count) - back, -1), back[:, -1]
        self._rows.append(values)
        self._lags = lags
        if (distances < self._best[:, None]).any():
            self._note_motifs(job, distances, partners, first)
        return distances, partners

    def _note_motifs(self, job: Job, distances: Array, partners: Array, first: int) -> None:
        """Keeps any pair that is the closest so far, while its rows are still at hand."""
        for row in np.flatnonzero(distances.min(axis=1) < self._best).tolist():
            column, n_dims = int(distances[row].argmin()), job.n_dims[row]
            starts = int(partners[row, column]), first + column
            windows = np.array([self._rows.since(start, start + job.window).T for start in starts])
            with np.errstate(invalid="ignore"):
                each = np.linalg.norm(np.subtract(*as_compared(windows, job.normalize)), axis=1)
                is_usable = (windows - windows[..., :1]).std(axis=2) > job.floors
                is_usable &= np.count_nonzero(np.diff(windows), axis=2) >= job.min_changes
            each[~is_usable.all(axis=0)], each[list(job.include)] = np.inf, -1
            self._best[row], dims = distances[row, column], np.sort(np.argsort(each, kind="stable")[:n_dims])
            self._motifs[n_dims] = RunningMotif(n_dims, starts, float(self._best[row]), tuple(dims.tolist()))

    def save(self, path: str | os.PathLike[str], force: bool = False) -> None:
        """Writes its state, whole or not at all. `load_result` gives one that goes on as this would have.

        Args:
            path: Ends in .npz.
            force: Overwrite a file that exists.

        Example:
            >>> import numpy as np
            >>> from momenti_gpu import RunningProfile
            >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
            >>> series[700:750, :2] = series[100:150, :2]
            >>> profile = RunningProfile(50, past=series[:749])
            >>> step = profile.update(series[749:760])
            >>> from momenti_gpu import load_result
            >>> profile.save("state.npz")
            >>> load_result("state.npz").update(series[760:]).first
            711
        """
        job, arrays = self._job, {}
        given = {name: _as_json(value) for name, value in self._given.items()}
        about: dict[str, Any] = {
            "arguments": given,
            "backend": self._running.backend,
            "threads": self._running.threads,
            "names": self._names,
        }
        if job:
            given |= job.kept_arguments("across") | {"history": self._history}
            arrays["rows"] = self._rows.since(self._rows.end - (self._rows.kept or self._rows.end))
            about |= {"first": self._rows.end - len(arrays["rows"]), "motifs": [vars(each) for each in self.motifs]}
        save_state(path, force, self._format, about, arrays)

    @classmethod
    def _from_stored(cls, stored: dict[str, Any]) -> Self:
        """Undoes `save`."""
        made = cls(**stored["arguments"], backend=stored["backend"], threads=stored["threads"])
        if "rows" in stored:
            made._begin(Series(stored["rows"], stored["names"] and tuple(stored["names"])), stored["first"])
            made._rows.append(stored["rows"])
            assert made._job
            for each in stored["motifs"]:
                made._motifs[each["n_dims"]] = RunningMotif(
                    each["n_dims"], tuple(each["starts"]), each["distance"], tuple(each["dims"])
                )
                made._best[made._job.n_dims.index(each["n_dims"])] = each["distance"]
        return made


def _as_json(value: Any) -> Any:
    """Gives an argument as JSON holds it."""
    if not isinstance(value, str) and (seconds := duration_seconds(value)):
        return f"{seconds:f}s"
    return value if isinstance(value, dict | str | list | tuple | None) else np.asarray(value).tolist()
