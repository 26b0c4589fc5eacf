"""The chance that two points share a cell of E8, sampled. It has no formula, so the stopping rule leans on this."""

import itertools

import numpy as np
from scipy.stats import beta

from momenti_gpu.problem.arrays import Array
from momenti_gpu.tasks.pairs.guarantee import SAMPLED_RATIOS, lattice_match

from .measure import Rows, Settings

# The 240 shortest vectors. A point is in the cell of 0 if its product with each is at most 1.
ROOTS = np.array(
    [
        root
        for values in ((-1, 0, 1), (-0.5, 0.5))
        for root in itertools.product(values, repeat=8)
        if np.dot(root, root) == 2 and sum(root) % 2 == 0
    ]
)
RATIOS = np.geomspace(*SAMPLED_RATIOS, 8001)
BATCH = 2000
RISK = 1e-12  # at each of the ratios


def cell_points(random: np.random.Generator, count: int) -> Array:
    """Uniform in the cell of 0: points of a whole period, less their nearest lattice points."""
    points = 2 * random.random((count, 8)) - np.array([0, 0.5])[:, None, None]
    rest = points - (whole := points.round())
    furthest = np.abs(rest) == np.abs(rest).max(axis=2, keepdims=True)
    rest -= np.sign(rest) * furthest * (whole.sum(axis=2, keepdims=True) % 2)
    return rest[np.square(rest).sum(axis=2).argmin(axis=0), np.arange(count)]


def stayed(samples: int) -> Array:
    """For each of RATIOS: how many points are still in their cell, after so many times a Gaussian step.

    The cell is convex, so one that has left never comes back, and one step serves all ratios.
    """
    random, counts, roots = np.random.default_rng(0), np.zeros(len(RATIOS) + 1, np.int64), ROOTS.T.astype(np.float32)
    for _ in range(samples // BATCH):
        room = np.maximum(1 - cell_points(random, BATCH).astype(np.float32) @ roots, 1e-30)
        exits = 1 / (random.standard_normal((BATCH, 8), np.float32) @ roots / room).max(axis=1)
        np.add.at(counts, np.searchsorted(RATIOS, exits), 1)
    return counts[::-1].cumsum()[::-1][1:]


def lattice(settings: Settings) -> Rows:
    """What the stopping rule counts, and the least by which the sampled chance is surely above it, up to each ratio.

    The quick form has too few samples to be sure of any margin.
    """
    samples = 2_000_000 if settings.quick else 200_000_000
    counts = stayed(samples)
    counted = lattice_match(RATIOS) ** 8
    # Both fall with the ratio, so each step is judged by its two worst ends.
    margins = beta.ppf(RISK, counts, samples - counts + 1)[1:] / counted[:-1] - 1
    ends = np.searchsorted(RATIOS, [0, 0.03, 0.1, 0.2, 0.4, 0.999 * RATIOS[-1]]).clip(max=len(margins))
    ends[-1] = len(margins)
    return [
        {
            "distance / r": f"{RATIOS[end]:.2f}",
            "counted": f"{counted[end]:.4f}",
            "sampled": f"{counts[end] / samples:.4f}",
            "least margin": f"{margins[first:end].min():+.3%}",
        }
        for first, end in itertools.pairwise(ends)
    ]
