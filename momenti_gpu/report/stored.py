"""A whole result as strict JSON, and back. docs/formats.md describes it."""

import json
import os
import re
from dataclasses import asdict, fields
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..analysis.occurrences import Occurrence, Occurrences
from ..result import DimensionStep, Motif, Result, Stats
from ..series import Time

FORMAT = "momenti-result"
VERSION = 1


def time_to_json(time: Time | None) -> str | float | None:
    """A moment or a duration in ISO 8601, or plain seconds."""
    if isinstance(time, timedelta | np.timedelta64):
        nanoseconds = int(np.timedelta64(time).astype("m8[ns]").astype(np.int64))
        whole, rest = divmod(abs(nanoseconds), 10**9)
        return f"{'-' * (nanoseconds < 0)}PT{whole}.{rest:09d}".rstrip("0").rstrip(".") + "S"
    return time.isoformat() if isinstance(time, datetime) else str(time) if isinstance(time, np.datetime64) else time


def _time_from_json(stored: str | float | None) -> Time | None:
    if not isinstance(stored, str):
        return stored
    if duration := re.fullmatch(r"(-?)PT(\d+)\.?(\d*)S", stored):
        nanoseconds = int(duration[1] + duration[2] + duration[3].ljust(9, "0"))
        return np.timedelta64(nanoseconds, "ns") if nanoseconds % 1000 else timedelta(microseconds=nanoseconds // 1000)
    return np.datetime64(stored) if re.search(r"\.\d{7}", stored) else datetime.fromisoformat(stored)


def occurrences_to_json(found: Occurrences) -> dict[str, Any]:
    items = [vars(item) | {"time": time_to_json(item.time)} for item in found]
    radius = found.radius if np.isfinite(found.radius) else None
    return {"radius": radius, "window": found.window, "dims": found.dims, "occurrences": items}


def to_json(result: Result) -> str:
    motifs = [
        {field.name: getattr(motif, field.name) for field in fields(Motif) if field.name != "arguments"}
        | {"times": motif.times and [time_to_json(time) for time in motif.times]}
        | (occurrences_to_json(result.occurrences[index]) if result.occurrences is not None else {})
        for index, motif in enumerate(result.motifs)
    ]
    stored = {
        "format": FORMAT,
        "format_version": VERSION,
        "written_by": __version__,
        "motifs": motifs,
        "stats": asdict(result.stats),
        "warnings": result.warnings,
        "complete": result.complete,
        "suggested_n_dims": result.suggested_n_dims,
        "n_dims_curve": [step._asdict() for step in result.n_dims_curve],
        "arguments": result.arguments,
        "searched": result.searched,
    }
    return json.dumps(stored, allow_nan=False, indent=1) + "\n"


def load_result(path: str | os.PathLike[str]) -> Result:
    """Opens what `Result.save`, `-o FILE.json` or `--json` wrote."""
    try:
        stored = json.loads(Path(path).read_bytes())
        if stored["format"] != FORMAT:
            raise ValueError(stored["format"])
        if stored["format_version"] <= VERSION:
            return _result(stored)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise ValueError(
            f"{path} is damaged, or is not a saved result: give a .json file that momenti wrote."
        ) from None
    raise ValueError(f"{path} has the newer format version {stored['format_version']}: upgrade momenti-gpu.")


def _result(stored: dict[str, Any]) -> Result:
    motifs, occurrences = [], []
    for entry in stored["motifs"]:
        values: dict[str, Any] = {
            name: tuple(value) if isinstance(value, list) else value for name, value in entry.items()
        }
        if "occurrences" in values:
            items = (Occurrence(**item | {"time": _time_from_json(item["time"])}) for item in values.pop("occurrences"))
            radius = values.pop("radius")
            occurrences.append(
                Occurrences(tuple(items), np.inf if radius is None else radius, values["window"], values["dims"])
            )
        values["times"] = values["times"] and tuple(map(_time_from_json, values["times"]))
        motifs.append(Motif(**values, arguments=stored["arguments"]))
    return Result(
        motifs, Stats(**stored["stats"]), stored["warnings"], stored["complete"], stored["suggested_n_dims"],
        [DimensionStep(**step) for step in stored["n_dims_curve"]], stored["arguments"], stored["searched"],
        occurrences or None,
    )  # fmt: skip
