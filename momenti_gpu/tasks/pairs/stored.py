"""Opens a stored result."""

from typing import Any

from momenti_gpu.engine.task import Stats
from momenti_gpu.report.stored import time_from_json
from momenti_gpu.tasks.occurrences.result import occurrences_from_json

from .result import DimensionStep, Motif, Result


def result_from_json(stored: dict[str, Any]) -> Result:
    """The inverse of `MotifPresenter.stored`."""
    motifs, occurrences = [], []
    for entry in stored["motifs"]:
        values: dict[str, Any] = {
            name: tuple(value) if isinstance(value, list) else value for name, value in entry.items()
        }
        if "occurrences" in values:
            occurrences.append(occurrences_from_json(entry))
            del values["occurrences"], values["radius"]
        values["times"] = values["times"] and tuple(map(time_from_json, values["times"]))
        motifs.append(Motif(**values, arguments=stored["arguments"]))
    return Result(
        motifs, Stats(**stored["stats"]), stored["warnings"], stored["complete"], stored["suggested_n_dims"],
        [DimensionStep(**step) for step in stored["n_dims_curve"]], stored["arguments"], stored["searched"],
        occurrences or None,
    )  # fmt: skip
