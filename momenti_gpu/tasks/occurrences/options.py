"""The arguments of `find_occurrences`. It imports nothing heavy."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from momenti_gpu.problem.options import Running


@dataclass(frozen=True)
class OccurrenceArguments(Running):
    """As the caller gave them. Where an option of `Matching` is None, the pattern's own holds, or the default."""

    series: Any
    pattern: Any
    radius: float | None = None
    _: KW_ONLY
    dims: Sequence[int | str] | None = None
    exclusion: int | None = None
    min_std: float | Sequence[float] | Mapping[Any, float] | None = None
    min_changes: int | None = None
    normalize: bool | None = None
