"""Arrays that may lie on the host or on a GPU. Nothing here imports CuPy."""

import sys
from collections.abc import Iterable
from importlib.util import find_spec
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def on_device(array: Any) -> bool:
    """Says whether it is a CuPy array."""
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(array, cupy.ndarray)


def to_host(array: Any) -> Any:
    """Returns a NumPy array from either kind."""
    return array.get() if on_device(array) else array


def rows_of(array: Any, rows: Array) -> Any:
    """Reads some rows to the host. `take` is the quicker, but would first copy all of an array in another order."""
    if isinstance(array, np.ndarray) and array.flags.c_contiguous and array.flags.aligned:
        return array.take(rows, axis=0)
    return to_host(array[rows])


def cupy_installed() -> bool:
    """Finds out without importing it, which takes a second."""
    return sys.modules.get("cupy") is not None or ("cupy" not in sys.modules and find_spec("cupy") is not None)


def float_type(dtypes: Iterable[Any]) -> type:
    """Returns the narrower float that holds values of these dtypes exactly."""
    return np.float32 if all(np.can_cast(dtype, np.float32) for dtype in dtypes) else np.float64


def as_compared(windows: Array, normalize: bool) -> Array:
    """Gives usable windows, along the last axis, as the definition compares them. A flat one becomes zeros."""
    if not normalize:
        return windows
    shifted = windows - windows[..., :1]  # A large offset then costs no digits.
    centred = shifted - shifted.mean(axis=-1, keepdims=True)
    deviations = np.sqrt(np.square(centred).mean(axis=-1, keepdims=True))
    return centred / np.where(deviations == 0, 1, deviations)
