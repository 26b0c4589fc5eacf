"""A real scheduler and worker processes, on loopback."""

import gzip
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster, Reschedule, Status
from distributed.comm import CommClosedError

from momenti_gpu import __version__, find_motifs
from momenti_gpu.search import cluster, driver

from .conftest import need
from .making import ROOT, answer, momenti, planted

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


def shipments(client):
    return client.run(lambda dask_worker: [name for name in dask_worker.plugins if name.startswith("momenti")])


def after_units(monkeypatch, actions):
    """Calls actions[n] once n units have been taken in."""
    absorb, taken = driver.Search._absorb, []

    def counting(search, issued, *rest):
        absorb(search, issued, *rest)
        taken.append(issued.source)
        actions.pop(len(taken), lambda: None)()

    monkeypatch.setattr(driver.Search, "_absorb", counting)


@pytest.mark.parametrize("method", ["lsh", "exact"])
def test_the_answer_is_the_local_one_and_each_worker_prepares_once(client, monkeypatch, method):
    def prepared(dask_worker):
        return [
            id(plugin.backend)
            for name, plugin in dask_worker.plugins.items()
            if name.startswith("momenti") and plugin.backend
        ]

    expected, seen = answer(find_motifs(VALUES, 40, k=3, method=method)), []
    after_units(monkeypatch, dict.fromkeys((5, 6), lambda: seen.append(client.run(prepared))))
    result = find_motifs(VALUES, 40, k=3, method=method, client=client)
    assert answer(result) == expected and result.stats.method == method and result.complete
    assert seen[0] == seen[1] and [len(each) for each in seen[0].values()] == [1, 1]
    assert not any(shipments(client).values())


@pytest.mark.parametrize(
    ("call", "error"),
    [("Future.result", CommClosedError), ("Client.submit", CommClosedError), ("Client.nthreads", TimeoutError)],
)
def test_losing_the_scheduler_within_a_call_saves_the_checkpoint(client, monkeypatch, tmp_path, call, error):
    monkeypatch.setattr(cluster, "CONTACT_SECONDS", 0)

    def lost(*_, **__):
        raise error("reset by peer")

    after_units(monkeypatch, {2: lambda: monkeypatch.setattr(f"distributed.{call}", lost)})
    with pytest.raises(ConnectionError, match="scheduler cannot be reached"):
        find_motifs(VALUES, 40, k=3, method="lsh", delta=1e-9, client=client, checkpoint=tmp_path / "c")
    for name in set().union(*shipments(client).values()):
        client.unregister_worker_plugin(name)
    assert json.loads(gzip.decompress((tmp_path / "c").read_bytes()))["experience"]["rounds"] == 2


def test_outcomes_that_take_longer_to_fetch_than_one_poll_arrive(client, monkeypatch):
    monkeypatch.setattr(cluster, "POLL_SECONDS", 1e-4)
    result = find_motifs(VALUES, 40, k=3, method="lsh", client=client, time_limit=60)
    assert result.complete and answer(result) == answer(find_motifs(VALUES, 40, k=3))
    assert client.submit(abs, -1).result() == 1


def test_a_stop_ends_the_wait_for_an_outcome_that_never_comes(client, monkeypatch):
    submit = client.submit
    monkeypatch.setattr(client, "submit", lambda *call, **options: submit(*call, resources={"absent": 1}, **options))
    before = set(threading.enumerate())
    wait = cluster.wait_for_all
    waiting = set()

    def interrupted(*arguments):
        waiting.update(each for each in set(threading.enumerate()) - before if each.name == "momenti-fetch")
        signal.raise_signal(signal.SIGINT)
        return wait(*arguments)

    monkeypatch.setattr(cluster, "wait_for_all", interrupted)
    with pytest.raises(KeyboardInterrupt):
        find_motifs(VALUES, 40, client=client, time_limit=60)
    (thread,) = waiting
    thread.join(60)
    assert not thread.is_alive() and not any(shipments(client).values())


def test_units_that_outlive_their_search_do_not_hold_the_workers(client):
    late = [
        client.submit(cluster._serve, "momenti:ended", __version__, None, workers=[worker], pure=False)
        for worker in client.nthreads()
    ]
    assert find_motifs(VALUES, 40, client=client, time_limit=cluster.WORKER_PATIENCE / 2).complete
    assert [type(unit.exception()) for unit in late] == [ConnectionError] * 2


def test_a_closing_worker_hands_its_unit_back(monkeypatch):
    closing = SimpleNamespace(address="tcp://worker", plugins={}, status=Status.closing)
    monkeypatch.setattr("distributed.get_worker", lambda: closing)
    with pytest.raises(Reschedule):
        cluster._serve("momenti:released", __version__, None)


def test_rounds_count_in_the_order_of_issue(client, monkeypatch):
    """So the result cannot depend on which worker is the slower."""
    serve = cluster.ClusterRunner.submit
    first = find_motifs(VALUES, 40, k=2, method="lsh", client=client)

    def delayed(runner, unit):
        if unit.seed[1] % 5 == 0:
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
    assert not find_motifs(noise, 50, client=client, time_limit=3).complete and not any(shipments(client).values())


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
        patch.setattr(cluster, "WORKER_PATIENCE", 0.5)
        find_motifs(VALUES, 40, client=client)
    add_worker(client, processes, "-m", "tests.emulator")
    client.run(lambda: setattr(__import__("momenti_gpu.backends").backends, "GPU_WORTH_CELLS", 0))
    values = planted(700)
    assert find_motifs(values, 40, client=client).stats.backend == "cuda"
    add_worker(client, processes)
    for method in ("lsh", "exact"):
        assert answer(find_motifs(values, 40, k=2, method=method, client=client)) == answer(
            find_motifs(values, 40, k=2)
        )
    after_units(monkeypatch, {1: processes[0].kill})
    with pytest.raises(ConnectionError, match="scheduler"):
        find_motifs(values, 40, k=3, method="lsh", delta=1e-9, client=client)


def test_one_worker_for_each_gpu(machine, monkeypatch):
    from momenti_gpu.cli.cluster import connect

    monkeypatch.setattr(sys.modules["cupy.cuda.runtime"], "getDeviceCount", lambda: 2)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    with connect(None, "all") as own:
        assert sorted(own.run(lambda: os.environ["CUDA_VISIBLE_DEVICES"]).values()) == ["3", "5"]
    with pytest.raises(ValueError, match="some of 0,1"), connect(None, "7"):
        pass
