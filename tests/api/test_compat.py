"""`momenti_gpu.compat` against stumpy's definitions, stated naively."""

import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from momenti_gpu import compat
from momenti_gpu.compat import mstump, stump
from tests.making import walk
from tests.oracle import Oracle

M = 14


@pytest.fixture
def stumpy():
    return pytest.importorskip("stumpy")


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


def test_what_is_lacking_is_refused_by_name():
    with pytest.raises(TypeError, match="argument p:"):
        stump(walk(99, 1)[:, 0], M, p=1.0)
    with pytest.raises(ValueError, match="transposed"):
        mstump(walk(99, 3), M)


def assert_same(ours, theirs):
    for own, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(np.asarray(own, float), np.asarray(other, float), atol=1e-5)


def repeating():
    values = walk(260, 3, 5).T.copy()
    for start in (100, 200):
        values[1:, start : start + 30] = values[1:, 20:50] + 0.1 * walk(30, 2, start).T
    return values


def test_k_flat_flags_and_the_zone_are_stumpys(stumpy, monkeypatch):
    monkeypatch.setattr(stumpy.config, "STUMPY_EXCL_ZONE_DENOM", 2)
    values, flags = repeating(), np.arange(261 - M) % 100 == 7
    assert_same([stump(values[0], M), stump(values[0], M, k=3)], [stumpy.stump(values[0], M, k=k) for k in (1, 3)])
    assert_same(*([each.stump(values[0], M, T_A_subseq_isconstant=flags).P_] for each in (compat, stumpy)))
    assert_same(
        *(each.mstump(values, M, [2], T_subseq_isconstant=[None, flags, None])[:1] for each in (compat, stumpy))
    )


def test_matches_and_motifs_are_stumpys(stumpy):
    values = repeating()
    values[0, 150:180], values[0, 240] = 1, np.nan
    profile, (P, I) = stump(values[1], M).P_, mstump(repeating(), M)  # noqa: E741
    for name, arguments in (
        ("mass", (values[0, :M], values[0])),
        ("mass", (values[0, 150 : 150 + M], values[0])),
        ("match", (values[1:, 20:50], values[1:], None, None, 4.0)),
        ("match", (values[1, 20:50], values[1])),
        ("motifs", (values[1], profile.round(9), 1, 3.0, np.inf, 4, 3)),
        ("subspace", (repeating(), M, 25, 105, 1, np.array([0]))),
        ("mdl", (repeating(), M, P.argmin(axis=1), I[range(3), P.argmin(axis=1)])),
        ("mmotifs", (repeating(), P.round(9), I, 1, 3.0, np.inf, 4, 1)),
    ):
        ours, theirs = (getattr(each, name)(*arguments) for each in (compat, stumpy))
        if name == "mdl":
            ours, theirs = ([each[0], *each[1]] for each in (ours, theirs))
        assert_same(ours, theirs)


def test_it_does_not_import_stumpy():
    code = "import sys, momenti_gpu.compat; assert 'stumpy' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
