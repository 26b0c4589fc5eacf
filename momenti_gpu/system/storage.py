"""Writes files whole or not at all."""

import os
import secrets
import shutil
from contextlib import suppress
from pathlib import Path

from momenti_gpu.system.advice import either


def check_writable(path: Path, force: bool) -> None:
    """Fails now, if the write would fail after a long search."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder: name a file in it.")
    if os.path.lexists(path) and not force:
        cure = either("force=True", "--force")
        raise FileExistsError(f"{path} exists: choose another name, or overwrite it with {cure}.")
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file: choose another name.")
    if not path.parent.is_dir():
        raise ValueError(f"The folder {path.parent} does not exist: create it, or choose another path.")
    probe = _beside(path)
    try:
        probe.touch(exist_ok=False)
    except OSError as error:
        raise ValueError(f"Cannot write in {path.parent} ({error.strerror}): choose another folder.") from None
    probe.unlink()


def write_atomically(path: Path, content: bytes, force: bool) -> None:
    """Writes beside the path and then moves the file into place. Only `force` overwrites."""
    path = path.resolve() if force else path  # Write through a link, rather than replace it.
    draft = _beside(path)
    try:
        with open(draft, "xb") as file:
            with suppress(OSError):  # A file that is replaced keeps who may read it.
                shutil.copymode(path, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if not force:
            # A link fails if the name was taken in the meantime. Not every file system has links.
            with suppress(OSError):
                return os.link(draft, path)
            check_writable(path, force)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _beside(path: Path) -> Path:
    """Returns an unused name in the same folder."""
    return path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.tmp")
