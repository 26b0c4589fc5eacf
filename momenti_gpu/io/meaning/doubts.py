"""Looks over a series, from a file or from memory, for things that would make an answer misleading."""

import re
import shlex
from dataclasses import replace

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.series import JUMP, Series, listed, seconds_between

SAMPLE_ROWS = 2000
COPY_CORRELATION = 1 - 1e-5
FEW_RISES = 30  # A running total must rise more often than this.
_CODE = re.compile(r"-(99+(\.9+)?|200|100+|7777*|8888*|32767|32768|2147483648)|999+(\.9+)?|99\.9+|32767|65535")


# For each doubt, its cure for a file, and for what was passed in memory.
_CURES = {
    "code": ("pass --missing={}", "replace it with NaN"),
    "copies": ("leave one out with --exclude", "leave one out"),
    "totals": ("pass --difference={}", "search their changes, from np.diff or .diff()"),
    "order": ("sort the file, or name other times with --time", "sort the rows by time"),
    "jumps": (
        "--split-at-jumps lets no window span such a place, and --resample STEP evens the times",
        "pass the unbroken parts as a list of recordings, or resample them",
    ),
}


def _cure(doubt: str, series: Series, *details: object) -> str:
    """Words a cure in the terms of whoever brought this series."""
    return _CURES[doubt][series.source is None].format(*details)


def with_doubts(series: Series, split_at_jumps: bool = False) -> Series:
    """Returns the series with its warnings, and with breaks where they were asked for."""
    warnings, breaks = ([], series.breaks) if series.breaks else _time_faults(series, split_at_jumps)
    rows, dims = series.values.shape
    if dims > rows and series.source and series.times is None:
        warnings.append(
            f"The table has {rows:,} rows and {dims:,} columns, so it looks transposed: "
            "if time runs along the rows, pass --transpose."
        )
    elif dims <= rows and series.values.size and series.values.dtype.kind != "b":
        with np.errstate(all="ignore"):
            sample = series.values[:: -(-rows // SAMPLE_ROWS)].astype(np.float64)
            changes = np.diff(sample, axis=0)
            changes[~np.isfinite(changes)] = 0
            warnings += [*_sentinels(series), *_copies(series, changes), *_totals(series, changes)]
    notes = (f"No window spans any of the {len(breaks):,} jumps in time.",) if breaks and split_at_jumps else ()
    return replace(series, warnings=(*series.warnings, *warnings), notes=series.notes + notes, breaks=breaks)


def _extremes(values: Array, reduce: np.ufunc) -> Array:
    """Finds each column's. NumPy is slow down a few columns of a row-major array, so rows are laid side by side."""
    if values.flags.c_contiguous and (whole := len(values) // 64 * 64):
        folded = reduce.reduce(values[:whole].reshape(whole // 64, -1)).reshape(64, -1)
        values = np.vstack([folded, values[whole:]])
    return reduce.reduce(values)


def _totals(series: Series, changes: Array) -> list[str]:
    """Warns of meter readings and other running totals, whose windows are all much like one straight line."""
    if len(changes) <= FEW_RISES:
        return []
    rises, falls = (changes > 0).sum(axis=0), (changes < 0).sum(axis=0)
    dims = [
        dim
        for dim in np.flatnonzero((rises > max(FEW_RISES, len(changes) / 5)) & (falls <= rises / 200)).tolist()
        if np.ptp(own := changes[changes[:, dim] > 0, dim]) > 1e-3 * own.max()  # An even ramp is a clock or a counter.
    ]
    if not dims:
        return []
    cure = _cure(
        "totals", series, shlex.quote(",".join(series.names[dim] for dim in dims[:5])) if series.names else "COLUMNS"
    )
    return [
        f"The values in {listed((_label(series, dim) for dim in dims), 5)} only rise, like running totals, so all "
        f"their windows are alike: {cure}."
    ]


def _label(series: Series, dim: int) -> str | int:
    """Returns a dimension's name, or else its number."""
    return series.names[dim] if series.names else dim


def _sentinels(series: Series) -> list[str]:
    """Warns of an extreme value that looks like a code, and lies well away from all the others."""
    values, found = series.values, dict[str, list[str | int]]()
    for extremes, side in ((_extremes(values, np.fmin), -1), (_extremes(values, np.fmax), 1)):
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
        f"{code} stands far from the other values in {listed(dims, 5)}: if it marks a gap, "
        f"{_cure('code', series, code)}."
        for code, dims in list(found.items())[:5]
    ]


def _copies(series: Series, changes: Array) -> list[str]:
    """Compares columns by their changes, so that a copy in other units shows and a shared trend does not."""
    if len(changes) < 9 or changes.shape[1] < 2:
        return []
    changes = changes / np.maximum(np.abs(changes).max(axis=0), 1e-300)
    changes /= np.maximum(np.sqrt(np.square(changes).sum(axis=0)), 1)
    ones, others = (np.abs(changes.T @ changes) > COPY_CORRELATION).nonzero()
    if not (is_pair := ones < others).any():
        return []
    # A shared spike or sentinel can outweigh everything else, so the signs must agree as well.
    pairs = [
        f"{listed([_label(series, one)])} and {listed([_label(series, other)])}"
        for one, other in np.column_stack([ones, others])[is_pair][:100].tolist()
        if (signs := np.sign(changes[:, one] * changes[:, other])).any()
        and abs(signs.sum()) >= max(5, 0.98 * np.count_nonzero(signs))
    ]
    if not pairs:
        return []
    shown = "; ".join(pairs[:5]) + "; ..." * (len(pairs) > 5)
    return [f"Columns copy each other ({shown}), so a match in one counts twice: {_cure('copies', series)}."]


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
                f"{_cure('order', series)}."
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
                f"Nothing was reordered or resampled: {_cure('jumps', series)}."
            )
    return warnings, ()
