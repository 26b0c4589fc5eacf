"""The flags that say what to look for: stored patterns, their names, examples, and what is normal."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from .flags import flag, read_all

Stored = Annotated[str | None, flag("--patterns", help="What `momenti patterns -o FILE.json` wrote.", metavar="FILE")]
Examples = Annotated[
    list[str] | None,
    flag(help="A file with one shape, which is named after it. May be repeated.", metavar="[NAME=]FILE"),
]
Names = Annotated[
    list[str] | None, flag(help="Name a pattern, such as 1=dishwasher. May be repeated.", metavar="RANK=NAME")
]
Normal = Annotated[list[str] | None, flag(help="A file that is known to be in order. May be repeated.", metavar="FILE")]
# These choose a part of the searched files, and would be wrong for another.
NOT_FOR_OTHERS: dict[str, Any] = {
    "columns": None, "exclude": None, "time": None, "rows": None, "table": None, "skip_lines": 0,
    "split_at_jumps": False, "group_by": None, "names": None,
}  # fmt: skip


def parse_names(items: Sequence[str] | None) -> dict[int, str]:
    """Reads --name."""
    pairs = [item.partition("=") for item in items or ()]
    if wrong := ["".join(pair) for pair in pairs if not pair[0].isdecimal() or not pair[2]]:
        raise ValueError(f"--name is {wrong[0]!r}: give a rank and a name, such as 1=dishwasher.")
    return {int(rank): name for rank, _, name in pairs}


def read_normal(files: Sequence[str] | None, reading: dict[str, Any]) -> Any:
    """Reads --normal as the searched files are read, but whole."""
    return read_all(files, reading | {"rows": None}) if files else None


def stored_patterns(path: str) -> Any:
    """Opens a file that must hold patterns."""
    from momenti_gpu.api.stored import load_result
    from momenti_gpu.tasks.patterns.result import Patterns

    if not isinstance(found := load_result(path), Patterns):
        raise ValueError(f"{path} holds another kind of result: give a file that `momenti patterns -o` wrote.")
    return found


def named_shapes(
    patterns: str | None, examples: Sequence[str] | None, names: Sequence[str] | None, reading: dict[str, Any]
) -> tuple[dict[Any, list[Any]], list[str]]:
    """Gives the shapes of each name, and the files that they came from."""
    from momenti_gpu.io import read_series
    from momenti_gpu.tasks.events import templates

    if names and not patterns:
        raise ValueError("--name is for the patterns of --patterns. Name an example with --example NAME=FILE.")
    shapes, inputs = dict[Any, list[Any]](), [*filter(None, [patterns])]
    for name, pattern in (
        templates.named_shapes(stored_patterns(patterns).named(parse_names(names))) if patterns else []
    ):
        shapes.setdefault(name, []).append(pattern)
    for example in examples or ():
        name, _, path = ("", "", example) if Path(example).exists() or "=" not in example else example.partition("=")
        series = read_series(path, **reading | NOT_FOR_OTHERS)
        if reading["columns"] or reading["exclude"]:
            series = _chosen_columns(series, path, reading)
        shapes.setdefault(name or Path(path).stem, []).append(series)
        inputs.append(path)
    return shapes, inputs


def _chosen_columns(series: Any, path: str, reading: dict[str, Any]) -> Any:
    """Reads an example in the columns of the searched files, if it has those. Else it stays as it is."""
    from momenti_gpu.io import read_series

    try:
        return read_series(path, **reading | NOT_FOR_OTHERS | {name: reading[name] for name in ("columns", "exclude")})
    except ValueError:
        return series
