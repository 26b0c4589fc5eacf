"""For k > 1, a list may count only the rounds that would have brought a better pair.

The rounds are simulated on tables of pairs, in which one pair is a ghost: it never collides. An auditor counts, from
the units alone, the rounds that would have brought it. The list's miss probability may not claim more than that.
"""

import numpy as np
import pytest

from momenti_gpu.backends.units import Plan, lowest, make_pairs
from momenti_gpu.problem.resources import StopSignal
from momenti_gpu.tasks.pairs import motif_list, sizes
from momenti_gpu.tasks.pairs.ledger import Pruning
from momenti_gpu.tasks.pairs.motif_list import MotifList, make_thresholds
from tests.making import opened, walk

PLAN, CHANCE, ROUNDS = Plan(8, 4.0, 2, 1), 0.3, 12
GO = StopSignal()
# (distance, a, b, the rounds in which it collides)
ALWAYS = range(ROUNDS)
CROWD = [(1.2 + step / 1000, 600 + step, 800, range(3, 9)) for step in range(8)]
TABLES = {
    # Rounds hide the ghost under the first motif. Then a better pair knocks that out, and the ghost would be second.
    "a masked motif leaves": (
        (1.5, 205, 400),
        [(1.0, 100, 200, ALWAYS), (1.6, 500, 700, ALWAYS), (0.9, 95, 300, [ROUNDS - 1])],
    ),
    # Rounds fill up with pairs below the ghost. They overlap each other, so the ghost would still make the list.
    "rounds overflow": ((1.5, 300, 400), [(1.1, 603, 803, ALWAYS), (1.6, 100, 200, ALWAYS), *CROWD]),
    "all goes well": ((1.5, 300, 400), [(1.0, 100, 200, ALWAYS), (1.6, 500, 700, ALWAYS)]),
}


def audit(table):
    """The claimed chance of having missed the ghost, and the least that the rounds can support."""
    (ghost, others), brought = TABLES[table], 0
    job, backend = opened(
        "numpy", walk(900, 2), 10, k=2 + (table == "all goes well"), delta=0.5 if "mask" in table else 1e-9
    )
    motifs = MotifList(job, backend.summary, 2, [(range(891), range(6, 891))])
    first = make_pairs(*np.array([pair[:3] for pair in others[:2]] + [(1.7, 20, 50)]).T)
    motifs.adopt(motifs.top.plus(first, GO))
    motifs.update()
    for number in range(ROUNDS):
        request = motifs.round_request()
        thresholds = make_thresholds([motifs], [request])
        collided = make_pairs(*np.array([ghost] + [pair[:3] for pair in others if number in pair[3]]).T)
        passing = lowest(collided[collided["distance"] < thresholds.limits(collided["a"], collided["b"])[0]])
        is_ghost = passing["distance"] == ghost[0]
        # A round that was not declared evidence beforehand may not be chosen as evidence by its outcome.
        brought += request.is_evidence and is_ghost[: request.capacity].any()
        found = passing[~is_ghost][: request.capacity]
        motifs.absorb(request, PLAN, found, motifs.top.plus(found, GO))
        motifs.update()
    assert motifs.status.motifs[1].distance > ghost[0]
    return motifs.miss_probabilities()[1], min(1.0, 2 * (1 - CHANCE) ** brought)


@pytest.fixture(autouse=True)
def simulated(monkeypatch):
    monkeypatch.setattr(motif_list, "round_success", lambda *_: CHANCE)
    monkeypatch.setattr(sizes, "capacity", lambda job, large: 4 if large else 2)
    monkeypatch.setattr(motif_list, "SPARE_RANKS", 9)


@pytest.mark.parametrize("table", TABLES)
def test_no_more_is_claimed_than_the_rounds_support(table):
    claimed, supported = audit(table)
    assert claimed >= supported * (1 - 1e-9)
    assert table != "all goes well" or (claimed == pytest.approx(supported) and claimed < 0.1)


def without_the_mask(request, found):
    return request._replace(pruning=Pruning(request.pruning.threshold)), found


def without_lost_from(request, found):
    return request._replace(capacity=len(found) + 1), found


def always_as_evidence(request, found):
    return request._replace(is_evidence=True), found


@pytest.mark.parametrize(
    ("fault", "table"),
    [
        (without_the_mask, "a masked motif leaves"),
        (without_lost_from, "rounds overflow"),
        (always_as_evidence, "all goes well"),
    ],
)
def test_the_audit_fails_when_a_round_is_recorded(monkeypatch, fault, table):
    absorb = MotifList.absorb

    def faulty(motifs, request, source, found, top):
        request, found = fault(request, found)
        absorb(motifs, request, source, found, top)

    monkeypatch.setattr(MotifList, "absorb", faulty)
    claimed, supported = audit(table)
    assert claimed < 0.9 * supported
