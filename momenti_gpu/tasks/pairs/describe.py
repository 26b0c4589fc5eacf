"""Turns the state of a search into the Result that users read."""

from dataclasses import replace

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.series import Recordings, listed
from momenti_gpu.report.stats import Stats

from .contrast import Background
from .dimensions import dimension_curve, suggest_n_dims
from .job import PairJob
from .motif import Motif
from .motif_list import MotifList, tie_distance
from .result import Result
from .search import Search
from .significance import beyond_chance

FAINT = 0.01  # A window with this share of the usual deviation is next to flat.
IDLE_LOOKS = 10_000  # At most so many motifs are looked at, so that a stopped search is not kept waiting.
STRAIGHT = 1e-4  # Two steps that differ by less than this share lie on one line.
LEAST_STRAIGHT = 8
IDLE_CHANGES = 2  # One step changes a value once, and one spike twice.


def best_dims(job: Job, each: Array, n_dims: int, tie: float) -> Array:
    """Picks each pair's included dimensions and the closest of the rest, ascending. Among ties, the lower wins."""
    waiting, chosen, rows = each.copy(), np.zeros(each.shape, bool), np.arange(len(each))
    waiting[:, job.include], chosen[:, job.include] = np.inf, True
    for _ in range(n_dims - len(job.include)):
        best = np.argmax(waiting <= waiting.min(axis=1, keepdims=True) + tie / n_dims, axis=1)
        waiting[rows, best], chosen[rows, best] = np.inf, True
    return np.nonzero(chosen)[1].reshape(-1, n_dims)


def describe_list(search: Search, motif_list: MotifList, recordings: Recordings) -> list[Motif]:
    """Describes one list's motifs, with their distances computed afresh. `judged` adds whether each is significant."""
    job, pairs, n_dims = search.job, motif_list.status.motifs, motif_list.n_dims
    if not pairs:
        return []
    starts = np.array([(pair.a, pair.b) for pair in pairs])
    distances, owners = search.backend.distances(starts[:, 0], starts[:, 1]), job.recording(starts)
    background = Background.of(job, search.survey, n_dims, search.backend.summary.live)
    tie, names, arguments = tie_distance(job, search.backend.summary), recordings.names, job.kept_arguments()
    motifs, chosen = [], best_dims(job, distances, n_dims, tie)
    for rank, miss in enumerate(motif_list.miss_probabilities()):
        dims = chosen[rank].tolist()
        each = distances[rank, dims]
        (first, second), (a, b) = (
            owners[rank].tolist(),
            (starts[rank] - np.take(job.offsets, owners[rank])).tolist(),
        )
        times = recordings.parts[first].time_at(a), recordings.parts[second].time_at(b)
        motifs.append(
            Motif(
                starts=(a, b), recordings=(first, second), distance=float(each.sum()), n_dims=n_dims,
                dims=tuple(dims), dim_distances=tuple(each.tolist()), window=job.window,
                dim_names=tuple(names[dim] for dim in dims) if names else None,
                times=None if times[0] is None and times[1] is None else times,
                confirmed=rank < motif_list.status.confirmed, miss_probability=miss, rank=rank + 1,
                correlation=float(1 - np.mean(each**2) / (2 * job.window)) if job.normalize else None,
                typical_distance=background.typical,
                contrast=background.contrast(float(each.max()), tie),
                arguments=arguments,
            )
        )  # fmt: skip
    return motifs


def judged(search: Search, motifs: list[Motif]) -> list[Motif]:
    """Adds each motif's significance. One sample of the series serves all lists."""
    offsets = search.job.offsets
    starts = np.array([np.take(offsets, motif.recordings) + motif.starts for motif in motifs])
    closest_first = [np.take(motif.dims, np.argsort(motif.dim_distances)) for motif in motifs]
    verdicts = beyond_chance(search.backend, search.job, starts, closest_first)
    return [replace(motif, significant=verdict) for motif, verdict in zip(motifs, verdicts, strict=True)]


def describe(job: PairJob, search: Search | None, recordings: Recordings, stats: Stats, warnings: list[str]) -> Result:
    """Builds the result. `search` is None when the job was stopped before it could begin."""
    motifs, curve = [], []
    complete = search is not None and not search.unfinished
    if search:
        motifs = judged(search, [motif for each in search.lists for motif in describe_list(search, each, recordings)])
        warnings = [*warnings, *_short_lists(search, recordings), *_idle_motifs(job, motifs, recordings)]
        warnings += _faint_motifs(search, motifs, recordings)
        curve = dimension_curve(search) if len(job.n_dims) > 1 else []
    if not complete:
        warnings = [
            *warnings,
            "The search was stopped before it had confirmed every motif. These are the best so far: "
            "give it more time, and a checkpoint to go on from.",
        ]
    searched = recordings.facts()
    return Result(motifs, stats, warnings, complete, suggest_n_dims(curve), curve, job.kept_arguments(), searched)


def _short_lists(search: Search, recordings: Recordings) -> list[str]:
    """Warnings of what could not be searched, and of lists with fewer than k motifs."""
    job, summary, warnings = search.job, search.backend.summary, []
    if short := [index for index, part in enumerate(recordings.parts) if len(part) < job.window]:
        warnings.append(f"Shorter than the window, so not searched: recording {listed(short)}.")
    if dead := [
        recordings.names[dim] if recordings.names else dim for dim in np.flatnonzero(summary.usable == 0).tolist()
    ]:
        warnings.append(
            f"No window is usable in dimension {listed(dead)}: each has a gap, is flat, "
            "or falls under min_std or min_changes."
        )
    counts = {each.n_dims: len(each.status.motifs) for each in search.lists if each.status.finished}
    if empty := [n_dims for n_dims, count in counts.items() if count == 0]:
        cause = (
            "no two windows that may pair are usable in that many of the same dimensions (gaps, flat stretches, "
            "min_std and min_changes make a window unusable). Try a smaller n_dims or a shorter window"
            if job.pairs
            else "the recordings are too short to hold a pair of windows. Try a shorter window"
        )
        warnings.append(f"No motif exists for n_dims = {listed(empty)}: {cause}.")
    for count in sorted(set(counts.values()) - {0, job.k}):
        spans = listed(n_dims for n_dims in counts if counts[n_dims] == count)
        warnings.append(
            f"Only {count} of the {job.k} motifs asked for exist for n_dims = {spans}: "
            "every other usable pair overlaps one of them."
        )
    return warnings


def _faint_motifs(search: Search, motifs: list[Motif], recordings: Recordings) -> list[str]:
    """Warns where the best motif is next to nothing in size, as a filter's ringing in a gap is."""
    job, backend = search.job, search.backend
    if not (motifs and job.normalize):
        return []
    motif, ranks = motifs[0], np.unique(np.linspace(0, backend.summary.live - 1, 32).astype(np.int64))
    own = recordings.window(motif.recordings[0], motif.starts[0], job.window)[:, motif.dims].std(axis=0)
    others = backend.read(backend.live_starts(ranks[:: 1 + job.window * job.dims // 100_000]), np.array(motif.dims))
    usual = np.median(np.nan_to_num(others.std(axis=-1)), axis=0)
    if not (own < FAINT * usual).all():
        return []
    return [
        f"Motif {motif.rank} for n_dims = {motif.n_dims} is nearly flat: its deviation is {own.max():.2g}, where "
        f"{usual.min():.2g} is usual, and only normalising gives it a shape. To pass over such windows, raise "
        f"min_std (--min-std) to {usual.min() / 10:.2g} or so."
    ]


def _idle_motifs(job: Job, motifs: list[Motif], recordings: Recordings) -> list[str]:
    """Returns a warning of the first motif that is little more than a step, a spike or a straight line."""
    few = min(max(IDLE_CHANGES, job.window // 50), job.window // 2 - 1)
    for motif in motifs[:: -(-len(motifs) // IDLE_LOOKS) or 1]:
        for recording, start in zip(motif.recordings, motif.starts, strict=True):
            steps = np.diff(recordings.window(recording, start, job.window)[:, motif.dims], axis=0)
            changes = (steps != 0).sum(axis=0)
            straight = (np.abs(np.diff(steps, axis=0)) < STRAIGHT * np.abs(steps[1:])).sum(axis=0)
            if straight.max() >= max(LEAST_STRAIGHT, job.window / 2):
                return [
                    f"Motif {motif.rank} for n_dims = {motif.n_dims} is mostly a straight line in dimension "
                    f"{recordings.label(motif.dims[straight.argmax()])}, and all of those match. If it is a gap that "
                    "was filled by interpolation, leave it as NaN."
                ]
            if changes.min() <= few:
                return [
                    f"Motif {motif.rank} for n_dims = {motif.n_dims} is nearly idle: in dimension "
                    f"{recordings.label(motif.dims[changes.argmin()])} its value changes only {changes.min()} "
                    f"time{'s' * int(changes.min() > 1)}. To pass over such windows, raise min_changes (--min-changes) "
                    f"to {max(few + 1, job.window // 10)} or so."
                ]
    return []
