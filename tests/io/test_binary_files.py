"""The other formats, and files that are broken or lie about their size."""

import bz2
import gzip
import io
import lzma
import pickle
import struct
import sys
import zipfile
from importlib import import_module

import edfio
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.io.wavfile
import wfdb

from momenti_gpu import read_series
from momenti_gpu.io import table
from momenti_gpu.system.extras import MissingExtra
from tests.making import walk

zstd = import_module("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")

VALUES = (walk(300, 3) * 100).round() / 7
WHOLE = (walk(300, 3) * 100).astype(np.int16)
FRAME = pd.DataFrame(VALUES, pd.date_range("2024-01-01", periods=300, freq="min", name="when"), ["a", "b", "c"])
CSV = FRAME.to_csv().encode()


def saved(save):
    def write(path):
        with path.open("wb") as file:
            save(file)

    return write


def hdf5(path, arrays, matlab=False):
    with h5py.File(path, "w", userblock_size=512 * matlab) as file:
        file.update(arrays)
    if matlab:
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def workbook(path, sheets):
    with path.open("wb") as file, pd.ExcelWriter(file, engine="xlsxwriter") as book:
        for name, frame in sheets.items():
            frame.to_excel(book, sheet_name=name, startrow=2)


WRITERS = {
    "npy": saved(lambda file: np.save(file, VALUES)),
    "npz": saved(lambda file: np.savez_compressed(file, signals=VALUES, rate=250, gains=[1, 2, 3])),
    "npz of vectors": saved(
        lambda file: np.savez(file, time=np.arange(300) / 4, **dict(zip("abc", VALUES.T, strict=True)))
    ),
    "structured npy": saved(lambda file: np.save(file, FRAME.to_records())),
    "matlab 4": saved(lambda file: scipy.io.savemat(file, {"val": VALUES}, format="4")),
    "matlab 7": saved(
        lambda file: scipy.io.savemat(file, {"run": {"x": VALUES, "fs": 4, "by": "me"}}, do_compression=True)
    ),
    "matlab 7.3": lambda path: hdf5(path, {"x": VALUES.T}, matlab=True),
    "hdf5": lambda path: hdf5(path, {"run/x": VALUES, "run/time": np.arange(300.0)}),
    "parquet": FRAME.to_parquet,
    "arrow": FRAME.reset_index().to_feather,
    "excel": lambda path: workbook(path, {"notes": pd.DataFrame({"by": ["me"]}), "data": FRAME}),
    "zip": lambda path: zipped(path, {"readme.txt": "about", "in/a.csv": CSV}),
    **{
        module.__name__: lambda path, module=module: path.write_bytes(module.compress(CSV))
        for module in (gzip, bz2, lzma, zstd)
    },
}


@pytest.mark.parametrize("form", WRITERS)
def test_each_format_is_known_by_its_content(tmp_path, form):
    WRITERS[form](path := tmp_path / "misleading [1].csv")
    series = read_series(path)
    np.testing.assert_allclose(series.values, VALUES, rtol=1e-15)
    if series.names and form != "npz of vectors":
        assert series.names == ("a", "b", "c") and series.time_at(5) == FRAME.index[5]


@pytest.mark.parametrize("form", WRITERS)
def test_each_format_cut_short_is_refused(tmp_path, form):
    WRITERS[form](path := tmp_path / "a")
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(ValueError, match="cut short"):
        read_series(path)


def test_npy_is_mapped_and_not_copied(tmp_path):
    np.save(tmp_path / "a.npy", np.column_stack([np.arange(300), VALUES]))
    series = read_series(tmp_path / "a.npy", rows="10:")
    assert isinstance(series.values, np.memmap) and np.array_equal(series.values, VALUES[10:])


def test_wfdb(tmp_path):
    wfdb.wrsamp(
        "rec",
        250,
        ["mV"] * 3,
        list("xyz"),
        d_signal=WHOLE,
        fmt=["16"] * 3,
        adc_gain=[2] * 3,
        baseline=[0] * 3,
        write_dir=str(tmp_path),
    )
    for name in ("rec.hea", "rec.dat"):
        series = read_series(tmp_path / name)
        assert np.array_equal(series.values, WHOLE / 2) and (series.names, series.step) == (
            tuple("xyz"),
            pytest.approx(0.004),
        )
    (tmp_path / "rec.dat").write_bytes(b"\0" * 100)
    with pytest.raises(ValueError, match="cut short"):
        read_series(tmp_path / "rec.hea")


def test_edf_with_two_rates(tmp_path):
    signals = [edfio.EdfSignal(VALUES[:, dim], 100, label=name) for dim, name in enumerate("xy")]
    edfio.Edf([*signals, edfio.EdfSignal(VALUES[:30, 2], 10, label="slow")]).write(path := tmp_path / "a.edf")
    with pytest.raises(ValueError, match=r"100 Hz: 'x', 'y'; 10 Hz: 'slow'.*rate="):
        read_series(path)
    np.testing.assert_allclose(read_series(path, rate=100).values, VALUES[:, :2], atol=0.02)
    assert read_series(path, columns="slow").step == pytest.approx(0.1)
    assert read_series(path, exclude="slow").names == ("x", "y")
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(ValueError, match="cut short"):
        read_series(path, rate=100)


def test_wav(tmp_path):
    scipy.io.wavfile.write(path := tmp_path / "a.wav", 8000, WHOLE)
    assert np.array_equal(read_series(path).values, WHOLE) and read_series(path).step == pytest.approx(1 / 8000)
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(ValueError, match="cut short"):
        read_series(path)


@pytest.mark.parametrize(
    "write",
    [
        saved(lambda file: np.savez(file, one=VALUES + 1, two=VALUES)),
        lambda path: hdf5(path, {"one": VALUES + 1, "two": VALUES}),
        lambda path: workbook(path, {"one": FRAME + 1, "two": FRAME}),
        lambda path: zipped(path, {"one": b"1\n2\n", "two": CSV}),
    ],
    ids=["npz", "hdf5", "excel", "zip"],
)
def test_several_tables_are_listed_with_the_flag_that_chooses(tmp_path, write):
    write(path := tmp_path / "a")
    with pytest.raises(ValueError, match=r"'one'.*'two'.*table="):
        read_series(path)
    np.testing.assert_allclose(read_series(path, table="two").values, VALUES, rtol=1e-15)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("it was unpickled",)


def lying_npy(shape):
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), {"shape": shape, "fortran_order": False, "descr": "<f8"})
    return file.getvalue() + bytes(800)


def lying_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("x", (10**9, 1000), "f8", chunks=(100, 100))


@pytest.mark.parametrize(
    ("write", "said"),
    [
        (lambda path: None, "does not exist"),
        (lambda path: path.mkdir(), "is a folder"),
        (lambda path: path.touch(), "is empty"),
        (lambda path: path.write_text("a,b,c\n"), "no rows"),
        (lambda path: path.write_text("\n\n  \n"), "no rows"),
        (lambda path: path.write_bytes(np.random.default_rng(0).bytes(5000)), "is binary"),
        (lambda path: path.write_bytes(pickle.dumps(Trap())), "pickle"),
        (saved(lambda file: np.save(file, np.array([Trap()]))), "pickled"),
        (saved(lambda file: np.savez(file, x=np.array([Trap()]))), "pickled"),
        (saved(lambda file: np.save(file, np.zeros((4, 4, 4)))), "shape"),
        (saved(lambda file: np.save(file, VALUES * 1j)), "complex"),
        (saved(lambda file: np.save(file, np.zeros((3, 50_000)))), "transpose=True"),
        (lambda path: path.write_text("1,2," * 20_000 + "1\n"), "transpose=True"),
        (lambda path: path.write_bytes(lying_npy((10**11, 4))), "claims"),
        (lambda path: zipped(path, {"x.npy": lying_npy((10**11, 4))}), "memory"),
        (lying_hdf5, "memory"),
        (
            lambda path: path.write_bytes(struct.pack("<5i", 0, 2**30, 2**10, 0, 2) + b"x\0" + bytes(99)),
            "memory|cut short",
        ),
    ],
)
def test_bad_files_get_one_clear_sentence(tmp_path, write, said):
    write(path := tmp_path / "a")
    with pytest.raises(ValueError, match=said) as refusal:
        read_series(path)
    assert str(path) in str(refusal.value) and "\n" not in str(refusal.value)


def test_an_archive_that_would_fill_memory_is_refused_early(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "free_memory", lambda: 10**9)
    (path := tmp_path / "a.gz").write_bytes(gzip.compress(b"1,2\n3,1\n" * 10**6) * 5000)
    with pytest.raises(ValueError, match=r"memory|limit"):
        read_series(path)


def test_a_missing_extra_gets_its_install_command(tmp_path, monkeypatch):
    WRITERS["hdf5"](path := tmp_path / "a.h5")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(MissingExtra, match=r'pip install ".*\[formats\]'):
        read_series(path)


def test_files_as_their_owners_saved_them(data):
    shapes = {
        "AirQualityUCI_resaved.csv": (9357, 13),
        "pvgis_tmy.csv": (8760, 9),
        "ozone_eighthr.data": (2534, 73),
        "a103l.mat": (82500, 3),
    }
    assert {name: read_series(data / "files" / name).values.shape for name in shapes} == shapes
    one, other = (read_series(data / f"files/AirQualityUCI_{name}.csv") for name in ("resaved", "bom_cr"))
    assert np.array_equal(one.values, other.values) and np.array_equal(one.times, other.times) and one.step == 3600
