"""The cases of cases.json, and their series: generated, or recorded and in the folder that MOMENTI_DATA names."""

import importlib.util
import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from momenti_gpu.problem.arrays import Array


@dataclass(frozen=True)
class Case:
    name: str
    load: Callable[[], Array]
    window: int
    options: dict[str, Any]
    distances: list[float] | None  # From a pass over all pairs, where one was made.
    is_huge: bool
    is_recorded: bool


def data_module(folder: Path, name: str) -> Any:
    """One of the loaders and scores that come with the data."""
    spec = importlib.util.spec_from_file_location(f"momenti_data_{name}", folder / f"{name}.py")
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _stored(folder: Path, name: str) -> Array:
    return np.load(folder / "data" / f"{name}.npz")["values"]


def _smoothed(values: Array) -> Array:
    from scipy.signal import savgol_filter

    return savgol_filter(values, 300, 1, axis=0)


def _spectrogram(signal: Array) -> Array:
    """Tenths of a decibel in 32 bands, from 64 rows at every fourth."""
    frames = np.lib.stride_tricks.sliding_window_view(np.nan_to_num(signal.astype(float)), 64)[::4][:200_000]
    spectra = np.fft.rfft((frames - frames.mean(axis=1, keepdims=True)) * np.hanning(64))[:, 1:]
    return np.round(100 * np.log10(np.abs(spectra) ** 2 + 1e-30)).astype(np.int16)


def _planted(rows: int) -> Array:
    plant(values := background("walks", rows, 6), 200, [0, 2, 5], 0.07)
    return values


GENERATED: dict[str, Callable[[], Array]] = {
    "walk_1m": lambda: np.random.RandomState(0).standard_normal((1_000_000, 5)).cumsum(axis=0),
    "walk_4m": lambda: np.random.RandomState(7).standard_normal((4_000_000, 5)).cumsum(axis=0).astype(np.float32),
    "planted_2m5": partial(_planted, 2_500_000),
    "planted_25m": partial(_planted, 25_000_000),
}
# Any other is the array `values` of data/NAME.npz. docs/performance.md says where each is to be had.
DERIVED: dict[str, Callable[[Path], Array]] = {
    "potentials": lambda folder: np.loadtxt(folder / "files/FOETAL_ECG.dat")[:, 1:],
    "evaporator": lambda folder: np.loadtxt(folder / "files/evaporator.dat"),
    "weather": lambda folder: _smoothed(_stored(folder, "oikolab_weather")),
    "mitdb_100_lead": lambda folder: _stored(folder, "mitdb_100")[:, :1],
    "seismic_bands": lambda folder: _spectrogram(_stored(folder, "obs_seismic")[:, 0]),
}
FILES = {
    "potentials": "files/FOETAL_ECG.dat", "evaporator": "files/evaporator.dat", "weather": "data/oikolab_weather.npz",
    "mitdb_100_lead": "data/mitdb_100.npz", "seismic_bands": "data/obs_seismic.npz",
}  # fmt: skip


def load_series(folder: Path, name: str, rows: slice = slice(None)) -> Array:
    if name in GENERATED:
        return GENERATED[name]()[rows]
    return (DERIVED[name](folder) if name in DERIVED else _stored(folder, name))[rows]


def definitions() -> list[dict[str, Any]]:
    return json.loads(Path(__file__).with_name("cases.json").read_text())


def load_cases(folder: Path | None = None) -> dict[str, Case]:
    """Leaves out those whose series is not there."""
    folder = folder or Path(os.environ.get("MOMENTI_DATA") or ".")
    return {
        entry["name"]: Case(
            entry["name"], partial(load_series, folder, series, slice(*entry.get("rows", [None]))), entry["window"],
            entry["options"], entry.get("distances"), bool(entry.get("huge")), series not in GENERATED,
        )
        for entry in definitions()
        if (series := entry["series"]) in GENERATED or (folder / FILES.get(series, f"data/{series}.npz")).exists()
    }  # fmt: skip


def background(kind: str, rows: int, dims: int, seed: int = 0) -> Array:
    noise = np.random.default_rng(seed).standard_normal((rows, dims), np.float32)
    return np.cumsum(noise, axis=0, out=noise) if kind == "walks" else noise


def plant(values: Array, window: int, dims: Any, noise: float, seed: int = 0) -> tuple[int, int]:
    """Copies a window in these dimensions, adding this share of its deviation as noise. Returns the starts."""
    a, b = len(values) // 7, 5 * len(values) // 7
    shape = values[a : a + window, dims] - values[a, dims]
    jitter = noise * shape.std(axis=0) * np.random.default_rng(seed + 1).standard_normal(shape.shape)
    values[b : b + window, dims] = values[b, dims] + shape + jitter
    return a, b
