"""Events as rows arrive. The last few windows are searched at fixed rows, however the rows are cut into updates."""

import math
import time
from dataclasses import replace

from momenti_gpu.engine.workspace import Workspace
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.options import Running
from momenti_gpu.problem.series import Recordings, Series
from momenti_gpu.tasks.events.matching import Matcher
from momenti_gpu.tasks.events.result import Event
from momenti_gpu.tasks.events.search import whole_of, winners
from momenti_gpu.tasks.events.templates import Template, groups_of
from momenti_gpu.tasks.patterns.job import USUAL_STRETCH

from .rows import Rows

USUAL_WINDOWS = 64  # With nothing that is normal, chance is judged by the first so many windows' rows.
WAIT = 0.45  # An event is told once this share of its length has passed, as a longer match could yet outdo it.


class Sightings:
    """The templates, and where the events so far have ended."""

    def __init__(self, templates: list[Template], step: float | None, backend: str) -> None:
        self.templates, self.step, self.groups = templates, step, groups_of(templates)
        self.running = Running(backend=backend, threads=1, progress=False)
        self.windows = [each.shape.shape[1] for each in templates]
        self.hop = max(1, min(self.windows) // 4)
        self.reach = math.ceil(2.5 * USUAL_STRETCH * max(self.windows))
        self.taken, self.peaks = [0] * len(templates), dict[str, int]()
        self.matchers: list[Matcher] = []
        self.usual: Array | None = None

    def learn(self, usual: Recordings) -> None:
        """Works out what chance is like."""
        whole = whole_of(Workspace(usual, self.running, time.monotonic()), USUAL_STRETCH)
        self.matchers = [Matcher(each, whole) for each in self.templates]

    def found(self, rows: Rows, done: int, end: int, has_normal: bool) -> list[tuple[int, Event]]:
        """Searches at each due row after `done` and up to `end`. Returns the new events, each with that row."""
        events = []
        for now in range((done // self.hop + 1) * self.hop, end + 1, self.hop):
            is_due = self.usual is None or 2 * len(self.usual) <= now <= USUAL_WINDOWS * max(self.windows)
            if not has_normal and is_due and now >= 2 * max(self.windows):
                self.usual = rows.since(0, now).copy()
                self.learn(Recordings([Series(self.usual)]))
            if self.matchers and now >= min(self.windows):
                events += [(now, each) for each in self._search(rows.since(now - self.reach, now), now)]
        return events

    def _search(self, values: Array, now: int) -> list[Event]:
        """Gives the events in the last rows that are over, and have not been told."""
        workspace, events = Workspace(Recordings([Series(values)]), self.running, time.monotonic()), []
        try:
            whole = whole_of(workspace, USUAL_STRETCH)
            matches = {index: each.matches(whole, 1) for index, each in enumerate(self.matchers)}
        finally:
            workspace.close()
        found, first = winners(whole, self.templates, matches, USUAL_STRETCH), now - len(values)
        for (start, end), peak, alike, index, group in zip(
            (found.spans + first).tolist(), *(each.tolist() for each in found[1:]), strict=True
        ):
            # One at the very start of these rows may be the rest of something longer, and was seen whole before.
            is_new = (start + end) / 2 >= self.taken[group] and now - end < 2 * (end - start) + self.hop
            if is_new and now - end >= WAIT * (end - start):
                name, unit = self.templates[index].name, self.step or 1.0
                before, self.peaks[str(name)], self.taken[group] = self.peaks.get(str(name)), peak + first, end
                event = Event(name, 0, start, end, peak + first, None, alike, (end - start) * unit, None)
                events.append(event if before is None else replace(event, interval=(event.peak - before) * unit))
        return events
