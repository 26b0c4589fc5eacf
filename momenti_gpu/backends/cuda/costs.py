"""What the planner takes each kind of work to cost on a GPU."""

import json
import math
import os
from pathlib import Path

from momenti_gpu.backends.protocol import UnitCosts

SETTING = "MOMENTI_GPU_COSTS"
# From the counted instructions and memory traffic of each stage, at 500 GB/s. None has been measured on a GPU.
ESTIMATES = UnitCosts(
    hash=0.02,
    key=0.35,
    gather=0.0,
    collision=0.08,
    compare=0.004,
    candidate=1.0,
    value=0.003,
    cell=0.0012,
    precise_cell=0.03,
    block=0.001,
    mean=0.00003,
    core=0.022,
    run=2.0,
    unit=4e5,
)


def unit_costs() -> UnitCosts:
    """Reads the benchmark's report, if the setting names one. A file, unlike a clock, gives one seed one answer."""
    if not (path := os.environ.get(SETTING)):
        return ESTIMATES
    try:
        measured = json.loads(Path(path).read_text())["unit_costs"]
        costs = {name: float(measured[name]) for name in UnitCosts._fields if name in measured}
        if not all(0 <= cost < math.inf and (cost or name == "gather") for name, cost in costs.items()):
            raise ValueError("a cost is not a positive number")
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise ValueError(
            f"{SETTING} names {path}, which holds no unit costs ({error}): unset it, or name the gpu-report.json "
            "that `python -m bench.first_gpu FOLDER` writes."
        ) from None
    return ESTIMATES._replace(**costs)
