"""Finds what repeats in multidimensional time series, in whichever d of the D signals it does."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from .api import (
        find_discords,
        find_motifs,
        find_occurrences,
        find_patterns,
        iter_motifs,
        load_result,
        matrix_profile,
    )
    from .engine.driver import SearchInterrupted
    from .engine.task import Stats
    from .io import read_series
    from .problem.series import Series
    from .system.advice import MomentiWarning
    from .tasks.discords.result import Discord, Discords
    from .tasks.occurrences.result import Occurrence, Occurrences
    from .tasks.pairs.options import Tuning
    from .tasks.pairs.result import Motif, Result
    from .tasks.patterns.result import Pattern, Patterns
    from .tasks.patterns.suggest import WindowSuggestion, suggest_windows
    from .tasks.profile.result import MatrixProfile

__all__ = [
    "Discord",
    "Discords",
    "MatrixProfile",
    "MomentiWarning",
    "Motif",
    "Occurrence",
    "Occurrences",
    "Pattern",
    "Patterns",
    "Result",
    "SearchInterrupted",
    "Series",
    "Stats",
    "Tuning",
    "WindowSuggestion",
    "find_discords",
    "find_motifs",
    "find_occurrences",
    "find_patterns",
    "iter_motifs",
    "load_result",
    "matrix_profile",
    "read_series",
    "suggest_windows",
]

# Names load on first use, so that `momenti --help` pays for none of them.
_HOMES = {
    "api": (
        "find_discords",
        "find_motifs",
        "find_occurrences",
        "find_patterns",
        "iter_motifs",
        "load_result",
        "matrix_profile",
    ),
    "engine.driver": ("SearchInterrupted",),
    "engine.task": ("Stats",),
    "io": ("read_series",),
    "problem.series": ("Series",),
    "system.advice": ("MomentiWarning",),
    "tasks.discords.result": ("Discord", "Discords"),
    "tasks.occurrences.result": ("Occurrence", "Occurrences"),
    "tasks.pairs.options": ("Tuning",),
    "tasks.pairs.result": ("Motif", "Result"),
    "tasks.patterns.result": ("Pattern", "Patterns"),
    "tasks.patterns.suggest": ("WindowSuggestion", "suggest_windows"),
    "tasks.profile.result": ("MatrixProfile",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
