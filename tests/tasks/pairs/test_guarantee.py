"""The stopping rule: its formulas, its ledger, and the share of wrong answers."""

import itertools
import math
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom, binomtest

from bench.decoys import decoyed, decoyed_ranks
from momenti_gpu import Tuning, find_motifs
from momenti_gpu.backends.units import Plan, Round, lowest, make_pairs, quorum_share
from momenti_gpu.problem.resources import StopSignal
from momenti_gpu.tasks.pairs import guarantee, motif_list
from momenti_gpu.tasks.pairs.guarantee import agreement, byte_match, lattice_match, round_success
from momenti_gpu.tasks.pairs.ledger import FIRST_SHARE, Ledger, Pruning
from momenti_gpu.tasks.pairs.motif_list import MotifList
from momenti_gpu.tasks.pairs.topk import Pair, TopK, greedy
from tests.making import flat_thresholds, opened, walk

PLAN = Plan(8, 4.0, 2, 1)
GO = StopSignal()


def pairs(*items):
    return make_pairs(*np.array(items, float).T)


def test_check_values():
    assert byte_match(0.0) == pytest.approx(1) and byte_match(1 / 4) == pytest.approx(0.80053, abs=1e-5)
    for distance, n_dims, tensoring, by_majorant, by_splits in (
        (2, 2, 1, 0.01906, 0.01906),
        (2, 2, 2, 0.06607, 0.06607),
        (6, 6, 1, 0.1773, 0.2501),
        (6, 6, 2, 0.3233, 0.7589),
    ):
        plan = PLAN._replace(tensoring=tensoring)
        assert by_splits * 0.998 <= round_success(plan, n_dims, float(distance)) <= by_splits * 1.0003
        found, expected = guarantee._quorum_chance(plan, n_dims, distance / n_dims / plan.width, 0), by_majorant
        assert expected * 0.998 <= found <= expected * 1.0003


def test_a_quorum_above_d_or_no_threshold_is_no_evidence():
    assert round_success(PLAN, 1, 1.0) == round_success(PLAN, 2, math.inf) == 0
    assert round_success(PLAN, 2, 2.0, 0.01) < round_success(PLAN, 2, 2.0)


@given(
    st.integers(1, 8),
    st.integers(1, 4),
    st.sampled_from([2, 8, 16]),
    st.integers(1, 4),
    st.floats(0.02, 1.5),
    st.booleans(),
)
def test_no_split_of_the_distance_is_found_less_often_than_the_bound(
    n_dims, quorum, key_bytes, tensoring, mean, lattice
):
    random = np.random.default_rng(0)
    splits = np.vstack([np.eye(n_dims)[:1], *(random.dirichlet([evenness] * n_dims, 100) for evenness in (0.1, 1, 30))])
    share = quorum_share(quorum, n_dims)
    for outliers in range(1, n_dims):  # each just too far to count, and the rest even
        if (rest := 1 - outliers * (far := 1.001 * share / quorum)) > 0:
            splits = np.vstack([splits, [far] * outliers + [rest / (n_dims - outliers)] * (n_dims - outliers)])
    splits = np.vstack([splits, np.tri(n_dims) / np.arange(1, n_dims + 1)[:, None]])  # some at 0, and the rest even
    agrees = agreement((lattice_match if lattice else byte_match)(splits * mean * n_dims), key_bytes, tensoring)
    found = np.zeros(len(splits))
    for agreed in map(np.array, itertools.product([False, True], repeat=n_dims)):
        if agreed.sum() >= quorum:
            fits = np.sort(splits[:, agreed])[:, :quorum].sum(axis=1) <= share * (1 + 1e-12)
            found += fits * np.where(agreed, agrees, 1 - agrees).prod(axis=1)
    plan = Plan(key_bytes, 1.0, quorum, tensoring, lattice)
    assert round_success(plan, n_dims, mean * n_dims) <= found.min() * (1 + 1e-9)


@pytest.mark.parametrize(("n_dims", "quorum", "tensoring"), [(3, 2, 1), (4, 1, 1), (6, 2, 2), (12, 3, 1)])
def test_the_bound_is_near_the_chance_at_an_even_split(n_dims, quorum, tensoring):
    even = binom.sf(quorum - 1, n_dims, agreement(byte_match(0.2), 8, tensoring))
    assert 0.85 * even < round_success(Plan(8, 1.0, quorum, tensoring), n_dims, 0.2 * n_dims) <= even


@pytest.mark.parametrize(
    ("normalize", "key_bytes", "tensoring"), [(True, 2, 1), (True, 6, 3), (False, 4, 1), (True, 8, 1), (False, 16, 2)]
)
def test_keys_agree_as_often_as_the_formula_says(normalize, key_bytes, tensoring):
    job, backend = opened("cpu", walk(400, 40), 30, normalize=normalize)
    a, b, width, rounds = np.zeros(4, int), np.array([1, 3, 9, 200]), 12.0, 150
    lattice = key_bytes % 8 == 0
    thresholds, agreed = flat_thresholds([2], [1.0], 1), 0
    with closing(backend):
        for seed in range(rounds):
            keys = backend.half_keys(
                Round(Plan(key_bytes, width, 1, tensoring, lattice), tuple(range(job.dims)), (seed, 0), thresholds)
            )
            agreed += (keys[a] == keys[b]).any(axis=2).all(axis=2).sum(axis=1)
        chance = agreement(
            (lattice_match if lattice else byte_match)(backend.distances(a, b) / width), key_bytes, tensoring
        )
    spread = np.sqrt(rounds * (chance * (1 - chance)).sum(axis=1))
    assert (np.abs(agreed - rounds * chance.sum(axis=1)) < 4 * spread + 1).all()


def test_one_better_pair_can_raise_the_kth_distance():
    top = TopK(k=2, window=10, tie=1e-9, room=100).plus(pairs((2.0, 0, 100), (2.1, 12, 200), (5.0, 300, 400)), GO)
    assert top.last_distance == 2.1
    assert top.plus(pairs((1.0, 6, 500)), GO).motifs == (Pair(1.0, 6, 500), Pair(5.0, 300, 400))


@given(
    st.lists(st.tuples(st.integers(1, 6), st.integers(0, 150), st.integers(1, 90)), min_size=1, max_size=80),
    st.integers(1, 5),
)
def test_the_top_k_is_greedy_in_whatever_order_it_is_fed(items, k):
    unique = {(a, a + gap): float(distance) for distance, a, gap in items}
    expected = []
    for distance, a, b in sorted((distance, *pair) for pair, distance in unique.items()):
        if len(expected) < k and all(abs(s - t) >= 10 for s in (a, b) for pair in expected for t in pair[1:]):
            expected.append(Pair(distance, a, b))
    top = TopK(k, 10, 1e-9, 100)
    for (a, b), distance in unique.items():
        top = top.plus(pairs((distance, a, b)), GO)
        assert top.forgotten_from == math.inf
    assert list(top.motifs) == expected


def test_a_near_tie_goes_to_the_lower_starts():
    assert greedy(lowest(pairs((1.0, 50, 90), (1 + 1e-12, 7, 30))), 1, 10, 1e-9, GO) == [Pair(1 + 1e-12, 7, 30)]


def weigh(ledger, distance, held=None):
    return ledger.weigher(held or {}, 1e-9, lambda plan, distance: 0.5)(distance)


def test_a_round_is_evidence_only_up_to_its_threshold():
    ledger = Ledger()
    for threshold in (3.0, 3.0, 2.0):
        ledger.record_round(PLAN, Pruning(threshold), math.inf)
    assert [weigh(ledger, distance).miss for distance in (2.0, 2.5, 3.5)] == [0.125, 0.25, 1]


def test_a_masked_round_is_evidence_for_later_ranks_only_while_its_motif_stands():
    ledger = Ledger()
    ledger.record_round(PLAN, Pruning(3.0, (Pair(1.0, 0, 50),)), math.inf)
    assert weigh(ledger, 2.0, {0: 1.0, 50: 1.0}).miss == 0.5
    assert weigh(ledger, 2.0, {0: 0.9, 70: 0.9}).miss == 1
    assert weigh(ledger, 0.9, {0: 0.9, 70: 0.9}).miss == 0.5


def test_forgetting_candidates_caps_the_evidence_and_costs_a_share_of_delta():
    ledger = Ledger()
    ledger.record_round(PLAN, Pruning(3.0), math.inf)
    ledger.record_round(PLAN, Pruning(3.0), 2.0)
    ledger.record_round(PLAN, Pruning(3.0), math.inf)
    assert weigh(ledger, 2.0) == (0.125, FIRST_SHARE)
    assert weigh(ledger, 2.5) == (0.5, pytest.approx((1 - FIRST_SHARE) / 2))


def test_a_risen_kth_distance_sends_the_sweep_over_its_tiles_again():
    job, backend = opened("numpy", walk(600, 2), 10, k=2)
    tiles = [(range(300), range(6, 300)), (range(300, 591), range(6, 291))]
    motifs = MotifList(job, backend.summary, 2, tiles)
    motifs.adopt(motifs.top.plus(pairs((2.0, 0, 100), (2.1, 12, 200)), GO))
    motifs.update()
    for index, found in enumerate([pairs((2.0, 0, 100)), pairs((1.0, 6, 500))]):
        motifs.absorb(motifs.tile_request(motifs.tiles[index]), [index], found, motifs.top.plus(found, GO))
        motifs.update()
    motifs.settle()
    assert (motifs.status.confirmed, motifs.status.finished, motifs.tiles_to_sweep()) == (
        1,
        False,
        [0, 1],
    )
    crowd = pairs(*((1.5 + step / 100, 300 + step % 5, 400 + step // 5) for step in range(25)))
    motifs.adopt(replace(motifs.top, room=16, k=3).plus(crowd, GO))
    assert all(record.lost_from < 1.7 for record in motifs.ledger.tiles.values())


TUNINGS = pytest.mark.parametrize(
    "tuning",
    [Tuning(key_bytes=4, width=4.0, quorum=2, tensoring=1), Tuning(key_bytes=16, quorum=2, tensoring=1)],
    ids=["bytes", "lattice"],
)


def wrong_share(delta, seeds, tuning):
    values, window, truth = decoyed(split="uneven")
    results = [
        find_motifs(values, window, method="lsh", backend="cpu", delta=delta, seed=seed, tuning=tuning)
        for seed in range(seeds)
    ]
    assert all(result.stats.method == "lsh" for result in results)
    return binomtest(sum(result.motifs[0].starts != truth for result in results), seeds, delta, alternative="greater")


@TUNINGS
def test_the_share_of_wrong_answers_is_within_delta(tuning):
    assert wrong_share(0.2, 200, tuning).pvalue > 0.01


@TUNINGS
def test_that_measurement_fails_when_the_rule_stops_early(monkeypatch, tuning):
    monkeypatch.setattr(motif_list, "round_success", lambda *given: 1 - (1 - round_success(*given)) ** 4)
    assert wrong_share(0.2, 200, tuning).pvalue < 0.01


@pytest.mark.parametrize("early", [False, True], ids=["as it is", "stopping early"])
def test_the_share_of_wrong_lists_with_a_decoy_at_every_rank(monkeypatch, early):
    values, window, truth = decoyed_ranks(3)
    if early:
        monkeypatch.setattr(motif_list, "round_success", lambda *given: 1 - (1 - round_success(*given)) ** 4)
    tuning, wrong = Tuning(key_bytes=4, width=4.0, quorum=2, tensoring=1), 0
    for seed in range(150):
        result = find_motifs(values, window, k=3, method="lsh", backend="cpu", delta=0.2, seed=seed, tuning=tuning)
        wrong += [motif.starts for motif in result.motifs] != truth
        assert result.stats.method == "lsh"
    assert (binomtest(wrong, 150, 0.2, alternative="greater").pvalue < 0.01) == early
