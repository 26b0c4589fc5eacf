"""Finds the places that match one template: well enough, beyond chance, and at a plausible size."""

import math
from typing import NamedTuple

import numpy as np

from momenti_gpu.backends.units import Terms
from momenti_gpu.problem.arrays import Array
from momenti_gpu.tasks.occurrences.query import resampled
from momenti_gpu.tasks.patterns import score
from momenti_gpu.tasks.patterns.bursts import PAUSE, Rest, burst_around, read_rows, resting
from momenti_gpu.tasks.patterns.cover import OVERLAP, best_disjoint
from momenti_gpu.tasks.patterns.finish import sizes_of
from momenti_gpu.tasks.patterns.job import HOST_VALUES
from momenti_gpu.tasks.patterns.places import scanned, tried_lengths
from momenti_gpu.tasks.patterns.sets import MOST_DIMS
from momenti_gpu.tasks.patterns.source import level_of, moved
from momenti_gpu.tasks.patterns.whole import Whole, values_at
from momenti_gpu.tasks.shared.chance import GOLDEN, dot
from momenti_gpu.tasks.shared.noise import (
    CORRELATIONS,
    RECOGNISABLE,
    Noise,
    beyond_chance,
    level_for,
    nats_of,
    needed_nats,
    unit_shapes,
)

from .templates import Template

RIVALS = 256  # So many windows stand for the series.
COARSE_SLACK = 0.15  # A scan, which tries few starts and lengths, may fall short of a correlation by so much.
LENGTH_COST = 0.005  # A length at one deviation from the usual loses this much correlation in a scan.
ALIGNED_POINTS = 128  # A place is moved to its row by at most so many of its values for each point's worth of detail,
MEASURED_POINTS = 1024  # and measured on at most so many.
QUIET_ENDS = 0.1  # At each end, a rival may share the rows that hold this much of a shape's energy.
LESSER = 0.25  # An example's event tells at least this share of what its best few do.


class Matches(NamedTuple):
    """Places that may become events, if no rival takes their rows."""

    spans: Array
    claims: Array  # No rival may share these parts of them.
    peaks: Array
    correlations: Array
    gains: Array


class Matcher:
    """One template in one series. It learns what chance is like from `usual`, and can then look in any other."""

    def __init__(self, template: Template, usual: Whole) -> None:
        job, self.window = usual.job, template.shape.shape[1]
        self.level = level_for(template.shape, level_of(self.window))
        self.points = max(3, round(self.window / 2**self.level))
        count = max(16, min(RIVALS, HOST_VALUES // (self.points * job.dims)))
        firsts = np.rint(np.arange(count) * GOLDEN % 1 * max(0, job.rows - self.window))
        rivals = usual.read(firsts[:, None] + (0, self.window), self.points, self.level, template.dims)
        is_flat, has_gap = np.ptp(rivals, axis=-1) == 0, np.isnan(rivals.sum(axis=-1))
        # A signal that is seldom flat is dead where it is. One that is mostly flat is at rest, and shows no event.
        self.can_die = is_flat.mean(axis=0) < 0.5
        self.dies = self.can_die & is_flat.any(axis=0)
        self.template, self.rivals, self.is_blind = template, rivals, has_gap.all(axis=0)
        self.pooled = self._pooled(template.shape)
        noise = Noise(rivals)
        self.table = noise.table(self.pooled)
        self.least = template.least_correlation if template.is_learnt else RECOGNISABLE * noise.is_spiky()
        self.lengths = tried_lengths(self.window / 2**self.level, math.log(job.stretch))
        self.tries = job.rows / 2**self.level * math.sqrt(len(self.lengths))  # Neighbouring lengths match alike.
        self.shortest, self.longest = max(3, math.ceil(self.window / job.stretch)), int(self.window * job.stretch)
        away = np.square(unit_shapes(template.shape) - np.median(unit_shapes(template.shape), axis=1, keepdims=True))
        energy = template.weights @ away
        self.peak = (energy.argmax() + 0.5) / self.window
        ends = np.cumsum(energy).searchsorted(np.array([QUIET_ENDS, 1 - QUIET_ENDS]) * energy.sum()) / self.window
        self.claim = np.clip(ends[0], OVERLAP, 0.25), -np.clip(1 - ends[1], OVERLAP, 0.25)

    def _pooled(self, shape: Array) -> Array:
        """Gives the shape as a scan at its level sees it."""
        means = resampled(shape, self.points)
        beside = np.pad(means, ((0, 0), (1, 1)), "edge")
        return unit_shapes((beside[:, :-2] + beside[:, 2:]) / 4 + means / 2 if self.level else means)

    def matches(self, whole: Whole, searches: int) -> Matches:
        """Looks through a series that is one of so many, among which the chance of a false event is shared."""
        spans = self._proposed(whole, searches)
        coarse = np.concatenate([self._alike(each, self.pooled) for each in self._coarse(whole, spans)])
        nats = nats_of(self.table, coarse)
        is_rare = beyond_chance(nats, self.tries, searches)
        spans, nats = self._aligned(whole, spans[is_rare]), nats[is_rare]
        fit, is_sized = self._measured(whole, spans)
        correlations = fit
        may_burst = self.template.is_learnt and whole.job.stretch > 1 and is_sized.any()
        if may_burst and (
            rest := resting(whole, spans[is_sized], self.template.dims[np.argsort(-self.template.weights)])
        ):
            bursts = self._bursts(whole, rest, spans)
            alike = self._measured(whole, bursts)[0]
            # The shape of a very short burst includes the rest on either side.
            is_cut = (spans[:, 0] <= bursts[:, 0]) & (bursts[:, 1] <= spans[:, 1]) & ~(alike > RECOGNISABLE * fit)
            spans, correlations = np.where(is_cut[:, None], spans, bursts), np.where(is_cut, fit, alike)
        best = np.fmax(fit, correlations)
        is_kept, told = (
            is_sized & (best >= self.least) & ~np.isnan(correlations),
            -np.log1p(-(np.clip(best, 0, 0.995) ** 2)),
        )
        if not self.template.is_learnt and len(others := np.sort(told[is_kept & (best < 0.9999)])[-5:]):
            is_kept &= (told >= LESSER * np.median(others)) | (best >= RECOGNISABLE)
        is_kept[is_kept] = beyond_chance(nats[is_kept], self.tries, searches)
        spans, lengths = spans[is_kept], np.diff(spans[is_kept])[:, 0]
        return Matches(
            spans, moved(spans, self.claim), spans[:, 0] + (self.peak * lengths).astype(np.int64),
            correlations[is_kept], told[is_kept] * lengths * math.sqrt(len(self.template.dims)),
        )  # fmt: skip

    def _proposed(self, whole: Whole, searches: int) -> Array:
        """Scans for the places that could pass, and keeps the best where they overlap."""
        strongest = np.sort(np.argsort(-self.template.weights * ~self.is_blind)[:MOST_DIMS])
        dims, weights = self.template.dims[strongest], np.zeros(whole.job.dims)
        weights[dims] = 1 / len(dims)
        # The more events there are, the less rare need each be.
        needed = needed_nats(
            self.tries, max(1, self.tries * 2**self.level / self.window / len(self.lengths) ** 0.5), searches
        )
        by_chance = np.interp(
            needed, nats_of(self.table, np.tile(CORRELATIONS[:, None], len(self.table))), CORRELATIONS
        )
        least = max(0.8 * float(by_chance), self.least - COARSE_SLACK)
        terms = score.shape_terms(whole, weights, least)
        terms.floor[self.template.dims[self.dies]] = 0
        costs = LENGTH_COST * np.minimum((np.log(self.lengths / self.points) / self.template.spread) ** 2, 12)
        spans, gains = scanned(
            whole, self.level, self.window, dims, self.pooled[strongest], self.lengths, np.ones(len(costs)), costs,
            Terms(*np.array(terms)[:, dims]), -(-len(dims) // 3),
        )  # fmt: skip
        spans = spans[
            best_disjoint(
                whole.host,
                moved(spans, self.claim),
                -np.log1p(-(np.minimum(gains + least, 0.995) ** 2)) * gains * np.sqrt(np.diff(spans)[:, 0]),
            )
        ]
        spans[:, 1] = spans[:, 0] + np.diff(spans)[:, 0].clip(self.shortest, self.longest)
        return spans[self._fits(whole, spans)]

    def _fits(self, whole: Whole, spans: Array) -> Array:
        """Says which spans have a length that is allowed, and lie where a window may."""
        (starts, ends), runs = spans.T, whole.runs
        own = runs[np.maximum(runs[:, 0].searchsorted(starts, "right") - 1, 0)]
        is_inside = (own[:, 0] <= starts) & (starts < own[:, 1]) & (ends <= own[:, 2])
        return is_inside & (self.shortest <= ends - starts) & (ends - starts <= self.longest)

    def _split(self, whole: Whole, spans: Array, points: int) -> list[Array]:
        """Cuts spans into as many as are read at once."""
        whole.signal.check()
        return np.array_split(spans, 1 + len(spans) * points * whole.job.dims // HOST_VALUES)

    def _coarse(self, whole: Whole, spans: Array) -> list[Array]:
        """Reads spans as the scan saw them."""
        pieces = self._split(whole, spans, 8 * self.points)
        return [
            whole.read(own, self.points, self.level, self.template.dims) if len(own) else self.rivals[:0]
            for own in pieces
        ]

    def _alike(self, windows: Array, shape: Array) -> Array:
        """Gives the (count, d) correlations of windows with a shape. It is NaN for a gap or a dead signal."""
        with np.errstate(invalid="ignore"):
            ranges = np.ptp(windows, axis=-1)
        return np.where(np.isnan(ranges) | ((ranges == 0) & self.can_die), np.nan, dot(unit_shapes(windows), shape))

    def _sampled(self, whole: Whole, spans: Array, points: int) -> Array:
        """Gives (count, d, points) of the rows of some spans."""
        rows = spans[:, :1] + (np.diff(spans) * ((np.arange(points) + 0.5) / points)).astype(np.int64)
        if not len(spans):
            return np.empty((0, len(self.template.dims), points))
        return np.ascontiguousarray(
            values_at(whole.job, whole.workspace.recordings, rows, self.template.dims).swapaxes(1, 2)
        )

    def _shape(self, points: int) -> Array:
        """Gives the same rows of the shape."""
        return unit_shapes(self.template.shape[:, (self.window * (np.arange(points) + 0.5) / points).astype(np.int64)])

    def _aligned(self, whole: Whole, spans: Array) -> Array:
        """Moves the ends of each span to the rows at which it matches best, by ever smaller steps."""
        points = min(self.window, max(ALIGNED_POINTS, 2 * self.points))
        shape, is_rigid = self._shape(points), self.shortest == self.longest
        moves = np.array([(1, 1), (-1, -1), (-1, 1), (1, -1)][: 2 if is_rigid else 4])

        def likeness(own: Array) -> Array:
            return _mean_of_known(self._alike(self._sampled(whole, own, points), shape))

        done = []
        for own in self._split(whole, spans, points):
            best, step = likeness(own), max(2**self.level // 2, 0 if is_rigid else -(-self.window // 64))
            while step:
                for move in moves * step:
                    whole.signal.check()
                    tried = np.where(self._fits(whole, own + move)[:, None], own + move, own)
                    alike = likeness(tried)
                    own, best = np.where((alike > best)[:, None], tried, own), np.fmax(alike, best)
                step //= 2
            done.append(own)
        return np.concatenate(done)

    def _measured(self, whole: Whole, spans: Array) -> tuple[Array, Array]:
        """Gives each one's correlation with the shape, and whether it has the size and level of the learnt ones."""
        template, points, found = self.template, min(self.window, max(MEASURED_POINTS, 2 * self.points)), []
        for own in self._split(whole, spans, points):
            windows = self._sampled(whole, own, points)
            alike, is_sized = self._alike(windows, self._shape(points)), np.ones(len(own), bool)
            is_sized &= 3 * np.count_nonzero(~np.isnan(alike), axis=1) >= len(template.dims)
            if template.least_ranges is not None:
                ranges = np.where(np.isnan(alike), np.nan, np.ptp(windows, axis=-1))
                is_sized[is_sized] = sizes_of(ranges[is_sized], template.least_ranges) >= 1
            if template.levels is not None:
                is_sized &= ~(np.abs(windows.mean(axis=-1) - template.levels) > np.ptp(template.shape, axis=1) / 2).any(
                    axis=1
                )
            found.append((_mean_of_known(alike).clip(-1, 1), is_sized))
        correlations, flags = map(np.concatenate, zip(*found, strict=True))
        return correlations, flags

    def _bursts(self, whole: Whole, rest: Rest, spans: Array) -> Array:
        """Gives each span the rows from where its signal leaves its rest to where it is back, if that length may be."""
        bursts, reach = [], np.array([-self.longest, self.longest])
        for own in self._split(whole, spans, 2048):
            for span, rows, values in zip(own, *read_rows(whole, own + reach, 2048, np.array([rest.dim])), strict=True):
                away = np.nan_to_num(np.abs(values[:, 0] - rest.level))
                is_active, within = away > rest.threshold, away * (span[0] <= rows) * (rows < span[1])
                pause = PAUSE * self.window + np.diff(rows).max()
                bursts.append(
                    burst_around(rows[is_active], rows[within.argmax()], pause)
                    if within.max() > rest.threshold
                    else span
                )
        found = np.array(bursts, np.int64)
        found[:, 1] = np.maximum(found[:, 1], found[:, 0] + self.shortest)
        return np.where(self._fits(whole, found)[:, None], found, spans)


def _mean_of_known(correlations: Array) -> Array:
    """Averages over the dimensions that are not NaN, and gives NaN where there is none."""
    counts = np.count_nonzero(~np.isnan(correlations), axis=1)
    return np.nansum(correlations, axis=1) / np.where(counts, counts, np.nan)
