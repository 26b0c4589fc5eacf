"""The experiments of the MOMENTI paper, beside its own figures."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.signal import lfilter

from momenti_gpu import Result
from momenti_gpu.problem.arrays import Array

from .cases import background, load_cases, plant
from .measure import Rows, Settings, apart, with_peak

RECORDED = {"potentials": 0.51, "evaporator": 0.55, "weather": 33.0}  # The paper's seconds for the top motif.
# Each has its rows, D, window, d and contrast, and the paper's seconds.
STAND_INS = {
    "song": (14_859, 32, 500, 4, 3.24, 8.1),
    "whale": (450_001, 32, 300, 6, 1.22, 2.2 * 3600),
    "earthquake": (6_440_998, 32, 100, 4, 1.65, 3.6 * 3600),
    "loads": (6_960_008, 10, 1000, 5, 1.91, 2.8 * 3600),
    "motion": (25_132_289, 6, 200, 3, 5.31, 15.6 * 3600),
}
MEMORY = 20  # A stand-in forgets its past in a window over this. In walks, chance alone gives a contrast above 1.22.
SURVEY_SECONDS = 1.5e-7  # For each value, a search has drawn its sample of pairs by then.


def _noise_for(settings: Settings, values: Array, window: int, n_dims: int, contrast: float) -> float:
    """Gives the noise that a copy needs for this contrast, from the sample of a search that is stopped early."""
    for seconds in (1 + SURVEY_SECONDS * values.size) * 2.0 ** np.arange(4):
        for motif in settings.find(values, window, n_dims=n_dims, time_limit=seconds).motifs:
            if motif.contrast:
                correlation = 1 - (motif.contrast * max(motif.dim_distances) / contrast) ** 2 / (2 * window)
                return float(np.sqrt(1 / correlation**2 - 1))
    raise RuntimeError("The search drew no sample in time.")


def _row(result: Result, seconds: float | str) -> dict[str, Any]:
    contrast = result.motifs[0].contrast if result.complete else None
    return {"contrast": contrast or "", "engine": result.stats.method, "seconds": seconds}


def _timed(settings: Settings, values: Array, window: int, n_dims: int) -> dict[str, Any]:
    """One that outlasts the patience is stopped."""
    result = settings.find(values, window, n_dims=n_dims, time_limit=settings.patience)
    return _row(result, result.stats.seconds if result.complete else f"over {settings.patience:,.0f}")


def _stand_in(settings: Settings, name: str) -> dict[str, Any]:
    rows, dims, window, n_dims, contrast, _ = STAND_INS[name]
    values, random = np.empty((rows, dims), np.float32), np.random.default_rng(0)
    for column in values.T:
        column[:] = lfilter([1], [1, -np.exp(-MEMORY / window)], random.standard_normal(rows))
    plant(values, window, list(range(n_dims)), _noise_for(settings, values, window, n_dims, contrast))
    return {"series": f"{name} (stand-in)", "rows": rows, "D": dims} | _timed(settings, values, window, n_dims)


def paper(settings: Settings) -> Rows:
    """The top motif of each of its series, or of a stand-in with the same size, window, d and contrast."""
    rows, known = [], load_cases()
    for name in settings.cases or [*RECORDED, *list(STAND_INS)[: 1 if settings.quick else None]]:
        if name in STAND_INS:
            row, theirs = _stand_in(settings, name), STAND_INS[name][-1]
        elif name in RECORDED and (case := known.get(name)):
            result = settings.find(values := case.load(), case.window, **case.options | {"k": 1})
            row = {"series": name, "rows": len(values), "D": values.shape[1]} | _row(result, result.stats.seconds)
            theirs = RECORDED[name]
        else:
            continue
        ratio = "" if isinstance(row["seconds"], str) else round(theirs / row["seconds"])
        rows.append(row | {"the paper's seconds": float(theirs), "ratio": ratio})
    return rows


def paper_growth(settings: Settings) -> Rows:
    """Walks of 5 dimensions with a sine of 300 rows twice in 2, at a contrast of 1.1, within the patience."""
    rows: Rows = []
    for size in (10_000, 30_000, 100_000, 300_000, 10**6, 3 * 10**6, 10**7, 3 * 10**7)[: 3 if settings.quick else None]:
        values = background("walks", size, 5)
        noise, first = _noise_for(settings, values, 300, 2, 1.1), size // 7
        values[first : first + 300, :2] = values[first, :2] + 10 * np.sin(np.linspace(0, 4 * np.pi, 300))[:, None]
        plant(values, 300, [0, 1], noise)
        rows.append({"rows": size} | _timed(settings, values, 300, 2))
        if isinstance(rows[-1]["seconds"], str):
            break
        if len(rows) > 1:
            rows[-1]["exponent"] = float(
                np.log(rows[-1]["seconds"] / rows[-2]["seconds"]) / np.log(size / rows[-2]["rows"])
            )
            if rows[-1]["seconds"] * 3 ** rows[-1]["exponent"] > 2 * settings.patience:  # The next has no chance.
                break
    return rows


def _clear_motif(settings: Settings, rows: int) -> dict[str, Any]:
    values = background("walks", rows, 5)
    starts = plant(values, 200, [0, 1, 2], 0.02)
    settings.warm()
    search: Callable[[], Result] = partial(settings.find, values, 200, n_dims=3)
    result, peak = with_peak(search)
    is_found = bool(np.abs(np.subtract(result.motifs[0].starts, starts)).max() < 20)
    gigabytes = (peak + values.nbytes) / 1e9
    return {
        "rows": rows,
        "engine": result.stats.method,
        "seconds": result.stats.seconds,
        "GB": gigabytes,
        "found": is_found,
    }


def longest(settings: Settings) -> Rows:
    """Walks of 5 dimensions with a clear motif in 3. The memory includes the series."""
    return [apart(_clear_motif, settings, rows) for rows in ((10**6,) if settings.quick else (25 * 10**6, 10**8))]
