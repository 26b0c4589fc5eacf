"""momenti discords"""

from typing import Annotated, Any

from . import flags
from .flags import flag
from .output import say
from .running import Invocation

DAY = 86400


def _proposed_window(call: Invocation) -> int:
    """Returns the length of what repeats, as what is unusual is a break in that."""
    if not (suggestions := call.suggested_windows()):
        raise ValueError(
            "Nothing repeats that would suggest a window: give -w, about as long as the event that you seek."
        )
    others = f" Others to try: {', '.join(f'-w {each.window}' for each in suggestions[1:])}." * (len(suggestions) > 1)
    say(f"Using windows of {suggestions[0].window:,} rows, the length of what repeats most clearly.{others}")
    step, rows = call.series[0].step, max(map(len, call.series))
    if step and 0.5 < suggestions[0].window * step / DAY < 3 and rows * step > 21 * DAY:
        say("Warning: A day that passes for another kind of day, such as a holiday, shows only in a week: try -w 7d.")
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
    k: Annotated[int, flag("-k", "--k", help="How many discords. Default: 1.")] = 1,
    n_dims: Annotated[
        int,
        flag(
            "-d",
            "--n-dims",
            help="How many of its worst dimensions count. Default: 1.",
            metavar="D",
        ),
    ] = 1,
    as_json: flags.Json = False,
    outputs: flags.Outputs = None,
    force: flags.Force = False,
    exclusion: flags.Exclusion = None,
    normalize: flags.Normalize = True,
    across: flags.Across = False,
    seed: flags.Seed = 0,
    nth: flags.Nth = 1,
) -> None:
    """Find the most unusual windows.

    Example: momenti discords plant.csv -k 3 -o discords.html
    """
    from momenti_gpu.api.discords import find_discords

    call = Invocation(files, reading, running, outputs, force)
    length = _proposed_window(call) if window is None else flags.parse_window(window)
    found = call.search(
        find_discords, length, k, n_dims, exclusion=exclusion, normalize=normalize, across=across, seed=seed, nth=nth
    )
    call.conclude(found, as_json)
