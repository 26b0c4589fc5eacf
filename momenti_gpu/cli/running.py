"""What every searching command does around its search: the running options, and the output files."""

import re
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import typer

from .cluster import connect
from .output import FAILED, MISUSED, UNCONFIRMED, say, show_result, warn


def run_search(search: Callable[..., Any], running: dict[str, Any]) -> Any:
    """Calls search(**options), with those of `Running` from the flags. Ctrl-C gives the result so far."""
    from momenti_gpu.engine.driver import SearchInterrupted

    options = {name: running[name] for name in ("backend", "threads", "memory_limit", "time_limit", "checkpoint")}
    if re.fullmatch(r"-?\d*\.?\d+(e-?\d+)?", options["time_limit"] or ""):
        options["time_limit"] = float(options["time_limit"])
    with connect(running["scheduler"], running["gpus"]) as client:
        try:
            return search(**options, progress=running["verbose"] or running["progress"], client=client)
        except SearchInterrupted as interruption:
            return interruption.result


def check_outputs(
    outputs: Sequence[Path], force: bool, precious: Sequence[str | Path | None] = (), formats: Sequence[str] = ()
) -> None:
    """Refuses, before the search, an output that could not be written or would overwrite a precious file."""
    from momenti_gpu.report import FORMATS, check_output

    taken = {Path(path).resolve() for path in precious if path}
    for path in outputs:
        if path.resolve() in taken:
            raise ValueError(f"{path} is also an input, the checkpoint or another output: choose another name.")
        taken.add(path.resolve())
        check_output(path, force, formats or FORMATS)


def conclude(
    presenter: Any, as_json: bool, early: list[str], series: Any, outputs: Sequence[Path], force: bool
) -> None:
    """Gives the warnings that were not given `early`, shows the result, and finishes."""
    warn(warning for warning in presenter.result.warnings if warning not in early)
    try:
        show_result(presenter, as_json)
    finally:  # a closed pipe must not cost the files
        finish(presenter.result, series, outputs, force)


def ask_for_window(series: list[Any], files: Sequence[str]) -> NoReturn:
    """Ends a command that was given no window, with those that the data suggests."""
    from momenti_gpu.tasks.patterns.suggest import suggest_windows

    say("Error: Give -w, the length of the windows to compare: rows, or a duration such as 2s.")
    suggestions = suggest_windows(series)
    say(
        "The data suggests:"
        if suggestions
        else "No length stands out in the data: choose that of the events that you expect."
    )
    for suggestion in suggestions:
        say(f"  -w {suggestion.window}: {suggestion.reason}")
    say(f"Or let it choose the length itself: momenti patterns {shlex.join(files) if len(files) < 3 else 'FILE...'}")
    raise typer.Exit(MISUSED)


def finish(result: Any, series: Any, outputs: Sequence[Path], force: bool) -> None:
    """Writes every output that can be written, and ends with the exit code."""
    code = 0 if result.complete else UNCONFIRMED
    for path in outputs:
        try:
            result.save(path, series=series, force=force)
            say(f"Wrote {path}.")
        except (OSError, ValueError) as error:
            say(f"Error: {path} was not written ({getattr(error, 'strerror', None) or error}).")
            code = FAILED
    raise typer.Exit(code)
