"""Opens a file or standard input, unpacks it, and tells its format by its content."""

import io
import os
import re
import shutil
import sys
import tempfile
import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

from momenti_gpu.system.extras import require

from .table import ReadError, check_bytes, choose
from .unread import folder_refusal

HEAD_BYTES = 1 << 13
MOST_LAYERS = 3
_SIGNATURES = {
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9]1AY": "bz2",
    rb"\xfd7zXZ\x00": "lzma",
    rb"\x28\xb5\x2f\xfd": "zstandard",
    rb"PK(\x03\x04|\x05\x06)": "zip",
    rb"\x93NUMPY": "npy",
    rb"PAR1\x15": "parquet",
    rb"ARROW1": "arrow",
    rb"\xff\xff\xff\xff..\x00\x00": "arrow stream",
    rb"(.{512})?\x89HDF\r\n": "hdf5",
    rb"MATLAB 5\.0 MAT-file": "matlab",
    rb"\xd0\xcf\x11\xe0": "excel",
    rb"(RIF[FX]|RF64)....WAVE": "wav",
    rb"0 {7}.{160}\d\d.\d\d.{3}\d\d.\d\d.\d\d": "edf",
    rb"\xffBIOSEMI": "bdf",
    rb"CDF[\x01\x02\x05]": "netcdf",
    rb"TDSm": "tdms",
    rb"[0-9 \x00]{6}[DRQM][ \x00][A-Z0-9 -]{12}(\x07[\x6c-\xff]|[\x6c-\xff]\x07|\x08.|.\x08)|MS\x03": "miniseed",
    rb".{304}([\x06\x07]\x00{3}|\x00{3}[\x06\x07]).{132}[ -~\x00]{8}[ -~\x00]{184}": "sac",
    rb"\x80[\x02-\x05]": "pickle",
    rb".{257}ustar": "tar",
    # Version 4 has no signature: a small type code, two sizes, a flag, and the length of a name.
    rb"[\x00-\x34]\x00\x00\x00.{8}[\x00\x01]\x00\x00\x00[\x02-\x40]\x00\x00\x00[A-Za-z]": "matlab",
    rb"\x00\x00[\x03\x04].{9}\x00\x00\x00[\x00\x01]\x00\x00\x00[\x02-\x40][A-Za-z]": "matlab",
}


class MissingFile(FileNotFoundError, ValueError):
    """Callers may expect either."""


class _Rewound(io.RawIOBase):
    """A stream with the bytes that were already read from it put back in front."""

    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self.head, self.rest = head, rest

    def readable(self) -> bool:
        """Always."""
        return True

    def read(self, size: int = -1) -> bytes:
        """Returns the bytes that were put back, and then the rest."""
        if not self.head:
            return self.rest.read(size)
        if size < 0:
            size = len(self.head)
        given, self.head = self.head[:size], self.head[size:]
        return given + self.rest.read(size - len(given))


class Source:
    """`stream` gives the unpacked bytes from the start, and `format` says what they are."""

    def __init__(self, name: str, table: str | None, stack: ExitStack) -> None:
        self.table, self._stack = table, stack
        self.path = None if name == "-" else Path(name).expanduser()
        self._raw = self._open()
        self.stream: Any = self._raw
        self._size = os.fstat(self._raw.fileno()).st_size if self.path and self.path.is_file() else None
        self.is_plain = self._size is not None  # The bytes lie in self.path as they are.
        self._member: tuple[Any, int] | None = None
        for _ in range(MOST_LAYERS + 1):
            self.head: bytes = self.stream.read(HEAD_BYTES)
            self.stream = _Rewound(self.head, self.stream)
            found = (kind for pattern, kind in _SIGNATURES.items() if re.match(pattern, self.head, re.DOTALL))
            self.format = next(found, "text")
            if not self._unpack():
                break
            self.is_plain = False
        else:
            raise ReadError(f"is packed more than {MOST_LAYERS} times over: unpack it first.")
        if not self.head:
            raise ReadError("is empty: export or copy it again.")

    def _open(self) -> IO[bytes]:
        """Returns the raw bytes."""
        if self.path is None:
            if sys.stdin is None or sys.stdin.isatty():
                raise ReadError("has no data: pipe a file into the command, or name one.")
            return sys.stdin.buffer
        if self.path.is_dir():
            raise folder_refusal(self.path)
        try:
            return self._stack.enter_context(self.path.open("rb"))
        except FileNotFoundError:
            raise MissingFile(f"{self.path} does not exist: check the path.") from None
        except OSError as error:
            raise ReadError(f"cannot be opened ({error.strerror}): check the path and its permissions.") from None

    def _unpack(self) -> bool:
        """Takes off one layer of packing. False where there is none."""
        if self.format in ("gzip", "bz2", "lzma"):
            self.stream = self._stack.enter_context(__import__(self.format).open(self.stream))
        elif self.format == "zstandard":
            module = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
            self.stream = self._stack.enter_context(require(module, "formats", "A .zst file").open(self.stream))
        elif self.format == "zip":
            return self._open_member(self._stack.enter_context(zipfile.ZipFile(self.file())))
        else:
            return False
        return True

    def _open_member(self, archive: zipfile.ZipFile) -> bool:
        """Opens the file of data in a zip archive. False where the archive is itself a format."""
        members = {
            member.filename: member
            for member in archive.infolist()
            if not member.is_dir() and not re.search(r"(^|/)(__MACOSX/|\.)", member.filename)
        }
        if any(name.startswith("xl/workbook") or name == "content.xml" for name in members):
            check_bytes(4 * sum(member.file_size for member in members.values()))
            self.format = "excel"
            return False
        if members and all(name.endswith(".npy") for name in members):
            self.format = "npz"
            return False
        data = [name for name in members if not re.search(r"(?i)(^|/)(readme|licen[cs]e)[^/]*$", name)]
        member = members[choose(dict.fromkeys(data, ""), self.table, "files")]
        check_bytes(member.file_size / 2)
        self.stream, self.table = self._stack.enter_context(archive.open(member)), None
        self._member = self.stream, member.file_size
        return True

    def fraction(self) -> float | None:
        """Says how much has been read, where that is known."""
        stream, size = self._member or (self._raw, self._size)
        return min(1.0, stream.tell() / size) if size else None

    def file(self) -> Path:
        """Returns the bytes as a file, for readers that seek."""
        if not self.is_plain:
            folder = self._stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
            self.path, self.is_plain = Path(folder, "unpacked"), True
            with self.path.open("wb") as copy:
                while block := self.stream.read(1 << 24):
                    copy.write(block)
                    expected = copy.tell() / (self.fraction() or 1)
                    check_bytes(expected)
                    if expected - copy.tell() > shutil.disk_usage(folder).free:
                        raise ReadError("is too large to unpack in the temporary folder: unpack it, or set TMPDIR.")
        assert self.path is not None
        return self.path
