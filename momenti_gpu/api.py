"""The front door: one function for each question."""

import functools
import inspect
import os
import time
from collections.abc import Callable, Generator
from typing import Any, ParamSpec, TypeVar

from momenti_gpu.engine.driver import Execution, SearchInterrupted
from momenti_gpu.engine.task import Task
from momenti_gpu.io.inputs import gather
from momenti_gpu.io.meaning.search_doubts import search_doubts
from momenti_gpu.problem.checks import check_room, make_job, whole_number
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.options import Running
from momenti_gpu.problem.series import Recordings
from momenti_gpu.report import remember
from momenti_gpu.report.stored import load_json
from momenti_gpu.system.advice import announce
from momenti_gpu.tasks.discords.options import DiscordArguments
from momenti_gpu.tasks.discords.presenter import DISCORDS_FORMAT
from momenti_gpu.tasks.discords.result import Discords, discords_from_json
from momenti_gpu.tasks.discords.task import DiscordsTask
from momenti_gpu.tasks.occurrences.options import OccurrenceArguments
from momenti_gpu.tasks.occurrences.presenter import OCCURRENCES_FORMAT
from momenti_gpu.tasks.occurrences.query import given_query, overruled
from momenti_gpu.tasks.occurrences.result import Occurrences, matches_from_json
from momenti_gpu.tasks.occurrences.task import OccurrencesTask
from momenti_gpu.tasks.pairs.options import MotifArguments
from momenti_gpu.tasks.pairs.presenter import RESULT_FORMAT
from momenti_gpu.tasks.pairs.query import motif_query
from momenti_gpu.tasks.pairs.result import Motif, Result
from momenti_gpu.tasks.pairs.stored import result_from_json
from momenti_gpu.tasks.pairs.task import PairsTask
from momenti_gpu.tasks.patterns.options import PatternArguments
from momenti_gpu.tasks.patterns.presenter import PATTERNS_FORMAT
from momenti_gpu.tasks.patterns.query import pattern_query
from momenti_gpu.tasks.patterns.result import Pattern, Patterns
from momenti_gpu.tasks.patterns.stored import patterns_from_json
from momenti_gpu.tasks.patterns.task import PatternsTask
from momenti_gpu.tasks.profile.options import ProfileArguments
from momenti_gpu.tasks.profile.result import MatrixProfile
from momenti_gpu.tasks.profile.stored import read_fields
from momenti_gpu.tasks.profile.task import ProfileTask

Parameters = ParamSpec("Parameters")
Given = TypeVar("Given")
Returned = TypeVar("Returned")


def _takes(
    arguments: Callable[Parameters, Given],
) -> Callable[[Callable[[Given], Returned]], Callable[Parameters, Returned]]:
    """Gives a function the signature of a dataclass, and hands it the arguments as an instance of that.

    So each argument and its default is stated once, in an options.py, and type checkers and `help` still see them.
    """

    def decorate(function: Callable[[Given], Returned]) -> Callable[Parameters, Returned]:
        signature = inspect.signature(arguments).replace(return_annotation=function.__annotations__["return"])

        @functools.wraps(function)
        def public(*positional: Parameters.args, **named: Parameters.kwargs) -> Returned:
            try:
                given = arguments(*positional, **named)
            except TypeError as error:
                raise TypeError(f"{function.__name__}() {str(error).partition('() ')[2]}") from None
            return function(given)

        vars(public)["__signature__"] = signature
        return public

    return decorate


def _execution(
    task: Task[Returned], job: Job, recordings: Recordings, given: Running, started: float
) -> Execution[Returned]:
    """Checks every argument, and does no work yet. What is doubtful in the data is said before the wait."""
    execution = Execution(task, recordings, given, started)
    recordings.warnings += search_doubts(recordings, job)
    announced = {warning for part in recordings.parts if part.source for warning in part.warnings}
    announce((warning for warning in recordings.warnings if warning not in announced), depth=3)
    return execution


def _finished(execution: Execution[Any], series: Any) -> Any:
    """Its result, once the warnings of the search itself have been given."""
    try:
        result = execution.finish()
    except SearchInterrupted as interruption:
        remember(interruption.result, series)
        raise
    remember(result, series)
    announce((each for each in result.warnings if each not in execution.workspace.recordings.warnings), depth=3)
    return result


@_takes(MotifArguments)
def find_motifs(given: MotifArguments) -> Result:
    """Finds the k closest pairs of windows, in whichever `n_dims` dimensions they match.

    Args:
        series: An (n, D) or (n,) array, a frame (pandas, Polars, xarray, Dask, Arrow), a CuPy array,
            or what `read_series` returns.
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

    Returns:
        A `Result`, whose `motifs` are ordered by `n_dims` and then by rank.

    Raises:
        ValueError: An argument is wrong, or the job does not fit in memory.
        SearchInterrupted: On Ctrl-C. It is a KeyboardInterrupt, and its `result` is the best so far.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_motifs
        >>> walks = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> walks[700:750, 1:] = walks[100:150, 1:]
        >>> [motif] = find_motifs(walks, 50, n_dims=2).motifs
        >>> motif.starts, motif.dims, motif.distance
        ((100, 700), (1, 2), 0.0)
    """
    started, recordings = time.monotonic(), gather(given.series, doubting=True)
    task = PairsTask(recordings, given)
    return _finished(_execution(task, task.job, recordings, given, started), given.series)


@_takes(MotifArguments)
def iter_motifs(given: MotifArguments) -> Generator[Motif, None, Result]:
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
    started, recordings = time.monotonic(), gather(given.series, doubting=True)
    task = PairsTask(recordings, given)
    return _execution(task, task.job, recordings, given, started).stream()


@_takes(PatternArguments)
def find_patterns(given: PatternArguments) -> Patterns:
    """Finds the sets of windows that recur, and chooses the length, the dimensions and the count of each.

    It is a search, and nothing proves that no better set exists. Whatever you give narrows it.

    Args:
        series: As for `find_motifs`.
        window: In rows, a duration, or a range (low, high) of either. By default each pattern gets its own.
        k: At most so many patterns. No event is listed twice.
        size: The number of occurrences of each. By default each pattern gets its own.
        n_dims: d, or a range (low, high). By default each pattern gets its own.
        min_recordings: A pattern must occur in so many recordings.
        exclusion: Occurrences start more than this apart. The default is three quarters of their window.
        min_std, min_changes, include, normalize, seed: As for `find_motifs`.
        backend, threads, memory_limit, time_limit, progress, checkpoint, client: As for `find_motifs`.

    Returns:
        `Patterns`, whose `patterns` are the best first. Noise has a best set too: see each one's `significant`.

    Raises:
        ValueError: An argument is wrong, or the job does not fit in memory.
        SearchInterrupted: On Ctrl-C, with the best so far as its `result`.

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
    started, recordings = time.monotonic(), gather(given.series, doubting=True)
    task = PatternsTask(recordings, given)
    return _finished(_execution(task, task.job, recordings, given, started), given.series)


@_takes(OccurrenceArguments)
def find_occurrences(given: OccurrenceArguments) -> Occurrences:
    """Finds the windows within `radius` of a shape, closest first and more than `exclusion` apart.

    Args:
        series: As for `find_motifs`.
        pattern: A query, a (w, d) array or frame. Or a `Pattern` from any series, which stands for its shape. Or
            a `Motif` of this series, which stands for its first window. Those two bring their search's options.
        radius: The largest distance, summed over the dimensions. By default it comes from the data, and a match
            within it that is clearly there by chance is left out.
        dims: Which columns of the series a query or a pattern is for. By default those of its names.
        exclusion, min_std, min_changes, normalize: As for `find_motifs`. They overrule a motif's own.
        backend, threads, memory_limit, time_limit, progress, checkpoint, client: As for `find_motifs`.

    Returns:
        `Occurrences`: a sequence, with the `radius` that was used.

    Raises:
        ValueError: An argument is wrong, or the job does not fit in memory.
        SearchInterrupted: On Ctrl-C, with the occurrences so far as its `result`.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_motifs, find_occurrences
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> series[700:750, :2] = series[100:150, :2]
        >>> motif = find_motifs(series, 50).motifs[0]
        >>> [each.start for each in find_occurrences(series, motif)]
        [100, 700]
    """
    started, recordings = time.monotonic(), gather(given.series, doubting=True)
    if isinstance(given.pattern, Pattern):
        query = pattern_query(recordings, given.pattern, given.dims)
    elif not isinstance(given.pattern, Motif):
        query = given_query(recordings, given.pattern, given.dims)
    elif given.dims is None:
        query = motif_query(recordings, given.pattern)
    else:
        raise ValueError("dims is for a query, as a motif brings its own: leave it out.")
    task = OccurrencesTask(recordings, overruled(query, recordings, given), given.radius)
    return _finished(_execution(task, task.job, recordings, given, started), given.series)


@_takes(ProfileArguments)
def matrix_profile(given: ProfileArguments) -> MatrixProfile:
    """Finds each window's nearest partner, exactly, in whichever `n_dims` dimensions they match.

    Args:
        series, window, n_dims, across: As for `find_motifs`.
        exclusion, min_std, min_changes, include, normalize: As for `find_motifs`.
        seed: It changes only which of several equally near partners is named.
        backend, threads, memory_limit, time_limit, progress, checkpoint, client: As for `find_motifs`.

    Returns:
        A `MatrixProfile`, with a row of `distances` and of `neighbors` for each d.

    Raises:
        ValueError: An argument is wrong, or the profile does not fit in memory.
        SearchInterrupted: On Ctrl-C, with upper bounds as its `result`.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import matrix_profile
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> series[700:750, :2] = series[100:150, :2]
        >>> profile = matrix_profile(series, 50, n_dims=2)
        >>> int(profile.distances[0].argmin()), int(profile.neighbors[0, 100])
        (100, 700)
    """
    started, recordings = time.monotonic(), gather(given.series, doubting=True)
    job = make_job(recordings, given.window, given, given.n_dims, given.include, given.across)
    check_room(job, recordings)
    task = ProfileTask(recordings, job, whole_number(given.seed, "seed", 0))
    return _finished(_execution(task, job, recordings, given, started), given.series)


@_takes(DiscordArguments)
def find_discords(given: DiscordArguments) -> Discords:
    """Finds the k most unusual windows, exactly: those that are farthest from their nearest partner.

    Here a pair's distance sums its `n_dims` largest dimensions, so one partner must explain them all. A flat window
    counts, as a stuck sensor is an anomaly. One with a gap in any dimension is neither a discord nor a partner.

    Args:
        series, window: As for `find_motifs`.
        k: How many discords. None overlaps an earlier one.
        n_dims: How many of a pair's worst dimensions count.
        exclusion, normalize: As for `find_motifs`.
        across: Seek a window's partner only in the other recordings.
        seed: It changes the speed, and which of several equally near partners is named.
        backend, threads, memory_limit, time_limit, progress, checkpoint, client: As for `find_motifs`.

    Returns:
        `Discords`, whose `discords` are the most unusual first.

    Raises:
        ValueError: An argument is wrong, or the job does not fit in memory.
        SearchInterrupted: On Ctrl-C, with the best guesses so far as its `result`.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_discords
        >>> series = np.sin(np.arange(1000)[:, None] / 8 + [0, 1, 2])
        >>> series[600:640, 1] = 0
        >>> [discord] = find_discords(series, 50).discords
        >>> 550 < discord.start < 640, discord.dims
        (True, (1,))
    """
    started, recordings = time.monotonic(), gather(given.series, doubting=True)
    task = DiscordsTask(recordings, given)
    return _finished(_execution(task, task.job, recordings, given, started), given.series)


def load_result(path: str | os.PathLike[str]) -> Any:
    """Opens what a result's `save`, `-o FILE.json` or `--json` wrote, in this release or an earlier one.

    Args:
        path: Of the .json file, or of a profile's .npz.

    Returns:
        The result, whole: a `Result`, `Patterns`, `Discords` or a `MatrixProfile`, as it was saved.

    Raises:
        ValueError: The file is damaged, is no result, or comes from a later release.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_motifs, load_result
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> series[700:750, :2] = series[100:150, :2]
        >>> find_motifs(series, 50).save("motifs.json")
        >>> load_result("motifs.json").motifs[0].starts
        (100, 700)
    """
    if os.fspath(path).lower().endswith(".npz"):
        return MatrixProfile(*read_fields(path))
    readers = {
        RESULT_FORMAT: result_from_json,
        PATTERNS_FORMAT: patterns_from_json,
        DISCORDS_FORMAT: discords_from_json,
        OCCURRENCES_FORMAT: matches_from_json,
    }
    return load_json(path, readers)
