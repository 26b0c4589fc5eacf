"""Anomalies: scores on labelled series, beside trivial baselines and a detector made of a matrix profile."""

import os
import time
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from momenti_gpu import find_anomalies
from momenti_gpu.problem.arrays import Array, as_compared

from .cases import data_module, load_series
from .measure import Rows, Settings

NEIGHBOUR, MOST_WINDOWS = 5, 4000


def z_scores(values: Array, normal: Array, period: int) -> Array:
    """The largest in any signal."""
    return np.abs((values - normal.mean(axis=0)) / (normal.std(axis=0) + 1e-9)).max(axis=1)


def kth_neighbour(values: Array, normal: Array, period: int) -> Array:
    """After MMPAD's description: the fifth separate neighbour, in 70% of the dimensions, smoothed over a window.

    To keep it quick, it takes at most 4,000 evenly spaced windows as queries and four times as many as neighbours.
    """
    window, is_own = max(8, min(period, len(normal) // 8)), normal is values
    dims = np.flatnonzero(np.ptp(values, axis=0) > 0)
    most = MOST_WINDOWS // (1 + len(dims) // 8)
    starts, others = (
        np.arange(0, len(x) - window + 1, 1 + len(x) // count) for x, count in ((values, most), (normal, 4 * most))
    )
    own, theirs = (
        as_compared(sliding_window_view(x[:, dims], window, axis=0)[chosen].swapaxes(0, 1), True).astype(np.float32)
        for x, chosen in ((values, starts), (normal, others))
    )
    energies, found = [np.square(each).sum(axis=2) for each in (own, theirs)], []
    for some in np.array_split(np.arange(len(starts)), 1 + len(starts) // 64):
        squares = energies[0][:, some, None] + energies[1][:, None] - 2 * own[:, some] @ theirs.swapaxes(1, 2)
        each = np.sort(squares, axis=0)[-max(1, round(0.3 * len(dims)))] if len(dims) > 1 else squares[0]
        for start, row in zip(starts[some], each, strict=True):
            nearest = start if is_own else -window
            for _ in range(NEIGHBOUR):
                row[slice(*others.searchsorted([nearest - window // 2, nearest + window // 2]))] = np.inf
                nearest, distance = others[row.argmin()], row.min()
            found.append(np.sqrt(max(distance, 0)))
    return np.convolve(np.interp(np.arange(len(values)), starts + window / 2, found), np.ones(window), "same")


def anomaly_scores(settings: Settings) -> Rows:
    """The share of UCR series whose top anomaly is the labelled one, and the mean VUS-PR of the others."""
    if not os.environ.get("MOMENTI_DATA"):
        return []
    folder, rows = Path(os.environ["MOMENTI_DATA"]), []
    score, paths = data_module(folder, "score"), sorted(folder.glob("anomalies/*.npz"))[:: 6 if settings.quick else 1]

    def ours(values: Array, normal: Array, period: int) -> Array:
        return find_anomalies(values, normal=None if normal is values else normal, backend=settings.backend).scores

    methods: dict[str, Any] = {
        "random": lambda values, *_: np.random.default_rng(0).random(len(values)), "z-score": z_scores,
        "fifth neighbour": kth_neighbour, "`find_anomalies`": ours,
    }  # fmt: skip
    for name, method in methods.items():
        each: dict[tuple[bool, str], list[float]] = {}
        for index, path in enumerate(paths):
            case, is_ucr = score.load(path), path.name.startswith("ucr")
            values = case["values"].reshape(len(case["values"]), -1).astype(float)
            for mode, first in (("with normal", case["train_end"]), ("unaided", 0)):
                own = method(*((values[first:], values[:first]) if first else (values, values)), case["vus_window"])
                scores = np.nan_to_num(np.append(np.full(first, np.nanmin(own)), own), nan=np.nanmin(own))
                truth = case["truths"][0]
                value = (
                    score.discord_hit(scores.argmax(), 0, truth)
                    if is_ucr
                    else score.vus_pr(scores, truth, case["vus_window"])
                )
                each.setdefault((index % 3 == 1, f"{'UCR' if is_ucr else 'VUS-PR'}, {mode}"), []).append(value)
        columns = sorted({column for _, column in each}, key=lambda column: (column[0], "unaided" in column))
        rows.append({"method": name} | {
            column: " / ".join(f"{np.mean(each[key]):.2f}" for key in ((False, column), (True, column)) if key in each)
            for column in columns
        })  # fmt: skip
    return rows


def anomaly_speed(settings: Settings) -> Rows:
    """Recorded series, unaided."""
    if not os.environ.get("MOMENTI_DATA"):
        return []
    rows = []
    find_anomalies(np.random.default_rng(0).random(2000), backend=settings.backend)
    for name in ("icu_v102s", "mitdb_100", "refit_house2", "hapt_imu")[: 1 if settings.quick else 4]:
        values, started = load_series(Path(os.environ["MOMENTI_DATA"]), name), time.perf_counter()
        find_anomalies(values, backend=settings.backend)
        rows.append(
            {
                "series": name,
                "rows": len(values),
                "dimensions": values.shape[1],
                "seconds": time.perf_counter() - started,
            }
        )
    return rows
