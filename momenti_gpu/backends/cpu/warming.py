"""Compiles the kernels of a search side by side, before the first search on a machine.

Numba compiles one function at a time in a process. So other processes take a share each, and leave it in the cache.
"""

import gc
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace

import numpy as np

from momenti_gpu.backends.protocol import Needs
from momenti_gpu.backends.units import Blocks, Plan, Round, Thresholds, Tile
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.resources import Resources, StopSignal, free_memory

from . import CpuBackend
from .jit.cache import cache_folder
from .jit.workers import POLL_SECONDS

MARKER = "searches-are-compiled"
BLOCKS, WALK, BUNDLES, HASHING, SHARES = range(5)
PROCESS_BYTES = 1 << 30  # A process is started only where it has so many to spare.
_JOB = Job((0, 200), 2, 20, (1,), 10, (0.0, 0.0), 0, (), True, False)
_THRESHOLDS = Thresholds((1,), np.empty(0, np.int64), np.ones((1, 1)), (1,))
_TILE = Tile(range(_JOB.windows), range(11, _JOB.windows), None, _THRESHOLDS)
_ROUND = Round(Plan(2, 9.0, 1, 1), (0, 1), (0, 0), _THRESHOLDS)


def is_cold() -> bool:
    """Says whether the first search is still to come, and there is a cache for it to fill."""
    return (folder := cache_folder()) is not None and not (folder / MARKER).exists()


def warm_up(resources: Resources) -> None:
    """Returns once all are in the cache. No other process outlives this call."""
    may_start = resources.memory_limit is None and sys.executable and not hasattr(sys, "frozen")
    count = max(1, min(resources.threads, SHARES, free_memory() // PROCESS_BYTES)) if may_start else 1
    with ExitStack() as stack:
        for first in range(1, count):
            stack.enter_context(_beside(first, count, resources.signal))
        compile_shares(0, count, resources.signal)
    compile_shares(0, 1, resources.signal)  # They come from the cache, unless another process failed.
    with suppress(OSError):
        if folder := cache_folder():
            (folder / MARKER).touch()


def compile_shares(first: int, step: int, signal: StopSignal) -> None:
    """Compiles every so many shares. With a step of two, those that have helpers in common stay together."""
    shares, starts = range(first, SHARES, step), np.arange(2)
    with _tiny_backend(signal) as backend:
        if BLOCKS in shares:
            backend.run(replace(_TILE, blocks=Blocks(2, 8, 1, 1.0, 0)))
        if WALK in shares:
            backend.sketch(starts, np.ones((1, _JOB.window)))
            backend.distances(starts, starts)
            backend.run(_TILE)
        if BUNDLES in shares:
            backend.run(replace(_TILE, blocks=Blocks(2, 8, 1, 1.0, 64)))
        if HASHING in shares:
            backend.half_keys(_ROUND)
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
def _beside(first: int, step: int, signal: StopSignal) -> Iterator[None]:
    """Runs `compile_shares` in another process meanwhile, if one can be started."""
    process, quiet = None, subprocess.DEVNULL
    code = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as own; "
    code += f"own.compile_shares({first}, {step}, own.StopSignal())"
    with suppress(OSError):
        process = subprocess.Popen(
            [sys.executable, "-c", code, *map(str, sys.path)], stdin=quiet, stdout=quiet, stderr=quiet
        )
    try:
        yield
        while process and process.poll() is None:
            signal.check()
            with suppress(subprocess.TimeoutExpired):
                process.wait(POLL_SECONDS)
    finally:
        if process:
            process.kill()
            process.wait()
