"""Results as strict JSON, and back. docs/formats.md describes it."""

import json
import os
import re
from collections.abc import Callable, Mapping
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from momenti_gpu import __version__
from momenti_gpu.problem.series import Time


def time_to_json(time: Time | None) -> str | float | None:
    """A moment or a duration in ISO 8601, or plain seconds."""
    if isinstance(time, timedelta | np.timedelta64):
        nanoseconds = int(np.timedelta64(time).astype("m8[ns]").astype(np.int64))
        whole, rest = divmod(abs(nanoseconds), 10**9)
        return f"{'-' * (nanoseconds < 0)}PT{whole}.{rest:09d}".rstrip("0").rstrip(".") + "S"
    return time.isoformat() if isinstance(time, datetime) else str(time) if isinstance(time, np.datetime64) else time


def time_from_json(stored: str | float | None) -> Time | None:
    """The inverse of `time_to_json`."""
    if not isinstance(stored, str):
        return stored
    if duration := re.fullmatch(r"(-?)PT(\d+)\.?(\d*)S", stored):
        nanoseconds = int(duration[1] + duration[2] + duration[3].ljust(9, "0"))
        return np.timedelta64(nanoseconds, "ns") if nanoseconds % 1000 else timedelta(microseconds=nanoseconds // 1000)
    return np.datetime64(stored) if re.search(r"\.\d{7}", stored) else datetime.fromisoformat(stored)


class Format(NamedTuple):
    """One kind of stored result."""

    name: str
    version: int

    def heading(self) -> dict[str, Any]:
        """The keys that its files begin with."""
        return {"format": self.name, "format_version": self.version, "written_by": __version__}


def json_text(stored: dict[str, Any]) -> str:
    """With no NaN or infinity, which JSON does not have."""
    return json.dumps(stored, allow_nan=False, indent=1) + "\n"


def load_json(path: str | os.PathLike[str], readers: Mapping[Format, Callable[[dict[str, Any]], Any]]) -> Any:
    """What the reader of the file's format makes of it."""
    return read_stored(path, lambda: json.loads(Path(path).read_bytes()), readers)


def read_stored(
    path: str | os.PathLike[str], load: Callable[[], Any], readers: Mapping[Format, Callable[[dict[str, Any]], Any]]
) -> Any:
    """The same, for whatever `load` reads from the file."""
    try:
        stored = load()
        [known] = [known for known in readers if known.name == stored["format"]]
        if stored["format_version"] <= known.version:
            return readers[known](stored)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise ValueError(
            f"{path} is damaged, or is not a saved result: give a .json or .npz file that momenti wrote."
        ) from None
    raise ValueError(f"{path} has the newer format version {stored['format_version']}: upgrade momenti-gpu.")
