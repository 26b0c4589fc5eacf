"""Where compiled kernels are kept between runs, and how damage there is noticed. Damaged machine code would crash."""

import hashlib
import os
import stat
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path

import numba

CHECKSUM = "checksum"


@cache
def cache_folder() -> Path | None:
    """Gives a writable folder named after the kernels' source, or None.

    Numba notices edits only in a function's own file, so a cache beside the code could run stale helpers.
    """
    cpu = Path(__file__).parents[1]
    digest = digest_of([*cpu.rglob("*.py"), *cpu.parent.glob("*.py")])
    user = os.getuid() if hasattr(os, "getuid") else None
    for root in (_usual_root(), Path(tempfile.gettempdir(), f"momenti-gpu-{user}")):
        folder = root / digest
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


def digest_of(sources: Iterable[Path]) -> str:
    """Gives a short name that changes with these files, and with Numba."""
    text = b"".join(path.read_bytes() for path in sorted(sources))
    return hashlib.sha256(text + numba.__version__.encode()).hexdigest()[:16]


def _usual_root() -> Path:
    """Gives the folder that the user chose for Numba, or else the system's own for caches."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(chosen, "momenti-gpu")
    import platformdirs

    return platformdirs.user_cache_path("momenti-gpu")


def seal(folder: Path) -> None:
    """Notes the checksum of what Numba has saved in one kernel's folder. A kernel that cannot be saved still runs."""
    with suppress(OSError):
        (folder / CHECKSUM).write_bytes(_checksum(folder))


def empty_if_damaged(folder: Path) -> None:
    """Deletes one kernel's files unless they are as they were sealed, so that Numba compiles it again."""
    with suppress(OSError):
        if (folder / CHECKSUM).read_bytes() == _checksum(folder):
            return
    for path in folder.rglob("*.nb?"):
        path.unlink(missing_ok=True)


def _checksum(folder: Path) -> bytes:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(folder.rglob("*.nb?")))).digest()
