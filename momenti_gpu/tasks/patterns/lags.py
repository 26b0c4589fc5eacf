"""Which of a pattern's dimensions is the strongest, and by how much the others follow it."""

import math
from collections.abc import Sequence

import numpy as np

from momenti_gpu.problem.arrays import Array

ALIKE = 0.7  # Two dimensions have a lag only if they correlate so well at it.


def strongest_first(correlations: Sequence[float] | Array, amplitudes: Sequence[float] | Array) -> list[int]:
    """Orders the dimensions by how well the occurrences agree in them, and equal ones by their range."""
    return np.lexsort((np.negative(amplitudes), -np.round(correlations, 9))).tolist()


def lags(shape: Array, correlations: Array, amplitudes: Array) -> tuple[float, ...]:
    """Gives the rows by which each of a (d, w) shape's dimensions follows the strongest, or NaN."""
    window, centred = shape.shape[1], shape - shape.mean(axis=1, keepdims=True)
    spectra = np.fft.rfft(centred / np.linalg.norm(centred, axis=1, keepdims=True), 2 * window)
    shifts = np.arange(-(window // 2), window // 2 + 1)
    alike = np.fft.irfft(spectra * spectra[strongest_first(correlations, amplitudes)[0]].conj())[:, shifts]
    return tuple(float(shifts[own.argmax()]) if own.max() >= ALIKE else math.nan for own in alike)
