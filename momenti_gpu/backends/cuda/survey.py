"""The planner's sample: sketches of some windows, and the pairs that are drawn from them."""

import numpy as np

from momenti_gpu.backends.sampling import PILOT_ROWS, Drawn, Sample, Scorer
from momenti_gpu.problem.arrays import Array

from .device import gpu
from .device.launcher import Launcher, Struct
from .windows import Windows, moments_work

SIDE = 4  # survey.cu has the same number.
WORTH_CELLS = 1e6  # The host scores fewer sooner than the device has sorted them.
STRIP_PAIRS = 1 << 20
NO_PAIR = 2**64 - 1


def sketch(windows: Windows, starts: Array, vectors: Array) -> Array:
    """Implements `Backend.sketch`."""
    job, rows = windows.job, len(starts) * windows.job.dims
    out = gpu.empty((len(starts), job.dims, len(vectors)), np.float64)
    windows.launcher.launch_items(
        "survey.sketch", -(-rows // SIDE), (len(vectors) + SIDE) * moments_work(job.window), series=windows.series,
        starts=gpu.upload(starts, np.int32), rows=rows, vectors=gpu.upload(vectors, np.float64),
        count=len(vectors), out=out,
    )  # fmt: skip
    return gpu.download(out).swapaxes(0, 1)


def draw_pairs(launcher: Launcher, sample: Sample, random: np.random.Generator) -> Drawn:
    """Draws as the host does. Each strip of rows is sorted together with the best pairs so far, which lead."""
    (dims, size, vectors), kept = sample.sketch.shape, sample.wanted + 1
    scorer = Scorer(sample.sketch, random, launcher.signal)
    scorer.strip(scorer.order[:PILOT_ROWS])  # This sets the scales.
    scoring = Struct(
        sketch=gpu.upload(sample.sketch.swapaxes(1, 2), np.float32), seed=int(random.integers(2**63)),
        first_partners=gpu.upload(sample.first_partners, np.int32), soft=scorer.soft, one_scale=scorer.scales[0],
        two_scale=scorer.scales[1], dims=dims, vectors=vectors, size=size,
    )  # fmt: skip
    rows = min(size, max(1, STRIP_PAIRS // size))
    packed = gpu.empty(kept + rows * size, np.uint64)
    gpu.assign(packed[:kept], gpu.upload([NO_PAIR], np.uint64))
    for first in range(0, size, rows):
        launcher.launch(
            "survey.rank_pairs", rows * size, scoring=scoring, first_row=first, rows=rows, packed=packed[kept:]
        )
        gpu.radix_sort(packed)
    best = gpu.download(packed[:kept])
    cutoff = 0.0 if best[-1] == NO_PAIR else float((~best[-1:] >> 32).astype(np.uint32).view(np.float32)[0])
    a, b = np.divmod((best[:-1][best[:-1] != NO_PAIR] & 0xFFFFFFFF).astype(np.int64), size)
    return Drawn(a, b, np.maximum(1, cutoff / scorer.pairs(a, b)))
