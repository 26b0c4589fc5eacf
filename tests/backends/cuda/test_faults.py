"""A GPU that is small, shared, one of several, wrongly set up, or that fails in the middle of a search."""

import json
import os
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

from momenti_gpu import find_discords, find_motifs, find_occurrences, find_patterns, iter_motifs, matrix_profile
from momenti_gpu.backends.protocol import BackendUnavailable
from momenti_gpu.backends.units import Blocks, Plan, Round, Tile
from tests.making import ROOT, answer, flat_thresholds, opened, planted, walk

TIMEOUT = "cudaErrorLaunchTimeout: the launch timed out and was terminated"
VALUES = planted(520, 3)
QUESTIONS = {
    "pairs": lambda **given: find_motifs(VALUES, 40, method="lsh", **given),
    "occurrences": lambda **given: find_occurrences(VALUES, VALUES[100:140], **given),
    "patterns": lambda **given: find_patterns(VALUES, window=40, k=1, **given),
    "profile": lambda **given: matrix_profile(VALUES, 40, **given),
    "discords": lambda **given: find_discords(VALUES, 40, k=2, **given),
}


def essence(name, result):
    if name == "profile":
        return result.distances.round(6).tolist()
    if name == "patterns":
        return [[each.start for each in pattern.occurrences] for pattern in result.patterns]
    return answer(result) if name == "pairs" else [each.start for each in getattr(result, "discords", result)]


@pytest.fixture
def failing(machine, monkeypatch):
    """Returns a function that makes the device fail at so many waits from now: for good, or once."""
    from momenti_gpu.backends.cuda import trust_device
    from momenti_gpu.backends.cuda.device import gpu

    trust_device(0, np.float64)
    monkeypatch.setattr("momenti_gpu.backends.GPU_WORTH_CELLS", 0)
    monkeypatch.setattr(machine, "failure", "")
    download = gpu.download

    def fail_at(count, error=TIMEOUT, lasts=True):
        waits = iter(range(count, -(10**9), -1))
        machine.failure = ""

        def failing_download(array):
            if is_due := next(waits) == 0:
                machine.failure = error
            try:
                return download(array)
            finally:
                machine.failure *= lasts or not is_due

        monkeypatch.setattr(gpu, "download", failing_download)

    return fail_at


@pytest.mark.parametrize("name", QUESTIONS)
def test_auto_goes_on_with_the_cpu_whenever_the_gpu_fails(machine, failing, name):
    before = machine.waits
    expected = essence(name, QUESTIONS[name]())
    waits = machine.waits - before
    for count, lasts in ((0, True), (waits // 2, True), (waits // 2, False), (waits - 1, True)):
        failing(count, lasts=lasts)
        result = QUESTIONS[name]()
        assert result.complete and result.stats.backend == "cpu" and essence(name, result) == expected
        assert any("CPU. The display's driver ended a kernel" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("error", "said"),
    [
        (TIMEOUT, "drives no display"),
        ("CUFFT_ALLOC_FAILED", "ran out of memory"),
        ("CUFFT_INTERNAL_ERROR", r"The GPU failed \(CUFFT_INTERNAL_ERROR\).*momenti doctor"),
    ],
)
def test_cuda_names_the_failure_and_saves_what_was_done(machine, failing, tmp_path, monkeypatch, error, said):
    import gzip

    monkeypatch.setattr("momenti_gpu.engine.checkpoint.SAVE_SECONDS", 1e9)
    given, before = {"delta": 1e-9, "checkpoint": tmp_path / "saved"}, machine.waits
    whole = QUESTIONS["pairs"](backend="cuda", delta=1e-9)
    failing(machine.waits - before - 4, error)
    with pytest.raises(BackendUnavailable, match=said):
        QUESTIONS["pairs"](backend="cuda", **given)
    assert json.loads(gzip.decompress(given["checkpoint"].read_bytes()))["state"]["experience"]["rounds"] > 0
    assert answer(QUESTIONS["pairs"](backend="cpu", **given)) == answer(whole)


def test_doctor_reports_a_full_gpu(machine, monkeypatch, capsys):
    import typer

    from momenti_gpu.cli.doctor import doctor

    monkeypatch.setattr(machine, "failure", "cudaErrorMemoryAllocation: out of memory")
    with pytest.raises(typer.Exit) as end:
        doctor()
    report = capsys.readouterr().out
    assert end.value.exit_code == 1 and "Emulated device" in report and "cpu backend:" in report
    assert "FAILED: The GPU ran out of memory" in report


def test_a_search_keeps_its_device_and_an_array_is_searched_on_its_own(machine, monkeypatch):
    import cupy

    monkeypatch.setattr(machine, "devices", 2)
    expected = find_motifs(VALUES, 40, k=3, backend="cpu")
    with cupy.cuda.Device(1):
        there, motifs = cupy.asarray(VALUES), iter_motifs(VALUES, 40, k=3, method="lsh", backend="cuda")
        found = [next(motifs)]
    here = cupy.asarray(VALUES[260:])
    monkeypatch.setattr(machine, "contexts", set())
    assert [motif.starts for motif in (*found, *motifs)] == [motif.starts for motif in expected.motifs]
    assert answer(find_motifs(there, 40, k=3)) == answer(expected) and machine.contexts == {1}
    assert answer(find_motifs([there[:260], here], 40)) == answer(find_motifs([VALUES[:260], VALUES[260:]], 40))


def test_denormals_of_a_device_array_survive(cuda):
    import cupy

    values = walk(400, 2)
    values[200:] *= 1e-40
    values[300:330] = values[220:250]
    assert find_motifs(cupy.asarray(values.astype(np.float32)), 30).motifs[0].starts == (220, 300)


def test_the_memory_held_never_passes_the_limit(machine, monkeypatch):
    opened("cuda", walk(300, 3), 20)[1].close()
    monkeypatch.setattr("momenti_gpu.backends.cuda.memory.FIXED_BYTES", 200_000)
    limit, thresholds = 20_000_000, flat_thresholds([2], [1e-3], 1)
    machine.peak = before = machine.allocated
    with closing(opened("cuda", walk(60_000, 3), 64, memory_limit=limit)[1]) as backend:
        most = backend.traits.max_tensoring
        assert most > 2
        tiles = [Tile(range(64), range(40, 200), way, thresholds) for way in (None, Blocks(4, 12, 2, 1.0))]
        for unit in (1, tiles[0], 2, most, tiles[1], 1):
            is_round = isinstance(unit, int)
            backend.run(Round(Plan(4, 4.0, 3, unit), (0, 1, 2), (0, 0), thresholds, 0) if is_round else unit)
    assert 0.7 * limit < machine.peak - before <= limit and machine.allocated == before


@pytest.mark.parametrize(("setting", "said"), [("memory", "is free"), ("pool_limit", "CuPy's memory pool")])
def test_a_job_must_fit_what_is_free_whatever_its_limit(machine, monkeypatch, setting, said):
    opened("cuda", walk(300, 3), 20)[1].close()
    monkeypatch.setattr(machine, setting, machine.allocated + 10**6)
    with pytest.raises(ValueError, match=f"of GPU memory, but .*{said}"):
        find_motifs(VALUES, 40, backend="cuda", memory_limit=10**10)


@pytest.mark.parametrize(
    ("capability", "wheels", "cure"),
    [
        (70, ["cupy-cuda13x"], r"uninstall -y cupy-cuda13x, and then pip install .*\[cuda12\]"),
        (80, ["cupy-cuda13x"], r"run pip install .*\[cuda13\]"),
        (80, ["cupy-cuda12x"], r"uninstall -y cupy-cuda12x, and then pip install .*\[cuda13\]"),
    ],
)
def test_the_cure_suits_the_card_and_what_is_installed(machine, monkeypatch, capability, wheels, cure):
    monkeypatch.setattr("momenti_gpu.backends.cuda._trusted", set())
    monkeypatch.setattr("momenti_gpu.backends.cuda.device.failures.installed_wheels", lambda: wheels)
    monkeypatch.setattr(machine, "capability", capability)
    monkeypatch.setattr(sys.modules["cupy"], "RawModule", None)
    with pytest.raises(BackendUnavailable, match=cure):
        find_motifs(VALUES, 40, backend="cuda")


def test_a_forked_child_is_told_to_spawn(machine, monkeypatch):
    monkeypatch.setattr(machine, "failure", "cudaErrorInitializationError: initialization error")
    with pytest.raises(BackendUnavailable, match=r"forked.*spawn"):
        find_motifs(VALUES, 40, backend="cuda")


def test_cupy_loads_where_the_home_cannot_be_written(tmp_path):
    pytest.importorskip("cupy")
    (tmp_path / "home").touch()
    code = "import momenti_gpu.backends.cuda as cuda; cuda._driver_loads = lambda: True; print(cuda.count_devices())"
    environment = {name: value for name, value in os.environ.items() if not name.startswith("CUPY")}
    environment["HOME"] = str(tmp_path / "home")
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 or "No NVIDIA driver" in done.stderr.splitlines()[-1], done.stderr


def test_the_planner_takes_its_costs_from_a_report(machine, monkeypatch, tmp_path):
    monkeypatch.setenv("MOMENTI_GPU_COSTS", str(report := tmp_path / "gpu-report.json"))
    report.write_text(json.dumps({"unit_costs": {"cell": 0.5}}))
    with closing(opened("cuda", VALUES, 40)[1]) as backend:
        assert backend.traits.costs.cell == 0.5
    report.write_text(json.dumps({"unit_costs": {"cell": -1}}))
    with pytest.raises(ValueError, match="MOMENTI_GPU_COSTS names"):
        find_motifs(VALUES, 40, backend="cuda")


def test_the_first_run_on_a_gpu_outlives_a_crash_and_gives_costs(machine, monkeypatch, tmp_path):
    from bench import first_gpu

    monkeypatch.setitem(first_gpu.STEPS, "unknown to its process", (None, 60))
    steps = [word for step in ("unknown to its process", "discords", "memcheck", "stages") for word in ("--only", step)]
    assert first_gpu.main([str(tmp_path), "--emulated", *steps]) == 1
    report = json.loads((path := tmp_path / "gpu-report.json").read_text())
    assert [step["outcome"] for step in report["steps"].values()] == ["failed", "passed", "skipped", "passed"]
    kernels = {row["kernel"] for row in report["steps"]["stages"]["kernels"]}
    assert {"turn_batches", "cuFFT", "sort", "fine_sweep", "screen_blocks"} <= kernels
    monkeypatch.setenv("MOMENTI_GPU_COSTS", str(path))
    with closing(opened("cuda", VALUES, 40)[1]) as backend:
        assert backend.traits.costs.cell == report["unit_costs"]["cell"]


def test_compiling_for_one_gpu_takes_no_other(machine, monkeypatch):
    from momenti_gpu.backends.cuda.device.launcher import compile_files

    monkeypatch.setattr(machine, "contexts", set())
    compile_files(1, np.float32, ["nearest"])
    assert machine.contexts == {1}
