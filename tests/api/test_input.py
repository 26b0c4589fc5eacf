"""What find_motifs takes, what it refuses, and what it says."""

import subprocess
import sys
from datetime import timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest

from momenti_gpu import Tuning, find_motifs
from momenti_gpu.problem import resources
from tests.making import answer, planted, walk

VALUES = planted(500)
NAMES = ["a", "b", "c", "d"]
TIMES = pd.date_range("2024-03-30", periods=500, freq="30min", tz="Europe/Berlin")
EXPECTED = answer(find_motifs(VALUES, 40, k=2, backend="numpy"))


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame(VALUES, TIMES, NAMES),
        pd.DataFrame(VALUES, columns=NAMES).astype("Float64").assign(when=TIMES, note="x"),
        pl.DataFrame(VALUES, NAMES).with_columns(when=pl.Series(TIMES), note=pl.lit("x")),
    ],
    ids=["pandas index", "pandas nullable", "polars"],
)
def test_frames_bring_names_and_times(frame):
    result = find_motifs(frame, timedelta(hours=20), k=2, include=["c"], min_std={"a": 1e-3})
    first = result.motifs[0]
    assert answer(result)[0] == EXPECTED[0] and first.dim_names == ("b", "c")
    assert first.times == tuple(TIMES[list(first.starts)]) and first.times[0].utcoffset() is not None
    assert any("note" in warning for warning in result.warnings) == ("note" in frame.columns)


def test_columns_of_several_frames_are_matched_by_name():
    frame = pd.DataFrame(VALUES, columns=NAMES)
    assert answer(find_motifs([frame[:250], frame[250:][NAMES[::-1]]], 40)) == answer(
        find_motifs([VALUES[:250], VALUES[250:]], 40)
    )


def test_masks_and_nulls_are_gaps_and_the_input_is_left_alone():
    gappy, mask = VALUES.copy(), np.zeros(VALUES.shape, bool)
    gappy[115, 1], mask[115, 1] = np.inf, True
    before, expected = gappy.copy(), answer(find_motifs(gappy, 40))
    assert expected != EXPECTED[:1] and np.array_equal(gappy, before)
    assert answer(find_motifs(np.ma.array(VALUES, mask=mask), 40)) == expected
    assert answer(find_motifs(pl.DataFrame(np.where(mask, np.nan, VALUES)).fill_nan(None), 40)) == expected


def test_plain_lists_and_odd_dtypes():
    assert answer(find_motifs(VALUES[:, 1].tolist(), 40)) == answer(find_motifs(VALUES[:, 1], 40))
    assert answer(find_motifs(VALUES.astype(">f8"), 40, k=2)) == EXPECTED
    assert answer(find_motifs(VALUES > 0, 40))[0][0] == 2


@pytest.mark.parametrize(
    ("series", "window", "options", "said"),
    [
        (VALUES, 1, {}, "window"), (VALUES, 40.0, {}, "whole number"), (VALUES, "2s", {}, "no times"),
        (VALUES, 400, {}, "no room"), (VALUES.T, 40, {}, "looks transposed"), (VALUES[:0], 40, {}, "empty"),
        (VALUES * 1j, 40, {}, "real"), (VALUES[None], 40, {}, "shape"), ("file.csv", 40, {}, "read_series"),
        (VALUES * 1e200, 40, {}, "too large"), ([VALUES, VALUES[:, :2]], 40, {}, "same ones"),
        (list(VALUES[:, :2].tolist()), 40, {}, "np.array"), (VALUES, 40, {"across": True}, "only one"),
        (VALUES, 40, {"k": 0}, "k is"), (VALUES, 40, {"k": 10**6}, "10,000"), (VALUES, 40, {"delta": 1.0}, "delta"),
        (VALUES, 40, {"n_dims": 5}, "1 to 4"), (VALUES, 40, {"n_dims": (3, 2)}, "low before high"),
        (VALUES, 40, {"include": ["x"]}, "no dimension"), (VALUES, 40, {"include": [0, 1], "n_dims": 1}, "raise it"),
        (VALUES, 40, {"min_std": [1, 2]}, "each of the 4"), (VALUES, 40, {"exclusion": -1}, "exclusion"),
        (VALUES, 40, {"method": "fast"}, "choose from"), (VALUES, 40, {"backend": "gpu"}, "choose from"),
        (VALUES, 40, {"threads": 0}, "threads"), (VALUES, 40, {"memory_limit": "lots"}, "2GB"),
        (VALUES, 40, {"memory_limit": "1MB"}, r"needs \d"), (VALUES, 40, {"time_limit": -1}, "seconds"),
        (VALUES, 40, {"client": "tcp://x"}, "Client"), (VALUES, 40, {"tuning": Tuning(key_bytes=3)}, "even"),
        (VALUES, 40, {"tuning": Tuning(quorum=3)}, "quorum"),
    ],
)  # fmt: skip
def test_bad_arguments_are_refused_by_name(series, window, options, said):
    with pytest.raises(ValueError, match=said):
        find_motifs(series, window, **options)


def test_warnings():
    idle = VALUES.copy()
    idle[:120], idle[300:420] = 0, 0
    idle[60] = idle[360] = 1
    for series, window, options, said in (
        (idle, 40, {}, "min_changes"),
        (walk(30, 40), 5, {}, "looks transposed"),
        (list(VALUES.T), 40, {}, "np.column_stack"),
        (VALUES, 40, {"k": 50}, "Only"),
        (np.ones((200, 2)), 40, {}, "No motif exists"),
        ([VALUES, VALUES[:9]], 40, {}, "Shorter than the window"),
    ):
        assert said in " ".join(find_motifs(series, window, **options).warnings)
    assert not find_motifs(VALUES, 40).warnings


def test_pinned_tuning_is_what_runs(monkeypatch):
    from momenti_gpu.backends.cpu import CpuBackend

    plans, run = set(), CpuBackend.run
    monkeypatch.setattr(CpuBackend, "run", lambda self, unit: plans.add(unit.plan) or run(self, unit))
    find_motifs(VALUES, 40, method="lsh", tuning=Tuning(6, 5.0, 1, 2))
    assert plans == {(6, 5.0, 1, 2, False)}
    for pinned, lattice in (Tuning(8, 5.0, 1, 1), False), (Tuning(8, None, 1, 2), False), (Tuning(8, None, 1, 1), True):
        plans.clear()
        find_motifs(VALUES, 40, method="lsh", tuning=pinned)
        assert {(plan.tensoring, plan.lattice) for plan in plans} == {(pinned.tensoring, lattice)}


def run_python(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_it_works_where_numba_cannot_be_imported():
    said = run_python(
        "import sys; sys.modules['numba'] = None; import numpy as np, momenti_gpu\n"
        "result = momenti_gpu.find_motifs(np.random.rand(200, 2), 20); print(result.stats.backend, result.warnings)"
    )
    assert said.startswith("numpy") and "Numba cannot be imported" in said


def test_the_cpu_path_never_touches_cuda():
    code = "import sys, numpy as np, momenti_gpu\nmomenti_gpu.find_motifs(np.random.rand(200, 2), 20)\n"
    assert (
        run_python(
            code + "print([name for name in sys.modules if name.startswith(('cupy', 'momenti_gpu.backends.cuda'))])"
        )
        == "[]"
    )


@pytest.mark.parametrize("version", [1, 2])
def test_a_containers_limits_are_respected(tmp_path, monkeypatch, version):
    files = {
        1: {
            "memory/box/memory.limit_in_bytes": "9000",
            "memory/box/memory.usage_in_bytes": "5000",
            "memory/box/memory.stat": "total_inactive_file 1000",
            "cpu/cpu.cfs_quota_us": "50",
            "cpu/cpu.cfs_period_us": "100",
            "self": "4:memory:/box\n2:cpu,cpuacct:/box",
        },
        2: {
            "box/memory.max": "9000",
            "box/memory.current": "5000",
            "box/memory.stat": "anon 1\ninactive_file 1000",
            "cpu.max": "50 100",
            "box/inner/memory.max": "max",
            "self": "0::/box/inner",
        },
    }[version]
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(resources, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "CGROUP_MEMBERSHIP", tmp_path / "self")
    assert (resources.free_memory(), resources.usable_cores()) == (5000, 1)


def test_with_numbas_compiler_switched_off(monkeypatch):
    monkeypatch.setattr("numba.config.DISABLE_JIT", 1)
    result = find_motifs(VALUES, 40)
    assert result.stats.backend == "numpy" and "NUMBA_DISABLE_JIT" in result.warnings[0]
    with pytest.raises(ValueError, match="NUMBA_DISABLE_JIT is set"):
        find_motifs(VALUES, 40, backend="cpu")


@pytest.mark.parametrize("module, name", [("windows", "deviations"), ("sweep.tiles", "walk_diagonals")])
def test_auto_goes_on_with_numpy_where_a_kernel_does_not_compile(monkeypatch, module, name):
    from numba.core import event

    from momenti_gpu.backends.cpu.jit.compiler import kernel

    expected = find_motifs(VALUES, 40, method="exact")
    monkeypatch.setattr("momenti_gpu.backends.cpu.jit.compiler.cache_folder", lambda: None)
    monkeypatch.setattr(f"momenti_gpu.backends.cpu.{module}.{name}", broken := kernel(lambda *arguments: object()))
    # Numba would keep this kernel for good, and with its error the searches, which other tests count.
    event.unregister("numba:compile", broken)
    with pytest.warns(UserWarning, match="slow numpy backend. Numba .* cannot compile"):
        result = find_motifs(VALUES, 40, method="exact")
    assert result.stats.backend == "numpy" and result.complete and result.motifs[0].starts == expected.motifs[0].starts
    with pytest.raises(ValueError, match="cannot compile the kernels"):
        find_motifs(VALUES, 40, method="exact", backend="cpu")


def test_an_unknown_argument_names_the_function():
    with pytest.raises(TypeError, match=r"^find_motifs\(\) got an unexpected keyword argument 'top'"):
        find_motifs(VALUES, 40, top=3)
