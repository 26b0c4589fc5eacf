"""momenti inspect"""

import json
from typing import TYPE_CHECKING, Annotated, Any

from ..terminal import duration_text, time_text
from . import flags
from .flags import flag
from .output import show, show_table, warn

if TYPE_CHECKING:
    from ..series import Series


def _facts(series: "Series", window: str | None, min_std: str, min_changes: int) -> dict[str, Any]:
    from dataclasses import asdict

    import numpy as np

    from ..analysis.profile import usable_count
    from ..analysis.windows import suggest_windows
    from ..options import make_job
    from ..series import gather

    recordings, job = gather(series), None
    if window is not None:
        floors = flags.parse_min_std(min_std, series.names)
        job = make_job(recordings, flags.parse_window(window), min_std=floors, min_changes=min_changes)
    columns = []
    for dim, column in enumerate(series.values.T):
        present = column[np.isfinite(column)]
        columns.append(
            {
                "name": recordings.label(dim),
                "min": float(present.min()) if len(present) else None,
                "max": float(present.max()) if len(present) else None,
                "gaps": len(column) - len(present),
                "usable": job and usable_count(job, column, dim) / max(1, job.windows),
            }
        )
    return {
        "source": series.source, "rows": len(series), "step": series.step, "window": job and job.window,
        "times": (series.times is not None and [time_text(series.time_at(row)) for row in (0, -1)]) or None,
        "columns": columns, "suggested_windows": [asdict(each) for each in suggest_windows(series)],
        "notes": series.notes, "warnings": series.warnings,
    }  # fmt: skip


def _show(facts: dict[str, Any]) -> None:
    columns = facts["columns"]
    step = f", one every {duration_text(facts['step'])}" if facts["step"] else ""
    span = ", from {} to {}".format(*facts["times"]) if facts["times"] else ", with no times"
    show(f"{facts['source']}: {facts['rows']:,} rows{step}{span}.")
    show()
    table = {
        "dim": [str(dim) for dim in range(len(columns))],
        "column": [column["name"] for column in columns],
    }
    table |= {
        end: ["" if column[end] is None else f"{column[end]:.6g}" for column in columns] for end in ("min", "max")
    }
    table["gaps"] = [f"{column['gaps']:,}" for column in columns]
    if facts["window"]:
        table[f"usable windows of {facts['window']:,}"] = [f"{column['usable']:.1%}" for column in columns]
    show_table(table)
    show()
    show(
        "Windows to try:"
        if facts["suggested_windows"]
        else "No window length stands out: choose the length of the events that you expect."
    )
    for suggestion in facts["suggested_windows"]:
        show(f"  -w {suggestion['window']}: {suggestion['reason']}")


@flags.reads_files
def inspect(
    reading: dict[str, Any],
    files: flags.Files,
    window: Annotated[
        str | None,
        flag("-w", "--window", help="Also show the share of usable windows of this length.", metavar="LENGTH"),
    ] = None,
    as_json: flags.Json = False,
    min_std: flags.MinStd = "0",
    min_changes: flags.MinChanges = 1,
) -> None:
    """Show what was read from a file, and propose window lengths."""
    described = []
    for series in flags.read_all(files, reading):
        warn(series.warnings)
        described.append(_facts(series, window, min_std, min_changes))
        if not as_json:
            _show(described[-1])
    if as_json:
        print(json.dumps({"files": described}, allow_nan=False, indent=1))
