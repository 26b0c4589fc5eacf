"""Warns where the definition of a discord misleads: where the farthest window is not what is wrong."""

from datetime import datetime, timedelta

import numpy as np

from momenti_gpu.backends.protocol import Backend
from momenti_gpu.problem.arrays import Array, as_compared
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.series import Recordings, listed
from momenti_gpu.tasks.shared.chance import GOLDEN

from .result import Discord

JUDGED = 3  # The first so many discords are looked into.
SAMPLED_VALUES = 1 << 25  # A discord is compared with windows of so many values together.
NOISY = 0.3  # A window is noise if one value correlates less than this with the next.
AT_REST = 5  # It is at rest if other windows of its signal vary so many times as much.
TURNS = (360, 2 * np.pi)
ADVICE = "find_anomalies (momenti anomalies) is not misled by that."


def discord_doubts(discords: list[Discord], recordings: Recordings, job: Job, backend: Backend) -> list[str]:
    """Gives each warning once."""
    warnings, usable = [], backend.summary.usable
    if len(holed := np.flatnonzero(usable < usable.max() - job.window // 2)) and job.dims > 1:
        warnings.append(
            f"Gaps in {listed(map(recordings.label, holed.tolist()), 5)} rule out at least "
            f"{usable.max() - usable.min():,} windows, "
            f"and hide whatever the other signals do there. {ADVICE}"
        )
    tie = 1e-6 * (1 if job.normalize else min(1, backend.summary.span))
    if copied := [each.rank for each in discords if each.distance <= tie]:
        warnings.append(
            f"From rank {copied[0]} on, each window has an exact copy, and so is not unusual at all: lower k."
        )
    for discord in (each for each in discords[:JUDGED] if each.distance > tie):
        dim = discord.dims[int(np.argmax(discord.dim_distances))]
        own = recordings.window(discord.recording, discord.start, job.window)[:, dim]
        name = listed([recordings.label(dim)])
        warnings += _noise(own, name, dim, job, backend) + _wrapping(
            own, name, backend.summary.low[dim], backend.summary.high[dim]
        )
        warnings += _clocks(discord, recordings) + (
            _blame(discord, recordings, job, backend) if discord.rank == 1 else []
        )
    return list(dict.fromkeys(warnings))


def _sampled(backend: Backend, count: int) -> Array:
    """Gives the starts of at most so many live windows."""
    live = backend.summary.live
    ranks = np.arange(live) if live <= count else np.unique((np.arange(count) * GOLDEN % 1 * live).astype(np.int64))
    return backend.live_starts(ranks)


def _is_noise(windows: Array) -> Array:
    """Says which windows have no shape but that of noise."""
    shapes = as_compared(windows, True)
    return shapes.any(axis=-1) & ((shapes[..., 1:] * shapes[..., :-1]).mean(axis=-1) < NOISY)


def _noise(own: Array, name: str, dim: int, job: Job, backend: Backend) -> list[str]:
    """Normalising raises noise to full size, and no window is like another's noise."""
    if not job.normalize or not _is_noise(own):
        return []
    windows = backend.read(_sampled(backend, max(8, min(64, (1 << 18) // (job.window * job.dims)))), np.array([dim]))[
        :, 0
    ]
    if not len(windows := windows[np.isfinite(windows).all(axis=1)]):
        return []
    if np.quantile(windows.std(axis=1), 0.8) > AT_REST * own.std():
        return [
            f"A discord is only noise at rest in {name}, which normalising raises to full size: "
            f"pass normalize=False (--no-normalize). {ADVICE}"
        ]
    if job.dims > 1 and _is_noise(windows).mean() > 0.5:
        return [f"{name} is noise throughout, so it takes the discords from the other signals: leave it out. {ADVICE}"]
    return []


def _wrapping(own: Array, name: str, low: float, high: float) -> list[str]:
    """An angle jumps by a whole turn where nothing happens."""
    jump = np.abs(np.diff(own)).max()
    if not any(
        0.85 * turn < jump
        and high - low <= 1.001 * turn
        and max(high, -low) <= 1.001 * turn
        and high - low > 0.97 * turn
        for turn in TURNS
    ):
        return []
    return [f"In a discord, {name} jumps by a whole turn. If it is an angle that wraps, search its sine and cosine."]


def _clocks(discord: Discord, recordings: Recordings) -> list[str]:
    """A routine that follows the wall clock shifts by an hour when that changes."""
    part = recordings.parts[discord.recording]
    ends = [part.time_at(row) for row in (discord.start, discord.start + discord.window - 1)]
    if len({each.utcoffset() if isinstance(each, datetime) else timedelta() for each in ends}) == 1:
        return []
    return [f"The clocks change for daylight saving within discord {discord.rank}, which shifts any daily routine."]


def _blame(discord: Discord, recordings: Recordings, job: Job, backend: Backend) -> list[str]:
    """The nearest window can suit the faulty signal, and so differ most in a healthy one."""
    if not 2 < job.dims <= 256 or job.n_dims[0] > 1:
        return []
    start = job.offsets[discord.recording] + discord.start
    others = _sampled(backend, max(64, min(SAMPLED_VALUES // (job.dims * job.window), (1 << 19) // job.dims)))
    others = others[np.abs(others - start) >= job.window]
    each = backend.distances(np.full(len(others), start), others) if len(others) else np.empty((0, job.dims))
    each = each[np.isfinite(each).all(axis=1)]
    if not len(each):
        return []
    second, worst = np.sort(each, axis=1)[:, -2:].T
    best = second.argmin()  # Without one signal, this window would be its nearest.
    dim = int(each[best].argmax())
    if dim in discord.dims or second[best] > discord.distance / 2 or worst[best] < discord.distance:
        return []
    return [
        f"The first discord would be ordinary without {listed([recordings.label(dim)])}, so the fault is "
        "likelier there than in the signal that it names."
    ]
