"""What the sweep reads for each window, computed once for the whole series."""

from typing import Any

import numpy as np

from ...job import Job
from ..protocol import GROUP
from ..rounding import drift_limit
from . import device
from .device import WARP
from .windows import Windows

SEGMENT = 8192  # windows that one warp chains together; each segment begins with a restart
STRIDED_FIELDS = 4


def terms_shape(job: Job) -> tuple[int, int, int]:
    """The length leaves room for a coarse walk that begins at the last window."""
    return job.dims, 4 if job.normalize else 7, -(-job.windows // WARP) * WARP + GROUP * GROUP + 4 * WARP


def make_terms(windows: Windows) -> dict[str, Any]:
    """The fields of struct Terms."""
    dims, fields, length = shape = terms_shape(windows.job)
    terms = {"data": device.empty(shape, np.float32), "length": length, "fields": fields, "stride": 1}
    windows.launcher.launch_items(
        "terms.update_terms", -(-length // SEGMENT) * dims, 2 * windows.moments_work * SEGMENT / WARP,
        series=windows.series, terms=terms, segment=SEGMENT, drift_limit=drift_limit(windows.job.window),
    )  # fmt: skip
    return terms


def make_strided(windows: Windows, terms: dict[str, Any], stride: int) -> dict[str, Any]:
    dims, _, length = terms_shape(windows.job)
    data, slack = device.empty((dims, STRIDED_FIELDS, length), np.float32), device.empty(length, np.float32)
    strided = {"data": data, "length": length // stride, "fields": STRIDED_FIELDS, "stride": stride}
    for dim in range(dims):
        windows.launcher.launch_items(
            "terms.neighbour_slack", length // WARP, stride * windows.moments_work, series=windows.series, dim=dim,
            stride=stride, slack=slack,
        )  # fmt: skip
        windows.launcher.launch("terms.stride_terms", length, terms=terms, strided=strided, dim=dim, slack=slack)
    return strided
