"""Which of a cluster's workers are fit for work. A thread asks the scheduler, so that the search never waits on it."""

import threading
import time
from contextlib import suppress
from typing import Any

ASK_SECONDS = 0.5
SILENT_SECONDS = 10.0  # A worker with no heartbeat for so long gets no more units.
PATIENCE_SECONDS = 60.0  # The search ends after so long with no fit worker, or no word from the scheduler.


class Roster:
    """A worker is fit while it runs (Dask pauses one that is short of memory) and its heartbeats arrive."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self.fit: tuple[str, ...] = ()
        self.unfit: dict[str, str] = {}  # Each has its state here.
        self.losses = 0  # So often has a fit worker left, paused or fallen silent.
        # Each is the last heartbeat, on the scheduler's clock and on ours.
        self._beats: dict[str, tuple[float, float]] = {}
        self._answered = self._staffed = time.monotonic()
        self._checked = self._answered
        self._closed = threading.Event()
        threading.Thread(target=self._keep_asking, name="momenti-roster", daemon=True).start()

    def check(self) -> None:
        """Raises ConnectionError when there is no point in waiting any longer."""
        now = time.monotonic()
        if self.client.status != "running":
            raise scheduler_lost(f"the client is {self.client.status}")
        if now - self._checked > PATIENCE_SECONDS / 2:  # The caller was away, and nobody was waiting.
            self._answered = self._staffed = now
        self._checked = now
        if now - self._answered > PATIENCE_SECONDS + ASK_SECONDS:
            raise scheduler_lost(f"no answer for {PATIENCE_SECONDS:.0f} seconds")
        if self.fit or self._answered - self._staffed <= PATIENCE_SECONDS:
            return
        if "paused" in self.unfit.values():
            raise ConnectionError(
                "Dask has paused the cluster's workers, as they are near their memory limit: "
                "start them with a higher --memory-limit, or with 0 for none."
            )
        raise ConnectionError(f"The cluster has had no worker that answers for {PATIENCE_SECONDS:.0f} s: start one.")

    def close(self) -> None:
        """Ends the thread."""
        self._closed.set()

    def _keep_asking(self) -> None:
        """A question that fails is no answer, and `check` knows how long to bear that."""
        while not self._closed.is_set() and self.client.status == "running":
            with suppress(Exception):
                self._note(self.client.scheduler_info(n_workers=-1)["workers"])
            self._closed.wait(ASK_SECONDS)

    def _note(self, workers: dict[str, dict[str, Any]]) -> None:
        """Takes in one answer."""
        now, states = time.monotonic(), {}
        for address, about in workers.items():
            if self._beats.get(address, (None,))[0] != about["last_seen"]:
                self._beats[address] = about["last_seen"], now
            states[address] = "silent" if now - self._beats[address][1] > SILENT_SECONDS else about["status"]
        fit = tuple(sorted(address for address, state in states.items() if state == "running"))
        lost = bool(set(self.fit) - set(fit))
        self.fit, self.unfit = fit, {address: state for address, state in states.items() if address not in fit}
        self.losses += lost
        self._answered, self._staffed = now, now if fit else self._staffed


def scheduler_lost(cause: object) -> ConnectionError:
    """Returns the error to raise."""
    return ConnectionError(f"The scheduler cannot be reached ({cause}): check it, and connect again.")
