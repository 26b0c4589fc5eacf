"""Keeps small matrix products on the calling thread."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_LOCK = threading.Lock()
_limits: list[Any] = []  # Each caller has one. Only the first knows the threads to go back to, once the last has left.


@cache
def _libraries() -> Any:
    """Lists the linear algebra libraries that NumPy has loaded. Looking takes some milliseconds."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_products() -> Iterator[None]:
    """A library's threads spin long after their work, on the cores that this search or the next one needs."""
    with _LOCK:
        _limits.append(None if _limits else _libraries().limit(limits=1))
    try:
        yield
    finally:
        with _LOCK:
            if first := _limits.pop():
                first.restore_original_limits()
