"""Opens stored patterns."""

from typing import Any

import numpy as np

from momenti_gpu.engine.task import Stats
from momenti_gpu.tasks.occurrences.result import occurrences_from_json

from .result import Pattern, Patterns


def patterns_from_json(stored: dict[str, Any]) -> Patterns:
    """The inverse of `PatternPresenter.stored`."""
    patterns = [
        Pattern(
            **{name: entry[name] for name in ("window", "extent", "significant", "correlation", "duration", "rank")},
            dims=tuple(entry["dims"]),
            dim_names=entry["dim_names"] and tuple(entry["dim_names"]),
            occurrences=occurrences_from_json(entry),
            shape=np.array(entry["shape"], np.float64).reshape(entry["window"], len(entry["dims"])),
            arguments=stored["arguments"],
        )
        for entry in stored["patterns"]
    ]
    rest = (stored[name] for name in ("warnings", "complete", "arguments", "searched"))
    return Patterns(patterns, Stats(**stored["stats"]), *rest)
