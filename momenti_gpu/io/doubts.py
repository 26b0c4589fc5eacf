"""Looks over a series that was read, for things that would make its motifs misleading."""

import re
from dataclasses import replace

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.series import JUMP, Series, listed, seconds_between

SAMPLE_ROWS = 2000
COPY_CORRELATION = 1 - 1e-5
_CODE = re.compile(r"-(99+(\.9+)?|200|100+|7777*|8888*|32767|32768|2147483648)|999+(\.9+)?|99\.9+|32767|65535")


def with_doubts(series: Series, split_at_jumps: bool) -> Series:
    """The series with its warnings, and with breaks where they were asked for."""
    warnings, breaks = _time_faults(series, split_at_jumps)
    rows, dims = series.values.shape
    if dims > rows:
        warnings.append(
            f"The table has {rows:,} rows and {dims:,} columns, so it looks transposed: "
            "if time runs along the rows, pass --transpose."
        )
    else:
        warnings += [*_sentinels(series), *_copies(series)]
    notes = (f"No window spans any of the {len(breaks):,} jumps in time.",) if breaks else ()
    return replace(series, warnings=(*series.warnings, *warnings), notes=series.notes + notes, breaks=breaks)


def _label(series: Series, dim: int) -> str | int:
    """A dimension's name, or else its number."""
    return series.names[dim] if series.names else dim


def _sentinels(series: Series) -> list[str]:
    """An extreme value that looks like a code, and lies well away from all the others."""
    values, found = series.values, dict[str, list[str | int]]()
    if values.dtype.kind == "b":
        return []
    for extremes, side in ((np.fmin.reduce(values), -1), (np.fmax.reduce(values), 1)):
        for dim, extreme in enumerate(extremes):
            code = str(extreme).removesuffix(".0")
            if _CODE.fullmatch(code) or 1e20 <= abs(float(extreme)) < np.inf:
                column = values[:, dim]
                rest = column[(column != extreme) & np.isfinite(column)].astype(np.float64)
                low, high = (rest.min(), rest.max()) if len(rest) else (0.0, 0.0)
                apart = float(extreme) - high if side > 0 else low - float(extreme)
                if apart > (0.05 if side < 0 <= low else 0.5) * (high - low):
                    found.setdefault(code, []).append(_label(series, dim))
    return [
        f"{code} stands far from the other values in {listed(dims, 5)}: if it marks a gap, pass --missing={code}."
        for code, dims in list(found.items())[:5]
    ]


def _copies(series: Series) -> list[str]:
    """Compared by their changes, so that a copy in other units shows and a shared trend does not."""
    values = series.values
    if len(values) < 10 or values.shape[1] < 2:
        return []
    rows = np.unique(np.linspace(0, len(values) - 1, SAMPLE_ROWS).astype(int))
    with np.errstate(all="ignore"):
        changes = np.nan_to_num(np.diff(values[rows].astype(np.float64), axis=0), posinf=0, neginf=0)
        changes /= np.abs(changes).max(axis=0)
        changes = np.nan_to_num(changes / np.linalg.norm(changes, axis=0))
    # A shared spike or sentinel can outweigh everything else, so the signs must agree as well.
    pairs = [
        f"{listed([_label(series, one)])} and {listed([_label(series, other)])}"
        for one, other in np.argwhere(np.triu(np.abs(changes.T @ changes) > COPY_CORRELATION, 1))[:100].tolist()
        if (signs := np.sign(changes[:, one] * changes[:, other])).any()
        and abs(signs.sum()) >= max(5, 0.98 * np.count_nonzero(signs))
    ]
    if not pairs:
        return []
    shown = "; ".join(pairs[:5]) + "; ..." * (len(pairs) > 5)
    return [f"Columns copy each other ({shown}), so a match in one counts twice: leave one out with --exclude."]


def _time_faults(series: Series, split: bool) -> tuple[list[str], tuple[int, ...]]:
    """Warnings of times that jump, repeat or run backwards; or, with `split`, the rows where they do."""
    if series.times is None:
        return (["There are no times, so --split-at-jumps does nothing: name them with --time."] if split else []), ()
    known = np.flatnonzero(~np.isnan(series.times))
    steps: Array = seconds_between(series.times if len(known) == len(series) else series.times[known])
    if len(known) < len(series):
        steps = steps / np.diff(known)
    forward = steps[:1_000_000][steps[:1_000_000] > 0]
    if not len(forward):
        backward = len(steps) and (steps < 0).any()
        return (
            [
                f"Times {'run backwards' if backward else 'repeat'} throughout, and nothing was reordered: "
                "sort the file, or name other times with --time."
            ]
            if len(steps)
            else []
        ), ()
    usual = float(np.quantile(forward, 0.5, method="lower"))
    repeats = steps == 0
    faults = {"jump": steps > JUMP * usual, "repeat": repeats, "run backwards": steps < 0}
    if split:
        # Where most times repeat, the clock is only coarser than the sampling.
        broken = faults["jump"] | faults["run backwards"] | (repeats & (repeats.mean() < 0.25))
        return [], tuple(known[1:][broken].tolist())
    warnings = []
    for fault, where in faults.items():
        if count := int(where.sum()):
            row = int(known[1:][where.argmax()])
            warnings.append(
                f"Times {fault} {count:,} time{'s' * (count > 1)}, first at row {row:,} ({series.time_at(row)}). "
                "Nothing was reordered or resampled: --split-at-jumps lets no window span such a place."
            )
    return warnings, ()
