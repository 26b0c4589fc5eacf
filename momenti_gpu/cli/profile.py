"""momenti profile"""

from pathlib import Path
from typing import Annotated, Any

from momenti_gpu.problem.options import Matching

from . import flags
from .flags import flag
from .output import say
from .running import Invocation


@flags.reads_files
@flags.runs_a_search
def profile(
    reading: dict[str, Any],
    running: dict[str, Any],
    files: flags.Files,
    window: flags.Window = None,
    n_dims: Annotated[
        str | None, flag("-d", "--n-dims", help="How many dimensions count: 2 (the default), 2-4 or all.", metavar="D")
    ] = None,
    outputs: Annotated[
        list[Path] | None,
        flag("-o", "--output", help="Write .npz, .parquet, .csv, .html, .png, .svg or .pdf. May be repeated."),
    ] = None,
    force: flags.Force = False,
    exclusion: flags.Exclusion = None,
    min_std: flags.MinStd = flags.MIN_STD,
    min_changes: flags.MinChanges = Matching.min_changes,
    include: flags.Include = None,
    normalize: flags.Normalize = Matching.normalize,
    across: flags.Across = False,
    seed: flags.Seed = 0,
    nth: flags.Nth = 1,
) -> None:
    """Compute the matrix profile: each window's distance to its nearest.

    Example: momenti profile plant.csv -w 4h -o profile.npz
    """
    from momenti_gpu.api.profile import matrix_profile
    from momenti_gpu.tasks.profile.result import MatrixProfile

    spans = flags.parse_n_dims(n_dims)
    call = Invocation(files, reading, running, outputs, force, formats=MatrixProfile._suffixes)
    length = call.window(window)
    if not outputs:
        say("Only a summary will be shown: to keep the profile, give -o profile.npz.")
    matching = flags.matching(call.names, exclusion, min_std, min_changes, normalize)
    included = flags.parse_dims(include, call.names)
    call.conclude(call.search(matrix_profile, length, spans, across, seed=seed, nth=nth, include=included, **matching))
