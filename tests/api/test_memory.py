"""`memory_limit`, at limits that bind. NumPy reports its arrays to tracemalloc, and the kernels allocate nothing."""

import itertools
import re
import tracemalloc
from functools import partial

import numpy as np
import pytest

from momenti_gpu import find_discords, find_motifs, find_occurrences, find_patterns, matrix_profile
from tests.making import planted, walk


def noise(rows, dims):
    return np.random.default_rng(0).standard_normal((rows, dims), np.float32)


def peak_of(search, **options):
    tracemalloc.start()
    try:
        search(**options)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def least_memory(search):
    with pytest.raises(ValueError, match="memory_limit") as refusal:
        search(memory_limit=1)
    return float(re.search(r"needs ([\d.]+) MB", str(refusal.value))[1]) * 1e6


@pytest.fixture(autouse=True, scope="module")
def compiled():
    for dtype, method in itertools.product("fd", ("lsh", "exact")):
        find_motifs(walk(500, 2).astype(dtype), 30, method=method)
        find_occurrences(walk(500, 2).astype(dtype), walk(30, 2))


JOBS = {
    "hashing": (lambda: planted(400_000, 6, 100, noise=0.02).astype("f"), 100, {"method": "lsh"}),
    "the sweep": (lambda: planted(60_000, 6, 100, noise=0.02).astype("f"), 100, {"method": "exact"}),
    "many ranks of a wide series": (lambda: noise(5000, 256), 100, {"k": 1000, "method": "exact"}),
    "the same by hashing": (lambda: noise(5000, 256), 100, {"k": 1000, "method": "lsh"}),
    "all d of a wide series": (lambda: noise(3000, 64).cumsum(0), 20, {"k": 50, "n_dims": "all", "method": "exact"}),
    "ties at many ranks": (lambda: noise(40_000, 1) > 0, 8, {"k": 2000}),
    "a long window, hashed": (lambda: noise(100_000, 2).cumsum(0), 30_000, {"method": "lsh"}),
    "a long window, swept": (lambda: noise(100_000, 2).cumsum(0), 30_000, {"method": "exact"}),
}


@pytest.mark.parametrize("name", JOBS)
def test_the_least_memory_that_a_job_asks_for_is_enough(name):
    values, window, options = JOBS[name]
    search = partial(find_motifs, values(), window, **options, backend="cpu", time_limit=4)
    limit = least_memory(search)
    assert 0.15 * limit < peak_of(search, memory_limit=limit) <= limit


def test_a_limit_below_the_unlimited_peak_is_kept():
    search = partial(
        find_motifs, noise(1_000_000, 6), 300, normalize=False, method="exact", backend="cpu", time_limit=4
    )
    limit = least_memory(search)
    assert peak_of(search, memory_limit=limit) <= limit < 0.8 * peak_of(search)


@pytest.mark.parametrize("backend_name", ["cpu", "numpy"])
def test_occurrences_keep_the_limit_even_when_every_window_matches(backend_name):
    values = walk(300_000, 2)
    search = partial(find_occurrences, values, values[:100], np.inf, backend=backend_name)
    limit = least_memory(search)
    assert peak_of(search, memory_limit=limit) <= limit


@pytest.mark.parametrize("function", [partial(matrix_profile, n_dims="all"), find_discords])
def test_the_profile_and_discords_keep_the_limit(function, tmp_path):
    function(walk(500, 2), 30)
    search = partial(function, walk(300_000, 4), 100, backend="cpu", time_limit=4, checkpoint=tmp_path / "c")
    limit = least_memory(search)
    assert 0.15 * limit < peak_of(search, memory_limit=limit) <= limit


@pytest.mark.parametrize(("rows", "dims", "window"), [(400_000, 4, 100), (100_000, 1, 16), (3000, 200, 60)])
def test_patterns_keep_the_limit(rows, dims, window):
    find_patterns(np.sin(np.arange(9000.0) / 9), 20, k=1)
    values = np.sin(np.arange(rows)[:, None] * 6.3 / window) + noise(rows, dims) / 9
    search = partial(find_patterns, values, window, k=1, backend="cpu")
    limit = least_memory(search)
    assert 0.15 * limit < peak_of(search, memory_limit=limit) <= limit
