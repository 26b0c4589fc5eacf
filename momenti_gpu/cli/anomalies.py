"""momenti anomalies"""

from typing import Annotated, Any

from . import flags
from .flags import flag
from .running import Invocation
from .shapes import Normal, read_normal


@flags.reads_files
@flags.runs_a_search
def anomalies(
    reading: dict[str, Any],
    running: dict[str, Any],
    files: flags.Files,
    normal: Normal = None,
    window: Annotated[
        str | None,
        flag("-w", "--window", help="About how long an anomaly is. Default: 16 to 512 rows.", metavar="LENGTH"),
    ] = None,
    k: Annotated[int, flag("-k", "--k", help="How many anomalies. Default: 5.")] = 5,
    as_json: flags.Json = False,
    outputs: flags.TableOutputs = None,
    force: flags.Force = False,
) -> None:
    """Find what is odd, in which signals, and how. It needs no flag.

    Example: momenti anomalies pump.csv --normal last-month.csv -o report.html
    """
    from momenti_gpu.api.anomalies import find_anomalies
    from momenti_gpu.report.outputs import TABLE_FORMATS

    call = Invocation(files, reading, running, outputs, force, normal or (), TABLE_FORMATS)
    found = call.search(find_anomalies, window and flags.parse_window(window), k, read_normal(normal, reading))
    call.conclude(found, as_json)
