"""Reduces a long series to what a page can hold: an envelope of all of it, and every value around the findings."""

from collections.abc import Iterator, Sequence
from itertools import chain, zip_longest

import numpy as np

from momenti_gpu.problem.arrays import Array, float_type, to_host
from momenti_gpu.problem.series import Recordings
from momenti_gpu.report.parts import Finding

PIECE_VALUES = 1 << 21
PATCH = 64  # Detail is kept in whole patches of so many rows of one dimension.
# In the order of their worth: which places of a finding, whether in all lanes or its own, and the windows on each side.
WISHES = (
    (slice(50), False, 0.5), (slice(2), True, 0.5), (slice(60_000), False, 0.5), (slice(1000), True, 0.5),
    (slice(50), True, 4), (slice(2), True, 30),
)  # fmt: skip


def read(recordings: Recordings, offsets: Array, first: int, end: int, dims: Sequence[int]) -> Array:
    """Reads (dims, rows) with the recordings laid end to end from these offsets, and NaN for every gap."""
    low, high = np.searchsorted(offsets, first, "right") - 1, np.searchsorted(offsets, end)
    pieces = [
        to_host(part.values[max(0, first - offset) : end - offset]).T[list(dims)]
        for part, offset in zip(recordings.parts[low:high], offsets[low:high].tolist(), strict=False)
    ]
    values: Array = np.concatenate(pieces, axis=1).astype(float_type(piece.dtype for piece in pieces), copy=False)
    values[np.isinf(values)] = np.nan
    return values


def envelope(values: Array, size: int) -> Array:
    """Gives the least and the most of each `size` values along the last axis, as (2, ..., buckets)."""
    firsts = np.arange(0, values.shape[-1], size)
    return np.array([reduce.reduceat(values, firsts, axis=-1) for reduce in (np.fmin, np.fmax)], np.float64)


def series_envelope(recordings: Recordings, offsets: Array, dims: Sequence[int], size: int) -> Array:
    """Does the same for the whole series, a piece at a time."""
    total, rows = int(offsets[-1]), max(1, PIECE_VALUES // recordings.dims // size) * size
    return np.concatenate(
        [envelope(read(recordings, offsets, low, low + rows, dims), size) for low in range(0, total, rows)], 2
    )


def _wishes(findings: list[Finding], offsets: Array, dims: Sequence[int]) -> Iterator[tuple[list[int], int, int]]:
    """Yields (lanes, first row, end), the most wanted first. The findings take turns, each from its closest place."""
    lane_of = {dim: lane for lane, dim in enumerate(dims)}

    def around(
        finding: Finding, places: slice, all_lanes: bool, windows: float
    ) -> Iterator[tuple[list[int], int, int]]:
        lanes = [*range(len(dims))] if all_lanes else [lane_of[dim] for dim in finding.dims if dim in lane_of]
        for place in finding.places[places]:
            start, margin = int(offsets[place.recording]) + place.start, int(windows * finding.window)
            yield lanes, max(0, start - margin), start + place.end - place.start + margin

    for wish in WISHES:
        yield from filter(None, chain(*zip_longest(*(around(each, *wish) for each in findings))))


def detailed_spans(findings: list[Finding], offsets: Array, dims: Sequence[int], room: int) -> list[list[int]]:
    """Lists [lane, first row, end] of the stretches to keep whole, which hold at most `room` values."""
    total = int(offsets[-1])
    if total * len(dims) <= room:
        return [[lane, 0, total] for lane in range(len(dims))]
    kept, left = np.zeros((len(dims), -(-total // PATCH) + 2), bool), room // PATCH  # Each end has an empty patch.
    for lanes, first, end in _wishes(findings, offsets, dims):
        patches = slice(1 + first // PATCH, 1 + -(-min(end, total) // PATCH))
        if (cost := int((~kept[lanes, patches]).sum())) <= left:
            kept[lanes, patches], left = True, left - cost
    owners, edges = np.nonzero(kept[:, 1:] != kept[:, :-1])
    return np.column_stack([owners[::2], np.minimum(edges * PATCH, total).reshape(-1, 2)]).tolist()
