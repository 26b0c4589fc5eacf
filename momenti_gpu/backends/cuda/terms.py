"""What the sweep reads for each window, computed once for the whole series."""

from typing import Any

import numpy as np

from momenti_gpu.backends.rounding import drift_limit
from momenti_gpu.problem.job import Job

from . import device
from .device import WARP, Launcher
from .windows import PADDING, moments_work

SEGMENT = 8192  # windows that one warp chains together; each segment begins with a restart


def _length(windows: int) -> int:
    """With room for a step that begins at the last window."""
    return -(-windows // WARP) * WARP + PADDING


def terms_bytes(job: Job) -> int:
    """What float32 terms take."""
    return 4 * job.dims * (4 if job.normalize else 7) * _length(job.windows)


def make_terms(launcher: Launcher, series: dict[str, Any], precise: bool) -> dict[str, Any]:
    """The fields of struct Terms, or of PreciseTerms."""
    dims, length, fields = series["dims"], _length(series["windows"]), 4 if series["normalize"] else 7
    data = device.empty((dims, fields, length), np.float64 if precise else np.float32)
    terms = {"data": data, "length": length, "fields": fields}
    launcher.launch_items(
        "terms.precise_terms" if precise else "terms.update_terms", -(-length // SEGMENT) * dims,
        2 * moments_work(series["window"]) * SEGMENT / WARP,
        series=series, terms=terms, segment=SEGMENT, drift_limit=drift_limit(series["window"], precise),
    )  # fmt: skip
    return terms
