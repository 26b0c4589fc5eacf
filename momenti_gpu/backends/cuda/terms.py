"""What the sweep reads for each window, computed once for the whole series."""

import math
from typing import Any, NamedTuple

import numpy as np

from momenti_gpu.backends.rounding import POOL_DISCOUNT, POOL_LEAST_SHARE, drift_limit, pool_floor, pool_noise
from momenti_gpu.backends.units import pooled_window
from momenti_gpu.problem.job import Job

from . import device
from .device import WARP, Launcher
from .windows import DOUBLE, PADDING, Windows, moments_work

SEGMENT = 8192  # windows that one warp chains together; each segment begins with a restart
POOLED_FIELDS = 5


class Pooled(NamedTuple):
    """The series of means, with its terms."""

    pool: int
    stretch: int  # for each phase
    series: dict[str, Any]
    terms: dict[str, Any]


def _length(windows: int) -> int:
    """With room for a step that begins at the last window."""
    return -(-windows // WARP) * WARP + PADDING


def terms_bytes(job: Job) -> int:
    """What float32 terms take."""
    return 4 * job.dims * (4 if job.normalize else 7) * _length(job.windows)


def pooled_bytes(job: Job, itemsize: int) -> int:
    """At the largest pool."""
    return (4 * POOLED_FIELDS + 2 * itemsize) * job.dims * _length(job.rows + job.window * (2 * WARP + 1) // 3)


def make_terms(launcher: Launcher, series: dict[str, Any], fields: int = 0, precise: bool = False) -> dict[str, Any]:
    """The fields of struct Terms, or of PreciseTerms."""
    dims, length, fields = series["dims"], _length(series["windows"]), fields or (4 if series["normalize"] else 7)
    data = device.empty((dims, fields, length), np.float64 if precise else np.float32)
    terms = {"data": data, "length": length, "fields": fields}
    launcher.launch_items(
        "terms.precise_terms" if precise else "terms.update_terms", -(-length // SEGMENT) * dims,
        2 * moments_work(series["window"]) * SEGMENT / WARP,
        series=series, terms=terms, segment=SEGMENT, drift_limit=drift_limit(series["window"], precise),
    )  # fmt: skip
    return terms


def make_pooled(windows: Windows, pool: int) -> Pooled:
    """For the whole series."""
    job, launcher, dtype = windows.job, windows.launcher, windows.launcher.value_type
    window, count = pooled_window(job.window, pool), -(-job.windows // pool)
    stretch = count + window + 2 * WARP
    pitch = _length(pool * stretch + window)
    series = windows.series | {
        "values": device.empty((job.dims, pitch), dtype), "std": device.zeros((job.dims, pitch), dtype),
        "pitch": pitch, "window": window, "windows": pool * stretch,
    }  # fmt: skip
    device.assign(series["values"], device.upload([np.nan], dtype))
    shared = {"series": windows.series, "pooled": series, "pool": pool, "stretch": stretch}
    means, work = count + window - 1, 2 * DOUBLE * pool * pool * stretch
    for dim in range(job.dims):
        launcher.launch("terms.pool_means", means * pool, work, dim=dim, count=means, **shared)
    launcher.launch_items(
        "windows.window_deviations", -(-pool * stretch // WARP) * job.dims, moments_work(window), series=series,
        floors=device.upload(np.full(job.dims, pool_floor(dtype)), np.float64), min_changes=1,
        stretches=device.upload([0, pitch], np.int32), stretch_count=1, usable=device.zeros(job.dims, np.uint64),
        extremes=device.zeros(2, np.uint64),
    )  # fmt: skip
    terms = make_terms(launcher, series, POOLED_FIELDS)
    for dim in range(job.dims):
        launcher.launch(
            "terms.pool_shares", stretch * pool, work, terms=terms, dim=dim, least_share=POOL_LEAST_SHARE,
            covered=POOL_DISCOUNT * math.sqrt(pool * window / job.window), noise=pool_noise(dtype, pool), **shared,
        )  # fmt: skip
    return Pooled(pool, stretch, series, terms)
