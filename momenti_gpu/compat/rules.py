"""stumpy's conventions: its layout, its exclusion zone, and its flat windows."""

import math
import sys
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from momenti_gpu.problem.arrays import Array, as_compared
from momenti_gpu.problem.checks import real_number, whole_number
from momenti_gpu.problem.resources import DoesNotFit, format_bytes, free_memory
from momenti_gpu.system.advice import announce

USUAL_DENOMINATOR = 4
config = SimpleNamespace(STUMPY_EXCL_ZONE_DENOM=USUAL_DENOMINATOR)
# Arguments of stumpy's that exist here only at these, their defaults.
_FLAT_FLAGS = ("T_subseq_isconstant", "T_A_subseq_isconstant", "T_B_subseq_isconstant", "T_subseq_isconstant_func")
_LACKING = {"p": 2.0, "k": 1} | dict.fromkeys(_FLAT_FLAGS)


def refuse(function: str, others: dict[str, Any]) -> None:
    """Names the first argument that is not supported."""
    for name, value in others.items():
        if name not in _LACKING or not (value is _LACKING[name] or (np.isscalar(value) and value == _LACKING[name])):
            raise TypeError(
                f"{function}() does not support the argument {name}: leave it out, or keep stumpy for this call."
            )


def exclusion_zone(m: int) -> int:
    """Follows the setting here, or else that of stumpy itself, where a program has imported and changed it."""
    denominator = config.STUMPY_EXCL_ZONE_DENOM
    if denominator == USUAL_DENOMINATOR:
        denominator = getattr(sys.modules.get("stumpy.config"), "STUMPY_EXCL_ZONE_DENOM", denominator)
    return (
        0
        if denominator == math.inf
        else math.ceil(m / real_number(denominator, "STUMPY_EXCL_ZONE_DENOM", "a positive number"))
    )


def by_dimension(T: Any, m: int | None = None) -> Array:
    """Gives (D, n) from an array, or from a frame, whose columns are the dimensions. With `m` it must have two axes."""
    values = np.asarray(T.to_numpy()).T if hasattr(T, "columns") else np.asarray(T)
    if m is not None and values.ndim != 2:
        raise ValueError(f"T has {values.ndim} axes: give (D, n), or call stump for one dimension.")
    if m is not None and values.shape[0] > values.shape[1]:
        problem = (
            f"T has {values.shape[0]:,} dimensions of {values.shape[1]:,} values, so it looks transposed: pass T.T."
        )
        if values.shape[1] < whole_number(m, "m", 3):
            raise ValueError(problem)
        announce([problem], depth=2)
    return np.atleast_2d(values)


def for_each_dimension(flags: Any, dims: int) -> list[Any]:
    """Splits an argument `..._isconstant` among the dimensions."""
    if flags is None or callable(flags) or (dims == 1 and not isinstance(flags, list) and np.ndim(flags) == 1):
        return [flags] * dims
    if len(flags) != dims:
        raise ValueError(f"T_subseq_isconstant has {len(flags)} entries for {dims} dimensions: give one for each.")
    return list(flags)


def ordered(distances: Array, include: Any, discords: bool) -> Array:
    """Ranks the dimensions along the first axis: those to include, and then the nearest or the farthest."""
    keys, first = (
        distances * (-1.0 if discords else 1.0),
        list(dict.fromkeys(np.ravel([] if include is None else include).tolist())),
    )
    rest = np.delete(np.arange(len(keys)), first)
    order = rest[np.argsort(keys[rest], axis=0, kind="stable")]
    return np.concatenate(
        [
            np.broadcast_to(np.array(first, int).reshape(-1, *[1] * (keys.ndim - 1)), (len(first), *keys.shape[1:])),
            order,
        ]
    )


def flat_flags(values: Array, m: int, given: Any) -> Array:
    """Says which windows count as flat, from flags or a function of the values and the length."""
    flags = np.asarray(given(values, m) if callable(given) else given)
    if flags.shape != (len(values) - m + 1,) or flags.dtype != bool:
        raise ValueError(
            f"An argument isconstant gives {flags.shape} of {flags.dtype}: give True or False for each window."
        )
    return flags


class Windows:
    """All windows of one dimension, as they are compared. One that counts as flat is zeros."""

    def __init__(self, values: Array, m: int, normalize: bool, is_constant: Any) -> None:
        self.length, values = whole_number(m, "m", 3, len(values)), values.astype(np.float64)
        if (needed := 24 * m * len(values)) > free_memory():
            raise DoesNotFit(f"With k or isconstant, all windows are held, in {format_bytes(needed)}: leave those out.")
        self.has_gap = sliding_window_view(~np.isfinite(values), m).any(axis=1)
        self.values = as_compared(sliding_window_view(np.where(np.isfinite(values), values, 0), m), normalize).copy()
        if normalize and is_constant is not None:
            self.values[flat_flags(values, m, is_constant)] = 0

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def energies(self) -> Array:
        """Gives each one's sum of squares, or infinity for a gap."""
        return np.where(self.has_gap, np.inf, np.square(self.values).sum(axis=1))

    def to_all(self, starts: Array, other: "Windows") -> Array:
        """Gives the distances from some of them to all of another's."""
        squares = self.energies[starts, None] + other.energies - 2 * self.values[starts] @ other.values.T
        return np.sqrt(squares.clip(0))
