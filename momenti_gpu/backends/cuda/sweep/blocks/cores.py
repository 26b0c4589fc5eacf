"""Makes one side's cores on the device, as cores.cuh lays them out."""

from collections.abc import Callable

import numpy as np

from momenti_gpu.backends.coding import Coding
from momenti_gpu.backends.cuda.device import gpu
from momenti_gpu.backends.cuda.device.gpu import DeviceArray
from momenti_gpu.backends.cuda.device.launcher import WARP, Struct
from momenti_gpu.backends.cuda.windows import DOUBLE, Windows
from momenti_gpu.backends.rounding import FLAT_CORE, SHARE_DISCOUNT
from momenti_gpu.problem.arrays import Array

FACTS = 4
OCTET = 8  # A warp reads so many earlier cores at once, and so may read past the last.


def coding_fields(windows: Windows, coding: Coding) -> Struct:
    """Fills the kernels' struct Coding."""
    fields = Struct(**coding._asdict(), flat=FLAT_CORE, discount=SHARE_DISCOUNT, words=-(-coding.means // 4))
    unit = coding.unit / (1.0 if windows.job.normalize else windows.summary.span)
    fields.update(
        folds=gpu.upload(coding.folds, np.float64), unit=unit, shrink=coding.pool**-0.5, per_mean=1 / coding.means
    )
    return fields


def empty_cores(
    windows: Windows,
    fields: Struct,
    starts: DeviceArray | range,
    new: Callable[..., DeviceArray] | None = None,
) -> Struct:
    """Allocates a struct Cores, for a range of starts or a list of them on the device."""
    dims, words, count, new = windows.job.dims, fields["words"], len(starts), new or gpu.empty
    origin, spacing = (starts.start, starts.step) if isinstance(starts, range) else (0, 0)
    return Struct(
        starts=gpu.zeros(1, np.int32) if spacing else starts, count=count, origin=origin, spacing=spacing,
        bytes=new((dims, words, count), np.uint32), facts=new((dims, FACTS, count), np.float32),
    )  # fmt: skip


def filled_cores(windows: Windows, coding: Coding, fields: Struct, starts: Array | range, is_later: bool) -> Struct:
    """Makes the cores, or strides, that begin at these rows."""
    job, count = windows.job, len(starts) + (OCTET + -len(starts) % 4) * (not is_later)
    if isinstance(starts, range):
        cores = empty_cores(windows, fields, range(starts.start, starts.start + count * starts.step, starts.step))
    else:
        cores = empty_cores(windows, fields, gpu.upload(np.resize(starts, count), np.int32))
    work = DOUBLE * 4 * (job.window + 16 * WARP) * (coding.stride + 1 if is_later else 1)
    windows.launcher.launch_items(
        "cores.fill_cores", count * job.dims, work, series=windows.series, coding=fields, cores=cores,
        later=int(is_later),
    )  # fmt: skip
    return cores
