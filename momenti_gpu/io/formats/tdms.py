"""LabVIEW's TDMS files."""

from datetime import UTC

import numpy as np

from momenti_gpu.io.source import Source
from momenti_gpu.io.table import CUT_SHORT, ReadError, Request, Table, check_size, choose, column_of
from momenti_gpu.system.extras import require


def read_tdms(source: Source, request: Request) -> Table:
    """Reads the channels of one group, scaled."""
    with require("nptdms", "tdms", "A TDMS file").TdmsFile.open(source.file()) as file:
        if file.file_status.incomplete_final_segment:
            raise ReadError(CUT_SHORT)
        groups = {group.name: [channel for channel in group.channels() if len(channel) > 1] for group in file.groups()}
        options = {name: f"({len(channels)} channels)" for name, channels in groups.items() if channels}
        channels = groups[choose(options, source.table, "groups")]
        check_size(max(map(len, channels)), len(channels))
        columns = [column_of(channel.name, channel[:]) for channel in channels]
        steps = [float(channel.properties.get("wf_increment", 0)) for channel in channels]
        start = channels[0].properties.get("wf_start_time")
    is_sampled = all(step > 0 for step in steps)
    for column, step in zip(columns, steps, strict=True):
        column.rate = float(f"{1 / step:.12g}") if is_sampled else None
    for column in (column for column in columns if column.kind == "number"):  # A channel may have stopped early.
        if missing := max(len(other.values) for other in columns if other.rate == column.rate) - len(column.values):
            column.values = np.append(column.values, np.full(missing, np.nan))
    is_dated = isinstance(start, np.datetime64) and start > np.datetime64("1905")  # LabVIEW's zero is 1904.
    return Table(columns, start=start if is_dated else None, timezone=UTC, all_signals=is_sampled)
