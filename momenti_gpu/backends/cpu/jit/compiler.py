"""The ways in which a function is compiled by Numba: as a kernel, as a helper, or inlined."""

import logging
import threading
from collections.abc import Callable
from functools import cache, update_wrapper
from inspect import getfile, isfunction
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.extending import register_jitable

from momenti_gpu.backends.protocol import CompilerFailed

from .cache import cache_folder, digest_of, empty_if_damaged, seal
from .linking import HelperCompiler

# Kernels allocate nothing. Without Numba's runtime, passing an array costs no reference counting.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True, "no_rewrites": True}
_PLAIN_OPTIONS = _OPTIONS | {"no_rewrites": False}  # Reading a field by its name needs one of them.


@cache
def _announce() -> None:
    """Says once why the first run is slow."""
    logging.getLogger(__name__).info("Compiling kernels for this machine. Later runs start at once.")


class Kernel(event.Listener):
    """An entry point that Python calls. It is compiled, or read from the cache, at its first call."""

    def __init__(self, function: Callable[..., Any], version: str = "", options: dict[str, Any] = _OPTIONS) -> None:
        update_wrapper(self, function)
        self._folder = (root := cache_folder()) and root / (function.__name__ + version)
        self._is_checked = self._is_unsealed = False
        self._checking = threading.Lock()
        before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(self._folder)
        try:
            self._compiled = numba.njit(cache=root is not None, **options)(function)
        finally:
            numba.config.CACHE_DIR = before
        event.register("numba:compile", self)

    def on_start(self, compilation: Any) -> None:
        """Numba calls this when it begins to compile any function that it has not found in a cache."""
        if compilation.data["dispatcher"] is self._compiled:
            _announce()

    def on_end(self, compilation: Any) -> None:
        """Numba calls this when it has compiled one, and is about to save it."""
        self._is_unsealed |= compilation.data["dispatcher"] is self._compiled

    def __call__(self, *arguments: Any) -> Any:
        if not self._is_checked:
            with self._checking:
                if self._folder and not self._is_checked:
                    empty_if_damaged(self._folder)
                self._is_checked = True
        try:
            try:
                return self._compiled(*arguments)
            except OSError:  # It was compiled, and only saving it failed.
                return self._compiled(*arguments)
        except MemoryError:
            raise
        except Exception as error:  # A kernel that has been compiled raises nothing.
            cause = f"{type(error).__name__}: {' '.join(str(error).split())[:120]}"  # All of it runs to many lines.
            raise CompilerFailed(
                f"Numba {numba.__version__} cannot compile the kernels ({cause}): try `pip install --upgrade numba`."
            ) from error
        finally:
            if self._is_unsealed and self._folder:
                self._is_unsealed = False
                seal(self._folder)


def kernel(function: Callable[..., Any]) -> Any:
    """Marks an entry point."""
    return Kernel(function)


@cache
def compiled(function: Callable[..., Any]) -> Any:
    """Makes a kernel of a function that also runs as it is. It may use the functions and constants of its folder."""
    _allow_calls(function)
    return Kernel(function, "-" + digest_of(Path(getfile(function)).parent.glob("*.py")), _PLAIN_OPTIONS)


_allowed: set[Callable[..., Any]] = set()


def _allow_calls(function: Callable[..., Any]) -> None:
    """Makes helpers of the plain functions that this one names."""
    for called in map(function.__globals__.get, function.__code__.co_names):
        if isfunction(called) and called not in _allowed:
            _allowed.add(called)
            register_jitable(pipeline_class=HelperCompiler, no_cpython_wrapper=True, **_PLAIN_OPTIONS)(called)
            _allow_calls(called)


def helper(function: Callable[..., Any]) -> Any:
    """Marks a function that only kernels call. Unless told otherwise, it would be inlined wherever its caller is."""
    return numba.njit(pipeline_class=HelperCompiler, no_cpython_wrapper=True, forceinline=False, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Marks a helper in an inner loop."""
    return numba.njit(pipeline_class=HelperCompiler, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
