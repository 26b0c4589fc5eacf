"""momenti match"""

from typing import Annotated, Any

from momenti_gpu.problem.options import Matching

from . import flags
from .flags import flag
from .output import say
from .running import Invocation

# These choose a part of the searched files, and would be wrong for the query.
_NOT_FOR_QUERY = {
    "columns": None,
    "exclude": None,
    "time": None,
    "rows": None,
    "table": None,
    "skip_lines": 0,
    "split_at_jumps": False,
}


@flags.reads_files
@flags.runs_a_search
def match(
    reading: dict[str, Any],
    running: dict[str, Any],
    files: flags.Files,
    query: Annotated[str, flag("--query", "-q", help="A file that holds the pattern.", metavar="FILE")],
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
    min_std: flags.MinStd = flags.MIN_STD,
    min_changes: flags.MinChanges = Matching.min_changes,
    normalize: flags.Normalize = Matching.normalize,
) -> None:
    """Find every occurrence of a pattern that you bring.

    Example: momenti match plant.csv --query upset.csv -o matches.html
    """
    from momenti_gpu.api.occurrences import find_occurrences
    from momenti_gpu.io import read_series

    call = Invocation(files, reading, running, outputs, force, other_input=query)
    own: dict[str, Any] = ({} if query in files else _NOT_FOR_QUERY) | {"rows": query_rows, "group_by": None}
    pattern: Any = read_series(query, **reading | own)
    # Starts are those of the searched files, wherever the query begins in its own.
    notes = [note for note in pattern.notes if note not in call.series[0].notes and not note.startswith("Starts are")]
    say(" ".join([f"The query has {len(pattern):,} rows.", *notes * (query not in files)]))
    chosen = flags.parse_dims(dims, call.names) or None
    if chosen is None and call.names and pattern.names and reading["columns"]:
        chosen = [name for name in pattern.names if name in call.names] or None
    matching = flags.matching(call.names, exclusion, min_std, min_changes, normalize)
    call.conclude(call.search(find_occurrences, pattern, radius, dims=chosen, **matching), as_json)
