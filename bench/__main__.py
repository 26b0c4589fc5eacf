"""Runs the benchmarks, and writes their tables, JSON and figures."""

import argparse
import json
import time
from contextlib import suppress
from pathlib import Path

from momenti_gpu.backends.protocol import BackendUnavailable
from momenti_gpu.cli.doctor import gpu_facts, machine_facts

from . import experiments, guarantee, patterns, render, speed, stages, surroundings
from .measure import Settings

SECTIONS = {
    section.__name__: section
    for section in (
        speed.cases, speed.engines, speed.options, speed.peers, speed.profiles, stages.stages,
        experiments.growth, experiments.memory,
        experiments.noise_dims, experiments.plans, experiments.hostile, experiments.dimensions, guarantee.guarantee,
        surroundings.reading, surroundings.long_series, surroundings.cluster, patterns.pattern_scores,
        patterns.false_alarms, patterns.pattern_speed,
    )
}  # fmt: skip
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
    settings.warm()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.sections or SECTIONS:
        started, rows = time.monotonic(), SECTIONS[name](settings)
        print(
            f"## {name} ({time.monotonic() - started:.0f} s)\n{SECTIONS[name].__doc__}\n\n{render.markdown(rows)}",
            flush=True,
        )
        record = {
            "machine": about,
            "settings": vars(settings),
            "date": time.strftime("%Y-%m-%d"),
            "rows": rows,
        }
        (arguments.out / f"{name}.json").write_text(json.dumps(record, indent=1))
        render.figure(name, rows, arguments.out / f"{name}.png")
        if arguments.publish:
            for page in ("performance.md", "patterns.md"):
                render.update_page(DOCS / page, name, rows)
            render.figure(name, rows, DOCS / f"{name}.png")


if __name__ == "__main__":
    main()
