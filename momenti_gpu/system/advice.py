"""How warnings and their cures reach whoever called: a Python program, or the command."""

import re
import warnings
from collections.abc import Iterable
from contextvars import ContextVar

IS_COMMAND = ContextVar("IS_COMMAND", default=False)
IS_QUIET = ContextVar("IS_QUIET", default=False)  # The caller gives the warnings itself, later.
_SWITCHES = {
    "transpose": "transpose=True", "split-at-jumps": "split_at_jumps=True", "keep-empty-rows": "keep_empty_rows=True",
    "header": "header=True", "no-header": "header=False", "day-first": "day_first=True",
    "month-first": "day_first=False",
}  # fmt: skip
_VALUED = (
    "columns|exclude|time-unit|time|rows|missing|table|rate|delimiter|decimal|encoding|skip-lines"
    "|difference|resample|group-by|band"
)
_FLAG = re.compile(rf"(?<= )--(?:({'|'.join(_SWITCHES)})|({_VALUED})(?:=('[^']*'|\S*[^\s.,])| [A-Z:]{{2,}})?)(?![\w-])")


class MomentiWarning(UserWarning):
    """The category of this package's warnings. Each is also kept in the `warnings` of its result or series.

    Args:
        message: What looks wrong, and its cure.

    Example:
        >>> import warnings
        >>> from momenti_gpu import MomentiWarning
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", MomentiWarning)  # Any doubt about the data now stops the program.
    """

    def __init__(self, message: str = "") -> None:
        super().__init__(message)


def in_callers_terms(message: str) -> str:
    """Messages about files are written with flags. For a Python caller, each gets its argument in front."""

    def with_argument(flag: re.Match[str]) -> str:
        value = flag[3] or ""
        value = value if re.fullmatch(r"[-+.\de]*|'.*'", value) else repr(value)
        return f"{_SWITCHES.get(flag[1]) or flag[2].replace('-', '_') + '=' + value} ({flag[0]})"

    return message if IS_COMMAND.get() else _FLAG.sub(with_argument, message)


def announce(messages: Iterable[str], depth: int) -> None:
    """Warns at the line that is so many calls above the one that calls this. The command prints its own."""
    for message in () if IS_COMMAND.get() or IS_QUIET.get() else messages:
        warnings.warn(message, MomentiWarning, stacklevel=depth + 2)
