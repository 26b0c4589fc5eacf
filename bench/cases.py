"""The recorded cases, which lie in the folder that MOMENTI_DATA names, and generated series."""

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
    distances: list[float]
    is_huge: bool
    is_recorded: bool


def data_module(folder: Path, name: str) -> Any:
    """One of the loaders and scores that come with the data."""
    spec = importlib.util.spec_from_file_location(f"momenti_data_{name}", folder / f"{name}.py")
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def load_series(folder: Path, name: str, rows: slice = slice(None)) -> Array:
    """By the folder's own loader."""
    return data_module(folder, "series").load(name)[rows]


def load_cases(folder: Path | None = None) -> dict[str, Case]:
    """Empty without the folder."""
    if folder is None and not os.environ.get("MOMENTI_DATA"):
        return {}
    folder = folder or Path(os.environ["MOMENTI_DATA"])
    return {
        entry["name"]: Case(
            entry["name"], partial(load_series, folder, entry["series"], slice(*entry.get("rows", [None]))),
            entry["window"],
            {name: entry.get(name) for name in ("n_dims", "k", "exclusion")} | entry.get("options", {}),
            [motif["distance"] for motif in entry["motifs"]], bool(entry.get("huge")),
            not entry["series"].startswith(("walk", "planted")),
        )
        for entry in json.loads((folder / "cases.json").read_text())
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
