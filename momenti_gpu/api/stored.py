"""Opens any stored result."""

from typing import Any

from momenti_gpu.report.result import load
from momenti_gpu.tasks.anomalies.result import Anomalies
from momenti_gpu.tasks.discords.result import Discords
from momenti_gpu.tasks.events.result import Events
from momenti_gpu.tasks.occurrences.result import Occurrences
from momenti_gpu.tasks.pairs.result import Result
from momenti_gpu.tasks.patterns.result import Patterns
from momenti_gpu.tasks.profile.result import MatrixProfile
from momenti_gpu.tasks.streams.profile import RunningProfile
from momenti_gpu.tasks.streams.watch import Watch

from .call import FilePath


def load_result(path: FilePath) -> Any:
    """Opens what a result's `save`, `-o FILE.json` or `--json` wrote, in this release or an earlier one.

    Args:
        path: Of the .json file, or of the .npz of a profile or a stream.

    Returns:
        The result, whole: of the class that it had when it was saved.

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
    return load(
        path, (Result, Patterns, Events, Anomalies, Occurrences, Discords, MatrixProfile, RunningProfile, Watch)
    )
