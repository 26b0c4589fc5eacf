"""The two stages that only the search for patterns uses, against their definitions."""

import itertools

import numpy as np
import pytest

from momenti_gpu.backends import open_backend
from momenti_gpu.backends.protocol import Needs
from momenti_gpu.backends.units import Scan, Terms
from momenti_gpu.problem.job import Job, Pooling
from momenti_gpu.problem.resources import Resources, StopSignal
from tests.making import walk


def opened(backend, job, parts):
    return open_backend(backend, job, Needs(0, scan_starts=500), parts, Resources(2, None, StopSignal()), print)


def gain(window, shape, terms, evens_sizes):
    x = (window - terms.centre) * terms.factor
    if not x.var() > terms.least_variance:
        return terms.floor if np.isfinite(x).all() else np.nan
    level, product = 0.7 * x.mean(), (x - x.mean()) @ shape
    power = x.var() + level**2
    evened = (power + 0.05) ** -0.25 if evens_sizes else 1
    total = terms.constant + terms.correlation * product / x.std() - terms.power * evened**2 * power
    return max(total + evened * (terms.product * product + terms.level * level), terms.floor)


@pytest.mark.parametrize(("evens_sizes", "dtype"), [(True, np.float32), (False, np.float64)])
def test_a_scan_is_that_of_the_definition(backend, evens_sizes, dtype, monkeypatch):
    monkeypatch.setattr("momenti_gpu.backends.cpu.matching.scan.SLAB_VALUES", 300)
    values, random = (walk(400, 4) + 1000).astype(dtype), np.random.default_rng(0)
    values[90, 0], values[100, 2], values[200:260, 3] = np.nan, np.inf, 1003
    dims, lengths, shapes = np.array([0, 2, 3]), np.array([7, 9, 12, 17, 20]), np.zeros((3, 5, 20), np.float32)
    for index, (choice, length) in itertools.product(range(3), enumerate(lengths)):
        shape = random.standard_normal(length).cumsum()
        shapes[index, choice, :length] = (shape - shape.mean()) / shape.std() / length
    terms = Terms(*(np.array([1000, 0.1, 1e-4, 1, 2, 1.5, 0.3, 0.2, -1])[:, None] * random.uniform(1, 1.001, (9, 3))))
    runs = np.array([[0, 150, 150], [160, 170, 300], [300, 400, 400]])
    unit = Scan(
        dims,
        shapes,
        lengths,
        lengths / 12,
        random.random(5) + 2,
        terms,
        0.7,
        evens_sizes,
        runs,
        range(3, 400),
        6,
        1 + evens_sizes,
    )
    totals = np.zeros((405, 5))
    for (first, end, last), (choice, length) in itertools.product(runs, enumerate(lengths)):
        for start in range(first, min(end, last - length + 1)):
            with np.errstate(invalid="ignore"):
                each = [
                    gain(values[start : start + length, dim].astype(float), shapes[index, choice, :length],
                         Terms(*np.array(terms)[:, index]), evens_sizes)
                    for index, dim in enumerate(dims)
                ]  # fmt: skip
            if np.isnan(each).sum() < 3 - evens_sizes:
                totals[start, choice] = unit.weights[choice] * 3 * np.nanmean(each) - unit.costs[choice]
    found = opened(backend, Job((0, 400), 4, 2, (1,), 1, (0.0,) * 4, 1, (), True, False), [values]).run(unit)
    best = totals[3:].reshape(-1, 30).max(axis=1)
    assert 10 < len(found.starts) < len(best)
    np.testing.assert_allclose(found.gains, best[best > 0], atol=2e-3)
    np.testing.assert_allclose(found.gains, totals[found.starts, lengths.searchsorted(found.lengths)], atol=2e-3)


@pytest.mark.parametrize("of_changes", [False, True])
def test_pooling_is_that_of_the_definition(backend, monkeypatch, of_changes):
    monkeypatch.setattr("momenti_gpu.backends.loading.POOLED_VALUES", 14)
    values, expected, weights = walk(103, 2), [], (-0.5, 0, 0.5) if of_changes else (0.25, 0.5, 0.25)
    values[60, 1] = np.inf
    for stretch in (values[:41], values[41:43], values[43:]):
        means = [stretch[low : low + 5].mean(axis=0) for low in range(0, len(stretch), 5)]
        beside = [means[0], *means, means[-1]]
        expected += [
            sum(weight * beside[index + step] for step, weight in enumerate(weights) if weight)
            for index in range(len(means))
        ]
    pooling = Pooling(5, (0, 41, 43, 103), of_changes)
    job = Job((0, 22), 2, 2, (1,), 1, (0.0, 0.0), 0, (), True, False, pooling=pooling)
    found = opened(backend, job, [values[:41], values[41:]]).read(np.arange(21))[..., 0]
    np.testing.assert_allclose(
        *(np.where(np.isfinite(each), each, np.nan) for each in (found, np.array(expected[:-1])))
    )
