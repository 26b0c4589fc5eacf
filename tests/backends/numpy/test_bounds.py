"""Each bound of the numpy backend is at most the definition's distance, and near it where it is meant to be."""

from contextlib import closing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from momenti_gpu.backends.coding import make_coding
from momenti_gpu.backends.numpy import blocks, bounds
from momenti_gpu.backends.units import Blocks
from tests.making import blocks_for, flat_thresholds, opened, problems, walk
from tests.oracle import compared


def least_distances(job, backend, coding, own, others):
    """In each dimension, of all pairs that hold the core at `own` and, at the same place, one of those at `others`."""
    a, b = np.broadcast_arrays(own - np.arange(coding.rows), np.subtract.outer(others, np.arange(coding.rows)))
    inside = (np.minimum(a, b) >= 0) & (np.maximum(a, b) < job.windows)
    return backend.distances(a[inside], b[inside]).min(axis=0, initial=np.inf)


@settings(max_examples=60)
@given(problems(), st.integers(0, 99))
def test_no_block_is_bounded_above_its_closest_pair(problem, seed):
    series, window, n_dims, options = problem
    (job, backend), random = opened("numpy", series, window, n_dims=n_dims, **options), np.random.default_rng(seed)
    if shape := blocks_for(window, random, random.uniform(0.1, 5)):
        coding, (own, later) = make_coding(job, backend.summary, shape), random.integers(0, job.windows, (2, 4))
        bundles, earlier = random.integers(0, job.windows, (4, 3)), blocks.make_cores(backend.windows, coding, own)
        for cover, members in (
            (blocks.cover_strides(backend.windows, coding, later), later[:, None] + np.arange(coding.stride)),
            (blocks.cover_bundles(backend.windows, coding, bundles), bundles),
        ):
            least = [[least_distances(job, backend, coding, start, others) for others in members] for start in own]
            assert (blocks.block_bounds(coding, earlier, cover) <= np.moveaxis(least, 2, 0) * (1 + 1e-9)).all()


@pytest.mark.parametrize("stride", [1, 8])
def test_the_blocks_of_a_sine_are_bounded_closely_and_its_copies_by_0(stride):
    job, backend = opened("numpy", np.sin(2 * np.pi * (np.arange(700) % 149) / 149), 200)
    coding, later = make_coding(job, backend.summary, Blocks(12, 16, stride, 1.0)), np.arange(150, 300)
    earlier, cover = (
        blocks.make_cores(backend.windows, coding, np.array([50])),
        blocks.cover_strides(backend.windows, coding, later),
    )
    [[found]] = blocks.block_bounds(coding, earlier, cover)
    assert not found[(later <= 199) & (later + stride > 199)].any() and 0.8 < found.max() / (2 * 200**0.5) < 1


@pytest.mark.parametrize("shape", [Blocks(5, 16, 1, 2.0), Blocks(8, 10, 4, 2.0)])
def test_the_fast_backends_rule_out_about_the_same_blocks(fast_backend, shape):
    values, thresholds, (a, b) = walk(3000, 3), flat_thresholds([2], [9.0], 1), np.arange(0, 2800, 14).reshape(-1, 2).T
    expected = opened("numpy", values, 100)[1].try_blocks(shape, thresholds, a, b)
    with closing(opened(fast_backend, values, 100)[1]) as backend:
        assert (
            backend.try_blocks(shape, thresholds, a, b) == pytest.approx(expected, rel=0.15) and 0.01 < expected < 0.5
        )


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("seed", range(10))
def test_the_walk_is_the_definition_and_the_bounds_on_pairs_are_just_below_it(seed, normalize):
    left, right = walk(104, 2, seed).T
    windows = [(left[row : row + 100], right[row : row + 100]) for row in range(5)]
    true = np.array(
        [np.linalg.norm(compared(a, normalize=normalize) - compared(b, normalize=normalize)) for a, b in windows]
    )
    np.testing.assert_allclose(bounds.walk_diagonal(left, right, 100, normalize), true)
    scales = [(a.std(), b.std()) if normalize else None for a, b in windows]
    for found in (
        bounds.run_bounds(left, right, 100, normalize),
        [bounds.part_bound(a[:95], b[:95], own) for (a, b), own in zip(windows, scales, strict=True)],
        [bounds.means_bound(a, b, own, 3) for (a, b), own in zip(windows, scales, strict=True)],
    ):
        assert (0.7 * true < found).all() and (found <= true).all()


@given(st.lists(st.floats(0, 9), min_size=3, max_size=8), st.floats(0, 9))
def test_any_pivot_bounds_the_smallest_three_and_the_third_smallest_is_exact(each, pivot):
    each = np.sort(each)
    assert bounds.pivot_bound(each, 3, pivot) <= each[:3].sum() + 1e-12
    assert bounds.pivot_bound(each, 3, each[2]) == pytest.approx(each[:3].sum())
