"""From bytes in any encoding, with any line ends, to blocks of whole UTF-8 lines."""

import codecs
import re
from collections.abc import Iterator
from typing import IO

from momenti_gpu.io.table import ReadError

FIRST_BYTES = 1 << 18
BLOCK_BYTES = 1 << 23
LONGEST_LINE = 1 << 26
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16", codecs.BOM_UTF8: "utf-8",
}  # fmt: skip
_CODE_PAGES = ["cp1252", "cp1251", "cp1250", "cp1253", "cp932", "gbk", "cp949", "cp950"]
_WESTERN = "momenti-western"


def _as_western(error: UnicodeError) -> tuple[str, int]:
    """Handles a decoding error by reading the stray byte as Windows-1252."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.start + 1].decode("cp1252", "replace"), error.start + 1


codecs.register_error(_WESTERN, _as_western)


def detect_encoding(head: bytes) -> tuple[str, bool]:
    """Returns the encoding, and whether it is a guess. In UTF-8, a stray byte is read as Windows-1252."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding, False
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.4 * len(head) and min(even, odd) < 0.02 * len(head):
        return "utf-16-le" if odd > even else "utf-16-be", False
    text = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(head)
    if not re.search("[\udc80-\udcff]", text):
        return "utf-8", False
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", head) or len(re.findall("[\udc80-\udcff]", text)) < 2:
        return "utf-8", True
    from charset_normalizer import from_bytes

    # Digits say nothing about a language, so only the words are shown to the detector.
    words = b" ".join(
        dict.fromkeys(re.findall(rb"[A-Za-z]*[\x80-\xff][\x40-\xff ]*", head.rpartition(b"\n")[0] or head))
    )
    best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252", True


def check_is_text(head: bytes, encoding: str) -> None:
    """Refuses a file with many control characters."""
    text = head.decode(encoding, "replace").rstrip("\0")
    if not text or len(re.findall("[\x00-\x08\x0e-\x19\x1c-\x1f]", text)) > 0.03 * len(text) + 2:
        raise ReadError(
            "is binary, and of no format that can be read: save it as CSV, Parquet or .npy "
            "(a WFDB record needs its .hea file beside it)."
        )


def line_blocks(stream: IO[bytes], encoding: str) -> Iterator[bytes]:
    """Each block ends with a line feed that lies outside quotes. The first is small."""
    is_utf8 = codecs.lookup(encoding).name == "utf-8"
    decoder = codecs.getincrementaldecoder(encoding)(_WESTERN if is_utf8 else "replace")
    carried, size = b"", FIRST_BYTES
    while True:
        raw = stream.read(size)
        ended = not raw
        if not (is_utf8 and raw.isascii() and not decoder.getstate()[0]):
            raw = decoder.decode(raw, ended).replace("\ufeff", "").encode("utf-8", "replace")
        block, size = carried + raw, BLOCK_BYTES
        held = b"" if ended else block[len(block.rstrip(b"\r")) :][-2:] if block.endswith(b"\r") else b""
        block = block[: len(block) - len(held)]
        if b"\r" in block:
            if b"\r\r\n" in block:  # Windows has written it in text mode twice over.
                block = block.replace(b"\r\r\n", b"\n")
            block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if b"\0" in block:
            block = block.replace(b"\0", b"")
        if ended:
            if block := block.rstrip(b"\x1a"):
                yield block if block.endswith(b"\n") else block + b"\n"
            return
        end = last_line_end(block, len(block))
        if end:
            yield block[:end]
        carried = block[end:] + held
        if len(carried) > LONGEST_LINE:
            raise ReadError("has a line of over 64 MB: it is not a table with one row to a line.")


def last_line_end(block: bytes, before: int) -> int:
    """Finds the end of the last line feed outside quotes; or of the last of all, if a lone quote hides them."""
    end = last = block.rfind(b"\n", 0, before) + 1
    quotes = block.count(b'"', 0, end) if b'"' in block else 0
    for _ in range(100):
        if quotes % 2 == 0:
            return end
        earlier = block.rfind(b"\n", 0, end - 1) + 1
        quotes, end = quotes - block.count(b'"', earlier, end), earlier
        if end == 0:
            break
    return last
