"""Series, jobs and commands for the tests."""

import subprocess
import sys
from pathlib import Path

import numpy as np
from hypothesis import strategies as st

from momenti_gpu import find_occurrences
from momenti_gpu.api.call import Call
from momenti_gpu.api.motifs import find_motifs, pairs_task
from momenti_gpu.backends import open_backend
from momenti_gpu.backends.units import Blocks, Thresholds
from momenti_gpu.problem.checks import make_resources
from momenti_gpu.problem.options import Running
from momenti_gpu.report.parts import Place
from momenti_gpu.tasks.pairs.sizes import needs_of

ROOT = Path(__file__).parents[1]
SPANS = ((100, 140), (300, 320), (600, 720))
SAMPLES = ROOT / "tests" / "samples"


def walk(rows, dims, seed=0):
    return np.random.default_rng(seed).standard_normal((rows, dims)).cumsum(axis=0)


def planted(rows=900, dims=4, window=40, seed=0, noise=0.1):
    """The window at 100 recurs at rows - 200, in dimensions 1 and 2."""
    values = walk(rows, dims, seed)
    shape = values[100 : 100 + window, 1:3]
    jitter = noise * shape.std(axis=0) * np.random.default_rng(seed + 1).standard_normal(shape.shape)
    values[rows - 200 : rows - 200 + window, 1:3] = shape + jitter
    return values


def with_places_of_three_lengths(monkeypatch, series):
    """Returns a result whose one finding lies at SPANS."""
    places = [Place(0, start, end, float(rank), None) for rank, (start, end) in enumerate(SPANS)]
    monkeypatch.setattr("momenti_gpu.tasks.occurrences.result.places_of", lambda found: places)
    return find_occurrences(series, np.asarray(series)[100:140, 1], radius=1, dims=[1])


def pair_job(series, window, **options):
    task = pairs_task(Call(find_motifs.__kwdefaults__ | options | {"series": series, "window": window}))
    return task.recordings, task.job


def opened(name, series, window, threads=2, memory_limit=None, **options):
    recordings, job = pair_job(series, window, **options)
    resources = make_resources(Running(threads=threads, memory_limit=memory_limit), 0)
    return job, open_backend(name, job, needs_of(job), recordings.arrays, resources, print)


def flat_thresholds(n_dims, thresholds, capacity):
    return Thresholds(
        tuple(n_dims), np.empty(0, np.int64), np.array(thresholds, float)[:, None], (capacity,) * len(n_dims)
    )


def answer(result):
    return [(motif.n_dims, motif.recordings, motif.starts, motif.dims) for motif in result.motifs]


def momenti(*arguments, prefix=(), **options):
    command = [sys.executable, *prefix, "-m", "momenti_gpu", *map(str, arguments)]
    done = subprocess.run(
        command, capture_output=True, encoding="utf-8", timeout=600, cwd=options.pop("cwd", ROOT), **options
    )
    assert "Traceback" not in done.stderr and "fault in momenti" not in done.stderr, done.stderr
    return done


@st.composite
def problems(draw, most_rows=320):
    """(series, window, n_dims range, options): awkward shapes, dtypes, gaps, ties and options."""
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    window, dims = (
        draw(st.sampled_from([2, 3, 5, 8, 16, 17, 31, 33, 48])),
        draw(st.sampled_from([1, 2, 3, 3, 5, 34])),
    )
    rows = int(random.integers(2 * window + 2, most_rows if dims < 10 else 120))
    kind = draw(st.sampled_from(["walk", "smooth", "noise", "levels", "periodic"]))
    values = random.standard_normal((rows, dims))
    if kind in ("walk", "smooth"):
        values = values.cumsum(axis=0) if kind == "walk" else values.cumsum(axis=0).cumsum(axis=0) / 10
    elif kind == "levels":
        values = random.integers(0, 3, (rows, dims)).astype(float)
    elif kind == "periodic":
        values = np.resize(values[: window + 3], (rows, dims))
    dtype = draw(st.sampled_from([np.float64, np.float64, np.float32, np.int16]))
    for flaw in draw(
        st.lists(st.sampled_from(["gap", "flat", "spike", "quiet", "offset", "copy", "scale"]), max_size=3)
    ):
        row, dim = int(random.integers(rows)), int(random.integers(dims))
        if flaw == "flat":
            values[row : row + 2 * window, dim] = 1
        elif flaw == "copy":
            values[-window:] = values[:window]
        elif dtype is np.int16:
            continue
        elif flaw == "gap":
            values[row, dim] = random.choice([np.nan, np.inf, -np.inf])
        elif flaw == "spike":
            values[row, dim] = random.choice([1e4, -1e9, 1e16])
        elif flaw == "quiet":
            values[row : row + 3 * window, dim] *= 1e-9
        elif flaw == "offset":
            values[:, dim] += 1e6
        else:
            values[:, dim] *= random.choice([1e-33, 1e-6, 1e6])
    values = (values * 20 if dtype is np.int16 else values).astype(dtype)
    cuts = sorted(random.integers(0, rows - window, draw(st.sampled_from([0, 0, 1, 3]))).tolist())
    include = random.choice(dims, min(dims, draw(st.sampled_from([0, 0, 0, 1, 2]))), replace=False).tolist()
    low = int(random.integers(max(1, len(include)), min(dims, 6) + 1))
    options = {
        "exclusion": draw(st.sampled_from([None, None, 0, window + 1])),
        "min_changes": draw(st.sampled_from([1, 1, max(1, window // 2)])),
        "min_std": draw(st.sampled_from([0.0, 0.0, 0.77])),
        "include": include,
        "normalize": draw(st.sampled_from([True, True, False])),
        "across": bool(cuts) and draw(st.booleans()),
    }
    return (
        np.split(values, cuts) if cuts else values,
        window,
        (low, min(dims, low + draw(st.sampled_from([0, 0, 2])))),
        options,
    )


def blocks_for(window, random, reach):
    """Of any shape that the window allows, or None."""
    means = 2 * int(random.integers(1, min(window - 1, 128) // 2 + 1)) if window > 2 else 0
    pool = int(random.integers(1, (window - 1) // means + 1)) if means else 0
    stride = int(random.choice([1, 1, 1, 2, 3, 9]))
    return (
        Blocks(pool, means, stride, float(reach), int(random.choice([0, 64, 256])) * (stride == 1)) if means else None
    )
