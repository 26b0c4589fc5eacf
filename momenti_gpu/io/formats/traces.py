"""Seismic traces: pieces of several channels, each with its own start and rate."""

import struct
from datetime import UTC
from typing import NamedTuple

import numpy as np

from momenti_gpu.io.source import Source
from momenti_gpu.io.table import CUT_SHORT, Column, ReadError, Request, Table, check_size
from momenti_gpu.problem.arrays import Array, float_type
from momenti_gpu.system.extras import require

SAC_HEADER = 632
SAC_UNSET = -12345


class Trace(NamedTuple):
    """An unbroken piece of one channel."""

    name: str
    start: np.datetime64 | None
    rate: float
    values: Array


def trace_table(traces: list[Trace]) -> Table:
    """Makes a column for each channel. Each piece lies at the row nearest to its start, with gaps between."""
    if not (
        traces := [each for each in traces if each.rate > 0 and len(each.values) and each.values.dtype.kind in "iuf"]
    ):
        raise ReadError("holds no trace with samples and a rate: check that it is the right file.")
    start = min((each.start for each in traces if each.start is not None), default=None)
    seconds = [
        0 if start is None or each.start is None else (each.start - start) / np.timedelta64(1, "s") for each in traces
    ]
    firsts = [round(offset * each.rate) for offset, each in zip(seconds, traces, strict=True)]
    rows: dict[float, int] = {}
    for first, each in zip(firsts, traces, strict=True):
        rows[each.rate] = max(rows.get(each.rate, 0), first + len(each.values))
    channels = dict.fromkeys((each.name, each.rate) for each in traces)
    check_size(max(rows.values()), len(channels))
    dtype = float_type(each.values.dtype for each in traces)
    columns = {
        (name, rate): Column(name, "number", np.full(rows[rate], np.nan, dtype), rate=rate) for name, rate in channels
    }
    for first, each in zip(firsts, traces, strict=True):
        columns[each.name, each.rate].values[first : first + len(each.values)] = each.values
    start = None if start is None else start.astype("M8[us]")
    return Table(list(columns.values()), start=start, timezone=UTC, all_signals=True)


def read_miniseed(source: Source, request: Request) -> Table:
    """Versions 2 and 3."""
    pymseed = require("pymseed", "seismic", "A miniSEED file")
    channels = pymseed.MS3TraceList.from_file(str(source.file()), unpack_data=True)
    return trace_table(
        [
            Trace(
                ".".join(pymseed.sourceid2nslc(channel.sourceid)),
                np.datetime64(piece.starttime, "ns"),
                piece.samprate,
                np.array(piece.np_datasamples),
            )
            for channel in channels
            for piece in channel
        ]
    )


def read_sac(source: Source, request: Request) -> Table:
    """Reads a header of 70 floats, 40 integers and some words, and then float32 samples."""
    head, order = source.head, "<" if source.head[304] else ">"
    floats, integers = struct.unpack_from(f"{order}70f", head), struct.unpack_from(f"{order}40i", head, 280)
    (year, day, hour, minute, second, millisecond), count = integers[:6], integers[9]
    if integers[15] != 1 or not integers[35] or not floats[0] > 0:
        raise ReadError("is a SAC file of a spectrum, or of unevenly spaced samples: export an even time series.")
    if source.file().stat().st_size < SAC_HEADER + 4 * count:
        raise ReadError(CUT_SHORT)
    start = None
    if year != SAC_UNSET:
        seconds = (((day - 1) * 24 + hour) * 60 + minute) * 60 + second + millisecond / 1000 + floats[5]
        start = np.datetime64(f"{year:04}", "us") + np.timedelta64(round(seconds * 1e6), "us")
    words = [head[at : at + 8].decode("latin-1").strip(" \0") for at in (608, 440, 464, 600)]
    name = ".".join("" if word == str(SAC_UNSET) else word for word in words).strip(".")
    values = np.fromfile(source.file(), f"{order}f4", count, offset=SAC_HEADER)
    return trace_table([Trace(name, start, float(f"{1 / floats[0]:.7g}"), values)])
