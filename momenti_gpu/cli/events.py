"""momenti events"""

from typing import Annotated, Any

from . import flags
from .flags import flag
from .running import Invocation
from .shapes import Examples, Names, Stored, named_shapes


@flags.reads_files
@flags.runs_a_search
def events(
    reading: dict[str, Any],
    running: dict[str, Any],
    files: flags.Files,
    patterns: Stored = None,
    example: Examples = None,
    name: Names = None,
    stretch: Annotated[
        float, flag(help="Events may be longer or shorter by this factor. Default: 2.", metavar="X")
    ] = 2,
    as_json: flags.Json = False,
    outputs: flags.TableOutputs = None,
    force: flags.Force = False,
) -> None:
    """Make a table of the events of learnt patterns or examples, in one file or a whole archive.

    Example: momenti events 2025-*.csv --patterns learnt.json -o events.csv
    """
    from momenti_gpu.api.events import find_events
    from momenti_gpu.report.outputs import TABLE_FORMATS

    if not patterns and not example:
        raise ValueError(
            "Say what to look for: --patterns FILE, as `momenti patterns -o` writes it, or --example FILE."
        )
    shapes, inputs = named_shapes(patterns, example, name, reading)
    is_archive = len(files) > 1 and reading["group_by"] is None and "-" not in files
    call = Invocation(files, reading, running, outputs, force, inputs, TABLE_FORMATS, is_archive)
    call.conclude(call.search(find_events, shapes, stretch, reading=reading if is_archive else None), as_json)
