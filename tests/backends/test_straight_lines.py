"""Windows on a float32 line differ only by rounding, which is far less than the margin of a plain sum of products."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial.distance import cdist

from momenti_gpu import find_motifs, matrix_profile


@pytest.mark.parametrize("seed", range(8))
def test_the_nearest_windows_on_lines_are_those_of_the_definition(seed):
    random = np.random.default_rng(seed)
    window, sizes = int(random.integers(20, 120)), 10.0 ** random.uniform(-3, 3, 3)
    lines = [size * np.linspace(*np.sort(random.uniform(-2, 2, 2)), 300) for size in sizes]
    values = np.concatenate([*lines, np.full(150, lines[-1][-1])]).astype(np.float32)
    values[random.integers(900)] = np.nan
    windows = sliding_window_view(values.astype(np.float64), window)
    starts = np.flatnonzero(np.ptp(windows, axis=1) > 0)
    shapes = windows[starts] - windows[starts].mean(axis=1, keepdims=True)
    shapes /= shapes.std(axis=1, keepdims=True)
    nearest = np.where(np.abs(starts - starts[:, None]) > 7, cdist(shapes, shapes), np.inf).min(axis=1)
    job = {"exclusion": 7, "min_changes": 1, "backend": "cpu"}
    assert np.median(nearest) < 1e-4
    assert matrix_profile(values, window, **job).distances.ravel()[starts] == pytest.approx(nearest, abs=1.1e-7)
    [motif] = find_motifs(values, window, method="exact", **job).motifs
    assert motif.distance == pytest.approx(nearest.min(), abs=2e-9)
