"""Distances to a query, and the matches and motifs that follow: `mass`, `match`, `motifs` and `mmotifs`."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from momenti_gpu.backends.protocol import Needs
from momenti_gpu.backends.units import Match
from momenti_gpu.engine.workspace import Workspace
from momenti_gpu.io.inputs import gather
from momenti_gpu.problem.arrays import Array, as_compared
from momenti_gpu.problem.checks import make_job
from momenti_gpu.problem.job import TAKES_FLAT, TIE
from momenti_gpu.problem.options import Matching, Running

from .dimensions import mdl
from .rules import by_dimension, exclusion_zone, flat_flags, for_each_dimension, refuse

PIECE_STARTS = 1 << 20


def _counts(flags: Array, m: int) -> Array:
    """Counts the flags in each so many."""
    sums = np.append(0, np.cumsum(flags))
    return sums[m:] - sums[: len(sums) - m]


def mass(
    Q: Any,
    T: Any,
    M_T: Any = None,
    Σ_T: Any = None,
    normalize: bool = True,
    p: float = 2.0,
    T_subseq_isfinite: Any = None,
    T_subseq_isconstant: Any = None,
    Q_subseq_isconstant: Any = None,
    query_idx: int | None = None,
) -> Array:
    """The distance from a query to every window, as `stumpy.mass` gives it. It needs no means or deviations.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu.compat import mass
        >>> T = np.random.default_rng(0).standard_normal(1000).cumsum()
        >>> int(mass(T[100:150], T).argmin())
        100
    """
    refuse("mass", {"p": p})
    query, values = (np.asarray(each, np.float64).squeeze() for each in (Q, T))
    if query.ndim != 1 or values.ndim != 1 or not 3 <= (m := len(query)) <= len(values):
        raise ValueError(
            f"Q has shape {query.shape} and T {values.shape}: give one axis each, and 3 to len(T) values in Q."
        )
    has_gap = _counts(~np.isfinite(values), m) > 0
    if not np.isfinite(query).all():
        return np.full(len(has_gap), np.inf)
    is_flat = _counts(values[1:] != values[:-1], m - 1) == 0
    is_flat |= T_subseq_isconstant is not None and flat_flags(values, m, T_subseq_isconstant)
    is_own_flat = np.ptp(query) == 0 or (
        Q_subseq_isconstant is not None and flat_flags(query, m, Q_subseq_isconstant)[0]
    )
    if normalize and is_own_flat:
        distances = np.where(is_flat, 0, np.sqrt(m))
    else:
        distances = np.where(is_flat & normalize, np.sqrt(m), _profile(query, values, normalize))
    distances[has_gap] = np.inf
    if query_idx is not None:
        distances[query_idx] = 0
    return distances


def _profile(query: Array, values: Array, normalize: bool) -> Array:
    """Has a backend compute the distances."""
    recordings = gather(values)
    job = make_job(recordings, len(query), Matching(min_changes=0, normalize=bool(normalize)), 1)
    job, shape = job if normalize else replace(job, min_std=(TAKES_FLAT,)), as_compared(query, normalize)[None, None]
    workspace, tie = Workspace(recordings, Running(), time.monotonic()), TIE * (1 if normalize else query.std() or 1)
    try:
        backend = workspace.open(job, Needs(0, profile_cells=min(job.windows, PIECE_STARTS)))
        spans = (range(low, min(low + PIECE_STARTS, job.windows)) for low in range(0, job.windows, PIECE_STARTS))
        return np.concatenate(
            [backend.run(Match(shape, np.ones((1, 1)), own, 64, 0, tie, 1)).sample[0] for own in spans]
        )
    finally:
        workspace.close()


def _usual_limit(distances: Array) -> float:
    """Gives two deviations under the mean, or else the least."""
    known = distances[np.isfinite(distances)]
    return float(max(known.mean() - 2 * known.std(), known.min())) if len(known) else np.nan


def _pass_over(distances: Array, start: int, m: int) -> None:
    """Rules out a window, and those too near it."""
    distances[..., max(0, start - exclusion_zone(m)) : start + exclusion_zone(m) + 1] = np.inf


def match(
    Q: Any,
    T: Any,
    M_T: Any = None,
    Σ_T: Any = None,
    max_distance: Any = None,
    max_matches: int | None = None,
    atol: float = 1e-8,
    query_idx: int | None = None,
    normalize: bool = True,
    p: float = 2.0,
    T_subseq_isfinite: Any = None,
    T_subseq_isconstant: Any = None,
    Q_subseq_isconstant: Any = None,
) -> Array:
    """The distance and the start of each match of a query, the closest first, as `stumpy.match` gives them.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu.compat import match
        >>> T = np.random.default_rng(0).standard_normal(1000).cumsum()
        >>> T[700:750] = T[100:150]
        >>> sorted(match(T[100:150], T, max_distance=0.1)[:, 1])
        [100, 700]
    """
    refuse("match", {"p": p})
    query, values = by_dimension(Q), by_dimension(T)
    if not np.isfinite(query).all() or len(query) != len(values):
        raise ValueError(f"Q must have no gap, and the {len(values)} dimensions of T, as (D, m): cut out another.")
    flags = (for_each_dimension(each, len(values)) for each in (T_subseq_isconstant, Q_subseq_isconstant))
    distances = np.mean([
        mass(own, other, normalize=normalize, T_subseq_isconstant=theirs, Q_subseq_isconstant=its, query_idx=query_idx)
        for own, other, theirs, its in zip(query, values, *flags, strict=True)
    ], axis=0)  # fmt: skip
    limit = (
        _usual_limit(distances)
        if max_distance is None
        else max_distance(distances)
        if callable(max_distance)
        else max_distance
    )
    near, found = np.flatnonzero(distances <= limit + atol), list[tuple[float, int]]()
    for start in [query_idx] * (query_idx is not None) + near[np.argsort(distances[near], kind="stable")].tolist():
        if distances[start] < np.inf and (max_matches is None or len(found) < max_matches):
            found.append((float(distances[start]), start))
            _pass_over(distances, start, query.shape[1])
    return np.array(found, object)


def _is_too_far(distance: float, cutoff: float, max_distance: Any) -> bool:
    """Says whether the best pair that is left ends the search."""
    return not distance <= cutoff or distance == np.inf or (isinstance(max_distance, float) and distance > max_distance)


def _padded(found: list[Array]) -> tuple[Array, Array]:
    """Gives the distances and the starts of some lists of matches, filled up with NaN and -1."""
    shape = max(1, len(found)), max(map(len, found), default=0)
    distances, starts = np.full(shape, np.nan), np.full(shape, -1)
    for row, own in enumerate(found):
        distances[row, : len(own)], starts[row, : len(own)] = own.T
    return distances, starts


def motifs(
    T: Any,
    P: Any,
    min_neighbors: int = 1,
    max_distance: Any = None,
    cutoff: float | None = None,
    max_matches: int | None = 10,
    max_motifs: int = 1,
    atol: float = 1e-8,
    normalize: bool = True,
    p: float = 2.0,
    T_subseq_isconstant: Any = None,
) -> tuple[Array, Array]:
    """The distances and starts of the matches of each best window of a profile, as `stumpy.motifs` gives them.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu.compat import motifs, stump
        >>> T = np.random.default_rng(0).standard_normal(1000).cumsum()
        >>> T[700:750] = T[100:150]
        >>> motifs(T, stump(T, 50).P_, max_distance=0.1)[1].tolist()
        [[100, 700]]
    """
    refuse("motifs", {"p": p})
    values, left, found = np.asarray(T, np.float64), np.array(P, np.float64), list[Array]()
    if values.ndim != 1 or left.ndim != 1:
        raise ValueError("T and P must have one axis each: call mmotifs for several dimensions.")
    m, cutoff = len(values) - len(left) + 1, _usual_limit(left) if cutoff is None else cutoff
    flags = None if T_subseq_isconstant is None else flat_flags(values, m, T_subseq_isconstant)
    while len(found) < max(1, max_motifs) and not _is_too_far(left[start := int(left.argmin())], cutoff, max_distance):
        own = match(
            values[start : start + m], values, None, None, max_distance, max_matches, atol, start, normalize,
            T_subseq_isconstant=flags, Q_subseq_isconstant=None if flags is None else flags[start : start + 1],
        )  # fmt: skip
        found += [own] * (len(own) > min_neighbors)
        for _, other in own:
            _pass_over(left, other, m)
        left[start] = np.inf
    return _padded(found)


def mmotifs(
    T: Any,
    P: Any,
    I: Any,  # noqa: E741
    min_neighbors: int = 1,
    max_distance: Any = None,
    cutoffs: Any = None,
    max_matches: int | None = 10,
    max_motifs: int = 1,
    atol: float = 1e-8,
    k: int | None = None,
    include: Any = None,
    normalize: bool = True,
    p: float = 2.0,
    T_subseq_isconstant: Any = None,
) -> tuple[Array, Array, list[Array], list[Array]]:
    """The same in several dimensions, with each motif's subspace and bits, as `stumpy.mmotifs` gives them.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu.compat import mmotifs, mstump
        >>> T = np.random.default_rng(0).standard_normal((3, 1000)).cumsum(axis=1)
        >>> T[1:, 700:750] = T[1:, 100:150]
        >>> _, starts, subspaces, _ = mmotifs(T, *mstump(T, 50), max_distance=0.1)
        >>> starts.tolist(), subspaces[0].tolist()
        ([[100, 700]], [1, 2])
    """
    refuse("mmotifs", {"p": p})
    values, left, found, subspaces, sizes = by_dimension(T), np.array(P, np.float64), list[Array](), [], []
    m, flags = values.shape[1] - left.shape[1] + 1, for_each_dimension(T_subseq_isconstant, len(values))
    limits = np.broadcast_to([*map(_usual_limit, left)] if cutoffs is None else cutoffs, len(left))
    while len(found) < max(1, max_motifs):
        starts = left.argmin(axis=1)
        partners = np.asarray(I)[np.arange(len(left)), starts].clip(0)
        bits, choices = mdl(values, m, starts, partners, include, normalize=normalize, T_subseq_isconstant=flags)
        row = int(bits.argmin()) if k is None else k
        if _is_too_far(left[row, start := int(starts[row])], limits[row], max_distance):
            break
        own = match(
            values[choices[row], start : start + m], values[choices[row]], None, None, max_distance, max_matches, atol,
            start, normalize, T_subseq_isconstant=[flags[dim] for dim in choices[row]],
        )  # fmt: skip
        if len(own) > min_neighbors:
            found.append(own)
            subspaces.append(choices[row])
            sizes.append(bits)
        for _, other in own:
            _pass_over(left, other, m)
        left[:, start] = np.inf
    return *_padded(found), subspaces, sizes
