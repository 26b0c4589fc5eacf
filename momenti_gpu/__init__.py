"""Motifs in multidimensional time series: the k closest pairs of windows, in any d of D signals."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from .analysis.occurrences import Occurrence, Occurrences, find_occurrences
    from .analysis.windows import WindowSuggestion, suggest_windows
    from .api import SearchInterrupted, find_motifs, iter_motifs
    from .io import read_series
    from .job import Tuning
    from .report.stored import load_result
    from .result import Motif, Result, Stats
    from .series import Series

__all__ = [
    "Motif",
    "Occurrence",
    "Occurrences",
    "Result",
    "SearchInterrupted",
    "Series",
    "Stats",
    "Tuning",
    "WindowSuggestion",
    "find_motifs",
    "find_occurrences",
    "iter_motifs",
    "load_result",
    "read_series",
    "suggest_windows",
]

# Names load on first use, so that `momenti --help` pays for none of them.
_HOMES = {
    "analysis.occurrences": ("Occurrence", "Occurrences", "find_occurrences"),
    "analysis.windows": ("WindowSuggestion", "suggest_windows"),
    "api": ("SearchInterrupted", "find_motifs", "iter_motifs"),
    "io": ("read_series",),
    "job": ("Tuning",),
    "report.stored": ("load_result",),
    "result": ("Motif", "Result", "Stats"),
    "series": ("Series",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
