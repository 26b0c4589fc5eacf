"""From a table to a series: which columns are signals, which are times, and which are neither."""

import math
import shlex
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from momenti_gpu.io.cells import TIME_KINDS
from momenti_gpu.io.table import MAX_LABELS, Column, ReadError, Request, Table, too_wide
from momenti_gpu.problem.arrays import Array, float_type
from momenti_gpu.problem.job import MAX_DIMS
from momenti_gpu.problem.series import Series, listed, seconds_between, unique_names
from momenti_gpu.system.terminal import duration_text

from .calendars import find_calendar, microseconds
from .clocks import combine
from .long_tables import Key, find_key, labels_of, names_runs, pivoted, value_columns
from .names import find_columns, time_unit_in, unit_of
from .resampling import resampled
from .roles import FIRST_ROWS, RAMP, Role, keeps_time, roles_of

LEFT_OUT = {
    "time": "time", "stopwatch": "time", "counter": "row counter", "label": "row names", "text": "text",
    "empty": "empty", "codes": "codes of triggers",
}  # fmt: skip
EXACT_INTEGERS = 2**53


def origin_of(values: Array) -> int:
    """Says what to take from whole numbers so that float64 holds them exactly; 0 for any others."""
    if values.dtype.kind not in "iu" or values.dtype.itemsize < 8 or not len(values):
        return 0
    low, high = int(values.min()), int(values.max())
    return (low + high) // 2 if max(-low, high) > EXACT_INTEGERS else 0


def _moves(column: Column) -> bool:
    """Says whether its times differ. Some exports give every row the start and the end of the query too."""
    return len(column.values) < 2 or bool((column.values[1:] != column.values[0]).any())


def find_clock(table: Table, roles: list[Role], request: Request) -> tuple[list[int], Column | None, str]:
    """Returns the columns that together give the best times; those times; and how numbers among them were read."""
    columns = table.columns
    kinds = [column.kind if role.kind == "time" else None for column, role in zip(columns, roles, strict=True)]
    if sum(kind == "datetime" for kind in kinds) > 1:
        kinds = [
            None if kind == "datetime" and not _moves(column) else kind
            for kind, column in zip(kinds, columns, strict=True)
        ]
    if "date" in kinds and "clock" in kinds:
        timed = [kinds.index("date"), kinds.index("clock")]
    elif "datetime" in kinds:
        first = columns[kinds.index("datetime")].values[:FIRST_ROWS]
        is_date = "clock" in kinds and (first == first.astype("M8[D]")).all()
        timed = [kinds.index("datetime"), *([kinds.index("clock")] if is_date else [])]
    elif "number" in kinds and (calendar := find_calendar(columns)) and all(kinds[i] for i in calendar.parts.values()):
        times = calendar.times(columns)
        return (
            list(calendar.parts.values()),
            Column(None, "datetime" if times.dtype.kind == "M" else "clock", times),
            "",
        )
    else:
        timed = [kinds.index(kind) for kind in ("date", "clock", "number") if kind in kinds][:1]
    chosen = [columns[index] for index in timed] or ([table.times] if table.times else [])
    return (timed, *combine(chosen, request.time_unit)) if chosen else ([], None, "")


def mark_other_clocks(table: Table, roles: list[Role], clock: Column | None) -> None:
    """Takes out of the signals those that only follow the clock."""
    if clock and not table.all_signals:
        seconds = seconds_between(clock.values[:FIRST_ROWS])
        signals = [index for index, role in enumerate(roles) if role.kind == "signal"]
        others = {index: role for index in signals if (role := keeps_time(table.columns[index], seconds))}
        for index, role in others.items() if len(others) < len(signals) else ():
            roles[index] = role


def _ends_in_totals(columns: list[Column]) -> bool:
    """Says whether an unlabelled last row sums each column."""
    for column in columns:
        with np.errstate(all="ignore"):
            last, rest = float(column.values[-1]), column.values[:-1]
            total = rest.sum(dtype=np.float64, where=rest == rest)
            if len(rest) < 10 or not abs(last) > 0 or not abs(total - last) <= 1e-6 * abs(last):
                return False
    return True


def _begins_with_its_count(columns: list[Column]) -> bool:
    """Says whether the first row holds the number of rows below it, which no other row comes near."""
    first, below = [float(column.values[0]) for column in columns], len(columns[0].values) - 1
    if below < 10 or below not in first or any(value % 1 for value in first):
        return False
    rest = columns[first.index(below)].values[1:FIRST_ROWS]
    return bool((rest % 1).any() or not rest.min() - np.ptp(rest) <= below <= rest.max() + np.ptp(rest))


class Interpretation:
    """One table under one request. Making it chooses the signals and the times."""

    def __init__(self, table: Table, request: Request) -> None:
        self.table, self.request, self.columns = table, request, table.columns
        self.notes, self.warnings = list(table.notes), list(table.warnings)
        if request.names:
            self._rename(request.names)
        self.names = unique_names(
            unicodedata.normalize("NFC", each.name or str(i)) for i, each in enumerate(self.columns)
        )
        self.asked, self.excluded = self._find(request.columns, "--columns"), self._find(request.exclude, "--exclude")
        self.grouping = self._find([] if request.group_by is None else [request.group_by], "--group-by")[:1]
        self.roles = [Role("") if index in self.excluded else role for index, role in enumerate(roles_of(table))]
        self.origin: dict[str, Any] = {}  # It says where the kept rows begin.
        self._choose_clock()
        self._choose_signals()
        self._choose_rate()
        for index in [*self.chosen, *self.timed]:
            if self.columns[index].refusal:
                raise ReadError(f"in {self._label(index)} {self.columns[index].refusal}")
            self._warn_of(index, self.columns[index].warning)
        self._warn_of(next(iter(self.timed), None), self.clock.warning if self.clock else None)
        for index in self.timed:
            column, is_guessed = self.columns[index], self.roles[index].evidence == RAMP and not request.time_unit
            is_told = table.rate or time_unit_in(column.unit) or time_unit_in(column.name or "")
            if is_guessed and column.name and not is_told:
                self._warn_of(
                    index,
                    "was taken for times in seconds only because it rises evenly: give another unit with --time-unit, "
                    "or pass --time none if it is no clock.",
                )

    def _rename(self, names: Sequence[str]) -> None:
        """Names all of the columns, or else its signals. Any doubt about the file's own names then lapses."""
        signals = [
            column for column, role in zip(self.columns, roles_of(self.table), strict=True) if role.kind == "signal"
        ]
        if len(names) not in (len(self.columns), len(signals)):
            raise ReadError(
                f"has {len(self.columns):,} columns, of which {len(signals):,} are signals: give --names one name for "
                f"each of either, and not {len(names):,}."
            )
        for column, name in zip(self.columns if len(names) == len(self.columns) else signals, names, strict=True):
            column.name = name
        self.warnings = [each for each in self.warnings if "--names" not in each and "names are not used" not in each]

    def _find(self, wanted: Sequence[int | str], flag: str) -> list[int]:
        """Finds columns by name or by number."""
        return find_columns(wanted, self.names, flag)

    def _label(self, index: int) -> str:
        """Names a column, for a message."""
        return listed([self.names[index]]) if self.columns[index].name else f"column {self.names[index]}"

    def _warn_of(self, index: int | None, warning: str | None) -> None:
        """Adds a warning that goes on from a column's name."""
        if warning:
            label = "the time" if index is None else self._label(index)
            self.warnings.append(f"{label[0].upper()}{label[1:]} {warning}")

    def _choose_clock(self) -> None:
        """Sets `timed`, `clock` and `how`."""
        request = self.request
        if request.time is None:
            roles = [Role("") if index in self.asked else role for index, role in enumerate(self.roles)]
            self.timed, self.clock, self.how = find_clock(self.table, roles, request)
        else:
            self.timed = self._find(request.time, "--time")
            chosen = [self.columns[index] for index in self.timed]
            self.clock, self.how = combine(chosen, request.time_unit) if chosen else (None, "")
            self.roles = [Role("time") if index in self.timed else role for index, role in enumerate(self.roles)]
        mark_other_clocks(self.table, self.roles, self.clock)

    def _choose_signals(self) -> None:
        """Sets `chosen`."""
        for index in self.asked:
            column = self.columns[index]
            if column.kind in TIME_KINDS or column.values is None or column.values.dtype.kind not in "biuf":
                raise ReadError(f"holds no numbers in {self._label(index)}: leave it out of --columns.")
            if column.kind == "text" and np.isnan(column.values).all():
                raise ReadError(f"holds only text in {self._label(index)}: leave it out of --columns.")
        signals = self.asked or [index for index, role in enumerate(self.roles) if role.kind == "signal"]
        self.chosen = [index for index in signals if index not in (*self.excluded, *self.grouping)]
        if not self.chosen:
            raise ReadError(
                f"has no column of numbers left to search among {listed(self.names)}: "
                "check --delimiter, --columns and --exclude."
            )
        if len(self.chosen) > MAX_DIMS:
            raise too_wide(len(self.chosen))

    def _choose_rate(self) -> None:
        """Sets `rate`. Where each signal has its own, it keeps those at one, unless all are to be resampled."""
        wanted, own = self.request.rate, {index: rate for index in self.chosen if (rate := self.columns[index].rate)}
        found = sorted(set(own.values()), reverse=True)
        self.rate = wanted or self.table.rate
        if not own or (self.request.resample and not wanted):
            return
        matching = [rate for rate in found if wanted is None or math.isclose(rate, wanted, rel_tol=1e-4)]
        if len(matching) != 1:
            groups = "; ".join(
                f"{rate:g} Hz: {listed((self.names[i] for i in own if own[i] == rate), 4)}" for rate in found
            )
            raise ReadError(
                f"has signals at these sampling rates ({groups}): choose one with --rate HZ, or give --resample STEP."
            )
        self.rate, self.chosen = matching[0], [index for index in own if own[index] == matching[0]]
        if others := [self.names[index] for index in own if index not in self.chosen]:
            self.notes.append(f"Left out, as they are not sampled at {self.rate:g} Hz: {listed(others)}.")

    def _note_left_out(self) -> None:
        """Says what each column that is no signal was taken for, and why."""
        told = []
        for index, (column, role) in enumerate(zip(self.columns, self.roles, strict=True)):
            if role.kind in LEFT_OUT and index not in self.grouping and (column.name or role.kind != "empty"):
                how = f", read {self.how}" if self.how and index in self.timed else ""
                told.append(
                    f"{self._label(index)} ({LEFT_OUT[role.kind]}{how}{f': {role.evidence}' * bool(role.evidence)})"
                )
                if role.kind == "text" and column.warning:
                    self._warn_of(
                        index, "holds some numbers but more words, so it was left out: add it with --columns."
                    )
        if told:
            self.notes.append(f"Not signals, so left out: {', '.join(told[:12])}{', ...' * (len(told) > 12)}.")

    def _rows(self) -> slice:
        """Returns the rows of the table that are kept."""
        count, rows = len(self.columns[self.chosen[0]].values), self.request.rows
        is_written_by_hand = self.table.matrix is None and not self.table.all_signals
        if rows == slice(None) and is_written_by_hand and _ends_in_totals([self.columns[i] for i in self.chosen]):
            rows = slice(count - 1)
            self.notes.append("Skipped the last row, which holds the sums of the others.")
        if is_written_by_hand and not rows.start and _begins_with_its_count([self.columns[i] for i in self.chosen]):
            self.warnings.append(
                f"The first row holds {count - 1}, the number of rows below it: if it is a count, leave it out "
                "with --rows."
            )
        if not (kept := range(count)[rows]):
            raise ReadError(f"has {count:,} rows, and --rows chooses none of them: give START:STOP within that.")
        if kept.start:
            self.notes.append(f"Starts are counted from row {kept.start:,} of the file.")
        return slice(kept.start, kept.stop)

    def _times(self, rows: slice, rate: float | None) -> Array | None:
        """Gives the times of these rows, from the clock or else from the rate."""
        table = self.table
        if self.clock and not (self.request.rate and not self.columns[self.chosen[0]].rate):
            return self.clock.values[rows]
        if not rate:
            return None
        seconds = np.arange(rows.start, rows.stop) / rate if table.onsets is None else table.onsets.seconds(rows, rate)
        return seconds if table.start is None or rate > 1e5 else table.start + microseconds(seconds)

    def _values(self, chosen: list[int], rows: slice) -> Array:
        """Stacks these columns, with gaps in place of the codes in `missing`. It frees them as it goes."""
        table, codes = self.table, [code for code in self.request.missing if not isinstance(code, str)]
        if table.matrix is not None and not codes and chosen == list(range(chosen[0], chosen[-1] + 1)):
            return table.matrix[rows, chosen[0] : chosen[-1] + 1]
        dtype = float_type(self.columns[index].values.dtype for index in chosen)
        values: Array = np.empty((rows.stop - rows.start, len(chosen)), dtype, order="F")
        for target, index in zip(values.T, chosen, strict=True):
            own, self.columns[index].values = self.columns[index].values[rows], None
            with np.errstate(over="ignore"):
                gaps = np.isin(own.astype(dtype, copy=False), np.array(codes, dtype)) if codes else None
            if origin := origin_of(own if gaps is None else own[~gaps]):
                own = (own - own.dtype.type(origin)).view(np.int64)
                self.notes.append(f"Took {origin} from {self._label(index)}, so that no digit is lost.")
            target[:] = own
            if gaps is not None:
                target[gaps] = np.nan
        return values

    def series(self, source: str) -> list[Series]:
        """Returns one recording; or with `group_by`, one for each group."""
        if not self.asked:
            self._note_left_out()
        if self.request.resample and not self.rate and self.columns[self.chosen[0]].rate:
            parts = {source: self._at_mixed_rates()}
        else:
            parts = self._parts(source)
        zone = self.clock.timezone if self.clock else self.table.timezone
        told: dict[str, Any] = {"notes": tuple(self.notes), "warnings": tuple(self.warnings), "reading": self.origin}
        units = tuple(unit_of(self.columns[index].name, self.columns[index].unit) for index in self.chosen)
        return [
            replace(
                part,
                timezone=zone if part.times is not None and part.times.dtype.kind == "M" else None,
                source=name,
                units=units if any(units) and part.names == self._named(self.chosen) else None,
                **told,
            )
            for name, part in parts.items()
        ]

    def _named(self, chosen: list[int]) -> tuple[str, ...] | None:
        """Returns the names of these columns, where the table has some."""
        return tuple(self.names[index] for index in chosen) if any(column.name for column in self.columns) else None

    def _parts(self, source: str) -> dict[str, Series]:
        """Returns the recordings by their names, with values, names and times alone."""
        rows, is_plain = self._rows(), self.table.all_signals or self.grouping
        key = None if is_plain else find_key(self.columns, self.chosen, self.clock.values if self.clock else None)
        times = self._times(rows, self.rate)
        if rows.start:
            first, own = self._times(slice(0, 1), self.rate), times
            seconds = 0.0 if first is None or own is None else seconds_between(np.append(first, own[:1]))[0]
            self.origin = {"first_row": rows.start, "first_second": float(np.nan_to_num(seconds))}
        if key:
            varying = value_columns(self.columns, self.chosen, key)
            key = key._replace(labels=key.labels._replace(codes=key.labels.codes[rows]))
            if times is not None and len(varying) == 1 and not names_runs(self.columns[key.column]):
                return {source: self._widened(varying, rows, times, key)}
            self._warn_of(
                key.column,
                "seems to say which device or run each row is from, so their rows are mixed in one series: "
                f"pass --group-by={shlex.quote(self.names[key.column])} to make a recording of each.",
            )
        groups: dict[str, Array | slice] = {source: slice(None)}
        if self.grouping:
            groups = {
                f"{source} ({self.names[self.grouping[0]]} {word})": own for word, own in self._groups(rows).items()
            }
        differenced = self._differenced()
        values, names = self._values(self.chosen, rows), self._named(self.chosen)
        return {
            name: self._changed(Series(values[own], names, None if times is None else times[own]), differenced)
            for name, own in groups.items()
        }

    def _groups(self, rows: slice) -> dict[str, Array]:
        """Says which of these rows each word of the column `group_by` has."""
        [index] = self.grouping
        if not (labels := labels_of(self.columns[index])):
            raise ReadError(
                f"has times or over {MAX_LABELS:,} different values in {self._label(index)}: give --group-by a column "
                "that names devices or runs."
            )
        return Key(index, labels._replace(codes=labels.codes[rows])).groups

    def _widened(self, varying: list[int], rows: slice, times: Array, key: Key) -> Series:
        """Makes a column for each tag, from a long table of times, tags and values."""
        values, groups, step = self._values(varying, rows), key.groups, self.request.resample
        tags, label = unique_names(groups), self._label(key.column)
        wide = (
            resampled([(values[own, 0], times[own]) for own in groups.values()], step)
            if step
            else pivoted(values[:, 0], times, key)
        )
        if wide is None:
            self.warnings.append(
                f"This is a long table, with one row for each time and tag in {label}, but the tags do not share their "
                "times, so their values are mixed in one signal: pass --resample STEP to pivot it."
            )
            return Series(values, self._named(varying), times)
        self.notes.append(f"Made a signal of each of the {len(tags):,} tags in {label}, as this is a long table.")
        return self._changed(
            Series(wide[0], tags, wide[1]), find_columns(self.request.difference, tags, "--difference")
        )

    def _at_mixed_rates(self) -> Series:
        """Makes the series from signals that each have their own rate."""
        signals = []
        for index in self.chosen:
            rows = slice(0, len(self.columns[index].values))
            signals.append((self._values([index], rows)[:, 0], self._times(rows, self.columns[index].rate)))
        values, times = resampled(signals, self.request.resample)  # type: ignore[arg-type]
        rows = self.request.rows
        self.origin = {"first_second": range(len(values))[rows].start * (self.request.resample or 0)}
        return self._changed(Series(values[rows], self._named(self.chosen), times[rows]), self._differenced())

    def _differenced(self) -> list[int]:
        """Returns the dimensions that `difference` names."""
        wanted = self._find(self.request.difference, "--difference")
        if others := [self._label(index) for index in wanted if index not in self.chosen]:
            raise ReadError(f"has no signal {others[0]} for --difference: add it with --columns.")
        return [self.chosen.index(index) for index in wanted]

    def _changed(self, series: Series, differenced: list[int]) -> Series:
        """Resamples and differences the series, where that was asked for."""
        values, times, step = series.values, series.times, self.request.resample
        if step:
            if times is None:
                raise ReadError("has no times, so it cannot be resampled: name them with --time, or give --rate.")
            values, times = resampled([(column, times) for column in values.T], step)
            if (note := f"Resampled to one row every {duration_text(step)}.") not in self.notes:
                self.notes.append(note)
        if differenced:
            values = values.astype(np.float64)
            with np.errstate(all="ignore"):
                values[:, differenced] = np.diff(values[:, differenced], axis=0, prepend=np.nan)
        return replace(series, values=values, times=times)
