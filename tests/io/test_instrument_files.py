"""Binary formats with their own libraries, on files that those libraries write."""

import struct
from datetime import UTC, date, datetime, time, timedelta, timezone

import edfio
import h5py
import hdf5plugin
import nptdms
import numpy as np
import pandas as pd
import polars as pl
import pymseed
import pytest
import soundfile
import wfdb
from scipy.io import savemat

from momenti_gpu import read_series
from tests.making import walk

COUNTS = (walk(120, 2) * 100).astype(np.int32)
START = datetime(2024, 3, 15, 8)
FRAME = pd.DataFrame(COUNTS / 4, pd.date_range(START, periods=120, freq="min"), ["a", "b"])


def holds(series, names, step, start=None, values=COUNTS / 4):
    np.testing.assert_allclose(series.values, values, atol=1e-6)
    assert series.names == names and series.step == (step and pytest.approx(step))
    return start is None or series.time_at(0) == start


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_is_decoded(tmp_path, format):
    data = FRAME.rename_axis("time").to_xarray().copy(deep=True)
    data["a"][5] = np.nan
    data["bands"] = (("band", "time"), COUNTS.T)
    packing = {"dtype": "i2", "scale_factor": 0.25, "add_offset": 3, "_FillValue": -9999}
    data.to_netcdf(tmp_path / "a", format=format, encoding={"a": packing})
    series = read_series(tmp_path / "a")
    assert holds(series, ("a", "b"), 60, START, data[["a", "b"]].to_pandas()) and "'bands'" in series.notes[0]
    assert holds(read_series(tmp_path / "a", table="bands"), None, 60, START, COUNTS)


@pytest.mark.parametrize("format", ["table", "fixed"])
def test_a_pandas_store(tmp_path, format):
    FRAME.astype({"a": "f4"}).to_hdf(tmp_path / "a.h5", key="plant/one", format=format, complib="blosc", complevel=3)
    assert holds(read_series(tmp_path / "a.h5"), ("a", "b"), 60, START)
    FRAME.to_hdf(tmp_path / "a.h5", key="two", format=format)
    with pytest.raises(ValueError, match=r"pandas frames \('plant/one', 'two'\)"):
        read_series(tmp_path / "a.h5")


def test_the_names_of_a_pandas_store_run_no_code(tmp_path):
    FRAME.to_hdf(tmp_path / "a.h5", key="df", format="table")
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["df/table"].attrs["values_block_0_kind"] = np.bytes_(f"cos\nmkdir\n(V{tmp_path / 'made'}\ntR.")
    assert read_series(tmp_path / "a.h5").values.shape == (120, 2) and not (tmp_path / "made").exists()


def test_hdf5_groups_filters_and_rates(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for run in ("one", "two"):
            for name in "ab":
                file.create_dataset(f"{run}/{name}", data=FRAME[name], **hdf5plugin.Zstd())
        file["sampling_rate"] = 50
    assert holds(read_series(tmp_path / "a.h5", table="two"), ("a", "b"), 0.02)


def test_matlab_rates_objects_and_signals_named_like_times(tmp_path):
    savemat(tmp_path / "a.mat", {"data": COUNTS / 4, "Fs": 250})
    assert holds(read_series(tmp_path / "a.mat"), None, 0.004)
    savemat(tmp_path / "a.mat", {"DE_time": COUNTS[:, 0] / 4, "FE_time": COUNTS[:, 1]})
    assert holds(read_series(tmp_path / "a.mat", table="DE_time"), None, None, values=COUNTS[:, :1] / 4)
    with h5py.File(tmp_path / "b.mat", "w", userblock_size=512) as file:
        file["TT"] = np.arange(6)[None]
        file["TT"].attrs.update(MATLAB_class=np.bytes_("timetable"), MATLAB_object_decode=3)
    with (tmp_path / "b.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    with pytest.raises(ValueError, match=r"MATLAB objects.*writetimetable"):
        read_series(tmp_path / "b.mat")


def test_tdms(tmp_path):
    about = {"wf_increment": 0.002, "wf_start_time": np.datetime64(START)}
    with nptdms.TdmsWriter(tmp_path / "a") as file:
        file.write_segment([nptdms.ChannelObject("g", name, FRAME[name].to_numpy(), about) for name in "ab"])
    assert holds(read_series(tmp_path / "a"), ("a", "b"), 0.002, START.replace(tzinfo=UTC))
    (tmp_path / "a").write_bytes((tmp_path / "a").read_bytes()[:-50])
    with pytest.raises(ValueError, match="cut short"):
        read_series(tmp_path / "a")


@pytest.mark.parametrize("version", [2, 3])
def test_miniseed_channels_are_aligned_and_keep_their_gaps(tmp_path, version):
    traces, expected = pymseed.MS3TraceList(), COUNTS.astype(float)
    for channel, dim, first, end in (("E", 0, 0, 40), ("E", 0, 60, 120), ("N", 1, 20, 120)):
        start = f"{START + timedelta(seconds=first / 20):%Y-%m-%dT%H:%M:%S}Z"
        traces.add_data(f"FDSN:XX_S__B_H_{channel}", COUNTS[first:end, dim].tolist(), "i", 20.0, starttime_str=start)
    traces.to_file(str(tmp_path / "a"), format_version=version, max_record_length=512)
    expected[40:60, 0] = expected[:20, 1] = np.nan
    assert holds(read_series(tmp_path / "a"), ("XX.S..BHE", "XX.S..BHN"), 0.05, START.replace(tzinfo=UTC), expected)


@pytest.mark.parametrize("order", "<>")
def test_sac(tmp_path, order):
    floats, integers = [0.01, *[-12345] * 4, 2, *[-12345] * 64], [2024, 75, 7, 59, 58, 0, 6, 0, 0, 120, *[1] * 30]
    head = (
        struct.pack(f"{order}70f40i", *floats, *integers)
        + b"STA     "
        + b"-12345  " * 19
        + b"BHZ     "
        + b"-12345  " * 3
    )
    (tmp_path / "a").write_bytes(head + COUNTS[:, 0].astype(f"{order}f4").tobytes())
    assert holds(read_series(tmp_path / "a"), ("STA..BHZ",), 0.01, START.replace(tzinfo=UTC), COUNTS[:, :1])


def test_wav_of_24_bits_and_of_mu_law(tmp_path):
    soundfile.write(tmp_path / "a.wav", COUNTS << 8, 1000, "PCM_24")
    assert holds(read_series(tmp_path / "a.wav", rate=250), None, 0.004, values=COUNTS)
    soundfile.write(tmp_path / "a.wav", COUNTS.astype(np.int16), 8000, "ULAW")
    np.testing.assert_allclose(read_series(tmp_path / "a.wav").values, COUNTS, rtol=0.04, atol=12)


def test_parquet_with_lists_structs_huge_integers_and_an_offset(tmp_path):
    pl.DataFrame({"v": COUNTS / 4}).select(pl.col("v"), s=pl.struct(n=pl.col("v").arr.to_list())).write_parquet(
        tmp_path / "a"
    )
    assert holds(read_series(tmp_path / "a"), ("v[0]", "v[1]", "s.n[0]", "s.n[1]"), None, values=np.tile(COUNTS / 4, 2))
    pl.DataFrame(COUNTS.astype(np.int64) + 2**60, ["a", "b"]).write_parquet(tmp_path / "a")
    assert np.array_equal(np.diff(read_series(tmp_path / "a").values, axis=0), np.diff(COUNTS, axis=0))
    zone = timezone(timedelta(hours=5, minutes=30))
    FRAME.tz_localize(zone).to_parquet(tmp_path / "a")
    assert holds(read_series(tmp_path / "a"), ("a", "b"), 60, START.replace(tzinfo=zone))


def edf_bytes(signals, **options):
    ranges = {"physical_range": (-32768, 32767)}
    signals = [edfio.EdfSignal(values.astype(float), rate, label=name, **ranges) for name, values, rate in signals]
    return edfio.Edf(
        signals, recording=edfio.Recording(startdate=date(2024, 3, 15)), starttime=time(8), **options
    ).to_bytes()


def test_edf_starts_padding_and_mixed_rates(tmp_path):
    (path := tmp_path / "a").write_bytes(
        edf_bytes([("slow", COUNTS[:60, 1], 15), ("Fast", COUNTS[:, 0], 30)]) + bytes(200)
    )
    assert holds(read_series(path, columns="fast"), ("Fast",), 1 / 30, START, COUNTS[:, :1])
    assert read_series(path, columns=[1], rate=30).names == ("Fast",)
    both = np.column_stack([COUNTS[:60, 1], COUNTS[:, 0].reshape(-1, 2).mean(axis=1)])
    assert holds(read_series(path, resample=1 / 15), ("slow", "Fast"), 1 / 15, START, both)


def test_edf_pauses_and_annotations(tmp_path):
    marks = [edfio.EdfAnnotation(0, None, "x")]
    content = edf_bytes([("a", COUNTS[:, 0], 40)], annotations=marks).replace(b"EDF+C", b"EDF+D")
    (tmp_path / "a").write_bytes(content.replace(b"+2\x14\x14", b"+9\x14\x14"))
    series = read_series(tmp_path / "a", split_at_jumps=True)
    assert series.breaks == (80,) and series.time_at(80) == START + timedelta(seconds=9)
    (tmp_path / "a").write_bytes(edf_bytes([], annotations=marks))
    with pytest.raises(ValueError, match="only annotations"):
        read_series(tmp_path / "a")


def test_a_wfdb_record_made_of_links(tmp_path):
    signals = {"d_signal": COUNTS, "fmt": ["16"] * 2, "adc_gain": [4] * 2, "baseline": [0] * 2}
    wfdb.wrsamp("r", 250, ["mV"] * 2, ["a", "b"], write_dir=str(tmp_path), **signals)
    for suffix in ("hea", "dat"):
        (tmp_path / f"r.{suffix}").symlink_to((tmp_path / f"r.{suffix}").rename(tmp_path / f"blob-{suffix}"))
    assert holds(read_series(tmp_path / "r.hea"), ("a", "b"), 0.004)
