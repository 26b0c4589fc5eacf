"""Runs the benchmarks, and writes their tables, JSON and figures."""

import argparse
import json
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from momenti_gpu.backends.protocol import BackendUnavailable
from momenti_gpu.cli.doctor import gpu_facts, machine_facts

from . import (
    anomalies,
    events,
    experiments,
    gpu,
    guarantee,
    lattice,
    patterns,
    render,
    speed,
    stages,
    streams,
    surroundings,
)
from .measure import Rows, Settings

SECTIONS = {
    section.__name__: section
    for section in (
        speed.cases, speed.engines, speed.options, speed.peers, speed.profiles, stages.stages,
        experiments.growth, experiments.memory,
        experiments.noise_dims, experiments.plans, experiments.hostile, experiments.dimensions, guarantee.guarantee,
        lattice.lattice, surroundings.reading, surroundings.long_series, surroundings.cluster, patterns.pattern_scores,
        patterns.false_alarms, patterns.pattern_speed, patterns.scampi, events.events,
        anomalies.anomaly_scores, anomalies.anomaly_speed, streams.stream_speed, streams.stream_memory,
    )
}  # fmt: skip
GPU_SECTIONS = ["cases", "profiles", "growth", "guarantee"]  # the others tell nothing of a device
DOCS = Path(__file__).parents[1] / "docs"


def machine(backend: str) -> dict[str, str]:
    facts = dict(machine_facts())
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        facts["processor"] = next(line.partition(": ")[2] for line in lines if line.startswith("model name"))
    return facts | (dict(gpu_facts()) if backend == "cuda" else {})


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"default: all of {', '.join(SECTIONS)}")
    parser.add_argument("--quick", action="store_true", help="minutes, and not an hour")
    parser.add_argument("--backend", default="cpu", choices=["cpu", "cuda", "numpy"])
    parser.add_argument("--patience", type=float, default=120, help="seconds after which a forced engine is scaled")
    parser.add_argument("--out", type=Path, default=Path(__file__).with_name("out"))
    parser.add_argument("--publish", action="store_true", help="also rewrite the tables and figures in docs/")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"there is no section {', '.join(unknown)}")
    settings = Settings(
        arguments.backend,
        arguments.quick,
        min(arguments.patience, 5) if arguments.quick else arguments.patience,
    )
    try:
        about = machine(settings.backend)
    except BackendUnavailable as error:
        parser.error(str(error))
    arguments.out.mkdir(parents=True, exist_ok=True)
    heading = {"machine": about, "settings": vars(settings), "date": time.strftime("%Y-%m-%d")}

    def section(name: str) -> Rows:
        started, rows = time.monotonic(), SECTIONS[name](settings)
        print(
            f"## {name} ({time.monotonic() - started:.0f} s)\n{SECTIONS[name].__doc__}\n\n{render.markdown(rows)}",
            flush=True,
        )
        (arguments.out / f"{name}.json").write_text(json.dumps(heading | {"rows": rows}, indent=1))
        render.figure(name, rows, arguments.out / f"{name}.png")
        if arguments.publish:
            for page in ("performance.md", "patterns.md", "events.md", "anomalies.md", "streams.md", "guarantee.md"):
                render.update_page(DOCS / page, name, rows)
            render.figure(name, rows, DOCS / f"{name}.png")
        return rows

    if settings.backend == "cuda":
        return report_gpu(
            arguments.out / "gpu-report.json", heading, settings, section, arguments.sections or GPU_SECTIONS
        )
    settings.warm()
    for name in arguments.sections or SECTIONS:
        section(name)


def report_gpu(
    path: Path, report: dict[str, Any], settings: Settings, section: Callable[[str], Rows], names: list[str]
) -> None:
    """One file. It is written again after each part, and a part that fails leaves its traceback there."""

    def kernels() -> dict[str, Any]:
        settings.warm()
        rows, costs = gpu.measure_kernels(*((1_000_000, 65_536) if settings.quick else (8_000_000, 262_144)))
        print(render.markdown(rows), flush=True)
        return {"kernels": rows, "unit_costs": costs}

    parts: list[Callable[[], dict[str, Any]]] = [lambda: {"tests": gpu.device_tests()}, kernels]
    for part in (*parts, *(lambda name=name: {name: section(name)} for name in names)):
        try:
            report = report | part()
        except Exception:
            report = report | {"errors": [*report.get("errors", []), traceback.format_exc()]}
        path.write_text(json.dumps(report, indent=1))
    has_failed = "errors" in report or not report["tests"]["passed"]
    print(f"{'Something FAILED. ' * has_failed}Please send us {path}.")
    raise SystemExit(has_failed)


if __name__ == "__main__":
    main()
