"""Runs units on a Dask cluster.

The series is scattered in parcels. A worker's first units name those as their inputs, so Dask brings them, and the
worker keeps them (worker.py). Later units name nothing, and Dask is free to run them anywhere.

Two rules keep a search from hanging. Every call that waits on the network does so in a thread, while the search
watches its stop signal. And when any worker is lost, what is overdue is sent again, and the first copy to come back
counts: a unit is a pure function, so they are all the same.
"""

import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future
from concurrent.futures import wait as wait_for
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from momenti_gpu.backends.loading import pieces
from momenti_gpu.backends.protocol import Needs, Traits
from momenti_gpu.backends.units import Unit
from momenti_gpu.problem.arrays import Array, to_host
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.options import Running
from momenti_gpu.problem.resources import Resources
from momenti_gpu.problem.series import Recordings
from momenti_gpu.system.extras import require
from momenti_gpu.system.version import __version__

from . import worker
from .roster import Roster, scheduler_lost

distributed = require("distributed", "dask", "A cluster")

PARCEL_BYTES = 1 << 26
UNITS_PER_WORKER = 2  # Outcomes are taken in order, so a worker needs one in hand while another's is awaited.
POLL_SECONDS = 0.05
OVERDUE_SECONDS = 1.0
FAREWELL_SECONDS = 1.0  # Closing waits no longer for the workers.
ATTEMPTS = 4


class _Copy(NamedTuple):
    """An order on its way."""

    future: Any
    losses: int  # So many workers had been lost when it was sent.


def _in_thread(call: Callable[[], Any]) -> Future[Any]:
    """Dask's own timeouts will not do: one that cancels a transfer breaks the client's later ones."""
    arrival: Future[Any] = Future()

    def receive() -> None:
        try:
            arrival.set_result(call())
        except BaseException as error:
            arrival.set_exception(error)

    threading.Thread(target=receive, name="momenti-cluster", daemon=True).start()
    return arrival


def parcels(parts: list[Any]) -> Iterator[list[Array]]:
    """Returns the series in pieces that are small enough for one message, with short recordings sharing one."""
    parcel, size = [], 0
    for _, piece in pieces(parts, max(1, PARCEL_BYTES // (8 * parts[0].shape[1]))):
        parcel.append(np.ascontiguousarray(to_host(piece)))
        size += parcel[-1].nbytes
        if size >= PARCEL_BYTES // 2:
            yield parcel
            parcel, size = [], 0
    if parcel:
        yield parcel


class ClusterRunner:
    """Implements `Runner`. It first speaks to the cluster when a unit is handed out."""

    def __init__(
        self, recordings: Recordings, running: Running, resources: Resources, warn: Callable[[str], None]
    ) -> None:
        self.client, self.parts, self.signal, self.warn = running.client, recordings.arrays, resources.signal, warn
        self.name = f"momenti-{uuid.uuid4().hex}"
        self._settings = (self.name, __version__, running.backend, running.threads, resources.memory_limit)
        self._allowed = recordings.allowed
        self._roster: Roster | None = None
        self._scattered: list[Any] = []
        self._scattered_at = -1  # So many had been lost by then.
        self._supplied: Counter[str] = Counter()  # Each worker has had so many orders that came with the series.
        self._futures: set[Any] = set()

    @property
    def roster(self) -> Roster:
        """Gives the cluster's workers. On first use it waits for one, and checks their versions."""
        if self._roster is None:
            self._roster = Roster(self.client)
            self._check_versions()
        return self._roster

    @property
    def depth(self) -> int:
        """Says how many units keep the fit workers busy."""
        return UNITS_PER_WORKER * max(1, len(self.roster.fit))

    def begin(self, job: Job, needs: Needs) -> None:
        """Each worker prepares the job when its first unit comes."""
        self._job, self._needs = job, replace(needs, host_bytes=0)

    def traits(self) -> Traits:
        """Every worker is asked. The plan is made for the quickest kind, and must fit the smallest memory."""
        order = worker.Order(*self._settings, self._allowed, self._job, self._needs, None)
        copies = [self._send(order, address) for address in self._fit_workers()]
        everyone: list[Traits] = [self._receive(order, copy) for copy in copies]
        best = min(everyone, key=lambda traits: traits.costs.cell)
        if slower := sum(traits.name != best.name for traits in everyone):
            self.warn(
                f"Of the {len(everyone)} workers, {slower} did not use the {best.name} backend, and hold up the rest."
            )
        return best._replace(max_tensoring=min(traits.max_tensoring for traits in everyone))

    def submit(self, unit: Unit) -> Callable[[], Any]:
        """Sends the unit now."""
        order = worker.Order(*self._settings, self._allowed, self._job, self._needs, unit)
        return partial(self._receive, order, self._send(order))

    def cancel(self) -> None:
        """Releasing a future tells the scheduler, and waits for nothing."""
        self._release(list(self._futures))

    def close(self) -> None:
        """A worker that does not answer in time frees the series by itself, later."""
        self._release([*self._futures, *self._scattered])
        self._scattered = []
        if self._roster:
            self._roster.close()
            if self.client.status == "running":
                farewell = partial(self.client.run, worker.end_search, self.name, on_error="ignore")
                wait_for([_in_thread(farewell)], FAREWELL_SECONDS)

    def _release(self, futures: Iterable[Any]) -> None:
        """Lets Dask forget these."""
        for future in futures:
            self._futures.discard(future)
            future.release()

    def _send(self, order: worker.Order, lacking: str | None = None) -> _Copy:
        """Submits one copy. It takes the series along to a worker that is new, or is `lacking` it."""
        fit = self._fit_workers()
        target = lacking or next((each for each in fit if self._supplied[each] < UNITS_PER_WORKER), None)
        inputs = self._series() if target else []
        losses, fit = self.roster.losses, self._fit_workers()
        self._supplied.update([target] if target else [])
        # Dask would go on giving work to a silent worker for minutes.
        allowed = [target] if target in fit else list(fit) if self.roster.unfit else None
        with self._in_contact():
            future = self.client.submit(
                partial(worker.serve, order), *inputs, key=f"momenti-{uuid.uuid4().hex}", workers=allowed
            )
        self._futures.add(future)
        return _Copy(future, losses)

    def _receive(self, order: worker.Order, copy: _Copy) -> Any:
        """Waits for the outcome, and sends the order again for as long as that may help."""
        arrivals, failures, overdue = (
            {_in_thread(copy.future.result): copy.future},
            0,
            time.monotonic() + OVERDUE_SECONDS,
        )
        while True:
            arrival, lacking = self._poll(arrivals), None
            if arrival:
                self._release([arrivals.pop(arrival)])
                try:
                    with self._in_contact():
                        reply = arrival.result()
                except (distributed.KilledWorker, distributed.CancelledError) as error:
                    if (failures := failures + 1) == ATTEMPTS:
                        raise ConnectionError(
                            f"The cluster lost a unit of work ({type(error).__name__}): check that its scheduler "
                            "runs and its workers have memory enough. A checkpoint keeps what was done."
                        ) from error
                else:
                    if reply.outcome is not None:
                        break
                    lacking = reply.address
            elif copy.losses == self.roster.losses or time.monotonic() < overdue:
                continue
            copy = self._send(order, lacking)
            arrivals[_in_thread(copy.future.result)] = copy.future
        self._release(arrivals.values())
        for warning in reply.warnings:
            self.warn(f"On the worker {reply.address}: {warning}")
        return reply.outcome

    def _series(self) -> list[Any]:
        """Gives the futures of its parcels. After any loss they are scattered afresh, as the lost worker held some."""
        while self._scattered_at != self.roster.losses or any(each.status != "finished" for each in self._scattered):
            self._scattered_at, self._scattered = self.roster.losses, []
            for index, parcel in enumerate(parcels(self.parts)):
                self._scattered.append(self._scatter(parcel, index))
        return self._scattered

    def _scatter(self, parcel: list[Array], turn: int) -> Any:
        """Places one parcel on one worker. If that one fails or is lost, it tries the next."""
        failure: BaseException | None = None
        for attempt in range(ATTEMPTS):
            fit = self._fit_workers()
            target = fit[(turn + attempt) % len(fit)]
            arrival = _in_thread(partial(self.client.scatter, [parcel], workers=[target], hash=False))
            while not self._poll([arrival]) and target in self.roster.fit:
                pass
            if arrival.done() and not (failure := arrival.exception()):
                return arrival.result()[0]
        raise ConnectionError(
            f"The series could not be sent to the workers ({failure or 'they were lost'}): "
            "check that each has memory enough for it."
        )

    def _check_versions(self) -> None:
        """A worker that joins later, or is lost meanwhile, checks its version with each unit."""

        def installed() -> Any:  # Nested, it travels as code to workers that lack the package.
            import importlib.util

            return importlib.util.find_spec("momenti_gpu") and importlib.import_module("momenti_gpu").__version__

        losses, fit = self.roster.losses, self._fit_workers()
        arrival = _in_thread(partial(self.client.run, installed, workers=list(fit), on_error="ignore"))
        while not self._poll([arrival]):
            if losses != self.roster.losses:
                return
        with self._in_contact():
            versions = arrival.result()
        for address, theirs in versions.items():
            worker.check_version(address, theirs, __version__)

    def _fit_workers(self) -> tuple[str, ...]:
        """Waits until there is one."""
        while not (fit := self.roster.fit):
            self.signal.check()
            self.roster.check()
            time.sleep(POLL_SECONDS / 10)
        return fit

    def _poll(self, arrivals: Iterable[Future[Any]]) -> Future[Any] | None:
        """Returns one that is done, or None after a moment. Raises if the search is stopped or the cluster is gone."""
        self.signal.check()
        self.roster.check()
        return next(iter(wait_for(list(arrivals), POLL_SECONDS, FIRST_COMPLETED).done), None)

    @contextmanager
    def _in_contact(self) -> Iterator[None]:
        """The scheduler can vanish in the middle of any call, and Dask then raises many kinds of error."""
        try:
            yield
        except Exception as error:
            if isinstance(error, OSError) or self.client.status != "running":
                raise scheduler_lost(error) from error
            raise
