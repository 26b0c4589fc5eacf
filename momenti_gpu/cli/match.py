"""momenti match"""

from functools import partial
from typing import Annotated, Any

import typer

from momenti_gpu.problem.options import Matching

from . import flags
from .flags import flag
from .output import UNCONFIRMED, show, show_json, show_occurrences, warn, warn_of_files
from .running import run_search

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
    exclusion: flags.Exclusion = None,
    min_std: flags.MinStd = flags.MIN_STD,
    min_changes: flags.MinChanges = Matching.min_changes,
    normalize: flags.Normalize = Matching.normalize,
) -> None:
    """Find every occurrence of a pattern that you bring."""
    from momenti_gpu.api import find_occurrences
    from momenti_gpu.report.words import plural
    from momenti_gpu.tasks.occurrences.result import occurrences_to_json

    series = flags.read_all(files, reading, running["progress"])
    own = ({} if query in files else _NOT_FOR_QUERY) | {"rows": query_rows, "group_by": None}
    [pattern] = flags.read_all([query], reading | own)
    names, early = series[0].names, warn_of_files(series)
    chosen = flags.parse_dims(dims, names) or None
    if chosen is None and names and pattern.names and reading["columns"]:
        chosen = [name for name in pattern.names if name in names] or None
    search = partial(
        find_occurrences, series, pattern, radius, dims=chosen,
        **flags.matching(names, exclusion, min_std, min_changes, normalize),
    )  # fmt: skip
    found = run_search(search, running)
    warn(warning for warning in found.warnings if warning not in early)
    if as_json:
        show_json(occurrences_to_json(found) | {"warnings": found.warnings, "complete": found.complete})
    else:
        origin = "" if radius is not None else ", which comes from the data (--radius sets another)"
        show(f"{plural(len(found), 'occurrence')} within a radius of {found.radius:.6g}{origin}.")
        show_occurrences(found, len(series) > 1)
    raise typer.Exit(0 if found.complete else UNCONFIRMED)
