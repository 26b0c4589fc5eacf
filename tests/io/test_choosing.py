"""Naming, choosing and filling columns."""

import numpy as np
import pandas as pd
import pytest

from momenti_gpu import find_motifs, read_series
from tests.making import walk

NAMES = ["north PM2.5", "north O3 [ppm]", "south pm2.5"]
FRAME = pd.DataFrame(walk(200, 3), pd.date_range("2025-01-01", periods=200, freq="h", name="time"), NAMES)


@pytest.fixture
def read(tmp_path):
    def read(frame=FRAME, **options):
        frame.to_csv(tmp_path / "a.csv")
        return read_series(tmp_path / "a.csv", **options)

    return read


def test_patterns_choose_columns(read):
    assert read(columns="*PM2.5").names == (NAMES[0], NAMES[2])
    assert read(exclude="* [ppm]").names == (NAMES[0], NAMES[2]) and read().units == ("", "ppm", "")
    with pytest.raises(ValueError, match="no column"):
        read(columns="east*")


def test_names_are_for_all_columns_or_for_the_signals(read):
    for names in ("a,b,c", ["t", "a", "b", "c"]):
        assert read(names=names, columns=["c", "a"]).names == ("c", "a")
    with pytest.raises(ValueError, match="4 columns, of which 3 are signals: give names="):
        read(names="a,b")


def test_a_series_is_indexed_by_name_and_cut_by_rows(read):
    series = read()
    np.testing.assert_allclose(series[NAMES[2]], FRAME[NAMES[2]])
    part = series[[NAMES[1]]][24:48]
    assert np.asarray(part).shape == (24, 1) and part.units == ("ppm",) and part.time_at(0) == FRAME.index[24]
    with pytest.raises(KeyError, match="north PM2"):
        series["east"]


@pytest.mark.parametrize("fill", [3, "3", "3h", pd.Timedelta(hours=3.5)])
def test_only_short_gaps_between_values_are_filled(read, fill):
    frame = FRAME.copy()
    frame.iloc[[0, 10, 11, 12, 20, 21, 22, 23, 50, 199], 0] = np.nan
    series = read(frame.drop(frame.index[51:60]), fill=fill)
    assert np.flatnonzero(np.isnan(series[NAMES[0]])).tolist() == [0, 20, 21, 22, 23, 50, 190]
    np.testing.assert_allclose(series.values[9:14, 0], np.linspace(*FRAME.iloc[[9, 13], 0], 5))
    result = find_motifs(series, 10)
    assert result.sources[0]["filled"] == 3 and "3 values in gaps" in str(result)
