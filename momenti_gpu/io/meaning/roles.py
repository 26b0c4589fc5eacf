"""Tells the columns of numbers that only count rows or time. Each guess is one rule, which gives its evidence."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from momenti_gpu.io.cells import TIME_KINDS
from momenti_gpu.io.table import Column, Table
from momenti_gpu.problem.arrays import Array

from .calendars import find_calendar
from .clocks import SECONDS, epoch_unit, finite_steps
from .names import is_counter_name, is_time_name, may_be_temperature

RAMP = "it comes first, and rises evenly"
FIRST_ROWS = 1000  # Most signals show as such in so many rows.


class Role(NamedTuple):
    """What a column is taken for."""

    kind: str  # It is "signal", "time", "stopwatch" (times, but not the rows'), "counter", or the column's own kind.
    evidence: str = ""


class Numbers:
    """What the rules ask about a column."""

    def __init__(self, column: Column, before: Sequence[Role]) -> None:
        self.name, self.values = column.name, column.values
        kinds = {role.kind for role in before}
        self.precedes_signals = "signal" not in kinds
        self.is_leading = self.precedes_signals and "time" not in kinds

    @cached_property
    def steps(self) -> Array:
        """Gives the differences between neighbours."""
        return finite_steps(self.values)

    @cached_property
    def first_steps(self) -> Array:
        """Gives those in the first rows."""
        return finite_steps(self.values[:FIRST_ROWS])

    @cached_property
    def first(self) -> float:
        """Gives the first that is no gap."""
        return float(self.values[np.isfinite(self.values).argmax()])

    @cached_property
    def rises(self) -> bool:
        """Says whether it seldom falls, and does not stand still."""
        return all(
            len(steps := getattr(self, which)) >= 3 and (steps >= 0).mean() >= 0.9 and steps.max() > 0
            for which in ("first_steps", "steps")
        )

    @cached_property
    def is_even(self) -> bool:
        """Says whether it rises by one step nearly always."""
        if not self.rises or not (usual := np.median(steps := self.steps)) > 0:
            return False
        if (np.abs(steps - usual) <= 0.01 * usual).mean() > 0.95:
            return True
        # A clock that jitters, or is printed with too few digits, steps unevenly, but never strays from its line.
        return bool(
            np.ptp(np.cumsum(steps - steps.mean())) <= usual * 0.75
            and (len(steps) >= 50 or len(np.unique(steps.round(9))) <= 3)
        )

    @cached_property
    def is_whole(self) -> bool:
        """Says whether it holds whole numbers only."""
        return (
            len(self.first_steps) >= 3
            and self.first % 1 == 0
            and not (self.first_steps % 1).any()
            and not (self.steps % 1).any()
        )


def _named_clock(column: Numbers) -> Role | None:
    """A slow temperature rises for a while too, so a name like T needs more than that."""
    if not (is_time_name(column.name) and column.rises):
        return None
    if column.is_even or epoch_unit(column.first) or (column.is_leading and column.steps.min() > 0):
        return Role("time", "it is named so, and rises")
    if may_be_temperature(column.name):
        return None
    if column.precedes_signals or (column.steps > 0).mean() > 0.5:
        return Role("time", "it is named so, and seldom falls")
    return Role("stopwatch", "it is named so, and rises now and then")


def _epoch_numbers(column: Numbers) -> Role | None:
    """Recognises unnamed times since 1970."""
    if not (column.rises and (unit := epoch_unit(column.first))):
        return None
    # A meter can stand at as many as the seconds since 1970, but hardly at a thousand times that.
    is_epoch = column.is_even or (column.is_leading and (unit != "s" or is_counter_name(column.name)))
    return Role("time", f"it rises{' evenly' * column.is_even} from a recent date") if is_epoch else None


def _row_numbers(column: Numbers) -> Role | None:
    """Further back, a count from elsewhere than 0 or 1 may be a signal."""
    counts = column.rises and (column.steps == 1).mean() > 0.95 and column.first % 1 == 0
    return Role("counter", "it goes up by 1") if counts and (column.is_leading or column.first in (0, 1)) else None


def _named_counter(column: Numbers) -> Role | None:
    """Packets get lost, and a frame can span several rows."""
    if not (is_counter_name(column.name) and column.is_whole):
        return None
    counts = (column.steps > 0).all() or (column.precedes_signals and (column.steps >= 0).mean() > 0.98)
    return Role("counter", "it is named so, and its whole numbers do not fall") if counts else None


def _wrapping_counter(column: Numbers) -> Role | None:
    """Recognises a counter such as the four bits that a recorder gives each packet."""
    if not ((column.precedes_signals or is_counter_name(column.name)) and column.is_whole):
        return None
    period = float(np.nanmax(column.values)) - float(np.nanmin(column.values)) + 1
    wraps = period > (1 if is_counter_name(column.name) else 3) and (column.steps == 1 - period).any()
    return (
        Role("counter", "it counts up and starts again")
        if wraps and (column.steps % period == 1).mean() > 0.9
        else None
    )


def _leading_ramp(column: Numbers) -> Role | None:
    """Recognises a ramp with nothing before it."""
    if not (column.is_leading and column.is_even):
        return None
    return Role("counter" if np.median(column.steps) % 1 == 0 else "time", RAMP)


RULES: tuple[Callable[[Numbers], Role | None], ...] = (
    _named_clock, _epoch_numbers, _row_numbers, _named_counter, _wrapping_counter, _leading_ramp,
)  # fmt: skip


def roles_of(table: Table) -> list[Role]:
    """Gives each column its role, by the first rule that fits."""
    roles: list[Role] = []
    calendar = None if table.all_signals else find_calendar(table.columns)
    for index, column in enumerate(table.columns):
        if calendar and index in calendar.parts.values():
            roles.append(Role("time", "a part of the date"))
        elif column.kind != "number":
            roles.append(Role("time" if column.kind in TIME_KINDS else column.kind))
        else:
            numbers = Numbers(column, roles)
            found = () if table.all_signals else (rule(numbers) for rule in RULES)
            roles.append(next(filter(None, found), Role("signal")))
    if not any(role.kind == "signal" for role in roles):  # A lone ramp is all there is to search.
        return [
            Role("signal") if column.kind == "number" else role
            for column, role in zip(table.columns, roles, strict=True)
        ]
    return roles


def keeps_time(column: Column, seconds: Array) -> Role | None:
    """Recognises a second clock, such as a channel's own or the hour as a fraction, by the first rows' steps."""
    with np.errstate(all="ignore"):
        steps = np.diff(column.values[: len(seconds) + 1].astype(np.float64))
    rising = (steps > 0) & (seconds > 0)
    if len(steps) < 20 or rising.mean() < 0.9:
        return None
    for unit in SECONDS.values():
        errors = steps[rising] * unit - seconds[rising]
        if np.ptp(np.cumsum(errors)) < 0.1 * np.median(seconds[rising]):
            return Role("stopwatch", "it keeps pace with the times")
    return None
