"""momenti inspect"""

from contextlib import closing
from typing import TYPE_CHECKING, Annotated, Any

from momenti_gpu.problem.options import Matching, Running
from momenti_gpu.system.terminal import duration_text, exact_time_text, time_text

from . import flags
from .flags import flag
from .output import say, show, show_json, show_table, warn
from .running import passed_on

if TYPE_CHECKING:
    from momenti_gpu.problem.job import Job
    from momenti_gpu.problem.series import Recordings, Series


def _usable_shares(recordings: "Recordings", job: "Job") -> list[float]:
    """Gives the share of usable windows in each dimension. It is empty where a search would be refused."""
    from momenti_gpu.backends import open_backend
    from momenti_gpu.backends.protocol import Needs
    from momenti_gpu.problem.checks import make_resources

    if not job.windows:
        return [0.0] * job.dims
    try:
        backend = open_backend("host", job, Needs(0), recordings.arrays, make_resources(Running(), 0), say)
    except ValueError as error:
        warn([str(error)])
        return []
    with closing(backend):
        return (backend.summary.usable / job.windows).tolist()


def _facts(series: "Series", window: str | None, min_std: str, min_changes: int) -> dict[str, Any]:
    """Says what is shown of one file, as --json gives it, but for the windows to try."""
    import numpy as np

    from momenti_gpu.io.inputs import gather
    from momenti_gpu.problem.checks import make_job

    recordings, job = gather(series), None
    if window is not None:
        floors = flags.parse_min_std(min_std, series.names)
        job = make_job(recordings, flags.parse_window(window), Matching(min_std=floors, min_changes=min_changes), 1)
    columns, usable = [], job and _usable_shares(recordings, job)
    is_whole, length = np.ones(len(series), bool), job.window if job else 1
    for dim, column in enumerate(series.values.T):
        present = column[is_known := np.isfinite(column)]
        is_whole &= is_known
        columns.append(
            {
                "name": recordings.label(dim),
                "unit": (series.units and series.units[dim]) or None,
                "min": float(present.min()) if len(present) else None,
                "max": float(present.max()) if len(present) else None,
                "gaps": len(column) - len(present),
                "usable": usable[dim] if usable else None,
            }
        )
    gaps = np.append(0, np.cumsum(~is_whole))
    return {
        "whole": float(np.mean(gaps[length:] == gaps[:-length])) if length <= len(series) else 0.0,
        "source": series.source, "rows": len(series), "step": series.step, "window": job and job.window,
        "times": (series.times is not None and [exact_time_text(series.time_at(row)) for row in (0, -1)]) or None,
        "columns": columns,
        "notes": series.notes, "warnings": series.warnings,
    }  # fmt: skip


def _show(facts: dict[str, Any], series: "Series") -> None:
    """Shows those facts as a table."""
    columns = facts["columns"]
    step = f", one every {duration_text(facts['step'])}" if facts["step"] else ""
    span = (
        f", from {time_text(series.time_at(0))} to {time_text(series.time_at(-1))}"
        if facts["times"]
        else ", with no times"
    )
    show(f"{facts['source']}: {facts['rows']:,} rows{step}{span}.")
    show()
    table = {
        "dim": [str(dim) for dim in range(len(columns))],
        "column": [column["name"] for column in columns],
    }
    if series.units:
        table["unit"] = [column["unit"] or "" for column in columns]
    table |= {
        end: ["" if column[end] is None else f"{column[end]:.6g}" for column in columns] for end in ("min", "max")
    }
    table["gaps"] = [f"{column['gaps']:,}" for column in columns]
    if columns[0]["usable"] is not None:
        table[f"usable windows of {facts['window']:,}"] = [f"{column['usable']:.1%}" for column in columns]
    show_table(table)
    if facts["whole"] < 1 and len(columns) > 1:
        things = f"windows of {facts['window']:,}" if facts["window"] else "rows"
        show(f"{facts['whole']:.1%} of the {things} have no gap in any signal. --fill bridges short gaps.")
    show()


def _show_windows(suggestions: list[dict[str, Any]]) -> None:
    """Shows the lengths to try."""
    show(
        "Windows to try:" if suggestions else "No window length stands out: choose that of the events that you expect."
    )
    for suggestion in suggestions:
        show(f"  -w {suggestion['window']}: {suggestion['reason']}")


@flags.reads_files
@flags.runs_a_side_search
def inspect(
    reading: dict[str, Any],
    running: dict[str, Any],
    files: flags.Files,
    window: Annotated[
        str | None,
        flag("-w", "--window", help="Also show the share of usable windows of this length.", metavar="LENGTH"),
    ] = None,
    as_json: flags.Json = False,
    min_std: flags.MinStd = flags.MIN_STD,
    min_changes: flags.MinChanges = Matching.min_changes,
) -> None:
    """Show what was read from a file, and propose window lengths.

    Example: momenti inspect plant.csv
    """
    from dataclasses import asdict

    from momenti_gpu.io.inputs import gather
    from momenti_gpu.tasks.patterns.suggest import suggested_windows

    described = []
    for series in flags.read_all(files, reading, running["progress"]):
        warn(series.warnings)
        described.append(facts := _facts(series, window, min_std, min_changes))
        if not as_json:  # It is shown at once, as the windows take a few seconds.
            _show(facts, series)
        with passed_on(running) as options:
            facts["suggested_windows"] = [*map(asdict, suggested_windows(gather(series), Running(**options)))]
        if not as_json:
            _show_windows(facts["suggested_windows"])
    if as_json:
        show_json({"files": described})
