"""What recurs, and where?"""

from collections.abc import Sequence
from typing import Any

from momenti_gpu.io.inputs import gather
from momenti_gpu.problem.options import Running
from momenti_gpu.tasks.patterns.options import PatternArguments
from momenti_gpu.tasks.patterns.result import Patterns
from momenti_gpu.tasks.patterns.suggest import WindowSuggestion, suggested_windows
from momenti_gpu.tasks.patterns.task import PatternsTask

from .call import Call, DimCount, FilePath, MinStd


def find_patterns(
    series: Any,
    window: Any = None,
    k: int = 5,
    size: int | None = None,
    n_dims: DimCount = None,
    min_recordings: int = 1,
    stretch: float | None = None,
    *,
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
) -> Patterns:
    """Finds the events that recur: the length, the dimensions and the count of each, and where each begins and ends.

    It is a search, and nothing proves that no better set exists. Whatever you give narrows it.

    Args:
        series: As for `find_motifs`.
        window: In rows, a duration, or a range (low, high) of either. By default each pattern gets its own.
        k: At most so many patterns. No event is listed twice.
        size: The number of occurrences of each. By default each pattern gets its own.
        n_dims: d, or a range (low, high). By default each pattern gets its own.
        min_recordings: A pattern must occur in so many recordings.
        stretch: An occurrence may be longer or shorter than its pattern's window by this factor, up to 4. The default
            is 2, or 1 where `window` is a single length.
        exclusion: Occurrences start more than this apart. The default is three quarters of the earlier one's length.
        min_std, min_changes, include, normalize, seed: As for `find_motifs`.
        rate, where, starts: As for `find_motifs`.
        backend, threads, memory_limit, time_limit, progress, checkpoint, client: The same.

    Returns:
        `Patterns`, whose `patterns` are the significant ones and then the rest, each the best first.
        Noise has a best set too: see each one's `significant`.

    Raises:
        ValueError: An argument is wrong, or the job does not fit in memory.
        SearchInterrupted: On Ctrl-C, with the best so far as its `result`.

    References:
        The search follows no paper, and docs/searches.md describes it. Its hashing is that of `find_motifs`.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_patterns
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> for start in (300, 500, 700):
        ...     series[start : start + 50, :2] = series[100:150, :2]
        >>> pattern = find_patterns(series).patterns[0]
        >>> pattern.dims, len(pattern.occurrences), pattern.significant
        ((0, 1), 4, True)
    """
    call = Call(locals())
    task = PatternsTask(call.recordings, call.options(PatternArguments))
    return call.finish(call.begin(task, task.job))


def suggest_windows(series: Any, *, rate: float | None = None) -> list[WindowSuggestion]:
    """Proposes window lengths: those that `find_patterns` chooses, in a sample of the series. Where a pattern
    comes round at a regular spacing, that is the length.

    Args:
        series, rate: As for `find_motifs`.

    Returns:
        Up to four, the best first; none when nothing stands out.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import suggest_windows
        >>> [each.window for each in suggest_windows(np.sin(np.arange(2000) * 2 * np.pi / 25))]
        [25]
    """
    return suggested_windows(gather(series, rate=rate), Running(progress=False))
