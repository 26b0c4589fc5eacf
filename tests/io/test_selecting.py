"""`where`, `starts` and `band`."""

import numpy as np
import pandas as pd
import pytest

from momenti_gpu import find_discords, find_motifs, find_occurrences, find_patterns, matrix_profile, read_series
from momenti_gpu.io.inputs import gather
from momenti_gpu.io.selecting import truths
from tests.making import momenti, walk

TIMES = pd.date_range("2025-03-24", periods=900, freq="30min", tz="Europe/Oslo", name="time")
FRAME = pd.DataFrame(walk(900, 2), TIMES, ["a", "b"])


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("08:00-18:00", (TIMES.hour >= 8) & (TIMES.hour < 18)),
        ("22:00-6:00, Sat-Mon", ((TIMES.hour >= 22) | (TIMES.hour < 6)) & TIMES.dayofweek.isin([5, 6, 0])),
        ("00:00,12:00", (TIMES.hour % 12 == 0) & (TIMES.minute == 0)),
        ("a>-5, b <= 1e1, tue, thursday", (FRAME.a > -5) & (FRAME.b <= 10) & TIMES.dayofweek.isin([1, 3])),
    ],
)
def test_a_rule_goes_by_the_wall_clock(rule, expected):
    assert expected.any() and (truths(gather(FRAME).parts[0], rule, "where") == expected).all()


def test_where_is_a_gap_and_starts_are_kept_by_every_search():
    is_open, is_start = np.asarray(TIMES.hour >= 6), np.arange(900) % 4 == 0
    holed = FRAME.where(pd.Series(is_open, TIMES), axis=0)
    np.testing.assert_allclose(matrix_profile(FRAME, 12, where=is_open).distances, matrix_profile(holed, 12).distances)
    limits = {"where": is_open, "starts": is_start}
    starts = [
        *find_motifs(FRAME, 12, **limits).motifs[0].starts, find_discords(FRAME, 12, **limits).discords[0].start,
        *(each.start for each in find_occurrences(FRAME, FRAME[1:13], k=5, **limits)),
        *(each.start for each in find_patterns(FRAME, 12, **limits).patterns[0].occurrences),
    ]  # fmt: skip
    assert len(starts) >= 10 and all(is_start[start] and is_open[start : start + 12].all() for start in starts)


@pytest.mark.parametrize("day", [24, 290])
def test_patterns_of_days_begin_at_midnight(day):
    days, hour = np.divmod(np.arange(60 * day), day)
    load = np.exp(-(((hour / day - 0.3) / 0.05) ** 2)) + np.where(days % 7 < 5, 1, -1) * np.exp(
        -(((hour / day - 0.8) / 0.1) ** 2)
    )
    found = find_patterns(load + 0.05 * np.random.default_rng(0).standard_normal(len(load)), day, starts=hour == 0)
    starts = [sorted(each.start / day for each in pattern.occurrences) for pattern in found.patterns[:2]]
    assert starts == [[each for each in range(60) if (each % 7 < 5) == is_work] for is_work in (True, False)]


def test_the_flags_are_rules(tmp_path):
    FRAME.tz_convert(None).to_csv(tmp_path / "a.csv")
    assert momenti("find", tmp_path / "a.csv", "-w", "1d", "--starts", "00:00").stdout.count("2025 00:00") == 2


@pytest.mark.parametrize(
    ("series", "where", "said"),
    [(FRAME, [True] * 5, "900 rows"), (FRAME, "noon", "no rule"),
     (FRAME.values, "mon", "no dates"), ([FRAME] * 2, np.ones(900), "list")],
)  # fmt: skip
def test_a_wrong_selection_is_named(series, where, said):
    with pytest.raises(ValueError, match=said):
        find_motifs(series, 12, where=where)


def test_a_band_shifts_nothing_and_does_not_ring_across_a_gap(tmp_path):
    seconds = np.arange(4000) / 100
    wanted = np.sin(2 * np.pi * 5 * seconds)
    values = wanted + np.sin(2 * np.pi * 0.1 * seconds) + np.sin(2 * np.pi * 40 * seconds) + 1000 * (seconds > 20)
    values[1990:2010] = np.nan
    np.save(tmp_path / "a.npy", values)
    kept = read_series(tmp_path / "a.npy", rate=100, band=(2, 10)).values[:, 0]
    assert (np.isnan(kept) == np.isnan(values)).all() and np.nanmax(np.abs(kept)) < 2
    np.testing.assert_allclose(kept[200:1800], wanted[200:1800], atol=0.01)
    for options, said in (
        ({"band": "1:60", "rate": 100}, "under 50"),
        ({"band": "1:"}, "rate"),
        ({"band": (3, 1)}, "lowest"),
    ):
        with pytest.raises(ValueError, match=said):
            read_series(tmp_path / "a.npy", **options)
