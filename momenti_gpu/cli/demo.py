"""momenti demo"""

from typing import TYPE_CHECKING, Annotated

from momenti_gpu.problem.options import Running

from . import flags
from .flags import flag
from .output import show, show_table, warn
from .running import check_outputs, finish

if TYPE_CHECKING:
    from momenti_gpu.problem.series import Series

SENSORS = ("feed flow", "pressure", "temperature", "level", "valve", "vibration")
WINDOW = 240
SPANNED = 3
COPIES = 8


def plant(rows: int, seed: int) -> "tuple[Series, list[int], list[int]]":
    """Generates drifting, noisy sensors, one row a minute. Returns them, where an upset is hidden, and in which."""
    import numpy as np

    from momenti_gpu.problem.series import Series

    random = np.random.default_rng(seed)
    frequencies = np.fft.rfftfreq(rows)[:, None]
    response = 1 / (frequencies + random.uniform(0.0005, 0.004, len(SENSORS)))
    values = np.fft.irfft(np.fft.rfft(random.standard_normal((rows, len(SENSORS))), axis=0) * response, rows, axis=0)
    values /= values.std(axis=0)
    values += np.sin(np.arange(rows)[:, None] * 2 * np.pi / 1440) * random.uniform(0, 0.6, len(SENSORS))
    dims = sorted(random.choice(len(SENSORS), SPANNED, replace=False).tolist())
    share = rows // COPIES
    starts = (share * np.arange(COPIES) + random.integers(0, share - WINDOW, COPIES)).tolist()
    phase = np.linspace(0, 1, WINDOW)
    for dim in dims:
        upset = (
            2
            * np.sin(2 * np.pi * random.uniform(2, 5) * phase ** random.uniform(0.6, 1.6))
            * np.exp(-random.uniform(0, 2) * phase)
        )
        for start in starts:
            noise = 0.06 * random.standard_normal(WINDOW)
            values[start : start + WINDOW, dim] = values[start, dim] + random.uniform(0.8, 1.2) * upset + noise
    times = np.datetime64("2026-01-01T00:00", "us") + np.arange(rows) * np.timedelta64(1, "m")
    return Series(values, SENSORS, times, source="a generated plant"), starts, dims


def demo(
    rows: Annotated[int, flag(help="How many rows to generate. Default: 30000.")] = 30_000,
    seed: Annotated[int, flag(help="Another seed hides another pattern.")] = 0,
    backend: flags.Backend = Running.backend,
    outputs: flags.Outputs = None,
    force: flags.Force = False,
) -> None:
    """Hide a pattern in some sensors of a generated plant, and find it with no parameters."""
    from momenti_gpu.api.motifs import find_motifs
    from momenti_gpu.api.patterns import find_patterns
    from momenti_gpu.problem.checks import whole_number

    check_outputs(outputs or [], force)
    series, starts, dims = plant(whole_number(rows, "--rows", 10 * WINDOW, 10**8), whole_number(seed, "--seed", 0))
    found = find_patterns(series, k=3, backend=backend)
    warn(found.warnings)
    print(found, end="\n\n", flush=True)
    best = found.patterns[0]
    show_table(
        {
            "": ["hidden", "found"],
            "length": [str(WINDOW), str(best.window)],
            "dimensions": [", ".join(SENSORS[dim] for dim in each) for each in (dims, best.dims)],
            "starts": [", ".join(map(str, each)) for each in (starts, sorted(item.start for item in best.occurrences))],
        }
    )
    show()
    show("The exact search then gives the closest pair of that length:")
    print(find_motifs(series, best.window, n_dims=len(best.dims), backend=backend), flush=True)
    finish(found, series, outputs or [], force)
