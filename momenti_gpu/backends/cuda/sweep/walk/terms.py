"""What the sweep reads for each window, computed once for the whole series."""

import numpy as np

from momenti_gpu.backends.cuda.device import gpu
from momenti_gpu.backends.cuda.device.launcher import WARP, Launcher, Struct
from momenti_gpu.backends.cuda.windows import PADDING, moments_work
from momenti_gpu.backends.rounding import drift_limit
from momenti_gpu.problem.job import Job

SEGMENT = 8192  # One warp chains so many windows together.


def _length(windows: int) -> int:
    """Leaves room for a strip that begins at the last window."""
    return -(-windows // WARP) * WARP + PADDING


def terms_bytes(job: Job) -> int:
    """Says what float32 terms take."""
    return job.dims * (4 * WARP * (4 if job.normalize else 7) + 1) * _length(job.windows) // WARP


def make_terms(launcher: Launcher, series: Struct, precise: bool) -> Struct:
    """Makes a struct Terms, or PreciseTerms."""
    dims, length, fields = series["dims"], _length(series["windows"]), 4 if series["normalize"] else 7
    data = gpu.empty((dims, fields, length), np.float64 if precise else np.float32)
    terms = Struct(data=data, renewals=gpu.empty((dims, length // WARP), np.uint8), length=length, fields=fields)
    # One warp's segment must not take long by itself.
    strips = max(8, 16 * launcher.warp_budget // int(2 * moments_work(series["window"])))
    segment = min(SEGMENT, strips * WARP)
    launcher.launch_items(
        "terms.precise_terms" if precise else "terms.update_terms", -(-length // segment) * dims,
        2 * moments_work(series["window"]) * segment / WARP,
        series=series, terms=terms, segment=segment, drift_limit=drift_limit(series["window"], precise),
    )  # fmt: skip
    return terms
