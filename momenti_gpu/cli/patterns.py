"""momenti patterns"""

import re
from typing import Annotated, Any

from momenti_gpu.problem.options import Matching
from momenti_gpu.tasks.patterns.options import PatternArguments

from . import flags
from .flags import PROBLEM, flag
from .output import say
from .running import Invocation
from .shapes import Names, parse_names


def parse_lengths(text: str | None) -> Any:
    """Reads one length, or a range such as 50-200 or 2s-1min."""
    if text is None:
        return None
    ends = re.split(r"(?<=\w)\s*(?:-|:|\.\.)\s*", text, maxsplit=1)
    return flags.parse_window(text) if len(ends) == 1 else tuple(map(flags.parse_window, ends))


@flags.reads_files
@flags.runs_a_search
def patterns(
    reading: dict[str, Any],
    running: dict[str, Any],
    files: flags.Files,
    window: Annotated[
        str | None,
        flag("-w", "--window", help="Rows, a duration such as 2s, or a range: 50-200. Default: any.", metavar="LENGTH"),
    ] = None,
    k: Annotated[
        int, flag("-k", "--k", help=f"At most so many patterns. Default: {PatternArguments.k}.")
    ] = PatternArguments.k,
    size: Annotated[int | None, flag(help="How many occurrences each has. Default: any.")] = None,
    n_dims: Annotated[
        str | None, flag("-d", "--n-dims", help="How many dimensions each spans: 2 or 2-4. Default: any.", metavar="D")
    ] = None,
    min_recordings: Annotated[
        int, flag(help="A pattern must occur in so many of the files.")
    ] = PatternArguments.min_recordings,
    stretch: Annotated[
        float | None,
        flag(help="Occurrences may be longer or shorter by this factor. Default: 2, or 1 for one length.", metavar="X"),
    ] = None,
    name: Names = None,
    as_json: flags.Json = False,
    outputs: flags.Outputs = None,
    force: flags.Force = False,
    exclusion: Annotated[
        int | None,
        flag(help="Starts must be more than this many rows apart. Default: 3/4 of a window.", panel=PROBLEM),
    ] = None,
    min_std: flags.MinStd = flags.MIN_STD,
    min_changes: flags.MinChanges = Matching.min_changes,
    include: flags.Include = None,
    normalize: flags.Normalize = Matching.normalize,
    seed: flags.Seed = PatternArguments.seed,
) -> None:
    """Find what recurs, and every place where it occurs. It needs no flag.

    Example: momenti patterns plant.csv -o report.html
    """
    from momenti_gpu.api.patterns import find_patterns

    spans, names = flags.parse_n_dims(n_dims), parse_names(name)
    call = Invocation(files, reading, running, outputs, force)
    found = call.search(
        find_patterns, parse_lengths(window), k, size, spans, min_recordings, stretch, seed=seed,
        **flags.matching(call.names, exclusion, min_std, min_changes, normalize),
        include=flags.parse_dims(include, call.names),
    )  # fmt: skip
    ranks = {pattern.rank for pattern in found.patterns}
    for rank in sorted(names.keys() - ranks):
        say(f"Warning: No pattern has the rank {rank}, so none is called {names.pop(rank)}.")
    call.conclude(found.named(names), as_json)
