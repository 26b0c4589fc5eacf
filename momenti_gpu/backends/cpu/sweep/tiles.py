"""The exact engine: shares a tile among the threads.

The naive loop is `for a in rows: for diagonal in diagonals: verify(a, a + diagonal)`. A tile with blocks is screened by
screening.py, from the cores. Any other is walked by diagonals.py, from the terms.
"""

from functools import partial
from itertools import compress

import numpy as np

from momenti_gpu.backends.coding import LEADING_STRIDES, SPAN_STARTS, Coding, make_coding, tile_starts, trial_starts
from momenti_gpu.backends.cpu.jit.simd import LANES, aligned
from momenti_gpu.backends.cpu.jit.workers import Workers, spans
from momenti_gpu.backends.cpu.pairs.collector import Collector, merged, new_collector
from momenti_gpu.backends.cpu.pairs.nearest import Nearest
from momenti_gpu.backends.cpu.windows import Prepared
from momenti_gpu.backends.nearest import HostNearest
from momenti_gpu.backends.protocol import Summary
from momenti_gpu.backends.rounding import correlation_margin
from momenti_gpu.backends.units import GROUP, Blocks, Follow, Goal, Outcome, Tile, partners_of, tile_side
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.job import TAKES_FLAT, Job

from .blocks.bundles import Bundles, make_bundles
from .blocks.cores import EARLIER_GROUP, LATER_GROUP, Cores, cores_bytes, make_cores
from .blocks.opening import screen_bundles
from .blocks.screening import CELLS, STRETCH, TASK_GROUPS, Screen, new_screen, screen_blocks
from .refining.bounds import new_runs
from .refining.runs import follow_runs
from .walk.diagonals import new_walk, walk_diagonals
from .walk.restarts import new_restarts
from .walk.strips import STRIP, Diagonals
from .walk.terms import Terms, make_terms, term_fields

OVERHANG = 2 * GROUP  # A walk may read so far past its last pair.
TASK_ROWS = 8192
TASK_CELLS = 1 << 24
TASK_BYTES = 1 << 18  # So many bytes of later cores stay in the processor's cache.
LEAST_TASK_BYTES = 1 << 22  # A task that reads less is not worth handing out.
TASKS_EACH = 16  # Each thread gets so many, so that none is left waiting long for the last.
BUNDLE_TASKS_EACH = 4  # These are fewer, as each must bring a whole batch into cache.
FEW_LIVE = 0.5  # Where a smaller share of the later cores is live, the others are left out.


class Sweeper:
    """Runs tiles. Keeps the whole series' terms or cores when they fit, and otherwise makes them for each piece."""

    def __init__(
        self, job: Job, series: Prepared, summary: Summary, live: Array, workers: Workers, spare_bytes: int
    ) -> None:
        self.job, self.series, self.summary, self.workers, self.spare_bytes = job, series, summary, workers, spare_bytes
        self.live_before = np.zeros(job.windows + 1, np.int32)
        np.cumsum(live, out=self.live_before[1:])
        self._runs = [new_runs(series) for _ in range(workers.threads)]
        self._screens: dict[int, list[Screen]] = {}  # They are listed by the number of lists.
        self._terms: dict[bool, Terms] = {}  # This, by precision, and the next hold one entry at most together.
        self._cores: dict[Blocks, tuple[Cores, Cores | Bundles]] = {}
        self.held_bytes = self.live_before.nbytes  # With its terms or cores, it keeps so many between tiles.

    def run(self, tile: Tile, nearest: HostNearest | None = None) -> Outcome:
        """Sweeps one tile, a piece at a time where the terms or cores of the whole series do not fit."""
        job, walked = self.job, 0
        collectors = [new_collector(self.series, tile.goal, nearest) for _ in self._runs]
        if tile.blocks:
            needed = cores_bytes(job.dims, make_coding(job, self.summary, tile.blocks), job.windows + tile.blocks.batch)
        else:
            needed = (8 if tile.precise else 4) * term_fields(self.series) * job.dims * (job.windows + 2 * OVERHANG)
        if (tile.blocks not in self._cores) if tile.blocks else (tile.precise not in self._terms):
            self._terms, self._cores = {}, {}
        whole, side = needed <= self.spare_bytes, tile_side(job)
        self.held_bytes = self.live_before.nbytes + needed * whole
        while not whole and side > 4 * GROUP and 3 * side * needed > self.spare_bytes * job.windows:
            side //= 2
        for rows in _pieces(tile.rows, job.windows if whole else side):
            diagonals = range(tile.diagonals.start, min(tile.diagonals.stop, job.windows - rows.start))
            for piece in _pieces(diagonals, job.windows if whole else side):
                if tile.blocks:
                    walked += self._screen(rows, piece, tile.blocks, whole, collectors)
                else:
                    walked += self._walk(rows, piece, tile.precise, whole, collectors)
        return Outcome(merged(collectors), walked)

    def _terms_of(self, rows: range, diagonals: range, precise: bool, whole: bool) -> list[Terms]:
        """Returns the terms of the earlier windows, and those of the later."""

        def made(starts: range) -> Terms:
            return make_terms(
                self.series, starts.start, min(starts.stop, self.job.windows) + OVERHANG, self.workers, precise
            )

        if not whole:
            return [made(rows), made(partners_of(rows, diagonals))]
        if precise not in self._terms:
            self._terms[precise] = made(range(self.job.windows))
        return [self._terms[precise]] * 2

    def _walk(self, rows: range, diagonals: range, precise: bool, whole: bool, collectors: list[Collector]) -> int:
        """Returns the pairs walked. Tasks are tall, to pay for the first product, and many, to share out evenly."""
        job, terms = self.job, self._terms_of(rows, diagonals, precise, whole)
        flat_square = collectors[0].nearest.flat_factor ** 2 / 2
        shared = (
            *terms,
            job.normalize,
            TAKES_FLAT in job.min_std,
            correlation_margin(job.window, precise),
            flat_square,
        )
        wanted = self._wanted_before(collectors[0].nearest, rows, partners_of(rows, diagonals))
        sums, states = partial(aligned, job.dims * GROUP, terms[0].data.dtype.type), []
        for collector, runs in zip(collectors, self._runs, strict=True):
            floats = [aligned(job.dims * size) for size in (GROUP, STRIP * GROUP, LANES)]
            walk = new_walk(self.series, len(collector.n_dims), diagonals.stop - 1, wanted, self.workers.halt)
            states.append(
                (
                    collector,
                    runs,
                    walk,
                    Diagonals._make((*shared, sums(), sums(), *floats, new_restarts(*terms))),
                )
            )
        height = min(max(TASK_ROWS, 8 * job.window), len(rows))
        strips, cells = spans(rows.start, rows.stop, height), GROUP * height * job.dims
        groups = len(diagonals) // GROUP * len(strips) // (TASKS_EACH * self.workers.threads)
        band = GROUP * max(1, min(TASK_CELLS // cells, max(groups, TASK_CELLS // (32 * cells))))
        tasks = [
            (*strip, *span)
            for strip in strips
            for span in spans(diagonals.start, min(diagonals.stop, job.windows - strip[0]), band)
        ]
        if len(wanted):
            top, bottom, low, high = np.minimum(np.array(tasks, np.int64).reshape(-1, 4).T, job.windows)
            partners = np.take(wanted, bottom + high, mode="clip") > np.take(wanted, top + low, mode="clip")
            tasks = [*compress(tasks, (wanted[bottom] > wanted[top]) | partners)]
        return sum(
            self.workers.map(
                lambda worker, task: walk_diagonals(self.series, *states[worker], self.live_before, *task), tasks
            )
        )

    def _wanted_before(self, nearest: Nearest, *among: range) -> Array:
        """Counts, before each start, those of these windows that need a nearer partner. With no floor it is empty."""
        if nearest.floor <= nearest.tie:
            return np.empty(0, np.int32)
        known = nearest.distances.reshape(-1, nearest.later_offset or nearest.distances.shape[1])[:, : self.job.windows]
        before = np.zeros(self.job.windows + 1, np.int32)
        for starts in among:
            before[starts.start + 1 : starts.stop + 1] = (known[:, starts.start : starts.stop] > nearest.floor).any(0)
        return np.cumsum(before, out=before)

    def follow(self, unit: Follow, nearest: HostNearest | None) -> Outcome:
        """Runs one."""
        job, items, halt = self.job, len(unit.a) * unit.spread, self.workers.halt
        states = [(new_collector(self.series, unit.goal, nearest), runs) for runs in self._runs]
        given = np.array(unit.a, np.int64), np.array(unit.b, np.int64), unit.spread, unit.count
        values = job.dims * (job.window + 8 * unit.count)
        size = max(1, min(TASK_CELLS // values, max(items // (TASKS_EACH * len(states)), TASK_CELLS // (16 * values))))
        self.workers.map(
            lambda worker, span: follow_runs(self.series, *states[worker], *given, *span, halt), spans(0, items, size)
        )
        return Outcome(merged([collector for collector, _ in states]), items)

    def _cores_of(self, rows: range, later: range, coding: Coding, batch: int) -> tuple[Cores, Cores | Bundles]:
        """Makes the cores of these earlier windows, and those of their partners among these later ones."""
        own, strides = (
            np.arange(each.start, each.stop, each.step) for each in tile_starts(self.job, coding, rows, later)
        )
        span = max(2, max(SPAN_STARTS, self.job.window) // coding.stride)
        earlier = make_cores(self.series, coding, own[self._are_live(own, coding)], False, 1, self.workers)
        if batch:
            return earlier, make_bundles(self.series, coding, strides[::batch].copy(), batch, self.workers)
        if coding.stride == 1:  # No core then depends on the one before. But made apart, each needs sums of its own.
            is_needed = self._are_live(strides, coding) | (np.arange(len(strides)) < LEADING_STRIDES)
            stretches = np.logical_or.reduceat(is_needed, np.arange(0, len(strides), STRETCH * LATER_GROUP))
            if is_needed.mean() < FEW_LIVE * stretches.mean():  # A stretch with none is passed over anyway.
                strides, span = strides[is_needed], 1
        return earlier, make_cores(self.series, coding, strides, True, span, self.workers)

    def _are_live(self, cores: Array, coding: Coding) -> Array:
        """Says which of the cores at these rows lie in a live window."""
        return self.live_before.take(cores + 1, mode="clip") > self.live_before.take(
            cores + 1 - coding.rows, mode="clip"
        )

    def _screen(
        self,
        rows: range,
        diagonals: range,
        blocks: Blocks,
        whole: bool,
        collectors: list[Collector],
    ) -> int:
        """Returns the blocks bounded, or the bundles opened, and the runs refined."""
        job, coding = self.job, make_coding(self.job, self.summary, blocks)
        if whole and blocks not in self._cores:
            self._cores[blocks] = self._cores_of(range(job.windows), range(job.windows), coding, blocks.batch)
        earlier, later = self._cores[blocks] if whole else self._cores_of(rows, partners_of(rows, diagonals), coding, 0)
        low, high = np.searchsorted(earlier.starts, [rows.start, rows.stop + coding.rows - 1]).tolist()
        groups = range(low // EARLIER_GROUP, -(-high // EARLIER_GROUP))
        if isinstance(later, Bundles):
            screen, tasks = screen_bundles, self._bundle_tasks(earlier, later, groups, diagonals)
        else:
            screen, tasks = screen_blocks, self._block_tasks(coding, earlier, later, groups, rows, diagonals)
        if (lists := len(collectors[0].n_dims)) not in self._screens:
            self._screens = {
                lists: [new_screen(job.dims, lists, self.live_before, self.workers.halt) for _ in collectors]
            }
        own_fields = rows.start, rows.stop, diagonals.start, diagonals.stop, False
        screens = [Screen._make((*own_fields, *each[len(own_fields) :])) for each in self._screens[lists]]
        states = list(zip(collectors, self._runs, screens, strict=True))
        counts = self.workers.map(
            lambda worker, task: screen(self.series, coding, *states[worker], earlier, later, *task), tasks
        )
        return sum(map(sum, counts))

    def _block_tasks(
        self, coding: Coding, earlier: Cores, later: Cores, groups: range, rows: range, diagonals: range
    ) -> list[tuple[int, ...]]:
        """Spans of these earlier groups, each with a span of later ones."""
        partners = partners_of(rows, diagonals)
        first, end = np.searchsorted(
            later.starts, [partners.start - coding.stride + 1, partners.stop + coding.rows]
        ).tolist()
        strides = range(max(1, first // LATER_GROUP), -(-end // LATER_GROUP))
        cell_bytes = later.data[0].nbytes
        worth = len(groups) * len(diagonals) // coding.stride * cell_bytes // LEAST_TASK_BYTES
        wanted = self.workers.threads * min(TASKS_EACH, max(3, worth // self.workers.threads))
        width = min(TASK_GROUPS, max(16, TASK_BYTES // cell_bytes))
        tasks_across = -(-len(strides) // width)
        height = max(1, min(32 * TASK_CELLS // (CELLS * width * cell_bytes // 4), len(groups) * tasks_across // wanted))
        strips = spans(groups.start, groups.stop, height)
        width = max(16, min(width, len(strides) * len(strips) // wanted))
        tasks: list[tuple[int, ...]] = []
        for strip in strips:
            own = earlier.starts[[strip[0] * EARLIER_GROUP, strip[1] * EARLIER_GROUP - 1]]
            reached = (
                np.searchsorted(later.starts, np.add(own, (diagonals.start - coding.stride, diagonals.stop)))
                // LATER_GROUP
            )
            across = spans(max(strides.start, int(reached[0])), min(strides.stop, int(reached[1]) + 1), width)
            tasks += [(*strip, *span) for span in across]
        return tasks

    def _bundle_tasks(self, earlier: Cores, later: Bundles, groups: range, diagonals: range) -> list[tuple[int, ...]]:
        """Spans of these earlier groups, each with a batch that they reach. The longest come first."""
        starts = earlier.starts.reshape(-1, EARLIER_GROUP)[groups.start : groups.stop]
        lows = groups.start + np.searchsorted(starts[:, -1], later.batches - diagonals.stop, "right")
        highs = groups.start + np.searchsorted(starts[:, 0], later.batches + later.batch - diagonals.start)
        reached = np.flatnonzero(lows < highs).tolist()
        height = max(1, int((highs - lows)[reached].sum()) // (BUNDLE_TASKS_EACH * self.workers.threads))
        tasks = [(*span, batch) for batch in reached for span in spans(int(lows[batch]), int(highs[batch]), height)]
        return sorted(tasks, key=lambda task: task[0] - task[1])


def _pieces(whole: range, size: int) -> list[range]:
    """Cuts a range into pieces of at most this size."""
    return [range(*span) for span in spans(whole.start, whole.stop, size)]


def try_blocks(
    series: Prepared,
    coding: Coding,
    batch: int,
    goal: Goal,
    a: Array,
    b: Array,
    nearest: HostNearest | None,
    workers: Workers,
) -> float:
    """Implements `Backend.try_blocks`."""
    own, strides = trial_starts(coding, a, b)
    earlier = make_cores(series, coding, own, False, 1, workers)
    screen = new_screen(len(series.values), len(goal.n_dims), np.zeros(1, np.int32), workers.halt)
    state = new_collector(series, goal, nearest), new_runs(series), screen, earlier
    if batch:
        bundles = make_bundles(series, coding, np.array(b, np.int64), batch, workers)
        given = *state, bundles, 0, len(earlier.data)
        opened = sum(screen_bundles(series, coding, *given, index)[0] for index in range(len(b)))
        return opened / (len(a) * len(bundles.members))
    later = make_cores(series, coding, strides, True, 2, workers)
    counts = [
        screen_blocks(series, coding, *state, later, 0, len(earlier.data), *span)
        for span in spans(1, len(later.data), TASK_GROUPS)
    ]
    return sum(standing for _, standing in counts) / (len(a) * len(b))
