"""NetCDF, with its time units, scales and fill values applied."""

import re
import warnings
from typing import Any

import numpy as np

from momenti_gpu.io.frame_tables import xarray_table
from momenti_gpu.io.meaning.calendars import microseconds
from momenti_gpu.io.source import Source
from momenti_gpu.io.table import CUT_SHORT, ReadError, Request, Table, check_bytes, choose
from momenti_gpu.system.extras import require

CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "month": 2_629_746, "year": 31_556_952}


def read_netcdf(source: Source, request: Request) -> Table:
    """Reads every variable that runs along time alone; or one variable or group, which `table` names."""
    library, xarray = (require(module, "netcdf", "A NetCDF file") for module in ("netCDF4", "xarray"))
    with warnings.catch_warnings(), library.Dataset(str(source.file().absolute())) as file:
        warnings.simplefilter("ignore")  # It warns of attributes that stray from the conventions.
        wanted = source.table and source.table.strip("/")
        group = file
        if (wanted and wanted not in file.variables) or not file.variables:
            options = dict.fromkeys([*file.groups, *file.variables], "")
            group, wanted = file[choose(options, wanted, "variables and groups")], None
        stored = sum(
            each.size * each.dtype.itemsize for each in file.variables.values() if isinstance(each.dtype, np.dtype)
        )
        if file.data_model.startswith("NETCDF3") and stored > source.file().stat().st_size:
            raise ReadError(CUT_SHORT)  # The library would make up the rest from zeros.
        raw = xarray.open_dataset(xarray.backends.NetCDF4DataStore(group), decode_cf=False)
        for name in [wanted] if wanted else [name for name, each in raw.data_vars.items() if each.ndim == 1]:
            _mark_gaps(raw.variables[name], library.default_fillvals)
        doubts = [doubt for name in list(raw.variables) if (doubt := _as_elapsed(raw, name))]
        data = xarray.decode_cf(raw, decode_timedelta=False)
        if wanted:
            data = data[wanted]
        check_bytes(
            2
            * sum(
                each.nbytes for each in (data.data_vars.values() if not wanted else [data]) if wanted or each.ndim == 1
            )
        )
        is_plain = not wanted and any(each.ndim == 1 and each.dtype.kind in "iuf" for each in data.data_vars.values())
        table = xarray_table(data, 1 if is_plain else 2)
    table.notes = [f"{note} --table NAME reads one that has only one more." for note in table.notes]
    table.warnings += doubts[:1]
    return table


def _mark_gaps(variable: Any, defaults: dict[str, Any]) -> None:
    """Applies what xarray leaves out: the fill value that a variable has by default, and its valid range."""
    about, kind = variable.attrs, variable.dtype
    if kind.kind not in "iuf" or kind.itemsize == 1:  # Every value of a byte may be in use.
        return
    check_bytes(3 * variable.nbytes)
    values, fill = variable.values, about.get("_FillValue", kind.type(defaults[kind.str[1:]]))
    limits = np.ravel(about.get("valid_range", (about.get("valid_min", -np.inf), about.get("valid_max", np.inf))))
    is_gap = values == fill
    # The range of packed values is often given in their unpacked units, against the convention.
    if limits.dtype.kind in "iuf" and len(limits) == 2 and not {"scale_factor", "add_offset", "_Unsigned"} & set(about):
        is_gap |= (values < limits[0]) | (values > limits[1])
    if is_gap.any():
        variable.values, about["_FillValue"] = np.where(is_gap, fill, values).astype(kind), fill


def _as_elapsed(data: Any, name: str) -> str | None:
    """Turns times that are no dates of our calendar into the time since their origin, and says so."""
    variable = data.variables[name]
    units, calendar = str(variable.attrs.get("units", "")), str(variable.attrs.get("calendar", "standard")).lower()
    if not (found := re.match(r"\s*([a-z]+?)s? +since +(-?\d+)", units.lower())) or found[1] not in _SECONDS:
        return None
    seconds = variable.values.astype(np.float64) * _SECONDS[found[1]]
    years = int(found[2]) + seconds / _SECONDS["year"]
    if calendar in CALENDARS and found[1] not in ("month", "year") and not (np.abs(years - 1970) > 290).any():
        return None
    data[name] = (variable.dims, microseconds(seconds))
    return (
        f"Its times are {units}, in the {calendar} calendar, which gives no true dates: they are kept as the time "
        "since then."
    )
