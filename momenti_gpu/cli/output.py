"""What the command prints. Results go to standard output, and everything else to standard error."""

import logging
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from momenti_gpu.system.terminal import printable, sentences

if TYPE_CHECKING:
    from momenti_gpu.problem.series import Series
    from momenti_gpu.report.presenter import Presenter

FAILED, MISUSED, UNCONFIRMED, INTERRUPTED = 1, 2, 3, 130


def say(text: str) -> None:
    """On standard error: wrapped on a terminal, and otherwise one line, as logs want it."""
    print(*sentences(text) if sys.stderr.isatty() else [printable(text)], sep="\n", file=sys.stderr, flush=True)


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
    """On standard output, wrapped."""
    print(*sentences(text), sep="\n", flush=True)


class Notices(logging.Handler):
    """Shows the package's log messages."""

    def emit(self, record: logging.LogRecord) -> None:
        """Shows one."""
        say(record.getMessage())


def show_table(columns: Mapping[str, Sequence[str]]) -> None:
    """From the cells under each heading."""
    from momenti_gpu.report.plain import table

    print(*table(columns), sep="\n", flush=True)


def show_result(presenter: "Presenter", as_json: bool = False) -> None:
    """As `print` shows a result, or as JSON."""
    from momenti_gpu.report import plain_text

    show_json(presenter.stored()) if as_json else print(plain_text(presenter), flush=True)
