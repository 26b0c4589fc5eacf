"""Text that is no plain table: JSON, seismic traces, and formats that are only named."""

import io
import json
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import polars as pl

from momenti_gpu.io.table import ReadError, Request, Table, check_bytes, check_size, choose

from .columnar import table_of
from .traces import Trace, trace_table

_TRACE = re.compile(
    rb"^TIMESERIES ([^,\s]+), *(\d+) samples, *([\d.eE+-]+) sps, *([\d:T.-]+)Z?, *(SLIST|TSPAIR)\b.*\n", re.MULTILINE
)
_JSON = re.compile(rb'\s*(\[\s*[\[{]|\{\s*"|\[\s*[-\d][-+\d.eE]*\s*,)')
MOST_DEPTH = 16  # JSON is looked into so deep.
TEXT_BYTES = 12  # Each byte that is parsed whole takes so many of memory.


def requoted(first: bytes, blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Puts in double quotes, where the first line has each of its cells between apostrophes."""
    if re.match(rb"('[^'\"\n]*'[,;\t])+'[^'\"\n]*'\n", first):
        return (block.replace(b"'", b'"') for block in blocks)
    return blocks


def read_dialect(
    first: bytes, blocks: Iterator[bytes], request: Request, fraction: Callable[[], float | None]
) -> Table | None:
    """Returns None, with no block taken, where the first is in none of these dialects."""
    if re.search(rb"(?im)^@problemName\b", first) and re.search(rb"(?im)^@data\s*$", first):
        raise ReadError(
            "is a .ts file of aeon or sktime, with a whole case on each line: load it with that library, and pass "
            "[case.T for case in cases] as a list of recordings."
        )
    if _TRACE.match(first):
        return _read_traces(_whole(blocks, fraction))
    if _JSON.match(first) and re.search(rb"[]}]\s*[,\n]|,\s*\n", first[: 1 << 20] + b"\n"):
        return table_of(_read_json(_whole(blocks, fraction), request), request)
    return None


def _whole(blocks: Iterable[bytes], fraction: Callable[[], float | None]) -> bytes:
    """Joins the blocks, if there is the memory to parse them all. That is judged from the share that has been read."""
    text = io.BytesIO()
    for block in blocks:
        text.write(block)
        check_bytes(TEXT_BYTES * text.tell() / (fraction() or 1))
    return text.getvalue()


def _read_traces(text: bytes) -> Table:
    """SLIST has several samples to a line, and TSPAIR a time before each."""
    heads, traces = list(_TRACE.finditer(text)), []
    for head, end in zip(heads, [*(head.start() for head in heads[1:]), len(text)], strict=True):
        cells = text[head.end() : end].split()
        cells = cells[1::2] if head[5] == b"TSPAIR" else cells
        if len(cells) != int(head[2]):
            raise ReadError(
                f"has {len(cells):,} samples where its {head[5].decode()} header says {int(head[2]):,}: copy it again."
            )
        try:
            start, values = np.datetime64(head[4].decode(), "ns"), np.array(cells, np.float64)
            traces.append(Trace(head[1].decode(), start, float(head[3]), values))
        except ValueError as error:
            raise ReadError(f"has a fault in its trace {head[1].decode()!r} ({error}): correct it.") from None
    return trace_table(traces)


def _read_json(text: bytes, request: Request) -> pl.DataFrame:
    """Reads a list of rows or of records, an object of columns, or a record on each line."""
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise ReadError(
                f"is JSON that breaks off on line {error.lineno:,} ({error.msg}): export it again."
            ) from None
        content = [_json_line(line, number) for number, line in enumerate(text.split(b"\n"), 1) if line.strip()]
    try:
        return _frame(content, request)
    except (TypeError, OverflowError, pl.exceptions.PolarsError):
        raise ReadError("is JSON whose rows differ in their shape: give each the same fields.") from None


def _json_line(line: bytes, number: int) -> Any:
    """Parses one line of JSON Lines."""
    try:
        return json.loads(line)
    except ValueError:
        raise ReadError(f"has no whole JSON value on line {number:,}: correct or remove that line.") from None


def _count_fields(records: list[Any]) -> int:
    """Counts the columns that some records would make. Refuses them if they are nested too deep."""
    fields, level = 0, [records]
    for _ in range(MOST_DEPTH):
        children: dict[Any, list[Any]] = {}
        for number, items in enumerate(level):
            for item in items:
                for key, value in (
                    item.items()
                    if isinstance(item, dict)
                    else (("", own) for own in item)
                    if isinstance(item, list)
                    else ()
                ):
                    own = children.setdefault((number, key), [])
                    if isinstance(value, dict | list):
                        own.append(value)
        fields += len(children)
        if not (level := [*filter(None, children.values())]):
            return fields
    raise ReadError(f"is JSON that is nested more than {MOST_DEPTH} deep: flatten it to one record for each row.")


def _nested_records(content: dict[str, Any]) -> dict[str, Any]:
    """Finds by their paths the long lists of records that lie deep in an object, as web services write them."""
    found, level = {}, [(f"{key}", value) for key, value in content.items()]
    for depth in range(MOST_DEPTH):
        deeper: list[tuple[str, Any]] = []
        for path, value in level:
            if isinstance(value, list) and len(value) > 16:
                if depth == 0:
                    return {}
                found[path] = value
            elif isinstance(value, dict | list):
                deeper += [
                    (f"{path}.{key}", own)
                    for key, own in (value.items() if isinstance(value, dict) else enumerate(value))
                ]
        level = deeper
    return found


def _frame(content: Any, request: Request) -> pl.DataFrame:
    """Makes a frame from parsed JSON."""
    names = None
    if isinstance(content, dict) and (nested := _nested_records(content)):
        content = nested
    if isinstance(content, dict):
        # pandas writes each column as an object, from the index to the value.
        if content and all(isinstance(each, dict) and len(each) > 2 for each in content.values()):
            index = list(next(iter(content.values())))
            content = {"index": index} | {name: [each.get(key) for key in index] for name, each in content.items()}
        lists = {name: each for name, each in content.items() if isinstance(each, list) and each}
        tables = {name: f"({len(each):,} rows)" for name, each in lists.items() if isinstance(each[0], dict | list)}
        if not tables:
            longest = max(map(len, lists.values()), default=0)
            choose(dict.fromkeys(list(lists)[:1], ""), None, "lists")
            return pl.DataFrame({name: each for name, each in lists.items() if len(each) == longest}, strict=False)
        names, content = lists.get("columns"), lists[choose(tables, request.table, "lists")]
    if content and isinstance(content[0], dict):
        check_size(len(content), _count_fields(content))
        return pl.DataFrame(content, infer_schema_length=None, strict=False)
    rows = [row if isinstance(row, list) else [row] for row in content]
    if len(set(map(len, rows))) != 1:
        raise TypeError
    _count_fields(rows[:100])
    columns = rows if request.transpose else list(zip(*rows, strict=True))
    names = names if names and len(names) == len(columns) else list(range(len(columns)))
    return pl.DataFrame({str(name): list(each) for name, each in zip(names, columns, strict=True)}, strict=False)
