"""The search for anomalies, as the engine runs it: one length and one dimension at a time."""

import base64
import hashlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from momenti_gpu.backends.protocol import Needs
from momenti_gpu.engine.task import Status, Task
from momenti_gpu.engine.workspace import Ending, Workspace
from momenti_gpu.io.inputs import gather
from momenti_gpu.problem.allowed import is_allowed
from momenti_gpu.problem.arrays import Array, to_host
from momenti_gpu.problem.checks import make_job, whole_number, window_rows
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.options import Matching
from momenti_gpu.problem.series import Recordings, Series, is_same_step
from momenti_gpu.report.stats import Stats
from momenti_gpu.system.advice import either
from momenti_gpu.tasks.occurrences.query import spelled_as

from .describe import dims_at_fault, kind_of, most_alike, shown
from .normal import TWINS, UNIT_ROWS, alarm_level, centre_and_scale, learnt, lengths_for, most_references, stride_for
from .ranking import Layer, Seen, hills, row_scores, seen_in
from .result import Anomalies, Anomaly
from .views import VIEWS, Signal

MAX_K = 1000
VALUE_BYTES, ROW_BYTES, FIXED_BYTES = 40, 160, 60_000_000  # The host holds the surprises, and one signal's sums.


def plain_job(recordings: Recordings) -> Job:
    """Describes only where the rows and the stretches are."""
    return make_job(recordings, 2, Matching(), 1)


def column_of(recordings: Recordings, dim: int) -> Array:
    """Gives one dimension of all recordings, laid end to end."""
    return np.concatenate([to_host(part.values[:, dim]) for part in recordings.parts], dtype=np.float64)


def allowed_in(recordings: Recordings, job: Job, length: int) -> Any:
    """Gives a function that says at which starts a window of this length may lie."""
    return partial(is_allowed, recordings.allowed.edges(replace(job, window=length)))


def in_line_with(recordings: Recordings, normal: Any) -> Recordings:
    """Gathers what is normal, in the columns of a series. Refuses it where it is of something else."""
    try:
        own = gather(normal)
        parts = [replace(part, names=tuple(spelled_as(recordings, part.names)) or None) for part in own.parts]
        model = Series(np.zeros((1, recordings.dims)), recordings.names)
        parts = gather([model, *(replace(part, source=part.source or "It") for part in parts)]).parts[1:]
    except ValueError as error:
        raise ValueError(f"normal does not fit the series. {error}") from None
    if not is_same_step(step := parts[0].step, wanted := recordings.parts[0].step):
        raise ValueError(
            f"normal has a row every {step:g} s, but the series every {wanted:g} s: "
            + either("resample them to one rate.", "pass --resample to even them.")
        )
    return Recordings(parts)


def checked_window(window: Any, recordings: Recordings) -> int | None:
    """Gives a window in rows, if there is one."""
    return None if window is None else whole_number(window_rows(window, recordings), "window", 4)


class AnomaliesTask(Task[Anomalies]):
    """Implements `Task`, which documents its methods."""

    name = "anomalies"

    def __init__(self, recordings: Recordings, window: Any, k: Any, normal: Any) -> None:
        self.recordings, self.job, self.k = recordings, plain_job(recordings), whole_number(k, "k", 1, MAX_K)
        self.is_own = normal is None
        self.normal = recordings if normal is None else in_line_with(recordings, normal)
        self.normal_job, self.window = plain_job(self.normal), checked_window(window, recordings)
        room = min(int(np.diff(each.stretches).max()) for each in (self.job, self.normal_job))
        self.lengths = lengths_for(self.window, room, self.normal_job.rows, self.is_own)
        if not self.lengths or self.lengths[-1] > min(room, self.normal_job.rows // 2):
            which = "The series" if self.is_own else "The series, or what is normal,"
            raise ValueError(
                f"{which} is too short{f' for windows of {self.window:,} rows' if self.window else ''}: give more "
                f"rows{', or a shorter window' * bool(self.window)}. {recordings.hint}".strip()
            )
        self.state_bytes = VALUE_BYTES * 2 * self.job.rows * self.job.dims
        self.layers: list[Layer] = []
        self.done = self.compared = 0

    def identity(self) -> dict[str, Any]:
        digest = hashlib.sha256()
        for dim in range(self.job.dims * (not self.is_own)):
            digest.update(column_of(self.normal, dim).tobytes())
        return self.job.as_json() | {"window": self.lengths, "normal": digest.hexdigest()[:16]}

    def start(self, workspace: Workspace) -> None:
        job, rows = self.job, self.job.rows + self.normal_job.rows * (not self.is_own)
        held = VALUE_BYTES * job.rows * job.dims + ROW_BYTES * rows + min(FIXED_BYTES, 6000 * rows + 2_000_000)
        cells = 2.0 * rows * job.dims * most_references(job.dims)
        workspace.open(job, Needs(cells, nearest_rows=3 * UNIT_ROWS, host_bytes=held))
        self.layers, self.done = [], 0
        for length in self.lengths:
            stride = stride_for(length, job.dims)
            surprises = np.full((len(VIEWS), job.dims, (job.rows - length) // stride + 1), np.nan, np.float32)
            self.layers.append(Layer(length, stride, surprises, surprises if self.is_own else surprises.copy()))

    def proceed(self, workspace: Workspace) -> Iterator[None]:
        workspace.traits()
        for dim in range(self.done // len(self.layers), self.job.dims):
            values = column_of(self.normal, dim)
            scaling = centre_and_scale(values)
            usual = Signal(values, *scaling)
            signal = usual if self.is_own else Signal(column_of(self.recordings, dim), *scaling)
            for layer in self.layers[self.done % len(self.layers) :]:
                self._judge(workspace, layer, dim, usual, signal)
                self.done += 1
                yield

    def _judge(self, workspace: Workspace, layer: Layer, dim: int, usual: Signal, signal: Signal) -> None:
        """Fills in the surprises of one dimension at one length."""
        length, stride, run = layer.length, layer.stride, workspace.outcomes
        allowed = allowed_in(self.normal, self.normal_job, length)
        if not (known := learnt(run, usual, allowed, length, self.job.dims, self.is_own)):
            return
        normal, starts, oddness = known
        if not self.is_own:
            starts = np.arange(layer.surprises.shape[2]) * stride
            if not len(
                starts := starts[
                    allowed_in(self.recordings, self.job, length)(starts) & signal.is_whole(starts, length)
                ]
            ):
                return
            oddness = normal.oddness(run, signal, starts)
        normal.check_highest(run, signal, starts, oddness, TWINS if self.is_own else 1)
        for view, (scale, own) in enumerate(zip(normal.scales, oddness, strict=True)):
            layer.surprises[view, dim, starts // stride] = scale.surprise(own)
            if not self.is_own:
                layer.ranked[view, dim, starts // stride] = scale.at_least(own, length // stride).surprise(own)
        self.compared += 2 * len(starts) * len(normal.kept)

    def status(self) -> Status:
        steps = self.job.dims * len(self.layers)
        return Status(
            f"judging signal {min(self.done // len(self.layers) + 1, self.job.dims)} of {self.job.dims}",
            steps - self.done,
        )

    def _arrays(self) -> list[Array]:
        """Lists the surprises, each array once."""
        return [each for layer in self.layers for each in layer[2 : 4 - self.is_own]]  # type: ignore[misc]

    def state(self) -> dict[str, Any]:
        texts = [base64.b64encode(each.astype("<f4").tobytes()).decode() for each in self._arrays()]
        return {"done": self.done, "compared": self.compared, "surprises": texts}

    def restore(self, state: dict[str, Any]) -> None:
        for own, text in zip(self._arrays(), state["surprises"], strict=True):
            own[:] = np.frombuffer(base64.b64decode(text, validate=True), "<f4").reshape(own.shape)
        self.done, self.compared = (
            whole_number(state["done"], "done", 0, self.job.dims * len(self.layers)),
            int(state["compared"]),
        )

    def result(self, ending: Ending) -> Anomalies:
        job, warnings = self.job, list(ending.warnings)
        is_complete, scores = self.done == job.dims * len(self.lengths), row_scores(self.layers, job.rows)
        alarm, anomalies = alarm_level(job.dims), list[Anomaly]()
        earlier: list[Seen] = []
        for peak, first, end in hills(scores, job.stretches):
            seen, reach = seen_in(self.layers, first, end, alarm, earlier), self.lengths[-1]
            # Long windows raise the score far around an anomaly. A bump on that slope is no second one.
            slopes = (each for each in earlier if each.start - reach < peak < each.end + reach)
            if seen and (seen.surprises.max() > alarm or not any(each.surprises.max() > alarm for each in slopes)):
                earlier.append(seen)
                anomalies.append(self._described(seen, peak, float(scores[peak]), alarm, is_complete))
            if len(anomalies) == self.k:
                break
        if not is_complete:
            warnings.append(
                f"The search was stopped early, after {self.done // len(self.lengths)} of {job.dims} signals."
            )
        elif not anomalies:
            warnings.append("No window is free of gaps, in both the series and what is normal: give a shorter one.")
        arguments = {
            "window": self.window,
            "lengths": self.lengths,
            "k": self.k,
            "has_normal": not self.is_own,
            "normalize": False,
        }
        stats = Stats("search", ending.backend, 0, self.compared, ending.seconds)
        return Anomalies(anomalies, scores, stats, warnings, is_complete, arguments, self.recordings.facts())

    def _described(self, seen: Seen, peak: int, score: float, alarm: float, has_time: bool) -> Anomaly:
        """Tells of an anomaly. With time to spare, that includes the normal stretch that is most like it."""
        job, dims, names = self.job, dims_at_fault(seen.surprises, alarm), self.recordings.names
        start, end = min(seen.start, peak), max(seen.end, peak + 1)
        recording = int(job.recording(start))
        offset, part, length = job.offsets[recording], self.recordings.parts[recording], end - start
        own, found = self.recordings.window(recording, start - offset, length)[:, dims[0]], None
        if has_time and np.isfinite(own).any() and 2 <= length <= self.normal_job.rows:
            starts = np.arange(self.normal_job.rows - length + 1)
            starts = starts[allowed_in(self.normal, self.normal_job, length)(starts)]
            found = most_alike(
                own, column_of(self.normal, dims[0]), starts[np.abs(starts - start) >= 1.5 * length * self.is_own]
            )
        other, usual = None, None
        if found is not None:
            other = int(self.normal_job.recording(found))
            found -= self.normal_job.offsets[other]
            usual = self.normal.window(other, found, length)[:, dims]
        return Anomaly(
            recording, start - offset, end - offset, peak - offset, part.time_at(start - offset), tuple(dims),
            names and tuple(names[dim] for dim in dims), score,
            kind_of(own, None if usual is None else usual[:, 0], seen.view),
            bool(seen.surprises.max() > alarm), found, other, () if usual is None else shown(usual),
        )  # fmt: skip
