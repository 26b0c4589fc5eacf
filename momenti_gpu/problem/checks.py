"""Checks the arguments, and turns them into a Job. Every refusal names the cause and the cure."""

import math
import numbers
import re
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import numpy as np

from momenti_gpu.system.advice import either

from .job import Job
from .options import Matching, Running
from .resources import Resources, StopSignal, usable_cores
from .series import Recordings

MAX_THREADS = 1024
YEAR_SECONDS = 365.2425 * 86400
_SECONDS = {
    **dict.fromkeys(("us", "µs"), 1e-6), "ms": 1e-3, **dict.fromkeys(("s", "sec", "second", "seconds"), 1.0),
    **dict.fromkeys(("m", "min", "minute", "minutes"), 60.0), **dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0), **dict.fromkeys(("w", "week", "weeks"), 604800.0),
}  # fmt: skip
_AMOUNT = r"\s*(\d+\.?\d*|\.\d+)\s*"


def whole_number(value: Any, name: str, least: int, most: float = math.inf) -> int:
    """Checks for a whole number from `least` to `most`, inclusive."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise ValueError(f"{name} is {value!r}: give a whole number {span}.")
    return int(value)


def real_number(value: Any, name: str, wanted: str, low: float = 0, high: float = math.inf) -> float:
    """Checks for a number strictly between low and high."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low < float(value) < high:
        raise ValueError(f"{name} is {value!r}: give {wanted}.")
    return float(value)


def one_of(value: Any, name: str, choices: tuple[Any, ...]) -> Any:
    """Returns the value, if it is among the choices."""
    if not isinstance(value, str | bool | np.bool_ | None) or value not in choices:
        raise ValueError(f"{name} is {value!r}: choose from {', '.join(map(repr, choices))}.")
    return value


def duration_seconds(value: Any) -> float | None:
    """Reads a timedelta, or text such as '2s' or '1h30m'. Returns None for anything else."""
    if isinstance(value, timedelta):
        return value.total_seconds()
    if isinstance(value, np.timedelta64):
        return float(value / np.timedelta64(1, "s"))
    part = _AMOUNT + r"([a-zµ]+)"
    if isinstance(value, str) and re.fullmatch(f"(?:{part})+", text := value.strip().lower()):
        parts = re.findall(part, text)
        if all(unit in _SECONDS for _, unit in parts):
            return sum(float(amount) * _SECONDS[unit] for amount, unit in parts)
    return None


def window_rows(window: Any, recordings: Recordings) -> int:
    """Returns a window in rows, from rows or from a duration."""
    seconds = duration_seconds(window)
    months = isinstance(window, str) and re.fullmatch(_AMOUNT + r"(M|mo|months?|[yY]|yr|years?)\s*", window)
    # M is also minutes, which only rows that are under a day apart could mean.
    if months and (months[2] != "M" or (recordings.parts[0].step or 0) >= 0.99 * _SECONDS["d"]):
        seconds = float(months[1]) * YEAR_SECONDS / (1 if months[2][0] in "yY" else 12)
    if seconds is None:
        if isinstance(window, str):
            raise ValueError(f"window is {window!r}: give a number of rows, or a duration such as 2s, 30min or 6h.")
        return whole_number(window, "window", 2)
    steps = [part.step for part in recordings.parts if len(part) > 1]
    if any(
        part.times is not None and len(part) > 1 and part.times[-1] < part.times[0] and not part.step
        for part in recordings.parts
    ):
        raise ValueError(
            f"The times run backwards, so the window {window} has no length in rows: put the oldest first."
        )
    if not steps or None in steps:
        raise ValueError(
            f"The window {window} is a duration, but the series has no times: give it in rows, or "
            + either("give the rows a second as rate=.", "name the time column with --time, or give --rate.")
        )
    rows = [seconds / step for step in steps if step]
    if max(rows) - min(rows) > max(0.5, 0.01 * max(rows)):
        raise ValueError(
            f"The recordings have different sampling steps, so {window} is from {min(rows):.0f} to "
            f"{max(rows):.0f} rows: resample them to one rate, or give the window in rows."
        )
    if not rows[0] >= 1.5:
        raise ValueError(f"The window {window} is under 2 rows of {steps[0]:g} s each: give a longer one.")
    return round(rows[0])


def dimension_list(dims: Any, recordings: Recordings, name: str) -> list[int]:
    """Returns the numbers of dimensions that were given by name or by number."""
    items = [dims] if isinstance(dims, str) or not np.iterable(dims) else list(dims)
    return [recordings.index_of(dim, name) for dim in items]


def _n_dims(n_dims: Any, recordings: Recordings, included: int) -> tuple[int, ...]:
    """Returns each d that is asked for, ascending."""
    dims = recordings.dims
    if n_dims is None:
        low = high = max(min(2, dims), included)
    elif isinstance(n_dims, str) and n_dims == "all":
        low, high = max(1, included), dims
    else:
        ends = n_dims if isinstance(n_dims, tuple | list) and len(n_dims) == 2 else (n_dims, n_dims)
        if not all(isinstance(end, numbers.Integral) and not isinstance(end, bool) for end in ends):
            raise ValueError(f"n_dims is {n_dims!r}: give a whole number, a pair (low, high), or 'all'.")
        low, high = map(int, ends)
    if not 1 <= low <= high <= dims:
        raise ValueError(
            f"n_dims is {n_dims!r}, but the series has {dims} dimension{'s' * (dims > 1)}: "
            f"stay within 1 to {dims}, low before high. {recordings.hint}".strip()
        )
    if included > low:
        raise ValueError(
            f"include names {included} dimensions, but n_dims is {n_dims!r}: raise it to {included} or more."
        )
    return tuple(range(low, high + 1))


def _min_std(min_std: Any, recordings: Recordings) -> tuple[float, ...]:
    """Returns one floor for each dimension."""
    if hasattr(min_std, "to_dict"):  # A pandas Series is labelled.
        min_std = min_std.to_dict()
    if isinstance(min_std, Mapping):
        given = {recordings.index_of(dim, "min_std"): floor for dim, floor in min_std.items()}
        min_std = [given.get(dim, 0.0) for dim in range(recordings.dims)]
    try:
        floors = np.broadcast_to(np.asarray(min_std, np.float64), recordings.dims)
    except (TypeError, ValueError):
        floors = np.array([np.nan])
    if not (np.isfinite(floors) & (floors >= 0)).all():
        raise ValueError(
            f"min_std is {min_std!r}: give one finite number of at least 0, or one for each of the "
            f"{recordings.dims} dimensions."
        )
    return tuple(floors.tolist())


def make_job(
    recordings: Recordings, window: Any, matching: Matching, n_dims: Any, include: Any = (), across: Any = False
) -> Job:
    """Checks the arguments that define the windows and their distance."""
    rows = window_rows(window, recordings)
    included = tuple(sorted(set(dimension_list(() if include is None else include, recordings, "include"))))
    offsets = (0, *np.cumsum([len(part) for part in recordings.parts]).tolist())
    exclusion = matching.exclusion
    return Job(
        offsets=offsets,
        dims=recordings.dims,
        window=rows,
        n_dims=_n_dims(n_dims, recordings, len(included)),
        exclusion=rows // 2 if exclusion is None else min(whole_number(exclusion, "exclusion", 0), 2**40),
        min_std=_min_std(matching.min_std, recordings),
        min_changes=whole_number(matching.min_changes, "min_changes", 0, rows - 1),
        include=included,
        normalize=bool(one_of(matching.normalize, "normalize", (True, False))),
        across=bool(one_of(across, "across", (False, True))),
        breaks=tuple(
            offset + row
            for offset, part in zip(offsets, recordings.parts, strict=False)
            for row in part.breaks
            if 0 < row < len(part)
        ),
    )


def check_room(job: Job, recordings: Recordings) -> None:
    """Refuses a job whose shape leaves no pair to compare."""
    longest = max(map(len, recordings.parts))
    if job.across and len(recordings.parts) == 1:
        raise ValueError("across compares recordings, but there is only one: pass a list of them, or leave across out.")
    if len(recordings.parts) == 1 and job.rows - job.window <= job.exclusion:
        raise ValueError(
            f"{job.rows:,} rows leave no room for two windows of {job.window:,} that start more than "
            f"{job.exclusion:,} apart: shorten the window or the exclusion. {recordings.hint}".strip()
        )
    if longest < job.window:
        raise ValueError(
            f"The window is {job.window:,} rows, but the longest recording has {longest:,}: "
            f"shorten the window. {recordings.hint}".strip()
        )


def byte_count(amount: Any) -> int:
    """Reads a number, or text such as '2GB'."""
    if isinstance(amount, str) and (match := re.fullmatch(_AMOUNT + r"(?:([kmgt])(i?))?b?\s*", amount.lower())):
        number, prefix, binary = match.groups()
        amount = float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " ")
    return int(real_number(amount, "memory_limit", "a number of bytes, or text such as '2GB'"))


def make_resources(running: Running, started: float) -> Resources:
    """Checks the limits. `time_limit` counts from `started`, on the clock of time.monotonic()."""
    threads, memory_limit, time_limit = running.threads, running.memory_limit, running.time_limit
    if time_limit is not None and time_limit != math.inf:
        seconds = duration_seconds(time_limit)
        time_limit = real_number(
            time_limit if seconds is None else seconds, "time_limit", "a positive number of seconds"
        )
    return Resources(
        usable_cores() if threads is None else whole_number(threads, "threads", 1, MAX_THREADS),
        None if memory_limit is None else byte_count(memory_limit),
        StopSignal(math.inf if time_limit is None else started + time_limit),
    )
