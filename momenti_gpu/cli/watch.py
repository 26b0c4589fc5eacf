"""momenti watch"""

import hashlib
import json
import sys
import time
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

import typer

from . import flags
from .flags import flag
from .journal import Journal
from .output import say
from .shapes import Examples, Names, Normal, Stored, named_shapes, read_normal

POLL_SECONDS = 0.1
SAVE_SECONDS = 5.0
MOST_WARNINGS = 20  # After so many bad lines, only every thousandth is told.
WHOLE_FILES = (
    "rows",
    "transpose",
    "difference",
    "resample",
    "group_by",
    "band",
    "fill",
    "names",
)  # These need all rows at once.


@flags.reads_files
def watch(
    reading: dict[str, Any],
    file: Annotated[str, typer.Argument(help="A text file that grows, or - for standard input.", metavar="FILE")],
    normal: Normal = None,
    patterns: Stored = None,
    example: Examples = None,
    name: Names = None,
    window: Annotated[
        str | None, flag("-w", "--window", help="About how long an anomaly is.", metavar="LENGTH")
    ] = None,
    history: Annotated[str | None, flag(help="So many recent rows count as normal too.", metavar="LENGTH")] = None,
    state: Annotated[Path | None, flag(help="Save here, and go on from it if it exists.", metavar="FILE.npz")] = None,
    output: Annotated[Path | None, flag("-o", "--output", help="Add the lines to this file.", metavar="FILE")] = None,
    once: Annotated[bool, flag("--once", help="Stop at the end of the file, and do not wait for more.")] = False,
    force: flags.Force = False,
    backend: flags.Backend = "auto",
) -> None:
    """Follow rows as they arrive, and write a JSON line for each anomaly or event.

    Example: momenti watch live.csv --normal last-month.csv --state state.npz -o alerts.jsonl
    """
    from momenti_gpu.api.stored import load_result
    from momenti_gpu.tasks.streams.watch import Watch

    if refused := [f"--{each.replace('_', '-')}" for each in WHOLE_FILES if reading[each]]:
        raise ValueError(f"{refused[0]} needs a whole file, and not a stream: prepare the rows before they arrive.")
    shapes, inputs = named_shapes(patterns, example, name, reading)
    inputs, written = [*inputs, *(normal or ())], [path.resolve() for path in (state, output) if path]
    if len({*written} - {Path(path).resolve() for path in (file, *inputs)}) < len(written):
        raise ValueError("The state and the output must differ from each other and from every input: rename one.")
    told = {option: value for option, value in reading.items() if value is not None}
    journal, given = Journal(output, state, force), _checksum(inputs, [name, window, history, told])
    if journal.resumes and state:
        if not isinstance(watching := load_result(state), Watch) or (watching._note or {}).get("given") != given:
            raise ValueError(f"{state} was made with other files or flags: give those, or name another state.")
        journal.recover(note := watching._note)
    else:
        usual = read_normal(normal, reading)
        lengths = (text and flags.parse_window(text) for text in (window, history))
        watching = Watch(usual, shapes if patterns or example else None, *lengths, backend=backend)
        known = (usual[0].names, usual[0].values.shape[1], usual[0].step) if usual else (None,) * 3
        note = {"given": given, "place": None, "known": dict(zip(("names", "dims", "step"), known, strict=True))}
    chosen = {key: [*map(str, flags.parse_dims(reading[key], None))] for key in ("columns", "exclude")}
    _follow(watching, file, note, reading | chosen, journal, once)


def _checksum(paths: list[str], arguments: Any) -> str:
    """Tells whether a state belongs to these files and flags."""
    digest = hashlib.sha256(repr(arguments).encode())
    for path in filter(Path.is_file, map(Path, paths)):
        with open(path, "rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:16]


def _follow(
    watching: Any, file: str, note: dict[str, Any], reading: dict[str, Any], journal: Journal, once: bool
) -> None:
    """Reads, judges and writes, until the input ends."""
    import numpy as np

    from momenti_gpu.io.following import Follower
    from momenti_gpu.io.lines import Lines
    from momenti_gpu.report.stored import record_to_json

    counts = {"rows": 0, "findings": 0, "bad lines": 0}

    def warn(warning: str) -> None:
        counts["bad lines"] += 1
        if counts["bad lines"] <= MOST_WARNINGS or counts["bad lines"] % 1000 == 0:
            say(f"Warning: {warning}")

    def as_line(finding: Any) -> str:
        fields = {
            name: value
            for name, value in record_to_json(finding).items()
            if not name.startswith(("neighbor", "recording"))
        }
        return json.dumps({"type": type(finding).__name__.lower()} | fields)

    if file != "-" and not Path(file).exists():
        if once:
            raise ValueError(f"{file} does not exist: check its name.")
        say(f"{file} does not exist yet. Waiting for it.")
    lines, due_at, has_news = Lines(note["known"], reading, warn), 0.0, True
    if file == "-" and journal.resumes and not lines.known["clock"]:  # Rows may have passed in the meantime.
        watching.update(np.full((1, lines.known["dims"]), np.nan))
    with closing(Follower(file, note["place"])) as follower:
        while True:
            read, is_new = follower.read(POLL_SECONDS)
            if is_new:
                say(f"{file} was rotated or truncated, and is read from its start.")
                lines.begin_file()
            rows = lines.rows(read)
            found, has_ended = watching.update(rows), follower.has_ended or (once and file != "-" and not read)
            counts["rows"], counts["findings"] = counts["rows"] + len(rows), counts["findings"] + len(found)
            has_news |= bool(read)
            if found or (has_news and (has_ended or time.monotonic() > due_at)):
                journal.commit(
                    watching,
                    {"given": note["given"], "place": follower.place, "known": lines.known},
                    [*map(as_line, found)],
                )
                due_at, has_news = time.monotonic() + SAVE_SECONDS, False
            if has_ended:
                return
            if sys.stderr.isatty():
                told = ", ".join(f"{count:,} {thing}" for thing, count in counts.items())
                print(f"\x1b[K{time.strftime('%H:%M:%S')} watching: {told}\r", end="", file=sys.stderr, flush=True)
            time.sleep(POLL_SECONDS * (not read and file != "-"))
