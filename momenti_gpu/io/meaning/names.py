"""What a column's name suggests. The values decide: see roles.py."""

import re
import unicodedata
from collections.abc import Sequence
from fnmatch import fnmatchcase

from momenti_gpu.io.table import ReadError
from momenti_gpu.problem.series import listed

UNIT_WORDS = {
    "ns": "ns|nanos?|nanoseconds?", "us": "[uµμ]s|usec|micros|microseconds?", "ms": "ms|msec|millis|milliseconds?",
    "s": "s|secs?|seconds?", "min": "mins?|minutes?", "h": "h|hrs?|hours?", "d": "d|days?",
}  # fmt: skip
_TIME_WORDS = (
    r"t|ts|times?|timestamps?|date|datenum|datetime|epoch|unix|unixtime|utc|elapsed|zeit|datum|temps|tiempo|fecha"
    r"|sod|tod|(s|secs?|seconds?) (of|since|after|past|from) (the )?(day|midnight)"
)
_COUNTER = re.compile(
    r"(.* )?(seq|nseq|sequence)|(index|idx|id|no|nr|n|i|row|line|samples?|record|(sub ?)?frame|packet|pkt|scan|unnamed"
    r"|index level)( (no|nr|num|number|id|index|count|counter|\d+))?"
)
_KEY = re.compile(
    r"(.* )?(device|sensor|station|tag|channel|node|meter|machine|unit|site|subject|run|trial|session|id|table)"
    r"( (id|no|nr|number|name))?"
)


def words_of(name: str | None) -> str:
    """Returns a name in lower case, with one space between its words."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"([a-z])([A-Z][a-z])", r"\1 \2", name or "").lower()))


def is_time_name(name: str | None) -> bool:
    """Says whether it suggests times."""
    words = words_of(name)
    return bool(
        re.fullmatch(rf"({_TIME_WORDS})( .*)?|.* (time|timestamp|stamp|date|epoch|elapsed)( \w+)?", words)
        or (len(words) > 1 and re.fullmatch("|".join(UNIT_WORDS.values()), words))
    )


def may_be_temperature(name: str | None) -> bool:
    """Says whether it is a name such as T, T_in or Ts, which also name times."""
    return bool(re.fullmatch(r"(t|ts|temps)( .*)?", words_of(name)))


def is_counter_name(name: str | None) -> bool:
    """Says whether it suggests the number of a row, a frame or a packet."""
    return bool(_COUNTER.fullmatch(words_of(name)))


def is_key_name(name: str | None) -> bool:
    """Says whether it suggests which device, signal or run a row belongs to."""
    return bool(_KEY.fullmatch(words_of(name)))


def time_unit_in(text: str | None) -> str | None:
    """Returns the unit of time that one of its words names."""
    words = words_of(text).split()
    return next(
        (key for key, pattern in UNIT_WORDS.items() if any(re.fullmatch(pattern, word) for word in words)), None
    )


def _folded(name: str) -> str:
    """Returns a name, without regard to case or to the form of its characters."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


def _matching(pattern: str, names: Sequence[str]) -> list[int]:
    """Finds the names that fit a pattern with * and ?. Brackets stand for themselves, as names often have them."""
    return [index for index, name in enumerate(names) if fnmatchcase(name, pattern.replace("[", "[[]"))]


def unit_of(name: str | None, stated: str) -> str:
    """Gives a column's unit, without its brackets: the one that is stated, or else that at the end of its name."""
    found = re.search(r"[(\[]([^()\[\]]*[^\d()\[\]][^()\[\]]*)[)\]]\s*$", (stated or name or "")[-40:])
    return (found[1] if found and not (stated and found.start()) else stated).strip(" -")


def find_columns(wanted: Sequence[int | str], names: Sequence[str], flag: str) -> list[int]:
    """Finds columns by name or by a pattern, in any case, or by their number in the file from 0."""
    found, folded = [], [_folded(name) for name in names]
    for item in wanted:
        if isinstance(item, str) and (item in names or folded.count(_folded(item)) == 1):
            found.append(names.index(item) if item in names else folded.index(_folded(item)))
        elif str(item).removeprefix("-").isdecimal() and -len(names) <= int(item) < len(names):
            found.append(int(item) % len(names))
        elif isinstance(item, str) and "," in item:
            found += find_columns(item.split(","), names, flag)
        elif isinstance(item, str) and (matching := _matching(_folded(item), folded)):
            found += matching
        else:
            raise ReadError(
                f"has no column {item!r} for {flag}: choose from {listed(names, 20)}, or number them from 0."
            )
    return list(dict.fromkeys(found))
