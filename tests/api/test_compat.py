"""`momenti_gpu.compat` against stumpy's definitions, stated naively."""

import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from momenti_gpu.compat import mstump, stump
from tests.making import walk
from tests.oracle import Oracle

M = 14


def awkward():
    values = walk(220, 3)
    values[40:70, 1], values[150:170, 1], values[100, 2] = 3, -1, np.nan
    return values


def each_distance(series, normalize=True, **options):
    oracle = Oracle(series, M, exclusion=math.ceil(M / 4), min_std=-1, min_changes=0, normalize=normalize, **options)
    return np.where(oracle.counts | oracle.counts.T, oracle.each, np.inf)


@pytest.mark.parametrize("include", [None, [2], [2, 0, 2], [-2]])
@pytest.mark.parametrize("discords", [False, True])
@pytest.mark.parametrize("normalize", [True, False])
def test_mstump(include, discords, normalize):
    each, first = each_distance(awkward(), normalize), list(dict.fromkeys(dim % 3 for dim in include or []))
    rest = np.sort(np.delete(each, first, axis=0), axis=0)[:: -1 if discords else 1]
    means = np.concatenate([each[first], rest]).cumsum(axis=0) / np.arange(1, 4)[:, None, None]
    distances, partners = mstump(awkward().T, M, include, discords, normalize)
    np.testing.assert_allclose(distances, means.min(axis=2), atol=1e-6)
    named = np.take_along_axis(means, partners[..., None], 2)[..., 0]
    np.testing.assert_allclose(np.where(partners < 0, np.inf, named), distances, atol=1e-6)


def test_a_frame_has_its_dimensions_in_columns():
    assert np.allclose(mstump(pd.DataFrame(awkward()), M)[0], mstump(awkward().T, M)[0])


@pytest.mark.parametrize("dim", [0, 1, 2])
def test_stump_has_left_and_right_neighbours(dim):
    [each], found = each_distance(awkward()[:, dim]), stump(awkward()[:, dim], M)
    assert found.dtype == object and found.shape == (len(each), 4) and np.array_equal(found[:, 1], found.I_)
    earlier = np.tri(len(each), dtype=bool)
    for partners, allowed in ((found.I_, True), (found.left_I_, earlier), (found.right_I_, ~earlier)):
        own = np.where(allowed, each, np.inf)
        named = np.where(partners < 0, np.inf, own[np.arange(len(own)), partners])
        np.testing.assert_allclose(named, own.min(axis=1), atol=1e-6)
    np.testing.assert_allclose(found.P_, each.min(axis=1), atol=1e-6)


def test_stump_joins_two_series():
    one, other = awkward()[:, 1], awkward()[:130, 2]
    each = each_distance([one, other], across=True)[0, : 221 - M, 221 - M :]
    found = stump(one, M, other, False)
    np.testing.assert_allclose([found.P_, each[np.arange(len(each)), found.I_]], [each.min(axis=1)] * 2, atol=1e-6)
    assert (found[:, 2:] == -1).all()
    assert stump(one, M, one, False).P_.max() < 1e-6 < stump(one, M, one).P_.max()


@pytest.mark.parametrize(("name", "value"), [("k", 2), ("p", 1.0), ("T_A_subseq_isconstant", np.zeros(9, bool))])
def test_what_is_lacking_is_refused_by_name(name, value):
    with pytest.raises(TypeError, match=f"argument {name}:"):
        stump(walk(99, 1)[:, 0], M, **{name: value})
    assert len(stump(walk(99, 1)[:, 0], M, k=1, p=2.0)) == 100 - M


def test_it_does_not_import_stumpy():
    code = "import sys, momenti_gpu.compat; assert 'stumpy' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
