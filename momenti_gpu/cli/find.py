"""momenti find"""

from dataclasses import replace
from typing import Annotated, Any

from momenti_gpu.problem.options import Matching
from momenti_gpu.tasks.pairs.tuning import Tuning

from . import flags
from .flags import RUNNING, flag
from .running import Invocation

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
    k: Annotated[int, flag("-k", "--k", help="How many motifs. Default: 1.")] = 1,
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
    across: flags.Across = False,
    delta: Annotated[
        float,
        flag(help="The chance allowed that the answer is not exact. Default: 0.01.", panel=RUNNING),
    ] = 0.01,
    method: Annotated[
        str, flag(help="auto, lsh (hashing) or exact (the sweep).", panel=RUNNING, metavar="NAME")
    ] = "auto",
    seed: flags.Seed = 0,
    key_bytes: Annotated[int | None, flag(help="K: bytes in a key.", panel=TUNING)] = None,
    width: Annotated[float | None, flag(help="r: the width of a bucket.", panel=TUNING)] = None,
    quorum: Annotated[int | None, flag(help="t: dimensions in which a candidate agrees.", panel=TUNING)] = None,
    tensoring: Annotated[int | None, flag(help="m: half keys on each side.", panel=TUNING)] = None,
    max_rounds: Annotated[int | None, flag(help="After so many rounds, sweep.", panel=TUNING)] = None,
) -> None:
    """Find the k closest pairs of windows.

    Example: momenti find plant.csv -w 4h -d 3 -k 5 -o motifs.html
    """
    from momenti_gpu.api.motifs import find_motifs
    from momenti_gpu.io.inputs import gather
    from momenti_gpu.io.selecting import allowed_by
    from momenti_gpu.tasks.occurrences.task import look_for
    from momenti_gpu.tasks.pairs.query import motif_query

    if radius is not None and not radius >= 0:
        raise ValueError(f"--radius is {radius}: give a distance of at least 0.")
    spans = flags.parse_n_dims(n_dims)
    call = Invocation(files, reading, running, outputs, force)
    length = call.window(window)
    result = call.search(
        find_motifs, length, k=k, n_dims=spans, delta=delta, backend=_prompt_backend(call.series, length, running),
        **flags.matching(call.names, exclusion, min_std, min_changes, normalize),
        include=flags.parse_dims(include, call.names), across=across, method=method,
        seed=seed, tuning=Tuning(key_bytes, width, quorum, tensoring, max_rounds),
    )  # fmt: skip
    if (occurrences or radius is not None) and result.motifs:
        recordings = gather(call.series)
        recordings.allowed = allowed_by(recordings, running["where"], running["starts"])
        queries = [motif_query(recordings, motif) for motif in result.motifs]
        result = replace(result, occurrences=look_for(recordings, queries, call.side_search, radius))
    call.conclude(result, as_json)


def _prompt_backend(series: list[Any], length: int | str, running: dict[str, Any]) -> str:
    """The command runs one search and ends, so a small one is not kept waiting for the compiler."""
    from momenti_gpu.backends import answers_sooner_without_compiling

    if running["backend"] != "auto" or any(running[name] for name in ("memory_limit", "scheduler", "gpus")):
        return running["backend"]
    rows = sum(map(len, series))
    is_small = answers_sooner_without_compiling(
        rows, series[0].values.shape[1], length if isinstance(length, int) else rows // 10
    )
    return "numpy" if is_small else "auto"
