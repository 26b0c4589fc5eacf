"""The windows most like some shapes, by the definition."""

import numpy as np

from momenti_gpu.backends.units import Likeness, Shortlist, worth

from .windows import Windows


def likeness(windows: Windows, unit: Likeness) -> Shortlist:
    """Compares every shape with every window of the unit."""
    job, starts = windows.job, np.array(unit.starts)
    totals = np.zeros((len(unit.shapes), unit.blocks * unit.block), np.float32)
    for piece in windows.pieces(len(starts)):
        for dim in np.flatnonzero(unit.weights.any(axis=0)):
            raw, std = windows.view[dim, starts[piece]], windows.std[dim, starts[piece]]
            std = np.where(std > 0, std, np.nan)
            correlation = unit.shapes[:, dim] @ (raw - raw[:, :1]).T / (std * np.sqrt(job.window))
            if not job.normalize:
                ratio = std / unit.scales[:, dim, None]
                gap = (raw.mean(axis=1) - unit.levels[:, dim, None]) / unit.scales[:, dim, None]
                correlation = (2 * correlation * ratio - gap**2) / (1 + ratio**2)
            totals[:, piece] += np.fmax(unit.weights[:, dim, None] * worth(correlation) - unit.toll, 0)
    blocks = totals.reshape(len(totals), unit.blocks, unit.block)
    firsts = np.array(unit.starts[:: unit.block])
    return Shortlist(blocks.max(axis=2), blocks.argmax(axis=2) + firsts).best(unit.keep)
