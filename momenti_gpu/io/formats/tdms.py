"""LabVIEW's TDMS files."""

from datetime import UTC
from typing import Any

import numpy as np

from momenti_gpu.io.source import Source
from momenti_gpu.io.table import CUT_SHORT, ReadError, Request, Table, check_size, choose, column_of
from momenti_gpu.system.extras import require


def _start_of(properties: dict[str, Any]) -> np.datetime64:
    """Gives the time of a channel's first value."""
    start = properties.get("wf_start_time")
    start = start if isinstance(start, np.datetime64) else np.datetime64("1904", "us")
    return start + np.timedelta64(round(1e6 * float(properties.get("wf_start_offset", 0))), "us")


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
        for column, channel in zip(columns, channels, strict=True):
            column.unit = str(channel.properties.get("unit_string", ""))
        steps = [float(channel.properties.get("wf_increment", 0)) for channel in channels]
        starts = [_start_of(channel.properties) for channel in channels]
    is_sampled, start = all(step > 0 for step in steps), min(starts)
    for column, own, step in zip(columns, starts, steps, strict=True):  # A channel may have begun late.
        if is_sampled and column.kind == "number" and (missing := round((own - start) / np.timedelta64(1, "s") / step)):
            check_size(missing, len(columns))
            column.values = np.append(np.full(missing, np.nan), column.values)
    for column, step in zip(columns, steps, strict=True):
        column.rate = float(f"{1 / step:.12g}") if is_sampled else None
    for column in (column for column in columns if column.kind == "number"):  # A channel may have stopped early.
        if missing := max(len(other.values) for other in columns if other.rate == column.rate) - len(column.values):
            column.values = np.append(column.values, np.full(missing, np.nan))
    is_dated = start > np.datetime64("1905")  # LabVIEW's zero is 1904.
    return Table(columns, start=start if is_dated else None, timezone=UTC, all_signals=is_sampled)
