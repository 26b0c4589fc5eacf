"""The arguments of `matrix_profile`. It imports nothing heavy."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from momenti_gpu.problem.options import Searching


@dataclass(frozen=True)
class ProfileArguments(Searching):
    """As the caller gave them."""

    series: Any
    window: int | timedelta | str
    n_dims: int | tuple[int, int] | str | None = None
    across: bool = False
