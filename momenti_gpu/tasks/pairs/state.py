"""One list as a checkpoint holds it. docs/formats.md describes the fields."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from momenti_gpu.backends.units import PAIR, Plan, make_pairs
from momenti_gpu.problem.resources import StopSignal

from .ledger import Ledger, Pruning, RoundRecord, TileRecord
from .motif_list import MotifList
from .topk import Pair


def _or_null(distance: float) -> float | None:
    """JSON has no infinity."""
    return None if distance == math.inf else distance


def _or_inf(distance: float | None) -> float:
    """Undoes `_or_null`."""
    return math.inf if distance is None else float(distance)


def list_state(motif_list: MotifList) -> dict[str, Any]:
    """Returns its candidates and its ledger, as JSON."""
    numbers: dict[Pruning, int] = {}  # Many records share one pruning.

    def number(pruning: Pruning) -> int:
        return numbers.setdefault(pruning, len(numbers))

    ledger, pairs = motif_list.ledger, motif_list.top.pairs
    return {
        "rounds": [[plan, number(pruning), _or_null(lost), repeats] for plan, pruning, lost, repeats in ledger.rounds],
        "tiles": [
            [
                motif_list.tiles[index][0].start,
                motif_list.tiles[index][1].start,
                number(pruning),
                _or_null(lost),
            ]
            for index, (pruning, lost) in ledger.tiles.items()
        ],
        "prunings": [[_or_null(threshold), masked] for threshold, masked in numbers],
        "candidates": [pairs[field].tolist() for field in ("distance", "a", "b")],
        "settled": motif_list.top.settled,
        "calm": motif_list.last_round_fit,
        "crowded": motif_list.has_overflowed,
    }


def restore_list(motif_list: MotifList, state: dict[str, Any], signal: StopSignal) -> None:
    """Undoes `list_state`."""
    prunings = [
        Pruning(_or_inf(threshold), tuple(Pair(*pair) for pair in masked)) for threshold, masked in state["prunings"]
    ]
    index_of = {(rows.start, diagonals.start): index for index, (rows, diagonals) in enumerate(motif_list.tiles)}
    motif_list.ledger = Ledger(
        [
            RoundRecord(plan and Plan(*plan), prunings[number], _or_inf(lost), repeats)
            for plan, number, lost, repeats in state["rounds"]
        ],
        {
            index_of[row, diagonal]: TileRecord(prunings[number], _or_inf(lost))
            for row, diagonal, number, lost in state["tiles"]
        },
    )
    pairs = make_pairs(*map(np.array, state["candidates"]))
    settled = tuple(Pair(*pair) for pair in state.get("settled", ()))  # Version 1 has none.
    every = np.concatenate([pairs, np.array(list(settled), PAIR)])
    if ((every["a"] < 0) | (every["b"] <= every["a"]) | (every["b"] >= motif_list.job.windows)).any():
        raise ValueError("a candidate lies outside the series")
    motif_list.adopt(replace(motif_list.top, settled=settled, ranked=settled).plus(pairs, signal))
    motif_list.last_round_fit, motif_list.has_overflowed = bool(state["calm"]), bool(state["crowded"])
    reached = max((pruning.threshold for pruning, _ in motif_list.ledger.tiles.values()), default=math.inf)
    if motif_list.job.k == 1 and reached < motif_list.top.last_distance:  # Only a hopeful pass stops short of it.
        motif_list.ceiling = reached
    motif_list.settle()
