"""Cuts the caller's arrays into the pieces that a backend copies."""

from collections.abc import Iterator, Sequence
from typing import Any

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job


def pieces(parts: Sequence[Any], rows: int) -> Iterator[tuple[int, Any]]:
    """Yields (first row, a view of at most so many rows), with the parts laid end to end.

    A part is a recording or, on a cluster, a piece of one.
    """
    offset = 0
    for part in parts:
        for low in range(0, len(part), rows):
            yield offset + low, part[low : low + rows]
        offset += len(part)


def chosen_columns(job: Job, piece: Array) -> Array:
    """(D, rows) of the columns that the job reads."""
    return piece.T if job.columns is None else piece.T[list(job.columns)]
