"""The pieces of a stored result: its heading, its times and its file. docs/formats.md describes them."""

import json
import os
import re
import zipfile
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from momenti_gpu.problem.series import Time
from momenti_gpu.system.version import __version__


def time_to_json(time: Time | None) -> str | float | None:
    """Returns a moment or a duration in ISO 8601, or plain seconds."""
    if isinstance(time, timedelta | np.timedelta64):
        # In NumPy, nanoseconds overflow after 292 years.
        if isinstance(time, timedelta):
            nanoseconds = time // timedelta(microseconds=1) * 1000
        else:
            nanoseconds = int(time.astype("m8[ns]").astype(np.int64))
        whole, rest = divmod(abs(nanoseconds), 10**9)
        return f"{'-' * (nanoseconds < 0)}PT{whole}.{rest:09d}".rstrip("0").rstrip(".") + "S"
    return time.isoformat() if isinstance(time, datetime) else str(time) if isinstance(time, np.datetime64) else time


def time_from_json(stored: str | float | None) -> Time | None:
    """Undoes `time_to_json`."""
    if not isinstance(stored, str):
        return stored
    if duration := re.fullmatch(r"(-?)PT(\d+)\.?(\d*)S", stored):
        nanoseconds = int(duration[1] + duration[2] + duration[3].ljust(9, "0"))
        return np.timedelta64(nanoseconds, "ns") if nanoseconds % 1000 else timedelta(microseconds=nanoseconds // 1000)
    return np.datetime64(stored) if re.search(r"\.\d{7}", stored) else datetime.fromisoformat(stored)


def record_to_json(record: Any) -> dict[str, Any]:
    """Gives the fields of one finding. Its `arguments` are its result's, which stores them once."""
    fields = {name: value for name, value in vars(record).items() if name != "arguments"}
    return fields | {name: time_to_json(value) for name, value in fields.items() if name.endswith("time")}


def record_from_json(stored: dict[str, Any]) -> dict[str, Any]:
    """Undoes `record_to_json`. Lists become tuples."""
    fields = {name: tuple(value) if isinstance(value, list) else value for name, value in stored.items()}
    return fields | {name: time_from_json(value) for name, value in stored.items() if name.endswith("time")}


class Format(NamedTuple):
    """One kind of stored result."""

    name: str
    version: int

    def heading(self) -> dict[str, Any]:
        """Returns the keys that its files begin with."""
        return {"format": self.name, "format_version": self.version, "written_by": __version__}


def json_text(stored: dict[str, Any]) -> str:
    """Writes JSON with no NaN or infinity, which it does not have."""
    return json.dumps(stored, allow_nan=False, indent=1) + "\n"


def read_stored(path: str | os.PathLike[str]) -> Any:
    """Reads the fields of a stored result. The file's content, and not its name, says whether it is JSON or .npz."""
    with open(path, "rb") as file:
        if file.peek(2)[:2] != b"PK":
            return json.load(file)
        with zipfile.ZipFile(file) as archive:  # NumPy checks a sum only if a damaged header lets it read to the end.
            if archive.testzip():
                raise ValueError("a checksum is wrong")
        file.seek(0)
        with np.load(file, allow_pickle=False) as arrays:
            return dict(arrays) | json.loads(arrays["about"].item())
