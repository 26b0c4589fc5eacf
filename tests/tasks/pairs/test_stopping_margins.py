"""The stopping rule must round against itself: a list may never claim more than its rounds support."""

import math

import numpy as np
import pytest

from momenti_gpu.backends.lattice import PROJECTION_ERROR
from momenti_gpu.backends.rounding import hash_error
from momenti_gpu.backends.units import Plan, make_pairs
from momenti_gpu.problem.resources import StopSignal
from momenti_gpu.tasks.pairs import guarantee
from momenti_gpu.tasks.pairs.ledger import Pruning
from momenti_gpu.tasks.pairs.motif_list import MANY_RANKS, MotifList
from tests.making import opened, walk


def after_one_round(plan, distance, k=1):
    """The claimed chance of a miss for a motif at this distance, and the error of a dot product in widths."""
    job, backend = opened("numpy", walk(300, 1), 10, k=k)
    motifs = MotifList(job, backend.summary, 1, [(range(291), range(6, 291))])
    motifs.adopt(motifs.top.plus(make_pairs(np.array([distance]), np.array([10]), np.array([200])), StopSignal()))
    motifs.ledger.record_round(plan, Pruning(math.inf), math.inf)
    motifs.update()
    return motifs.miss_probabilities()[0], hash_error(job, backend.summary, plan.width)


@pytest.mark.parametrize("width", [4.0, 1e-3], ids=["usual buckets", "buckets so narrow that they err more"])
def test_rounding_can_part_the_bytes_of_equal_windows(width):
    claimed, error = after_one_round(Plan(4, width, 1, 1), 1e-8)
    assert claimed == pytest.approx(1 - (1 - 2 * error) ** 4, rel=0.01) and error >= 1e-3


@pytest.mark.parametrize("key_bytes", [8, 16])
def test_rounding_can_part_the_lattice_points_of_equal_windows(key_bytes):
    claimed, error = after_one_round(Plan(key_bytes, 4.0, 1, 1, lattice=True), 1e-8)
    assert claimed == pytest.approx(1 - (1 - 4 * (error + PROJECTION_ERROR)) ** key_bytes, rel=0.01)


def test_a_long_list_rounds_its_distances_up_to_their_grid():
    for distance in np.geomspace(0.2, 3, 23).tolist():
        exact, on_grid = (after_one_round(Plan(4, 4.0, 1, 1), distance, k)[0] for k in (1, MANY_RANKS + 1))
        assert exact <= on_grid < 1.011 * exact


@pytest.mark.parametrize("total", np.geomspace(0.1, 3, 12).tolist())
def test_trying_the_splits_rounds_each_distance_up_to_its_cell(total):
    plan, first = Plan(4, 1.0, 1, 1), np.linspace(0, total, 20_001)
    agrees = guarantee.agreement(guarantee.byte_match(np.array([first, total - first])), 4, 1)
    least = (1 - (1 - agrees).prod(axis=0)).min()
    assert 0.95 * least < guarantee._worst_split(plan, 2, total, 0.0) <= least
