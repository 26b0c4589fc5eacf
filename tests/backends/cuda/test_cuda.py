"""The CUDA backend's own promises. Its answers and files are tested with the other backends'."""

import subprocess
import sys
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from momenti_gpu import find_motifs, find_occurrences
from momenti_gpu.backends.protocol import BackendUnavailable
from momenti_gpu.backends.units import Blocks, Plan, Round, Tile
from tests.conftest import need
from tests.emulator import build
from tests.making import ROOT, answer, flat_thresholds, momenti, opened, planted, walk


@pytest.mark.parametrize("dtype", [np.int16, np.float64])
def test_a_device_array_of_any_layout_is_searched_where_it_lies(cuda, dtype):
    import cupy

    values = (planted(400) * 50).astype(dtype)
    on_device = cupy.asarray(np.repeat(values, 2, axis=0))[::2]
    result = find_motifs(on_device, 40)
    assert result.stats.backend == "cuda" and answer(result) == answer(find_motifs(values, 40, backend="cpu"))
    assert answer(find_motifs(on_device, 40, backend="cpu")) == answer(result)
    assert len(find_occurrences(on_device, result.motifs[0], 1.01 * result.motifs[0].distance)) == 2


def test_what_crosses_for_a_piece_of_work_does_not_grow_with_it(machine, monkeypatch):
    """As long as it fits one launch and its queues, which on a real device are a hundred times as large."""
    import cupy

    def traffic(work):
        before = np.array([machine.uploaded, machine.downloaded, machine.waits])
        work()
        return (np.array([machine.uploaded, machine.downloaded, machine.waits]) - before).tolist()

    opened("cuda", walk(300, 3), 20)[1].close()  # the self-test
    monkeypatch.setattr("momenti_gpu.backends.cuda.device.launcher.WARP_WORK", 1 << 36)
    monkeypatch.setattr("momenti_gpu.backends.cuda.device.pipeline.FULL_QUEUE", 1 << 13)
    counts, thresholds = [], flat_thresholds([2], [1e-3], 1)
    for rows in (500, 5000):
        series, made = cupy.asarray(walk(rows, 3)), []
        preparing = traffic(lambda: made.append(opened("cuda", series, 20)[1]))  # noqa: B023
        with closing(made[0]) as backend:
            units = [
                Round(Plan(4, 2.0, 2, 2), (0, 1, 2), (0, 0), thresholds),
                Tile(range(rows // 4), range(11, rows // 4), Blocks(2, 8, 2, 1.0), thresholds),
                Tile(range(rows // 4), range(11, rows // 4), None, thresholds),
            ]
            counts.append([preparing, *(traffic(lambda: backend.run(unit)) for unit in units)])  # noqa: B023
    assert counts[0] == counts[1]
    assert all(downloaded < 200 and 0 < waits <= 3 for _, downloaded, waits in counts[0])


def test_a_large_sample_is_drawn_on_the_device_and_stands_for_all_pairs(cuda):
    from momenti_gpu.backends.sampling import Sample

    sketch = np.random.default_rng(0).standard_normal((3, 700, 16)).astype(np.float32)
    sketch[:2, 600] = sketch[:2, 20]
    sketch[2, 5] = np.nan
    with closing(opened(cuda, walk(300, 3), 20)[1]) as backend:
        drawn = backend.draw_pairs(Sample(sketch, np.arange(700) + 3, 2000), np.random.default_rng(0))
    assert len(drawn.a) == 2000 and (drawn.b >= drawn.a + 3).all()
    assert drawn.weights.sum() == pytest.approx(697 * 698 / 2, rel=0.1)
    assert drawn.weights[(drawn.a == 20) & (drawn.b == 600)].tolist() == [1]


@pytest.mark.parametrize("kind", ["walk", "bursts", "decay"])
def test_the_walk_loses_no_pair_along_long_diagonals(cuda, kind):
    """They pass many renewals, and in the last two also restarts and changes of scale."""
    rows, values = np.arange(20_000)[:, None], walk(20_000, 1)
    if kind != "walk":
        values = np.diff(values, axis=0, prepend=0) * (
            10.0 ** (rows // 300 % 7) if kind == "bursts" else np.exp(-rows / 300)
        )
    tile = Tile(range(19_000), range(700, 830), None, flat_thresholds([1], [np.inf], 3000))
    with closing(opened("cpu", values, 50, n_dims=1)[1]) as reference:
        [expected] = reference.run(tile).found
    with closing(opened(cuda, values, 50, n_dims=1)[1]) as backend:
        [found] = backend.run(replace(tile, goal=flat_thresholds([1], [expected["distance"][-1] + 1e-9], 3000))).found
    assert found[["a", "b"]].tolist() == expected[["a", "b"]].tolist()


def test_long_work_is_cut_into_many_launches(machine, monkeypatch):
    opened("cuda", walk(300, 3), 20)[1].close()
    outcomes, launches = [], []
    for work in (1 << 25, 1 << 14):
        monkeypatch.setattr("momenti_gpu.backends.cuda.device.launcher.WARP_WORK", work)
        with closing(opened("cuda", walk(900, 2), 20)[1]) as backend:
            machine.launches.clear()
            outcomes.append(backend.run(Tile(range(880), range(11, 880), None, flat_thresholds([2], [4.0], 50))))
            launches.append([name for name, _ in machine.launches].count("fine_sweep"))
    assert launches[0] == 1 and launches[1] > 7
    assert np.array_equal(outcomes[0].found[0], outcomes[1].found[0]) and len(outcomes[0].found[0])


@pytest.mark.parametrize("method", ["lsh", "exact"])
def test_work_is_sized_from_free_device_memory(machine, monkeypatch, method):
    import re

    values = planted(30_000 if method == "lsh" else 1500, 4, noise=0.01)
    find_motifs(values[:200], 40, backend="cuda")
    monkeypatch.setattr("momenti_gpu.backends.cuda.memory.FIXED_BYTES", 1_000_000)
    monkeypatch.setattr(machine, "memory", machine.allocated + 100_000)
    with pytest.raises(ValueError, match="of GPU memory") as refusal:
        find_motifs(values, 40, backend="cuda", method=method)
    machine.memory = machine.allocated + int(float(re.search(r"needs ([\d.]+) MB", str(refusal.value))[1]) * 1e6)
    assert find_motifs(values, 40, backend="cuda", method=method).motifs[0].starts == (100, len(values) - 200)


def test_auto_takes_the_gpu_only_for_a_job_that_gains(machine, monkeypatch):
    assert find_motifs(planted(400), 40).stats.backend == "cpu"
    monkeypatch.setattr("momenti_gpu.backends.GPU_WORTH_CELLS", 1000)
    assert find_motifs(planted(400), 40).stats.backend == "cuda"


@pytest.fixture
def untested_device(machine, monkeypatch):
    monkeypatch.setattr("momenti_gpu.backends.GPU_WORTH_CELLS", 1000)
    monkeypatch.setattr("momenti_gpu.backends.cuda.device.launcher._kernels", {})
    monkeypatch.setattr("momenti_gpu.backends.cuda._trusted", set())


def assert_refused(said):
    with pytest.raises(BackendUnavailable, match=said):
        find_motifs(planted(400), 40, backend="cuda")
    result = find_motifs(planted(400), 40)
    assert result.stats.backend == "cpu" and said in result.warnings[0]


@pytest.mark.parametrize(
    ("target", "said"),
    [
        ("cupy.RawModule", "NVRTC"),
        ("cupyx.scipy.fft.get_fft_plan", "cuFFT"),
        ("cupy.cuda.runtime.memGetInfo", "No GPU can be used"),
    ],
)
def test_a_missing_part_is_named(untested_device, monkeypatch, target, said):
    def broken(*arguments, **options):
        raise RuntimeError("the library cannot be opened")

    module, _, name = target.rpartition(".")
    monkeypatch.setattr(sys.modules[module], name, broken)
    assert_refused(said)


@pytest.mark.parametrize(
    ("right", "wrong", "said"),
    [
        ("each[slot];\n        }\n        __syncwarp();", "each[slot];\n        }", "sweep"),
        ("first_partner(series, start) - 1), end)", "first_partner(series, start)), end)", "sorting and collisions"),
        ("sqrtf(means.pool * energy)", "sqrtf(9 * means.pool * energy)", "verification"),
        (
            "const int start = (u32)index / tables.count",
            "const int start = (u8)index / tables.count",
            "sorting and collisions",
        ),
        ("fma(row[DF],", "fma(-row[DF],", "sweep"),
        ("0.5f * coding.unit * rough_root", "2.0f * coding.unit * rough_root", "sweep"),
    ],
    ids=[
        "a barrier dropped",
        "a bound shifted by one",
        "a screen too strict",
        "an index narrowed",
        "a wrong term",
        "a bound too high",
    ],
)
def test_the_self_test_refuses_a_wrong_kernel(untested_device, monkeypatch, right, wrong, said):
    from momenti_gpu.backends.cuda.device import source

    original = source.source
    assert any(right in original(file) for file in source.FILES)
    monkeypatch.setattr(source, "source", lambda file: original(file).replace(right, wrong))
    with pytest.raises(BackendUnavailable, match=f"self-test, with wrong results in {said}"):
        find_motifs(planted(400), 40, backend="cuda")


@pytest.mark.parametrize(
    "barrier",
    [None, "= value;\n    __syncthreads();", "neutral);\n    __syncthreads();", "b + lane);\n        __syncwarp();"],
    ids=["none", "before block_reduce reads", "after it reads", "before terms are staged"],
)
def test_the_emulator_finds_a_dropped_barrier_even_where_results_are_right(
    untested_device, machine, monkeypatch, barrier
):
    from momenti_gpu.backends.cuda import trust_device
    from momenti_gpu.backends.cuda.device import source

    original = source.source
    monkeypatch.setattr(machine, "watches_races", True)
    if barrier is None:
        return trust_device(0, np.float32, ["rounds", "sweep"])
    [part] = [part for part, files in source.PARTS.items() if any(barrier in original(file) for file in files)]
    monkeypatch.setattr(source, "source", lambda file: original(file).replace(barrier, barrier.partition("\n")[0]))
    with pytest.raises(BackendUnavailable, match="a race on shared memory"):
        trust_device(0, np.float32, [part])


def test_a_job_compiles_only_what_it_needs(untested_device):
    from momenti_gpu.backends.cuda.device import launcher

    find_motifs(planted(400), 40, method="exact", backend="cuda")
    files = {kernel.partition(".")[0] for _, _, kernel in launcher._kernels}
    assert "diagonals" in files and not files & {"keys", "collisions", "profiles", "scan", "pooling"}


def test_the_launcher_checks_every_argument(machine):
    from momenti_gpu.backends.cuda.device import gpu
    from momenti_gpu.backends.cuda.device.launcher import Launcher
    from momenti_gpu.problem.resources import StopSignal

    launcher, numbers = Launcher(0, np.float32, StopSignal()), gpu.upload([0, 1, 2, 3], np.int32)
    good = {
        "live_before": numbers,
        "windows": 3,
        "ranks": numbers,
        "count": 2,
        "starts": gpu.empty(2, np.int32),
    }
    launcher.launch("windows.find_live", 2, **good)
    assert gpu.download(good["starts"]).tolist() == [0, 1]
    for bad in (
        {"ranks": np.zeros(2, np.int32)},
        {"ranks": numbers[::2]},
        {"ranks": gpu.zeros(2, np.int64)},
        {"count": 2**31},
        {"count": 2.0},
        {"more": 1},
    ):
        with pytest.raises(TypeError):
            launcher.launch("windows.find_live", 2, **good | bad)


SEARCHES = """
import numpy as np
from momenti_gpu import find_motifs
values = np.random.default_rng(0).standard_normal((300, 3)).cumsum(axis=0)
values[150, 0] = np.nan
for method in ("lsh", "exact"):
    parts = [values[:170], values[170:]]
    found = [find_motifs(parts, 33, k=2, method=method, backend=b).motifs for b in ("cuda", "numpy")]
    assert [m.starts for m in found[0]] == [m.starts for m in found[1]]
"""


@pytest.mark.parametrize("way", ["forward", "reversed", "sanitized"])
def test_in_each_order_of_threads_and_under_the_sanitizers(tmp_path, way):
    import os

    need("g++")
    (tmp_path / "searches.py").write_text(SEARCHES)
    environment = build.sanitizer_environment() if way == "sanitized" else os.environ | {"EMULATOR_ORDER": way}
    command = [sys.executable, "-m", "tests.emulator", tmp_path / "searches.py"]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


def test_with_cupy_and_no_driver(tmp_path):
    cupy = pytest.importorskip("cupy")
    if cupy.cuda.runtime.driverGetVersion():
        pytest.skip("this machine has a driver")
    np.save(tmp_path / "a.npy", planted(400))
    done = momenti("find", tmp_path / "a.npy", "-w", 40, "--backend", "cuda")
    assert done.returncode == 1 and done.stderr.startswith("Error: No NVIDIA driver") and done.stderr.count("\n") == 1
    result = find_motifs(planted(80_000, noise=0.01), 40)
    assert result.stats.backend == "cpu" and "No NVIDIA driver" in result.warnings[0]


def test_doctor_reports_the_device():
    need("g++")
    done = momenti("doctor", prefix=("-m", "tests.emulator"))
    assert done.returncode == 0 and "gpu self-test:  passed" in done.stdout
    assert all(f"{name} backend:" in done.stdout for name in ("numpy", "cpu", "cuda")) and "FAILED" not in done.stdout
