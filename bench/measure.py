"""Times searches, ours and others'."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import psutil

from momenti_gpu import Result, find_motifs
from momenti_gpu.api.call import Call
from momenti_gpu.api.motifs import pairs_task
from momenti_gpu.problem.arrays import Array

from .cases import background

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class Settings:
    backend: str
    quick: bool
    patience: float  # seconds, after which a forced engine's time is scaled from what it has done
    method: str = "auto"
    threads: int | None = None
    cases: tuple[str, ...] = ()  # By default, all.

    def find(self, values: Array, window: int, **options: Any) -> Result:
        chosen = {"backend": self.backend, "method": self.method, "threads": self.threads, "progress": False}
        return find_motifs(values, window, **chosen | options)

    def warm(self) -> None:
        """Has every kernel of a search compiled and loaded, so that none of that is timed."""
        for dtype in ("f4", "f8"):
            for method in ("lsh", "exact"):
                self.find(background("walks", 1500, 3).astype(dtype), 50, method=method)
        if self.backend != "numpy":  # Only a longer series takes blocks, and only near copies the walk in float64.
            self.find(background("walks", 100_000, 3), 200, method="exact", k=3)
            self.find(np.linspace(0, 1, 1500, dtype="f4"), 50, method="exact")

    def forced(
        self, values: Array, window: int, method: str, at_least: float = 0, **options: Any
    ) -> tuple[float, bool]:
        """One engine's seconds, and whether they are scaled from the units that it ran in the time allowed."""
        limits = {"backend": self.backend, "time_limit": max(self.patience, at_least), "progress": False}
        limits["threads"] = self.threads
        task = pairs_task(call := motifs_call(values, window, method=method, **limits, **options))
        seconds, search = call.begin(task, task.job).finish().stats.seconds, task.search
        if search is None or not search.unfinished:
            return seconds, False
        past, done = search.experience, search.unfinished[0].ledger.tiles
        if not past.sweeping:
            return seconds * (1 + search.units_left / max(past.rounds, 0.5)), True
        sizes = [
            sum(
                min(len(diagonals), max(0, search.job.windows - row - diagonals.start))
                for row in rows[:: max(1, len(rows) // 16)]
            )
            * max(1, len(rows) // 16)
            for rows, diagonals in search.tiles
        ]
        return seconds * sum(sizes) / max(sum(sizes[index] for index in done), sizes[0]), True


def motifs_call(values: Array, window: int, **options: Any) -> Call:
    """Stands for a call of `find_motifs`, for a measurement that must look inside the search."""
    return Call(find_motifs.__kwdefaults__ | options | {"series": values, "window": window})


def timed(work: Callable[[], Any], repeats: int = 1) -> float:
    """The least of several, as noise only adds."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def cells(rows: int, dims: int, window: int) -> float:
    return dims * (rows - window + 1) ** 2 / 2


def mstump_rate() -> float:
    """Cells a second. Its time does not depend on the data, so it scales by the count of cells."""
    import stumpy

    values = background("walks", 10_000, 5).astype(float).T.copy()
    stumpy.mstump(values[:, :1000].copy(), 300)
    return cells(10_000, 5, 300) / timed(lambda: stumpy.mstump(values, 300))


def with_peak(work: Callable[[], Any]) -> tuple[Any, float]:
    """Its result, and the most bytes by which it made the process grow."""
    import threading

    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.02):
            sizes.append(process.memory_info().rss)

    (watcher := threading.Thread(target=watch)).start()
    try:
        return work(), max(sizes) - sizes[0]
    finally:
        done.set()
        watcher.join()


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """In a fresh process, whose memory no earlier run has touched."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
