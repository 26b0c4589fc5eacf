"""Compiles the kernels of a search side by side, before the first search on a machine.

Numba compiles one function at a time in a process. So a second process takes a share, and leaves it in the cache.
"""

import gc
import subprocess
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace

import numpy as np

from momenti_gpu.backends.protocol import Needs
from momenti_gpu.backends.units import Blocks, Plan, Round, Thresholds, Tile
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.resources import Resources, StopSignal

from . import CpuBackend
from .jit.cache import cache_folder
from .jit.workers import POLL_SECONDS

MARKER = "searches-are-compiled"
_JOB = Job((0, 200), 2, 20, (1,), 10, (0.0, 0.0), 0, (), True, False)
_THRESHOLDS = Thresholds((1,), np.empty(0, np.int64), np.ones((1, 1)), (1,))
_TILE = Tile(range(_JOB.windows), range(11, _JOB.windows), None, _THRESHOLDS)
_ROUND = Round(Plan(2, 9.0, 1, 1), (0, 1), (0, 0), _THRESHOLDS)


def is_cold() -> bool:
    """Says whether the first search is still to come, and there is a cache for it to fill."""
    return (folder := cache_folder()) is not None and not (folder / MARKER).exists()


def warm_up(resources: Resources) -> None:
    """Returns once all are in the cache. The second process never outlives this call."""
    with _beside(resources), _tiny_backend(resources.signal) as backend:
        for batch in (0, 64):
            backend.run(replace(_TILE, blocks=Blocks(2, 8, 1, 1.0, batch)))
        backend.half_keys(_ROUND)
    compile_share(resources.signal)  # They come from the cache, unless the other process failed.
    with suppress(OSError):
        if folder := cache_folder():
            (folder / MARKER).touch()


def compile_share(signal: StopSignal) -> None:
    """Compiles the second process's share, which takes about as long as the first's."""
    with _tiny_backend(signal) as backend:
        backend.sketch(starts := np.arange(2), np.ones((1, _JOB.window)))
        backend.distances(starts, starts)
        backend.run(_TILE)
        backend.collide(_ROUND, np.zeros((_JOB.windows, _JOB.dims, 1, 2), np.uint16))


@contextmanager
def _tiny_backend(signal: StopSignal) -> Iterator[CpuBackend]:
    """Kernels do not depend on the size or the dtype of the series."""
    values, collects = np.random.default_rng(0).standard_normal((_JOB.rows, _JOB.dims)), gc.isenabled()
    gc.disable()  # Numba keeps most of what it makes, so looking for garbage only slows it.
    try:
        with closing(CpuBackend(_JOB, Needs(0, 1, True), [values], Resources(1, None, signal))) as backend:
            yield backend
    finally:
        if collects:
            gc.enable()


@contextmanager
def _beside(resources: Resources) -> Iterator[None]:
    """Runs `compile_share` in another process meanwhile, where there is a core and the memory for one."""
    process = None
    if resources.threads > 1 and resources.memory_limit is None and sys.executable and not hasattr(sys, "frozen"):
        code = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as own; own.compile_share(own.StopSignal())"
        with suppress(OSError):
            quiet = subprocess.DEVNULL
            process = subprocess.Popen(
                [sys.executable, "-c", code, *map(str, sys.path)], stdin=quiet, stdout=quiet, stderr=quiet
            )
    try:
        yield
        while process and process.poll() is None:
            resources.signal.check()
            with suppress(subprocess.TimeoutExpired):
                process.wait(POLL_SECONDS)
    finally:
        if process:
            process.kill()
            process.wait()
