"""What is odd?"""

from typing import Any

from momenti_gpu.tasks.anomalies.result import Anomalies
from momenti_gpu.tasks.anomalies.task import AnomaliesTask

from .call import Call, FilePath, Length


def find_anomalies(
    series: Any,
    window: Length | None = None,
    k: int = 5,
    normal: Any = None,
    *,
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
) -> Anomalies:
    """Finds what is odd: where each anomaly begins and ends, which signals are at fault, and of what kind it is.

    It looks at each signal's shape, level and roughness, at several lengths. Nothing in it is exact.

    Args:
        series: As for `find_motifs`.
        window: About how long an anomaly is, in rows or as a duration. By default it tries 16 to 512 rows.
        k: How many anomalies.
        normal: A series, or several, that is known to be in order. What it holds is not strange.
        rate, where, starts: As for `find_motifs`.
        backend, threads, memory_limit, time_limit, progress, checkpoint, client: The same.

    Returns:
        `Anomalies`, with a score for every row. Every series has a strangest place: see each one's `significant`.

    Raises:
        ValueError: An argument is wrong, or the job does not fit in memory.
        SearchInterrupted: On Ctrl-C, with the anomalies of the signals so far as its `result`.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_anomalies
        >>> series = np.sin(np.arange(3000)[:, None] / 8 + [0, 1, 2])
        >>> series[600:640, 1] = 0
        >>> [590 < each.peak < 650 for each in find_anomalies(series).anomalies if each.significant]
        [True]
    """
    call = Call(locals())
    return call.finish(call.begin(AnomaliesTask(call.recordings, window, k, normal), None))
