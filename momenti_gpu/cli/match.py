"""momenti match"""

from pathlib import Path
from typing import Annotated, Any

from . import flags
from .flags import flag
from .output import say
from .running import Invocation
from .shapes import NOT_FOR_OTHERS, Stored, stored_patterns


@flags.reads_files
@flags.runs_a_search
def match(
    reading: dict[str, Any],
    running: dict[str, Any],
    files: flags.Files,
    query: Annotated[str | None, flag("--query", "-q", help="A file that holds the pattern.", metavar="FILE")] = None,
    patterns: Stored = None,
    pattern: Annotated[str, flag(help="Which of those, by rank or name. Default: 1.", metavar="RANK")] = "1",
    k: Annotated[int | None, flag("-k", "--k", help="At most so many, the closest.")] = None,
    query_rows: Annotated[str | None, flag(help="Only these rows of the query's file.", metavar="START:STOP")] = None,
    dims: Annotated[
        list[str] | None,
        flag(help="The dimensions that the query is for. Default: by its names, else all.", metavar="A,B"),
    ] = None,
    radius: flags.Radius = None,
    as_json: flags.Json = False,
    outputs: flags.Outputs = None,
    force: flags.Force = False,
    exclusion: flags.Exclusion = None,
    min_std: Annotated[str | None, flag(help="Pass over windows with no more deviation.", panel=flags.PROBLEM)] = None,
    min_changes: Annotated[
        int | None, flag(help="Pass over windows that change fewer times.", panel=flags.PROBLEM)
    ] = None,
    normalize: Annotated[
        bool | None,
        flag(
            "--normalize/--no-normalize",
            help="Compare shapes (the default), or values as they are.",
            panel=flags.PROBLEM,
        ),
    ] = None,
) -> None:
    """Find every occurrence of a pattern that you bring.

    Example: momenti match plant.csv --query upset.csv -o matches.html
    """
    from momenti_gpu.api.occurrences import find_occurrences

    if bool(query) == bool(patterns):
        raise ValueError(
            "Give one thing to look for: --query FILE with a shape, or --patterns FILE with stored patterns."
        )
    call = Invocation(files, reading, running, outputs, force, [query or patterns or ""])
    chosen = flags.parse_dims(dims, call.names) or None
    if query and not _is_stored(query):
        shape = _read_query(query, query_rows, reading, call)
        if chosen is None and call.names and shape.names and reading["columns"]:
            known = {name.casefold(): name for name in call.names}
            chosen = [known[name.casefold()] for name in shape.names if name.casefold() in known] or None
    else:
        stored = stored_patterns(query or patterns or "").patterns
        if not (shape := next((each for each in stored if pattern in (each.name, str(each.rank))), None)):
            raise ValueError(f"--pattern is {pattern!r}, but there are {len(stored)} patterns: give a rank or a name.")
    floors = None if min_std is None else flags.parse_min_std(min_std, call.names)
    found = call.search(
        find_occurrences, shape, radius, k=k, dims=chosen, exclusion=exclusion, min_std=floors, min_changes=min_changes,
        normalize=normalize,
    )  # fmt: skip
    call.conclude(found, as_json)


def _is_stored(path: str) -> bool:
    """Says whether a file is a stored result, and not a table."""
    if not Path(path).is_file():
        return False
    with open(path, "rb") as file:
        return b'"format": "momenti-' in file.read(40)


def _read_query(path: str, rows: str | None, reading: dict[str, Any], call: Invocation) -> Any:
    """Reads a query's file, and says what was understood of it."""
    from momenti_gpu.io import read_series

    own: dict[str, Any] = ({} if path in call.files else NOT_FOR_OTHERS) | {"rows": rows, "group_by": None}
    query = read_series(path, **reading | own)
    # Starts are those of the searched files, wherever the query begins in its own.
    notes = [note for note in query.notes if note not in call.series[0].notes and not note.startswith("Starts are")]
    say(" ".join([f"The query has {len(query):,} rows.", *notes * (path not in call.files)]))
    return query
