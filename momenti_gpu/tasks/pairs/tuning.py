"""The parts of the hashing plan that a caller may pin. It imports nothing heavy, as `momenti --help` reads it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Pins parts of the hashing plan. The planner chooses whatever is left as None. No choice weakens the guarantee.

    Attributes:
        key_bytes: K, the bytes in a key. It is even. More bytes give fewer collisions and need more rounds.
        width: r, the width of a bucket, in units of distance. With it pinned, each byte is rounded by itself.
        quorum: t, the dimensions in which a pair's keys must agree for it to be verified.
        tensoring: m, the half keys drawn for each side. They make m² tables.
        max_rounds: After so many rounds the sweep finishes the job. The default is 4,000.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import Tuning, find_motifs
        >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
        >>> series[700:750, :2] = series[100:150, :2]
        >>> result = find_motifs(series, 50, method="lsh", tuning=Tuning(key_bytes=8))
        >>> result.stats.method, result.motifs[0].starts
        ('lsh', (100, 700))
    """

    key_bytes: int | None = None
    width: float | None = None
    quorum: int | None = None
    tensoring: int | None = None
    max_rounds: int | None = None
