"""What the command prints. Results go to standard output, and everything else to standard error."""

import logging
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, TextIO

from momenti_gpu.system.terminal import printable, sentences

FAILED, MISUSED, UNCONFIRMED, INTERRUPTED = 1, 2, 3, 130


def say(text: str) -> None:
    """Prints on standard error: wrapped on a terminal, and otherwise in one line, as logs want it."""
    try:
        print(*sentences(text) if sys.stderr.isatty() else [printable(text)], sep="\n", file=sys.stderr, flush=True)
    except OSError:  # Nobody is listening, which must not cost the result.
        discard(sys.stderr)


def discard(stream: TextIO) -> None:
    """Sends what is left for a stream that has failed to nowhere, so that it fails no more."""
    with suppress(OSError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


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
