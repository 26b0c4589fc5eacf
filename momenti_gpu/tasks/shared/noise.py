"""How seldom normal noise, as smooth as a series is, matches a shape. Patterns, events and queries all ask that."""

import math

import numpy as np

from momenti_gpu.problem.arrays import Array

from .chance import EVIDENCE_MARGIN, EVIDENCE_SOFTENING, unit

TILTS = np.geomspace(0.3, 1e5, 32)  # Each gives a bound on a chance, and the tightest is taken.
FEWEST = 4  # It takes so many windows to tell how smooth a signal is.
SHORT = 64  # The main directions of longer windows are taken to be cosines, as they nearly are.
CORRELATIONS = np.tanh(np.linspace(0, 4, 41))  # Rarities are tabulated at these.
MATCH_MARGIN = 2.0  # Each of many matches must be so many nats rarer than its place makes it.
RECOGNISABLE = 0.7  # A shape is still itself at this correlation. A match in a spiky series needs that much.
SPIKY = 0.5  # A series is spiky if its changes are spread over under this share of the points that normal ones are.


def unit_shapes(windows: Array) -> Array:
    """Gives windows a mean of 0 and a norm of 1 along the last axis. A flat one, or one with a gap, becomes zeros."""
    shifted = windows - windows[..., :1]
    centred = np.nan_to_num(shifted - shifted.mean(axis=-1, keepdims=True), copy=False, posinf=0, neginf=0)
    return unit(centred / np.maximum(np.abs(centred).max(axis=-1, keepdims=True), np.finfo(centred.dtype).tiny))


class Noise:
    """Noise x correlates with a shape s by r or more, with either sign, where (s . x)² - r² |x|² is positive.

    Chernoff's bound on that needs only the noise's variance in each of its main directions.
    """

    def __init__(self, windows: Array) -> None:
        """Learns from (count, dims, points) windows that are spread over the series."""
        self.shapes = shapes = unit_shapes(windows).swapaxes(0, 1)
        self.directions = None
        if shapes.shape[-1] <= SHORT:
            variances, self.directions = np.linalg.eigh((shapes.swapaxes(1, 2) @ shapes).astype(np.float64))
        else:
            variances = self._energies(shapes).sum(axis=1)
        # Where nearly all windows are flat, white noise makes up the number.
        variances = variances.clip(0) + np.maximum(FEWEST - variances.sum(axis=1, keepdims=True), 0) / shapes.shape[-1]
        self.variances = variances / variances.sum(axis=1, keepdims=True)

    def _energies(self, shapes: Array) -> Array:
        """Splits the energy of (dims, count, points) shapes among the directions."""
        if self.directions is not None:
            return np.square(shapes @ self.directions)
        mirrored = np.concatenate([shapes, shapes[..., ::-1]], axis=-1)
        return np.abs(np.fft.rfft(mirrored)[..., :-1]) ** 2 / mirrored.shape[-1]

    def rarity(self, shapes: Array, correlations: Array) -> Array:
        """Gives (dims, count) nats, for (dims, count or 1, points) shapes of norm 1 and (dims, count) correlations."""
        squares, energies = correlations.clip(0, 1) ** 2 / (1 + EVIDENCE_SOFTENING), self._energies(shapes)
        best = np.zeros(squares.shape)
        for tilted in TILTS[:, None, None, None] * self.variances[:, None]:
            grown = 1 + tilted * squares[..., None]
            left = 1 - (energies * tilted / grown).sum(axis=-1)
            best = np.maximum(best, np.where(left > 0, np.log(grown).sum(axis=-1) + np.log(left.clip(1e-300)), 0))
        return best / 2

    def table(self, shape: Array) -> Array:
        """Gives the nats of one (dims, points) shape at each of `CORRELATIONS`. Copies of a dimension count as one."""
        changes = unit(np.diff(self.shapes).reshape(len(shape), -1))
        copies = np.maximum(np.square(changes @ changes.T).sum(axis=1, keepdims=True), 1)
        return self.rarity(unit_shapes(shape)[:, None], np.tile(CORRELATIONS, (len(shape), 1))) / copies

    def is_spiky(self) -> bool:
        """Says whether it is made of spikes or steps, which match a shape far more often than normal noise does."""
        fourths = np.square(np.square(unit(np.diff(self.shapes)))).sum(axis=-1)
        return bool(not fourths.any() or 3 / np.median(fourths[fourths > 0]) < SPIKY * self.shapes.shape[-1])


def nats_of(table: Array, correlations: Array) -> Array:
    """Reads a table for (count, dims) correlations, and sums over the dimensions. NaN takes no part."""
    each = [np.interp(own, CORRELATIONS, nats) for own, nats in zip(correlations.T, table, strict=True)]
    return np.nansum(each, axis=0) + math.log(2)  # Only one sign is a match.


def needed_nats(tries: float, count: Array | float, searches: int = 1) -> Array:
    """Says how rare each of so many matches must be. The more there are, the less one by chance matters."""
    return (
        np.log(np.maximum(tries / count, 1))
        + MATCH_MARGIN
        + (EVIDENCE_MARGIN - MATCH_MARGIN + math.log(searches)) / count
    )


def beyond_chance(nats: Array, tries: float, searches: int = 1) -> Array:
    """Says which matches belong to the largest group in which each is rare enough, as Benjamini and Hochberg do."""
    ranked = np.sort(nats)[::-1]
    return nats >= ranked[ranked >= needed_nats(tries, np.arange(1, len(nats) + 1), searches)].min(initial=np.inf)


def level_for(shape: Array, coarsest: int, kept: float = 0.8) -> int:
    """Gives the coarsest level, up to this one, at which a (dims, rows) shape keeps this share of its energy."""
    energies = np.abs(np.fft.rfft(unit_shapes(shape))) ** 2
    frequencies = np.fft.rfftfreq(shape.shape[-1])
    for level in range(coarsest, 0, -1):
        passed = np.sinc(frequencies * 2**level) * np.cos(np.pi * frequencies * 2**level) ** 2
        if (energies * passed**2).sum() >= kept * energies.sum():
            return level
    return 0
