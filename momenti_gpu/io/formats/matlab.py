"""MATLAB files up to version 7.2. Later ones are HDF5."""

import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from momenti_gpu.io.source import Source
from momenti_gpu.io.table import ReadError, Request, Table, check_bytes
from momenti_gpu.system.extras import require

from .arrays import SMALL, Entry, choose_table


def read_matlab(source: Source, request: Request) -> Table:
    """Arrays within structs and cells are found too."""
    matlab, objects = require("scipy.io.matlab", "formats", "A MATLAB file"), []

    def flatten(name: str, value: Any) -> Iterator[tuple[str, Entry]]:
        if isinstance(value, matlab.MatlabOpaque):
            objects.append(name)
        elif isinstance(value, dict | list):
            for key, item in value.items() if isinstance(value, dict) else enumerate(value):
                yield from flatten(f"{name}.{key}", item)
        elif isinstance(value, np.ndarray | int | float):
            array = np.asarray(value)
            yield name, Entry(array.shape, array.dtype, lambda: array)

    with source.file().open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It warns of objects, which all come under one name.
        with suppress(TypeError):  # An object has no shape to list.
            check_bytes(sum(8 * math.prod(shape) for _, shape, _ in matlab.whosmat(file)))
        file.seek(0)
        variables = {
            name: value for name, value in matlab.loadmat(file, simplify_cells=True).items() if name[:2] != "__"
        }
    entries = dict(item for name, value in variables.items() for item in flatten(name, value))
    return beside_objects(entries, bool(objects), source.table, request)


def beside_objects(entries: dict[str, Entry], has_objects: bool, wanted: str | None, request: Request) -> Table:
    """Returns the plain arrays. MATLAB does not document how it stores its objects."""
    what = "MATLAB objects, such as a table, a timetable or a string, which only MATLAB can read"
    if has_objects and not any(math.prod(entry.shape) > (1 if wanted else SMALL) for entry in entries.values()):
        raise ReadError(f"holds {what}: export the data there, with writetimetable, writetable or parquetwrite.")
    table = choose_table(entries, wanted, request)
    table.notes += [f"Left out some {what}."] * has_objects
    return table
