"""The arguments of `find_patterns`. It imports nothing heavy."""

from dataclasses import dataclass
from typing import Any

from momenti_gpu.problem.options import Searching


@dataclass(frozen=True)
class PatternArguments(Searching):
    """As the caller gave them."""

    series: Any
    window: Any = None
    k: int = 5
    size: int | None = None
    n_dims: int | tuple[int, int] | str | None = None
    min_recordings: int = 1
    stretch: float | None = None
