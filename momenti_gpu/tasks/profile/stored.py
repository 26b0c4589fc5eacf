"""A profile in a file. It is too long for JSON, so it has formats of its own. docs/formats.md describes them."""

import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from momenti_gpu import report
from momenti_gpu.engine.task import Stats
from momenti_gpu.report.stored import json_text, read_stored
from momenti_gpu.system.storage import write_atomically

from .presenter import PROFILE_FORMAT, ProfilePresenter

FORMATS = (".npz", ".parquet", ".csv", ".html", *report.PICTURES)


def write(presenter: ProfilePresenter, path: str | os.PathLike[str], series: Any, force: bool) -> None:
    """In the format that the path's extension names."""
    path, content, result = Path(path), io.BytesIO(), presenter.result
    report.check_output(path, force, FORMATS)
    suffix, about = path.suffix.lower(), json_text(presenter.stored())
    if suffix == ".npz":
        np.savez(content, distances=result.distances, neighbors=result.neighbors, n_dims=result.n_dims, about=about)
    elif suffix == ".parquet":
        _table(presenter, series).write_parquet(content, metadata={"momenti": about})
    elif suffix == ".csv":
        _table(presenter, series).write_csv(content)
    else:
        return report.write(presenter, path, series, force)
    write_atomically(path, content.getvalue(), force)


def _table(presenter: ProfilePresenter, series: Any) -> Any:
    """A Polars frame, with the time of each start where the series is given and has times."""
    import polars

    frame = polars.DataFrame(presenter.columns())
    if series is not None:
        times = [part.times for part in report.searched_recordings(presenter, series).parts]
        if all(each is not None and each.dtype == times[0].dtype for each in times):  # type: ignore[union-attr]
            joined = np.concatenate([each for each in times if each is not None])[: len(frame)]
            if joined.dtype.kind == "m":
                joined = joined / np.timedelta64(1, "s")
            elif joined.dtype.kind == "M" and np.datetime_data(joined.dtype)[0] not in ("ms", "us", "ns"):
                joined = joined.astype("M8[ms]")
            frame.insert_column(3, polars.Series("time", joined))
    return frame


def read_fields(path: str | os.PathLike[str]) -> tuple[Any, ...]:
    """Those of a `MatrixProfile`, from an .npz file that `write` made."""

    def load() -> dict[str, Any]:
        try:
            with np.load(path, allow_pickle=False) as file:
                return json.loads(file["about"].item()) | {name: file[name] for name in ("distances", "neighbors")}
        except (zipfile.BadZipFile, EOFError) as error:
            raise ValueError from error

    def fields(stored: dict[str, Any]) -> tuple[Any, ...]:
        rest = (stored[name] for name in ("warnings", "complete", "arguments", "searched"))
        arrays = stored["distances"], stored["neighbors"]
        return tuple(stored["n_dims"]), *arrays, stored["window"], Stats(**stored["stats"]), *rest

    return read_stored(path, load, {PROFILE_FORMAT: fields})
