"""The `momenti` command, run as a user runs it."""

import inspect
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from momenti_gpu import Tuning, find_motifs, load_result, read_series
from tests.making import momenti, planted

FRAME = pd.DataFrame(
    planted(),
    pd.date_range("2024-01-01", periods=900, freq="min", name="time"),
    ["a", "[red]b", "c\x1b[2J", "d"],
)


@pytest.fixture
def file(tmp_path):
    FRAME.to_csv(tmp_path / "a.csv")
    return tmp_path / "a.csv"


def test_the_table(file):
    done = momenti("find", file, "-w", "40min", "-k", 2, "--occurrences")
    assert done.returncode == 0 and "'time' (time)" in done.stderr
    assert all(
        words in done.stdout
        for words in (
            "(1 Jan 2024 01:40)",
            "c\\x1b[2J",
            "correlation",
            "proved",
            "2 occurrences",
        )
    )
    assert "\x1b" not in done.stdout


def test_patterns_need_no_flag(file, tmp_path):
    done = momenti("patterns", file, "-o", tmp_path / "found.csv")
    assert done.returncode == 0 and done.stdout.startswith("1 pattern stands out") and "\x1b" not in done.stdout
    assert "min (" in done.stdout and "c\\x1b[2J, [red]b" in done.stdout
    assert (pd.read_csv(tmp_path / "found.csv")["pattern"] == 1).sum() == 2
    stored = json.loads(momenti("patterns", file, "-w", "30min-1h", "-d", 2, "--size", 2, "-k", 1, "--json").stdout)
    assert stored["arguments"]["window"] == [30, 60] and stored["patterns"][0]["dims"] == [1, 2]


def test_noise_is_called_so_first(file):
    flags = ("--columns", "a,d", "-w", 40)
    assert momenti("patterns", file, *flags).stdout.startswith("Nothing stands out from chance")
    assert "No motif is closer than chance" in momenti("find", file, *flags).stdout


def test_json_is_all_that_standard_output_holds(file):
    flags = "-w 40 -d 2-3 -k 2 --include d --min-std a=0.1 --min-changes 3 --exclusion 50"
    flags += " --no-normalize --method lsh --seed 4"
    done = momenti(
        "find",
        "-",
        *flags.split(),
        "--threads",
        1,
        "--key-bytes",
        4,
        "--json",
        "--verbose",
        input=file.read_text(),
    )
    expected = find_motifs(
        read_series(file),
        40,
        n_dims=(2, 3),
        k=2,
        include=["d"],
        min_std={"a": 0.1},
        min_changes=3,
        exclusion=50,
        normalize=False,
        method="lsh",
        seed=4,
        tuning=Tuning(key_bytes=4),
    )
    stored = json.loads(done.stdout)
    assert stored["arguments"] == expected.arguments and stored["stats"]["rounds"] == expected.stats.rounds
    assert [tuple(motif["starts"]) for motif in stored["motifs"]] == [motif.starts for motif in expected.motifs]
    assert "miss probability" in done.stderr


def test_every_argument_has_a_flag():
    from momenti_gpu.cli.find import find

    wanted = {
        *inspect.signature(find_motifs).parameters,
        *inspect.signature(read_series).parameters,
        *vars(Tuning()),
    }
    assert wanted - set(inspect.signature(find).parameters) == {"series", "path", "tuning", "client"}


def test_several_files_are_several_recordings(tmp_path):
    FRAME[:450].to_csv(tmp_path / "a.csv")
    FRAME[450:].iloc[:, ::-1].to_parquet(tmp_path / "b.parquet")
    [motif] = json.loads(
        momenti("find", tmp_path / "a.csv", tmp_path / "b.parquet", "-w", 40, "--across", "--json").stdout
    )["motifs"]
    assert (motif["recordings"], motif["starts"], motif["dims"]) == ([0, 1], [100, 250], [1, 2])


def test_outputs(file, tmp_path):
    outputs = [tmp_path / name for name in ("r.json", "r.csv", "r.png", "r.html")]
    flags = [word for path in outputs for word in ("-o", path)]
    assert momenti("find", file, "-w", 40, *flags).returncode == 0
    assert all(path.stat().st_size for path in outputs) and load_result(outputs[0]).motifs[0].starts == (
        100,
        700,
    )
    again = momenti("find", file, "-w", 40, *flags)
    assert (again.returncode, again.stdout) == (1, "") and "--force" in again.stderr


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("-w 1", "window"),
        ("-w 2x", "duration"),
        ("-w 40 -d two", "-d is"),
        ("-w 40 -d 9", "1 to 4"),
        ("-w 40 -o out.xyz", "no format"),
        ("-w 40 -o no/out.csv", "does not exist"),
        ("-w 40 -o a.csv --force", "also an input"),
        ("-w 40 --min-std x", "--min-std"),
        ("-w 40 --rows 5", "START:STOP"),
        ("-w 40 --memory-limit 1MB", "needs"),
        ("missing.csv -w 40", "does not exist"),
    ],
)
def test_bad_input_gets_one_line(file, flags, said):
    done = momenti("find", file.name, *flags.split(), cwd=file.parent)
    assert done.returncode == 1 and done.stderr.splitlines()[-1].startswith("Error: ") and said in done.stderr


def test_match(file, tmp_path):
    FRAME.iloc[100:140, 1:3].to_csv(tmp_path / "q.csv")
    found = json.loads(momenti("match", file, "--query", tmp_path / "q.csv", "--json").stdout)
    assert [item["start"] for item in found["occurrences"]] == [100, 700] and found["radius"] > 0
    assert (
        "1 occurrence within" in momenti("match", file, "--query", file, "--query-rows", "5:45", "--radius", 0.1).stdout
    )


def test_inspect(tmp_path):
    values = np.column_stack([np.sin(np.arange(1000) * np.pi / 10), np.r_[np.zeros(500), np.nan, np.arange(499) % 7]])
    np.save(tmp_path / "a.npy", values)
    [facts] = json.loads(momenti("inspect", tmp_path / "a.npy", "-w", "1s", "--rate", 10, "--json").stdout)["files"]
    assert [(column["max"], column["gaps"], column["usable"]) for column in facts["columns"]] == [
        (1, 0, 1),
        (6, 1, 490 / 991),
    ]
    assert "-w 20:" in momenti("inspect", tmp_path / "a.npy").stdout


def test_the_demo_finds_what_it_hid():
    lines = momenti("demo", "--rows", 20_000, env=os.environ | {"COLUMNS": "200"}).stdout.replace(",", "").splitlines()
    hidden, found = (next(line for line in lines if line.startswith(word)).split() for word in ("hidden", "found"))
    assert hidden[2:-8] == found[2:-8] and abs(int(hidden[1]) - int(found[1])) < 40
    assert all(abs(int(one) - int(other)) < 30 for one, other in zip(hidden[-8:], found[-8:], strict=True))


def test_help_imports_nothing_heavy():
    done = momenti("--help", prefix=("-X", "importtime"))
    assert "find" in done.stdout and not [
        name for name in ("numba", "scipy", "polars", "cupy") if f" {name}\n" in done.stderr
    ]


def test_compiling_is_announced_whenever_it_happens(tmp_path):
    code = (
        "import logging, sys, numpy; from momenti_gpu.backends.cpu.jit.compiler import kernel;"
        "logging.basicConfig(level='INFO'); import twice; kernel(twice.twice)(numpy.dtype(sys.argv[1]).type(1))"
    )
    (tmp_path / "twice.py").write_text("def twice(x):\n    return 2 * x\n")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(tmp_path)}
    runs = [
        subprocess.run([sys.executable, "-c", code, dtype], env=environment, capture_output=True, check=True)
        for dtype in ("f4", "f4", "f8")
    ]
    assert [b"Compiling" in run.stderr for run in runs] == [True, False, True]
    uncached = "from momenti_gpu.backends.cpu.jit import compiler; compiler.cache_folder = lambda: None;" + code
    assert (
        b"Compiling"
        in subprocess.run([sys.executable, "-c", uncached, "f4"], env=environment, capture_output=True).stderr
    )


def test_the_kernel_cache_needs_no_writable_home(tmp_path):
    (tmp_path / "blocked").touch()
    code = "from momenti_gpu.backends.cpu.jit.cache import cache_folder; print(cache_folder())"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "blocked"), "TMPDIR": str(tmp_path)}
    folder = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True).stdout
    assert folder.startswith(str(tmp_path / "momenti-gpu-"))


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_kernel_cache_is_a_miss_and_is_mended(tmp_path, suffix):
    code = (
        "import logging; from momenti_gpu.backends.cpu.jit.compiler import kernel;"
        "logging.basicConfig(level='INFO'); import twice; assert kernel(twice.twice)(4) == 8"
    )
    (tmp_path / "twice.py").write_text("def twice(x):\n    return 2 * x\n")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(tmp_path)}

    def compiles():
        done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, check=True)
        return b"Compiling" in done.stderr

    assert compiles()
    [file] = tmp_path.rglob(f"*.{suffix}")
    for damage in (lambda whole: b"", lambda whole: whole[:200] + bytes(len(whole) - 300) + whole[-100:]):
        file.write_bytes(damage(file.read_bytes()))
        assert compiles()
    assert not compiles()


def test_a_kernel_that_cannot_be_saved_still_runs(tmp_path):
    code = (
        "import resource, signal; from momenti_gpu.backends.cpu.jit.compiler import kernel; import twice;"
        "signal.signal(signal.SIGXFSZ, signal.SIG_IGN); resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100));"
        "assert kernel(twice.twice)(4) == 8"
    )
    (tmp_path / "twice.py").write_text("def twice(x):\n    return 2 * x\n")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(tmp_path)}
    done = subprocess.run([sys.executable, "-B", "-c", code], env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and not list(tmp_path.rglob("*.nbc")), done.stderr


def test_a_small_first_search_does_not_wait_for_the_compiler(tmp_path):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).standard_normal((900, 2)).cumsum(axis=0))

    def backend(*flags):
        command = [sys.executable, "-m", "momenti_gpu", "find", tmp_path / "a.npy", "-w", "30", "--json", *flags]
        done = subprocess.run(
            command, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, capture_output=True, check=True
        )
        return json.loads(done.stdout)["stats"]["backend"], b"Compiling" in done.stderr

    assert backend() == ("numpy", False)
    assert backend("--backend", "cpu", "--method", "exact") == ("cpu", True)
    assert backend("--method", "lsh") == ("cpu", False)


def test_without_scipy_it_searches_and_names_what_a_reader_lacks(tmp_path):
    import scipy.io

    scipy.io.savemat(tmp_path / "a.mat", {"x": planted()})
    np.save(tmp_path / "a.npy", planted())
    blocked = (
        "-c",
        "import sys; sys.modules['scipy'] = None; del sys.argv[1:3]; from momenti_gpu.cli import main; main()",
    )
    assert "stands out" in momenti("patterns", tmp_path / "a.npy", "-w", 40, prefix=blocked).stdout
    assert "A MATLAB file needs scipy" in momenti("find", tmp_path / "a.mat", "-w", 40, prefix=blocked).stderr


@pytest.mark.parametrize(
    ("verb", "function"),
    [
        ("find", "find_motifs"),
        ("find", "iter_motifs"),
        ("patterns", "find_patterns"),
        ("discords", "find_discords"),
        ("profile", "matrix_profile"),
    ],
)
def test_a_flag_has_the_default_of_its_argument(verb, function):
    import inspect

    import typer

    import momenti_gpu
    from momenti_gpu.cli import app

    arguments = inspect.signature(getattr(momenti_gpu, function)).parameters
    flags = {flag.name: flag.default for flag in typer.main.get_command(app).commands[verb].params}
    flags |= {"min_std": float(flags.get("min_std", 0)), "include": flags.get("include") or ()}
    shared = sorted(flags.keys() & arguments.keys() - {"window"})
    assert len(shared) > 10 and [flags[name] for name in shared] == [arguments[name].default for name in shared]


def test_a_report_has_the_events_and_the_anomalies_in_the_order_of_time(folder):
    frame = pd.read_csv(folder / "plant.csv")
    frame.loc[9000:9100, "valve"] += 9
    frame.to_csv(folder / "plant.csv", index=False)
    done = momenti("report", "plant.csv", "-w", "4h", "-o", "a.csv", "-o", "a.html", "--checkpoint", "a", cwd=folder)
    assert done.stdout.startswith("1 pattern recurs, 8 times in all. 1 place is odd."), done.stdout
    table, page = pd.read_csv(folder / "a.csv"), (folder / "a.html").read_text()
    [odd] = table[table.finding != "pattern 1"].itertuples()
    assert table.start.is_monotonic_increasing and odd.start < 9050 < odd.end
    assert "pattern 1: 8" in page and "anomalies: 1" in page and len(list(folder.glob("a.*"))) == 5
    stopped = momenti("report", "plant.csv", "--time-limit", "1e-9", "-o", "b.html", cwd=folder)
    assert stopped.returncode == 3 and "stopped early" in stopped.stdout and (folder / "b.html").exists()
