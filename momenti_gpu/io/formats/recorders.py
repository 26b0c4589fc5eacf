"""Formats with a sampling rate: WFDB, EDF and WAV."""

import re
import struct
import warnings
from contextlib import suppress
from datetime import datetime, time
from pathlib import Path
from typing import Any

import numpy as np

from momenti_gpu.io.source import Source
from momenti_gpu.io.table import CUT_SHORT, Column, Onsets, ReadError, Request, Table, check_size
from momenti_gpu.system.extras import require

from .arrays import matrix_table

PLAIN_SOUND = (1, 3)  # These are the codes of integers and of floats.
LONGER_HEADER = 0xFFFE


def wfdb_header(path: Path) -> Path | None:
    """Returns the .hea file that this one is, or belongs to."""
    if path.suffix == ".hea":
        return path
    header = path.with_name(f"{path.stem}.hea")
    if not header.is_file():
        return None
    with header.open(errors="replace") as file:
        return header if any(line.split()[:1] == [path.name] for line in file.read(1 << 20).splitlines()) else None


def read_wfdb(header_path: Path, request: Request) -> Table:
    """Reads a PhysioNet record, in physical units."""
    wfdb = require("wfdb", "formats", "A WFDB record")
    record = str(header_path.absolute().with_suffix(""))
    header = wfdb.rdheader(record)
    frames = getattr(header, "samps_per_frame", None) or [1] * header.n_sig
    check_size((header.sig_len or 0) * max(frames, default=1), header.n_sig, 16)
    for name in set(getattr(header, "file_name", None) or ()):
        if not header_path.with_name(name).is_file():
            raise ReadError(f"needs its signal file {name!r} beside it: copy that too.")
    read = wfdb.rdrecord(record, smooth_frames=False)
    names = [name or str(index) for index, name in enumerate(read.sig_name)]
    rates = [float(read.fs * count) for count in read.samps_per_frame or frames]
    signals = zip(names, read.e_p_signal, rates, read.units, strict=True)
    columns = [Column(name, "number", values, unit=unit or "", rate=rate) for name, values, rate, unit in signals]
    start = read.base_date and np.datetime64(datetime.combine(read.base_date, read.base_time or time()), "us")
    return Table(columns, start=start, all_signals=True)


def read_edf(source: Source, request: Request) -> Table:
    """Reads EDF or BDF, in physical units."""
    edfio = require("edfio", "formats", "An EDF file")
    path, width = source.file(), 2 if source.format == "edf" else 3
    check_size(path.stat().st_size / 2 / 4096, 4096)
    with path.open("rb") as raw:
        head = raw.read(256 * (1 + int(source.head[252:256])))
    count, claimed = int(head[252:256]), int(head[236:244])
    sizes = [width * int(head[256 + 216 * count + 8 * index :][:8]) for index in range(count)]
    held = (path.stat().st_size - len(head)) // max(1, sum(sizes))
    if held < claimed:
        raise ReadError(CUT_SHORT)
    records = held if claimed < 0 else claimed  # A recorder that was never closed leaves -1 as its count.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It warns of padding after the last record.
        file = (edfio.read_edf if source.format == "edf" else edfio.read_bdf)(path, header_encoding="latin-1")
    if not file.signals:
        raise ReadError("holds only annotations, and no signals: name the recording that they belong to.")
    columns = [
        Column(
            each.label,
            "number",
            each.data[: records * each.samples_per_data_record],
            unit=each.physical_dimension,
            rate=each.sampling_frequency,
        )
        for each in file.signals
    ]
    for column in columns[1:]:  # It holds the codes of triggers, and is read only if it is asked for.
        column.kind = "codes" if column.name in ("Status", "STI 014") else "number"
    table = Table(columns, start=_edf_start(file), all_signals=True)
    if head[193:197] == b"DF+D":
        place = next(index for index in range(count) if head[256 + 16 * index + 1 :].startswith(b"DF Annotations"))
        stored = np.memmap(path, np.uint8, "r", len(head), (records, sum(sizes)))[:, sum(sizes[:place]) :][:, :32]
        starts = np.array([float(re.split(b"[\x14\x15]", bytes(row))[0]) for row in stored])
        table.onsets = Onsets(starts - starts[0], file.data_record_duration)
    return table


def _edf_start(file: Any) -> np.datetime64 | None:
    """Returns None where the date was withheld."""
    with suppress(ValueError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return np.datetime64(f"{file.startdate}T{file.starttime}", "us")
    return None


def read_wav(source: Source, request: Request) -> Table:
    """Reads one dimension for each channel, in the file's own counts."""
    wavfile = require("scipy.io.wavfile", "formats", "A WAV file")
    path, order = source.file(), ">" if source.head[3:4] == b"X" else "<"
    if path.stat().st_size + 1 < struct.unpack_from(f"{order}I", source.head, 4)[0] < 0xFFFFFFFF:
        raise ReadError(CUT_SHORT)
    check_size(path.stat().st_size / 4096, 4096, 2)
    place = source.head.find(b"fmt ")
    coding, channels, _, _, frame_bytes = (
        struct.unpack_from(f"{order}HHIIH", source.head, place + 8) if place > 0 else (1,) * 5
    )
    if coding == LONGER_HEADER:  # The true coding then follows.
        [coding] = struct.unpack_from(f"{order}H", source.head, place + 32)
    if coding in PLAIN_SOUND:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", wavfile.WavFileWarning)  # Some chunks hold no sound.
            rate, values = wavfile.read(path)
        if frame_bytes == 3 * channels:  # SciPy moves 24 bits to the top of 32.
            values = values >> 8
    else:
        soundfile = require("soundfile", "formats", "A WAV file that is compressed, as by µ-law,")
        try:
            values, rate = soundfile.read(path, dtype="int16")
        except soundfile.LibsndfileError:
            raise ReadError(
                f"is a WAV file in the coding {coding:#x}, which is not read: convert it to PCM WAV."
            ) from None
    table = matrix_table(values, request)
    table.rate, table.all_signals = float(rate) or None, True
    return table
