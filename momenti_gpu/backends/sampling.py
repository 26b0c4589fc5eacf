"""Draws pairs from a sample of windows, the close ones more often.

It is priority sampling (Duffield, Lund and Thorup): keep the pairs with the highest score / uniform.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.resources import StopSignal

STRIP_VALUES = 1 << 17
PILOT_DIMS, PILOT_ROWS = 64, 32


class Sample(NamedTuple):
    """Some windows, in order."""

    sketch: Array  # It is (D, windows, vectors) float32, and NaN where unusable.
    first_partners: Array  # Each may pair with those from this one on.
    wanted: int  # So many pairs are to be drawn.

    @property
    def cells(self) -> int:
        """Counts pairs times dimensions."""
        return self.sketch.shape[0] * self.sketch.shape[1] ** 2


class Drawn(NamedTuple):
    """Pairs, by their places in the sample, and how many of its pairs each stands for."""

    a: Array
    b: Array
    weights: Array


class Scorer:
    """A pair's score is high where one or two dimensions look close, and is never 0."""

    def __init__(self, sketch: Array, random: np.random.Generator, signal: StopSignal) -> None:
        dims, size, _ = sketch.shape
        energy = np.square(sketch).sum(axis=2, keepdims=True)
        energy[np.isnan(energy)] = 1e30
        sketch, ones = np.nan_to_num(sketch), np.ones_like(energy)
        self.left, self.right = (
            np.concatenate([-2 * sketch, energy, ones], 2),
            np.concatenate([sketch, ones, energy], 2),
        )
        self.order, self.signal = random.permutation(size), signal
        tried, some, others = range(0, dims, -(-dims // PILOT_DIMS)), self.order[:32], self.order[32:288]
        pilot = np.concatenate([(self.left[dim, some] @ self.right[dim, others].T).ravel() for dim in tried])
        pilot = pilot[pilot < 1e29]
        near, typical = np.quantile(pilot, [0.003, 0.5]) if len(pilot) else (1.0, 1.0)
        self.soft = np.float32(max(near, 1e-3 * typical, 1e-25))
        self.scales: list[np.float32] = []  # The first strip sets them.

    def strip(self, rows: Array, first: int = 0) -> Array:
        """Scores these windows against all from the `first`, which must not come after any of them."""
        sides = zip(self.left, self.right, strict=True)
        one, two = self._closeness(left[rows] @ right[first:].T for left, right in sides)
        one[np.arange(len(rows)), rows - first] = two[np.arange(len(rows)), rows - first] = 0
        self.scales = self.scales or [np.float32(1 / max(part.mean(), 1e-30)) for part in (one, two)]
        return 1 + one * self.scales[0] + two * self.scales[1]

    def pairs(self, a: Array, b: Array) -> Array:
        """Scores these pairs."""
        one, two = self._closeness(np.einsum("dpv,dpv->dp", self.left[:, a], self.right[:, b]))
        return 1 + one * self.scales[0] + two * self.scales[1]

    def _closeness(self, squares: Iterable[Array]) -> tuple[Array, Array]:
        """Sums the closeness over the dimensions, and over their pairs, from each one's squared distances."""
        one = two = np.zeros((), np.float32)
        for closeness in map(np.abs, squares):
            self.signal.check()
            closeness += self.soft
            np.divide(self.soft, closeness, out=closeness)
            np.maximum(closeness, 1e-6, out=closeness)  # Denormals are slow.
            closeness *= closeness * closeness
            two, one = two + one * closeness, one + closeness
        return one, two


def draw_pairs(sample: Sample, random: np.random.Generator, signal: StopSignal) -> Drawn:
    """Draws the pairs on the host."""
    scorer, size, wanted = Scorer(sample.sketch, random, signal), sample.sketch.shape[1], sample.wanted
    kept, cutoff, at_once = np.empty((4, 0)), 0.0, max(8, min(STRIP_VALUES // size, 128))
    if at_once < size:
        scorer.strip(scorer.order[:PILOT_ROWS])
    for low in range(0, size, at_once):
        score = scorer.strip(rows := np.arange(low, min(low + at_once, size)), low)
        priority = score / (1 - random.random(score.shape, np.float32))
        row, column = np.nonzero((priority > cutoff) & (np.arange(low, size) >= sample.first_partners[rows, None]))
        kept = np.hstack([kept, [priority[row, column], score[row, column], rows[row], low + column]])
        if kept.shape[1] > wanted:
            kept = kept[:, np.argpartition(-kept[0], wanted)[: wanted + 1]]
            kept, cutoff = kept[:, :wanted], kept[0, wanted]
    return Drawn(kept[2].astype(int), kept[3].astype(int), np.maximum(1, cutoff / kept[1]))
