"""Formats with a sampling rate: WFDB, EDF and WAV."""

import math
import warnings
from pathlib import Path

from momenti_gpu.problem.series import listed
from momenti_gpu.system.extras import require

from .arrays import matrix_table
from .source import Source
from .table import Column, ReadError, Request, Table, check_size

CUT_SHORT = "holds less than its header says: it is cut short, so copy it again."


def wfdb_header(path: Path) -> Path | None:
    """The .hea file that this one is, or belongs to."""
    if path.suffix == ".hea":
        return path
    header = path.with_name(f"{path.stem}.hea")
    if not header.is_file():
        return None
    with header.open(errors="replace") as file:
        return header if any(line.split()[:1] == [path.name] for line in file.read(1 << 20).splitlines()) else None


def _at_one_rate(names: list[str], rates: list[float], request: Request) -> list[int]:
    """The signals to read. Nothing is resampled."""
    wanted = [
        index
        for index, name in enumerate(names)
        if name not in request.exclude and (name in request.columns or not set(request.columns) & set(names))
    ]
    found = sorted({rates[index] for index in wanted} or set(rates), reverse=True)
    matching = [rate for rate in found if request.rate is None or math.isclose(rate, request.rate, rel_tol=1e-4)]
    if len(matching) != 1:
        groups = "; ".join(
            f"{rate:g} Hz: {listed((n for n, r in zip(names, rates, strict=True) if r == rate), 4)}" for rate in found
        )
        raise ReadError(f"has signals at these sampling rates ({groups or 'none'}): choose one with --rate HZ.")
    return [index for index, rate in enumerate(rates) if rate == matching[0] or names[index] in request.exclude]


def _table(names: list[str], columns: dict[int, Column], rate: float) -> Table:
    """Of the signals at one rate, noting the others."""
    table = Table(list(columns.values()), rate=rate, all_signals=True)
    if others := [name for index, name in enumerate(names) if index not in columns]:
        table.notes.append(f"Left out, as they are not sampled at {rate:g} Hz: {listed(others)}.")
    return table


def read_wfdb(header_path: Path, request: Request) -> Table:
    """A PhysioNet record, in physical units."""
    wfdb = require("wfdb", "formats", "A WFDB record")
    record = str(header_path.resolve().with_suffix(""))
    header = wfdb.rdheader(record)
    frames = getattr(header, "samps_per_frame", None) or [1] * header.n_sig
    check_size((header.sig_len or 0) * max(frames, default=1), header.n_sig, 16)
    for name in set(getattr(header, "file_name", None) or ()):
        if not header_path.with_name(name).is_file():
            raise ReadError(f"needs its signal file {name!r} beside it: copy that too.")
    read = wfdb.rdrecord(record, smooth_frames=False)
    names = [name or str(index) for index, name in enumerate(read.sig_name)]
    rates = [float(read.fs * count) for count in read.samps_per_frame or frames]
    chosen = _at_one_rate(names, rates, request)
    rate = next((rates[index] for index in chosen if names[index] not in request.exclude), rates[0])
    return _table(names, {index: Column(names[index], "number", read.e_p_signal[index]) for index in chosen}, rate)


def read_edf(source: Source, request: Request) -> Table:
    """EDF or BDF, in physical units."""
    edfio = require("edfio", "formats", "An EDF file")
    path = source.file()
    check_size(path.stat().st_size / 2 / 4096, 4096)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        file = (edfio.read_edf if source.format == "edf" else edfio.read_bdf)(path, header_encoding="latin-1")
    # A recorder that was never closed leaves -1 as its count, which is no fault.
    if any("record" in str(warning.message) for warning in caught) and source.head[236:244].strip() != b"-1":
        raise ReadError(CUT_SHORT)
    names, rates = (
        [signal.label for signal in file.signals],
        [signal.sampling_frequency for signal in file.signals],
    )
    chosen = _at_one_rate(names, rates, request)
    rate = next((rates[index] for index in chosen if names[index] not in request.exclude), rates[0])
    table = _table(names, {index: Column(names[index], "number", file.signals[index].data) for index in chosen}, rate)
    if source.head[193:197] == b"DF+D":
        table.warnings.append(
            "The recording may have pauses (EDF+D), and its parts were joined: times after a pause are too early, "
            "and a window may span one. Export each part as its own file to avoid that."
        )
    return table


def read_wav(source: Source, request: Request) -> Table:
    """One dimension for each channel."""
    from scipy.io import wavfile

    path, claimed = (
        source.file(),
        int.from_bytes(source.head[4:8], "big" if source.head[3:4] == b"X" else "little"),
    )
    if path.stat().st_size + 1 < claimed < 0xFFFFFFFF:
        raise ReadError(CUT_SHORT)
    check_size(path.stat().st_size / 4096, 4096, 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wavfile.WavFileWarning)  # about chunks that hold no sound
        rate, values = wavfile.read(path)
    table = matrix_table(values, request)
    table.rate, table.all_signals = float(rate) or None, True
    return table
