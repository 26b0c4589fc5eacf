"""Tables and figures from the measurements."""

import re
from pathlib import Path
from typing import Any

from .measure import Rows


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "**no**"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}" if abs(value) >= 1 else f"{value:.2g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def markdown(rows: Rows) -> str:
    headings = list(dict.fromkeys(name for row in rows for name in row))
    lines = [
        headings,
        ["---"] * len(headings),
        *([_cell(row.get(name, "")) for name in headings] for row in rows),
    ]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines) if rows else "Nothing to run: set MOMENTI_DATA.\n"


def update_page(page: Path, name: str, rows: Rows) -> None:
    """Replaces the table that follows the comment with this name."""
    page.write_text(re.sub(rf"(<!-- {name} -->\n)(\|.*\n)*", lambda match: match[1] + markdown(rows), page.read_text()))


def figure(name: str, rows: Rows, path: Path) -> None:
    from matplotlib.figure import Figure

    if name not in ("cases", "growth") or not rows:
        return
    picture = Figure(figsize=(8, 4.6 if name == "cases" else 3.4), layout="constrained")
    axes = picture.subplots()
    if name == "cases":
        rows = sorted(rows, key=lambda row: -row["~MSTUMP seconds"])
        names = [f"{row['case']} ({row['rows']:,} × {row['D']})" for row in rows]
        ours, theirs = ([row[key] for row in rows] for key in ("seconds", "~MSTUMP seconds"))
        axes.hlines(names, ours, theirs, color="#c3c9d1", zorder=0)
        axes.scatter(ours, names, color="#D55E00", label="momenti-gpu")
        axes.scatter(theirs, names, color="#7d8794", label="stumpy.mstump (scaled)")
        for row, label in zip(rows, names, strict=True):
            axes.annotate(
                f"{row['speed-up']:,}×",
                (row["~MSTUMP seconds"], label),
                (6, -3),
                textcoords="offset points",
                fontsize=8,
            )
        ticks = {
            "0.1 s": 0.1,
            "1 s": 1,
            "1 min": 60,
            "1 hour": 3600,
            "1 day": 86400,
            "1 month": 2.6e6,
            "1 year": 3.2e7,
        }
        axes.set_xscale("log")
        axes.set_xticks(list(ticks.values()), list(ticks))
        axes.set_xlim(min(ours) / 2, max(theirs) * 20)
        axes.minorticks_off()
    else:
        for level in list(rows[0])[1:]:
            axes.loglog([row["rows"] for row in rows], [row[level] for row in rows], "o-", label=level)
        axes.set(xlabel="rows", ylabel="seconds")
    axes.tick_params(labelsize=9)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    picture.savefig(path, dpi=130)
