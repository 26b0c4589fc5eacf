"""What the command prints. Results go to standard output, and everything else to standard error."""

import logging
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from momenti_gpu.system.terminal import printable, time_text

if TYPE_CHECKING:
    from momenti_gpu.problem.series import Series
    from momenti_gpu.report.presenter import Presenter
    from momenti_gpu.tasks.occurrences.result import Occurrences
    from momenti_gpu.tasks.pairs.result import Result
    from momenti_gpu.tasks.patterns.result import Patterns

FAILED, UNCONFIRMED, INTERRUPTED = 1, 3, 130
_WORDY = (
    "dimensions",
    "closest?",
    "beyond chance?",
    "column",
    "time",
    "first start",
    "second start",
    "starts",
    "stands out?",
    "nearest window",
    "",
)
MOST_OCCURRENCES = 10


def say(text: str) -> None:
    """One line on standard error."""
    print(printable(text), file=sys.stderr, flush=True)


def warn(warnings: Iterable[str]) -> None:
    """One line for each."""
    for warning in warnings:
        say(f"Warning: {warning}")


def warn_of_files(series: "Sequence[Series]") -> list[str]:
    """Gives the warnings of reading before the search begins, and returns them."""
    warnings = list(dict.fromkeys(warning for part in series for warning in part.warnings))
    warn(warnings)
    return warnings


def show_json(stored: dict[str, Any]) -> None:
    """Prints strict JSON."""
    from momenti_gpu.report.stored import json_text

    print(json_text(stored), end="", flush=True)


def show(text: str = "") -> None:
    """One line on standard output."""
    print(printable(text), flush=True)


class Notices(logging.Handler):
    """Shows the package's log messages."""

    def emit(self, record: logging.LogRecord) -> None:
        """Shows one."""
        say(record.getMessage())


def show_table(columns: Mapping[str, Sequence[str]]) -> None:
    """From the cells under each heading."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in columns:
        table.add_column(heading, justify="left" if heading in _WORDY else "right", overflow="fold")
    for row in zip(*columns.values(), strict=True):
        table.add_row(*(Text(printable(cell)) for cell in row))
    # A pipe has no width, and a number must never be folded.
    console = Console(highlight=False)
    least = sum(
        max(len(word) for cell in (heading, *cells) for word in cell.split() or [""]) + 2
        for heading, cells in columns.items()
    )
    console.width = max(console.width, least) if console.is_terminal else 1000
    with console.capture() as captured:
        console.print(table, crop=False)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def show_occurrences(found: "Occurrences", several: bool, most: int | None = None) -> None:
    """As a table of at most `most` rows. `several` says that there are several recordings."""
    items = found[:most]
    columns = {
        "recording": [str(item.recording) if several else "" for item in items],
        "start": [str(item.start) for item in items],
        "time": [time_text(item.time) for item in items],
        "distance": [f"{item.distance:.6g}" for item in items],
    }
    if items:
        show_table({heading: cells for heading, cells in columns.items() if any(cells)})
    if len(items) < len(found):
        show(f"and {len(found) - len(items):,} more: --json lists them all.")


def _show_sources(sources: Sequence[str | None], used: set[int]) -> None:
    """Which file each of these numbers stands for, where there are several."""
    for index in sorted(used) if len(sources) > 1 else []:
        show(f"#{index} is {sources[index]}")


def show_patterns(found: "Patterns") -> None:
    """Whether anything stands out, and then the patterns."""
    from momenti_gpu.tasks.patterns.presenter import PatternPresenter

    text = PatternPresenter(found).text()
    show(text.verdict)
    if found.patterns:
        show()
        show_table(text.table)
        show()
    _show_sources(found.searched["sources"], {item.recording for each in found.patterns for item in each.occurrences})
    show(f"{text.searched} {text.how_it_ran}")


def show_summary(presenter: "Presenter") -> None:
    """What was searched, the table, and the verdict."""
    text, sources = presenter.text(), presenter.result.searched["sources"]
    show(text.searched)
    _show_sources(sources, set(range(min(len(sources), MOST_OCCURRENCES))))
    if any(text.table.values()):
        show()
        show_table(text.table)
    show()
    show(f"{text.verdict} {text.how_it_ran}")


def show_result(result: "Result") -> None:
    """The motifs, the verdict, and any occurrences."""
    from momenti_gpu.report.words import plural
    from momenti_gpu.tasks.pairs import words

    show(words.what_was_searched(result))
    sources = result.searched["sources"]
    _show_sources(sources, {index for motif in result.motifs for index in motif.recordings})
    if result.motifs:
        show()
        show_table(words.table(result))
    show()
    show(f"{words.verdict(result)} {words.how_it_ran(result)}")
    for note in words.notes(result):
        show(note)
    for motif, found in zip(result.motifs, result.occurrences or [], strict=False):
        show()
        show(
            f"Motif {motif.rank} of d = {motif.n_dims} has {plural(len(found), 'occurrence')} "
            f"within a radius of {found.radius:.6g}:"
        )
        show_occurrences(found, len(sources) > 1, MOST_OCCURRENCES)
