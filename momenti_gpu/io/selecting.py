"""Turns `where` and `starts` into the ranges of rows that a search may use."""

import operator
import re
from typing import Any

import numpy as np

from momenti_gpu.problem.allowed import Allowed
from momenti_gpu.problem.arrays import Array, to_host
from momenti_gpu.problem.series import Recordings, Series, wall_seconds
from momenti_gpu.system.advice import either

DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
EXAMPLES = "such as 08:00-18:00, mon-fri, 00:00 or speed>0, with commas between them"
_TESTS = {
    "<=": operator.le, ">=": operator.ge, "!=": operator.ne, "<": operator.lt, ">": operator.gt, "=": operator.eq,
}  # fmt: skip
_CLOCK = r"([01]?\d|2[0-4]):([0-5]\d)"
_DAY = f"({'|'.join(DAYS)})[a-z]*"


def allowed_by(recordings: Recordings, where: Any, starts: Any) -> Allowed:
    """Checks both arguments. Each is None, a rule, or truth values: for several recordings, a list of those."""
    offsets, found = np.cumsum([0, *map(len, recordings.parts)]), list[Array | None]()
    for name, given in (("where", where), ("starts", starts)):
        if given is None:
            found.append(None)
            continue
        each = for_each(given, len(recordings.parts), name)
        found.append(np.concatenate([
            offset + np.flatnonzero(np.diff(truths(part, own, name), prepend=False, append=False)).reshape(-1, 2)
            for offset, part, own in zip(offsets, recordings.parts, each, strict=False)
        ]))  # fmt: skip
    return Allowed(*found)


def for_each(given: Any, count: int, name: str) -> list[Any]:
    """Gives what one of the two arguments says of each of so many recordings."""
    is_list = isinstance(given, list | tuple) and len(given) > 0 and (np.ndim(given[0]) or isinstance(given[0], str))
    if given is None or isinstance(given, str) or (count == 1 and not is_list):
        return [given] * count
    if not is_list or len(given) != count:
        raise ValueError(f"There are {count:,} recordings: give {name} as a list, with truth values for each.")
    return list(given)


def truths(part: Series, given: Any, name: str) -> Array:
    """Gives one truth value for each row of a recording."""
    if isinstance(given, str):
        return _by_rule(part, given, name)
    values = np.asarray(to_host(given))
    is_truth = values.dtype.kind == "b" or (values.dtype.kind in "iuf" and np.isin(values, (0, 1)).all())
    if not is_truth or values.shape != (len(part),):
        raise ValueError(
            f"{name} has shape {values.shape} and dtype {values.dtype}: give True or False for each of the "
            f"{len(part):,} rows, or a rule {EXAMPLES}."
        )
    return values.astype(bool)


def _by_rule(part: Series, rule: str, name: str) -> Array:
    """A row must be on one of the days, at one of the times, and pass every test of a signal."""
    kinds: dict[str, Array] = {}
    for term in map(str.strip, rule.split(",")):
        if test := re.fullmatch(rf"(.+?)\s*({'|'.join(_TESTS)})=?\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)", term):
            dim = int(test[1]) if test[1].isdecimal() and test[1] not in (part.names or ()) else test[1]
            column = to_host(part.values[:, Recordings([part]).index_of(dim, "The series")])
            kind, passed = term, _TESTS[test[2]](column, float(test[3])) & ~np.isnan(column)
        elif days := re.fullmatch(rf"{_DAY}(?:\s*-\s*{_DAY})?", term.lower()):
            first, last = DAYS.index(days[1]), DAYS.index(days[2] or days[1])
            kind, passed = "days", (_local_seconds(part, name) // 86400 + 3 - first) % 7 <= (last - first) % 7
        elif hours := re.fullmatch(rf"{_CLOCK}(?:\s*-\s*{_CLOCK})?", term):
            kind, since = "times", _local_seconds(part, name) - (3600 * int(hours[1]) + 60 * int(hours[2]))
            if hours[3]:
                lasts = 3600 * (int(hours[3]) - int(hours[1])) + 60 * (int(hours[4]) - int(hours[2]))
                passed = since % 86400 < (lasts % 86400 or 86400)
            else:  # It is the first row at or after that time.
                passed = since % 86400 < (part.step or 1) * (1 - 1e-6)
        else:
            raise ValueError(f"{name} has {term!r}, which is no rule: give rules {EXAMPLES}.")
        kinds[kind] = kinds.get(kind, False) | passed
    return np.logical_and.reduce([*kinds.values()])


def _local_seconds(part: Series, name: str) -> Array:
    """Gives each row's time as the wall clock shows it, in seconds from 1970, which began on a Thursday."""
    if part.times is None or part.times.dtype.kind != "M":
        cure = either("give it an index of dates", "name its time column with --time")
        raise ValueError(f"{name} names days or times, but the series has no dates: {cure}.")
    return wall_seconds(part.times, part.timezone)
