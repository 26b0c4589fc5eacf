"""momenti match"""

import json
from typing import Annotated, Any

from . import flags
from .flags import flag
from .output import show, show_occurrences, warn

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
def match(
    reading: dict[str, Any],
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
    min_std: flags.MinStd = "0",
    min_changes: flags.MinChanges = 1,
    normalize: flags.Normalize = True,
) -> None:
    """Find every occurrence of a pattern that you bring."""
    from ..analysis.occurrences import find_occurrences
    from ..report.stored import occurrences_to_json
    from ..report.words import plural

    series = flags.read_all(files, reading)
    [pattern] = flags.read_all([query], reading | ({} if query in files else _NOT_FOR_QUERY) | {"rows": query_rows})
    names, warnings = (
        series[0].names,
        list(dict.fromkeys(warning for part in series for warning in part.warnings)),
    )
    warn(warnings)
    chosen = flags.parse_dims(dims, names) or None
    if chosen is None and names and pattern.names and reading["columns"]:
        chosen = [name for name in pattern.names if name in names] or None
    found = find_occurrences(
        series, pattern, radius, dims=chosen, exclusion=exclusion, min_std=flags.parse_min_std(min_std, names),
        min_changes=min_changes, normalize=normalize,
    )  # fmt: skip
    if as_json:
        print(json.dumps(occurrences_to_json(found) | {"warnings": warnings}, allow_nan=False, indent=1))
        return
    origin = "" if radius is not None else ", which comes from the data (--radius sets another)"
    show(f"{plural(len(found), 'occurrence')} within a radius of {found.radius:.6g}{origin}.")
    show_occurrences(found, len(series) > 1)
