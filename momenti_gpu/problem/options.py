"""The arguments that several questions share, with their defaults.

Values are as the caller gave them: `checks.py` validates them. This imports nothing heavy, as the command reads it.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Running:
    """How a question runs. None of these changes what is asked."""

    backend: str = "auto"
    threads: int | None = None
    memory_limit: int | str | None = None
    time_limit: float | None = None
    progress: bool | None = None
    checkpoint: str | os.PathLike[str] | None = None
    client: Any = None


@dataclass(frozen=True, kw_only=True)
class Matching:
    """Which windows are usable, and how two of them are compared."""

    exclusion: int | None = None
    min_std: float | Sequence[float] | Mapping[Any, float] = 0.0
    min_changes: int = 1
    normalize: bool = True


@dataclass(frozen=True, kw_only=True)
class Searching(Matching, Running):
    """What every search takes that chooses among the dimensions."""

    include: Sequence[int | str] = ()
    seed: int = 0
