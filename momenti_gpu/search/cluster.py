"""Runs units on a Dask cluster. Each worker gets the series once, and keeps its prepared form."""

import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from concurrent.futures import wait as wait_for_all
from contextlib import contextmanager, suppress
from typing import Any

import momenti_gpu

from ..backends import open_backend
from ..backends.protocol import Backend, Outcome, Round, Tile, UnitCosts
from ..extras import require
from ..job import Array, Job
from ..resources import Resources, Stopped, StopSignal

distributed = require("distributed", "dask", "A cluster")

POLL_SECONDS = 0.2
CONTACT_SECONDS = 2.0
WORKER_PATIENCE = 60.0  # seconds to wait while the cluster has no worker
ATTEMPTS = 3
PREFIX = "momenti:"


class _Shipment(distributed.WorkerPlugin):  # type: ignore[name-defined]
    """As a plugin, it also reaches the workers that join later, and Dask never spills or moves it."""

    def __init__(self, job: Job, parts: list[Array], backend: str, threads: int | None, memory: int | None) -> None:
        self.job, self.parts, self.backend_name, self.threads, self.memory = (
            job,
            parts,
            backend,
            threads,
            memory,
        )

    def setup(self, worker: Any) -> None:
        self.resources = Resources(self.threads or worker.state.nthreads, self.memory, StopSignal())
        self.lock = threading.Lock()
        self.backend: Backend | None = None
        self.warnings: list[str] = []

    def serve(self, unit: Round | Tile | None) -> Any:
        """One unit at a time, as each uses all of the worker's threads. None asks for a description."""
        with self.lock:
            if self.resources.signal.due:
                return None
            with suppress(Stopped):
                if self.backend is None:
                    self.backend = open_backend(
                        self.backend_name, self.job, self.parts, self.resources, self.warnings.append
                    )
                    self.parts = []
                backend = self.backend
                return (
                    backend.run(unit) if unit else (backend.name, backend.costs, backend.max_tensoring, self.warnings)
                )
            return None

    async def teardown(self, worker: Any) -> None:
        import asyncio

        self.resources.signal.stop()
        await asyncio.to_thread(self._release)

    def _release(self) -> None:
        with self.lock:
            if self.backend:
                self.backend.close()
            self.backend, self.parts = None, []


def _serve(name: str, version: str, unit: Round | Tile | None) -> Any:
    worker = distributed.get_worker()
    _check_version(worker.address, momenti_gpu.__version__, version)
    # A worker sets up its plugins before it takes tasks. Waiting here would only let a unit that has
    # outlived its search hold the thread that the next search needs.
    shipment = worker.plugins.get(name)
    if shipment is None and worker.status == distributed.Status.running:
        raise ConnectionError(f"The series did not reach the worker {worker.address}: restart that worker.")
    outcome = shipment.serve(unit) if shipment else None
    if outcome is None:  # this worker is closing
        raise distributed.Reschedule
    return outcome


def _check_version(address: str, theirs: str | None, ours: str) -> None:
    if theirs != ours:
        has = f"momenti-gpu version {theirs}" if theirs else "no momenti-gpu"
        raise ValueError(
            f"The worker {address} has {has}, but this is version {ours}: install the same on every worker."
        )


class ClusterRunner:
    def __init__(
        self,
        client: Any,
        job: Job,
        parts: list[Array],
        backend: str,
        threads: int | None,
        resources: Resources,
    ) -> None:
        self.client, self.signal = client, resources.signal
        self.name = f"{PREFIX}{client.id}:{uuid.uuid4().hex}"
        self._futures: list[Any] = []
        self._workers, self._contact, self._staffed = 0, 0.0, time.monotonic()
        self._lost = False
        while not self._count_workers():
            self.signal.check()
            time.sleep(POLL_SECONDS)
        with self._in_contact():
            self._check_versions()
            self._clear_orphans()
            client.register_plugin(_Shipment(job, parts, backend, threads, resources.memory_limit), name=self.name)

    def describe(self) -> tuple[str, UnitCosts, int, list[str]]:
        """One worker's backend, its costs, the tensoring that it has room for, and its warnings."""
        return self._submit(None)()

    @property
    def depth(self) -> int:
        # Outcomes are taken in order, so each worker needs a unit in hand while another's is awaited.
        return 2 * max(1, self._workers)

    def submit(self, unit: Round | Tile) -> Callable[[], Outcome]:
        return self._submit(unit)

    def _submit(self, unit: Round | Tile | None) -> Callable[[], Any]:
        def send() -> Any:
            # A closure keeps Dask from taking the unit's fields apart.
            name, version = self.name, momenti_gpu.__version__
            with self._in_contact():
                future = self.client.submit(lambda: _serve(name, version, unit), key=f"momenti-{uuid.uuid4().hex}")
            self._futures.append(future)
            return future

        first = send()

        def wait() -> Any:
            future, attempts = first, 1
            while True:
                try:
                    outcome = self._fetch(future)
                except (distributed.KilledWorker, distributed.CancelledError) as error:
                    if attempts == ATTEMPTS:
                        raise ConnectionError(
                            f"The cluster lost a unit of work ({type(error).__name__}): check that its scheduler "
                            "runs and its workers have memory enough. A checkpoint keeps what was done."
                        ) from error
                    future, attempts = send(), attempts + 1
                    continue
                self._futures = [other for other in self._futures if other is not future and other is not first]
                return outcome

        return wait

    def _fetch(self, future: Any) -> Any:
        """Waits in a thread: Dask's own timeout cancels a transfer, and with it the client's later ones."""
        arrival: Future[Any] = Future()

        def receive() -> None:
            try:
                arrival.set_result(future.result())
            except BaseException as error:
                arrival.set_exception(error)

        self.signal.check()
        self._count_workers()
        threading.Thread(target=receive, name="momenti-fetch", daemon=True).start()
        while not wait_for_all([arrival], POLL_SECONDS).done:
            self.signal.check()
            self._count_workers()
        with self._in_contact():
            return arrival.result()

    def cancel(self) -> None:
        if self._futures:
            self._if_in_contact(self.client.cancel, self._futures)
        self._futures = []

    def close(self) -> None:
        self.cancel()
        self._if_in_contact(self.client.unregister_worker_plugin, self.name)

    @contextmanager
    def _in_contact(self) -> Iterator[None]:
        """The scheduler can vanish in the middle of any call, and Dask then raises many kinds of error."""
        try:
            yield
        except Exception as error:
            # A plain ConnectionError is a worker's, and names its own cure.
            broken = isinstance(error, OSError) and type(error) is not ConnectionError
            if not broken and self.client.status == "running":
                raise
            self._lost = True
            raise ConnectionError(f"The scheduler cannot be reached ({error}): check it, and connect again.") from error

    def _if_in_contact(self, tidy: Callable[[Any], Any], argument: Any) -> None:
        """A failure to tidy up must not cost the answer."""
        if not self._lost and self.client.status == "running":
            with suppress(OSError), self._in_contact():
                tidy(argument)

    def _count_workers(self) -> int:
        now = time.monotonic()
        if now - self._contact > CONTACT_SECONDS or not self._workers or self.client.status != "running":
            with self._in_contact():
                if self.client.status != "running":
                    raise OSError(f"the client is {self.client.status}")
                self._workers, self._contact = len(self.client.nthreads()), now
        if self._workers:
            self._staffed = now
        elif now - self._staffed > WORKER_PATIENCE:
            raise ConnectionError(f"The cluster has had no worker for {WORKER_PATIENCE:.0f} seconds: start one.")
        return self._workers

    def _check_versions(self) -> None:
        def installed() -> Any:  # nested, so that it travels as code to workers without the package
            import importlib.util

            return importlib.util.find_spec("momenti_gpu") and importlib.import_module("momenti_gpu").__version__

        for address, theirs in self.client.run(installed, on_error="ignore").items():
            _check_version(address, theirs, momenti_gpu.__version__)

    def _clear_orphans(self) -> None:
        """Frees the series of searches whose client was killed."""
        prefix = PREFIX

        def orphans(dask_scheduler: Any) -> list[str]:
            ours = [name for name in dask_scheduler.worker_plugins if name.startswith(prefix)]
            return [name for name in ours if name[len(prefix) :].rpartition(":")[0] not in dask_scheduler.clients]

        for name in self.client.run_on_scheduler(orphans):
            self.client.unregister_worker_plugin(name)
