"""Cuts the caller's arrays into the pieces that a backend copies."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from momenti_gpu.problem.arrays import Array, float_type
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.resources import StopSignal

POOLED_VALUES = 1 << 18  # So many are read at once,
SMOOTHED_VALUES = 1 << 14  # and so many are smoothed.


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
    """Returns (D, rows) of the columns that the job reads."""
    return piece.T if job.columns is None else piece.T[list(job.columns)]


def pooled(job: Job, parts: Sequence[Array], signal: StopSignal) -> list[Array]:
    """Returns the parts as a job with `pooling` reads them, and for any other job as they are."""
    if not (pooling := job.pooling):
        return list(parts)
    edges = np.append(pooling.first_rows(np.arange(job.rows)), pooling.stretches[-1])
    means = np.zeros((job.rows, parts[0].shape[1]))
    with np.errstate(invalid="ignore", over="ignore"):  # Infinities are gaps.
        for offset, piece in pieces(parts, max(1, POOLED_VALUES // means.shape[1])):
            signal.check()
            first, end = np.searchsorted(edges, offset, "right") - 1, np.searchsorted(edges, offset + len(piece))
            cuts = np.maximum(edges[first:end] - offset, 0)
            means[first:end] += np.add.reduceat(piece, cuts, dtype=np.float64) if pooling.rows > 1 else piece
        means /= np.diff(edges)[:, None]
        points: Array = np.empty(means.shape, float_type(part.dtype for part in parts))

        def smooth(before: Array, own: Array, after: Array) -> Array:
            return (after - before) / 2 if pooling.of_changes else (before + after) / 4 + own / 2

        for low in range(1, job.rows - 1, step := max(1, SMOOTHED_VALUES // means.shape[1])):
            some = means[low - 1 : low + step + 1]
            points[low : low + len(some) - 2] = smooth(some[:-2], some[1:-1], some[2:])
        firsts, lasts = pooling.points[:-1], pooling.points[1:] - 1  # A stretch's own ends stand for what lies beyond.
        points[firsts] = smooth(means[firsts], means[firsts], means[np.minimum(firsts + 1, lasts)])
        points[lasts] = smooth(means[np.maximum(lasts - 1, firsts)], means[lasts], means[lasts])
    return [points]
