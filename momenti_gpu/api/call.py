"""What every public function does around its task: it gathers the series, runs the task, and gives the warnings."""

import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import fields
from datetime import timedelta
from typing import Any, TypeAlias

from momenti_gpu.engine.driver import Execution, SearchInterrupted
from momenti_gpu.engine.task import Answer, Task
from momenti_gpu.io.inputs import gather
from momenti_gpu.io.meaning.search_doubts import search_doubts
from momenti_gpu.io.selecting import allowed_by
from momenti_gpu.problem.job import Job
from momenti_gpu.problem.options import Running
from momenti_gpu.problem.series import Recordings
from momenti_gpu.report.notebook import remember
from momenti_gpu.system.advice import announce

Length: TypeAlias = int | timedelta | str
DimCount: TypeAlias = int | tuple[int, int] | str | None
MinStd: TypeAlias = float | Sequence[float] | Mapping[Any, float]
FilePath: TypeAlias = str | os.PathLike[str]
_LIMITS = ("backend", "threads")


class Call:
    """One call of a public function, which passes its `locals()` before it has any but its arguments."""

    def __init__(self, arguments: Mapping[str, Any], recordings: Recordings | None = None) -> None:
        """A task that reads its own files brings `recordings` to stand for them."""
        self.started, self.arguments = time.monotonic(), dict(arguments)
        self.recordings = recordings or gather(arguments["series"], doubting=True, rate=arguments["rate"])
        if not recordings:
            self.recordings.allowed = allowed_by(self.recordings, arguments["where"], arguments["starts"])

    def options(self, kind: Any) -> Any:
        """Fills a dataclass from the arguments that have its fields' names."""
        return kind(**{each.name: self.arguments[each.name] for each in fields(kind)})

    def begin(self, task: Task[Answer], job: Job | None) -> Execution[Answer]:
        """Checks the remaining arguments, and does no work yet. Doubts about the data are raised before the wait."""
        execution, recordings = Execution(task, self.options(Running), self.started), self.recordings
        recordings.warnings += search_doubts(recordings, job) if job else []
        announced = {warning for part in recordings.parts if part.source for warning in part.warnings}
        announce((warning for warning in recordings.warnings if warning not in announced), depth=2)
        return execution

    def finish(self, execution: Execution[Any]) -> Any:
        """Runs the task to its end, gives the warnings of the search itself, and returns the result."""
        try:
            result = execution.finish()
        except SearchInterrupted as interruption:
            remember(interruption.result, self.arguments["series"])
            raise
        remember(result, self.arguments["series"])
        # A page may search again, and must then keep to the same limits.
        vars(result)["_running"] = Running(**{name: self.arguments[name] for name in _LIMITS}, progress=False)
        announce((warning for warning in result.warnings if warning not in self.recordings.warnings), depth=2)
        return result
