"""NetCDF, with its time units, scales and fill values applied."""

import warnings

from momenti_gpu.io.frame_tables import xarray_table
from momenti_gpu.io.source import Source
from momenti_gpu.io.table import Request, Table, check_bytes, choose
from momenti_gpu.system.extras import require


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
        data = xarray.open_dataset(xarray.backends.NetCDF4DataStore(group), decode_timedelta=False)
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
    return table
