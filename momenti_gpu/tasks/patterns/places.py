"""Where a shape gains: asks a source for a scan, and turns what comes back into spans of rows."""

import math
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.units import Scan, Terms
from momenti_gpu.problem.arrays import Array

from . import score
from .source import Source

LENGTH_STEP = math.log(2) / 12  # Lengths are tried at this step in their logarithm.
BLOCKS_PER_WINDOW = 6


class Places(NamedTuple):
    """Where a shape gains, in the order of the starts. They may overlap."""

    spans: Array
    gains: Array


def tried_lengths(points: float, reach: float) -> Array:
    """Gives the lengths to try, whose logarithms are within `reach` of that of `points`."""
    steps = int(reach / LENGTH_STEP + 1e-6)
    lengths = np.maximum(np.rint(points * np.exp(np.arange(-steps, steps + 1) * LENGTH_STEP)), 3).astype(np.int64)
    return np.array([*dict.fromkeys(lengths.tolist())])


def scanned(
    source: Source, level: int, rows: float, dims: Array, shape: Array, lengths: Array, weights: Array, costs: Array,
    terms: Terms, fewest_dims: int,
) -> Places:  # fmt: skip
    """Scans a source for a (dims, points) shape of so many rows, at these lengths in points. `Scan` has the rest."""
    pooling, shapes = source.pooling(level), np.zeros((len(dims), len(lengths), lengths[-1]), np.float32)
    source.host.compiled(stretch_shape)(np.ascontiguousarray(shape, np.float32), lengths, shapes)
    asked = Scan(
        dims, shapes, lengths, weights, costs, terms, score.kept_level(source), source.job.normalize,
        source.runs_at(level), range(pooling.points[-1]), max(1, shape.shape[1] // BLOCKS_PER_WINDOW), fewest_dims,
    )  # fmt: skip
    starts, found, gains = source.scan(asked, level)
    sizes = found * pooling.rows if source.job.stretch > 1 else np.full(len(found), round(rows))
    spans, gains = np.empty((len(starts), 2), np.int64), gains.astype(np.float64)
    kept = source.host.compiled(fill_spans)(
        starts, sizes, pooling.rows, pooling.points, pooling.edges, source.runs, spans, gains
    )
    return Places(spans[:kept], gains[:kept])


def stretch_shape(shape: Array, lengths: Array, shapes: Array) -> None:
    """Writes a shape at each length, as `Scan` takes it."""
    points = shape.shape[1]
    for dim in range(len(shape)):
        for choice in range(len(lengths)):
            length, own, summed, squares = lengths[choice], shapes[dim, choice], 0.0, 0.0
            step = points / length
            for index in range(length):
                place = min(max((index + 0.5) * step - 0.5, 0.0), points - 1.0)
                before = min(int(place), points - 2)
                own[index] = shape[dim, before] + (place - before) * (shape[dim, before + 1] - shape[dim, before])
                summed += own[index]
            for index in range(length):
                own[index] -= summed / length
                squares += own[index] * own[index]
            factor = 1 / math.sqrt(length * (squares + 1e-30))
            for index in range(length):
                own[index] *= factor


def fill_spans(
    starts: Array, sizes: Array, rows: int, points: Array, edges: Array, runs: Array, spans: Array, gains: Array
) -> int:
    """Moves ascending starts from points of so many rows to the nearest run, and says how many fit their stretch.

    The stretches begin at these points and these edges. The spans that fit are left in front, with their gains.
    """
    kept = owner = run = 0
    for index in range(len(starts)):
        owner = _holding(points, starts[index], owner)
        start = edges[owner] + (starts[index] - points[owner]) * rows
        middle = start + rows // 2
        while run + 1 < len(runs) and runs[run + 1, 0] - middle < max(middle - runs[run, 1] + 1, 1):
            run += 1
        start = min(max(start, runs[run, 0]), runs[run, 1] - 1)
        owner = _holding(edges, start, owner)
        # A stretch's last point may be short, so a window that ends in it is drawn back.
        start = min(start, edges[owner + 1] - sizes[index])
        if start >= edges[owner]:
            spans[kept, 0], spans[kept, 1], gains[kept] = start, start + sizes[index], gains[index]
            kept += 1
    return kept


def _holding(edges: Array, place: int, near: int) -> int:
    """Says which of the ranges between some edges holds a place, going from one that is near it."""
    while near + 2 < len(edges) and edges[near + 1] <= place:
        near += 1
    while near > 0 and edges[near] > place:
        near -= 1
    return near
