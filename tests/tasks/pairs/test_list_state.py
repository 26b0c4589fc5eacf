"""A list that comes back from a checkpoint has the evidence that it had, and no more."""

import json
import math

import numpy as np
import pytest

from momenti_gpu.backends.units import Plan, make_pairs
from momenti_gpu.problem.resources import StopSignal
from momenti_gpu.tasks.pairs.ledger import Pruning, TileRecord
from momenti_gpu.tasks.pairs.motif_list import MotifList
from momenti_gpu.tasks.pairs.state import list_state, restore_list
from momenti_gpu.tasks.pairs.topk import Pair
from tests.making import opened, walk

MOTIFS = (Pair(0.9, 95, 300), Pair(1.6, 500, 700))
KNOCKED_OUT = Pair(1.0, 100, 200)  # It overlaps the first motif, so its mask has hidden pairs that now matter.
GAPS = {
    "none": (Pruning(2.0), math.inf),
    "a mask of a motif that has left": (Pruning(2.0, (KNOCKED_OUT,)), math.inf),
    "pairs that found no room": (Pruning(2.0), 1.2),
    "a low threshold": (Pruning(1.2), math.inf),
}


def new_list():
    job, backend = opened("numpy", walk(900, 2), 10, k=2)
    return MotifList(job, backend.summary, 2, [(range(891), range(6, 891))])


def stored_and_restored(record):
    before, after = new_list(), new_list()
    before.adopt(before.top.plus(make_pairs(*np.array([*MOTIFS, KNOCKED_OUT]).T), StopSignal()))
    record(before.ledger)
    restore_list(after, json.loads(json.dumps(list_state(before), allow_nan=False)), StopSignal())
    assert after.ledger == before.ledger and after.status.motifs == MOTIFS
    return after


@pytest.mark.parametrize("gap", GAPS)
def test_a_tile_with_a_gap_in_its_evidence_is_swept_again(gap):
    restored = stored_and_restored(lambda ledger: ledger.tiles.update({0: TileRecord(*GAPS[gap])}))
    assert (restored.status.confirmed, restored.tiles_to_sweep()) == ((2, []) if gap == "none" else (1, [0]))


@pytest.mark.parametrize("gap", GAPS)
def test_rounds_with_a_gap_in_their_evidence_confirm_nothing_beyond_it(gap):
    def record(ledger):
        for _ in range(40):
            ledger.record_round(Plan(4, 9.0, 2, 1), *GAPS[gap])

    assert stored_and_restored(record).status.confirmed == (2 if gap == "none" else 1)
