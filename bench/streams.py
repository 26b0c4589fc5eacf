"""Rows that arrive: speed beside `stumpy.stumpi`, and memory over a long stream."""

import os
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from momenti_gpu import RunningProfile, Watch, compat

from .cases import load_series
from .measure import Rows, Settings


def _rate(update: Any, pieces: Any) -> int:
    """Rows a second, over two seconds."""
    update(pieces[0])
    started, rows = time.perf_counter(), 0
    for piece in pieces[1:]:
        update(piece)
        rows += np.size(piece)
        if time.perf_counter() > started + 2:
            break
    return round(rows / (time.perf_counter() - started))


def stream_speed(settings: Settings) -> Rows:
    """One lead of an ECG with windows of 300, in rows a second."""
    if not os.environ.get("MOMENTI_DATA"):
        return []
    import stumpy

    rows, lead = [], load_series(Path(os.environ["MOMENTI_DATA"]), "mitdb_100")[:600_000, 0].astype(float)
    for history in (20_000, 200_000)[: 2 - settings.quick]:
        past, new = np.split(lead, [history])
        options, pieces = {"history": history, "past": past, "backend": settings.backend}, new.reshape(-1, 1000)
        rows.append({
            "history": history,
            "stumpi": _rate(stumpy.stumpi(past, 300, mp=np.asarray(compat.stump(past, 300))).update, new),
            "single rows": _rate(RunningProfile(300, **options).update, new[:, None]),
            "1,000 rows": _rate(RunningProfile(300, **options).update, pieces),
            "alerts": _rate(Watch(past, window=300).update, pieces),
        })  # fmt: skip
    return rows


def stream_memory(settings: Settings) -> Rows:
    """The memory of the process, while a running profile with a history of 1,000 and a watch both take one stream."""
    random, results, step = np.random.default_rng(0), [], 20_000

    def arriving(first: int) -> Any:
        return np.sin(np.arange(first, first + step) / 9) + 0.05 * random.standard_normal(step)

    profile, watch = RunningProfile(100, history=1000, backend=settings.backend), Watch(arriving(0), window=100)
    for first in range(0, 10**5 if settings.quick else 10**7, step):
        profile.update(rows := arriving(first))
        watch.update(rows)
        if first + step in (10**5, 10**6, 5 * 10**6, 10**7):
            results.append({"rows": first + step, "MB": round(psutil.Process().memory_info().rss / 1e6)})
    return results
