"""Where do these named shapes occur, and what happened in each?"""

from collections.abc import Mapping
from typing import Any

from momenti_gpu.io.archive import paths_in
from momenti_gpu.problem.series import Recordings
from momenti_gpu.tasks.events.result import Events
from momenti_gpu.tasks.events.task import EventsTask

from .call import Call, FilePath


def find_events(
    series: Any,
    patterns: Any,
    stretch: float = 2,
    *,
    rate: float | None = None,
    where: Any = None,
    starts: Any = None,
    reading: Mapping[str, Any] | None = None,
    backend: str = "auto",
    threads: int | None = None,
    memory_limit: int | str | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    client: Any = None,
) -> Events:
    """Finds the events of some named shapes, each with its own start and end. They compete, and may not occur at all.

    An event must beat chance in this series, and be about as like its pattern, and as large, as the learnt occurrences.

    Args:
        series: As for `find_motifs`. Or a list of paths in the order of time: an archive, of which only a few files
            are in memory at once. A file that cannot be read is skipped, with a warning.
        patterns: What `find_patterns` returns, which stands for its significant and its named patterns. Or a mapping
            from names to a `Pattern`, an example (a (w, d) array or frame), or a list of those.
        stretch: An event may be longer or shorter than its shape by this factor, from 1 to 4.
        reading: Options of `read_series`, for the files of an archive.
        rate, where, starts: As for `find_motifs`.
        backend, threads, memory_limit, time_limit, progress, checkpoint, client: The same.

    Returns:
        `Events`, whose `to_frame()` has a row for each event, with each signal's mean, extremes and integral.

    Raises:
        ValueError: An argument is wrong, or no file can be read.
        SearchInterrupted: On Ctrl-C, with the events so far as its `result`.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_events
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> series[700:750] = series[100:150]
        >>> [(event.pattern, event.start) for event in find_events(series, {"upset": series[100:150]}).events]
        [('upset', 100), ('upset', 700)]
    """
    call = Call(locals(), Recordings([]) if paths_in(series) else None)
    return call.finish(call.begin(EventsTask(call.recordings, paths_in(series), call.arguments), None))
