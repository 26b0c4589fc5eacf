"""Saves and restores any task. docs/formats.md describes the file."""

import base64
import gzip
import json
import logging
import math
import time
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.system.storage import check_writable, write_atomically

from .task import Task

FORMAT = "momenti-checkpoint"
VERSION = 4
SAVE_SECONDS = 5.0
QUICK_SECONDS = 0.25  # A save that takes longer comes that much less often.
MOST_BYTES = 1 << 30

log = logging.getLogger(__name__)


class Checkpoint:
    """One task's file."""

    def __init__(self, path: Path, task: Task[Any]) -> None:
        """Reads the file, if there is one, and refuses it before any work if it is not for this task."""
        self.path, self.task = path, task
        self.failure = ""
        self._identity = identity_of(task)
        self._fingerprint: str | None = None  # It is set once the task is fit to be saved.
        self._due_at = -math.inf
        check_writable(path, force=True)
        self._stored = self._read() if path.exists() else None

    def _refuse(self, cause: str, cure: str = "name another file, or delete this one to start again") -> ValueError:
        """Returns the error to raise."""
        return ValueError(f"The checkpoint {self.path} {cause}: {cure}.")

    def _read(self) -> dict[str, Any]:
        """Returns the file's content, if it was made for this question with these arguments."""
        try:
            with gzip.open(self.path) as file:
                stored = json.loads(file.read(MOST_BYTES + self.task.state_bytes))
            if stored["format"] != FORMAT:
                raise ValueError(stored["format"])
            if stored["version"] == 1:  # It named no task, and kept its state at the top.
                owner = self.task.name if self.task.owns_unnamed_checkpoints else "something else"
                stored |= {"task": owner, "state": dict(stored)}
            is_ours = stored["version"] <= VERSION and stored["task"] == self.task.name
            changed = _differences(stored["job"], self._identity) if is_ours else {}
        except (OSError, EOFError, zlib.error, ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise self._refuse("is damaged, or is not a checkpoint") from None
        if stored["version"] > VERSION:
            raise self._refuse(f"has the newer format version {stored['version']}", "upgrade momenti-gpu")
        if not is_ours:
            raise self._refuse(f"is that of a search for {stored['task']}, and not for {self.task.name}")
        if {"offsets", "dims", "breaks"} & set(changed):
            raise self._refuse("was made from other data (its rows, columns or jumps differ)")
        if changed:
            differences = "; ".join(f"{name} was {old}, not {new}" for name, (old, new) in changed.items())
            raise self._refuse(f"was made with other arguments ({differences})")
        return stored

    def restore(self, fingerprint: int) -> None:
        """Gives the task its stored state, if there is one and the series has the same checksum."""
        stored, self._stored = self._stored, None
        if stored is not None:
            if stored.get("fingerprint") != f"{fingerprint:016x}":
                raise self._refuse("was made from other data (its values differ)")
            try:
                self.task.restore(stored["state"])
            except (ValueError, LookupError, TypeError):
                raise self._refuse("is damaged") from None
        self._fingerprint = f"{fingerprint:016x}"

    def save(self, when_due: bool = False) -> None:
        """A failure leaves the last good file in place, and does not stop the search."""
        if self._fingerprint is None or (when_due and time.monotonic() < self._due_at):
            return
        started = time.monotonic()
        stored = {
            "format": FORMAT,
            "version": VERSION,
            "task": self.task.name,
            "job": self._identity,
            "fingerprint": self._fingerprint,
            "state": self.task.state(),
        }
        try:
            write_atomically(self.path, gzip.compress(json.dumps(stored, allow_nan=False).encode(), 1), force=True)
            self.failure = ""
        except OSError as error:
            if not self.failure:
                log.info("Cannot save the checkpoint (%s). The search goes on, and will try again.", error.strerror)
            self.failure = (
                f"The checkpoint {self.path} could not be saved ({error.strerror}), so any earlier one stands: "
                "make room, or choose another place."
            )
        self._due_at = time.monotonic() + SAVE_SECONDS * max(1.0, (time.monotonic() - started) / QUICK_SECONDS)


def identity_of(task: Task[Any]) -> dict[str, Any]:
    """Gives all but the values that must be the same for a task to go on from a stored state."""
    return task.identity() | task.recordings.allowed.identity()


def _differences(old: dict[str, Any], new: dict[str, Any]) -> dict[str, tuple[Any, Any]]:
    """Gives both values of each argument that differs. One that is missing has its default."""
    values = {name: (old.get(name, "the default"), new.get(name, "the default")) for name in new | old}
    return {name: both for name, both in values.items() if both[0] != both[1]}


def packed(values: Array) -> str:
    """Turns many numbers into short text for a task's state: little-endian float64, in Base64."""
    return base64.b64encode(values.astype("<f8").tobytes()).decode()


def unpacked(text: str) -> Array:
    """Undoes `packed`."""
    return np.frombuffer(base64.b64decode(text, validate=True), "<f8")
