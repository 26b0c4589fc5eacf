"""A round's random draws. They are made on the host, so every backend hashes alike."""

from typing import NamedTuple

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job

from .units import Round


class Draws(NamedTuple):
    """Indexed [tensor, byte, side], where side 0 feeds the left half key and side 1 the right.

    With the lattice, a tensor's vectors are taken in the order in which they lie.
    """

    vectors: Array  # (m, K / 2, 2, w)
    offsets: Array  # They are (m, K / 2, 2), and count widths.

    def filters(self, length: int) -> Array:
        """Returns (m·K/2, length) spectra. Left vectors ride in the real part, right ones in the imaginary."""
        paired = self.vectors[:, :, 0] + 1j * self.vectors[:, :, 1]
        return np.fft.ifft(paired.reshape(-1, paired.shape[-1]), length)

    @property
    def gain(self) -> float:
        """Gives the largest root mean square of any vector, which scales the rounding error."""
        return float(np.sqrt(np.square(self.vectors).mean(axis=-1).max()))


def draw(job: Job, unit: Round, dim: int) -> Draws:
    """Each dimension has its own stream: the quorum's bound needs them independent."""
    random = np.random.default_rng([*unit.seed, dim])
    shape = (unit.plan.tensoring, unit.plan.key_bytes // 2, 2)
    vectors = random.standard_normal((*shape, job.window))
    if job.normalize:
        vectors -= vectors.mean(axis=-1, keepdims=True)
    return Draws(vectors, random.random(shape) * (2 if unit.plan.lattice else 1))  # They span a whole period.


def block_length(job: Job, windows: float = 3) -> int:
    """Picks a transform size that holds so many windows. Short blocks stay in cache, and keep rounding local."""
    wanted = max(256, min(512, 3 * job.window), (windows if job.window <= 1024 else 2) * job.window)
    return 1 << int(np.ceil(np.log2(min(wanted, max(job.rows, job.window, 32)))))
