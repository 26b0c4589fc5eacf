"""Runs a pipeline of kernels, each of which fills the next one's queue. pipeline.cuh is the other half."""

from collections.abc import Generator, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from momenti_gpu.problem.arrays import Array

from . import gpu
from .gpu import DeviceArray
from .launcher import Launcher, Struct

QUEUED, NEXT_ITEM, UNFINISHED, COUNTERS = range(4)  # They mirror enum Counter.
DISTANCES, COLLISIONS, OVERFLOWED, FOUND = range(4)  # They mirror enum Tally.
FULL_QUEUE = 256  # A full queue has so many entries for each warp.

Outcome = TypeVar("Outcome")
# Work that yields when it has given the device something to do, and would next wait for it.
Pausing: TypeAlias = Generator[None, None, Outcome]


class Stage(NamedTuple):
    """One kernel of a pipeline."""

    kernel: str
    arguments: dict[str, Any]
    piece: int = 0  # A warp queues at most so many between two looks at its budget. With 0 it queues nothing.


def finish(work: Pausing[Outcome]) -> Outcome:
    """Runs them to the end."""
    while True:
        try:
            next(work)
        except StopIteration as end:
            return end.value


def queue_length(warps: int, piece: int) -> int:
    """Allows for a full queue, and for every warp to finish its piece."""
    return warps * (FULL_QUEUE + piece)


def passes(
    launcher: Launcher, warps: int, stages: Sequence[Stage], tallies: Array, given: DeviceArray = None
) -> Iterator[bool]:
    """Launches until all is done. `given` is the first queue, and the kernels add to `tallies`.

    It yields True before each further pass, with the tallies up to date, and False before each wait.
    """
    queues = [gpu.empty(queue_length(warps, stage.piece) if stage.piece else 1, np.int64) for stage in stages]
    queues.insert(0, queues[-1] if given is None else given)
    paused = gpu.zeros((len(stages), warps, 2), np.int64)
    places = [{"paused": paused[index], "in": queues[index], "out": queues[index + 1]} for index in range(len(stages))]
    counters, first = np.zeros((len(stages), COUNTERS), np.uint64), 0
    counters[0, QUEUED] = len(queues[0])
    while True:
        status = gpu.upload(np.concatenate([tallies, counters.ravel()]), np.uint64)
        for index in range(first, len(stages)):
            place = Struct(
                tallies=status, counters=status[len(tallies) + COUNTERS * index :], budget=launcher.warp_budget,
                enough=warps * FULL_QUEUE, **places[index],
            )  # fmt: skip
            launcher.launch_workers(stages[index].kernel, warps, stage=place, **stages[index].arguments)
        yield False
        began_at, read = counters[-1, NEXT_ITEM], gpu.download(status)
        tallies[:], counters = read[: len(tallies)], read[len(tallies) :].reshape(counters.shape)
        if tallies[OVERFLOWED]:  # Pairs were lost, so they are verified again, under the cutoff that the others give.
            tallies[OVERFLOWED], counters[-1, NEXT_ITEM], counters[-1, UNFINISHED] = 0, began_at, 1
        if not counters[:, UNFINISHED].any():
            return
        # The last queue with work left is emptied first, so none is ever added to while it is being read.
        first = int(np.flatnonzero(counters[:, UNFINISHED])[-1])
        counters[first, UNFINISHED] = counters[first + 1 :] = 0
        yield True
