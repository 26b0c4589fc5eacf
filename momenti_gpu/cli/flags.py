"""The flags that several subcommands share."""

import functools
import inspect
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

import typer

from momenti_gpu.problem.options import Matching, Running, Searching

from .help import HelpAll
from .output import say

if TYPE_CHECKING:
    from momenti_gpu.problem.series import Series


def flag(*names: str, help: str, panel: str | None = None, metavar: str | None = None) -> Any:
    """Returns an option whose help states its own default."""
    return typer.Option(*names, help=help, rich_help_panel=panel, metavar=metavar, show_default=False)


def _reading(*names: str, help: str, metavar: str | None = None) -> Any:
    """Makes the same, under the heading for reading files."""
    return flag(*names, help=help, panel="Reading files", metavar=metavar)


Command: TypeAlias = Callable[..., None]
PROBLEM, RUNNING, PAGE = "What counts as a match", "Running", "The page"
MIN_STD = f"{Matching.min_std:g}"
Files = Annotated[
    list[str], typer.Argument(help="One file for each recording, or - for standard input.", metavar="FILE...")
]
Json = Annotated[bool, flag("--json", help="Print JSON, and nothing else, on standard output.")]
Outputs = Annotated[
    list[Path] | None,
    flag("-o", "--output", help="Write .json, .csv, .tsv, .html, .png, .svg or .pdf. May be repeated.", metavar="FILE"),
]
TableOutputs = Annotated[
    list[Path] | None,
    flag(
        "-o",
        "--output",
        help="Write .csv, .tsv, .parquet, .json, .html, .png, .svg or .pdf. May be repeated.",
        metavar="FILE",
    ),
]
Force = Annotated[bool, flag("--force", help="Overwrite outputs that exist.")]
Radius = Annotated[
    float | None, flag(help="The largest distance of an occurrence. Default: from the data.", metavar="R")
]
Window = Annotated[
    str | None, flag("-w", "--window", help="In rows, or a duration such as 2s or 6h.", metavar="LENGTH")
]
Across = Annotated[bool, flag("--across", help="Count only pairs from two different files.", panel=PROBLEM)]
Nth = Annotated[int, flag(help="Take the nth nearest partner. Default: 1. More is far slower.", panel=PROBLEM)]
Exclusion = Annotated[
    int | None,
    flag(help="Starts must be more than this many rows apart. Default: half a window.", panel=PROBLEM),
]
MinStd = Annotated[str, flag(help="Pass over windows with no more deviation: 0.1, 0.1,0,2 or NAME=0.1.", panel=PROBLEM)]
MinChanges = Annotated[
    int,
    flag(help=f"Pass over windows whose value changes fewer times. Default: {Matching.min_changes}.", panel=PROBLEM),
]
Normalize = Annotated[bool, flag(help="Compare shapes (the default), or values as they are.", panel=PROBLEM)]
Include = Annotated[
    list[str] | None, flag(help="Dimensions that every finding must span.", panel=PROBLEM, metavar="A,B")
]
Seed = Annotated[int, flag(help=f"One seed gives one answer. Default: {Searching.seed}.", panel=RUNNING)]
Backend = Annotated[str, flag(help="auto, cuda, cpu or numpy.", panel=RUNNING, metavar="NAME")]


def _reading_flags(
    columns: Annotated[
        list[str] | None,
        flag(help="Search only these: names, patterns such as '*flow', or numbers from 0.", metavar="A,B"),
    ] = None,
    exclude: Annotated[list[str] | None, _reading(help="Leave these columns out.", metavar="A,B")] = None,
    time: Annotated[
        list[str] | None,
        _reading(help="The time column, a date and a time column, or 'none'.", metavar="NAME"),
    ] = None,
    rows: Annotated[str | None, _reading(help="Only these rows, counted from 0.", metavar="START:STOP")] = None,
    transpose: Annotated[bool, _reading("--transpose", help="Time runs along the rows of the file.")] = False,
    missing: Annotated[
        list[str] | None, _reading(help="A number or word that marks a gap. May be repeated.", metavar="CODE")
    ] = None,
    split_at_jumps: Annotated[bool, _reading("--split-at-jumps", help="Let no window span a jump in time.")] = False,
    table: Annotated[
        str | None,
        _reading("--table", "--sheet", "--array", help="Which sheet, array or packed file.", metavar="NAME"),
    ] = None,
    rate: Annotated[
        float | None,
        _reading(help="Rows a second: chooses among a file's rates, or gives it one.", metavar="HZ"),
    ] = None,
    delimiter: Annotated[str | None, _reading(help="One character, 'tab' or 'space'.")] = None,
    decimal: Annotated[str | None, _reading(help="The decimal mark: . or ,")] = None,
    encoding: Annotated[str | None, _reading(help="Such as utf-16 or cp1252.")] = None,
    header: Annotated[bool | None, _reading("--header/--no-header", help="Whether a row of names comes first.")] = None,
    skip_lines: Annotated[int, _reading(help="Ignore this many lines at the top.")] = 0,
    day_first: Annotated[bool | None, _reading("--day-first/--month-first", help="How to read 01/02/2024.")] = None,
    time_unit: Annotated[
        str | None, _reading(help="Of numeric times: s, ms, us, ns, min, h, d, serial or datenum.")
    ] = None,
    keep_empty_rows: Annotated[bool, _reading("--keep-empty-rows", help="Read empty lines as gaps.")] = False,
    difference: Annotated[
        list[str] | None, _reading(help="Search the changes of these running totals.", metavar="A,B")
    ] = None,
    resample: Annotated[str | None, _reading(help="Make one row for each such step, as 1min.", metavar="STEP")] = None,
    band: Annotated[
        str | None, _reading(help="Keep only these frequencies, in Hz: 0.5:40, 0.5: or :40.", metavar="LOW:HIGH")
    ] = None,
    group_by: Annotated[
        str | None, _reading(help="Make one recording for each device or run in this column.", metavar="NAME")
    ] = None,
    names: Annotated[list[str] | None, _reading(help="Name every column, or every signal.", metavar="A,B,C")] = None,
    fill: Annotated[
        str | None, _reading(help="Draw straight lines across gaps up to so long, as 6h.", metavar="LENGTH")
    ] = None,
    help_all: HelpAll = False,
) -> None:
    """Declares one flag for each option of `read_series`."""


def _selecting_flags(
    where: Annotated[
        str | None,
        flag(help="Search only these rows, such as mon-fri,08:00-18:00 or speed>0.", panel=PROBLEM, metavar="RULE"),
    ] = None,
    starts: Annotated[
        str | None, flag(help="Let windows begin only at these rows, such as 00:00.", panel=PROBLEM, metavar="RULE")
    ] = None,
) -> None:
    """Declares the flags that choose the rows to search."""


def _running_flags(
    backend: Backend = Running.backend,
    threads: Annotated[int | None, flag(help="Default: every core.", panel=RUNNING)] = Running.threads,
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
    ] = Running.progress,
    verbose: Annotated[
        bool, flag("-v", "--verbose", help="Log progress even without a terminal.", panel=RUNNING)
    ] = False,
) -> None:
    """Declares the flags for the options of `Running`. cli/running.py turns them into those."""


def _page_flags(
    title: Annotated[str | None, flag(help="The heading of a page or a picture.", panel=PAGE, metavar="TEXT")] = None,
    note: Annotated[
        str | None, flag(help="Your own words, under a page's heading.", panel=PAGE, metavar="TEXT")
    ] = None,
) -> None:
    """Declares the flags for the options of a result's `save`."""


def _adding(group: str, *declarations: Callable[..., None]) -> Callable[[Command], Command]:
    """Gives a decorator that adds the declared flags to a command, which gets them together in its argument `group`."""
    added = {name: each for own in declarations for name, each in inspect.signature(own).parameters.items()}

    def decorate(command: Command) -> Command:
        own = [parameter for name, parameter in inspect.signature(command).parameters.items() if name != group]

        @functools.wraps(command)
        def wrapped(**arguments: Any) -> None:
            arguments.pop("help_all", None)
            command(**{group: {name: arguments.pop(name) for name in added if name != "help_all"}}, **arguments)

        parameters = [*own, *added.values()]
        vars(wrapped)["__signature__"] = inspect.Signature(parameters)
        wrapped.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return wrapped

    return decorate


reads_files = _adding("reading", _reading_flags)
runs_a_search = _adding("running", _selecting_flags, _running_flags, _page_flags)
runs_a_side_search = _adding("running", _running_flags)


def read_all(files: Sequence[str], reading: dict[str, Any], progress: bool | None = None) -> "list[Series]":
    """Reads each file, and says what was understood of it."""
    from dataclasses import replace

    from momenti_gpu.io import read_series

    recordings, told = [], set()
    for file in files:
        read = read_series(file, progress=progress, **reading)
        for series in read if isinstance(read, list) else [read]:
            prefix = f"{series.source}: " if len(files) > 1 else ""
            if series.notes and series.notes not in told:
                told.add(series.notes)
                say(prefix + " ".join(series.notes))
            recordings.append(replace(series, warnings=tuple(prefix + warning for warning in series.warnings)))
    return recordings


def parse_window(text: str) -> int | str:
    """Reads rows as a number, and leaves a duration as text."""
    return int(text) if text.strip().lstrip("+-").isdecimal() else text


def parse_dims(items: Sequence[str] | None, names: Sequence[str] | None) -> list[int | str]:
    """Reads names or numbers, in repeated flags or between commas."""
    known = names or ()
    pieces = [piece for item in items or () for piece in ([item] if item in known else map(str.strip, item.split(",")))]
    return [int(piece) if piece not in known and piece.removeprefix("-").isdecimal() else piece for piece in pieces]


def parse_min_std(text: str, names: Sequence[str] | None) -> Any:
    """Reads one number, one for each dimension, or NAME=NUMBER pairs."""
    try:
        if "=" in text:
            pairs = [piece.rpartition("=") for piece in text.split(",")]
            return {parse_dims([name], names)[0]: float(floor) for name, _, floor in pairs}
        floors = [float(piece) for piece in text.split(",")]
    except ValueError:
        raise ValueError(f"--min-std is {text!r}: give a number, one for each dimension, or NAME=NUMBER.") from None
    return floors[0] if len(floors) == 1 else floors


def matching(
    names: Sequence[str] | None, exclusion: int | None, min_std: str, min_changes: int, normalize: bool
) -> dict[str, Any]:
    """Returns the options of `Matching`, from their flags."""
    floors = parse_min_std(min_std, names)
    return {"exclusion": exclusion, "min_std": floors, "min_changes": min_changes, "normalize": normalize}


def parse_n_dims(text: str | None) -> Any:
    """Reads a number, a range such as 2-4, or all."""
    if text is None or text == "all":
        return text
    if not (found := re.fullmatch(r"(\d+)(?:(?:-|:|,|\.\.)(\d+))?", text.strip())):
        raise ValueError(f"-d is {text!r}: give a number, a range such as 2-4, or all.")
    return (int(found[1]), int(found[2])) if found[2] else int(found[1])
