"""HDF5 files, and the formats that are built on them: MATLAB 7.3 and pandas' stores. NetCDF has its own library."""

import io
import pickle
from contextlib import suppress
from typing import Any

import numpy as np

from momenti_gpu.io.frame_tables import period_column
from momenti_gpu.io.source import Source
from momenti_gpu.io.table import Column, ReadError, Request, Table, check_bytes, choose, column_of
from momenti_gpu.problem.arrays import Array
from momenti_gpu.system.extras import require

from .arrays import Entry
from .matlab import beside_objects
from .netcdf import read_netcdf

_FREQUENCIES = {b"\nMonthEnd": "M", b"\nDay": "D", b"\nHour": "h", b"\nMinute": "min", b"\nSecond": "s"}
_FRAMES = (b"frame", b"frame_table", b"series", b"series_table")


def read_hdf5(source: Source, request: Request) -> Table:
    """MATLAB stores its arrays transposed."""
    h5py = require("h5py", "formats", "An HDF5 or MATLAB 7.3 file")
    by_column = source.head.startswith(b"MATLAB")
    frames: dict[str, Any] = {}
    entries, objects = {}, []

    def visit(name: str, item: Any) -> None:
        if name.startswith("#") or any(name.startswith(f"{frame}/") for frame in frames):
            return
        if _attribute(item, "pandas_type") in _FRAMES:
            frames[name] = item
        elif by_column and _attribute(item, "MATLAB_object_decode") and _attribute(item, "MATLAB_class") != b"struct":
            objects.append(name)
        elif isinstance(item, h5py.Dataset) and _holds_own_numbers(item):
            shape = item.shape[:: -1 if by_column else 1]
            entries[name] = Entry(shape, item.dtype, lambda: _values(item).T if by_column else _values(item))

    with h5py.File(source.file(), "r") as file:
        has_units = any(
            b" since " in bytes(str(_attribute(file.get(name), "units")), "utf-8", "replace") for name in file
        )
        if "_NCProperties" in file.attrs or (
            has_units and any(_attribute(file.get(name), "CLASS") == b"DIMENSION_SCALE" for name in file)
        ):
            return read_netcdf(source, request)
        file.visititems(visit)
        wanted = source.table and source.table.strip("/")
        if frames and wanted not in entries:
            name = choose(dict.fromkeys(frames, ""), wanted and wanted.removesuffix("/table"), "pandas frames")
            return _pandas_table(frames[name]) if "table" in frames[name] else _pandas_fixed(frames[name])
        return beside_objects(entries, bool(objects), source.table, request)


def _holds_own_numbers(dataset: Any) -> bool:
    """Data that lies in other files is not followed, and MATLAB keeps text as numbers."""
    is_own = not dataset.external and not dataset.is_virtual
    return dataset.shape is not None and is_own and _attribute(dataset, "MATLAB_class") != b"char"


def _attribute(item: Any, name: str) -> Any:
    """Returns None where it is missing, or holds more than one thing."""
    value = None if item is None else item.attrs.get(name)
    return value.encode() if isinstance(value, str) else value if np.isscalar(value) else None


def _values(dataset: Any) -> Array:
    """Reads all of them. Some filters of compression come in a package of their own."""
    check_bytes(1.2 * dataset.size * dataset.dtype.itemsize)
    with suppress(OSError):
        return np.asarray(dataset[()])
    import h5py

    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        what = f"the HDF5 filter {name.decode(errors='replace')[:30] or code}"
        if not h5py.h5z.filter_avail(code):
            require("hdf5plugin", "formats", f"Data compressed by {what}")
            if not h5py.h5z.filter_avail(code):
                raise ReadError(f"is compressed by {what}, which is not installed: repack it with h5repack -f GZIP=4.")
    return np.asarray(dataset[()])


class _PlainUnpickler(pickle.Unpickler):
    """pandas pickles its lists of names. This builds lists, words and numbers, and can run no code."""

    def find_class(self, module: str, name: str) -> Any:
        """Refuses."""
        raise pickle.UnpicklingError(name)


def _names(pickled: bytes | None, otherwise: list[str]) -> list[str]:
    """Reads the names in a pickled list, if it is plain and as long as `otherwise`."""
    with suppress(Exception):
        names = _PlainUnpickler(io.BytesIO(pickled or b""), encoding="utf-8").load()
        if len(names) == len(otherwise):
            return [" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name) for name in names]
    return otherwise


def _typed(name: str, values: Array, kind: bytes | None) -> Column:
    """pandas stores times as integers, with their type beside them."""
    if kind and kind.startswith((b"datetime64", b"timedelta64")):
        unit = kind.partition(b"[")[2][:2].strip(b",]").decode() or "ns"
        values = values.astype(np.int64).view(f"{'M' if kind.startswith(b'd') else 'm'}8[{unit}]")
    return column_of(name, values)


def _with_index(index: Column, columns: list[Column]) -> Table:
    """An index of numbers is judged like any first column."""
    return Table(
        [index, *columns],
        notes=["Times are as pandas stored them: in UTC, if they had a zone."] * (index.kind == "datetime"),
    )


def _pandas_table(group: Any) -> Table:
    """Reads what `to_hdf(format="table")` wrote."""
    dataset, columns = group["table"], []
    records = _values(dataset)
    for field in (records.dtype.names or ())[1:]:
        block = records[field].reshape(len(records), -1)
        names = _names(_attribute(dataset, f"{field}_kind"), [f"{field}[{index}]" for index in range(block.shape[1])])
        columns += [
            _typed(name, own, _attribute(dataset, f"{field}_dtype")) for name, own in zip(names, block.T, strict=True)
        ]
    order = _column_order(group)
    columns.sort(key=lambda column: order.index(column.name) if column.name in order else -1)
    return _with_index(_typed("index", records["index"], _attribute(dataset, "index_kind")), columns)


def _column_order(group: Any) -> list[Any]:
    """Recovers the order of the frame's columns, which are stored by type."""
    with suppress(Exception):
        [(_, names)] = _PlainUnpickler(io.BytesIO(_attribute(group, "non_index_axes")), encoding="utf-8").load()
        return [" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name) for name in names]
    return []


def _pandas_fixed(group: Any) -> Table:
    """Reads what plain `to_hdf` wrote. Columns of objects are pickled, and so are left out."""

    def words(key: str) -> list[str]:
        return [
            name.decode(errors="replace") if isinstance(name, bytes) else str(name)
            for name in _values(group[key]).tolist()
        ]

    index_key = "axis1" if "axis1" in group else "index"
    if index_key not in group or ("values" not in group and "axis0" not in group):
        raise ReadError(
            "holds a pandas frame with several levels of names: save it with format='table', or as Parquet."
        )
    index = _typed("index", _values(group[index_key]), _attribute(group[index_key], "kind"))
    if _attribute(group[index_key], "index_class") == b"period":  # Its frequency is a pickle, which is only looked at.
        pickled = _attribute(group[index_key], "freq") or b""
        index = period_column(index, next((own for name, own in _FREQUENCIES.items() if name in pickled), ""))
    if "values" in group:
        return _with_index(index, [column_of("values", _values(group["values"]))])
    columns = {name: Column(name, "text") for name in words("axis0")}
    for number in range(_attribute(group, "nblocks")):
        if not (block := group[f"block{number}_values"]).dtype.hasobject:
            values = _values(block).reshape(len(index.values), -1)
            for name, own in zip(words(f"block{number}_items"), values.T, strict=True):
                columns[name] = _typed(name, own, _attribute(block, "value_type"))
    return _with_index(index, list(columns.values()))
