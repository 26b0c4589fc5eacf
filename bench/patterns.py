"""Patterns: scores on labelled series, false alarms in noise, and time and recall in long series."""

import os
import time
from contextlib import chdir
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy.signal import lfilter

from momenti_gpu import Pattern, find_motifs, find_patterns
from momenti_gpu.problem.arrays import Array

from .cases import data_module
from .measure import Rows, Settings

MODES = ("window and size given", "window given", "nothing given")
WHOLE_EVENTS = ("physio", "letters", "pickup", "stretched", "arrhythmia", "vowels")
FAMILIES = dict.fromkeys(WHOLE_EVENTS, MODES[2:]) | {
    "leitmotif": MODES, "planted": MODES, "words": MODES[1:], "muscle": MODES[1:2], "beats": MODES[1:],
}  # fmt: skip


def _normal(rows: int, dims: int, seed: int) -> Array:
    return np.random.default_rng(seed).standard_normal((rows, dims))


NOISES = {
    "white": _normal,
    "walks": lambda *size: _normal(*size).cumsum(axis=0),
    "smooth": lambda *size: lfilter([1], np.poly([0.9] * 3), _normal(*size), axis=0),
    "ringing": lambda *size: lfilter([1], [1, -1.9, 0.98], _normal(*size), axis=0),
    "spiky": lambda rows, dims, seed: np.random.default_rng(seed).standard_t(2.5, (rows, dims)),
    "coin flips": lambda *size: _normal(*size) > 0,
    "switches": lambda *size: (_normal(*size) > 1.64).cumsum(axis=0) % 2,
    "counts": lambda rows, dims, seed: np.random.default_rng(seed).poisson(0.1, (rows, dims)),
    "rounded walks": lambda *size: np.round(_normal(*size).cumsum(axis=0) / 8),
    "near copies": lambda *size: _normal(*size).cumsum(axis=0) @ (0.1 * np.eye(size[1]) + 1),
}


def hide(values: Array, starts: Any, window: int, dims: list[int], noise: float, seed: int = 0) -> None:
    """Writes noisy copies of one random shape into walks, and leaves no jump at either end."""
    shape, random = _normal(window, len(dims), seed + 1000).cumsum(axis=0), np.random.default_rng(starts)
    shape -= np.linspace(shape[0], shape[-1], window)
    for start in starts:
        rest = values[start + window - 1 :, dims] - values[start + window - 1, dims]
        jitter = noise * shape.std(axis=0) * random.standard_normal(shape.shape)
        values[start : start + window, dims] = values[start, dims] + shape + jitter
        values[start + window - 1 :, dims] = values[start + window - 1, dims] + rest


def labelled_scores(folder: Path, family: str, mode: str, **running: Any) -> dict[str, float]:
    """F1 of each series, by its benchmark's own measure, which comes with the data."""
    score, scores = data_module(folder, "score"), {}

    def spans(pattern: Pattern) -> Array:
        return np.array([(item.start, item.end) for item in pattern.occurrences])

    for path in sorted(folder.glob(f"labelled/{family}_*.npz")):
        case = score.load(path)
        values, window, truths = case["values"], None if mode == MODES[2] else case["window"], case["truths"]
        if family in WHOLE_EVENTS:
            scores[path.stem] = score.prom([*map(spans, find_patterns(values, **running).patterns)], truths)[2]
            continue
        if family in ("words", "muscle"):  # every labelled set is to be found
            found = find_patterns(values, window, k=len(truths), **running).patterns
            scores[path.stem] = score.prom(list(map(spans, found)), truths)[2]
            continue
        if window:
            size, exclusion = case["k"] if mode == MODES[0] else None, int(case["slack"] * window)
            found = find_patterns(values, window, 1, size, case["d"], exclusion=exclusion, **running).patterns
        else:
            found = find_patterns(values, k=3, **running).patterns
        near = [each for each in found if 0.5 <= each.window / case["window"] <= 2]
        scores[path.stem] = max((score.leitmotif(spans(each), truths[0])[2] for each in near), default=0.0)
    return scores


def pattern_scores(settings: Settings) -> Rows:
    """Mean F1 on the labelled series."""
    if not os.environ.get("MOMENTI_DATA"):
        return []
    folder, seeds = Path(os.environ["MOMENTI_DATA"]), range(1 if settings.quick else 2)

    def mean(family: str, mode: str) -> str:
        each = [labelled_scores(folder, family, mode, seed=seed, backend=settings.backend) for seed in seeds]
        return f"{np.mean([list(scores.values()) for scores in each]):.2f}"

    return [
        {"series": family} | {mode: mean(family, mode) if mode in modes else "" for mode in MODES[: 3 - settings.quick]}
        for family, modes in FAMILIES.items()
    ]


def false_alarms(settings: Settings) -> Rows:
    """Series of pure noise, 4,000 × 4, in which something is called significant."""
    rows, count = [], 3 if settings.quick else 20
    for kind, noise in NOISES.items():
        series = [noise(4000, 4, seed) for seed in range(count)]
        given = [find_patterns(values, 80, backend=settings.backend).patterns for values in series]
        unaided = [find_patterns(values, backend=settings.backend).patterns for values in series[: count // 2]]
        motifs = [find_motifs(values, 80, backend=settings.backend).motifs for values in series]
        rows.append({"noise": kind} | {
            name: f"{sum(any(each.significant for each in own) for own in found)} of {len(found)}"
            for name, found in (("patterns, w = 80", given), ("unaided", unaided), ("top motif, w = 80", motifs))
        })  # fmt: skip
    return rows


def pattern_speed(settings: Settings) -> Rows:
    """Walks in 6 dimensions, with 12 copies of a shape of 200 rows in 3 of them, at a noise of 7%."""
    results, jobs = [], ((25_000, 200), (250_000, 200), (2_500_000, 200), (25_000, None), (250_000, None))
    find_patterns(NOISES["walks"](100_000, 2, 0).astype(np.float32), 200, backend=settings.backend)
    for rows, window in (job for job in jobs if job[0] < 100_000 or not settings.quick):
        values = NOISES["walks"](rows, 6, 0)
        starts = rows // 13 * np.arange(1, 13) + np.random.default_rng(0).integers(0, 1000, 12)
        hide(values, starts, 200, [0, 2, 5], 0.07)
        values, started = values.astype(np.float32), time.perf_counter()
        best = find_patterns(values, window, k=3, backend=settings.backend).patterns[0]
        seconds = time.perf_counter() - started
        hits = sum(int(np.abs(starts - item.start).min() < 100) for item in best.occurrences)
        results.append({
            "rows": rows, "window": window or "open", "seconds": seconds, "window found": best.window,
            "copies found": hits, "others": len(best.occurrences) - hits, "right dimensions": best.dims == (0, 2, 5),
        })  # fmt: skip
    return results


def scampi(settings: Settings) -> Rows:
    """Walks of one dimension with 12 noisy copies of a shape of 200 rows, beside SCAMPI, where it is installed."""
    if not find_spec("scampi"):
        return []
    rival_of = import_module("scampi.scampi").SCAMPI

    def ours(values: Array) -> Any:
        best = find_patterns(values, 200, k=1, size=12, backend=settings.backend, threads=1).patterns[0]
        return [item.start for item in best.occurrences]

    def theirs(values: Array) -> Any:
        rival = rival_of("walk", values, n_jobs=1, backend="scampi")
        with TemporaryDirectory() as folder, chdir(folder):  # It writes a log where it runs.
            return np.ravel(rival.fit_k_elbow(13, 200, plot_elbows=False, plot_motifs_as_grid=False)[1][12])

    rows, seeds, results = 50_000 if settings.quick else 500_000, range(2 if settings.quick else 4), []
    for search in (ours, theirs):
        search(NOISES["walks"](20_000, 1, 0)[:, 0])
    for noise in (0.07, 0.2):
        runs: dict[Any, list[tuple[float, bool]]] = {ours: [], theirs: []}
        for seed in seeds:
            values = NOISES["walks"](rows, 1, seed)
            starts = rows // 13 * np.arange(1, 13) + np.random.default_rng(seed).integers(0, 1000, 12)
            hide(values, starts, 200, [0], noise, seed)
            for search, own in runs.items():
                started = time.perf_counter()
                hits = sum(np.abs(starts - start).min() < 100 for start in search(values[:, 0]))
                own.append((time.perf_counter() - started, hits >= 11))
        for name, own in zip(("momenti-gpu", "SCAMPI"), runs.values(), strict=True):
            seconds, found = np.array(own).T
            results.append(
                {"noise": f"{noise:.0%}", "by": name, "median seconds": float(np.median(seconds)),
                 "walks in which it finds them": f"{found.sum():.0f} of {len(found)}"}
            )  # fmt: skip
    return results
