"""The recorded cases, against MSTUMP and against our own engines."""

import importlib.util
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from contextlib import chdir
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

from momenti_gpu import Result, find_discords, matrix_profile

from .cases import Case, background, load_cases
from .measure import Rows, Settings, apart, cells, mstump_rate, timed, with_peak

QUICK_CASES = ("potentials", "evaporator", "ecg_15_leads", "icu", "load_mostly_flat", "weather")
OPTION_CASES = (*QUICK_CASES, "air_with_gaps", "ecg_one_lead", "ecg_long", "walk_1m", "activity", "bands_w100")
PROFILE_JOBS = (
    ("icu", None, 250, "all"),
    ("weather_raw_values", 60_000, 168, "all"),
    ("activity", 150_000, 200, 3),
    ("ecg_one_lead", 200_000, 300, 1),
)
DISCORD_JOBS = (("ecg_long", None, 300, 1), ("weather_raw_values", None, 168, 1), ("activity", None, 200, 2))
PEER_SECONDS = 300  # after which a tool is stopped
PEERS: dict[tuple[str, str], Callable[[Any, Settings, Any], Any]] = {
    ("momenti_gpu", "closest pair"): lambda module, settings, series: settings.find(series, 300),
    ("pyattimo", "closest pair"): lambda module, settings, series: next(
        iter(module.MotifletsIterator(series, w=300, support=2, top_k=1))
    ),
    ("momenti_gpu", "profile"): lambda module, settings, series: module.matrix_profile(
        series, 300, exclusion=75, backend=settings.backend, progress=False
    ),
    ("stumpy", "profile"): lambda module, settings, series: module.stump(series, 300),
    ("pyscamp", "profile"): lambda module, settings, series: module.selfjoin(series, 300),
}


def chosen_cases(settings: Settings) -> list[Case]:
    wanted = settings.cases or (QUICK_CASES if settings.quick else ())
    return [case for name, case in load_cases().items() if name in wanted or not wanted]


def _search(settings: Settings, name: str) -> tuple[Result, float, tuple[int, int]]:
    case = load_cases()[name]
    values = case.load()
    settings.warm()
    return *with_peak(lambda: settings.find(values, case.window, **case.options)), values.shape


def cases(settings: Settings) -> Rows:
    """Default arguments against MSTUMP, whose time is scaled (~) from 10,000 rows. Memory is beyond the series."""
    rows, chosen = [], chosen_cases(settings)
    rates = [mstump_rate()] if chosen else []
    for case in chosen:
        result, peak, shape = apart(_search, settings, case.name)
        if result.stats.seconds > 5 or case is chosen[-1]:  # the machine's speed drifts
            rates.append(mstump_rate())
        mstump = cells(*shape, case.window) / np.mean(rates[-2:])
        distances = [motif.distance for motif in result.motifs]
        rows.append(
            {
                "case": case.name,
                "rows": shape[0],
                "D": shape[1],
                "seconds": result.stats.seconds,
                "~MSTUMP seconds": mstump,
                "speed-up": round(mstump / result.stats.seconds),
                "engine": result.stats.method,
                "distances": f"{result.stats.distance_computations:.1e}",
                "peak MB": round(peak / 1e6),
                "exact": "not known"
                if case.distances is None
                else len(distances) == len(case.distances) and np.allclose(distances, case.distances, 0, 1e-6),
            }
        )
    return rows


def engines(settings: Settings) -> Rows:
    """Each engine forced, over the time of `auto`. A ratio marked ~ is scaled from the units that were done."""
    rows = []
    for case in (case for case in chosen_cases(settings) if not case.is_huge):
        values = case.load()
        auto = settings.find(values, case.window, **case.options).stats
        row: dict[str, Any] = {"case": case.name}
        for method in ("lsh", "exact"):
            taken, scaled = settings.forced(
                values, case.window, method, 1.5 * auto.seconds * (method == auto.method), **case.options
            )
            ratio = taken / auto.seconds
            row[f"{method} / auto"] = "no end in sight" if np.isinf(taken) else f"~{ratio:,.1f}" if scaled else ratio
        rows.append(row)
    return rows


def _serial_share(search: Callable[[], Any]) -> float:
    """The share of a search's time that the cpu backend spends outside its pool of threads."""
    from momenti_gpu.backends.cpu.jit.workers import Workers

    shared, plain = [], Workers.map

    def timing(*arguments: Any) -> Any:
        started, results = time.perf_counter(), plain(*arguments)
        shared.append(time.perf_counter() - started)
        return results

    with patch.object(Workers, "map", timing):
        seconds = timed(search)
    return 1 - sum(shared) / seconds


def options(settings: Settings) -> Rows:
    """What more ranks, all d, and one thread cost, as ratios of time. Under a second, the best of three."""
    rows = []
    for case in chosen_cases(settings):
        if case.name not in OPTION_CASES:
            continue
        values = case.load()

        def seconds(case: Case = case, values: Any = values, **changed: Any) -> float:
            search = partial(settings.find, values, case.window, **case.options | {"k": 1} | changed)
            first = timed(search)
            return min(first, timed(search, 2)) if first < 1 else first

        one = seconds()
        row = {
            "case": case.name,
            "k=10 / k=1": seconds(k=10) / one,
            "1 thread / 2": seconds(threads=1) / one,
            "serial": f"{_serial_share(partial(settings.find, values, case.window, **case.options | {'k': 1})):.0%}",
        }
        if 1 < values.shape[1] <= 8 and one < 3:
            row["all d / dearest d"] = seconds(n_dims="all") / max(
                seconds(n_dims=d) for d in range(1, values.shape[1] + 1)
            )
        rows.append(row)
    return rows


def peers(settings: Settings) -> Rows:
    """One dimension, the time of each installed tool over ours, on `ecg_one_lead` (else on a walk)."""
    case = load_cases().get("ecg_one_lead")
    values = (case.load() if case else background("walks", 650_000, 1))[:, 0].astype(float)
    rows, ours = list[dict[str, Any]](), dict[str, Any]()
    for name, finds in PEERS:
        lengths = (60_000, len(values))[: 1 if settings.quick or finds == "profile" else 2]
        seconds = {f"{length:,} rows": _peer_seconds(name, finds, settings, values[:length]) for length in lengths}
        if name == "momenti_gpu":
            ours = seconds
        else:
            ratios = {size: own if isinstance(own, str) else own / ours[size] for size, own in seconds.items()}
            rows.append({"tool": name, "finds the": finds} | ratios)
    return rows


def profiles(settings: Settings) -> Rows:
    """The whole profile, and the first discord, on the series of some cases."""
    rows, known = [], load_cases()
    for function, jobs in ((matrix_profile, PROFILE_JOBS), (find_discords, DISCORD_JOBS)):
        search = partial(function, backend=settings.backend, progress=False)
        for name, length, window, n_dims in [job for job in jobs if job[0] in known][: 1 if settings.quick else None]:
            values, rate = known[name].load()[:length], mstump_rate()
            search(values[:3000], 50)
            seconds = timed(partial(search, values, window, n_dims=n_dims))
            rows.append(
                {"function": function.__name__, "series of": name, "rows": len(values), "D": values.shape[1]}
                | {"window": window, "d": n_dims, "seconds": seconds}
                | {"times MSTUMP": round(cells(*values.shape, window) / rate / seconds)}
            )
    return rows


def _peer_seconds(name: str, finds: str, settings: Settings, values: Any) -> float | str:
    """In a process of its own, which can be stopped. The wait for its first small job is not counted."""
    if not importlib.util.find_spec(name):
        return "not installed"
    with tempfile.TemporaryDirectory() as folder, multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(_timed_peer, (name, finds, settings, values[:3000], folder))
        try:
            return pool.apply_async(_timed_peer, (name, finds, settings, values, folder)).get(PEER_SECONDS)
        except multiprocessing.TimeoutError:
            return f"over {PEER_SECONDS}"


def _timed_peer(name: str, finds: str, settings: Settings, values: Any, folder: str) -> float:
    module = importlib.import_module(name)
    with chdir(folder):  # pyattimo writes a log where it runs
        return timed(partial(PEERS[name, finds], module, settings, values))
