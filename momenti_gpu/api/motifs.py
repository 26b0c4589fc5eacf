"""Which two windows are the most alike?"""

from collections.abc import Generator, Sequence
from typing import Any

from momenti_gpu.problem.options import Matching
from momenti_gpu.tasks.pairs.job import make_pair_job
from momenti_gpu.tasks.pairs.motif import Motif
from momenti_gpu.tasks.pairs.result import Result
from momenti_gpu.tasks.pairs.task import PairsTask
from momenti_gpu.tasks.pairs.tuning import Tuning

from .call import Call, DimCount, FilePath, Length, MinStd


def find_motifs(
    series: Any,
    window: Length,
    *,
    k: int = 1,
    n_dims: DimCount = None,
    delta: float = 0.01,
    exclusion: int | None = None,
    min_std: MinStd = 0.0,
    min_changes: int = 1,
    include: Sequence[int | str] = (),
    normalize: bool = True,
    across: bool = False,
    method: str = "auto",
    seed: int = 0,
    tuning: Tuning | None = None,
    rate: float | None = None,
    where: Any = None,
    starts: Any = None,
    backend: str = "auto",
    threads: int | None = None,
    memory_limit: int | str | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    client: Any = None,
) -> Result:
    """Finds the k closest pairs of windows, in whichever `n_dims` dimensions they match.

    Args:
        series: An (n, D) or (n,) array, a frame (pandas, Polars, xarray, Dask, Arrow), a CuPy array, an MNE
            `Raw`, or what `read_series` returns.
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
        rate: Rows a second, for a series that has no times. Durations can then be given, and results have times.
        where: A truth value for each row, or a rule such as "mon-fri, 08:00-18:00". A window must lie wholly in true
            rows. For several recordings, a list of those.
        starts: The same, for a window's first row alone. The rule "00:00" gives days that begin at midnight.
        backend: "auto", "cuda", "cpu" or "numpy".
        seed: One seed gives one answer, at any number of threads.
        threads: The default is every core that the process may use.
        memory_limit: Bytes or "2GB" that the search may take beyond the series itself.
        time_limit: Seconds, after which the best so far comes back, unconfirmed where it is so.
        progress: None shows a bar on terminals and in notebooks only.
        checkpoint: A file to save to, and to go on from if it exists.
        client: A dask.distributed.Client whose workers do the work.
        tuning: Pins parts of the hashing plan.

    Returns:
        A `Result`, whose `motifs` are ordered by `n_dims` and then by rank.

    Raises:
        ValueError: An argument is wrong, or the job does not fit in memory.
        SearchInterrupted: On Ctrl-C. It is a KeyboardInterrupt, and its `result` is the best so far.

    References:
        Ceccarello, Monaco and Silvestri, "MOMENTI: Scalable Motif Mining in Multidimensional Time Series", PVLDB
        18(10), 2025. docs/method.md says where this departs from it.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_motifs
        >>> walks = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> walks[700:750, 1:] = walks[100:150, 1:]
        >>> [motif] = find_motifs(walks, 50, n_dims=2).motifs
        >>> motif.starts, motif.dims, motif.distance
        ((100, 700), (1, 2), 0.0)
    """
    task = pairs_task(call := Call(locals()))
    return call.finish(call.begin(task, task.job))


def iter_motifs(
    series: Any,
    window: Length,
    *,
    k: int = 1,
    n_dims: DimCount = None,
    delta: float = 0.01,
    exclusion: int | None = None,
    min_std: MinStd = 0.0,
    min_changes: int = 1,
    include: Sequence[int | str] = (),
    normalize: bool = True,
    across: bool = False,
    method: str = "auto",
    seed: int = 0,
    tuning: Tuning | None = None,
    rate: float | None = None,
    where: Any = None,
    starts: Any = None,
    backend: str = "auto",
    threads: int | None = None,
    memory_limit: int | str | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    client: Any = None,
) -> Generator[Motif, None, Result]:
    """As `find_motifs`, with the same arguments, but gives each motif as soon as it is confirmed.

    Returns:
        A generator of motifs. Leaving the loop stops the work. The generator's own return value is the `Result`.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import iter_motifs
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> series[700:750, :2] = series[100:150, :2]
        >>> for motif in iter_motifs(series, 50, k=5):
        ...     print(motif.rank, motif.starts)
        ...     break
        1 (100, 700)
    """
    task = pairs_task(call := Call(locals()))
    return call.begin(task, task.job).stream()


def pairs_task(call: Call) -> PairsTask:
    """Checks the arguments of either function, and makes its task."""
    return PairsTask(call.recordings, make_pair_job(call.recordings, call.options(Matching), call.arguments))
