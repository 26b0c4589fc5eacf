"""What the command prints. Results go to standard output, and everything else to standard error."""

import logging
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from momenti_gpu.system.terminal import printable, sentences

FAILED, MISUSED, UNCONFIRMED, INTERRUPTED = 1, 2, 3, 130


def say(text: str) -> None:
    """Prints on standard error: wrapped on a terminal, and otherwise in one line, as logs want it."""
    print(*sentences(text) if sys.stderr.isatty() else [printable(text)], sep="\n", file=sys.stderr, flush=True)


def warn(warnings: Iterable[str]) -> None:
    """Prints one line for each."""
    for warning in warnings:
        say(f"Warning: {warning}")


def show_json(stored: dict[str, Any]) -> None:
    """Prints strict JSON."""
    from momenti_gpu.report.stored import json_text

    print(json_text(stored), end="", flush=True)


def show(text: str = "") -> None:
    """Prints on standard output, wrapped."""
    print(*sentences(text), sep="\n", flush=True)


class Notices(logging.Handler):
    """Shows the package's log messages."""

    def emit(self, record: logging.LogRecord) -> None:
        """Shows one."""
        say(record.getMessage())


def show_table(columns: Mapping[str, Sequence[str]]) -> None:
    """Prints a table from the cells under each heading."""
    from momenti_gpu.report.plain import table

    print(*table(columns), sep="\n", flush=True)
