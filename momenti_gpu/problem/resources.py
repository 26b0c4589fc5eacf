"""What this process may use: cores, memory and time."""

import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

LIMITS_SECONDS = 5  # It is remembered for so long which control groups set a limit.
_LIMITS = {"cpu": ("cpu.max", "cpu.cfs_quota_us"), "memory": ("memory.max", "memory.limit_in_bytes")}
CGROUP_ROOT = Path("/sys/fs/cgroup")
CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")


class Stopped(Exception):
    """The work was told to stop, or ran out of time."""


class DoesNotFit(ValueError):
    """The job needs more memory than it may have."""


class StopSignal:
    """Polled between small pieces of work."""

    def __init__(self, deadline: float = math.inf) -> None:
        self.deadline = deadline  # It is on the clock of time.monotonic().
        self._lifted = False

    def stop(self) -> None:
        """Asks the work to stop now."""
        self.deadline = -math.inf

    @contextmanager
    def lifted(self) -> Iterator[None]:
        """Lets the little work run that is needed to give an answer at all, whatever is asked meanwhile."""
        self._lifted = True
        try:
            yield
        finally:
            self._lifted = False

    @property
    def due(self) -> bool:
        """Says whether the work should stop."""
        return time.monotonic() >= self.deadline and not self._lifted

    def check(self) -> None:
        """Raises Stopped if it should."""
        if self.due:
            raise Stopped


@dataclass(frozen=True)
class Resources:
    """The limits of one run."""

    threads: int
    memory_limit: int | None
    signal: StopSignal

    def allowance(self, needed: int, free: int, kind: str = "memory") -> int:
        """Counts the bytes that the search may allocate. Refuses a job that needs more."""
        if self.memory_limit is not None and needed > self.memory_limit:
            raise DoesNotFit(
                f"This job needs {format_bytes(needed)} of {kind}, but memory_limit is "
                f"{format_bytes(self.memory_limit)}: raise the limit, or search fewer rows or columns."
            )
        if self.memory_limit is None and needed > free:
            raise DoesNotFit(
                f"This job needs {format_bytes(needed)} of {kind}, but only {format_bytes(free)} is free: "
                "search fewer rows or columns, or store the values as float32."
            )
        return max(needed, min(self.memory_limit or free, int(0.9 * free)))


def format_bytes(count: float) -> str:
    """Rounds up, so that a limit set to the printed amount is enough."""
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= size:
            return f"{math.ceil(count / size * 10 - 1e-9) / 10:,.1f} {unit}"
    return f"{count:.0f} bytes"


def usable_cores() -> int:
    """Returns the cores in the affinity mask, or a container's quota if that is smaller."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for folder in _cgroup_folders("cpu"):
        quota = _numbers(folder / "cpu.max") or [
            *_numbers(folder / "cpu.cfs_quota_us"),
            *_numbers(folder / "cpu.cfs_period_us"),
        ]
        if len(quota) == 2:
            cores = min(cores, math.ceil(quota[0] / quota[1]))
    return max(1, cores)


def free_memory() -> int:
    """Counts the bytes that can be allocated without swapping or passing a container's limit."""
    import psutil

    free = int(psutil.virtual_memory().available)
    if hasattr(psutil, "RLIMIT_AS") and (cap := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:  # It is `ulimit -v`.
        free = min(free, max(0, cap - psutil.Process().memory_info().vms))
    for folder in _cgroup_folders("memory"):
        for limit_name, used_name, cache_name in (
            ("memory.max", "memory.current", "inactive_file"),
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ):
            limit = _numbers(folder / limit_name)
            if limit and limit[0] < 2**62 and (used := _numbers(folder / used_name)):
                words = _words(folder / "memory.stat")
                reclaimable = int(dict(zip(words[::2], words[1::2], strict=False)).get(cache_name, 0))
                free = min(free, max(0, limit[0] - used[0] + reclaimable))
    return free


def _cgroup_folders(controller: str) -> tuple[Path, ...]:
    """Lists this process's control groups that limit the "cpu" or the "memory"."""
    return _limiting_folders(controller, CGROUP_MEMBERSHIP, CGROUP_ROOT, time.monotonic() // LIMITS_SECONDS)


@lru_cache(maxsize=4)
def _limiting_folders(controller: str, membership: Path, top: Path, moment: float) -> tuple[Path, ...]:
    """Looks among the groups and their ancestors, in both versions of the interface. That takes a millisecond."""
    folders = []
    for line in _words(membership):
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            own = Path(group.lstrip("/"))
            folders += [(top / controller if controllers else top) / part for part in (own, *own.parents)]
    return tuple(folder for folder in folders if any(_is_limit(folder / name) for name in _LIMITS[controller]))


def _is_limit(path: Path) -> bool:
    """Says whether the file begins with a number that can bind."""
    first = "".join(_words(path)[:1])
    return first.isdigit() and int(first) < 2**62


def _words(path: Path) -> list[str]:
    """Reads the words of a file, or none where it cannot be read."""
    try:
        return path.read_text().split()
    except OSError:
        return []


def _numbers(path: Path) -> list[int]:
    """Returns the whole numbers among them."""
    return [int(word) for word in _words(path) if word.isdigit()]
