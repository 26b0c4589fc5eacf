"""The kernels that read and sum the members of sets, against their definitions."""

import numpy as np
import pytest

from momenti_gpu.backends.cpu.matching import members as fast
from momenti_gpu.backends.numpy import members as plain
from momenti_gpu.problem.job import Pooling
from tests.making import walk


@pytest.mark.parametrize("members", [plain, fast])
@pytest.mark.parametrize("rows", [1, 4])
def test_a_span_is_read_evenly_within_its_stretch(members, rows):
    pooling, dims = Pooling(rows, (0, 102, 400)), np.array([2, 0])
    values = walk(pooling.points[-1], 3).T.astype(np.float32, order="C")
    spans = np.array([[-20, 30], [10.5, 47.25], [80, 120], [90, 130], [350, 440], [400, 500]])
    found = members.resampled(values, pooling, spans, 11, dims)
    for (start, end), own in zip(spans, found, strict=True):
        owner = int(start + end >= 204)
        stretch = values[dims, pooling.points[owner] : pooling.points[owner + 1]]
        middles = pooling.stretches[owner] + rows * (np.arange(stretch.shape[1]) + 0.5)
        places = start + (end - start) * (np.arange(11) + 0.5) / 11
        np.testing.assert_allclose(own, [np.interp(places, middles, each) for each in stretch], atol=1e-5)


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize(("count", "points"), [(2, 3), (5, 9), (16, 16), (17, 37), (32, 48)])
def test_the_sums_are_those_of_the_definition(normalize, count, points):
    random = np.random.default_rng(points)
    windows = random.standard_normal((3, 1, 5, points)).cumsum(axis=-1) + random.normal(2, 1, (3, count, 5, points))
    windows[:, 0, 1, 1], windows[:, 1, 2], windows[1, :, 3], windows[2, :, 3] = np.nan, 7, np.nan, 0
    windows[:, 0, 4] *= 1e-3
    arguments = windows.astype(np.float32), np.array([0, 0, 0, 0, 1e-3]) + 1e-24, 0.7, normalize
    found, wanted = fast.common(*arguments), plain.common(*arguments)
    assert wanted.sums["whole"][1].tolist() == [count, count - 1, count, 0, count]
    np.testing.assert_allclose(found.shapes, wanted.shapes, atol=1e-5)
    for own, other in zip(found[:2], wanted[:2], strict=True):
        for name in own.dtype.names:
            np.testing.assert_allclose(own[name], other[name], rtol=2e-4, atol=2e-5, err_msg=name)


def test_exact_copies_have_all_their_energy_in_common():
    shape = np.array([0, 0, 0, 1, 5, 2, 0, 0, 0, 0], np.float32)
    windows = (shape * np.array([1, 2, 3], np.float32)[:, None] + 4)[None, :, None]
    sums, octaves, shapes = plain.common(windows, np.zeros(1), 0.0, True)
    assert sums[0, 0][["energy", "own_energy"]].tolist() == pytest.approx((9, 3))
    np.testing.assert_allclose(octaves["energy"], 3 * octaves["own_energy"])
    assert sums["away"] == pytest.approx(8 * np.ptp(shapes) / 5)
