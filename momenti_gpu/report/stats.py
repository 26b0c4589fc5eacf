"""The account of its own making that every result carries."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Stats:
    """How a search ran.

    Attributes:
        method: What finished the job: "lsh" (hashing) or "exact" (every pair or window was ruled in or out).
            For patterns it is "search", which proves nothing.
        backend: "cuda", "cpu" or "numpy".
        rounds: Rounds of hashing.
        distance_computations: Pairs of windows whose distance was computed or bounded.
        seconds: From the call to the result.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_motifs
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> series[700:750, :2] = series[100:150, :2]
        >>> stats = find_motifs(series, 50, method="exact", backend="numpy").stats
        >>> stats.method, stats.backend, stats.rounds
        ('exact', 'numpy', 0)
    """

    method: str
    backend: str
    rounds: int
    distance_computations: int
    seconds: float
