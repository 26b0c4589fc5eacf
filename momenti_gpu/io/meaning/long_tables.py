"""Tables in which a column says whose each row is: which signal's (time, tag, value), or which device's or run's."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from momenti_gpu.io.table import MAX_LABELS, Column, Labels, check_size
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.series import seconds_between

from .names import is_key_name, words_of

SAMPLE_ROWS = 5000
SHARED = 0.8  # This share of all cells must be filled for the tags to share their times.


class Key(NamedTuple):
    """The column that says whose each row is."""

    column: int
    labels: Labels

    @property
    def groups(self) -> dict[str, Array]:
        """Gives the rows of each word, in the order in which the words first come."""
        order = np.argsort(self.labels.codes, kind="stable")
        pieces = np.split(order, np.flatnonzero(np.diff(self.labels.codes[order])) + 1)
        return {
            self.labels.words[self.labels.codes[rows[0]]]: rows for rows in sorted(pieces, key=lambda rows: rows[0])
        }


def labels_of(column: Column) -> Labels | None:
    """Returns its words, or its numbers as words; None where there are too many."""
    if column.labels or column.kind not in ("number", "label", "date"):
        return column.labels
    if len(np.unique(column.values[: 2 * MAX_LABELS])) > MAX_LABELS:
        return None
    values, codes = np.unique(column.values, return_inverse=True)
    return Labels([str(value).removesuffix(".0") for value in values], codes) if len(values) <= MAX_LABELS else None


def find_key(columns: Sequence[Column], signals: Sequence[int], times: Array | None) -> Key | None:
    """Returns a column of words, or of numbers named like a device, that puts in order what is not so without it."""
    candidates = [index for index, column in enumerate(columns) if column.labels]
    candidates += [
        index for index, column in enumerate(columns) if column.kind == "number" and is_key_name(column.name)
    ]
    for index in candidates:
        others = [columns[other] for other in signals if other != index]
        labels = labels_of(columns[index])
        if not (others and labels and 1 < len(labels.words) <= len(labels.codes) / 3):
            continue
        if (times is not None and _sorts_times(labels.codes, times)) or _sorts_values(labels.codes, others):
            return Key(index, labels)
    return None


def _sorts_times(codes: Array, times: Array) -> bool:
    """Says whether the times repeat or start again where the word changes, and rise for each word."""
    changes, order = np.diff(codes) != 0, np.argsort(codes, kind="stable")
    own = seconds_between(times[order])[np.diff(codes[order]) == 0]
    return (seconds_between(times)[changes] <= 0).mean() > 0.4 and max((own > 0).mean(), (own < 0).mean()) > 0.95


def _sorts_values(codes: Array, signals: list[Column]) -> bool:
    """Says whether the word changes on most rows, and each value lies far closer to that word's last one."""
    codes = codes[:SAMPLE_ROWS]
    if (np.diff(codes) != 0).mean() < 0.5:
        return False
    order = np.argsort(codes, kind="stable")
    with np.errstate(all="ignore"):
        steps = [
            [
                np.nan_to_num(np.abs(np.diff(column.values[rows].astype(np.float64))))
                for rows in (slice(len(codes)), order)
            ]
            for column in signals[:20]
        ]
        verdicts = [np.median(plain) > 3 * np.median(own) for plain, own in steps if plain.any()]
    return 2 * sum(verdicts) > len(verdicts)


def value_columns(columns: Sequence[Column], signals: Sequence[int], key: Key) -> list[int]:
    """Returns the signals that vary within a word's rows, less those that only rate a value's quality."""
    order = np.argsort(key.labels.codes, kind="stable")
    same = np.diff(key.labels.codes[order]) == 0
    with np.errstate(all="ignore"):
        varying = [
            index
            for index in signals
            if (np.abs(np.diff(columns[index].values[order].astype(np.float64))[same]) > 0).any()
        ]
    return [
        index for index in varying if not re.search("quality|status|flag", words_of(columns[index].name))
    ] or varying


def names_runs(column: Column) -> bool:
    """Says whether its words stand for repeats of one experiment, which are recordings and not signals."""
    return bool(re.search(r"\b(run|trial|session|subject|episode|batch|cycle|case)\b", words_of(column.name)))


def pivoted(values: Array, times: Array, key: Key) -> tuple[Array, Array] | None:
    """Returns values with a column for each word, and their times; None unless all share their times, each once."""
    groups, known = key.groups, ~np.isnan(times)
    shared, places = np.unique(times[known], return_inverse=True)
    cells = len(np.unique(places * len(key.labels.words) + key.labels.codes[known]))
    if cells < known.sum() or cells < SHARED * len(shared) * len(groups) or not cells:
        return None
    check_size(len(shared), len(groups))
    wide = np.full((len(shared), len(groups)), np.nan, order="F")
    for column, rows in zip(wide.T, groups.values(), strict=True):
        column[np.searchsorted(shared, times[rows[known[rows]]])] = values[rows[known[rows]]]
    return wide, shared
