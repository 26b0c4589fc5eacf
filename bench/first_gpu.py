"""All that the first run on a GPU should tell us, in eight minutes and most important first.

It needs NumPy, SciPy, Numba, CuPy, psutil, rich and threadpoolctl, and no data. Each step runs in a process of its own,
and gpu-report.json is written again after each, so that a crash loses nothing else.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from . import gpu_checks

ROOT = Path(__file__).parents[1]
REPORT = "gpu-report.json"
SANITIZED = ("memcheck", "racecheck")
# Each step has its function, and the seconds that it may take.
STEPS: dict[str, tuple[Callable[[bool], dict[str, Any]], float]] = {
    "machine": (gpu_checks.machine, 30),
    "kernels in float32": (partial(gpu_checks.kernels, "float32"), 90),
    **{name: (partial(gpu_checks.question, name), 60) for name in gpu_checks.QUESTIONS},
    "stages": (gpu_checks.stages, 60),
    "a long series": (gpu_checks.long_series, 90),
    "kernels in float64": (partial(gpu_checks.kernels, "float64"), 90),
    **dict.fromkeys(SANITIZED, (partial(gpu_checks.kernels, "float32"), 90)),
    "each question, timed": (gpu_checks.timed_questions, 120),
}


def run_step(name: str, folder: Path, seconds: float, is_emulated: bool) -> dict[str, Any]:
    """Runs one in a new process. Its `outcome` is passed, failed, timed out or skipped."""
    told = folder / "step.json"
    told.unlink(missing_ok=True)
    command = [sys.executable, *("-m", "tests.emulator") * is_emulated, "-m", "bench.first_gpu", str(folder)]
    command += ["--child", name, *["--emulated"] * is_emulated]
    if name in SANITIZED:
        if is_emulated or not (sanitizer := shutil.which("compute-sanitizer")):
            return {"outcome": "skipped", "why": "there is no compute-sanitizer"}
        command = [sanitizer, "--tool", name, "--error-exitcode", "1", *command]
    caches = {key: os.environ.get(key) or str(folder / "cache" / key) for key in ("NUMBA_CACHE_DIR", "CUPY_CACHE_DIR")}
    started, log = time.monotonic(), folder / f"{name.replace(',', '').replace(' ', '-')}.log"
    with log.open("w") as output:
        try:
            code = subprocess.run(
                command, cwd=ROOT, env=os.environ | caches, stdout=output, stderr=subprocess.STDOUT, timeout=seconds
            ).returncode
        except subprocess.TimeoutExpired:
            code = None
    found = json.loads(told.read_text()) if told.exists() else {}
    told.unlink(missing_ok=True)
    outcome = "timed out" if code is None else "failed" if code or found.get("wrong") else "passed"
    ending = {"output": log.read_text(errors="replace").splitlines()[-40:]} if code != 0 else {}
    return {"outcome": outcome, "seconds": round(time.monotonic() - started, 1)} | found | ending


def main(words: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.first_gpu", description=__doc__)
    parser.add_argument("folder", type=Path, help="where the report and the logs go")
    parser.add_argument("--minutes", type=float, default=7.8, help="for all steps together")
    parser.add_argument("--only", action="append", choices=STEPS, metavar="STEP", help=f"of: {'; '.join(STEPS)}")
    parser.add_argument("--emulated", action="store_true", help="a rehearsal at small sizes, whose times mean nothing")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    given = parser.parse_args(words)
    (folder := given.folder.resolve()).mkdir(parents=True, exist_ok=True)
    if given.child:
        (folder / "step.json").write_text(json.dumps(STEPS[given.child][0](given.emulated), default=float))
        return 0
    if (folder / REPORT).exists():
        parser.error(f"{folder / REPORT} exists: name another folder")
    deadline, steps = time.monotonic() + 60 * given.minutes, {}
    report = {"date": time.strftime("%Y-%m-%d"), "emulated": given.emulated, "steps": steps}
    for name in given.only or STEPS:
        # The emulator takes minutes to build the kernels.
        seconds = min(deadline - time.monotonic(), STEPS[name][1] * (10 if given.emulated else 1))
        is_due = seconds > 3
        steps[name] = run_step(name, folder, seconds, given.emulated) if is_due else {"outcome": "timed out"}
        if "unit_costs" in steps[name]:  # MOMENTI_GPU_COSTS looks for them at the top.
            report["unit_costs"] = steps[name].pop("unit_costs")
        (folder / REPORT).write_text(json.dumps(report, indent=1))
        print(f"{name}: {steps[name]['outcome']}", steps[name].get("wrong") or "", flush=True)
    has_failed = any(step["outcome"] in ("failed", "timed out") for step in steps.values())
    print(f"{'Something FAILED. ' * has_failed}Please send us {folder / REPORT}.")
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main())
