"""The checked arguments of a search for pairs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from momenti_gpu.problem.checks import check_room, make_job, one_of, real_number, whole_number
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.options import Matching
from momenti_gpu.problem.series import Recordings

from .tuning import Tuning

METHODS = ("auto", "lsh", "exact")
MAX_K = 10_000


@dataclass(frozen=True, kw_only=True)
class PairJob(Job):
    """The windows, and which of their pairs are wanted."""

    k: int
    delta: float
    method: str
    seed: int
    tuning: Tuning


def make_pair_job(recordings: Recordings, matching: Matching, given: Mapping[str, Any]) -> PairJob:
    """Checks every argument of `find_motifs` that defines the answer."""
    job = make_job(recordings, given["window"], matching, given["n_dims"], given["include"], given["across"])
    pair_job = PairJob(
        **vars(job),
        k=whole_number(given["k"], "k", 1, MAX_K),
        delta=real_number(given["delta"], "delta", "a probability between 0 and 1, such as 0.01", 0, 1),
        method=one_of(given["method"], "method", METHODS),
        seed=whole_number(given["seed"], "seed", 0),
        tuning=_tuning(given["tuning"], job.n_dims),
    )
    check_room(job, recordings)
    return pair_job


def _tuning(tuning: Any, n_dims: tuple[int, ...]) -> Tuning:
    """Checks the parts of the plan that are pinned."""
    if tuning is None:
        return Tuning()
    if not isinstance(tuning, Tuning):
        raise ValueError(f"tuning is {tuning!r}: give a momenti_gpu.Tuning.")

    def pinned(name: str, least: int, most: float) -> int | None:
        value = getattr(tuning, name)
        return None if value is None else whole_number(value, name, least, most)

    key_bytes = pinned("key_bytes", 2, 64)
    if key_bytes and key_bytes % 2:
        raise ValueError(f"key_bytes is {key_bytes}, but a key has two halves: give an even number.")
    width = None if tuning.width is None else real_number(tuning.width, "width", "a positive distance")
    return Tuning(
        key_bytes,
        width,
        pinned("quorum", 1, n_dims[-1]),
        pinned("tensoring", 1, 16),
        pinned("max_rounds", 0, math.inf),
    )
