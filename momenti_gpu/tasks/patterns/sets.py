"""A set of spans with its score, and the places at which its shape would gain."""

import math

import numpy as np

from momenti_gpu.backends.units import Terms
from momenti_gpu.problem.arrays import Array

from . import score
from .places import LENGTH_STEP, Places, scanned, tried_lengths
from .source import EVERY, Source, less_mean, moved, spread, without_gaps

SAMPLE = 32  # A set is measured on at most so many members.
USUAL_SPREAD = 0.15  # The logarithms of a set's lengths are taken to have this deviation, as if two members showed it.
RAREST_LENGTH = 6.0  # No length costs more nats than this.
MOST_DIMS = 12  # So many of a set's strongest dimensions stand for all, when it is compared with the series.


class Set:
    """Its `spans` ascend, and there are at least two. It uses only the dimensions that are `free`."""

    def __init__(self, source: Source, spans: Array, free: Array) -> None:
        source.signal.check()
        self.source, self.spans, self.free, self.count = source, spans, free, len(spans)
        lengths = spans[:, 1] - spans[:, 0]
        logs = np.log(lengths)
        self.length = math.exp(logs.sum() / self.count)
        self.level = source.level_of(self.length)
        self.points = max(3, round(self.length / 2**self.level))
        counted = spans
        if source.job.min_recordings > 1:  # It is then judged by one member in each.
            counted = spans[np.unique(source.recordings[source.stretch_of(spans)], return_index=True)[1]]
        self.is_valid = len(counted) >= max(2, source.min_recordings)
        self.sample, self.counted = spread(counted if self.is_valid else spans, SAMPLE), max(2, len(counted))
        usual = int(lengths.sum()) / self.count
        each, shape, toll = score.measure(
            source, self.read(self.sample[None]), np.array([usual]), self.counted, self.level, EVERY
        )
        self.measure, self.shape, self.toll = each[0], shape[0], float(toll[0])
        self.agreement, by_dim = self.measure["agreement"], self.measure["nats"]
        self.shares = score.chosen_dims(source, np.where(free, by_dim, -1), self.counted, self.level)
        self.dims = self.shares.nonzero()[0]
        self.weights = (by_dim * self.shares)[self.dims] + score.TINY
        saved = float(self.weights.sum())
        self.weights /= saved  # Each dimension saves this share of the nats.

        logs -= math.log(self.length)
        scatter = float(logs @ logs)
        self.spread = math.sqrt((scatter + 2 * USUAL_SPREAD**2) / (self.count + 1))
        choices = math.sqrt(2 * math.pi) * self.spread / max(LENGTH_STEP, 1 / self.points)
        self.length_cost = max(0, math.log(choices)) if source.job.stretch > 1 else 0
        room = max(usual, source.job.shortest)  # A core may be shorter than the window that it stands for.
        self.cost = self.length_cost + float(score.place_cost(source.rows, self.count, room))
        nats = saved - self.counted * (self.cost + self.toll) - scatter / self.spread**2 / 2
        self.nats = float(nats) - math.log(source.rows)
        self.wholeness = float(score.wholeness(source, self.nats, self.counted))
        self.score = self.nats * self.wholeness
        self.is_significant: bool | None = None  # significance.py settles it, when it is first asked.
        self._places: dict[float, Places] = {}

    def read(self, spans: Array, dims: Array | slice = EVERY) -> Array:
        """Gives (..., dims, points) for any spans, as its members are read."""
        return self.source.read(spans, self.points, self.level, dims)

    def centred(self, spans: Array) -> Array:
        """Gives the same in its own dimensions, less each window's mean, and with zeros for gaps."""
        return without_gaps(less_mean(self.read(spans, self.dims)))

    def reframed(self, ends: Array | tuple[float, float]) -> Array:
        """Gives its spans with their ends moved by these shares, as far as they stay in their stretches."""
        return self.source.inside(moved(self.spans, ends), 0.1 * (self.source.job.stretch > 1))

    def shares_dims(self, other: "Set") -> bool:
        """Says whether the two have a dimension in common."""
        return bool(self.shares[other.dims].any())

    def places(self, leeway: float = 1.0) -> Places:
        """Scans its source. With endless leeway, every window that is at all like its shape is listed."""
        if leeway not in self._places:
            points, reach = self.length / 2**self.level, min(4 * self.spread, math.log(self.source.job.stretch))
            lengths = tried_lengths(points, reach)
            costs = np.minimum((np.log(lengths / points) / self.spread) ** 2 / 2, RAREST_LENGTH)
            terms = score.scan_terms(self.source, self.measure, self.shares, len(self.sample), min(leeway, 3))
            if leeway == math.inf:
                terms = terms._replace(floor=20 * terms.floor - 1)
                costs += 1.1 * terms.floor[self.dims].sum() * lengths / self.points - RAREST_LENGTH
            else:
                costs += self.cost + self.toll
            spans, gains = self._scanned(lengths, costs, terms)
            self._places[leeway] = Places(spans, gains * self.wholeness)
        return self._places[leeway]

    def places_by_shape(self, least: float) -> Places:
        """Lists the windows of any length that correlate so well with its shape, whatever their level and size."""
        weights, lengths = (
            np.zeros(len(self.shares)),
            tried_lengths(self.length / 2**self.level, math.log(self.source.job.stretch)),
        )
        weights[self.dims] = self.weights
        return self._scanned(lengths, 0 * lengths, score.shape_terms(self.source, weights, least))

    def _scanned(self, lengths: Array, costs: Array, terms: Terms) -> Places:
        """Scans its source for its shape at these lengths, in points."""
        dims, share = self.dims, 1.0
        if len(dims) > MOST_DIMS:
            strongest = np.sort(np.argsort(-self.weights)[:MOST_DIMS])
            dims, share = dims[strongest], self.weights[strongest].sum()
        terms, weights = Terms(*np.array(terms).take(dims, axis=1)), lengths / (self.points * share)
        return scanned(
            self.source, self.level, self.length, dims, self.shape[dims], lengths, weights, costs, terms,
            len(dims) // 2 + 1,
        )  # fmt: skip


class Sets:
    """Makes the sets of one search, and makes none twice."""

    KEPT = 2048

    def __init__(self, source: Source, free: Array, lengths: tuple[float, float]) -> None:
        self.source, self.free, self.lengths = source, free, lengths
        self._made: dict[bytes, Set] = {}
        self._room = max(
            32, min(self.KEPT, (1 << 16) // source.job.dims, (1 << 24 + source.background.level) // source.rows)
        )

    def of(self, spans: Array) -> Set | None:
        """Returns None where there are too few spans, or their length is not one that is looked for."""
        if len(spans) < 2:
            return None
        if spans.tobytes() not in self._made:  # Most are known, and so in order already.
            spans = spans.take(spans[:, 0].argsort(kind="stable"), axis=0)
        if (key := spans.tobytes()) not in self._made:
            if len(self._made) >= self._room:
                del self._made[next(iter(self._made))]
            self._made[key] = Set(self.source, spans, self.free)
        made, slack = self._made[key], 1.2 if self.source.job.stretch > 1 else 1.001
        return made if made.is_valid and self.lengths[0] / slack <= made.length <= self.lengths[1] * slack else None
