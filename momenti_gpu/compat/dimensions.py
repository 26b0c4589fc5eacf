"""In which dimensions two windows match: `subspace` and `mdl`, as in Yeh et al., "Matrix Profile VI", ICDM 2017."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np

from momenti_gpu.problem.arrays import Array, as_compared

from .rules import by_dimension, flat_flags, for_each_dimension, ordered, refuse


def _differences(
    T: Array, m: int, starts: Any, coder: Callable[[Array], Array] | None, n_bit: int, normalize: bool, flat: Any
) -> Array:
    """Gives the (D, m) differences between two windows, once each value is rounded to so many bits."""
    known = T[np.isfinite(T)]
    windows = as_compared(
        np.nan_to_num([T[:, start : start + m] for start in starts], posinf=0, neginf=0).astype(float), normalize
    )
    for dim, flags in enumerate(for_each_dimension(flat if normalize else None, len(T))):
        if flags is not None:
            windows[flat_flags(T[dim], m, flags)[list(starts)], dim] = 0
    if coder:
        return coder(windows[0]) - coder(windows[1])
    if normalize:  # Each level is equally likely for normal values.
        levels = np.searchsorted([NormalDist().inv_cdf(edge / 2**n_bit) for edge in range(1, 2**n_bit)], windows)
    else:
        levels = np.round((windows - known.min()) / (np.ptp(known) or 1) * (2**n_bit - 1)).astype(np.int64)
    return levels[0] - levels[1]


def subspace(
    T: Any,
    m: int,
    subseq_idx: int,
    nn_idx: int,
    k: int,
    include: Any = None,
    discords: bool = False,
    discretize_func: Any = None,
    n_bit: int = 8,
    normalize: bool = True,
    p: float = 2.0,
    T_subseq_isconstant: Any = None,
) -> Array:
    """The k + 1 dimensions in which two windows match best, as `stumpy.subspace` gives them.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu.compat import subspace
        >>> T = np.random.default_rng(0).standard_normal((3, 1000)).cumsum(axis=1)
        >>> T[1:, 700:750] = T[1:, 100:150]
        >>> subspace(T, 50, 100, 700, 1).tolist()
        [1, 2]
    """
    refuse("subspace", {"p": p})
    gaps = _differences(
        by_dimension(T, m), m, (subseq_idx, nn_idx), discretize_func, n_bit, normalize, T_subseq_isconstant
    )
    return ordered(np.linalg.norm(gaps, axis=1), include, discords)[: k + 1]


def mdl(
    T: Any,
    m: int,
    subseq_idx: Any,
    nn_idx: Any,
    include: Any = None,
    discords: bool = False,
    discretize_func: Any = None,
    n_bit: int = 8,
    normalize: bool = True,
    p: float = 2.0,
    T_subseq_isconstant: Any = None,
) -> tuple[Array, list[Array]]:
    """The bits that describe the pair of each number of dimensions, and its subspace, as `stumpy.mdl` gives them.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu.compat import mdl
        >>> T = np.random.default_rng(0).standard_normal((3, 1000)).cumsum(axis=1)
        >>> T[1:, 700:750] = T[1:, 100:150]
        >>> int(mdl(T, 50, [100] * 3, [700] * 3)[0].argmin())
        1
    """
    refuse("mdl", {"p": p})
    values, sizes, subspaces = by_dimension(T, m), [], []
    for count, starts in enumerate(zip(subseq_idx, nn_idx, strict=True), 1):
        gaps = _differences(values, m, starts, discretize_func, n_bit, normalize, T_subseq_isconstant)
        subspaces.append(ordered(np.linalg.norm(gaps, axis=1), include, discords)[:count])
        # Within the subspace the second window is told by its differences, from a list of those that occur.
        kinds = len(np.unique(gaps[subspaces[-1]]))
        sizes.append(n_bit * m * (2 * len(values) - count) + count * m * np.log2(kinds) + kinds * n_bit)
    return np.array(sizes), subspaces
