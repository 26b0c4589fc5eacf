"""Tables from other libraries' frames: pandas, Polars, xarray, Dask, and whatever speaks Arrow."""

import re
import sys
from collections.abc import Iterator
from datetime import UTC, timedelta, timezone, tzinfo
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from momenti_gpu.problem.series import listed

from .table import MAX_COLUMNS, MAX_LABELS, Column, Labels, ReadError, Table, column_of

_PERIODS = {
    **dict.fromkeys(("Y-DEC", "A-DEC"), ("Y", 1, 0)), "Q-DEC": ("M", 3, 0), "M": ("M", 1, 0), "W-SUN": ("D", 7, -10),
    "D": ("D", 1, 0), **dict.fromkeys(("h", "H"), ("h", 1, 0)), **dict.fromkeys(("min", "T"), ("m", 1, 0)),
    **dict.fromkeys(("s", "S"), ("s", 1, 0)),
}  # fmt: skip


def frame_table(item: Any) -> Table | None:
    """Returns None for what is no frame. It imports no library that the caller has not."""
    library = type(item).__module__.partition(".")[0]
    pandas, polars, xarray = (sys.modules.get(name) for name in ("pandas", "polars", "xarray"))
    if library in ("dask", "dask_expr") and hasattr(item, "index"):
        item = item.compute()
    if pandas and isinstance(item, pandas.DataFrame | pandas.Series):
        return _from_pandas(item.to_frame() if isinstance(item, pandas.Series) else item, pandas)
    if xarray and isinstance(item, xarray.Dataset | xarray.DataArray):
        return xarray_table(item)
    if polars and isinstance(item, polars.Series | polars.LazyFrame):
        item = item.to_frame() if isinstance(item, polars.Series) else item.collect()
    elif not (hasattr(item, "__arrow_c_stream__") and hasattr(item, "columns")):
        return None
    import polars as pl

    frame = item if isinstance(item, pl.DataFrame) else pl.DataFrame(item)
    return Table([polars_column(cells) for cells in frame.iter_columns()])


def _from_pandas(frame: Any, pandas: Any) -> Table:
    """The times come from the index, where it has some."""
    is_named = list(frame.columns) != list(range(frame.shape[1]))
    table = Table([_pandas_column(str(name) if is_named else None, cells, pandas) for name, cells in frame.items()])
    for level in range(frame.index.nlevels):
        index = frame.index.get_level_values(level)
        index = index.to_timestamp() if isinstance(index, pandas.PeriodIndex) else index
        if index.dtype.kind in "Mm" and not table.times:
            table.times = _pandas_column(None, index, pandas)
    return table


def _pandas_column(name: str | None, cells: Any, pandas: Any) -> Column:
    """Numbers and times keep their type, and text stays text."""
    if cells.dtype == object:
        is_decimal = isinstance(next(iter(cells.dropna()), None), Decimal)
        cells = pandas.to_numeric(cells, errors="coerce") if is_decimal else cells.convert_dtypes()
    if cells.dtype.kind == "M":
        moments = pandas.DatetimeIndex(cells)
        return Column(name, "datetime", np.asarray(moments.tz_convert(None) if moments.tz else moments), moments.tz)
    if cells.dtype.kind in "biufcm" or "decimal" in str(cells.dtype):
        is_plain = isinstance(cells.dtype, np.dtype) or (cells.dtype.kind in "ium" and not cells.hasnans)
        return column_of(name, cells.to_numpy() if is_plain else cells.to_numpy(np.float64, na_value=np.nan))
    try:
        codes, words = cells.factorize(use_na_sentinel=False)
    except TypeError:  # Lists cannot be told apart by hashing.
        return Column(name, "text")
    return Column(name, "text", labels=Labels(list(map(str, words)), codes) if len(words) <= MAX_LABELS else None)


def period_column(column: Column, frequency: str) -> Column:
    """Turns pandas' counts of periods since 1970 into their starts. One that it does not know stays no signal."""
    unit, size, shift = _PERIODS.get(frequency.lstrip("0123456789"), ("", 0, 0))
    if not unit or column.values is None:
        return Column(column.name, "label", column.values)
    return Column(
        column.name, "datetime", (column.values.astype(np.int64) * size + shift).astype(f"M8[{unit}]").astype("M8[us]")
    )


def zone_named(name: str | None) -> tzinfo | None:
    """Finds a zone by its name, or by an offset such as +05:30."""
    if offset := re.fullmatch(r"([-+])(\d\d):?(\d\d)", name or ""):
        return timezone(int(f"{offset[1]}1") * timedelta(hours=int(offset[2]), minutes=int(offset[3])))
    return None if name is None else UTC if name == "UTC" else ZoneInfo(name)


def polars_column(cells: Any) -> Column:
    """Numbers and times keep their type, with NaN for null, and text stays text."""
    import polars as pl

    cells = cells.ext.storage() if isinstance(cells.dtype, getattr(pl, "BaseExtension", ())) else cells
    dtype, name = cells.dtype, cells.name
    if dtype.is_float() or (dtype in (pl.Int64, pl.UInt64) and not cells.null_count()):
        return Column(name, "number", cells.to_numpy())
    if dtype.is_numeric() or dtype in (pl.Boolean, pl.Null):
        small = dtype in (pl.Boolean, pl.Int8, pl.Int16, pl.UInt8, pl.UInt16)
        return Column(name, "number", cells.cast(pl.Float32 if small else pl.Float64).to_numpy())
    if dtype.is_temporal():
        times = (cells.cast(pl.Int64).cast(pl.Duration("ns")) if dtype == pl.Time else cells).to_numpy()
        kind = "clock" if times.dtype.kind == "m" else "date" if dtype == pl.Date else "datetime"
        return Column(name, kind, times, zone_named(getattr(dtype, "time_zone", None)))
    words: list[str] = []
    codes = label_codes(cells.cast(pl.String), words) if dtype in (pl.String, pl.Categorical, pl.Enum) else None
    return Column(name, "text", labels=None if codes is None else Labels(words, codes))


def label_codes(cells: Any, words: list[str]) -> Any:
    """Returns the index in `words` of each cell of a Polars column, adding new ones. None once there are too many."""
    cells, known = cells.fill_null(""), set(words)
    words += [word for word in cells.unique(maintain_order=True).head(MAX_LABELS + 1) if word not in known]
    return None if len(words) > MAX_LABELS else cells.replace_strict(words, range(len(words))).to_numpy()


def flat_columns(cells: Any) -> Iterator[Any]:
    """Returns a Polars column; or for a struct, or lists of one length, a column for each part."""
    import polars as pl

    if cells.dtype == pl.Struct:
        parts = [part.alias(f"{cells.name}.{part.name}") for part in cells.struct.unnest()]
    elif cells.dtype in (pl.List, pl.Array):
        lists = cells.arr.to_list() if cells.dtype == pl.Array else cells
        lengths = lists.list.len().drop_nulls().unique()
        count = lengths[0] if len(lengths) == 1 and lengths[0] <= MAX_COLUMNS else 0
        parts = [lists.list.get(index, null_on_oob=True).alias(f"{cells.name}[{index}]") for index in range(count)]
    else:
        parts = []
    yield from [flat for part in parts for flat in flat_columns(part)] or [cells]


def xarray_table(data: Any, most_axes: int = 2) -> Table:
    """Makes a column for each variable that runs along time; or for each place on its other axis, where it has one."""
    variables = dict(data.data_vars) if hasattr(data, "data_vars") else {data.name: data}
    axes = list(dict.fromkeys(axis for variable in variables.values() for axis in variable.dims))
    if not axes:
        raise ReadError("holds no variable with more than one value: choose other data.")
    clocks = {
        each.dims[0]: each
        for each in reversed(list(data.coords.values()))
        if each.ndim == 1 and each.dtype.kind in "Mm"
    }
    clocks |= {axis: data[axis] for axis in axes if data[axis].dtype.kind in "Mm"}
    time = max(
        axes, key=lambda axis: (axis in clocks, str(axis).lower() == "time", len(variables) > 1 and data.sizes[axis])
    )
    table, unread = Table([], times=column_of(str(time), clocks[time].values) if time in clocks else None), []
    for name, variable in variables.items():
        variable = variable.squeeze([axis for axis in variable.dims if axis != time and data.sizes[axis] == 1])
        if time not in variable.dims or variable.ndim > most_axes:
            unread += [name] * (time in variable.dims)
        elif variable.ndim == 1:
            table.columns.append(column_of(None if name is None else str(name), variable.values))
            table.columns[-1].unit = str(variable.attrs.get("units", ""))
        else:
            [other], prefix = set(variable.dims) - {time}, f"{name} " * (len(variables) > 1)
            places = variable[other].values if other in variable.coords or prefix else [None] * data.sizes[other]
            for place, values in zip(places, variable.transpose(other, time).values, strict=True):
                table.columns.append(column_of(None if place is None else f"{prefix}{place}", values))
    if not table.columns:
        raise ReadError(f"has more axes than time and one other in {listed(unread)}: choose a place, or flatten them.")
    table.notes += [f"Left out, as they have more axes than time: {listed(unread)}."] * bool(unread)
    return table
