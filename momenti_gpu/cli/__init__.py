"""The `momenti` command. Each subcommand imports what it needs only when it runs."""

import atexit
import gc
import logging
import os
import signal
import sys
from typing import Annotated

import typer

from momenti_gpu.system.advice import IS_COMMAND, with_flags
from momenti_gpu.system.extras import MissingExtra
from momenti_gpu.system.version import __version__

from .anomalies import anomalies
from .demo import demo
from .discords import discords
from .doctor import doctor
from .events import events
from .find import find
from .help import BriefCommand
from .inspect import inspect
from .match import match
from .output import FAILED, INTERRUPTED, Notices, say
from .patterns import patterns
from .profile import profile
from .report import report
from .watch import watch

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (report, patterns, events, anomalies, watch, find, match, discords, profile, inspect, demo, doctor):
    app.command(cls=BriefCommand)(_command)


@app.callback(invoke_without_command=True)
def _root(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Find what repeats in multidimensional time series. Begin with: momenti report FILE -o page.html"""
    if version:
        print(f"momenti-gpu {__version__}")
        raise typer.Exit


def main() -> None:
    """Runs the command. Any error becomes one line and an exit code."""
    # Start-up makes many objects and little garbage, and nothing needs collecting at the end.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    IS_COMMAND.set(True)
    logger = logging.getLogger("momenti_gpu")
    logger.handlers, logger.propagate = [Notices()], False
    logger.setLevel(logging.INFO)
    try:
        app(prog_name="momenti")
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except Exception as error:
        if os.environ.get("MOMENTI_DEBUG"):
            raise
        if isinstance(error, ValueError | OSError | MissingExtra):
            say(f"Error: {with_flags(str(error))}")
        elif isinstance(error, MemoryError):
            say("Error: Memory ran out: set --memory-limit, or search fewer rows or columns.")
        else:
            say(f"Error: A fault in momenti itself ({error!r}): set MOMENTI_DEBUG=1, and report what it prints.")
        sys.exit(FAILED)
