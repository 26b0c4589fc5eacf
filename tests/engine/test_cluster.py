"""A real scheduler and worker processes, on loopback."""

import gzip
import itertools
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from functools import partial

import dask
import numpy as np
import pytest
from distributed import Client, Future, LocalCluster, Status
from distributed.comm import CommClosedError

from momenti_gpu import __version__, find_discords, find_motifs, find_occurrences, find_patterns, matrix_profile
from momenti_gpu.engine import cluster, roster, worker
from momenti_gpu.problem.allowed import EVERYWHERE
from momenti_gpu.tasks.pairs.search import Search
from momenti_gpu.tasks.pairs.sizes import needs_of
from tests.conftest import need
from tests.making import ROOT, answer, momenti, pair_job, planted

VALUES = planted(5000)


@pytest.fixture(scope="module")
def client():
    for method in ("lsh", "exact"):  # so that the workers find the kernels compiled
        find_motifs(VALUES[:300], 40, method=method)
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        # Dask otherwise gives up for good on a worker that is absent 15 seconds after one of its deaths.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **local) as made,
        Client(made, set_as_default=False) as own,
    ):
        yield own


def held(client):
    """For each worker, the identities of the prepared series that it holds."""
    return client.run(lambda: [id(each.backend) for each in worker._held.values() if each.backend])


def assert_nothing_is_left(client):
    deadline = time.monotonic() + 60
    while any(held(client).values()) or any(client.has_what().values()):
        assert time.monotonic() < deadline, (held(client), client.has_what())
        time.sleep(0.05)


def after_units(monkeypatch, actions):
    """Calls actions[n] once n units have been taken in."""
    absorb, taken = Search._absorb, itertools.count(1)

    def counting(search, planner):
        absorb(search, planner)
        actions.pop(next(taken), lambda: None)()

    monkeypatch.setattr(Search, "_absorb", counting)


@contextmanager
def frozen(client):
    """Gives a function that silences one worker, as a broken network would, until the block ends."""
    pid = min(client.run(os.getpid).values())
    try:
        yield partial(os.kill, pid, signal.SIGSTOP), partial(os.kill, pid, signal.SIGKILL)
    finally:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGCONT)
        deadline = time.monotonic() + 120
        while len(client.run(os.getpid, on_error="ignore")) < 2 and time.monotonic() < deadline:
            time.sleep(0.1)


@pytest.mark.parametrize("method", ["lsh", "exact"])
def test_the_answer_is_the_local_one_and_each_worker_prepares_once(client, monkeypatch, method):
    monkeypatch.setattr("momenti_gpu.tasks.pairs.planning.planner.JOINED_UNITS", 0)  # so that each tile is counted
    expected, seen = answer(find_motifs(VALUES, 40, k=3, method=method)), []
    after_units(monkeypatch, dict.fromkeys((5, 6), lambda: seen.append(held(client))))
    result = find_motifs(VALUES, 40, k=3, method=method, client=client)
    assert answer(result) == expected and result.stats.method == method and result.complete
    assert seen[0] == seen[1] and [len(each) for each in seen[0].values()] == [1, 1]
    assert_nothing_is_left(client)


@pytest.mark.parametrize(
    ("call", "error"),
    [("Future.result", CommClosedError), ("Client.submit", CommClosedError)],
)
def test_losing_the_scheduler_within_a_call_saves_the_checkpoint(client, monkeypatch, tmp_path, call, error):
    def lost(*_, **__):
        raise error("reset by peer")

    after_units(monkeypatch, {2: lambda: monkeypatch.setattr(f"distributed.{call}", lost)})
    with pytest.raises(ConnectionError, match="scheduler cannot be reached"):
        find_motifs(VALUES, 40, k=3, method="lsh", delta=1e-9, client=client, checkpoint=tmp_path / "c")
    assert json.loads(gzip.decompress((tmp_path / "c").read_bytes()))["state"]["experience"]["rounds"] == 2


def test_outcomes_that_take_longer_to_fetch_than_one_poll_arrive(client, monkeypatch):
    monkeypatch.setattr(cluster, "POLL_SECONDS", 1e-4)
    result = find_motifs(VALUES, 40, k=3, method="lsh", client=client, time_limit=60)
    assert result.complete and answer(result) == answer(find_motifs(VALUES, 40, k=3))
    assert client.submit(abs, -1).result() == 1


def test_a_stop_ends_the_wait_for_an_outcome_that_never_comes(client, monkeypatch):
    submit, submitted = client.submit, []

    def never_run(*call, **options):
        submitted.append(True)
        return submit(*call, resources={"absent": 1}, **options)

    monkeypatch.setattr(client, "submit", never_run)
    before = set(threading.enumerate())
    wait = cluster.wait_for
    waiting = set()

    def interrupted(*arguments):
        if submitted and not waiting:
            waiting.update(each for each in set(threading.enumerate()) - before if each.name == "momenti-cluster")
            signal.raise_signal(signal.SIGINT)
        return wait(*arguments)

    monkeypatch.setattr(cluster, "wait_for", interrupted)
    with pytest.raises(KeyboardInterrupt):
        find_motifs(VALUES, 40, client=client, time_limit=60)
    for thread in waiting:
        thread.join(60)
    assert waiting and not any(thread.is_alive() for thread in waiting)
    assert_nothing_is_left(client)


def test_the_profile_and_discords(client, monkeypatch):
    monkeypatch.setattr("momenti_gpu.tasks.discords.search.FREE_PROBES", 0)
    alone, shared = (matrix_profile(VALUES, 40, "all", client=each) for each in (None, client))
    assert np.allclose(shared.distances, alone.distances, 0, 1e-6) and shared.complete
    assert find_discords(VALUES, 40, 3, client=client).discords == find_discords(VALUES, 40, 3).discords
    assert_nothing_is_left(client)


def order_for(search):
    job = pair_job(VALUES, 40)[1]
    return worker.Order(search, __version__, "cpu", 1, None, EVERYWHERE, job, needs_of(job), None)


def test_a_unit_that_outlives_its_search_ends_at_once(client):
    client.run(worker.end_search, "ended")
    assert client.submit(partial(worker.serve, order_for("ended")), [VALUES]).result().outcome is None
    assert_nothing_is_left(client)


def test_a_worker_frees_the_series_of_a_caller_that_was_killed(client):
    assert client.submit(partial(worker.serve, order_for("orphan")), [VALUES]).result().outcome.name == "cpu"
    assert any(held(client).values())
    client.run(lambda: setattr(worker, "IDLE_SECONDS", 0))
    try:
        assert_nothing_is_left(client)
        assert answer(find_motifs(VALUES, 40, client=client)) == answer(find_motifs(VALUES, 40))  # it is sent again
    finally:
        client.run(lambda seconds: setattr(worker, "IDLE_SECONDS", seconds), worker.IDLE_SECONDS)


def test_no_message_holds_the_whole_series(client, monkeypatch):
    """One of 4 GiB could not be sent."""
    monkeypatch.setattr(cluster, "PARCEL_BYTES", 20_000)
    scatter, sizes, parts = client.scatter, [], np.split(VALUES, [50, 60, 3000])

    def measured(data, **options):
        sizes.append(sum(piece.nbytes for piece in data[0]))
        return scatter(data, **options)

    monkeypatch.setattr(client, "scatter", measured)
    assert answer(find_motifs(parts, 40, k=2, client=client)) == answer(find_motifs(parts, 40, k=2))
    assert sum(sizes) == VALUES.nbytes and max(sizes) <= 30_000


def test_occurrences(client, monkeypatch):
    monkeypatch.setattr("momenti_gpu.tasks.occurrences.task.PIECE_STARTS", 500)
    look = partial(find_occurrences, VALUES, VALUES[100:140, 1:3], dims=[1, 2])
    assert look(client=client) == look() and len(look()) > 1
    assert_nothing_is_left(client)


def test_patterns(client):
    look = partial(find_patterns, VALUES, (30, 100), k=2)
    assert look(client=client).patterns == look().patterns != []
    assert_nothing_is_left(client)


def test_a_worker_that_dies_while_the_series_is_sent(client, monkeypatch):
    monkeypatch.setattr(cluster, "PARCEL_BYTES", 100_000)
    scatter = client.scatter
    with frozen(client) as (freeze, kill):

        def dying(*arguments, **options):
            monkeypatch.setattr(client, "scatter", scatter)
            freeze()  # stands for a long transfer
            threading.Timer(1, kill).start()
            return scatter(*arguments, **options)

        monkeypatch.setattr(client, "scatter", dying)
        assert answer(find_motifs(VALUES, 40, client=client, time_limit=120)) == answer(find_motifs(VALUES, 40))
    assert_nothing_is_left(client)


def test_a_silent_worker_does_not_block_a_stop(client, monkeypatch):
    with frozen(client) as (freeze, _):
        after_units(monkeypatch, {1: lambda: (freeze(), signal.raise_signal(signal.SIGINT))})
        with pytest.raises(KeyboardInterrupt) as caught:
            find_motifs(VALUES, 40, method="exact", client=client)
        assert caught.value.result.motifs
    assert_nothing_is_left(client)


def test_the_search_goes_on_without_a_silent_worker(client, monkeypatch):
    monkeypatch.setattr(roster, "SILENT_SECONDS", 3)
    expected = answer(find_motifs(VALUES, 40, k=3, method="lsh"))
    with frozen(client) as (freeze, _):
        after_units(monkeypatch, {1: freeze})
        result = find_motifs(VALUES, 40, k=3, method="lsh", client=client, time_limit=120)
    assert result.complete and answer(result) == expected


def test_an_outcome_that_is_stuck_on_a_dead_worker_is_asked_of_another(client, monkeypatch):
    """The scheduler dials a dead worker for 30 seconds. Here it never gives up."""
    expected, result, released = answer(find_motifs(VALUES, 40, method="exact")), Future.result, threading.Event()
    with frozen(client) as (_, kill):

        def stuck(future):
            monkeypatch.setattr(Future, "result", result)
            kill()
            released.wait()

        after_units(monkeypatch, {2: lambda: monkeypatch.setattr(Future, "result", stuck)})
        try:
            found = find_motifs(VALUES, 40, method="exact", client=client, time_limit=120)
        finally:
            released.set()
    assert found.complete and answer(found) == expected


def test_paused_workers_are_named(client, monkeypatch):
    def set_status(name, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = False  # or it would resume by itself
        dask_worker.status = Status[name]

    monkeypatch.setattr(roster, "PATIENCE_SECONDS", 2)
    after_units(monkeypatch, {1: lambda: client.run(set_status, "paused")})
    try:
        with pytest.raises(ConnectionError, match=r"paused.*--memory-limit"):
            find_motifs(VALUES, 40, k=3, method="lsh", delta=1e-9, client=client, time_limit=120)
    finally:
        client.run(set_status, "running")


def test_rounds_count_in_the_order_of_issue(client, monkeypatch):
    """So the result cannot depend on which worker is the slower."""
    serve = cluster.ClusterRunner.submit
    first = find_motifs(VALUES, 40, k=2, method="lsh", client=client)

    def delayed(runner, unit):
        if unit and unit.seed[1] % 5 == 0:
            client.submit(time.sleep, 0.1, pure=False).add_done_callback(id)
        return serve(runner, unit)

    monkeypatch.setattr(cluster.ClusterRunner, "submit", delayed)
    assert find_motifs(VALUES, 40, k=2, method="lsh", client=client).motifs == first.motifs


@pytest.mark.parametrize("method", ["lsh", "exact"])
def test_a_worker_that_dies_and_one_that_joins_change_nothing(client, monkeypatch, method):
    expected, before = answer(find_motifs(VALUES, 40, k=3, method=method)), set(client.nthreads())

    def kill_one():
        os.kill(min(client.run(os.getpid).values()), 9)  # its nanny starts another

    def await_the_new_one():
        deadline = time.monotonic() + 60
        while not set(client.nthreads()) - before and time.monotonic() < deadline:
            time.sleep(0.1)

    after_units(monkeypatch, actions := {1: kill_one, 2: await_the_new_one})
    assert answer(find_motifs(VALUES, 40, k=3, method=method, client=client)) == expected
    assert not actions and len(set(client.nthreads()) - before) == 1


def test_a_worker_with_another_version_is_named(client):
    worker = min(client.nthreads())
    version = client.run(lambda: __import__("momenti_gpu").__version__)[worker]
    client.run(lambda: setattr(sys.modules["momenti_gpu"], "__version__", "0.0.1"), workers=[worker])
    try:
        with pytest.raises(ValueError, match=f"{worker} has momenti-gpu version 0.0.1"):
            find_motifs(VALUES, 40, client=client)
    finally:
        client.run(lambda: setattr(sys.modules["momenti_gpu"], "__version__", version), workers=[worker])


def test_the_command_and_a_time_limit(client, tmp_path):
    np.save(tmp_path / "a.npy", VALUES)
    done = momenti("find", tmp_path / "a.npy", "-w", 40, "--scheduler", client.scheduler.address, "--json")
    assert json.loads(done.stdout)["motifs"][0]["starts"] == [100, 4800]
    noise = np.random.default_rng(0).standard_normal((600_000, 2))
    assert not find_motifs(noise, 50, client=client, time_limit=3).complete
    assert_nothing_is_left(client)


def test_an_unreachable_scheduler(tmp_path):
    np.save(tmp_path / "a.npy", VALUES)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        done = momenti(
            "find", tmp_path / "a.npy", "-w", 40, "--scheduler", f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        )
    assert done.returncode == 1 and "No Dask scheduler answers" in done.stderr


@pytest.fixture
def lone_scheduler(tmp_path):
    command = [
        sys.executable,
        "-m",
        "distributed.cli.dask_scheduler",
        "--host",
        "127.0.0.1",
        "--port",
        "0",
        "--no-dashboard",
    ]
    command += ["--dashboard-address", "127.0.0.1:0", "--scheduler-file", tmp_path / "s.json"]
    processes = [subprocess.Popen(command, stderr=subprocess.DEVNULL)]
    try:
        with Client(scheduler_file=str(tmp_path / "s.json"), timeout=60, set_as_default=False) as own:
            yield own, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def add_worker(client, processes, *prefix):
    command = [
        sys.executable,
        *prefix,
        "-m",
        "distributed.cli.dask_worker",
        client.scheduler.address,
        "--no-nanny",
        "--nthreads",
        "1",
    ]
    command += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    processes.append(subprocess.Popen(command, cwd=ROOT, stderr=subprocess.DEVNULL))
    client.wait_for_workers(len(processes) - 1, timeout=120)


def test_a_worker_uses_its_own_gpu_and_a_lost_scheduler_is_an_error(lone_scheduler, monkeypatch):
    need("g++")
    client, processes = lone_scheduler
    with monkeypatch.context() as patch, pytest.raises(ConnectionError, match="no worker"):
        patch.setattr(roster, "PATIENCE_SECONDS", 2)
        find_motifs(VALUES, 40, client=client)
    add_worker(client, processes, "-m", "tests.emulator")
    client.run(lambda: setattr(__import__("momenti_gpu.backends").backends, "GPU_WORTH_CELLS", 0))
    values = planted(700)
    assert find_motifs(values, 40, client=client).stats.backend == "cuda"
    [with_gpu] = client.scheduler_info()["workers"]
    add_worker(client, processes)
    for method in ("lsh", "exact"):
        result = find_motifs(values, 40, k=2, method=method, client=client)
        assert answer(result) == answer(find_motifs(values, 40, k=2))
        assert any("Of the 2 workers, 1 did not use the cuda backend" in warning for warning in result.warnings)

    def fail():
        sys.modules["tests.emulator"].machine.failure = "cudaErrorLaunchTimeout: the launch timed out"

    with monkeypatch.context() as patch:
        after_units(patch, {1: lambda: client.run(fail, workers=[with_gpu])})
        result = find_motifs(values, 40, k=2, method="lsh", delta=1e-12, client=client)
    assert answer(result) == answer(find_motifs(values, 40, k=2))
    assert any(f"{with_gpu}: The search moved to the CPU" in warning for warning in result.warnings)
    after_units(monkeypatch, {1: processes[0].kill})
    with pytest.raises(ConnectionError, match="scheduler"):
        find_motifs(values, 40, k=3, method="lsh", delta=1e-9, client=client)


def test_one_worker_for_each_gpu(machine, monkeypatch):
    from momenti_gpu.cli.cluster import connect

    monkeypatch.setattr(machine, "devices", 2)
    monkeypatch.setattr(machine, "contexts", set())
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    with connect(None, "all") as own:
        assert sorted(own.run(lambda: os.environ["CUDA_VISIBLE_DEVICES"]).values()) == ["3", "5"]
    with pytest.raises(ValueError, match="some of 0,1"), connect(None, "7"):
        pass
    assert not machine.contexts  # a GPU in exclusive mode would then refuse its worker


def test_every_listed_mig_device_gets_a_worker(machine, monkeypatch):
    from momenti_gpu.cli.cluster import _visible_gpus

    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "MIG-a1, MIG-b2,MIG-c3")
    assert _visible_gpus("all") == ["MIG-a1", "MIG-b2", "MIG-c3"] and _visible_gpus("2") == ["MIG-c3"]
