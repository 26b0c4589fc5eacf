"""Random jobs on series long enough for several tiles, pooling and overflows, against all of their pairs.

Job i is a pure function of i. MOMENTI_MEDIUM_JOBS sets how many run; after a change to a kernel, try some hundreds.
"""

import os

import numpy as np
import pytest

from momenti_gpu import Tuning, find_motifs
from momenti_gpu.backends.cpu.sweep.tiles import Sweeper
from momenti_gpu.tasks.pairs.planning.sweeps import SweepModel, WalkChoice
from tests.making import blocks_for
from tests.oracle import first_fault

JOBS = int(os.environ.get("MOMENTI_MEDIUM_JOBS", 36))


def signal(random, rows, window):
    time, noise = np.arange(rows), random.standard_normal(rows)
    smooth = np.convolve(random.standard_normal(rows + window), np.hanning(window // 3 + 3), "same")[:rows]
    base = random.choice([smooth, noise.cumsum()])
    rare = random.random(rows) < 6 / rows
    kinds = {
        "plain": base,
        "counter": (1 + 10 ** random.uniform(-3, -0.5) * noise).cumsum(),
        "hum": 0.05 * base + np.cos(time * np.pi / random.integers(1, 4)) * (1 + smooth**2),
        "far from zero": base + 10 ** random.uniform(2, 9),
        "spiky": base + rare * 10 ** random.uniform(1, 7),
        "stepping": base + rare.cumsum() * 10 ** random.uniform(1, 6),
        "coarse": np.rint(base / base.std() * 2),
        "cyclic": np.resize(base[: random.integers(3, rows // 4)], rows) + random.choice([0, 1e-8, 1e-3]) * noise,
        "swelling": base * np.exp(8 * np.sin(time / rows * 9)),
        "on and off": base * (rare.cumsum() % 2),
    }
    return kinds[random.choice(list(kinds))]


def job(number):
    random = np.random.default_rng([7, number])
    rows, dims, window = random.integers([2500, 1, 12], [4200, 4, 260]).tolist()
    values = np.column_stack([signal(random, rows, window) for _ in range(dims)])
    for source, target in random.integers(0, rows - window, (random.choice([0, 2, 12]), 2)):
        piece = values[source : source + window]
        values[target : target + window] = piece + piece.std(axis=0) * random.normal(0, 0.01, piece.shape)
    values[random.integers(0, rows, random.choice([0, 0, 5])), 0] = np.nan
    values = values.astype(random.choice(["f4", "f8"]))
    options = {
        "n_dims": int(random.integers(1, dims + 1)),
        "k": int(random.choice([1, 3, 8, 60])),
        "exclusion": int(random.choice([window // 2, 0, 2 * window])),
        "normalize": bool(random.random() < 0.75),
        "include": [dims - 1] * int(random.random() < 0.2),
        "across": bool(random.random() < 0.15),
    }
    parts = np.split(values, [rows // 3]) if options["across"] or random.random() < 0.15 else [values]
    return random, parts, window, options


@pytest.mark.parametrize("number", range(JOBS))
def test_a_random_job(number, monkeypatch):
    random, parts, window, options = job(number)
    if random.random() < 0.6:  # on a series this short the planner would seldom choose them
        blocks, precise = blocks_for(window, random, 1) if random.random() < 0.7 else None, bool(random.random() < 0.4)
        monkeypatch.setattr(
            SweepModel,
            "cheapest",
            lambda _, __, reach, *rest: WalkChoice(1e12, blocks and blocks._replace(tight_at=reach), precise),
        )
    if random.random() < 0.25:  # as under a tight memory_limit
        run = Sweeper.run
        monkeypatch.setattr(Sweeper, "run", lambda own, *unit: setattr(own, "spare_bytes", 0) or run(own, *unit))
    method = "lsh" if number % 4 == 0 else "exact"
    result = find_motifs(
        parts, window, **options, method=method, backend="cpu", delta=1e-6, tuning=Tuning(max_rounds=100)
    )
    assert result.complete and not first_fault(parts, window, result.motifs, **options)


@pytest.mark.parametrize("dropped", [0, 1])
def test_the_check_sees_a_missing_motif(dropped):
    parts = [np.random.default_rng(0).standard_normal((900, 2)).cumsum(axis=0)]
    motifs, options = find_motifs(parts, 30, k=3).motifs, {"n_dims": 2, "k": 2, "exclusion": 15}
    assert not first_fault(parts, 30, motifs[:2], **options)
    assert "closer" in first_fault(parts, 30, motifs[:dropped] + motifs[dropped + 1 :], **options)
