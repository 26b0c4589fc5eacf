"""The container's install steps, run in a clean environment, and the documents' examples."""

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

from momenti_gpu.cli.demo import plant

from .making import ROOT, momenti

DOCKERFILE = (ROOT / "Dockerfile").read_text()


@pytest.fixture
def folder(tmp_path):
    """Holds the plant.csv that the examples read."""
    series = plant(20_000, 0)[0]
    pd.DataFrame(series.values.round(4), pd.Index(series.times, name="time"), series.names).to_csv(
        tmp_path / "plant.csv"
    )
    return tmp_path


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
    shutil.rmtree(prefix)


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_the_examples_run(folder, monkeypatch, capsys, page):
    text = (ROOT / page).read_text()
    monkeypatch.chdir(folder)
    names = {}
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, names)
        for shown in re.findall(r"^# -> (.*)", code, re.MULTILINE):
            names.setdefault("shown", []).append(shown)
    printed = capsys.readouterr().out
    assert names["shown"] and all(line in printed for line in names["shown"]), printed
    commands = re.findall(r"^momenti (\w+ plant\.csv.*)", text, re.MULTILINE)
    assert commands
    for command in commands:
        assert momenti(*shlex.split(command, comments=True), cwd=folder).returncode == 0, command


def test_every_link_in_the_documents_leads_somewhere():
    pages = [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]
    links = [page.parent / link for page in pages for link in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())]
    assert len(links) > 10 and not [link for link in links if not link.exists()]
