"""Where does this shape occur?"""

from collections.abc import Sequence
from typing import Any

from momenti_gpu.problem.options import Matching
from momenti_gpu.tasks.occurrences.query import given_query, overruled
from momenti_gpu.tasks.occurrences.result import Occurrences
from momenti_gpu.tasks.occurrences.task import OccurrencesTask
from momenti_gpu.tasks.pairs.motif import Motif
from momenti_gpu.tasks.pairs.query import motif_query
from momenti_gpu.tasks.patterns.query import pattern_query
from momenti_gpu.tasks.patterns.result import Pattern

from .call import Call, FilePath, MinStd


def find_occurrences(
    series: Any,
    pattern: Any,
    radius: float | None = None,
    *,
    k: int | None = None,
    dims: Sequence[int | str] | None = None,
    exclusion: int | None = None,
    min_std: MinStd | None = None,
    min_changes: int | None = None,
    normalize: bool | None = None,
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
) -> Occurrences:
    """Finds the windows within `radius` of a shape, closest first and more than `exclusion` apart.

    Args:
        series: As for `find_motifs`.
        pattern: A query, a (w, d) array or frame. Or a `Pattern` from any series, which stands for its shape. Or
            a `Motif` of this series, which stands for its first window. Those two bring their search's options.
        radius: The largest distance, summed over the dimensions. By default it comes from the data, and a match
            within it that is there by chance is left out.
        k: At most so many, the closest. With no radius, those are found however far they are.
        dims: Which columns of the series a query or a pattern is for. By default those of its names.
        exclusion, min_std, min_changes, normalize: As for `find_motifs`. They overrule a motif's own.
        rate, where, starts: As for `find_motifs`.
        backend, threads, memory_limit, time_limit, progress, checkpoint, client: The same.

    Returns:
        `Occurrences`: a sequence, with the `radius` that was used.

    Raises:
        ValueError: An argument is wrong, or the job does not fit in memory.
        SearchInterrupted: On Ctrl-C, with the occurrences so far as its `result`.

    References:
        The distances come from an FFT, as in MASS: Yeh et al., "Matrix Profile I", ICDM 2016.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_motifs, find_occurrences
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> series[700:750, :2] = series[100:150, :2]
        >>> motif = find_motifs(series, 50).motifs[0]
        >>> [each.start for each in find_occurrences(series, motif)]
        [100, 700]
    """
    call = Call(locals())
    if isinstance(pattern, Pattern):
        query = pattern_query(call.recordings, pattern, dims)
    elif not isinstance(pattern, Motif):
        query = given_query(call.recordings, pattern, dims)
    elif dims is None:
        query = motif_query(call.recordings, pattern)
    else:
        raise ValueError("dims is for a query, as a motif brings its own: leave it out.")
    task = OccurrencesTask(call.recordings, overruled(query, call.recordings, call.options(Matching)), radius, k)
    return call.finish(call.begin(task, task.job))
