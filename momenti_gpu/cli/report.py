"""momenti report"""

import time
from pathlib import Path
from typing import Annotated, Any

from momenti_gpu.tasks.patterns.options import PatternArguments

from . import flags
from .flags import flag
from .patterns import parse_lengths
from .running import Invocation
from .shapes import Normal, read_normal


@flags.reads_files
@flags.runs_a_search
def report(
    reading: dict[str, Any],
    running: dict[str, Any],
    files: flags.Files,
    outputs: Annotated[
        list[Path] | None,
        flag("-o", "--output", help="Write .html, .csv, .tsv, .png, .svg or .pdf. May be repeated.", metavar="FILE"),
    ] = None,
    window: Annotated[
        str | None, flag("-w", "--window", help="The length of patterns, or a range. Default: any.", metavar="LENGTH")
    ] = None,
    k: Annotated[
        int, flag("-k", "--k", help=f"At most so many patterns, and anomalies. Default: {PatternArguments.k}.")
    ] = PatternArguments.k,
    normal: Normal = None,
    force: flags.Force = False,
) -> None:
    """Show a file's patterns, their events and its anomalies on one page.

    Example: momenti report plant.csv -o page.html
    """
    from momenti_gpu.api.anomalies import find_anomalies
    from momenti_gpu.api.events import find_events
    from momenti_gpu.api.patterns import find_patterns
    from momenti_gpu.problem.checks import duration_seconds
    from momenti_gpu.tasks.overview.result import Overview

    call = Invocation(files, reading, running, outputs, force, normal or (), Overview._suffixes)
    usual, limit, started = read_normal(normal, reading), running["time_limit"], time.monotonic()

    def shared(part: str, is_stopped: bool) -> dict[str, Any]:
        """The three searches share the time, and each has a checkpoint of its own."""
        options = {"checkpoint": running["checkpoint"] and f"{running['checkpoint']}.{part}"}
        if is_stopped or (limit and part != "patterns"):
            left = 0 if is_stopped else (duration_seconds(limit) or float(limit)) - (time.monotonic() - started)
            return options | {"time_limit": max(left, 1e-9)}
        return options

    patterns = call.search(find_patterns, parse_lengths(window), k, **shared("patterns", False))
    events = call.search(find_events, patterns, **shared("events", not patterns.complete))
    anomalies = call.search(find_anomalies, None, k, usual, **shared("anomalies", not events.complete))
    call.conclude(Overview(patterns, events, anomalies))
