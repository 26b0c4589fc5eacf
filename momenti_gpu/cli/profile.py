"""momenti profile"""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

from momenti_gpu.problem.options import Matching
from momenti_gpu.tasks.profile.options import ProfileArguments

from . import flags
from .flags import flag
from .output import say, warn_of_files
from .running import ask_for_window, check_outputs, conclude, run_search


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
    across: flags.Across = ProfileArguments.across,
    seed: flags.Seed = ProfileArguments.seed,
) -> None:
    """Compute the matrix profile: each window's distance to its nearest.

    Example: momenti profile plant.csv -w 4h -o profile.npz
    """
    from momenti_gpu.api import matrix_profile
    from momenti_gpu.tasks.profile.presenter import ProfilePresenter
    from momenti_gpu.tasks.profile.stored import FORMATS

    check_outputs(outputs or [], force, [*files, running["checkpoint"]], FORMATS)
    spans, series = flags.parse_n_dims(n_dims), flags.read_all(files, reading, running["progress"])
    early = warn_of_files(series)
    if window is None:
        ask_for_window(series, files)
    if not outputs:
        say("Only a summary will be shown: to keep the profile, give -o profile.npz.")
    search = partial(
        matrix_profile, series, flags.parse_window(window), spans, across, seed=seed,
        **flags.matching(series[0].names, exclusion, min_std, min_changes, normalize),
        include=flags.parse_dims(include, series[0].names),
    )  # fmt: skip
    found = run_search(search, running)
    conclude(ProfilePresenter(found), False, early, series, outputs or [], force)
