"""The arguments of `find_discords`. It imports nothing heavy."""

from dataclasses import KW_ONLY, dataclass
from datetime import timedelta
from typing import Any

from momenti_gpu.problem.options import Matching, Running, Searching


@dataclass(frozen=True)
class DiscordArguments(Running):
    """As the caller gave them."""

    series: Any
    window: int | timedelta | str
    k: int = 1
    n_dims: int = 1
    _: KW_ONLY
    exclusion: int | None = Matching.exclusion
    normalize: bool = Matching.normalize
    across: bool = False
    seed: int = Searching.seed
