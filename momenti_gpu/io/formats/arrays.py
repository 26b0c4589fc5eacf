"""NumPy files, and the choice among any format's named arrays, of which one, or one set of vectors, is the series."""

import math
import re
import zipfile
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from momenti_gpu.io.meaning.names import is_time_name
from momenti_gpu.io.meaning.roles import Numbers
from momenti_gpu.io.source import Source
from momenti_gpu.io.table import ReadError, Request, Table, check_bytes, check_size, choose, column_of
from momenti_gpu.problem.arrays import Array

SMALL = 64  # Beside a much larger array, one with fewer values is a setting.
_RATE_NAME = re.compile(r"(?i)fs|sr|sfreq|srate|(sampl(e|ing)_?)(rate|freq(uency)?)(_?hz)?")
_LABELS = {"name": r"columns|channels|labels|(\w+_)?names", "unit": "units"}


class Entry(NamedTuple):
    """An array in a file, not yet read."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], Array]

    @property
    def sides(self) -> tuple[int, ...]:
        """Gives its shape, less the sides of 1."""
        return tuple(side for side in self.shape if side != 1)

    def read(self) -> Array:
        """Loads it, if it fits in memory."""
        check_bytes(1.2 * math.prod(self.shape) * self.dtype.itemsize)
        return np.asarray(self.load())


def _npy_header(file: Any) -> tuple[tuple[int, ...], np.dtype]:
    """Returns the shape and the dtype."""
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
        return choose_table(entries, source.table, request)


def _read_member(archive: zipfile.ZipFile, name: str) -> Array:
    """Reads one array of an archive."""
    with archive.open(name) as member:
        return np.lib.format.read_array(member, allow_pickle=False)


def choose_table(entries: dict[str, Entry], wanted: str | None, request: Request) -> Table:
    """Picks the wanted array or group, the only large array, or vectors of one length; with what describes it."""
    texts = {name: entry for name, entry in entries.items() if entry.dtype.kind in "SU" and len(entry.sides) == 1}
    table = _numeric_table(entries, wanted, request)
    for name, entry in texts.items():
        if entry.sides == (len(table.columns),) and table.matrix is not None:
            for field in [field for field, pattern in _LABELS.items() if re.fullmatch(pattern, _leaf(name).lower())]:
                for column, text in zip(table.columns, entry.read().ravel().tolist(), strict=True):
                    setattr(column, field, text.decode(errors="replace") if isinstance(text, bytes) else text)
    return table


def _numeric_table(entries: dict[str, Entry], wanted: str | None, request: Request) -> Table:
    """Does that, but for the names and the units."""
    entries = {
        name: entry for name, entry in entries.items() if entry.dtype.kind in "biufcMmV" and not entry.dtype.hasobject
    }
    if (wanted := wanted and wanted.strip("/")) and wanted not in entries:
        group = {
            name[len(wanted) + 1 :]: each
            for name, each in entries.items()
            if name[: len(wanted) + 1] in (f"{wanted}/", f"{wanted}.")
        }
        if group:
            table = choose_table(group, None, request)
            table.rate = table.rate or _stated_rate(entries, table)
            return table
    table = _chosen_arrays({name: entry for name, entry in entries.items() if entry.sides}, wanted, request)
    table.rate = _stated_rate(entries, table)
    return table


def _leaf(name: str) -> str:
    """Returns the last part of a name within groups or structs."""
    return name.replace(".", "/").rpartition("/")[2]


def _stated_rate(entries: dict[str, Entry], table: Table) -> float | None:
    """Takes the rate from a lone number that is named like one, if all such agree. It notes that in the table."""
    rates = {
        name: float(entry.read().item())
        for name, entry in entries.items()
        if not entry.sides and entry.dtype.kind in "iuf" and _RATE_NAME.fullmatch(_leaf(name))
    }
    if len(set(rates.values())) != 1 or not 0 < (rate := next(iter(rates.values()))) < math.inf:
        return None
    table.notes.append(f"Took the rate of {rate:g} Hz from {next(iter(rates))!r}.")
    return rate


def _is_clock(name: str, entry: Entry) -> bool:
    """Says whether this is a vector of times, or one that is named so and rises."""
    if len(entry.sides) != 1 or entry.dtype.kind in "Mm":
        return len(entry.sides) == 1
    return (
        entry.dtype.kind in "iuf"
        and is_time_name(_leaf(name))
        and Numbers(column_of(name, entry.read().ravel()), ()).rises
    )


def _chosen_arrays(entries: dict[str, Entry], wanted: str | None, request: Request) -> Table:
    """Chooses among the arrays that have more than one value."""
    most = max((math.prod(entry.shape) for entry in entries.values()), default=0)
    rivals = {name: entry for name, entry in entries.items() if math.prod(entry.shape) > min(SMALL, most / 20)}
    are_vectors = {entry.sides for entry in rivals.values()} == {(most,)} and not any(
        entry.dtype.names for entry in rivals.values()
    )
    if wanted is None and len(rivals) > 1 and are_vectors:
        check_size(most, len(rivals))
        return Table([column_of(name, entry.read().ravel()) for name, entry in rivals.items()])
    clocks = {name: entry for name, entry in entries.items() if _is_clock(name, entry)}
    signals = entries if wanted else {name: entry for name, entry in rivals.items() if name not in clocks} or rivals
    name = choose({name: f"({' × '.join(map(str, entry.shape))})" for name, entry in signals.items()}, wanted, "arrays")
    table = matrix_table(entries[name].read().reshape(entries[name].sides), request)
    for other, entry in clocks.items():
        is_beside = table.times is None or other.removesuffix(_leaf(other)) == name.removesuffix(_leaf(name))
        if other != name and is_beside and entry.sides == (len(table.columns[0].values),):
            table.times = column_of(other, entry.read().ravel())
    if len(entries) > 1:
        table.notes.append(
            f"Read the array {name!r}" + (f", with the times in {table.times.name!r}." if table.times else ".")
        )
    return table


def matrix_table(values: Array, request: Request) -> Table:
    """Makes a table from a matrix, a vector, or an array of records."""
    if values.dtype.names and values.ndim == 1:
        return Table([column_of(name, values[name]) for name in values.dtype.names])
    if values.ndim not in (1, 2) or not values.size:
        raise ReadError(f"holds an array of shape {values.shape}: save one of rows × dimensions, with values in it.")
    values = values[:, None] if values.ndim == 1 else values.T if request.transpose else values
    check_size(len(values), values.shape[1], item_bytes=0)
    return Table([column_of(None, column) for column in values.T], matrix=values)
