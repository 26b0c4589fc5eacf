"""The paper's experiments, and series that defeat hashing."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from momenti_gpu import Tuning
from momenti_gpu.problem.arrays import Array

from .cases import background, plant
from .measure import Rows, Settings, apart, timed, with_peak

WINDOW = 200
NOISE = {"easy": 0.02, "middling": 0.07, "hard": 0.14}


def _planted(rows: int, dims: int, noise: float) -> Array:
    values = background("walks", rows, dims)
    plant(values, WINDOW, [0, 1, 2], noise)
    return values


MEMORY_JOBS: dict[str, tuple[Callable[[], Array], int, dict[str, Any]]] = {
    "hashing, 1,000,000 × 6": (lambda: _planted(10**6, 6, NOISE["hard"]), WINDOW, {"n_dims": 3, "method": "lsh"}),
    "the sweep, 1,000,000 × 6": (lambda: background("walks", 10**6, 6), WINDOW, {"method": "exact"}),
    "k = 1,000, 5,000 × 256": (lambda: background("white noise", 5000, 256), 100, {"k": 1000, "method": "exact"}),
    "all d, k = 50, 3,000 × 64": (lambda: background("walks", 3000, 64), 20, {"k": 50, "n_dims": "all"}),
}


def _peak(settings: Settings, name: str, limit: float | None) -> float:
    values, window, options = MEMORY_JOBS[name]
    search = partial(
        settings.find, values(), window, **options, memory_limit=limit, time_limit=3 if settings.quick else 10
    )
    settings.warm()
    return with_peak(search)[1]


def growth(settings: Settings) -> Rows:
    """Seconds for walks of 6 dimensions with a motif planted in 3, at three levels of noise."""
    return [
        {"rows": rows}
        | {
            name: settings.find(_planted(rows, 6, noise), WINDOW, n_dims=3).stats.seconds
            for name, noise in NOISE.items()
        }
        for rows in (30_000, 100_000, 300_000, 1_000_000)[: 2 if settings.quick else 4]
    ]


def memory(settings: Settings) -> Rows:
    """Each job with no memory limit, and with the least that it accepts. Peaks are beyond the series."""
    rows = []
    for name, (values, window, options) in MEMORY_JOBS.items():
        try:
            settings.find(values(), window, **options, memory_limit=1)
        except ValueError as refusal:
            limit = 1e6 * float(re.findall(r"needs ([\d.]+) MB", str(refusal))[0])
        free, limited = (round(apart(_peak, settings, name, each) / 1e6) for each in (None, limit))
        rows.append({"job": name, "peak MB": free, "least limit MB": round(limit / 1e6), "peak MB under it": limited})
    return rows


def noise_dims(settings: Settings) -> Rows:
    """The middling motif in 3 dimensions of 20,000 rows, with more dimensions added."""
    rows = []
    for added in (4, 16, 64, 256)[: 2 if settings.quick else 4]:
        for kind in ("walks", "white noise"):
            values = np.hstack([_planted(20_000, 3, NOISE["middling"]), background(kind, 20_000, added, 1)])
            hashed, swept = (settings.find(values, WINDOW, n_dims=3, method=method) for method in ("lsh", "exact"))
            same = (hashed.motifs[0].starts, hashed.motifs[0].dims) == (
                swept.motifs[0].starts,
                swept.motifs[0].dims,
            )
            rows.append(
                {
                    "added": f"{added} {kind}",
                    "lsh seconds": hashed.stats.seconds,
                    "sweep seconds": swept.stats.seconds,
                    "same answer": same,
                }
            )
    return rows


def plans(settings: Settings) -> Rows:
    """One part of the plan pinned at a time, on the hard motif in 100,000 rows, against the planner's own choice."""
    values = _planted(100_000, 6, NOISE["hard"])

    def seconds(tuning: Tuning) -> float:
        runs = [
            replace(settings, patience=10).forced(values, WINDOW, "lsh", n_dims=3, tuning=tuning, seed=seed)[0]
            for seed in (0, 1)
        ]
        return float(np.mean(runs))

    own, grid = (
        seconds(Tuning()),
        {
            "key_bytes": (4, 8, 12, 16),
            "width": (4.0, 8.0, 16.0, 32.0),
            "tensoring": (1, 2, 3),
            "quorum": (1, 2, 3),
        },
    )
    return [
        {"pinned": name, "values": ", ".join(f"{value:g}" for value in choices)}
        | {"time / the planner's": ", ".join(f"{seconds(Tuning(**{name: value})) / own:.2f}" for value in choices)}  # type: ignore[arg-type]
        for name, choices in grid.items()
    ]


def _auto_and_sweep(settings: Settings, values: Array) -> tuple[float, float, float]:
    settings.warm()
    auto, peak = with_peak(lambda: timed(lambda: settings.find(values, 100, k=3), 3))
    return auto, timed(lambda: settings.find(values, 100, k=3, method="exact"), 3), peak


def hostile(settings: Settings) -> Rows:
    """Series that defeat hashing, of 3 dimensions, with windows of 100 and k = 3."""
    count = 30_000 if settings.quick else 80_000
    noise = background("white noise", count, 3).astype(float)
    idle = np.zeros_like(noise)
    idle[:: count // 200] = noise[:: count // 200]
    idle[1 :: count // 200] = noise[1 :: count // 200]
    series = {
        "white noise": noise,
        "exactly periodic": np.resize(noise[:137], noise.shape),
        "one huge bucket": np.arange(count)[:, None] + 3 * noise,
        "nearly all idle": idle,
    }
    rows = []
    for name, values in series.items():
        auto, sweep, peak = apart(_auto_and_sweep, settings, values)
        rows.append({"series": name, "auto seconds": auto, "auto / sweep": auto / sweep, "peak MB": round(peak / 1e6)})
    return rows


def dimensions(settings: Settings) -> Rows:
    """How often the suggested d is right, in 2,000 × 12 rows with windows of 100. `stumpy.mdl` always names a d."""
    import stumpy

    rows = []
    for kind in ("walks", "white noise"):
        for noise in (None, 0.05, 0.15, 0.3):
            trials, ours, theirs = 10 if settings.quick else 30, 0, 0
            for seed in range(1000, 1000 + trials):
                values, n_dims = (
                    background(kind, 2000, 12, seed).astype(float),
                    2 + seed % 5 if noise else None,
                )
                if noise:
                    plant(values, 100, np.random.default_rng(seed).permutation(12)[:n_dims], noise, seed)
                result = settings.find(values, 100, n_dims="all")
                starts = np.array([motif.starts for motif in result.motifs])
                ours += result.suggested_n_dims == n_dims
                theirs += int(np.argmin(stumpy.mdl(values.T.copy(), 100, starts[:, 0], starts[:, 1])[0])) + 1 == n_dims
            rows.append(
                {
                    "background": kind,
                    "planted, with noise": noise or "nothing",
                    "trials": trials,
                    "ours": ours,
                    "stumpy.mdl": theirs,
                }
            )
    return rows
