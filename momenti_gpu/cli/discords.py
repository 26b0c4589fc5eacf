"""momenti discords"""

from functools import partial
from typing import Annotated, Any

from momenti_gpu.tasks.discords.options import DiscordArguments

from . import flags
from .flags import flag
from .output import say, warn_of_files
from .running import check_outputs, conclude, run_search


def _proposed_window(series: list[Any]) -> int:
    """The length of what repeats, as what is unusual is a break in that."""
    from momenti_gpu.tasks.patterns.suggest import suggest_windows

    if not (suggestions := suggest_windows(series)):
        raise ValueError(
            "Nothing repeats that would suggest a window: give -w, about as long as the event that you seek."
        )
    others = f" Others to try: {', '.join(f'-w {each.window}' for each in suggestions[1:])}." * (len(suggestions) > 1)
    say(f"Using windows of {suggestions[0].window:,} rows, the length of what repeats most clearly.{others}")
    return suggestions[0].window


@flags.reads_files
@flags.runs_a_search
def discords(
    reading: dict[str, Any],
    running: dict[str, Any],
    files: flags.Files,
    window: Annotated[
        str | None,
        flag("-w", "--window", help="In rows, or a duration such as 2s. Default: from the data.", metavar="LENGTH"),
    ] = None,
    k: Annotated[
        int, flag("-k", "--k", help=f"How many discords. Default: {DiscordArguments.k}.")
    ] = DiscordArguments.k,
    n_dims: Annotated[
        int,
        flag(
            "-d",
            "--n-dims",
            help=f"How many of its worst dimensions count. Default: {DiscordArguments.n_dims}.",
            metavar="D",
        ),
    ] = DiscordArguments.n_dims,
    as_json: flags.Json = False,
    outputs: flags.Outputs = None,
    force: flags.Force = False,
    exclusion: flags.Exclusion = None,
    normalize: flags.Normalize = DiscordArguments.normalize,
    across: flags.Across = DiscordArguments.across,
    seed: flags.Seed = DiscordArguments.seed,
) -> None:
    """Find the most unusual windows.

    Example: momenti discords plant.csv -k 3 -o discords.html
    """
    from momenti_gpu.api import find_discords
    from momenti_gpu.tasks.discords.presenter import DiscordPresenter

    check_outputs(outputs or [], force, [*files, running["checkpoint"]])
    series = flags.read_all(files, reading, running["progress"])
    early = warn_of_files(series)
    length = _proposed_window(series) if window is None else flags.parse_window(window)
    options: dict[str, Any] = {"exclusion": exclusion, "normalize": normalize, "across": across, "seed": seed}
    found = run_search(partial(find_discords, series, length, k, n_dims, **options), running)
    conclude(DiscordPresenter(found), as_json, early, series, outputs or [], force)
