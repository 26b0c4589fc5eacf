"""Hashing by E8: its nearest points, and the chances that the stopping rule counts for it."""

import numpy as np
import pytest
from scipy.stats import beta

from bench.lattice import RATIOS, ROOTS, cell_points, stayed
from momenti_gpu.backends.lattice import ONE, PROJECTION_ERROR, fold_points, nearest_points
from momenti_gpu.tasks.pairs.guarantee import SAMPLED_RATIOS, byte_match, lattice_match


def lattice_points(random, count):
    return random.integers(-9, 9, (count, len(ROOTS))) @ ROOTS


def test_the_sampled_points_fill_the_cell():
    points = cell_points(np.random.default_rng(0), 50_000)
    assert len(ROOTS) == 240 and (points @ ROOTS.T).max() <= 1
    assert np.square(points).mean() == pytest.approx(929 / 12960, rel=0.003)  # the cell's known second moment


@pytest.mark.parametrize("rounding", [0, 0.01])
def test_no_error_moves_a_point_out_of_the_shrunken_cell(rounding):
    random = np.random.default_rng(0)
    inside, centres = cell_points(random, 20_000), lattice_points(random, 20_000)
    facing = inside @ ROOTS.T
    inside[::2] /= facing[::2].max(axis=1, keepdims=True)  # onto the surface
    outward = rounding * np.sign(ROOTS[facing.argmax(axis=1)])
    projections = centres + inside * (1 - 4.001 * (rounding + PROJECTION_ERROR)) + outward + 0.5 / ONE
    whole, has_halves = nearest_points(projections)
    np.testing.assert_array_equal(whole + 0.5 * has_halves[:, None], centres)


@pytest.mark.parametrize("points", [1, 2])
def test_a_point_and_its_neighbours_all_have_different_keys(points):
    for centre in lattice_points(np.random.default_rng(0), 20):
        keys = fold_points(np.tile(np.vstack([centre, centre + ROOTS]) + 0.01, points))
        assert (keys[1:] != keys[0]).any(axis=1).mean() == 1


def test_the_counted_chance_is_that_of_a_sample_and_no_more():
    counts, counted = stayed(samples := 400_000), lattice_match(RATIOS) ** 8
    assert (counted <= beta.ppf(1 - 1e-4, counts + 1, samples - counts)).all()
    assert (counted > 0.95 * counts / samples)[RATIOS < 0.5].all()


def test_outside_the_sample_it_is_below_what_can_be_proved():
    near, far = np.linspace(0, SAMPLED_RATIOS[0], 100), np.geomspace(SAMPLED_RATIOS[1], 1e3, 1000)
    assert (lattice_match(near) ** 8 <= 1 - 8 / np.sqrt(np.pi) * near).all()
    assert (lattice_match(far) ** 8 <= np.exp(-8 * 929 / 12960 / far**2) / (2 * np.pi * far**2) ** 4).all()


def test_it_parts_close_pairs_less_often_than_plain_bytes():
    assert 1 - lattice_match(np.array(0.05)) < 0.75 * (1 - byte_match(0.05))
