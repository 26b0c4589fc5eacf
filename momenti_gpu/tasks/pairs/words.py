"""A result in plain words, the same on a terminal, in a notebook and on the page."""

from decimal import ROUND_CEILING, Context
from typing import Any

from momenti_gpu.report.stats import Stats
from momenti_gpu.report.words import dim_labels, figure_text, place_text, plural, rows_text

from .motif import Motif


def place(searched: dict[str, Any], motif: Motif, side: int) -> str:
    """Says where one of its two windows starts."""
    return place_text(searched, motif.recordings[side], motif.starts[side], motif.times and motif.times[side])


def _percent_sure(miss: float) -> str:
    """Rounds down, so that it never claims more than is known."""
    rounded = Context(prec=2, rounding=ROUND_CEILING).create_decimal(f"{max(miss, 1e-6):.12g}")
    return f"{(100 - 100 * rounded).normalize():f}%"


def sureness(motif: Motif) -> str:
    """Says how sure it is that no closer pair was missed."""
    if motif.miss_probability == 0:
        return "proved"
    if motif.confirmed:
        return f"{_percent_sure(motif.miss_probability)} sure"
    return "unconfirmed" + (f", {_percent_sure(motif.miss_probability)} sure" if motif.miss_probability < 0.99 else "")


def verdict(motifs: list[Motif], complete: bool) -> str:
    """Says the same for the whole answer."""
    if not complete:
        return "The search was stopped early, so a closer pair than the unconfirmed ones may exist."
    miss = max((motif.miss_probability for motif in motifs), default=0.0)
    if miss == 0:
        return "It is proved that no closer pair exists." if motifs else "There is no motif."
    subject = "Each list" if len({motif.n_dims for motif in motifs}) > 1 else "The answer"
    return f"{subject} is exact with a probability of at least {_percent_sure(miss)}."


def what_was_searched(searched: dict[str, Any], arguments: dict[str, Any]) -> str:
    """Returns the series and the question, in a sentence."""
    low, high = arguments["n_dims"]
    return (
        f"{rows_text(searched)}, windows of {arguments['window']:,}, "
        f"matching in {low if low == high else f'{low} to {high}'} of {plural(searched['dims'], 'dimension')}."
    )


def how_it_ran(stats: Stats) -> str:
    """Returns the time, the engine and the backend."""
    engine = f"{plural(stats.rounds, 'round')} of hashing" if stats.method == "lsh" else "the exact sweep"
    return f"It took {stats.seconds:.2f} s, by {engine} on the {stats.backend} backend."


def supported_dims(suggested_n_dims: int | None) -> str:
    """Returns the suggested d, after a range of them."""
    if suggested_n_dims is None:
        return "No number of dimensions stands out: each further one costs only a little more than the last."
    return f"The data supports d = {suggested_n_dims}: one more dimension would match far worse."


def by_chance(motifs: list[Motif]) -> str | None:
    """Says so where motifs mean no more than the closest pairs of noise do."""
    count = sum(motif.significant is False for motif in motifs)
    if not count:
        return None
    which = f"{count:,} of the {len(motifs):,} motifs {'is' if count == 1 else 'are'} no"
    subject = which if count < len(motifs) else "No motif is"
    return f"{subject} closer than chance would give: noise like this series often has such pairs."


def table(motifs: list[Motif], searched: dict[str, Any], arguments: dict[str, Any]) -> dict[str, list[str]]:
    """Returns the cells under each heading. Columns with nothing to say are left out."""
    low, high = arguments["n_dims"]
    layout = ".4f" if arguments["normalize"] else ".6g"
    columns = {
        "d": [str(motif.n_dims) if low < high else "" for motif in motifs],
        "rank": [str(motif.rank) for motif in motifs],
        "first start": [place(searched, motif, 0) for motif in motifs],
        "second start": [place(searched, motif, 1) for motif in motifs],
        "dimensions": [", ".join(dim_labels(motif.dims, motif.dim_names)) for motif in motifs],
        "distance": [format(motif.distance, layout) for motif in motifs],
        "correlation": [figure_text(motif.correlation, ".4f") for motif in motifs],
        "typical": [figure_text(motif.typical_distance, ".3g") for motif in motifs],
        "contrast": [figure_text(motif.contrast, ".1f") for motif in motifs],
        "beyond chance?": [{True: "yes", False: "no", None: ""}[motif.significant] for motif in motifs],
        "closest?": [sureness(motif) for motif in motifs],
    }
    return {heading: cells for heading, cells in columns.items() if any(cells)}
