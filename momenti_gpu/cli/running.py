"""What every searching command does around its search: the running options, and the output files."""

import re
import shlex
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

from momenti_gpu.problem.options import Running

from .cluster import connect
from .flags import parse_window, read_all
from .output import FAILED, MISUSED, UNCONFIRMED, discard, say, show_json, warn

PASSED_ON = ("where", "starts", "backend", "threads", "memory_limit", "time_limit", "checkpoint")


@contextmanager
def passed_on(running: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Turns the running flags into a search's arguments. Any cluster is there within the block."""
    options = {name: running[name] for name in PASSED_ON if name in running}
    options["progress"] = running["verbose"] or running["progress"]
    if re.fullmatch(r"-?\d*\.?\d+(e-?\d+)?", options["time_limit"] or ""):
        options["time_limit"] = float(options["time_limit"])
    with connect(running["scheduler"], running["gpus"]) as client:
        yield options | {"client": client}


class Invocation:
    """One call of a searching command. It checks the outputs, reads the files, and gives their warnings at once."""

    def __init__(
        self, files: Sequence[str], reading: dict[str, Any], running: dict[str, Any], outputs: Sequence[Path] | None,
        force: bool, other_inputs: Sequence[str] = (), formats: Sequence[str] = (), is_archive: bool = False,
    ) -> None:  # fmt: skip
        self.files, self.running, self.outputs, self.force = files, running, outputs or [], force
        check_outputs(self.outputs, force, [*files, *other_inputs, running["checkpoint"]], formats)
        read = [] if is_archive else read_all(files, reading, running["progress"])
        self.series: list[Any] = read or list(files)  # The search reads an archive by itself.
        self.names = read[0].names if read else None
        self._warned = list(dict.fromkeys(warning for part in read for warning in part.warnings))
        warn(self._warned)
        if any(path.suffix.lower() == ".tsv" for path in self.outputs) and not all(part.step for part in read):
            raise ValueError("A .tsv gives places in seconds, but the series has no times: give --rate, or write .csv.")

    def search(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Calls a public function on the series, with the running flags. Ctrl-C gives the result so far."""
        from momenti_gpu.engine.driver import SearchInterrupted

        with passed_on(self.running) as shared:
            try:
                return function(self.series, *arguments, **shared | options)
            except SearchInterrupted as interruption:
                return interruption.result

    @property
    def side_search(self) -> Running:
        """Gives the options of a short search that only prepares the command's own, or adds to its result."""
        return Running(**{name: self.running[name] for name in ("backend", "threads", "progress")})

    def suggested_windows(self) -> list[Any]:
        """Gives the lengths of what repeats, the clearest first."""
        from momenti_gpu.io.inputs import gather
        from momenti_gpu.tasks.patterns.suggest import suggested_windows

        return suggested_windows(gather(self.series), self.side_search)

    def window(self, text: str | None) -> int | str:
        """Reads -w. Without one, it ends the command with the windows that the data suggests."""
        if text is not None:
            return parse_window(text)
        say("Error: Give -w, the length of the windows to compare: rows, or a duration such as 2s.")
        if suggestions := self.suggested_windows():
            say("The data suggests:")
        else:
            say("No length stands out in the data: choose that of the events that you expect.")
        for suggestion in suggestions:
            say(f"  -w {suggestion.window}: {suggestion.reason}")
        files = shlex.join(self.files) if len(self.files) < 3 else "FILE..."
        say(f"Or let it choose the length itself: momenti patterns {files}")
        raise typer.Exit(MISUSED)

    def conclude(self, result: Any, as_json: bool = False) -> None:
        """Gives the remaining warnings, shows the result, and finishes."""
        warn(warning for warning in result.warnings if warning not in self._warned)
        has_failed = False
        try:
            show_json(result._stored()) if as_json else print(result, flush=True)
        except OSError as error:  # It must not cost the files. A reader that has seen enough is no fault.
            discard(sys.stdout)
            if has_failed := not isinstance(error, BrokenPipeError):
                say(f"Error: Standard output could not be written ({error.strerror}).")
        finish(result, self.series, self.outputs, self.force, has_failed, self.running["title"], self.running["note"])


def check_outputs(
    outputs: Sequence[Path], force: bool, precious: Sequence[str | Path | None] = (), formats: Sequence[str] = ()
) -> None:
    """Refuses, before the search, an output that could not be written or would overwrite a precious file."""
    from momenti_gpu.report.outputs import FORMATS, check_output

    taken = {Path(path).resolve() for path in precious if path}
    for path in outputs:
        if path.resolve() in taken:
            raise ValueError(f"{path} is also an input, the checkpoint or another output: choose another name.")
        taken.add(path.resolve())
        check_output(path, force, formats or FORMATS)


def finish(
    result: Any,
    series: Any,
    outputs: Sequence[Path],
    force: bool,
    has_failed: bool = False,
    title: str | None = None,
    note: str | None = None,
) -> None:
    """Writes every output that can be written, and ends with the exit code."""
    code = FAILED if has_failed else 0 if result.complete else UNCONFIRMED
    for path in outputs:
        try:
            result.save(path, series=series, force=force, title=title, note=note)
            say(f"Wrote {path}.")
        except (OSError, ValueError) as error:
            say(f"Error: {path} was not written ({getattr(error, 'strerror', None) or error}).")
            code = FAILED
    raise typer.Exit(code)
