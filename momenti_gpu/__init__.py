"""Finds what repeats in multidimensional time series, in whichever d of the D signals it does."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .system.version import __version__ as __version__

if TYPE_CHECKING:
    from .api.anomalies import find_anomalies
    from .api.discords import find_discords
    from .api.events import find_events
    from .api.motifs import find_motifs, iter_motifs
    from .api.occurrences import find_occurrences
    from .api.patterns import find_patterns, suggest_windows
    from .api.profile import matrix_profile
    from .api.stored import load_result
    from .engine.driver import SearchInterrupted
    from .io import read_series
    from .problem.series import Series
    from .report.stats import Stats
    from .system.advice import MomentiWarning
    from .tasks.anomalies.result import Anomalies, Anomaly
    from .tasks.discords.result import Discord, Discords
    from .tasks.events.result import Event, Events
    from .tasks.occurrences.result import Occurrence, Occurrences
    from .tasks.pairs.motif import Motif
    from .tasks.pairs.result import Result
    from .tasks.pairs.tuning import Tuning
    from .tasks.patterns.result import Pattern, Patterns
    from .tasks.patterns.suggest import WindowSuggestion
    from .tasks.profile.result import MatrixProfile
    from .tasks.streams.profile import ProfileStep, RunningMotif, RunningProfile
    from .tasks.streams.watch import Watch

__all__ = [
    "Anomalies",
    "Anomaly",
    "Discord",
    "Discords",
    "Event",
    "Events",
    "MatrixProfile",
    "MomentiWarning",
    "Motif",
    "Occurrence",
    "Occurrences",
    "Pattern",
    "Patterns",
    "ProfileStep",
    "Result",
    "RunningMotif",
    "RunningProfile",
    "SearchInterrupted",
    "Series",
    "Stats",
    "Tuning",
    "Watch",
    "WindowSuggestion",
    "find_anomalies",
    "find_discords",
    "find_events",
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
    "api.anomalies": ("find_anomalies",),
    "tasks.anomalies.result": ("Anomalies", "Anomaly"),
    "api.discords": ("find_discords",),
    "api.events": ("find_events",),
    "tasks.events.result": ("Event", "Events"),
    "api.motifs": ("find_motifs", "iter_motifs"),
    "api.occurrences": ("find_occurrences",),
    "api.patterns": ("find_patterns", "suggest_windows"),
    "api.profile": ("matrix_profile",),
    "api.stored": ("load_result",),
    "engine.driver": ("SearchInterrupted",),
    "report.stats": ("Stats",),
    "io": ("read_series",),
    "problem.series": ("Series",),
    "system.advice": ("MomentiWarning",),
    "tasks.discords.result": ("Discord", "Discords"),
    "tasks.occurrences.result": ("Occurrence", "Occurrences"),
    "tasks.pairs.tuning": ("Tuning",),
    "tasks.pairs.motif": ("Motif",),
    "tasks.pairs.result": ("Result",),
    "tasks.patterns.result": ("Pattern", "Patterns"),
    "tasks.patterns.suggest": ("WindowSuggestion",),
    "tasks.profile.result": ("MatrixProfile",),
    "tasks.streams.profile": ("ProfileStep", "RunningMotif", "RunningProfile"),
    "tasks.streams.watch": ("Watch",),
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = next(module for module, names in _HOMES.items() if name in names)
    return getattr(import_module(f".{home}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
