"""Follows a text file that grows, is rotated or is truncated, or standard input, a whole line at a time."""

import os
import select
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

MOST_BYTES = 1 << 20  # So many are read at once. A line is no longer.
CHECKED_BYTES = 256


class Follower:
    """`place` says how far whole lines have been read, as JSON. A later one can go on from it."""

    def __init__(self, path: str, place: dict[str, Any] | None) -> None:
        self.path, self.place = path, place or {"inode": None, "offset": 0, "checksum": 0}
        self.has_ended = False
        self._file: int | None = None
        self._rest = b""

    def read(self, patience: float) -> tuple[list[bytes], bool]:
        """Gives the lines that have been completed, and whether they begin a new file. It does not wait for a file."""
        return (self._from_input(patience), False) if self.path == "-" else self._from_file()

    def _from_input(self, patience: float) -> list[bytes]:
        """Waits for so many seconds at most."""
        with suppress(OSError):  # Windows cannot wait on a pipe, and then blocks below.
            if not select.select([0], [], [], patience)[0]:
                return []
        self.has_ended = not (content := os.read(0, MOST_BYTES))
        *lines, self._rest = (self._rest + (content or b"\n")).split(b"\n")
        self._rest = self._rest[:MOST_BYTES]
        return lines

    def _from_file(self) -> tuple[list[bytes], bool]:
        """An old file is read to its end before the one that has taken its name."""
        place = self.place
        if self._file is None and not self._open(self._moved_to() or self.path):
            return [], False
        if is_new := self._checksum(place["offset"]) != place["checksum"]:
            place["offset"] = 0
        content = self._bytes(place["offset"], MOST_BYTES)
        used = content.rfind(b"\n") + 1 or len(content) * (len(content) == MOST_BYTES)
        if not used and not is_new and self._is_rotated() and self._open(self.path):
            place |= {"offset": 0, "checksum": 0}
            return self._from_file()[0], True
        place["offset"] += used
        place["checksum"] = self._checksum(place["offset"])
        return content[:used].splitlines(), is_new

    def _moved_to(self) -> str | None:
        """Finds the file of an earlier run, if that has been renamed in its folder."""
        with suppress(OSError), os.scandir(Path(self.path).parent) as entries:
            return next(
                (
                    each.path
                    for each in entries
                    if each.inode() == self.place["inode"] and each.name.startswith(Path(self.path).stem)
                ),
                None,
            )
        return None

    def _is_rotated(self) -> bool:
        """Says whether another file has the name now, and has been written to."""
        try:
            now = os.stat(self.path)
        except FileNotFoundError:
            return False
        return now.st_ino != self.place["inode"] and now.st_size > 0

    def _open(self, path: str) -> bool:
        """Returns False if it does not exist yet."""
        try:
            opened = os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0))
        except FileNotFoundError:
            return False
        self.close()
        self._file, self.place["inode"] = opened, os.fstat(opened).st_ino
        return True

    def _bytes(self, offset: int, count: int) -> bytes:
        """Reads from the open file."""
        assert self._file is not None
        os.lseek(self._file, offset, os.SEEK_SET)
        return os.read(self._file, count)

    def _checksum(self, offset: int) -> int:
        """The bytes before an offset change if the file is truncated, even if it has grown again since."""
        return zlib.crc32(self._bytes(max(0, offset - CHECKED_BYTES), min(offset, CHECKED_BYTES)))

    def close(self) -> None:
        """Closes the file."""
        if self._file is not None:
            os.close(self._file)
