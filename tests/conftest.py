import os
import shutil
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from momenti_gpu.backends import cpu

from . import emulator

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
    print_blob=True,
)
settings.load_profile("seeded")

BACKENDS = ["numpy", "cpu", "emulator", pytest.param("gpu", marks=pytest.mark.gpu)]


# These say what kind of machine this is. Any other skip means that something is not installed.
ALLOWED_SKIPS = ("MOMENTI_DATA does not name", "this machine has a driver", "nvcc is not installed", "is for Linux")


def refuse_skip(report):
    """CI installs all that the tests need and sets MOMENTI_NO_SKIPS, so there a skip of any kind is a failure."""
    if report.skipped and os.environ.get("MOMENTI_NO_SKIPS"):
        reason = report.longrepr[-1]
        if not any(allowed in reason for allowed in ALLOWED_SKIPS):
            report.outcome, report.longrepr = "failed", f"MOMENTI_NO_SKIPS is set. {reason}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return refuse_skip((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return refuse_skip((yield))


def need(*programs):
    """Returns the first of these programs that is installed, or skips the test."""
    return next(filter(None, map(shutil.which, programs)), None) or pytest.skip(f"{programs[0]} is not installed")


@pytest.fixture(autouse=True)
def blocks_on_short_series(monkeypatch):
    """Lets the planner take blocks even where they would not repay loading their kernels, so that tests meet them."""
    monkeypatch.setattr(cpu, "COSTS", cpu.COSTS._replace(loading=0.0))


@pytest.fixture
def machine():
    """The emulated device, in place of CuPy."""
    need("g++")
    with emulator.emulated() as emulated:
        yield emulated


def _backend(request):
    if request.param == "emulator":
        need("g++")
    with emulator.emulated() if request.param == "emulator" else nullcontext():
        yield "cuda" if request.param in ("emulator", "gpu") else request.param


@pytest.fixture(params=BACKENDS)
def backend(request):
    yield from _backend(request)


@pytest.fixture(params=BACKENDS[1:])
def fast_backend(request):
    yield from _backend(request)


@pytest.fixture(params=BACKENDS[2:])
def cuda(request):
    yield from _backend(request)


@pytest.fixture
def data():
    if not os.environ.get("MOMENTI_DATA"):
        pytest.skip("MOMENTI_DATA does not name the folder of recorded series")
    return Path(os.environ["MOMENTI_DATA"])


@pytest.fixture
def shrunk(monkeypatch):
    """Returns a function that makes tiles, blocks and buffers so small that their edges are met all the time."""

    def shrink(backend):
        sizes = {
            "tasks.shared.tiling": {"tile_side": lambda job: 97},
            "backends.cpu": {"JOINED_TILES": 3},
            "tasks.pairs.topk": {"SCAN": 4},
            "tasks.pairs.sizes": {
                "CANDIDATES": 30,
                "SMALL_CAPACITY": 3,
                "LARGE_CAPACITY": 12,
                "RANK_CAPACITY": 1,
                "SAMPLE_WINDOWS": (12, 12),
                "PIECE_VALUES": 2000,
            },
            "tasks.occurrences.task": {"PIECE_STARTS": 90, "PIECE_VALUES": 200},
            "tasks.occurrences.separate": {"SCAN": 7},
            "backends.cpu.matching.profiles": {"SLAB_CELLS": 1},
            "backends.numpy.collisions": {"PIECE_KEYS": 5000},
            "backends.numpy.hashing": {"LONG_BLOCK": 1},
            "backends.cpu.hashing.collisions": {
                "TASK_ENTRIES": 64,
                "BATCH_ENTRIES": 700,
                "SHARED_COLLISIONS": 200,
            },
            "backends.cpu.hashing.expansion": {"TILE_KEYS": 1},
            "backends.cpu.hashing.tables": {"PARTITION_BITS": 5, "CHUNK_BITS": (6, 6)},
            "backends.cpu.sweep.tiles": {"TASK_CELLS": 1},
            "backends.cpu.sweep.walk.terms": {"SEGMENT": 50},
            "backends.cuda.device.launcher": {"WARP_WORK": 30_000},
            "backends.cuda.device.pipeline": {"FULL_QUEUE": 3},
            "backends.cuda.hashing.keys": {"CACHE_SHARE": 0.002},
            "backends.cuda.pairs.nearest": {"PIECE_ENTRIES": 50},
            "backends.cuda.sweep.refining": {"PIECE_RUNS": 50},
            "backends.cuda.survey": {"WORTH_CELLS": 0, "STRIP_PAIRS": 50},
            "backends.cuda.pairs.collector": {"SPARE_ROOM": 2},
            "backends.cuda.hashing.collisions": {"BATCH_ENTRIES": 700},
            "backends.cuda.sweep.walk.terms": {"SEGMENT": 96},
            "backends.cuda.windows": {"UPLOAD_VALUES": 200},
        }
        if backend == "cuda":  # its self-test runs once, at the usual sizes
            from momenti_gpu.backends.cuda import find_device, trust_device

            for value_type in (np.float32, np.float64):
                trust_device(find_device(), value_type)
        for module, values in sizes.items():
            if module.startswith(("tasks", f"backends.{backend}")):
                for name, value in values.items():
                    monkeypatch.setattr(f"momenti_gpu.{module}.{name}", value)

    return shrink


@pytest.fixture
def folder(tmp_path):
    """Holds the plant.csv that the documents speak of."""
    import pandas as pd

    from momenti_gpu.cli.demo import plant

    series = plant(20_000, 0)[0]
    pd.DataFrame(series.values.round(4), pd.Index(series.times, name="time"), series.names).to_csv(
        tmp_path / "plant.csv"
    )
    return tmp_path
