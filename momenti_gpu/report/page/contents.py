"""What a page's script is given: JSON about the findings, and float32 arrays, deflated together. data.js reads it."""

import json
import struct
import zlib
from pathlib import PurePath
from typing import Any

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.series import Recordings, Series
from momenti_gpu.report.parts import Finding, Presentable
from momenti_gpu.report.rows import to_csv
from momenti_gpu.system.terminal import printable, time_text

from .reducing import detailed_spans, envelope, read, series_envelope

MOST_BYTES = 5_800_000  # With Base64 and the scripts, this keeps a page under 10 MB.
MOST_VALUES = 4_000_000  # So many are kept in full detail, or fewer if they do not compress.
ENVELOPE_VALUES = 400_000
MOST_BUCKETS = 32_768
MOST_LANES = 128
MOST_PLACES = 60_000
MOST_CELLS = 300_000
SHAPE_POINTS, SHAPE_DIMS = 1500, 12
MOST_KNOTS = 20_000


class _Arrays:
    """Collects them, and gives each a [first, length] for the JSON."""

    def __init__(self) -> None:
        self.pieces: list[Array] = [np.empty(0, "<f4")]
        self.size = 0

    def add(self, values: Array) -> list[int]:
        """Appends an array, flattened."""
        self.pieces.append(np.ravel(values).astype("<f4"))
        self.size += values.size
        return [self.size - values.size, values.size]

    def deflated(self, about: dict[str, Any]) -> bytes:
        """Deflates the JSON's length, the JSON, and each of the floats' four bytes together, which packs better."""
        text = json.dumps(about, allow_nan=False, separators=(",", ":")).encode()
        planes = np.concatenate(self.pieces).view(np.uint8).reshape(-1, 4).T
        return zlib.compress(struct.pack("<I", len(text)) + text + planes.tobytes(), 3)


def _clock(part: Series, most: int) -> dict[str, Any] | None:
    """Picks rows between which times are even, where the step changes most, and gives their times in seconds."""
    if part.times is None or not len(part):
        return None
    seconds, kind = part.times, part.times.dtype.kind
    if kind in "Mm":
        seconds = (seconds - np.zeros((), f"{kind}8[s]")) / np.timedelta64(1, "s")
    bends = np.nan_to_num(np.abs(np.diff(seconds, 2)))
    sharpest = np.flatnonzero(bends > 0.3 * (part.step or np.inf))
    sharpest = sharpest[np.argsort(-bends[sharpest])[:most]] + 1
    rows = np.union1d(sharpest, np.linspace(0, len(part) - 1, max(2, most // 8)).astype(int))
    if not len(rows := rows[np.isfinite(seconds[rows])]):
        return None
    moments: list[Any] = [part.time_at(row) for row in rows] if part.timezone else []
    shifts = [moment.utcoffset().total_seconds() for moment in moments]
    return {"rows": rows.tolist(), "seconds": seconds[rows].tolist(), "shifts": shifts, "isDate": kind == "M"}


def _finding(finding: Finding, recordings: Recordings, dims: list[int], most: int, arrays: _Arrays) -> dict[str, Any]:
    """Describes a finding with its closest so many places, in the order of time."""
    closest = finding.places[:most]
    order = sorted(range(len(closest)), key=lambda index: closest[index][:2])
    places = [closest[index] for index in order]
    times = [recordings.parts[place.recording].time_at(place.start) for place in places]
    shown = [column for column, dim in enumerate(finding.dims) if dim in dims]
    legend, stride = finding.reference or next(iter(finding.lines)), -(-finding.window // SHAPE_POINTS)
    shape = finding.lines[legend][::stride, shown[:SHAPE_DIMS]].T
    origins = np.nan_to_num(shape[:, :1])
    scales = np.nan_to_num(np.abs(shape - origins)).max(axis=1, keepdims=True, initial=1e-300)
    return {
        "name": finding.name, "window": finding.window, "lanes": [dims.index(finding.dims[column]) for column in shown],
        "first": order.index(0) if order else 0, "count": len(finding.places), "measuredFrom": finding.measured_from,
        "recordings": [place.recording for place in places], "starts": [place.start for place in places],
        "lengths": [place.end - place.start for place in places],
        "distances": [float(f"{place.distance:.8g}") for place in places], "times": [*map(time_text, times)],
        "captions": [place.caption for place in places] if any(place.caption for place in places) else None,
        "shape": {
            "legend": legend, "stride": stride, "hasUnits": finding.has_units, "origins": origins.ravel().tolist(),
            "scales": scales.ravel().tolist(), "values": arrays.add((shape - origins) / scales),
        },
    }  # fmt: skip


def _lane_name(recordings: Recordings, dim: int) -> str:
    """Names a signal, with its unit unless the name has that already."""
    name, unit = (
        recordings.names[dim] if recordings.names else f"signal {dim}",
        (recordings.units or [""] * (dim + 1))[dim],
    )
    return printable(name if not unit or name[:-1].endswith(unit) else f"{name} ({unit})")


def _table(result: Presentable, findings: list[Finding]) -> str | None:
    """Gives the text to download, unless that would take the room of the signals."""
    columns = result._download(findings)
    return to_csv(columns) if 0 < sum(map(len, columns.values())) <= MOST_CELLS else None


def pack(result: Presentable, recordings: Recordings, findings: list[Finding]) -> bytes:
    """Packs the page's data, with as much detail as fits."""
    offsets, curves = np.cumsum([0, *map(len, recordings.parts)]), result._curves()
    spanned = [dim for finding in findings for dim in finding.dims]
    dims = sorted([*dict.fromkeys([*spanned, *range(recordings.dims)])][:MOST_LANES])
    bucket = max(1, -(-int(offsets[-1]) // min(MOST_BUCKETS, ENVELOPE_VALUES // (2 * (len(dims) + len(curves))))))
    outline = series_envelope(recordings, offsets, dims, bucket)
    # Values are kept about their middle and scaled by a power of two, so that float32 holds their digits.
    origins = np.array([np.sort(own)[max(0, np.isfinite(own).sum() - 1) // 2] for own in outline[0]])
    origins[np.isnan(origins)] = 0
    reach = np.nan_to_num(np.abs(outline - origins[:, None])).max(axis=(0, 2))
    origins *= np.abs(origins) > 16 * reach
    scales = np.where((reach > 1e30) | (reach < 1e-20), 2.0 ** np.frexp(reach)[1], 1.0)
    about = {
        "offsets": offsets.tolist(), "bucketRows": bucket, "dims": recordings.dims, "noun": result._text().noun,
        "normalize": result.arguments["normalize"], "table": _table(result, findings), "step": recordings.parts[0].step,
        "sources": [printable(PurePath(part.source or "").name) for part in recordings.parts],
        "clocks": [_clock(part, MOST_KNOTS // len(recordings.parts)) for part in recordings.parts],
    }  # fmt: skip
    room = MOST_VALUES
    while True:
        arrays = _Arrays()
        lanes: list[dict[str, Any]] = [
            {
                "name": _lane_name(recordings, dim),
                "origin": origins[lane], "scale": scales[lane], "spans": [],
                "envelope": arrays.add((outline[:, lane] - origins[lane]) / scales[lane]),
            }
            for lane, dim in enumerate(dims)
        ]  # fmt: skip
        spans = detailed_spans(findings, offsets, dims, room * len(dims) // (len(dims) + len(curves)))
        for lane, first, end in spans:
            values = (read(recordings, offsets, first, end, [dims[lane]]) - origins[lane]) / scales[lane]
            lanes[lane]["spans"].append([first, *arrays.add(values)])
        for name, curve in curves.items():  # They have the detail of the first lane.
            known = np.where(np.isfinite(curve), curve, np.nan)
            own = [[first, *arrays.add(known[first:end])] for lane, first, end in spans if lane == 0]
            lanes.append({"name": name, "origin": 0, "scale": 1, "spans": own, "isCurve": True})
            lanes[-1]["envelope"] = arrays.add(envelope(known, bucket))
        most = MOST_PLACES // max(1, len(findings))
        packed = arrays.deflated(
            about | {"lanes": lanes, "findings": [_finding(each, recordings, dims, most, arrays) for each in findings]}
        )
        if len(packed) <= MOST_BYTES or not room:
            return packed
        room = int(min(room, arrays.size) * 0.8 * MOST_BYTES / len(packed))
