"""The share of answers that are not exact, measured."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import binomtest

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.resources import usable_cores

from .cases import load_cases
from .decoys import SPLITS, decoyed, decoyed_ranks
from .measure import Rows, Settings


def _distances(settings: Settings, values: Array, window: int, options: dict[str, Any], seed: int) -> list[float]:
    result = settings.find(values, window, method="lsh", seed=seed, threads=1, **options)
    assert result.stats.method == "lsh"
    return [motif.distance for motif in result.motifs]


def guarantee(settings: Settings) -> Rows:
    """With `method="lsh"`: inexact lists, with a 95% interval, and the largest relative error of a distance."""
    jobs = {f"decoy, {split} truth": (*decoyed(split)[:2], {}) for split in SPLITS}
    jobs["a decoy at each rank, k=5"] = *decoyed_ranks(5)[:2], {"k": 5}
    for name, rows, k in (("potentials", 1200, 1), ("evaporator", 1200, 2)):
        if case := load_cases().get(name):
            jobs[f"{name}[:{rows}], k={k}"] = case.load()[:rows, -4:], case.window, {"k": k}
    seeds, table = 100 if settings.quick else 1000, []
    with ProcessPoolExecutor(usable_cores(), multiprocessing.get_context("spawn")) as pool:
        for name, (values, window, options) in jobs.items():
            truth = [motif.distance for motif in settings.find(values, window, method="exact", **options).motifs]
            for delta in (0.01, 0.1, 0.5):
                run = partial(_distances, settings, values, window, options | {"delta": delta})
                errors = np.abs(np.array(list(pool.map(run, range(seeds), chunksize=25))) / truth - 1).max(axis=1)
                wrong = int((errors > 1e-9).sum())
                low, high = binomtest(wrong, seeds).proportion_ci()
                table.append(
                    {
                        "series": name,
                        "delta": delta,
                        "seeds": seeds,
                        "not exact": f"{wrong / seeds:.1%}",
                        "interval": f"{low:.1%} to {high:.1%}",
                        "largest error": f"{errors.max():.1%}",
                    }
                )
    return table
