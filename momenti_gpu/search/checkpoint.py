"""Saves and restores a search. docs/formats.md describes the file."""

import gzip
import json
import logging
import math
import time
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..backends.protocol import Plan, make_pairs
from ..job import Job
from ..storage import check_writable, write_atomically
from .driver import Search
from .ledger import Ledger, Pruning, RoundRecord, TileRecord
from .motif_list import MotifList
from .planner import Experience
from .topk import Pair

FORMAT = "momenti-checkpoint"
VERSION = 1
SAVE_SECONDS = 5.0
MOST_BYTES = 1 << 30

log = logging.getLogger(__name__)


class Checkpoint:
    def __init__(self, path: Path, job: Job) -> None:
        """Reads the file, if there is one, and refuses it before any work if it is not for this job."""
        self.path = path
        self.failure: str | None = None
        self._identity = json.loads(json.dumps(asdict(job)))
        del self._identity["delta"]  # evidence holds for any delta
        self._fingerprint = ""
        self._saved_at = -math.inf
        check_writable(path, force=True)
        self._stored = self._read() if path.exists() else None

    def _refuse(self, cause: str, cure: str = "name another file, or delete this one to start again") -> ValueError:
        return ValueError(f"The checkpoint {self.path} {cause}: {cure}.")

    def _read(self) -> dict[str, Any]:
        try:
            with gzip.open(self.path) as file:
                stored = json.loads(file.read(MOST_BYTES))
            if stored["format"] != FORMAT:
                raise ValueError(stored["format"])
            newer = stored["version"] > VERSION
            changed = [] if newer else [name for name, value in self._identity.items() if stored["job"][name] != value]
        except (OSError, EOFError, zlib.error, ValueError, KeyError, TypeError, RecursionError):
            raise self._refuse("is damaged, or is not a checkpoint") from None
        if newer:
            raise self._refuse(f"has the newer format version {stored['version']}", "upgrade momenti-gpu")
        if {"offsets", "dims", "breaks"} & set(changed):
            raise self._refuse("was made from other data (its rows, columns or jumps differ)")
        if changed:
            differences = "; ".join(f"{name} was {stored['job'][name]}, not {self._identity[name]}" for name in changed)
            raise self._refuse(f"was made with other arguments ({differences})")
        return stored

    def restore(self, search: Search) -> None:
        self._fingerprint = f"{search.backend.fingerprint():016x}"
        stored, self._stored = self._stored, None
        if stored is None:
            return
        if stored.get("fingerprint") != self._fingerprint:
            raise self._refuse("was made from other data (its values differ)")
        try:
            search.experience = Experience(**stored["experience"])
            search.distance_computations = int(stored["distance_computations"])
            for motif_list, state in zip(search.lists, stored["lists"], strict=True):
                _restore_list(motif_list, state)
        except (ValueError, KeyError, TypeError, IndexError):
            raise self._refuse("is damaged") from None

    def save(self, search: Search, when_due: bool = False) -> None:
        """A failure leaves the last good file in place, and does not stop the search."""
        if when_due and time.monotonic() - self._saved_at < SAVE_SECONDS:
            return
        self._saved_at = time.monotonic()
        state = {
            "format": FORMAT,
            "version": VERSION,
            "job": self._identity,
            "fingerprint": self._fingerprint,
            "experience": asdict(search.experience),
            "distance_computations": search.distance_computations,
            "lists": [_list_state(motif_list) for motif_list in search.lists],
        }
        try:
            write_atomically(self.path, gzip.compress(json.dumps(state, allow_nan=False).encode(), 1), force=True)
            self.failure = None
        except OSError as error:
            if self.failure is None:
                log.info("Cannot save the checkpoint (%s). The search goes on, and will try again.", error.strerror)
            self.failure = (
                f"The checkpoint {self.path} could not be saved ({error.strerror}), so any earlier one stands: "
                "make room, or choose another place."
            )


def _or_null(distance: float) -> float | None:
    return None if distance == math.inf else distance


def _or_inf(distance: float | None) -> float:
    return math.inf if distance is None else float(distance)


def _list_state(motif_list: MotifList) -> dict[str, Any]:
    numbers: dict[Pruning, int] = {}  # many records share one pruning

    def number(pruning: Pruning) -> int:
        return numbers.setdefault(pruning, len(numbers))

    ledger, pairs = motif_list.ledger, motif_list.top.pairs
    return {
        "rounds": [[plan, number(pruning), _or_null(lost), repeats] for plan, pruning, lost, repeats in ledger.rounds],
        "tiles": [
            [
                motif_list.tiles[index][0].start,
                motif_list.tiles[index][1].start,
                number(pruning),
                _or_null(lost),
            ]
            for index, (pruning, lost) in ledger.tiles.items()
        ],
        "prunings": [[_or_null(threshold), masked] for threshold, masked in numbers],
        "candidates": [pairs[field].tolist() for field in ("distance", "a", "b")],
        "calm": motif_list.calm,
        "crowded": motif_list.crowded,
    }


def _restore_list(motif_list: MotifList, state: dict[str, Any]) -> None:
    prunings = [Pruning(_or_inf(level), tuple(Pair(*pair) for pair in masked)) for level, masked in state["prunings"]]
    index_of = {(rows.start, diagonals.start): index for index, (rows, diagonals) in enumerate(motif_list.tiles)}
    motif_list.ledger = Ledger(
        [
            RoundRecord(plan and Plan(*plan), prunings[number], _or_inf(lost), repeats)
            for plan, number, lost, repeats in state["rounds"]
        ],
        {
            index_of[row, diagonal]: TileRecord(prunings[number], _or_inf(lost))
            for row, diagonal, number, lost in state["tiles"]
        },
    )
    pairs = make_pairs(*map(np.array, state["candidates"]))
    if ((pairs["a"] < 0) | (pairs["b"] <= pairs["a"]) | (pairs["b"] >= motif_list.job.windows)).any():
        raise ValueError("a candidate lies outside the series")
    motif_list.add(pairs)
    motif_list.calm, motif_list.crowded = bool(state["calm"]), bool(state["crowded"])
    motif_list.update()
