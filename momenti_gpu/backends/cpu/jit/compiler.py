"""How kernels are compiled and where they are cached."""

import hashlib
import logging
import os
import pickle
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

from .linking import HelperCompiler, KernelCompiler


@cache
def cache_folder() -> Path | None:
    """A writable folder named after the kernels' source, or None.

    Numba notices edits only in a function's own file, so a cache beside the code could run stale helpers.
    """
    cpu = Path(__file__).parents[1]
    sources = sorted([*cpu.rglob("*.py"), *cpu.parent.glob("*.py")])
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources) + numba.__version__.encode())
    user = os.getuid() if hasattr(os, "getuid") else None
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    for root in (
        Path(chosen, "momenti-gpu") if chosen else platformdirs.user_cache_path("momenti-gpu"),
        Path(tempfile.gettempdir(), f"momenti-gpu-{user}"),
    ):
        folder = root / digest.hexdigest()[:16]
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = root.lstat()
            # Cached kernels are executed, so they must come from a folder that no one else can write.
            if user is not None and (status.st_uid != user or status.st_mode & stat.S_IWOTH):
                continue
            folder.mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


@cache
def _announce() -> None:
    """Says once why the first run is slow."""
    logging.getLogger(__name__).info("Compiling kernels for this machine. Later runs start at once.")


class _CheckedFiles(IndexDataCacheFile):
    """Numba's cache files, where damage of any kind is a miss. A crash or a full disk can leave some."""

    def load(self, key: Any) -> Any:
        """The compiled kernel, if its checksum holds: damaged machine code would crash the process."""
        try:
            digest, content = super().load(key)
            return pickle.loads(content) if digest == self._digest(key, content) else None
        except Exception:
            return None

    def save(self, key: Any, data: Any) -> None:
        """Replaces a damaged index. A kernel that cannot be saved still runs."""
        content = self._dump(data)
        with suppress(OSError):
            try:
                super().save(key, (self._digest(key, content), content))
            except OSError:
                raise
            except Exception:
                self.flush()
                super().save(key, (self._digest(key, content), content))

    @staticmethod
    def _digest(key: Any, content: bytes) -> bytes:
        """It covers the signature too, as two processes that compile at once can give two kernels one file."""
        return hashlib.sha256(repr(key).encode() + content).digest()


class _QuickCache(FunctionCache):
    """Numba's own first imports all that it could compile, SciPy included, which takes most of a second."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _CheckedFiles

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The cached kernel, or None after saying that it will be compiled."""
        rtsys.initialize(context)
        if (loaded := self._load_overload(signature, context)) is None:
            _announce()
        return loaded


# Kernels allocate nothing. Without the runtime, passing an array costs no reference counting.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True, "no_rewrites": True}


def kernel(function: Callable[..., Any]) -> Any:
    """An entry point, called from Python."""
    folder, before = cache_folder(), numba.config.CACHE_DIR
    if folder is None:  # no cache is there to miss
        _announce()
    numba.config.CACHE_DIR = str(folder)
    try:
        compiled = numba.njit(cache=folder is not None, pipeline_class=KernelCompiler, **_OPTIONS)(function)
        if folder and hasattr(FunctionCache, "_load_overload"):
            compiled._cache = _QuickCache(function)
        return compiled
    finally:
        numba.config.CACHE_DIR = before


def helper(function: Callable[..., Any]) -> Any:
    """Called only by kernels."""
    return numba.njit(no_cpython_wrapper=True, forceinline=False, pipeline_class=HelperCompiler, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper in an inner loop."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, pipeline_class=HelperCompiler, **_OPTIONS)(function)
