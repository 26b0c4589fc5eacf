"""NumPy, MATLAB and HDF5 files: named arrays, of which one, or one set of vectors, is the series."""

import math
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from momenti_gpu.problem.arrays import Array
from momenti_gpu.system.extras import require

from .clocks import is_time_name
from .source import Source
from .table import Column, ReadError, Request, Table, check_bytes, check_size, choose

SMALL = 64  # beside a much larger array, one with fewer values is a setting


class Entry(NamedTuple):
    """An array in a file, not yet read."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], Array]

    @property
    def sides(self) -> tuple[int, ...]:
        """Its shape, less the sides of 1."""
        return tuple(side for side in self.shape if side != 1)

    def read(self) -> Array:
        """Loads it, if it fits in memory."""
        check_bytes(1.2 * math.prod(self.shape) * self.dtype.itemsize)
        return np.asarray(self.load())


def _npy_header(file: Any) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and the dtype."""
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
    return shape, dtype


def read_npy(source: Source, request: Request) -> Table:
    """Maps the file, so that nothing is copied."""
    path = source.file()
    with path.open("rb") as file:
        shape, dtype = _npy_header(file)
        if dtype.hasobject:
            raise ReadError("holds pickled Python objects, which are never loaded: save a plain array of numbers.")
        if (claimed := math.prod(shape) * dtype.itemsize) > (held := path.stat().st_size - file.tell()):
            raise ReadError(
                f"claims {claimed:,} bytes of values but holds {held:,}: it is cut short, so copy it again."
            )
    return matrix_table(np.load(path, mmap_mode="r" if claimed else None, allow_pickle=False), request)


def read_npz(source: Source, request: Request) -> Table:
    """Reads only the array that is chosen."""
    with zipfile.ZipFile(source.file()) as archive:
        entries = {}
        for name in archive.namelist():
            with archive.open(name) as member:
                shape, dtype = _npy_header(member)
            entries[name.removesuffix(".npy")] = Entry(shape, dtype, partial(_read_member, archive, name))
        if entries and all(entry.dtype.hasobject for entry in entries.values()):
            raise ReadError("holds pickled Python objects, which are never loaded: save plain arrays of numbers.")
        return _choose_table(entries, source.table, request)


def _read_member(archive: zipfile.ZipFile, name: str) -> Array:
    """One array of an archive."""
    with archive.open(name) as member:
        return np.lib.format.read_array(member, allow_pickle=False)


def read_matlab(source: Source, request: Request) -> Table:
    """Up to version 7.2. Arrays within structs and cells are found too."""
    from scipy.io import loadmat, whosmat

    def flatten(name: str, value: Any) -> Iterator[tuple[str, Entry]]:
        if isinstance(value, dict | list):
            for key, item in value.items() if isinstance(value, dict) else enumerate(value):
                yield from flatten(f"{name}.{key}", item)
        elif isinstance(value, np.ndarray):
            yield name, Entry(value.shape, value.dtype, lambda: value)

    with source.file().open("rb") as file:
        listing = whosmat(file)
        check_bytes(sum(8 * math.prod(shape) for _, shape, _ in listing))
        file.seek(0)
        variables = loadmat(file, simplify_cells=True)
    return _choose_table(
        dict(item for name, _, _ in listing for item in flatten(name, variables.get(name))),
        source.table,
        request,
    )


def read_hdf5(source: Source, request: Request) -> Table:
    """Also MATLAB 7.3, which stores its arrays transposed."""
    h5py = require("h5py", "formats", "An HDF5 or MATLAB 7.3 file")
    by_column = source.head.startswith(b"MATLAB")
    entries = {}

    def visit(name: str, item: Any) -> None:
        # Data that lies in other files is not followed, and MATLAB keeps text as numbers.
        is_own = isinstance(item, h5py.Dataset) and item.shape and not item.external and not item.is_virtual
        if is_own and not name.startswith("#") and not (by_column and item.attrs.get("MATLAB_class") == b"char"):
            entries[name] = Entry(
                item.shape[:: -1 if by_column else 1],
                item.dtype,
                lambda: item[()].T if by_column else item[()],
            )

    with h5py.File(source.file(), "r") as file:
        file.visititems(visit)
        return _choose_table(entries, source.table, request)


def _choose_table(entries: dict[str, Entry], wanted: str | None, request: Request) -> Table:
    """The wanted array, or the only large one, or vectors of one length as columns; with any times beside it."""
    entries = {
        name: entry
        for name, entry in entries.items()
        if entry.sides and entry.dtype.kind in "biufcMmV" and not entry.dtype.hasobject
    }
    most = max((math.prod(entry.shape) for entry in entries.values()), default=0)
    clocks = {
        name: entry
        for name, entry in entries.items()
        if len(entry.sides) == 1
        and (entry.dtype.kind in "Mm" or is_time_name(name.replace(".", "/").rpartition("/")[2]))
    }
    rivals = {name: entry for name, entry in entries.items() if math.prod(entry.shape) > min(SMALL, most / 20)}
    if (
        wanted is None
        and len(rivals) > 1
        and {entry.sides for entry in rivals.values()} == {(most,)}
        and not any(entry.dtype.names for entry in rivals.values())
    ):
        check_size(most, len(rivals))
        return Table([_column(name, entry.read().ravel()) for name, entry in rivals.items()])
    signals = entries if wanted else {name: entry for name, entry in rivals.items() if name not in clocks} or rivals
    name = choose({name: f"({' × '.join(map(str, entry.shape))})" for name, entry in signals.items()}, wanted, "arrays")
    values = entries[name].read()
    table = matrix_table(values.reshape(entries[name].sides), request)
    for other, entry in clocks.items():
        if other != name and entry.sides == (len(table.columns[0].values),):
            table.times = _column(other, entry.read().ravel())
    if len(entries) > 1:
        table.notes.append(
            f"Read the array {name!r}" + (f", with the times in {table.times.name!r}." if table.times else ".")
        )
    return table


def _column(name: str | None, values: Array) -> Column:
    """Of the kind that its dtype says."""
    if values.dtype.kind == "c":
        raise ReadError("holds complex numbers: save their size, or their two parts as columns.")
    kinds = {"M": "datetime", "m": "clock", **dict.fromkeys("biuf", "number")}
    return Column(name, kinds.get(values.dtype.kind, "text") if values.ndim == 1 else "text", values)


def matrix_table(values: Array, request: Request) -> Table:
    """From a matrix, a vector, or an array of records."""
    if values.dtype.names and values.ndim == 1:
        return Table([_column(name, values[name]) for name in values.dtype.names])
    if values.ndim not in (1, 2) or not values.size:
        raise ReadError(f"holds an array of shape {values.shape}: save one of rows × dimensions, with values in it.")
    values = values[:, None] if values.ndim == 1 else values.T if request.transpose else values
    check_size(len(values), values.shape[1], item_bytes=0)
    return Table([_column(None, column) for column in values.T], matrix=values)
