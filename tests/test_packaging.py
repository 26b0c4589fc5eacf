"""The container's install steps, run in a clean environment, and the examples from the wheel that they install."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from .making import ROOT

DOCKERFILE = (ROOT / "Dockerfile").read_text()
# What the table of each must hold.
EXAMPLES = {
    "appliances": lambda table: 0.7 < table[table.pattern == "Dishwasher"].kWh.mean() < 1 and 16 <= len(table) <= 22,
    "early_beats": lambda table: 31 <= len(table) <= 37,  # Its cardiologists marked 34.
    "strides": lambda table: set(table[table.start.between(7624, 12200)].pattern) == {"level"} and len(table) > 110,
    "pump": lambda table: table.second.between(573, 977).all() and "flow" in set(table.signals),
}


def test_the_dockerfile_passes_its_linter_and_is_not_root():
    hadolint = shutil.which("hadolint", path=Path(sys.executable).parent)
    if not hadolint:
        pytest.skip("hadolint is not installed")
    done = subprocess.run([hadolint, ROOT / "Dockerfile"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    assert "\nUSER 1000\n" in DOCKERFILE and 'ENTRYPOINT ["momenti"]' in DOCKERFILE


@pytest.mark.skipif(sys.platform != "linux", reason="the image is for Linux")
def test_the_dockerfiles_install_steps(folder):
    stage, prefix = DOCKERFILE.split("\nFROM ")[1], folder / "opt"
    (source := folder / "src").mkdir()
    for line in re.findall(r"^COPY (.*)", stage, re.MULTILINE):
        *names, target = line.split()
        for name in names:
            (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / target)
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment |= {"EXTRAS": re.search(r"ARG EXTRAS=(.*)", stage)[1], "PIP_NO_COMPILE": "0"}
    for step in re.findall(r"^RUN (.*)", stage, re.MULTILINE):
        step = step.replace("/opt/momenti", str(prefix)).replace("python -m", f"{shlex.quote(sys.executable)} -m")
        done = subprocess.run(step, shell=True, cwd=source, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    shutil.rmtree(source)
    [installed] = prefix.glob("lib/*/site-packages/momenti_gpu")
    assert {path.name for path in (installed / "backends/cuda/kernels").rglob("*")} == {
        path.name for path in (ROOT / "kernels").rglob("*")
    }
    assert not list(installed.parent.glob("tests/emulator")) and not list(installed.rglob("*.h"))
    command = [
        prefix / "bin/momenti",
        "find",
        "plant.csv",
        "-w",
        "4h",
        "-d",
        "3",
        "--rows",
        ":3000",
        "--backend",
        "numpy",
        "--json",
        "-o",
        "r.html",
    ]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert len(json.loads(done.stdout)["motifs"]) == 1 and (folder / "r.html").exists(), done.stderr
    examples = shutil.copytree(ROOT / "examples", folder / "examples")
    for name, holds in EXAMPLES.items() if environment.get("MOMENTI_DATA") else ():
        command = [prefix / "bin/python", f"{name}.py"]
        done = subprocess.run(command, cwd=examples, env=environment, capture_output=True, text=True)
        assert done.returncode == 0 and (examples / f"{name}.png").exists(), done.stderr
        assert holds(pd.read_csv(examples / f"{name}.csv")), done.stdout
    shutil.rmtree(prefix)


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_without_its_data_says_where_that_is_to_be_had(name, tmp_path):
    done = subprocess.run(
        [sys.executable, ROOT / "examples" / f"{name}.py"], cwd=tmp_path, env=os.environ | {"MOMENTI_DATA": ""},
        capture_output=True, text=True,
    )  # fmt: skip
    assert done.returncode == 1 and re.fullmatch(r"This example reads .* It is .*20\d\d.*\n", done.stderr), done.stderr
