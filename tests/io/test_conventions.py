"""Gaps, starts, calendars and codes are read as each format's own library reads them."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from momenti_gpu import read_series
from tests.making import walk

ROWS = 300
LEVEL = walk(ROWS, 1)[:, 0]
LOST = np.arange(ROWS) % 70 == 9


def netcdf(path, values=LEVEL, kind="f8", form="NETCDF4", units="days since 2001-01-01", calendar="standard", **about):
    with pytest.importorskip("netCDF4").Dataset(path, "w", format=form) as file:
        file.createDimension("time", None)
        time, level = (file.createVariable(name, own, ("time",)) for name, own in (("time", "f8"), ("level", kind)))
        time.setncatts({"units": units, "calendar": calendar})
        level.setncatts(about)
        time[:], level[:] = np.arange(ROWS), values
    return path


@pytest.mark.parametrize(
    "options",
    [
        {"values": np.ma.masked_where(LOST, LEVEL)},
        {"values": np.ma.masked_where(LOST, LEVEL), "kind": "i2", "scale_factor": 0.01},
        {"values": np.where(LOST, 999, LEVEL), "valid_max": 100.0},
    ],
)
def test_netcdf_gaps(tmp_path, options):
    values = read_series(netcdf(tmp_path / "a.nc", **options)).values[:, 0]
    np.testing.assert_allclose(values, np.where(LOST, np.nan, LEVEL), atol=0.01)


@pytest.mark.parametrize(
    ("options", "days"), [({"calendar": "360_day"}, 1), ({"units": "months since 1950-01-01"}, 365.2425 / 12)]
)
def test_netcdf_times_that_are_no_dates_are_elapsed(tmp_path, options, days):
    series = read_series(netcdf(tmp_path / "a.nc", **options))
    assert series.time_at(1) == timedelta(days=days) and "calendar" in series.warnings[0]


def test_a_classic_netcdf_that_is_cut_short_is_refused(tmp_path):
    path = netcdf(tmp_path / "a.nc", form="NETCDF3_CLASSIC")
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(ValueError, match="cut short"):
        read_series(path)


def test_a_wfdb_record_keeps_its_start(tmp_path):
    start = datetime(2021, 5, 6, 7, 8)
    pytest.importorskip("wfdb").wrsamp(
        "a", 50, ["mV"], ["I"], LEVEL[:, None], fmt=["16"], base_datetime=start, write_dir=str(tmp_path)
    )
    assert read_series(tmp_path / "a.hea").time_at(50) == start + timedelta(seconds=1)


def test_the_triggers_of_a_bdf_are_read_only_on_request(tmp_path):
    edfio = pytest.importorskip("edfio")
    signals = [edfio.BdfSignal(values, 100, label=name) for name, values in (("Cz", LEVEL), ("Status", 2.0 * LOST))]
    edfio.Bdf(signals).write(tmp_path / "a.bdf")
    assert read_series(tmp_path / "a.bdf").names == ("Cz",)
    assert read_series(tmp_path / "a.bdf", columns=["Status"]).values.max() == pytest.approx(2)


def test_the_index_of_a_pandas_frame_is_labels_or_times(tmp_path):
    pd.DataFrame({"level": LEVEL}, np.argsort(LEVEL)).to_parquet(tmp_path / "a.parquet")
    pd.DataFrame({"level": LEVEL}, pd.period_range("1990-01", periods=ROWS, freq="M")).to_parquet(
        tmp_path / "b.parquet"
    )
    assert read_series(tmp_path / "a.parquet").names == ("level",)
    assert read_series(tmp_path / "b.parquet").time_at(13) == datetime(1991, 2, 1)


def test_elapsed_hours_in_a_workbook_go_past_a_day(tmp_path):
    with pytest.importorskip("xlsxwriter").Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["time", "level"])
        sheet.write_column(1, 0, np.arange(ROWS) / 24, book.add_format({"num_format": "[h]:mm"}))
        sheet.write_column(1, 1, LEVEL)
    assert read_series(tmp_path / "a.xlsx").time_at(ROWS - 1) == timedelta(hours=ROWS - 1)


def test_a_workbook_tells_numbers_from_text_that_looks_like_them(tmp_path):
    with pytest.importorskip("xlsxwriter").Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        for row, cells in enumerate([("a", "b", "c"), *[("1.234,5", "1.082", 1.082), ("7,25", 167, 5)] * 20]):
            sheet.write_row(row, 0, cells)
    assert read_series(tmp_path / "a.xlsx").values[:2].tolist() == [[1234.5, 1082, 1.082], [7.25, 167, 5]]


def test_a_stray_cell_far_from_the_table_is_refused_before_the_sheet_is_built(tmp_path):
    with pytest.importorskip("xlsxwriter").Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, LEVEL)
        sheet.write(1_000_000, 16_000, 1)
    with pytest.raises(ValueError, match="cell"):
        read_series(tmp_path / "a.xlsx")
