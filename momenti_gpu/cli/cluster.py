"""Connects to a Dask scheduler, or starts one worker for each local GPU."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from momenti_gpu.system.extras import require

CONNECT_SECONDS = 10


def _visible_gpus(wanted: str) -> list[str]:
    """Names the GPUs as CUDA_VISIBLE_DEVICES does. This process takes none, since a GPU may allow only one process."""
    from momenti_gpu.backends.cuda import count_devices

    count = count_devices()
    listed = [name.strip() for name in os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",") if name.strip()]
    # One process sees only one MIG device, however many are listed.
    visible = listed if any(name.startswith("MIG-") for name in listed) else listed[:count]
    visible = visible or [str(number) for number in range(count)]
    numbers = [str(number) for number in range(len(visible))]
    chosen = numbers if wanted == "all" else list(dict.fromkeys(wanted.split(",")))
    if not set(chosen) <= set(numbers):
        raise ValueError(f"--gpus is {wanted!r}: give all, or some of {','.join(numbers)}.")
    return [visible[int(number)] for number in chosen]


def start_local_cluster(devices: list[str]) -> Any:
    """Processes on loopback, each of which sees one GPU."""
    distributed = require("distributed", "dask", "--gpus")
    local = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    workers = {
        f"gpu-{device}": {
            "cls": distributed.Nanny,
            "options": {
                **local,
                "nthreads": 1,
                "memory_limit": 0,
                "silence_logs": logging.ERROR,
                "env": {"CUDA_VISIBLE_DEVICES": device},
            },
        }
        for device in devices
    }
    return distributed.SpecCluster(
        workers, {"cls": distributed.Scheduler, "options": local}, silence_logs=logging.ERROR
    )


@contextmanager
def connect(scheduler: str | None, gpus: str | None) -> Iterator[Any]:
    """Returns a client, or None if neither flag was given."""
    if scheduler is None and gpus is None:
        yield None
        return
    if scheduler and gpus:
        raise ValueError("--scheduler uses a cluster and --gpus starts one: give one of them.")
    distributed = require("distributed", "dask", "A cluster")
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # It would log tracebacks for what we explain.
    with ExitStack() as stack:
        target = stack.enter_context(start_local_cluster(_visible_gpus(gpus))) if gpus else scheduler
        try:
            client = stack.enter_context(distributed.Client(target, timeout=CONNECT_SECONDS, set_as_default=False))
        except (OSError, ValueError) as error:
            raise ConnectionError(
                f"No Dask scheduler answers at {scheduler}: check the address, and that `dask scheduler` runs there."
            ) from error
        yield client
