"""The two ways to search."""

import os
from collections.abc import Generator, Mapping, Sequence
from datetime import timedelta
from typing import Any

from .execution import Execution, SearchInterrupted
from .job import Tuning
from .result import Motif, Result

__all__ = ["SearchInterrupted", "find_motifs", "iter_motifs"]


def find_motifs(
    series: Any,
    window: int | timedelta | str,
    *,
    k: int = 1,
    n_dims: int | tuple[int, int] | str | None = None,
    delta: float = 0.01,
    exclusion: int | None = None,
    min_std: float | Sequence[float] | Mapping[Any, float] = 0.0,
    min_changes: int = 1,
    include: Sequence[int | str] = (),
    normalize: bool = True,
    across: bool = False,
    method: str = "auto",
    backend: str = "auto",
    seed: int = 0,
    threads: int | None = None,
    memory_limit: int | str | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    tuning: Tuning | None = None,
) -> Result:
    """Finds the k closest pairs of windows, in whichever `n_dims` dimensions they match.

    Args:
        series: An (n, D) or (n,) array, a DataFrame, a CuPy array, or what `read_series` returns.
            A list of those is several recordings.
        window: In rows, or a duration (a timedelta, "2s") where the series has times.
        k: How many motifs. None overlaps an earlier one.
        n_dims: d, a range (low, high), or "all". The default is min(2, D).
        delta: For each d, the whole list is exact with probability at least 1 - delta.
        exclusion: A pair's starts are more than this apart. The default is window // 2.
        min_std: A window with no more deviation is unusable. One number, or one for each dimension.
        min_changes: A window whose value changes fewer times is unusable.
        include: Dimensions, by number or name, that every motif must span.
        normalize: False compares the values as they are, and not their shapes.
        across: Count only pairs from two different recordings.
        method: "auto", "lsh" (hashing) or "exact" (the sweep).
        backend: "auto", "cuda", "cpu" or "numpy".
        seed: One seed gives one answer, at any number of threads.
        threads: The default is every core that the process may use.
        memory_limit: Bytes or "2GB" that the search may take beyond the series itself.
        time_limit: Seconds, after which the best so far comes back, unconfirmed where it is so.
        progress: None shows a bar on terminals and in notebooks only.
        checkpoint: A file to save to, and to go on from if it exists.
        client: A dask.distributed.Client whose workers do the work.
        tuning: Pins parts of the hashing plan.

    Raises:
        ValueError: An argument is wrong, or the job does not fit in memory.
        SearchInterrupted: On Ctrl-C. It is a KeyboardInterrupt, and its `result` is the best so far.
    """
    steps = Execution(**locals()).run(early=False)
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value


def iter_motifs(
    series: Any,
    window: int | timedelta | str,
    *,
    k: int = 1,
    n_dims: int | tuple[int, int] | str | None = None,
    delta: float = 0.01,
    exclusion: int | None = None,
    min_std: float | Sequence[float] | Mapping[Any, float] = 0.0,
    min_changes: int = 1,
    include: Sequence[int | str] = (),
    normalize: bool = True,
    across: bool = False,
    method: str = "auto",
    backend: str = "auto",
    seed: int = 0,
    threads: int | None = None,
    memory_limit: int | str | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    tuning: Tuning | None = None,
) -> Generator[Motif, None, Result]:
    """As `find_motifs`, but yields each motif once it is confirmed. Leaving the loop stops the work."""
    return Execution(**locals()).run(early=True)
