"""python -m tests.io.fuzz_text SECONDS [SEED] mangles text files, and reports any crash or slow read."""

import random
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

from momenti_gpu import MomentiWarning, read_series
from momenti_gpu.io.formats import delimited
from momenti_gpu.io.table import ReadError
from momenti_gpu.io.text import decode, row_reader

from .test_exports import EXPORTS
from .test_text_files import FORMS, TIME_FORMS, text

PIECES = [
    *(bytes([byte]) for byte in b"\",;|\t \n\r#%.-:/\0\xff\xc3eE9("), b"\n\n", b"1e999", b"9" * 30, b"NaN", b"Total",
    b"31/02/2024", b"99:99", b"+25:00", b"sep=", "−١２".encode(), b"0000-00-00", b"12 May 99", b'""',
]  # fmt: skip
SEEDS = [
    *(form if isinstance(form, bytes) else form.encode() for name, form in FORMS.items() if name != "gzip"),
    *(text(time=form).encode() for form in TIME_FORMS.values()),
    *(export[0].encode() for export in EXPORTS.values()),
]


def mangled(chance):
    content = bytearray(chance.choice(SEEDS)[: chance.choice([30, 200, 1000, 6000])])
    for _ in range(chance.choice([1, 3, 20])):
        place, piece = chance.randrange(len(content) + 1), chance.choice(PIECES)
        if chance.random() < 0.15:
            content = content.replace(content[place : place + 1] or b"1", piece)
        else:
            content[place : place + chance.choice([0, 1, 9])] = piece * chance.choice([0, 1, 1, 40])
    return bytes(content[:100_000])


def faults(seed, count):
    """A refusal that only wraps another exception is a crash in disguise."""
    chance, found = random.Random(seed), []
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", MomentiWarning)
        for _ in range(count):
            (path := Path(folder, "a.txt")).write_bytes(content := mangled(chance))
            options = chance.choice(
                [
                    {},
                    {},
                    {},
                    {"transpose": True},
                    {"header": True},
                    {"split_at_jumps": True},
                    {"time": 0},
                    {"columns": [0]},
                    {"resample": "1h"},
                    {"difference": [-1]},
                ]
            )
            started = time.monotonic()
            try:
                series = read_series(path, **options)
                _ = series.step, series.time_at(0), series.time_at(-1)
            except Exception as error:
                if not isinstance(error, ReadError) or error.__cause__:
                    found.append(
                        (
                            content[:150],
                            options,
                            "".join(traceback.format_exception(error.__cause__ or error, limit=-3)),
                        )
                    )
            if time.monotonic() - started > 20:
                found.append((content[:150], options, "slow"))
    return found


if __name__ == "__main__":
    decode.FIRST_BYTES, decode.BLOCK_BYTES = 1001, 701
    delimited.FOOTER_BYTES = row_reader.FOOTER_BYTES = 32
    deadline, seed, seen, files = (
        time.monotonic() + float(sys.argv[1]),
        int(sys.argv[2]) if sys.argv[2:] else 0,
        set(),
        0,
    )
    while time.monotonic() < deadline:
        for content, options, trace in faults(seed + files, 50):
            if (place := tuple(line for line in trace.splitlines() if "File" in line)) not in seen:
                seen.add(place)
                print(content, options, trace, sep="\n", flush=True)
        files += 50
    print(f"{files:,} files, {len(seen)} kinds of fault")
    sys.exit(bool(seen))
