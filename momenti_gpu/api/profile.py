"""How near is each window to its nearest?"""

from collections.abc import Sequence
from typing import Any

from momenti_gpu.problem.checks import check_room, make_job, whole_number
from momenti_gpu.problem.options import Matching
from momenti_gpu.tasks.profile.result import MatrixProfile
from momenti_gpu.tasks.profile.task import NthProfileTask, ProfileTask

from .call import Call, DimCount, FilePath, Length, MinStd


def matrix_profile(
    series: Any,
    window: Length,
    n_dims: DimCount = None,
    across: bool = False,
    *,
    nth: int = 1,
    exclusion: int | None = None,
    min_std: MinStd = 0.0,
    min_changes: int = 1,
    include: Sequence[int | str] = (),
    normalize: bool = True,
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
) -> MatrixProfile:
    """Finds each window's nearest partner, exactly, in whichever `n_dims` dimensions they match.

    Args:
        series, window, n_dims, across: As for `find_motifs`.
        nth: Take the nth nearest partner, so that twins cannot hide each other. Partners that count are more than
            `exclusion` apart. Above 1, every pair is computed on the host, which is far slower.
        exclusion, min_std, min_changes, include, normalize: As for `find_motifs`.
        seed: It changes only which of several equally near partners is named.
        rate, where, starts: As for `find_motifs`.
        backend, threads, memory_limit, time_limit, progress, checkpoint, client: The same.

    Returns:
        A `MatrixProfile`, with a row of `distances` and of `neighbors` for each d.

    Raises:
        ValueError: An argument is wrong, or the profile does not fit in memory.
        SearchInterrupted: On Ctrl-C, with upper bounds as its `result`.

    References:
        Yeh, Kavantzas and Keogh, "Matrix Profile VI: Meaningful Multidimensional Motif Discovery", ICDM 2017.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import matrix_profile
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> series[700:750, :2] = series[100:150, :2]
        >>> profile = matrix_profile(series, 50, n_dims=2)
        >>> int(profile.distances[0].argmin()), int(profile.neighbors[0, 100])
        (100, 700)
    """
    call = Call(locals())
    job = make_job(call.recordings, window, call.options(Matching), n_dims, include, across)
    check_room(job, call.recordings)
    if whole_number(nth, "nth", 1) > 1:
        return call.finish(call.begin(NthProfileTask(call.recordings, job, nth), job))
    return call.finish(call.begin(ProfileTask(call.recordings, job, whole_number(seed, "seed", 0)), job))
