"""Reads the files of an archive one ahead of the search, and lays those whose times run on end to end."""

import contextvars
import os
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from typing import Any

import numpy as np

from momenti_gpu.problem.resources import StopSignal
from momenti_gpu.problem.series import JUMP, Series, seconds_between
from momenti_gpu.system.advice import IS_QUIET

from . import read_series


def paths_in(series: Any) -> list[str] | None:
    """Gives the files of an archive, or None where `series` is anything else."""
    items = series if isinstance(series, list | tuple) else [series]
    is_archive = len(items) and all(isinstance(item, str | os.PathLike) for item in items)
    return [*map(os.fspath, items)] if is_archive else None


def read_in_turn(paths: Sequence[str], reading: Mapping[str, Any], signal: StopSignal) -> Iterator[Series | Exception]:
    """Yields each file, or why it cannot be read. The next is read while the caller works."""

    def read(path: str) -> Series | Exception:
        IS_QUIET.set(True)
        try:
            return read_series(path, **{**reading, "progress": False})
        except (ValueError, OSError) as error:
            return error.with_traceback(None)

    pool, context = ThreadPoolExecutor(1), contextvars.copy_context()
    try:
        futures = (pool.submit(context.run, read, path) for path in paths)
        coming = next(futures, None)
        while coming:
            while not wait([coming], 0.05).done:
                signal.check()
            outcome, coming = coming.result(), next(futures, None)
            yield outcome
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def runs_on(earlier: Series, later: Series) -> bool:
    """Says whether the first row of one recording comes a step after the last of another."""
    if earlier.times is None or later.times is None or earlier.times.dtype.kind != later.times.dtype.kind:
        return False
    gap = seconds_between(np.concatenate([earlier.times[-1:], later.times[:1]]))
    return bool(len(gap) and 0 < gap[0] <= JUMP * (later.step or earlier.step or 0))


def rows_from(series: Series, first: int) -> Series:
    """Copies its later rows, so that the rest can be freed."""
    times = None if series.times is None else series.times[first:].copy()
    breaks = tuple(row - first for row in series.breaks if row > first)
    return replace(series, values=series.values[first:].copy(), times=times, breaks=breaks)


def joined(parts: Sequence[Series]) -> Series:
    """Lays recordings with the same columns end to end, as one."""
    if len(parts) == 1:
        return parts[0]
    offsets = np.cumsum([0, *map(len, parts)]).tolist()
    return replace(
        parts[0], values=np.concatenate([part.values for part in parts]),
        times=np.concatenate([part.times for part in parts if part.times is not None]),
        breaks=tuple(offset + row for offset, part in zip(offsets, parts, strict=False) for row in part.breaks),
    )  # fmt: skip
