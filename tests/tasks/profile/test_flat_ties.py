"""Pairs with a flat window are all √w apart. Passing over them as a class must change no distance."""

import numpy as np
import pytest

from momenti_gpu import compat, find_discords

WINDOW = 40


def stuck(seed, dims):
    """In white noise, many windows have their nearest moving partner within a hair of √w."""
    values = np.random.default_rng(seed).standard_normal((1200, dims))
    values[500:700, 0] = values[650:900, -1] = 2
    return values


@pytest.mark.parametrize("seed", range(4))
def test_the_distances_are_the_definitions(seed):
    column = stuck(seed, 1)[:, 0]
    windows = np.lib.stride_tricks.sliding_window_view(column, WINDOW)
    shapes = (windows - windows.mean(axis=1, keepdims=True)) / np.maximum(windows.std(axis=1, keepdims=True), 1e-99)
    squares = (energies := np.square(shapes).sum(axis=1))[:, None] + energies - 2 * shapes @ shapes.T
    squares[np.abs(np.subtract.outer(*[np.arange(len(shapes))] * 2)) <= WINDOW // 4] = np.inf
    true = np.sqrt(squares.min(axis=1).clip(0))
    assert np.isclose(true, WINDOW**0.5).sum() > 50 < (true[true > 0] < 0.99 * WINDOW**0.5).sum()
    np.testing.assert_allclose(compat.stump(column, WINDOW).P_, true, atol=1e-6)


@pytest.mark.parametrize("dims", [1, 3])
def test_discords_are_those_of_numpy(dims):
    ours, true = (find_discords(stuck(0, dims), WINDOW, 12, backend=each).discords for each in ("cpu", "numpy"))
    np.testing.assert_allclose([each.distance for each in ours], [each.distance for each in true], atol=1e-6)
