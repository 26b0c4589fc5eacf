"""Formats that are recognised but not read. Each is named, with the way to convert it."""

import re
from pathlib import Path

from .table import ReadError

_EXPORT = "export it as CSV, Parquet or WAV with the program that made it"
_BINARY = {
    rb"SQLite format 3": ("SQLite", "export a table with sqlite3 -csv -header"),
    rb"fLaC": ("FLAC", "convert it to WAV, as ffmpeg does"),
    rb"OggS": ("Ogg", "convert it to WAV, as ffmpeg does"),
    rb"ID3[\x02-\x04]": ("MP3", "convert it to WAV, as ffmpeg does"),
    rb"ORC\x0a": ("ORC", _EXPORT),
    rb"Obj\x01": ("Avro", _EXPORT),
    rb"GRIB": ("GRIB", "convert it to NetCDF, as grib_to_netcdf does"),
    rb"MDF {5}|UnFinMF ": ("MDF", "export it as CSV or Parquet with asammdf"),
    rb"#ROSBAG": ("ROS bag", _EXPORT),
    rb"\x89MCAP": ("MCAP", _EXPORT),
    rb"%PDF-": ("PDF", _EXPORT),
    rb".{8}\.FIT": ("FIT", "convert it to CSV with the FitCSVTool"),
    rb"ULog\x01\x125": ("ULog", "convert it to CSV with ulog2csv, of pyulog"),
    rb"\xa3\x95\x80\x80": ("ArduPilot DataFlash", "convert it to CSV with mavlogdump.py"),
    rb"LOGG": ("Vector BLF, a CAN log", "decode its signals with cantools, and save them as CSV"),
    rb"ABF[ 2]": ("Axon ABF", "load it with pyabf, and pass the array"),
    rb"XDF:": ("XDF", "load it with pyxdf, and pass the array"),
    rb"GDF [12]\.": ("GDF", "load it with MNE, and export it as EDF"),
    rb"\x00{3}\x64\x00{3}\x1f": ("FIF", "load it with MNE, and export it as EDF"),
}
# Read as a plain table, these would lose their names or their scale.
_TEXT = {
    rb"(#.*\s+)*~V(?i:ersion)?\b.*\s+(#.*\s+)*VERS\s*\.": ("LAS", "convert it with lasio.read(path).df().to_csv(...)"),
    rb"\s*HIERARCHY\s+ROOT\b": ("BVH", "convert it to CSV, as bvh2csv does"),
    rb"date .*\s+base (hex|dec)\b": (
        "Vector ASC, a CAN trace",
        "decode its signals with cantools, and save them as CSV",
    ),
    rb"\(\d+\.\d+\) \w+ [0-9A-F]+#": ("candump, a CAN log", "decode its signals with cantools, and save them as CSV"),
    rb"Brain ?Vision Data Exchange": ("BrainVision", "load it with MNE, and export it as EDF"),
}
_COMTRADE = re.compile(rb".*\n\s*\d+, *\d+A, *\d+D")
_BY_COMTRADE = "COMTRADE", "load it with the package comtrade, which applies its scales, and pass the array"


def _refusal(name: str, cure: str) -> ReadError:
    """Words it."""
    return ReadError(f"is in the format {name}, which is not read: {cure}.")


def refuse_known(head: bytes, path: Path | None, is_forced: bool) -> None:
    """Refuses a file with these first bytes. Text is let through where the caller has said how to read it."""
    for pattern, about in _BINARY.items():
        if re.match(pattern, head, re.DOTALL) and (b"\x00" in head or len(pattern) > 4):
            raise _refusal(*about)
    if is_forced:
        return
    for pattern, about in _TEXT.items():
        if re.match(pattern, head.removeprefix(b"\xef\xbb\xbf")):
            raise _refusal(*about)
    for suffix in (".cfg", ".CFG") * bool(path and path.suffix.lower() in (".dat", ".cfg")):
        if path and path.with_suffix(suffix).is_file():
            with path.with_suffix(suffix).open("rb") as file:
                if _COMTRADE.match(file.read(1024)):
                    raise _refusal(*_BY_COMTRADE)


def folder_refusal(path: Path) -> ReadError:
    """Says what to do with a folder."""
    if any((path / name).exists() for name in (".zarray", ".zgroup", "zarr.json")):
        return _refusal("Zarr", "open it with zarr or xarray, and pass the array or the dataset")
    return ReadError("is a folder: name the files in it, such as FOLDER/*.csv.")
