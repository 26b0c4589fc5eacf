"""How much a search for pairs keeps on the host. Each size is bounded here, so that `memory_limit` can count it."""

import numpy as np

from momenti_gpu.backends.protocol import Needs
from momenti_gpu.backends.units import PAIR
from momenti_gpu.tasks.shared.block_shapes import TRIAL_BYTES

from .job import PairJob

CANDIDATES = 50_000  # A list keeps so many.
RANK_CANDIDATES = 8  # It keeps so many more for each rank.
LARGE_CAPACITY = 16_384  # A unit returns at most so many pairs for one list.
SMALL_CAPACITY = 96  # It returns only so many where an overflow costs little.
RANK_CAPACITY = 32  # It returns so many more for each rank.
FULL_LISTS = 4  # More lists than this share their room.
SAMPLE_WINDOWS = (96, 4096)  # The survey takes between so many.
SKETCH_VECTORS = 16
SKETCH_VALUES = 1 << 20  # The survey's windows have at most so many together.
SAMPLE_DISTANCES = 1 << 17  # The survey's pairs have at most so many together.
PIECE_VALUES = 1 << 18  # So many are worked on at once, where more would not be bounded.
PLANNING_BYTES = 12_000_000


def _shared(job: PairJob, room: int) -> int:
    """Returns one list's part of it."""
    return max(room // 32, min(room, room * FULL_LISTS // len(job.n_dims)))


def candidate_room(job: PairJob) -> int:
    """Returns the most candidates that one list keeps."""
    return _shared(job, CANDIDATES) + RANK_CANDIDATES * job.k


def capacity(job: PairJob, large: bool) -> int:
    """Returns the most pairs that one unit returns for one list."""
    return (_shared(job, LARGE_CAPACITY) if large else SMALL_CAPACITY) + RANK_CAPACITY * job.k


def sample_windows(job: PairJob, live: int) -> int:
    """Says how many windows the survey takes."""
    wanted = min(
        max(min(1.5 * live**0.5, live / 80, 6 * live / job.window), 4 * job.k),
        SKETCH_VALUES // (SKETCH_VECTORS * job.dims),
    )
    return min(live, int(np.clip(wanted, *SAMPLE_WINDOWS)))


def sample_pairs(job: PairJob, windows: int) -> int:
    """Says how many of their pairs it keeps."""
    wanted = max(min(2 * windows, 2048), 8 * min(job.k, 512))
    return min(wanted, max(2 * SAMPLE_WINDOWS[0], SAMPLE_DISTANCES // job.dims))


def needs_of(job: PairJob) -> Needs:
    """Says what the search will ask of its backend, with the most that it can hold itself."""
    lists, hashes, windows = len(job.n_dims), job.method != "exact", sample_windows(job, job.windows)
    returned, kept, ranks = capacity(job, hashes), candidate_room(job), min(4 * job.k, job.windows // job.window + 1)
    # The stages of planning come one after another, and none overlaps with taking in an outcome.
    surveying = 20 * SKETCH_VECTORS * job.dims * windows + 16 * SKETCH_VECTORS * job.window
    costing = (200 if hashes else 40) * job.dims * sample_pairs(job, windows)
    absorbing = lists * PAIR.itemsize * (returned + kept) + 300 * (returned + kept)  # Ties become Python objects.
    thresholds = 8 * lists * min(4 * ranks * lists, job.windows + 2 * job.window)
    held = lists * (PAIR.itemsize * kept + ranks * (1500 + 20 * job.n_dims[-1])) + 16 * job.dims * ranks + thresholds
    return Needs(
        cells=job.pairs * job.dims,
        tensoring=(job.tuning.tensoring or 1) * hashes,
        sweeps=True,
        capacity=returned,
        host_bytes=PLANNING_BYTES + held + max(surveying, TRIAL_BYTES, costing, absorbing),
    )
