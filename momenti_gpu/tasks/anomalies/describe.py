"""Tells of one anomaly: which signals are at fault, of what kind it is, and what would have been normal."""

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.tasks.occurrences.query import resampled

from .views import ROUGHNESS, Signal

AT_FAULT = 0.5  # A dimension is at fault if its surprise is significant, and has this share of the highest.
SHOWN_POINTS, SHOWN_DIMS = 400, 4
TRIED_PLACES = 1 << 16
SPIKE_ROWS = 3


def dims_at_fault(surprises: Array, alarm: float) -> list[int]:
    """Lists them, the worst first, from each dimension's highest surprise."""
    order = np.argsort(-surprises, kind="stable")
    return order[: max(1, np.count_nonzero(surprises >= max(alarm, AT_FAULT * surprises.max())))].tolist()


def most_alike(own: Array, normal: Array, may_start: Array) -> int | None:
    """Gives the start, among some, at which a normal signal is nearest to these values. None if there is none."""
    known = np.isfinite(own)
    own = np.interp(np.arange(len(own)), np.flatnonzero(known), own[known])
    centre, scale = float(own.mean()), float(np.ptp(own)) or abs(float(own[0])) or 1.0
    signal, starts = Signal(normal, centre, scale), may_start[:: 1 + len(may_start) // TRIED_PLACES]
    if not len(starts := starts[signal.is_whole(starts, len(own))]):
        return None
    wanted = Signal(own, centre, scale).summaries(np.zeros(1, np.int64), len(own)).means()
    return int(starts[np.abs(signal.summaries(starts, len(own)).means() - wanted).sum(axis=1).argmin()])


def kind_of(own: Array, usual: Array | None, view: int) -> str:
    """Names what sets an anomaly's values apart from the most alike normal ones, given the view that saw it."""
    is_known = np.isfinite(own)
    if usual is None or is_known.sum() < 4:
        return "noise" if view == ROUGHNESS else "shape"
    own, usual = own[is_known], usual[is_known]
    size = float(max(np.abs(own - own[0]).max(), np.abs(usual - own[0]).max())) or 1.0
    own, usual = (own - own[0]) / size, (usual - own[0]) / size
    squares = np.square(gaps := own - usual)
    if np.mean(np.diff(own) == 0) > 0.5 > np.mean(np.diff(usual) == 0):
        return "flat"
    if len(own) > 2 * SPIKE_ROWS and np.sort(squares)[-SPIKE_ROWS:].sum() > 0.7 * squares.sum():
        return "spike"
    if view == ROUGHNESS and np.diff(own, 2).std() < np.diff(usual, 2).std():
        return "smooth"
    is_rougher = view == ROUGHNESS or np.diff(own, 2).std() > 2 * np.diff(usual, 2).std()
    if is_rougher and np.square(np.diff(gaps)).mean() > 0.6 * squares.mean():
        return "noise"
    return "level" if gaps.mean() ** 2 > 0.4 * squares.mean() else "shape"


def shown(values: Array) -> tuple[tuple[float, ...], ...]:
    """Gives (rows, d) normal values as a result keeps them."""
    lanes = np.nan_to_num(values.T[:SHOWN_DIMS])
    return tuple(map(tuple, (resampled(lanes, SHOWN_POINTS) if len(values) > SHOWN_POINTS else lanes).tolist()))
