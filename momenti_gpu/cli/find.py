"""momenti find"""

import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from . import flags
from .flags import PROBLEM, flag
from .output import FAILED, UNCONFIRMED, say, show_result, warn

if TYPE_CHECKING:
    from ..result import Result

RUNNING, TUNING = "Running", "Pinning the hashing plan"


def _n_dims(text: str | None) -> Any:
    if text is None or text == "all":
        return text
    if not (found := re.fullmatch(r"(\d+)(?:(?:-|:|,|\.\.)(\d+))?", text.strip())):
        raise ValueError(f"-d is {text!r}: give a number, a range such as 2-4, or all.")
    return (int(found[1]), int(found[2])) if found[2] else int(found[1])


def check_outputs(outputs: Sequence[Path], force: bool, precious: Sequence[str | Path] = ()) -> None:
    from ..report import check_output

    taken = {Path(path).resolve() for path in precious}
    for path in outputs:
        if path.resolve() in taken:
            raise ValueError(f"{path} is also an input, the checkpoint or another output: choose another name.")
        taken.add(path.resolve())
        check_output(path, force)


def finish(result: "Result", series: Any, outputs: Sequence[Path], force: bool) -> None:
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


@flags.reads_files
def find(
    reading: dict[str, Any],
    files: flags.Files,
    window: Annotated[str, flag("-w", "--window", help="In rows, or a duration such as 2s or 6h.", metavar="LENGTH")],
    n_dims: Annotated[
        str | None,
        flag(
            "-d",
            "--n-dims",
            help="How many dimensions a motif spans: 2 (the default), 2-4 or all.",
            metavar="D",
        ),
    ] = None,
    k: Annotated[int, flag("-k", "--k", help="How many motifs. Default: 1.")] = 1,
    occurrences: Annotated[bool, flag("--occurrences", help="Also find every occurrence of each motif.")] = False,
    radius: flags.Radius = None,
    as_json: flags.Json = False,
    outputs: flags.Outputs = None,
    force: flags.Force = False,
    exclusion: flags.Exclusion = None,
    min_std: flags.MinStd = "0",
    min_changes: flags.MinChanges = 1,
    include: Annotated[
        list[str] | None, flag(help="Dimensions that every motif must span.", panel=PROBLEM, metavar="A,B")
    ] = None,
    normalize: flags.Normalize = True,
    across: Annotated[bool, flag("--across", help="Count only pairs from two different files.", panel=PROBLEM)] = False,
    delta: Annotated[
        float, flag(help="The chance allowed that the answer is not exact. Default: 0.01.", panel=RUNNING)
    ] = 0.01,
    method: Annotated[
        str, flag(help="auto, lsh (hashing) or exact (the sweep).", panel=RUNNING, metavar="NAME")
    ] = "auto",
    backend: flags.Backend = "auto",
    seed: Annotated[int, flag(help="One seed gives one answer. Default: 0.", panel=RUNNING)] = 0,
    threads: Annotated[int | None, flag(help="Default: every core.", panel=RUNNING)] = None,
    memory_limit: Annotated[
        str | None, flag(help="Beyond the series itself, such as 2GB.", panel=RUNNING, metavar="SIZE")
    ] = None,
    time_limit: Annotated[
        str | None,
        flag(help="Seconds, or such as 2h. Then the best so far is given.", panel=RUNNING, metavar="TIME"),
    ] = None,
    checkpoint: Annotated[
        Path | None, flag(help="Save the search here, and go on from it if it exists.", panel=RUNNING)
    ] = None,
    scheduler: Annotated[
        str | None, flag(help="Run on the Dask cluster at this address.", panel=RUNNING, metavar="ADDRESS")
    ] = None,
    gpus: Annotated[
        str | None,
        flag(help="Run one worker on each of these local GPUs: all, or 0,2.", panel=RUNNING, metavar="WHICH"),
    ] = None,
    progress: Annotated[
        bool | None, flag("--progress/--no-progress", help="Default: a bar, on a terminal.", panel=RUNNING)
    ] = None,
    verbose: Annotated[
        bool, flag("-v", "--verbose", help="Log progress even without a terminal.", panel=RUNNING)
    ] = False,
    key_bytes: Annotated[int | None, flag(help="K: bytes in a key.", panel=TUNING)] = None,
    width: Annotated[float | None, flag(help="r: the width of a bucket.", panel=TUNING)] = None,
    quorum: Annotated[int | None, flag(help="t: dimensions in which a candidate agrees.", panel=TUNING)] = None,
    tensoring: Annotated[int | None, flag(help="m: half keys on each side.", panel=TUNING)] = None,
    max_rounds: Annotated[int | None, flag(help="After so many rounds, sweep.", panel=TUNING)] = None,
) -> None:
    """Find the k closest pairs of windows. Exits with 3 if it was stopped before it had confirmed them."""
    from dataclasses import replace

    from ..analysis.occurrences import find_occurrences
    from ..api import SearchInterrupted, find_motifs
    from ..job import Tuning
    from ..report.stored import to_json
    from .cluster import connect

    check_outputs(outputs or [], force, [*files, *filter(None, [checkpoint])])
    if radius is not None and not radius >= 0:
        raise ValueError(f"--radius is {radius}: give a distance of at least 0.")
    spans, series = _n_dims(n_dims), flags.read_all(files, reading, progress)
    early = list(dict.fromkeys(warning for part in series for warning in part.warnings))
    warn(early)
    limit: Any = float(time_limit) if time_limit and re.fullmatch(r"-?\d*\.?\d+(e-?\d+)?", time_limit) else time_limit
    with connect(scheduler, gpus) as client:
        try:
            result = find_motifs(
                series, flags.parse_window(window), k=k, n_dims=spans, delta=delta, exclusion=exclusion,
                min_std=flags.parse_min_std(min_std, series[0].names), min_changes=min_changes,
                include=flags.parse_dims(include, series[0].names), normalize=normalize, across=across, method=method,
                backend=backend, seed=seed, threads=threads, memory_limit=memory_limit, time_limit=limit,
                progress=verbose or progress, checkpoint=checkpoint, client=client,
                tuning=Tuning(key_bytes, width, quorum, tensoring, max_rounds),
            )  # fmt: skip
        except SearchInterrupted as interruption:
            result = interruption.result
    if (occurrences or radius is not None) and result.motifs:
        result = replace(result, occurrences=[find_occurrences(series, motif, radius) for motif in result.motifs])
    warn(warning for warning in result.warnings if warning not in early)
    try:
        sys.stdout.write(to_json(result)) if as_json else show_result(result)
        sys.stdout.flush()
    finally:  # a closed pipe must not cost the files
        finish(result, series, outputs or [], force)
