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
    "|difference|resample|group-by|band|names|fill"
)
_FLAG = re.compile(rf"(?<= )--(?:({'|'.join(_SWITCHES)})|({_VALUED})(?:=('[^']*'|\S*[^\s.,])| [A-Z:]{{2,}})?)(?![\w-])")
_ARGUMENT = re.compile(
    r"(?<![\w'/.-])(memory_limit|time_limit|n_dims|min_std|min_changes|min_recordings)(?![\w'/]|\.\w)"
)
_ADVICE = re.compile(r"[ (]--?[a-z]|\w=|`|\braise \w+|\bnp\.")
_MACHINE = re.compile(r"NVIDIA|CUDA|CuPy|Numba|pip install")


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


def either(for_python: str, for_command: str) -> str:
    """Chooses the wording of a cure for whoever called."""
    return for_command if IS_COMMAND.get() else for_python


def in_callers_terms(message: str, is_kept: bool = True) -> str:
    """Messages about files are written with flags. A Python caller is told of their arguments.

    A message that is kept with a series or a result may reach either kind of user, so its flags stay as well.
    """

    def with_argument(flag: re.Match[str]) -> str:
        value = flag[3] or ""
        value = value if re.fullmatch(r"[-+.\de]*|'.*'", value) else repr(value)
        return (_SWITCHES.get(flag[1]) or f"{flag[2].replace('-', '_')}={value}") + f" ({flag[0]})" * is_kept

    return message if IS_COMMAND.get() else _FLAG.sub(with_argument, message)


def with_flags(error: str) -> str:
    """Words an error about a search's arguments for the command's user."""
    return _ARGUMENT.sub(lambda name: f"--{name[0].replace('_', '-')}", error)


def without_advice(message: str) -> str:
    """Keeps what a message says of the data, for a reader who did not run the search. It may leave nothing."""
    kept = []
    for sentence in re.split(r"(?<=\.) (?=[A-Z])", message):
        if advice := _ADVICE.search(sentence):
            sentence = sentence[: advice.start()].rpartition(": ")[0]
            sentence += "." * bool(sentence)
        kept.append(sentence)
    return "" if _MACHINE.search(message) else " ".join(filter(None, kept))


def announce(messages: Iterable[str], depth: int) -> None:
    """Warns at the line that is so many calls above the one that calls this. The command prints its own."""
    for message in () if IS_COMMAND.get() or IS_QUIET.get() else messages:
        warnings.warn(message, MomentiWarning, stacklevel=depth + 2)
