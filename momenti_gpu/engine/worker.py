"""What runs on a Dask worker. It keeps a search's series, and its prepared form, from one unit to the next.

Nothing here is needed for a right answer: a worker that lacks the series says so, and is sent it. So it can
drop the series whenever a search has ended or gone quiet, as when its caller was killed.
"""

import math
import threading
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from momenti_gpu.backends import open_backend
from momenti_gpu.backends.protocol import Backend, BackendFailed, Needs, run_unit
from momenti_gpu.backends.units import Unit
from momenti_gpu.problem.allowed import Allowed
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.resources import Resources, Stopped, StopSignal
from momenti_gpu.system.extras import require
from momenti_gpu.system.version import __version__

distributed = require("distributed", "dask", "A cluster")

IDLE_SECONDS = 60.0
WATCH_SECONDS = 0.25


@dataclass(frozen=True)
class Order:
    """A unit, with all that a worker needs to know to run it. With no unit, it asks for the backend's traits."""

    search: str
    version: str
    backend: str
    threads: int | None
    memory_limit: int | None
    allowed: Allowed
    job: Job
    needs: Needs
    unit: Unit | None


class Reply(NamedTuple):
    """A worker's answer to an order."""

    address: str
    outcome: Any  # It is None when the worker lacks the series.
    warnings: tuple[str, ...] = ()


class _Held:
    """One search's series on this worker."""

    def __init__(self, order: Order, parts: list[Array], worker: Any) -> None:
        self.parts, self.signal = parts, StopSignal()
        self.resources = Resources(order.threads or worker.state.nthreads, order.memory_limit, self.signal)
        self.lock = threading.Lock()
        self.backend: Backend | None = None
        self.opened: tuple[Job, Needs] | None = None
        self.warnings: list[str] = []
        self.backend_name = order.backend
        self.used_at = math.inf  # It is not idle before the unit that brought it has begun.

    def run(self, order: Order) -> Any:
        """Runs one unit at a time, as each uses all of the worker's threads."""
        with self.lock:
            self.used_at = time.monotonic()
            self.signal.check()
            outcome = self._run(order)
            self.used_at = time.monotonic()
            return outcome

    def _run(self, order: Order) -> Any:
        """Opens the job unless it is open already. Under "auto", a backend that fails gives way to its successor."""
        try:
            if self.backend is None or self.opened != (order.job, order.needs):
                self.close_backend()
                given = order.job, order.needs, self.parts, self.resources, self.warnings.append, order.allowed
                self.backend, self.opened = open_backend(self.backend_name, *given), (order.job, order.needs)
            return run_unit(self.backend, order.unit) if order.unit else self.backend.traits
        except BackendFailed as failure:
            if order.backend != "auto" or self.backend_name == failure.successor:
                raise
            self.backend_name, self.opened = failure.successor, None
            self.warnings.append(f"{failure.notice} {failure}")
            return self._run(order)

    def close_backend(self) -> None:
        """Frees the prepared series."""
        if self.backend:
            self.backend.close()
        self.backend = None


_held: dict[str, _Held] = {}
_ended: deque[str] = deque(maxlen=1000)  # A unit can arrive after its search has ended.
_registry = threading.Lock()


def serve(order: Order, *parcels: list[Array]) -> Reply:
    """Runs one order. The parcels, where they are sent along, are the series."""
    worker = distributed.get_worker()
    check_version(worker.address, __version__, order.version)
    with _registry:
        held = _held.get(order.search)
        if held is None and parcels and order.search not in _ended:
            held = _held[order.search] = _Held(order, [piece for parcel in parcels for piece in parcel], worker)
            threading.Thread(
                target=_watch, args=(order.search, held, worker), name="momenti-watch", daemon=True
            ).start()
    with suppress(Stopped):
        if held:
            return Reply(worker.address, held.run(order), tuple(held.warnings))
    return Reply(worker.address, None)


def end_search(search: str) -> None:
    """Stops its unit. Its watcher then frees the memory, so this never waits."""
    with _registry:
        _ended.append(search)
        if held := _held.pop(search, None):
            held.signal.stop()


def _watch(search: str, held: _Held, worker: Any) -> None:
    """Frees the series once its search has ended or gone quiet, or the worker closes."""
    closing = (distributed.Status.closing, distributed.Status.closed, distributed.Status.failed)
    while not held.signal.due and worker.status not in closing:
        if not held.lock.locked() and time.monotonic() - held.used_at > IDLE_SECONDS:
            break
        time.sleep(WATCH_SECONDS)
    with _registry:
        _held.pop(search, None)
        held.signal.stop()
    with held.lock:
        held.close_backend()
        held.parts = []


def check_version(address: str, theirs: str | None, ours: str) -> None:
    """Refuses a worker whose units might mean something else."""
    if theirs != ours:
        has = f"momenti-gpu version {theirs}" if theirs else "no momenti-gpu"
        raise ValueError(
            f"The worker {address} has {has}, but this is version {ours}: install the same on every worker."
        )
