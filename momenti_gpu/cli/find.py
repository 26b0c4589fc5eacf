"""momenti find"""

from dataclasses import replace
from functools import partial
from typing import Annotated, Any

from momenti_gpu.problem.options import Matching, Running
from momenti_gpu.tasks.pairs.options import MotifArguments, Tuning

from . import flags
from .flags import RUNNING, flag
from .output import warn_of_files
from .running import ask_for_window, check_outputs, conclude, run_search

TUNING = "Pinning the hashing plan"


@flags.reads_files
@flags.runs_a_search
def find(
    reading: dict[str, Any],
    running: dict[str, Any],
    files: flags.Files,
    window: flags.Window = None,
    n_dims: Annotated[
        str | None,
        flag(
            "-d",
            "--n-dims",
            help="How many dimensions a motif spans: 2 (the default), 2-4 or all.",
            metavar="D",
        ),
    ] = None,
    k: Annotated[int, flag("-k", "--k", help=f"How many motifs. Default: {MotifArguments.k}.")] = MotifArguments.k,
    occurrences: Annotated[bool, flag("--occurrences", help="Also find every occurrence of each motif.")] = False,
    radius: Annotated[
        float | None, flag(help="The largest distance of an occurrence. Default: from the data.", panel=flags.PROBLEM)
    ] = None,
    as_json: flags.Json = False,
    outputs: flags.Outputs = None,
    force: flags.Force = False,
    exclusion: flags.Exclusion = None,
    min_std: flags.MinStd = flags.MIN_STD,
    min_changes: flags.MinChanges = Matching.min_changes,
    include: flags.Include = None,
    normalize: flags.Normalize = Matching.normalize,
    across: flags.Across = MotifArguments.across,
    delta: Annotated[
        float,
        flag(help=f"The chance allowed that the answer is not exact. Default: {MotifArguments.delta}.", panel=RUNNING),
    ] = MotifArguments.delta,
    method: Annotated[
        str, flag(help="auto, lsh (hashing) or exact (the sweep).", panel=RUNNING, metavar="NAME")
    ] = MotifArguments.method,
    seed: flags.Seed = MotifArguments.seed,
    key_bytes: Annotated[int | None, flag(help="K: bytes in a key.", panel=TUNING)] = None,
    width: Annotated[float | None, flag(help="r: the width of a bucket.", panel=TUNING)] = None,
    quorum: Annotated[int | None, flag(help="t: dimensions in which a candidate agrees.", panel=TUNING)] = None,
    tensoring: Annotated[int | None, flag(help="m: half keys on each side.", panel=TUNING)] = None,
    max_rounds: Annotated[int | None, flag(help="After so many rounds, sweep.", panel=TUNING)] = None,
) -> None:
    """Find the k closest pairs of windows.

    Example: momenti find plant.csv -w 4h -d 3 -k 5 -o motifs.html
    """
    from momenti_gpu.api import find_motifs, find_occurrences
    from momenti_gpu.tasks.pairs.presenter import MotifPresenter

    check_outputs(outputs or [], force, [*files, running["checkpoint"]])
    if radius is not None and not radius >= 0:
        raise ValueError(f"--radius is {radius}: give a distance of at least 0.")
    spans, series = flags.parse_n_dims(n_dims), flags.read_all(files, reading, running["progress"])
    early = warn_of_files(series)
    if window is None:
        ask_for_window(series, files)
    search = partial(
        find_motifs, series, flags.parse_window(window), k=k, n_dims=spans, delta=delta,
        **flags.matching(series[0].names, exclusion, min_std, min_changes, normalize),
        include=flags.parse_dims(include, series[0].names), across=across, method=method,
        seed=seed, tuning=Tuning(key_bytes, width, quorum, tensoring, max_rounds),
    )  # fmt: skip
    result = run_search(search, running | {"backend": _prompt_backend(series, window, running)})
    if (occurrences or radius is not None) and result.motifs:
        look = partial(
            find_occurrences, series, radius=radius, threads=running["threads"], progress=running["progress"]
        )
        backend = "numpy" if running["backend"] == "numpy" else Running.backend
        result = replace(result, occurrences=[look(motif, backend=backend) for motif in result.motifs])
    conclude(MotifPresenter(result), as_json, early, series, outputs or [], force)


def _prompt_backend(series: list[Any], window: str, running: dict[str, Any]) -> str:
    """The command runs one search and ends, so a small one is not kept waiting for the compiler."""
    from momenti_gpu.backends import answers_sooner_without_compiling

    if running["backend"] != "auto" or any(running[name] for name in ("memory_limit", "scheduler", "gpus")):
        return running["backend"]
    rows, length = sum(map(len, series)), flags.parse_window(window)
    is_small = answers_sooner_without_compiling(
        rows, series[0].values.shape[1], length if isinstance(length, int) else rows // 10
    )
    return "numpy" if is_small else "auto"
