"""Every place where a motif, or a pattern that the user brings, occurs."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np

from ..backends import to_host
from ..job import SMALLEST_STD, Array, Job
from ..options import dimension_list, make_job, real_number
from ..result import Motif
from ..search.motif_list import TIE
from ..series import Recordings, Time, gather
from .profile import add_profile, exact_distances

OPTIONS = ("exclusion", "min_std", "min_changes", "normalize")
SCAN = 4096
LEAST_GAP = 1.15  # the ratio of two successive distances
LEAST_SURPRISE = 2.0
SAME_SHARE = 0.02  # of a typical distance: closer matches are not told apart


@dataclass(frozen=True)
class Occurrence:
    recording: int
    start: int
    distance: float
    time: Time | None


@dataclass(frozen=True)
class Occurrences(Sequence[Occurrence]):
    """Closest first."""

    items: tuple[Occurrence, ...]
    radius: float
    window: int
    dims: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.items)

    @overload
    def __getitem__(self, index: int) -> Occurrence: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Occurrence]: ...
    def __getitem__(self, index: int | slice) -> Occurrence | Sequence[Occurrence]:
        return self.items[index]

    def __repr__(self) -> str:
        return f"<{len(self):,} occurrences within {self.radius:.4g} in dimensions {self.dims}>"


def find_occurrences(
    series: Any,
    pattern: Any,
    radius: float | None = None,
    *,
    dims: Sequence[int | str] | None = None,
    exclusion: int | None = None,
    min_std: float | Sequence[float] | Mapping[Any, float] | None = None,
    min_changes: int | None = None,
    normalize: bool | None = None,
) -> Occurrences:
    """The windows within `radius` of a pattern, closest first and more than `exclusion` apart.

    Args:
        series: As for `find_motifs`.
        pattern: A motif of this series, which stands for its first window in its own dimensions and brings
            its job's options; or a query, a (w, d) array or frame.
        radius: The largest distance, summed over the dimensions. By default it comes from the data.
        dims: Which columns of the series a query is for. By default those of its names, else all.
        exclusion, min_std, min_changes, normalize: As for `find_motifs`. They overrule a motif's own.
    """
    given = dict(zip(OPTIONS, (exclusion, min_std, min_changes, normalize), strict=True))
    recordings, options = gather(series), {name: value for name, value in given.items() if value is not None}
    if radius is not None and radius not in (0, math.inf):
        radius = real_number(radius, "radius", "a distance of at least 0")
    if isinstance(pattern, Motif):
        if dims is not None:
            raise ValueError("dims is for a query, as a motif brings its own: leave it out.")
        query, chosen = motif_windows(recordings, pattern)[0], list(pattern.dims)
        options = {name: pattern.arguments[name] for name in OPTIONS} | options
    else:
        query, chosen = _query(recordings, pattern, dims)
        if np.ndim(floors := options.get("min_std")) == 1 and len(floors) == len(chosen) < recordings.dims:  # type: ignore[arg-type]
            options["min_std"] = dict(zip(chosen, floors, strict=True))  # type: ignore[arg-type]
    job = make_job(recordings, len(query), n_dims=1, **options)
    if job.window > max(map(len, recordings.parts)):
        raise ValueError(
            f"The query has {job.window:,} rows, more than any recording: shorten it. {recordings.hint}".strip()
        )
    for dim, column in zip(chosen, query.T, strict=True):
        is_finite = np.isfinite(column).all()
        if not (
            is_finite
            and (column - column[0]).std() > max(job.min_std[dim], SMALLEST_STD)
            and np.count_nonzero(np.diff(column)) >= job.min_changes
        ):
            raise ValueError(
                f"The query is unusable in dimension {recordings.label(dim)}: it has a gap, is flat, or falls under "
                "min_std or min_changes. Choose another stretch, or leave that dimension out."
            )
    return _search(job, recordings, query, chosen, radius, pattern.distance if isinstance(pattern, Motif) else 0.0)


def motif_windows(recordings: Recordings, motif: Motif) -> list[Array]:
    """Its two (w, d) windows. Refuses a series in which they are not what the motif says."""
    windows = [
        recordings.window(recording, start, motif.window)[:, motif.dims]
        for recording, start in zip(motif.recordings, motif.starts, strict=True)
        if recording < len(recordings.parts) and len(motif.arguments["min_std"]) == recordings.dims
    ]
    if [len(window) for window in windows] == [motif.window] * 2:
        with np.errstate(all="ignore"):
            each = [
                exact_distances(one, np.zeros(1, int), other, motif.arguments["normalize"])[0]
                for one, other in zip(windows[0].T, windows[1].T, strict=True)
            ]
        if math.isclose(sum(each), motif.distance, rel_tol=1e-4, abs_tol=1e-4):
            return windows
    raise ValueError(
        "The motif does not come from this series: pass the series that was searched, with the same rows and "
        "columns. To look for it elsewhere, pass its window as a query."
    )


def _query(recordings: Recordings, pattern: Any, dims: Any) -> tuple[Array, list[int]]:
    query = gather(np.asarray(pattern) if isinstance(pattern, list) else pattern)
    values = query.window(0, 0, len(query.parts[0]))
    if (
        dims is None
        and query.names
        and recordings.names
        and (set(query.names) & set(recordings.names) or query.dims != recordings.dims)
    ):
        dims = query.names
    chosen = list(range(recordings.dims)) if dims is None else dimension_list(dims, recordings, "The series")
    if query.dims > len(chosen) and query.names and all(recordings.label(dim) in query.names for dim in chosen):
        values = values[:, [query.names.index(recordings.label(dim)) for dim in chosen]]
    if values.shape[1] != len(chosen) or len(set(chosen)) < len(chosen):
        raise ValueError(
            f"The query has {query.dims} column{'s' * (query.dims > 1)} for {len(set(chosen))} dimensions: "
            f"name one dimension for each column with dims (--dims). {query.hint}".strip()
        )
    return values, chosen


def _search(
    job: Job, recordings: Recordings, query: Array, dims: list[int], radius: float | None, least: float
) -> Occurrences:
    tie = TIE * (1.0 if job.normalize else float((query - query[0]).std(axis=0).min()))
    columns = [[to_host(part.values[:, dim]) for dim in dims] for part in recordings.parts]
    totals = np.zeros(job.rows)
    for offset, own in zip(job.offsets, columns, strict=False):
        for dim, column, pattern in zip(dims, own, query.T, strict=True):
            add_profile(totals[offset:], job, column, dim, pattern, tie / len(dims))
    for end in job.stretches[1:]:
        totals[max(0, end - job.window + 1) : end] = np.inf
    if radius is None:
        sample = totals[:: max(1, len(totals) // 100_003)]
        typical = float(np.median(sample[np.isfinite(sample)])) if np.isfinite(sample).any() else 0.0
        nearest = totals[list(_closest_first(job, totals, max(typical, least + tie), tie))]
        radius = max(default_radius(nearest, typical), least + 2 * tie)
    starts = np.array(list(_closest_first(job, totals, radius + tie, tie)), int)
    owners, distances = job.recording(starts), np.zeros(len(starts))
    starts -= np.take(job.offsets, owners)
    for recording in np.unique(owners):
        for column, pattern in zip(columns[recording], query.T, strict=True):
            distances[owners == recording] += exact_distances(
                column, starts[owners == recording], pattern, job.normalize
            )
    found = [
        Occurrence(recording, start, distance, recordings.parts[recording].time_at(start))
        for distance, recording, start in sorted(zip(distances.tolist(), owners.tolist(), starts.tolist(), strict=True))
        if distance <= radius + tie
    ]
    return Occurrences(tuple(found), float(radius), job.window, tuple(dims))


def _closest_first(job: Job, totals: Array, radius: float, tie: float) -> Iterator[int]:
    within = np.flatnonzero((totals <= radius) & np.isfinite(totals))
    order, taken = (
        within[np.argsort(np.floor(totals[within] / tie), kind="stable")],
        np.zeros(len(totals), bool),
    )
    for low in range(0, len(order), SCAN):
        block = order[low : low + SCAN]
        block = block[~taken[block]]
        for start, owner in zip(block.tolist(), job.recording(block).tolist(), strict=True):
            if not taken[start]:
                taken[
                    max(job.offsets[owner], start - job.exclusion) : min(
                        job.offsets[owner + 1], start + job.exclusion + 1
                    )
                ] = True
                yield start


def default_radius(nearest: Array, typical: float) -> float:
    """From the distances of all separate matches that beat a typical window, closest first.

    Real occurrences are followed by a gap, before the chance matches begin. By chance, the relative gap
    after the i-th match shrinks as 1 / i, so each gap is weighed by its rank.
    """
    if not len(nearest) or typical == 0:
        return 0.0
    ladder = np.maximum(np.append(nearest, typical), SAME_SHARE * typical)
    ratios = ladder[1:] / ladder[:-1]
    surprise = np.arange(1, len(ladder)) * np.log(ratios) * (ratios >= LEAST_GAP)
    is_itself = nearest[0] <= 1e-6 * typical and len(nearest) > 1
    surprise[0] *= not is_itself
    rank = int(surprise.argmax())
    is_common = np.median(nearest) < typical / 3  # most of the series is this shape, as with heartbeats
    if surprise[rank] >= LEAST_SURPRISE and not (is_common and rank < len(nearest) / 100):
        return math.sqrt(ladder[rank] * ladder[rank + 1])
    return typical / 2 if is_common else min(typical / 2, LEAST_GAP * float(ladder[int(is_itself)]))
