"""Which window is the least like any other?"""

from typing import Any

from momenti_gpu.problem.checks import whole_number
from momenti_gpu.tasks.discords.result import Discords
from momenti_gpu.tasks.discords.task import DiscordsTask, NthDiscordsTask, make_discord_job

from .call import Call, FilePath, Length


def find_discords(
    series: Any,
    window: Length,
    k: int = 1,
    n_dims: int = 1,
    *,
    nth: int = 1,
    exclusion: int | None = None,
    normalize: bool = True,
    across: bool = False,
    seed: int = 0,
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
) -> Discords:
    """Finds the k most unusual windows, exactly: those that are farthest from their nearest partner.

    Here a pair's distance sums its `n_dims` largest dimensions, so one partner must explain them all. A flat window
    counts, as a stuck sensor is an anomaly. One with a gap in any dimension is neither a discord nor a partner.

    Args:
        series, window: As for `find_motifs`.
        k: How many discords. None overlaps an earlier one.
        n_dims: How many of a pair's worst dimensions count.
        nth: Take the nth nearest partner, so that twins cannot hide each other. Partners that count are more than
            `exclusion` apart. Above 1, every pair is computed on the host, which is far slower.
        exclusion, normalize: As for `find_motifs`.
        across: Seek a window's partner only in the other recordings.
        seed: It changes the speed, and which of several equally near partners is named.
        rate, where, starts: As for `find_motifs`.
        backend, threads, memory_limit, time_limit, progress, checkpoint, client: The same.

    Returns:
        `Discords`, whose `discords` are the most unusual first.

    Raises:
        ValueError: An argument is wrong, or the job does not fit in memory.
        SearchInterrupted: On Ctrl-C, with the best guesses so far as its `result`.

    References:
        Discords are defined as in Yeh et al., "Matrix Profile I", ICDM 2016. docs/method.md describes the search.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_discords
        >>> series = np.sin(np.arange(1000)[:, None] / 8 + [0, 1, 2])
        >>> series[600:640, 1] = 0
        >>> [discord] = find_discords(series, 50).discords
        >>> 550 < discord.start < 640, discord.dims
        (True, (1,))
    """
    call = Call(locals())
    job = make_discord_job(call.recordings, window, n_dims, exclusion, normalize, across)
    if whole_number(nth, "nth", 1) > 1:
        return call.finish(call.begin(NthDiscordsTask(call.recordings, job, k, nth), job))
    return call.finish(call.begin(DiscordsTask(call.recordings, job, k, seed), job))
