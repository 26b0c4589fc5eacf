"""Each stage of each fast backend against the numpy backend, and that against the definition."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bench.lattice import ROOTS
from momenti_gpu.backends.draws import draw
from momenti_gpu.backends.lattice import PROJECTION_ERROR, nearest_points
from momenti_gpu.backends.numpy.hashing import keys_of
from momenti_gpu.backends.units import UNUSABLE_KEY, Blocks, Match, Plan, Round, Thresholds, Tile
from momenti_gpu.problem.arrays import as_compared, to_host
from tests.making import blocks_for, flat_thresholds, opened, problems, walk
from tests.oracle import Oracle, compared

widths, counts = st.sampled_from([2.0, 9.0]), st.integers(1, 3)
plans = st.builds(Plan, st.sampled_from([2, 4, 10]), widths, counts, counts, st.just(False))
lattice_plans = st.builds(Plan, st.just(16), widths, counts, counts, st.just(True)) | st.builds(
    Plan, st.just(8), widths, counts, st.just(1), st.just(True)
)


def examples(backend):
    return settings(max_examples=60 if backend == "cpu" else 20)


def both(backend, problem):
    series, window, n_dims, options = problem
    job, reference = opened("numpy", series, window, n_dims=n_dims, **options)
    return job, opened(backend, series, window, n_dims=n_dims, **options)[1], reference


def a_round(job, summary, plan, seed, thresholds):
    width = plan.width * (1 if job.normalize else summary.most_std or 1)
    order = tuple(np.random.default_rng(seed).permutation(job.dims).tolist())
    return Round(plan._replace(width=width, quorum=min(plan.quorum, job.n_dims[0])), order, (seed, 0), thresholds)


def some_thresholds(job, reference, seed):
    """Lets a few dozen pairs through, and has a mask with a lower threshold."""
    random = np.random.default_rng(seed)
    a, b = random.integers(0, job.windows, (2, 200))
    totals = job.totals(reference.distances(a, b), job.n_dims)
    distances = np.quantile(np.nan_to_num(totals, posinf=1e300), 0.2, axis=0, method="lower") * 1.001 + 1e-6
    distances = np.where(distances > 1e299, np.inf, distances)[:, None] * [1, 0.5, 1]
    return Thresholds(
        job.n_dims,
        np.sort(random.integers(0, job.windows, 2)),
        distances,
        (int(random.choice([1, 40])),) * len(job.n_dims),
    )


def assert_same_pairs(ours, theirs):
    """Which of two tied pairs comes first depends on the last bit."""
    for mine, expected in zip(ours.found, theirs.found, strict=True):
        np.testing.assert_allclose(mine["distance"], expected["distance"], rtol=1e-9, atol=1e-9)
        if len(mine):
            clear = expected["distance"] < expected["distance"][-1] * (1 - 1e-8) - 1e-8
            assert set(expected[clear][["a", "b"]].tolist()) <= set(mine[["a", "b"]].tolist())


def test_window_statistics_and_distances(fast_backend, shrunk):
    shrunk(fast_backend)

    @examples(fast_backend)
    @given(problems())
    def check(problem):
        job, ours, reference = both(fast_backend, problem)
        with closing(ours):
            for name, value in vars(reference.summary).items():
                np.testing.assert_allclose(vars(ours.summary)[name], value, rtol=1e-9)
            assert ours.fingerprint() == reference.fingerprint()
            starts = reference.live_starts(np.arange(0, reference.summary.live, 7))
            np.testing.assert_array_equal(ours.live_starts(np.arange(0, reference.summary.live, 7)), starts)
            vectors = np.random.default_rng(0).standard_normal((2, job.window))
            if len(starts):
                scale = 1 if job.normalize else reference.summary.span
                np.testing.assert_allclose(
                    ours.sketch(starts, vectors), reference.sketch(starts, vectors), atol=1e-9 * scale
                )
                np.testing.assert_allclose(
                    ours.distances(starts, starts[::-1]),
                    reference.distances(starts, starts[::-1]),
                    1e-9,
                    1e-9,
                )

    check()


def clear_of_edges(projections, error, lattice):
    """For each half key."""
    if not lattice:
        return (np.abs(projections - projections.round()) > error).all(axis=2)
    points = projections.reshape(*projections.shape[:2], -1, 8)
    whole, has_halves = nearest_points(points)
    return ((points - whole - 0.5 * has_halves[..., None]) @ ROOTS.T).max(axis=-1).repeat(
        2 // points.shape[2], axis=2
    ) < 1 - 4 * (error + 2 * PROJECTION_ERROR)


@pytest.mark.parametrize("plans", [plans, lattice_plans], ids=["bytes", "lattice"])
def test_keys_are_those_of_the_definition_within_rounding(backend, plans):
    """A key may differ only where a product lies within the stated error of a bucket's edge."""
    from momenti_gpu.backends.rounding import hash_error

    @examples(backend)
    @given(problems(700 if backend == "cpu" else 320), plans, st.integers(0, 99))
    def check(problem, plan, seed):
        job, ours, reference = both(backend, problem)
        unit = a_round(job, reference.summary, plan, seed, flat_thresholds(job.n_dims, [1.0] * len(job.n_dims), 1))
        with closing(ours):
            keys = to_host(ours.half_keys(unit)).view(np.uint16).reshape(job.windows, job.dims, plan.tensoring, 2)
        error, values = hash_error(job, reference.summary, unit.plan.width), reference.windows.values
        for position, dim in enumerate(unit.order[:3]):
            usable = reference.windows.std[dim] > 0
            assert ((keys[:, position] == UNUSABLE_KEY) == ~usable[:, None, None]).all()
            windows = np.array(
                [compared(values[dim, s : s + job.window], normalize=job.normalize) for s in np.flatnonzero(usable)]
            )
            if len(windows):
                draws, centre = draw(job, unit, dim), 0 if job.normalize else reference.summary.centres[dim]
                projections = np.tensordot(windows - centre, draws.vectors, (1, 3)) / unit.plan.width + draws.offsets
                clear = clear_of_edges(projections, error, plan.lattice)
                assert (keys[usable, position] == keys_of(projections % 256, plan.lattice))[clear].all()

    check()


def test_collisions_and_verification_on_identical_keys(fast_backend, shrunk):
    shrunk(fast_backend)

    @examples(fast_backend)
    @given(problems(200), plans, st.integers(0, 99))
    def check(problem, plan, seed):
        job, ours, reference = both(fast_backend, problem)
        unit = a_round(job, reference.summary, plan, seed, some_thresholds(job, reference, seed))
        keys = reference.half_keys(unit)
        expected = reference.collide(unit, keys)
        if fast_backend == "cuda":
            from momenti_gpu.backends.cuda.device.gpu import upload

            keys = upload(keys.view(np.uint32)[..., 0], np.uint32)
        with closing(ours):
            outcome = ours.collide(unit, keys)
        assert outcome.distances == expected.distances
        assert outcome.collisions >= expected.collisions
        # Unnormalised, the float32 screen may let a few more pairs on to verification.
        for mine, theirs in zip(outcome.found, expected.found, strict=True):
            assert (
                len(mine) >= len(theirs)
                and (mine["distance"][: len(theirs)] <= theirs["distance"] * (1 + 1e-9) + 1e-9).all()
            )
        if job.normalize:
            assert_same_pairs(outcome, expected)

    check()


@pytest.mark.parametrize("plan", [Plan(2, 6.0, 1, 1), Plan(4, 9.0, 2, 3), Plan(2, 9.0, 3, 2)])
def test_candidates_are_the_pairs_with_a_quorum_each_once(plan):
    values = walk(260, 4)
    values[50, 2] = np.nan
    job, backend = opened("numpy", values, 20, n_dims=3)
    unit = Round(plan, (3, 0, 2, 1), (1, 1), flat_thresholds([3], [np.inf], 10**6))
    keys = backend.half_keys(unit)
    same = (keys[:, None] == keys[None]) & (keys[None] != UNUSABLE_KEY)
    quorate = (same.any(axis=3).all(axis=3).sum(axis=2) >= plan.quorum) & Oracle(values, 20).counts
    outcome = backend.collide(unit, keys)
    assert outcome.distances == quorate.sum() > 50
    assert sorted(outcome.found[0][["a", "b"]].tolist()) == [tuple(pair) for pair in np.argwhere(quorate).tolist()]
    assert job.pairs == Oracle(values, 20).counts.sum()


def test_a_tile_by_any_blocks_and_at_any_precision(fast_backend, shrunk):
    shrunk(fast_backend)

    @examples(fast_backend)
    @given(problems(400), st.integers(0, 99))
    def check(problem, seed):
        job, ours, reference = both(fast_backend, problem)
        random = np.random.default_rng(seed)
        top, low = random.integers(0, job.windows // 3 + 1, 2).tolist()
        rows, diagonals = range(top, min(top + 150, job.windows)), range(low + 1, min(low + 200, job.windows - top))
        if diagonals:
            tile = Tile(rows, diagonals, None, some_thresholds(job, reference, seed))
            blocks = blocks_for(job.window, random, min(tile.goal.highest[0], 1e3) * random.uniform(0.1, 2))
            with closing(ours):
                expected = reference.run(tile)
                for change in ({}, {"precise": True}, {"blocks": blocks}):
                    assert_same_pairs(ours.run(replace(tile, **change)), expected)

    check()


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("shape", [(5, 110, 1), (32, 16, 5), (70, 8, 20)])
def test_blocks_skip_most_of_a_smooth_series_and_lose_nothing(fast_backend, shape, normalize):
    kernel = np.hanning(301)
    values = np.column_stack([np.convolve(column, kernel, "valid") for column in walk(4300, 2).T])
    values[1700, 0] = np.nan
    job, backend = opened(fast_backend, values, 600, normalize=normalize)
    with closing(backend):
        rows, diagonals = range(1000), range(301, job.windows)
        [best] = opened("cpu", values, 600, normalize=normalize)[1].run(
            Tile(rows, diagonals, None, flat_thresholds([2], [np.inf], 1))
        ).found[0]["distance"]  # fmt: skip
        thresholds, blocks = flat_thresholds([2], [best * 1.002], 5000), Blocks(*shape, best / 2)
        plain, bounded = (backend.run(Tile(rows, diagonals, way, thresholds)) for way in (None, blocks))
        sample = np.arange(0, job.windows, 53)
        standing = [
            backend.try_blocks(blocks, flat_thresholds([2], [best * each], 1), sample, sample) for each in (1, 99)
        ]
    assert_same_pairs(bounded, plain)
    assert len(plain.found[0]) > 1 and bounded.distances < 0.1 * plain.distances
    assert standing[0] < 0.1 and standing[1] > 0.4


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", ["alternating", "offset", "spikes", "gaps", "tiny"])
def test_blocks_lose_no_pair_where_means_say_little(fast_backend, kind, dtype, normalize):
    random, rows = np.random.default_rng(3), np.arange(900)[:, None]
    values = walk(900, 2)
    values = {
        "alternating": (-1.0) ** rows * (1 + rows // 2 * 2 % 14) + 1e-3 * values,
        "offset": np.where(rows < 450, 1, -1) * 0.02 / np.finfo(dtype).eps + values,
        "spikes": np.where(
            random.random(values.shape) < 0.02, 1e3 * random.random(values.shape), values * (rows > 400)
        ),
        "gaps": np.where(random.random(values.shape) < 0.008, np.nan, values),
        "tiny": 1e-29 * values,
    }[kind].astype(dtype)
    job, ours, reference = both(fast_backend, (values, 48, 2, {"normalize": normalize}))
    tile = Tile(range(job.windows), range(25, job.windows), None, flat_thresholds([2], [np.inf], 300))
    expected = reference.run(tile)
    thresholds = flat_thresholds([2], [expected.found[0]["distance"][-1] * (1 + 1e-6) + 1e-6], 300)
    with closing(ours):
        for *shape, batch in ((2, 20, 1, 0), (5, 8, 3, 0), (2, 20, 1, 256)):
            blocks = Blocks(*shape, expected.found[0]["distance"][-1] / 2, batch)
            assert_same_pairs(ours.run(Tile(tile.rows, tile.diagonals, blocks, thresholds)), expected)


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("stride", [4, 8, 12])
def test_blocks_lose_no_copy_that_lies_midway_between_two_kept_cores(fast_backend, stride, normalize):
    """A sine's cores move nearly straight, so a copy is as far as it can be from both: half of the line's length."""
    values = np.sin(2 * np.pi * (np.arange(1200) % 149) / 149)
    job, backend = opened(fast_backend, values, 200, normalize=normalize)
    blocks, thresholds = Blocks(10, 16, stride, 0.1 if normalize else 2.0), flat_thresholds([1], [1e-4], 5000)
    with closing(backend):
        [found] = backend.run(Tile(range(job.windows), range(101, job.windows), blocks, thresholds)).found
    copies = [(a, b) for a in range(job.windows) for b in range(a + 149, job.windows, 149)]
    assert sorted(found[["a", "b"]].tolist()) == copies


def test_terms_and_cores_made_for_each_tile_give_the_same_pairs():
    _, backend = opened("cpu", walk(3000, 2).cumsum(axis=0), 100)
    with closing(backend):
        thresholds = flat_thresholds([2], [3.0], 500)
        tiles = [Tile(range(700, 1500), range(300, 1900), way, thresholds) for way in (None, Blocks(8, 10, 3, 1.5))]
        whole = [backend.run(tile) for tile in tiles]
        backend._sweeper.spare_bytes = 0
        for tile, expected in zip(tiles, whole, strict=True):
            assert len(expected.found[0]) > 10
            assert_same_pairs(backend.run(tile), expected)


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize(("dtype", "offset"), [(np.float32, 0), (np.float32, 3e6), (np.float64, 1e13)])
@pytest.mark.parametrize(("window", "rows"), [(700, 2900), (6000, 12_950)])
def test_blocks_of_long_windows_lose_no_pair(window, rows, dtype, offset, normalize):
    """An offset leaves the means few digits. The closest pairs end in the last rows."""
    values = walk(rows, 2)
    values[-window - 200 :] = values[: window + 200] + 0.1 * np.random.default_rng(0).standard_normal((window + 200, 2))
    values[window + 300, 1] = np.nan
    job, backend = opened("cpu", (values + offset).astype(dtype), window, normalize=normalize)
    with closing(backend):
        tile = Tile(range(400), range(job.windows - 500, job.windows), None, flat_thresholds([2], [np.inf], 150))
        expected = backend.run(tile)
        limit = expected.found[0]["distance"][-1] * (1 + 1e-8)
        blocks = Blocks(window // 20, 16, 3, limit / 2)
        assert_same_pairs(backend.run(replace(tile, blocks=blocks, goal=flat_thresholds([2], [limit], 150))), expected)


@pytest.mark.parametrize("plan", [Plan(2, 9.0, 2, 1), Plan(2, 9.0, 3, 1), Plan(4, 9.0, 2, 2)])
@pytest.mark.parametrize("small", [False, True])
def test_comparing_keys_side_by_side_finds_every_candidate(plan, small, shrunk):
    if small:
        shrunk("cpu")
    values = walk(500, 11)
    values[100:180, 2:7], values[:, 9] = np.nan, values[:, 8]
    (job, ours), (_, reference) = (opened(name, values, 20, n_dims=3) for name in ("cpu", "numpy"))
    unit = Round(plan, tuple(range(job.dims)), (1, 1), flat_thresholds([3], [6.5], 10**5))
    expected = reference.collide(unit, keys := reference.half_keys(unit))
    with closing(ours):
        outcome = ours.collide(unit, keys)
    assert outcome.distances == expected.distances > 1000 and len(expected.found[0]) > 10
    assert_same_pairs(outcome, expected)


def test_one_huge_bucket_is_expanded_whole(fast_backend, shrunk):
    shrunk(fast_backend)
    job, backend = opened(fast_backend, walk(420, 2), 8)
    with closing(backend):
        outcome = backend.run(Round(Plan(2, 1e9, 2, 1), (0, 1), (0, 0), flat_thresholds([2], [1e-3], 1)))
    assert outcome.collisions == outcome.distances == job.pairs


def test_a_round_past_its_budget_is_abandoned(backend):
    _, opened_backend = opened(backend, walk(300, 2), 8)
    with closing(opened_backend):
        for budget in ({"max_collisions": 100}, {"max_candidates": 100}):
            outcome = opened_backend.run(
                Round(Plan(2, 1e9, 1, 1), (0, 1), (0, 0), flat_thresholds([2], [5.0], 1), **budget)
            )
            assert outcome.abandoned and not len(outcome.found[0])


@pytest.mark.parametrize("length", [9, 20, 33])
def test_a_match_has_its_own_length_and_weights(backend, length):
    values, query, weights = walk(120, 3), walk(length, 3, 1), np.array([2.0, 0.0, 0.5])
    values[60, 1] = values[100, 2] = np.nan
    unit = Match(as_compared(query.T, True)[None], weights[None], range(121 - length), 1, np.inf, 1e-9, 1)
    with closing(opened(backend, values, 20)[1]) as prepared:
        found = prepared.run(unit).sample[0]
    for start, distance in enumerate(found):
        windows = {dim: compared(values[start : start + length, dim]) for dim in (0, 2)}
        each = [
            np.inf if own is None else np.linalg.norm(own - compared(query[:, dim])) for dim, own in windows.items()
        ]
        assert distance == pytest.approx(weights[[0, 2]] @ each)


def test_a_batch_of_profiles(fast_backend, shrunk):
    shrunk(fast_backend)

    @examples(fast_backend)
    @given(problems(700), st.sampled_from([1, 4, 50]), st.integers(0, 99))
    def check(problem, block, seed):
        job, ours, reference = both(fast_backend, problem)
        random = np.random.default_rng(seed)
        length = int(random.choice([job.window, job.window, job.window + 9, max(2, job.window - 5)]).clip(0, job.rows))
        queries = as_compared(random.standard_normal((3, job.dims, length)).cumsum(axis=2), job.normalize)
        weights = np.vstack([np.ones(job.dims), random.choice([0, 0.5, 3], (2, job.dims))])
        starts = range(int(random.integers(job.rows - length + 1)), job.rows - length + 1)
        unit = Match(queries, weights, starts, block, np.inf, 1e-9, 3)
        distances = reference.run(unit).found[0]["distance"]
        unit = replace(unit, bound=np.median(distances) * 1.0001 + 1e-6 if len(distances) else np.inf)
        with closing(ours):
            outcome, expected = ours.run(unit), reference.run(unit)
        np.testing.assert_allclose(outcome.sample, expected.sample, 1e-9, 1e-9)
        for mine, theirs in zip(outcome.found, expected.found, strict=True):
            np.testing.assert_allclose(mine["distance"], theirs["distance"], 1e-9, 1e-9)
            assert ((mine["start"] - unit.starts[0]) // block == (theirs["start"] - unit.starts[0]) // block).all()

    check()


@pytest.mark.parametrize(("limit", "least", "most"), [(None, 0.4e9, 0.5e9), (900_000_000, 0.7e9, 0.9e9)])
def test_speed_alone_takes_at_most_half_of_the_free_memory_unasked(monkeypatch, limit, least, most):
    monkeypatch.setattr("momenti_gpu.backends.cpu.free_memory", lambda: 10**9)
    assert least < opened("cpu", walk(1000, 2), 20, memory_limit=limit)[1]._spare <= most
