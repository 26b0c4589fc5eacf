"""What lies around the search: reading, analysis, pictures, stopping, and clusters."""

import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from momenti_gpu import find_occurrences, read_series, suggest_windows
from momenti_gpu.problem.arrays import Array

from .cases import background, load_cases, plant
from .measure import Rows, Settings, apart, timed, with_peak


def _load(path: Path, by_hand: bool) -> tuple[float, float]:
    import momenti_gpu.io.formats.delimited  # noqa: F401  (imports are not what is timed)

    def parse() -> Any:
        schema = {"time": pl.String(), **{f"s{dim}": pl.Float64() for dim in range(8)}}
        frame = pl.read_csv(path, schema=schema)  # a Datetime in the schema would make it guess the format, slowly
        return frame["time"].str.to_datetime("%Y-%m-%d %H:%M:%S", cache=False), frame.drop("time").to_numpy()

    return with_peak(lambda: timed(parse if by_hand else lambda: read_series(path)))


def reading(settings: Settings) -> Rows:
    """A CSV of times and 8 columns, against Polars given its schema and time format."""
    rows = 1_000_000 if settings.quick else 10_000_000
    with tempfile.TemporaryDirectory() as folder:
        frame = pl.DataFrame(background("walks", rows, 8).astype(float), [f"s{dim}" for dim in range(8)])
        times = pl.Series("time", np.datetime64("2024-01-01", "ms") + np.arange(rows) * np.timedelta64(1, "s"))
        frame.insert_column(0, times).write_csv(
            path := Path(folder, "a.csv"), float_precision=4, datetime_format="%Y-%m-%d %H:%M:%S"
        )
        (ours, peak), (theirs, _) = (min(apart(_load, path, by_hand) for _ in range(2)) for by_hand in (False, True))
        return [
            {
                "file MB": round(path.stat().st_size / 1e6),
                "seconds": ours,
                "Polars seconds": theirs,
                "ratio": ours / theirs,
                "peak / array": peak / (64 * rows),
            }
        ]


def long_series(settings: Settings) -> Rows:
    """Seconds for 6 dimensions with a motif in 3. The search is cut off in the middle of its first round."""
    values = background("walks", 2_500_000 if settings.quick else 25_000_000, 6)
    start, _ = plant(values, 200, [0, 1, 2], 0.07)
    limit, started = 1.5 if settings.quick else 12, time.perf_counter()
    result = settings.find(values, 200, n_dims=3, time_limit=limit)
    return [
        {
            "rows": len(values),
            "past the time limit": time.perf_counter() - started - limit,
            "plot": timed(lambda: result.plot(values).to_bytes("png")),
            "find_occurrences": timed(
                lambda: find_occurrences(values, values[start : start + 200, :3], dims=[0, 1, 2])
            ),
            "suggest_windows": timed(lambda: suggest_windows(values)),
            **_page(find_occurrences(values, values[start : start + 200, :3], 40, dims=[0, 1, 2]), values),
        }
    ]


def _page(result: Any, values: Array) -> dict[str, Any]:
    """Writing it, its size, and opening it where there is a browser."""
    from playwright.sync_api import sync_playwright

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "page.html")
        facts = {"occurrences on the page": len(result), "writing it": timed(lambda: result.save(path, series=values))}
        facts["its MB"] = path.stat().st_size / 1e6
        if browser := shutil.which("chromium"):
            with sync_playwright() as driver:
                page = driver.chromium.launch(executable_path=browser).new_page()
                facts["opening it"] = timed(lambda: (page.goto(path.as_uri()), page.wait_for_selector("[data-ready]")))
    return facts


def cluster(settings: Settings) -> Rows:
    """One-thread Dask workers on `walk_1m` (in the quick form, on 100,000 rows of walks)."""
    from distributed import Client, LocalCluster

    case = None if settings.quick else load_cases().get("walk_1m")
    values, rows = case.load() if case else background("walks", 100_000, 5), []
    for workers in (1, 2):
        local = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            memory_limit=0,
        )
        with local, Client(local) as client:
            settings.find(values[:5000], 300, method="lsh", client=client)
            rows.append({"workers": workers, "seconds": timed(lambda: settings.find(values, 300, client=client), 2)})
    return [row | {"speed-up": rows[0]["seconds"] / row["seconds"]} for row in rows]
