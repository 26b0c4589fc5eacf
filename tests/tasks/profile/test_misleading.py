"""The nth nearest partner, and the warnings where a discord misleads."""

import numpy as np
import pandas as pd
import pytest

from momenti_gpu import find_discords, matrix_profile
from tests.making import walk
from tests.oracle import Oracle


def cycles(seed=0, rows=2000):
    phase = 2 * np.pi * np.arange(rows) / 40
    return np.sin(phase) + 0.5 * np.sin(2 * phase + 1) + 0.05 * np.random.default_rng(seed).standard_normal(rows)


@pytest.mark.parametrize("options", [{}, {"normalize": False, "include": [2]}, {"across": True}])
def test_the_nth_partner_is_that_of_the_definition(backend, options):
    parts = [walk(90, 3), walk(70, 3, 1)]
    parts[0][30, 0], parts[1][20:45, 1] = np.nan, 2
    profile, oracle = matrix_profile(parts, 12, (1, 3), nth=3, backend=backend, **options), Oracle(parts, 12, **options)
    for n_dims, distances in zip(profile.n_dims, profile.distances, strict=True):
        totals = np.minimum(oracle.totals(n_dims), oracle.totals(n_dims).T)
        for own in totals:
            for _ in range(2):
                nearest = own.argmin()
                own[
                    (oracle.recording == oracle.recording[nearest]) & (abs(oracle.start - oracle.start[nearest]) <= 6)
                ] = np.inf
        np.testing.assert_allclose(distances[90 * oracle.recording + oracle.start], totals.min(axis=1), atol=1e-6)


def test_twins_do_not_hide_from_the_second_partner():
    values = cycles()
    values[400:420] = values[1200:1220] = np.linspace(1, -1, 20)
    found = find_discords(values, 40, 2, nth=2)
    assert sorted(abs(each.start + 20 - 810) // 50 for each in found.discords) in ([7, 7], [7, 8], [8, 8])
    assert found.discords[0].distance > 3 * find_discords(values, 40).discords[0].distance


def misleading():
    rows, frame = np.arange(2000), pd.DataFrame({name: cycles(seed) for seed, name in enumerate("abcd")})
    times = pd.date_range("2025-03-20", periods=2000, freq="15min", tz="Europe/Paris")
    yield "noise at rest", frame.a * (rows % 400 < 200) + 0.01 * np.random.default_rng(0).standard_normal(2000), 40
    yield "'c' is noise", frame.assign(c=np.random.default_rng(0).standard_normal(2000)), 40
    yield "Gaps in 'b'", frame.assign(b=frame.b.where(abs(rows - 900) > 100)), 40
    yield "exact copy", np.tile(cycles(rows=40), 20), 40
    yield "without 'b'", frame.assign(b=frame.b * np.where(abs(rows - 920) < 25, -1, 1)), 40
    yield "wraps", (340 + 8 * frame.a + 14 * np.exp(-(((rows - 900) / 60) ** 2))) % 360, 40
    yield "daylight", pd.Series(np.isin(times.hour, (7, 18, 19)) + 0.02 * walk(2001, 1)[1:, 0] % 0.01, times), 96


@pytest.mark.parametrize(("said", "series", "window"), misleading(), ids=[each[0] for each in misleading()])
def test_a_discord_that_misleads_says_why(said, series, window):
    assert said in " ".join(find_discords(series, window).warnings)


def test_a_plain_discord_has_no_warning():
    values = np.column_stack([cycles(seed) for seed in range(3)])
    values[900:915, 1] += 2
    assert not find_discords(values, 40, 3).warnings
