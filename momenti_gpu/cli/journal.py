"""Writes each finding of a watch exactly once, whenever the process is killed.

New findings are first saved with the state, together with the size that the output had. So after a restart, whatever
of them the output lacks can be added.
"""

import os
import sys
from pathlib import Path
from typing import Any

from momenti_gpu.system.storage import check_writable


class Journal:
    """The output of a watch, and its state. Either may be None."""

    def __init__(self, output: Path | None, state: Path | None, force: bool) -> None:
        self.output, self.state, self.resumes = output, state, bool(state and state.exists())
        if state:
            if state.suffix != ".npz":
                raise ValueError(f"--state is {state}: end its name in .npz.")
            check_writable(state, force=True)
        if output:
            check_writable(output, force or self.resumes or (output.is_file() and not output.stat().st_size))
        self._is_cleared = self.resumes or not force

    def recover(self, note: dict[str, Any]) -> None:
        """Adds what the last run saved, but did not write."""
        if self.output and note["size"] is not None:
            pending, written = note["pending"].encode(), self._size() - note["size"]
            if 0 <= written < len(pending):
                self._append(pending[written:])

    def commit(self, watch: Any, note: dict[str, Any], lines: list[str]) -> None:
        """Saves the watch with a note of how far it has come, and then writes these lines."""
        if self.output and not self._is_cleared:
            self.output.write_bytes(b"")
        self._is_cleared, pending = True, "".join(f"{line}\n" for line in lines)
        if self.state and watch._model is not None:
            watch._note = note | {"pending": pending, "size": self._size() if self.output else None}
            watch.save(self.state, force=True)
        if self.output:
            self._append(pending.encode())
        else:
            sys.stdout.write(pending)
            sys.stdout.flush()

    def _size(self) -> int:
        """Gives that of the output."""
        return self.output.stat().st_size if self.output and self.output.exists() else 0

    def _append(self, content: bytes) -> None:
        """It is on the disk when this returns."""
        assert self.output
        with open(self.output, "ab") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
