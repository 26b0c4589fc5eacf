"""Frames and arrays get the care that files get, and Python users hear of it."""

import warnings
from decimal import Decimal

import dask.dataframe
import numpy as np
import pandas as pd
import polars as pl
import pyarrow
import pytest
import xarray

from momenti_gpu import MomentiWarning, find_motifs, find_occurrences, find_patterns, iter_motifs, read_series
from tests.making import planted, walk

MINUTES = pd.date_range("2025-01-01", periods=900, freq="min", name="time")
FRAME = pd.DataFrame(planted(), MINUTES, list("abcd"))
ROWS = np.arange(900)
DEVICES = pd.concat([FRAME[300 * i :][:300].set_axis(MINUTES[:300]).assign(device=i) for i in range(3)]).sort_index()
DOUBTFUL = {
    "a row number": (FRAME.assign(n=ROWS), {}, "'n' (row counter"),
    "an array's clock": (np.column_stack([ROWS / 8, planted()]), {}, "'0' (time"),
    "epoch seconds": (pl.from_pandas(FRAME.assign(stamp=1_700_000_000 + 60 * ROWS)), {}, "'stamp' (time"),
    "nights": (FRAME.set_axis(MINUTES + pd.to_timedelta(ROWS // 300, "D")), {}, "pass the unbroken parts as a list"),
    "newest first": (FRAME[::-1], {}, "sort the rows"),
    "a code": (np.where(ROWS[:, None] == 300, -9999, planted()), {}, "-9999 stands far"),
    "devices": (DEVICES, {}, "a frame for each 'device'"),
    "tags": (FRAME.melt(ignore_index=False).sort_index(), {}, "long table"),
    "copies": (FRAME.assign(e=FRAME["a"] * 1.8 + 32), {}, "'a' and 'e'"),
    "totals": (FRAME.assign(kwh=(9 + FRAME["a"].abs()).cumsum()), {}, "'kwh' only rise"),
    "filled gaps": (FRAME.mask(np.broadcast_to((ROWS % 400 > 330)[:, None], (900, 4))).interpolate(), {},
    "interpolation"),
    "scattered gaps": (FRAME.mask(np.random.default_rng(0).random((900, 4)) < 0.04), {}, "Scattered gaps"),
    "overlapping exports": ([FRAME[420:], FRAME[:500]], {}, "overlap from 2025-01-01 07:00"),
    "unlike units": (FRAME * [1, 1, 1, 1e-4], {"normalize": False}, "one scale"),
    "a tiny window": (FRAME, {"window": 3}, "hardly any shape"),
}  # fmt: skip


@pytest.mark.parametrize("name", DOUBTFUL)
def test_a_doubt_is_raised_at_the_callers_line_and_kept(name):
    series, options, said = DOUBTFUL[name]
    with pytest.warns(MomentiWarning) as caught:
        result = find_motifs(series, **{"window": 40} | options)
    assert [str(each.message) for each in caught] == result.warnings and {each.filename for each in caught} == {
        __file__
    }
    assert said in " ".join(result.warnings) and "--" not in next(each for each in result.warnings if said in each)


@pytest.mark.parametrize(
    "search", [find_patterns, iter_motifs, lambda series, _: find_occurrences(series, series[:40])]
)
def test_every_question_raises_them(search):
    with pytest.warns(MomentiWarning, match="-9999"):
        search(DOUBTFUL["a code"][0], 40)


def test_a_files_doubts_are_raised_once(tmp_path):
    np.save(tmp_path / "a.npy", DOUBTFUL["a code"][0])
    with pytest.warns(MomentiWarning, match=r"missing=-9999 \(--missing=-9999\)") as caught:
        result = find_motifs(read_series(tmp_path / "a.npy"), 40)
    assert len(caught) == len(result.warnings) == 1


LABELLED = xarray.DataArray(planted(), {"time": MINUTES, "signal": list("abcd")})
CLEAN = {
    "pandas": FRAME,
    "xarray": LABELLED,
    "xarray with time last": LABELLED.T,
    "an xarray dataset": LABELLED.to_dataset("signal"),
    "Dask": dask.dataframe.from_pandas(FRAME, 3),
    "Arrow": pyarrow.table(FRAME),
    "decimals": FRAME.map(lambda value: Decimal(f"{value:.6f}")),
}


@pytest.mark.parametrize("name", CLEAN)
def test_clean_frames_keep_their_names_and_times_and_get_no_warning(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        [motif] = find_motifs(CLEAN[name], "40min").motifs
    assert (motif.dim_names, motif.starts, motif.times[0]) == (("b", "c"), (100, 700), MINUTES[100])


@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame, pl.DataFrame, lambda values: np.split(values, [400])])
@pytest.mark.parametrize("normalize", [True, False])
def test_integers_past_2_to_the_53_lose_no_digit(form, normalize):
    small = (planted() * 30).astype(np.int64)
    ours, expected = (find_motifs(form(values), 40, normalize=normalize).motifs[0] for values in (small + 2**60, small))
    assert ours.starts == expected.starts and ours.distance == pytest.approx(expected.distance)
    found = find_occurrences(form(small + 2**60), small[100:140] + 2**60, 0, normalize=normalize)
    assert [item.start for item in found] == [100]


def test_a_plateau_can_be_looked_for_as_it_is(backend):
    values = walk(600, 1)[:, 0].astype(np.float32)
    values[100:150], values[400:450] = 40, 40.1
    found = find_occurrences(values, np.full(50, 40.0), 1, normalize=False, min_changes=0, backend=backend)
    assert [(item.start, round(item.distance, 3)) for item in found] == [(100, 0), (400, 0.707)]
    with pytest.raises(ValueError, match="min_changes=0"):
        find_occurrences(values, np.full(50, 40.0), 1, normalize=False)
