"""Runs the benchmarks, and writes their tables, JSON and figures."""

import argparse
import json
import time
from contextlib import suppress
from pathlib import Path

from momenti_gpu.backends.protocol import BackendUnavailable
from momenti_gpu.cli.doctor import gpu_facts, machine_facts

from . import (
    anomalies,
    events,
    experiments,
    guarantee,
    lattice,
    paper,
    patterns,
    render,
    speed,
    stages,
    streams,
    surroundings,
)
from .cases import load_cases
from .measure import Rows, Settings

SECTIONS = {
    section.__name__: section
    for section in (
        speed.cases, speed.engines, speed.options, speed.peers, speed.profiles, stages.stages,
        paper.paper, paper.paper_growth, paper.longest,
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
    parser.add_argument(
        "--case", action="append", default=[], help="only this case of cases.json, or series of `paper`"
    )
    parser.add_argument("--method", default="auto", choices=["auto", "lsh", "exact"])
    parser.add_argument("--threads", type=int, help="default: every core")
    parser.add_argument("--patience", type=float, default=120, help="seconds after which a forced engine is scaled")
    parser.add_argument("--out", type=Path, default=Path(__file__).with_name("out"))
    parser.add_argument("--publish", action="store_true", help="also rewrite the tables and figures in docs/")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"there is no section {', '.join(unknown)}")
    if absent := set(arguments.case) - {*load_cases(), *paper.STAND_INS}:
        parser.error(f"there is no case {', '.join(absent)}, or MOMENTI_DATA lacks its series: see docs/performance.md")
    settings = Settings(
        arguments.backend,
        arguments.quick,
        min(arguments.patience, 5) if arguments.quick else arguments.patience,
        arguments.method,
        arguments.threads,
        tuple(arguments.case),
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
            for page in ("performance.md", "searches.md", "guarantee.md"):
                render.update_page(DOCS / page, name, rows)
            render.figure(name, rows, DOCS / f"{name}.png")
        return rows

    settings.warm()
    for name in arguments.sections or (GPU_SECTIONS if settings.backend == "cuda" else SECTIONS):
        section(name)


if __name__ == "__main__":
    main()
